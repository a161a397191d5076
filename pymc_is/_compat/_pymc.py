"""PyMC's undocumented names, and the ways in which its two supported versions differ.

Each look-up has a fallback that errs towards "not known", which costs time but not correctness.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import pymc as pm
import pytensor

from pymc_is._compat._state import silenced


def _find(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name, None)
    except ImportError:
        return None


def is_a(thing: object, *names: str) -> bool:
    """Return whether `thing` inherits from a class of PyMC or PyTensor with one of these names.

    Many of these classes are private, live in one version only, or warn when imported.
    """
    return any(cls.__name__ in names and is_builtin(cls) for cls in type(thing).__mro__)


def is_builtin(thing: object) -> bool:
    """Return whether `thing`, or its class, is defined by PyMC or PyTensor."""
    cls = thing if isinstance(thing, type) else type(thing)
    return cls.__module__.partition(".")[0] in ("pymc", "pytensor")


def default_transform(rv: Any) -> Any:
    """Return the transform that PyMC gives the tensor `rv` by default, or None."""
    dispatch = _find("pymc.distributions.transforms", "_default_transform")
    if dispatch is None:
        return None
    with silenced():  # a Mixture warns when its components disagree
        return dispatch(rv.owner.op, rv)


def has_own_logp(op: Any) -> bool:
    """Return whether a ``CustomDist`` was given a `logp`, rather than having one derived."""
    dispatch = _find("pymc.logprob.abstract", "_logprob")
    return dispatch is None or type(op) in dispatch.registry


def has_sound_cdf(op: Any) -> bool:
    """Return False for a family whose CDF disagrees with its density: a shifted Wald in PyMC 5."""
    return not (pm.__version__.startswith("5.") and is_a(op, "WaldRV"))


def initial_values(model: Any) -> Sequence[Any]:
    """Return the graph of the initial value of each value variable."""
    build = _find("pymc.initial_point", "make_initial_point_expression")
    with silenced():  # advice on tuning MCMC
        if build is None:
            point = model.initial_point(random_seed=0)
            return [pytensor.tensor.constant(point[value.name]) for value in model.value_vars]
        return build(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )


def progress_theme() -> Any:
    """Return PyMC's progress-bar colours, or None for Rich's own if PyMC has moved them."""
    return _find("pymc.progress_bar", "default_progress_theme")
