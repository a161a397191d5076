"""The file of a checkpoint: a NumPy ``.npz`` archive of plain arrays, one of which is JSON.

docs/large-runs.md describes it. The tags below, and the names of those classes' fields, are part of
the format: to change one, raise `FORMAT_VERSION` and teach `read_checkpoint` the old one.
"""

import dataclasses
import io
import json
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pymc_is._version import __version__
from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array
from pymc_is.core.errors._genealogy import ChainGenealogy
from pymc_is.core.mcmc._move_tuning import MoveTuning
from pymc_is.core.mixtures._categorical import Categorical
from pymc_is.core.mixtures._covariance import Dense, LowRank
from pymc_is.core.mixtures._fit import MixtureFit
from pymc_is.core.mixtures._noncentring import GroupMeans, Noncentring
from pymc_is.core.mixtures._student_t import Component, StudentTMixture
from pymc_is.core.smc._engine import Population, Step
from pymc_is.core.smc._tempering import Tempered
from pymc_is.runtime._pickled_checkpoint import MAGIC, read_pickled

#: Format 1 lacks `MoveTuning.settled`, which then takes its default.
FORMAT_VERSION = 2
_HEADER = "pymc_is_checkpoint"
_CLASSES: dict[str, Any] = {
    "population": Population,
    "step": Step,
    "tempered": Tempered,
    "particles": Particles,
    "genealogy": ChainGenealogy,
    "tuning": MoveTuning,
    "fit": MixtureFit,
    "mixture": StudentTMixture,
    "component": Component,
    "dense": Dense,
    "low_rank": LowRank,
    "categorical": Categorical,
    "noncentring": Noncentring,
    "group_means": GroupMeans,
}
_TAGS = {kind: tag for tag, kind in _CLASSES.items()}


class Contents(NamedTuple):
    """What a checkpoint holds. `probes` is None in a pickled one."""

    options: dict[str, Any]
    #: By chain, its latest stage and the state of its generator then.
    chains: dict[int, tuple[Population[Tempered], dict[str, Any]]]
    #: Draws from the proposal, those of weight zero too.
    probes: Particles | None = None


def write_checkpoint(file: IO[bytes], contents: Contents) -> None:
    """Write `contents` in the present format."""
    arrays: dict[str, Any] = {}
    header = {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "options": contents.options,
        "probes": _encoded(contents.probes, "probes", arrays),
        "chains": {
            str(index): {"stage": _encoded(stage, f"chain{index}", arrays), "generator": state}
            for index, (stage, state) in sorted(contents.chains.items())
        },
    }
    text = json.dumps(header, default=lambda value: value.tolist())  # for NumPy's scalars
    members: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), np.uint8), **arrays}
    np.savez(file, **members)


def _encoded(value: Any, path: str, arrays: dict[str, Array]) -> Any:
    """Return `value` as JSON, and add its arrays to `arrays` under the path that leads to them."""
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if isinstance(value, dict):
        return {"dict": {key: _encoded(v, f"{path}.{key}", arrays) for key, v in value.items()}}
    if tag := _TAGS.get(type(value)):
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        return {tag: {n: _encoded(getattr(value, n), f"{path}.{n}", arrays) for n in names}}
    if type(value) in (list, tuple):
        items = [_encoded(item, f"{path}.{i}", arrays) for i, item in enumerate(value)]
        return {type(value).__name__: items}
    if value is None or isinstance(value, int | float | str | np.generic):
        return value
    raise TypeError(f"The format of checkpoints has no tag for a {type(value).__name__}.")


def _decoded(node: Any, arrays: Any) -> Any:
    if not isinstance(node, dict):
        return node
    [(tag, content)] = node.items()
    if tag == "array":
        return arrays[content]
    if tag in ("list", "tuple"):
        items = [_decoded(item, arrays) for item in content]
        return items if tag == "list" else tuple(items)
    fields = {name: _decoded(item, arrays) for name, item in content.items()}
    return fields if tag == "dict" else _CLASSES[tag](**fields)


def read_checkpoint(path: Path) -> Contents:
    """Read a checkpoint of this or an earlier format, or say why that cannot be done."""
    content = path.read_bytes()
    is_ours = content.startswith(b"PK") and f"{_HEADER}.npy".encode() in content
    if not (is_ours or content.startswith(MAGIC)):
        raise ValueError(f"{path} is not a pymc_is checkpoint. Choose another path.")
    try:
        if not is_ours:
            return _checked(Contents(*read_pickled(content)))
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            header = json.loads(arrays[_HEADER].tobytes())
            version = header["format_version"]
            if version <= FORMAT_VERSION:
                chains = {
                    int(index): (_decoded(chain["stage"], arrays), chain["generator"])
                    for index, chain in header["chains"].items()
                }
                probes = _decoded(header["probes"], arrays)
                return _checked(Contents(dict(header["options"]), chains, probes))
    except MemoryError:
        raise
    except Exception as error:  # zipfile, NumPy, JSON and pickle each have their own
        raise ValueError(
            f"The checkpoint {path} is damaged ({error}). Delete it to start afresh."
        ) from error
    raise ValueError(
        f"The checkpoint {path} has format {version}, and pymc_is {__version__} reads formats up "
        f"to {FORMAT_VERSION}. Upgrade pymc_is."
    )


def _checked(contents: Contents) -> Contents:
    for stage, state in contents.chains.values():
        np.random.default_rng(0).bit_generator.state = state
        points, *densities = stage.step.state.particles
        if points.ndim != 2 or any(x.shape != (len(points),) for x in densities):
            raise ValueError("its arrays do not fit each other")
    return contents
