"""Refuse, by name, the variables whose density cannot be integrated or is not what it seems."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_is._compat._pymc import is_a
from pymc_is.compiler import BatchedFunction, substitute
from pymc_is.model import _transforms as transforms
from pymc_is.model._atoms import has_atoms
from pymc_is.model._distributions import (
    SYMMETRIC,
    before_marginalizing,
    components,
    is_discrete,
    is_marginal,
    surface,
)
from pymc_is.model._graph import Site
from pymc_is.model._graph_utils import Symbol, like, plain

_ORDER_KEEPING = ("LogTransform", "LogOddsTransform", "LogExpM1", "CircularTransform")
_PROBES = 200


def _why_unusable(rv: Symbol, model: Any, others: Collection[Symbol]) -> str | None:
    parts = components(rv, others)
    if any(is_a(op, "SimulatorRV") for op in parts):
        return "is a Simulator, which has no density"
    if is_a(rv.owner.op, "MinibatchRandomVariable") or any(
        var.owner is not None and is_a(var.owner.op, "MinibatchOp")
        for var in ancestors([rv, model.rvs_to_values[rv]])
    ):
        return "uses Minibatch or total_size, so its density is not that of the data. Use all data"
    if rv in model.observed_RVs:
        return None
    transformed = not transforms.keeps_volume(transforms.links_of(model.rvs_to_transforms[rv]))
    if is_marginal(rv):
        rv, others = before_marginalizing(rv, others)
        parts = components(rv, others)
    if rv.dtype.startswith("float") and is_discrete(rv):
        return "is a Truncated discrete variable that PyMC treats as continuous. Use Categorical"
    if rv.dtype.startswith("float") and has_atoms(rv, others):
        return (
            "is not observed and puts probability on single values, as Censored, Hurdle and "
            "DiracDelta do. Model the variable before censoring, and derive this one from it"
        )
    if not transformed and (where := surface(parts)):
        advice = ". Use LKJCholeskyCov" if where == SYMMETRIC else ""
        return f"lies on {where}, but has no transform that keeps it there{advice}"
    return None


def refuse_unusable(model: Any) -> None:
    """Raise an error that names the first variable whose density cannot be integrated."""
    others = set(model.basic_RVs)
    for rv in model.basic_RVs:
        if rv in model.potentials:
            raise ValueError(
                f"The Potential {rv.name!r} is a variable itself, which it has renamed, so PyMC "
                "has no density for the model. Pass it a copy, as in pm.Potential(name, x.copy())."
            )
        if reason := _why_unusable(rv, model, others):
            raise ValueError(f"The variable {rv.name!r} has no usable density: it {reason}.")


def refuse_unordered(sites: Sequence[Site], own: Mapping[Symbol, Symbol]) -> None:
    """Raise an error if ``ordered`` acts on coordinates whose order the variable does not keep.

    `own` holds each variable in terms of the value variables.
    """
    for site in sites:
        places = [i for i, link in enumerate(site.links) if transforms.is_ordering(link)]
        if not places or all(is_a(link, *_ORDER_KEEPING) for link in site.links[: places[0]]):
            continue
        rng, x = np.random.default_rng(0), plain(own[site.rv])
        inputs = [pt.tensor(dtype="float64", shape=each.value_shape) for each in sites]
        memo = {s.value: like(s.value, given) for s, given in zip(sites, inputs, strict=True)}
        noise = [rng.normal(size=(_PROBES, *each.value_shape)) for each in sites]
        steps = np.diff(BatchedFunction(inputs, substitute([x], memo))(*noise, rng=rng)[0])
        if (steps < 0).any() and (steps > 0).any():
            raise ValueError(
                f"The variable {site.name!r} has no usable density: `ordered` acts after its "
                f"{type(site.links[0]).__name__}, so its values would not be in order. Sort it in "
                "a Deterministic, or derive it from an ordered variable with the same bounds for "
                "every element."
            )
