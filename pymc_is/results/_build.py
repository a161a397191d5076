"""From weighted particles to the result that users get."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_is._compat._arviz import Result, from_groups
from pymc_is._version import __version__
from pymc_is.core._protocols import Array, Labels, Rng
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._estimate import warn_unreliable
from pymc_is.core.weights._log_weights import normalize
from pymc_is.core.weights._resampling import resample
from pymc_is.results._evidence import Evidence, evidence_group

Stages = Sequence[Sequence[Mapping[str, float]]]

_SAMPLE_DIMS = ("chain", "draw", "particle")


def check_names(names: Iterable[str], labels: Labels) -> None:
    """Refuse variables that a result could not hold, before any sampling is done."""
    for name in names:
        dims = labels.dims.get(name) or ()
        if clash := next((n for n in (name, *dims) if n in _SAMPLE_DIMS), None):
            raise ValueError(
                f"The name {clash!r} is taken by a dimension of the result. Rename it in the "
                f"model, or leave {name!r} out with var_names."
            )


def build_result(
    evidence: Evidence,
    weighted: Weighted,
    values: Mapping[str, Array],
    labels: Labels,
    *,
    rng: Rng,
    draws: int | None = None,
    particle_stats: Mapping[str, Array] | None = None,
    stages: Stages | None = None,
    resampled: bool = False,
    groups: Mapping[str, xr.Dataset] | None = None,
) -> Result:
    """Assemble a result, and warn once if it is not reliable.

    Parameters
    ----------
    values : dict
        The particles, as ``(chain, particle, ...)`` arrays.
    draws : int, optional
        The number of draws in each chain of `posterior`, by default that of the particles.
    particle_stats : dict, optional
        Further ``(chain, particle)`` arrays. ``lp`` also goes to `sample_stats`.
    stages : list of list of dict, optional
        Figures by chain and stage. Shorter chains are padded with NaN.
    resampled : bool
        Whether each chain's particles have equal weights, and so are `posterior` as they stand.
    groups : dict, optional
        Further groups.
    """
    check_names(values, labels)
    shape = weighted.log_weight.shape
    picked = np.arange(math.prod(shape)).reshape(shape)
    if not resampled:
        sound = evidence.normalizer.reliable
        picked = _equalized(rng, weighted.log_weight, draws or shape[1], sound)

    def pick(array: Array) -> Array:
        return array.reshape(weighted.log_weight.size, *array.shape[2:])[picked]

    stats = {"log_weight": weighted.log_weight, **(particle_stats or {})}
    if weighted.cluster is not None:
        stats["cluster"] = weighted.cluster
    sample_stats = {"lp": pick(stats["lp"])} if "lp" in stats else {}
    sample_stats["log_marginal_likelihood"] = _chain_evidence(evidence, picked.shape)
    by_draw, by_particle = ("chain", "draw"), ("chain", "particle")
    built = {
        "posterior": dataset(
            {k: pick(v) for k, v in values.items()}, by_draw, labels, picked.shape
        ),
        "sample_stats": dataset(sample_stats, by_draw),
        "particles": dataset(values, by_particle, labels, shape),
        "particle_stats": dataset(stats, by_particle),
        "evidence": evidence_group(evidence),
    }
    built["particle_stats"].attrs["interacting"] = int(weighted.interacting)
    if stages is not None:
        built["stages"] = dataset(_padded(stages), ("chain", "stage"))
    for name, data in (("observed_data", labels.observed), ("constant_data", labels.constant)):
        if data:
            built[name] = dataset(data, (), labels)
    result = from_groups({**built, **(groups or {})})
    warn_unreliable(evidence.all_problems)
    return result


def _equalized(rng: Rng, log_weight: Array, draws: int, sound: bool) -> Array:
    """Choose the posterior's ``(chain, draw)`` particles, so that ArviZ sees how few they are.

    All chains are resampled as one, which keeps a dominant particle as dominant as it is. Weights
    that are not `sound` yield only twice their ESS in distinct picks.
    """
    (chains, particles), weight = log_weight.shape, normalize(log_weight.ravel())
    total, ess = chains * draws, 1 / float(weight @ weight)
    if not sound and ess < chains and np.isfinite(log_weight).any(axis=1).all():
        # ArviZ takes a constant for perfect mixing, so each chain shows a particle of its own.
        own = [resample(rng, normalize(row), 1)[0] for row in log_weight]
        return np.repeat(own + particles * np.arange(chains), draws).reshape(chains, draws)
    picks = total if sound else min(math.ceil(2 * ess), total)
    return resample(rng, weight, picks)[np.arange(total) * picks // total].reshape(chains, draws)


def dataset(
    arrays: Mapping[str, Any],
    leading: tuple[str, ...],
    labels: Labels = Labels(),  # noqa: B008
    sizes: tuple[int, ...] = (),
) -> xr.Dataset:
    """Label arrays as PyMC does. `sizes` gives those of the `leading` dims if `arrays` is empty."""
    variables = {}
    lengths = dict(zip(leading, sizes, strict=False))
    for name, value in arrays.items():
        array = np.asarray(value)
        named = [*(labels.dims.get(name) or ()), *[None] * array.ndim]
        own = [dim or f"{name}_dim_{i}" for i, dim in enumerate(named[: array.ndim - len(leading)])]
        variables[name] = ((*leading, *own), array)
        lengths |= zip((*leading, *own), array.shape, strict=True)
    coords = {
        dim: _coordinate(None if dim in leading else labels.coords.get(dim), length)
        for dim, length in lengths.items()
        if dim not in variables
    }
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_is",
        "inference_library_version": __version__,
    }
    return xr.Dataset(variables, coords, attrs)


def _coordinate(values: Any, length: int) -> Array:
    """Return a flat coordinate that netCDF can hold. Tuples and other objects become text."""
    if values is None or len(values) != length:
        return np.arange(length)
    array = np.asarray(pd.Index(list(values), tupleize_cols=False))
    return np.array([str(item) for item in array]) if array.dtype == object else array


def _chain_evidence(evidence: Evidence, shape: tuple[int, ...]) -> Array:
    """Repeat each chain's log evidence, or log Z for an improper prior, along its draws."""
    offset = evidence.mass.log_mass.value if evidence.has_evidence else 0.0
    value = np.where(evidence.normalized, evidence.chain_log_z - offset, np.nan)
    return np.repeat(value[:, None], shape[1], axis=1)


def _padded(stages: Stages) -> dict[str, Array]:
    names = dict.fromkeys(name for chain in stages for stage in chain for name in stage)
    table = {name: np.full((len(stages), max(map(len, stages))), np.nan) for name in names}
    for row, chain in enumerate(stages):
        for name in names:
            table[name][row, : len(chain)] = [stage.get(name, np.nan) for stage in chain]
    return table
