"""Reading the stages that the first release pickled, whose classes have since changed."""

import io
import pickle
from types import SimpleNamespace
from typing import Any

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array
from pymc_is.core.errors._genealogy import ChainGenealogy
from pymc_is.core.mixtures._categorical import Categorical
from pymc_is.core.mixtures._covariance import Dense, LowRank
from pymc_is.core.mixtures._fit import MixtureFit
from pymc_is.core.mixtures._noncentring import GroupMeans, Noncentring
from pymc_is.core.mixtures._student_t import Component, StudentTMixture
from pymc_is.core.smc._engine import Population, Step
from pymc_is.core.smc._move_tuning import MoveTuning
from pymc_is.core.smc._tempering import Tempered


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


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        build = _BUILDERS.get(f"{module.removeprefix('pymc_is.core.')}.{name}")
        if build is None:
            return super().find_class(module, name)
        is_tuple = isinstance(build, type) and issubclass(build, tuple)
        return build if is_tuple else type(name, (SimpleNamespace,), {"build": staticmethod(build)})


def _rebuilt(old: Any) -> Any:
    if isinstance(old, SimpleNamespace):
        return old.build(**{name: _rebuilt(value) for name, value in vars(old).items()})
    if isinstance(old, tuple):
        return getattr(old, "_make", tuple)(map(_rebuilt, old))
    return old


def load_stage(snapshot: bytes) -> tuple[Population, dict[str, Any]]:
    """Return a chain's stage, and the state of its generator."""
    return _rebuilt(_Unpickler(io.BytesIO(snapshot)).load())
