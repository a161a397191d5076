"""Reading the checkpoints that the first release pickled, whose classes have since changed.

The pickle is never given a real class or function. It can only describe calls of the names listed
here, and the objects are built from that description afterwards.
"""

import hashlib
import io
import pickle
from typing import Any

import numpy as np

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

MAGIC = b"pymc_is checkpoint\n"


def _tempered(cloud: Particles, variances: Any, excess: Array, **same: Any) -> Tempered:
    genealogy = ChainGenealogy(np.arange(len(excess))[:, None], excess, variances)
    return Tempered(particles=cloud, genealogy=genealogy, **same)


#: By former name, what builds the present class from the former fields.
_BUILDERS: dict[str, Any] = {
    "_smc.Population": lambda root, **same: Population(**same),
    "_smc.Step": Step,
    "_tempering.Tempered": _tempered,
    "_tempering.Cloud": Particles,
    "_kernel.Tuning": MoveTuning,
    "_fit.Fit": MixtureFit,
    "_mixture.Mixture": lambda warp, **same: StudentTMixture(noncentring=warp, **same),
    "_mixture.Component": Component,
    "_shapes.Dense": Dense,
    "_shapes.LowRank": LowRank,
    "_tables.Table": Categorical,
    "_warp.Warp": lambda drivers, shear, **same: Noncentring(drivers, group_means=shear, **same),
    "_warp.Shear": GroupMeans,
}


def _dtype(args: tuple[Any, ...], state: tuple[Any, ...]) -> np.dtype[Any]:
    dtype = np.dtype(state[1] + args[0])
    if dtype.kind not in "biuf":
        raise pickle.UnpicklingError(f"it holds an array of {dtype}")
    return dtype


def _array(data: bytes, dtype: np.dtype[Any], shape: tuple[int, ...], order: Any) -> Array:
    return np.frombuffer(data, dtype).reshape(shape, order=order).copy("K")


#: By NumPy's name, what builds the object from the arguments of the call and the state set after.
_NUMPY: dict[str, Any] = {
    "numpy.dtype": _dtype,
    "numpy.ndarray": None,  # named, but never called
    "numpy._core.multiarray._reconstruct": lambda _, s: _array(s[4], s[2], s[1], "CF"[s[3]]),
    "numpy._core.multiarray.scalar": lambda args, _: _array(args[1], args[0], (), "C")[()],
    "numpy._core.numeric._frombuffer": lambda args, _: _array(*args),
}


class _PickledCall:
    """What a pickle asked to be built."""

    name: str
    args: tuple[Any, ...]
    state: Any = None

    def __new__(cls, *args: Any) -> "_PickledCall":
        call = super().__new__(cls)
        call.args = args
        return call

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        whole = f"{module}.{name}"
        known = [*_NUMPY, *(f"pymc_is.core.{each}" for each in _BUILDERS)]
        if whole not in known:
            raise pickle.UnpicklingError(f"it names {whole}, which no checkpoint holds")
        return type(name, (_PickledCall,), {"name": whole.removeprefix("pymc_is.core.")})


def _rebuilt(old: Any) -> Any:
    if isinstance(old, _PickledCall):
        args, state = _rebuilt(old.args), _rebuilt(old.state)
        if old.name in _NUMPY:
            return _NUMPY[old.name](args, state)
        return _BUILDERS[old.name](*args, **(state or {}))
    if isinstance(old, dict):
        return {key: _rebuilt(value) for key, value in old.items()}
    return type(old)(map(_rebuilt, old)) if isinstance(old, tuple | list) else old


def _load(pickled: bytes) -> Any:
    return _rebuilt(_Unpickler(io.BytesIO(pickled)).load())


def read_pickled(content: bytes) -> tuple[dict[str, Any], dict[int, Any]]:
    """Return the options of the run, and each chain's stage with the state of its generator."""
    digest, payload = content[len(MAGIC) :][:32], content[len(MAGIC) + 32 :]
    if hashlib.sha256(payload).digest() != digest:
        raise pickle.UnpicklingError("its checksum is wrong")
    saved = _load(payload)
    hashes = ("version of pymc_is", "model or data", "proposal")
    options = {name: value for name, value in saved["identity"].items() if name not in hashes}
    return options, {index: _load(stage) for index, stage in saved["chains"].items()}
