"""PyMC's undocumented names, and the ways in which its two supported versions differ.

Each look-up has a fallback that errs towards "not known", which costs time but not correctness.
"""

import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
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


def is_model(thing: object) -> bool:
    """Say whether `thing` is a PyMC model. A frozen one is no ``pm.Model``."""
    return isinstance(thing, _find("pymc.model.core", "BaseModel") or pm.Model)


def is_a(thing: object, *names: str) -> bool:
    """Return whether `thing` inherits from a class of PyMC or PyTensor with one of these names.

    Many of these classes are private, live in one version only, or warn when imported.
    """
    return any(cls.__name__ in names and is_builtin(cls) for cls in type(thing).__mro__)


def is_builtin(thing: object) -> bool:
    """Return whether `thing`, or its class, is defined by PyMC or PyTensor."""
    cls = thing if isinstance(thing, type) else type(thing)
    return cls.__module__.partition(".")[0] in ("pymc", "pytensor")


def is_extra(thing: object, *names: str) -> bool:
    """Do as `is_a`, for the classes of pymc-extras."""
    classes = type(thing).__mro__
    return any(c.__name__ in names and c.__module__.startswith("pymc_extras.") for c in classes)


def default_transform(rv: Any, op: Any = None) -> Any:
    """Return the transform that PyMC gives the tensor `rv`, or a draw of `op`, or None."""
    dispatch = _find("pymc.distributions.transforms", "_default_transform")
    if dispatch is None:
        return None
    with silenced():  # a Mixture warns when its components disagree
        return dispatch(op or rv.owner.op, rv)


def has_own_logp(op: Any) -> bool:
    """Return whether a ``CustomDist`` was given a `logp`, rather than having one derived."""
    dispatch = _find("pymc.logprob.abstract", "_logprob")
    return dispatch is None or type(op) in dispatch.registry


def has_sound_cdf(op: Any) -> bool:
    """Return False for a family whose CDF disagrees with its density: a shifted Wald before 6.5."""
    is_old = pm.__version__.startswith(("5.", "6.0.", "6.1.", "6.2.", "6.3.", "6.4."))
    return not (is_old and is_a(op, "WaldRV"))


def initial_values(model: Any, strategy: str = "support_point") -> Sequence[Any]:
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
            default_strategy=strategy,
            return_transformed=True,
        )


def model_view(
    model: Any, transforms: Mapping[Any, Any], values: Mapping[Any, Any] | None = None
) -> Any:
    """Return `model`, on the same random variables, with other transforms or value variables."""
    if not transforms:
        return model
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    view.rvs_to_transforms = {**model.rvs_to_transforms, **transforms}
    view.rvs_to_values = {**model.rvs_to_values, **(values or {})}
    return view


def log_densities(model: Any) -> list[Any]:
    """Return the elementwise terms of `model`."""
    modules = ("distributions", "distributions.enumerable")
    loaded = [sys.modules.get(f"pymc_extras.model.marginal.{name}") for name in modules]
    with ExitStack() as stack:  # only the sum of the terms of marginalised children is used
        for kind in filter(None, (getattr(m, "NonSeparableLogpWarning", None) for m in loaded)):
            stack.enter_context(silenced(kind))
        return model.logp(sum=False)


def model_of_copies(model: Any, copies: Mapping[Any, Any], more: Sequence[Any]) -> Any:
    """Return `model` on `copies` of its variables and Potentials, and with `more` free ones."""
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    for name in ("free_RVs", "observed_RVs", "potentials"):
        setattr(view, name, [copies[var] for var in getattr(model, name)])
    for name in ("rvs_to_values", "rvs_to_transforms", "rvs_to_initial_values"):
        table = {copies[rv]: entry for rv, entry in getattr(model, name).items()}
        setattr(view, name, table | dict.fromkeys(more))
    view.free_RVs, view.deterministics = [*more, *view.free_RVs], []
    view.rvs_to_values |= {rv: rv.type(rv.name) for rv in more}
    view.values_to_rvs = {value: rv for rv, value in view.rvs_to_values.items()}
    view.named_vars = {var.name: var for var in (*more, *copies.values())}
    return view


def with_additions(model: Any, potentials: Sequence[Any], deterministics: Sequence[Any]) -> Any:
    """Give a view from `model_of_copies` further Potentials, and its Deterministics."""
    model.potentials, model.deterministics = [*model.potentials, *potentials], list(deterministics)
    model.named_vars |= {var.name: var for var in (*potentials, *deterministics)}
    return model


def mean_of(rv: Any) -> Any:
    """Return the graph of the mean of a distribution. It raises if there is none."""
    return _find("pymc.distributions.moments.means", "mean")(rv)
