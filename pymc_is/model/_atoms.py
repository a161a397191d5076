"""Whether a variable of float type takes single values with positive probability."""

from collections.abc import Container
from functools import cache
from itertools import zip_longest

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pymc_is._compat._pymc import has_sound_cdf, is_a
from pymc_is._compat._pytensor import inner_graph, is_rng
from pymc_is.model._distributions import (
    family,
    is_derived,
    is_discrete,
    is_random,
    nodes_behind,
    opened,
    operation,
    unwrap,
)
from pymc_is.model._graph_utils import Symbol, evaluate
from pymc_is.model._ranges import value_range

_ROUNDINGS = ("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "Sign")
# A bound that is passed with less probability than this never binds.
_NEVER = 1e-12


def has_atoms(rv: Symbol, others: Container[Symbol]) -> bool:
    """Return whether `rv` has point masses, given the model's own variables, `others`."""

    @cache
    def varies(var: Symbol) -> bool:
        if var in others or is_rng(var):
            return False
        return any(is_random(node.op) for node in nodes_behind([var], others))

    def drawn(inputs: list[Symbol]) -> list[Symbol]:
        floats = [x for x in inputs if getattr(x.type, "dtype", "").startswith("float")]
        return list(filter(varies, floats))

    @cache
    def lumpy(var: Symbol) -> bool:
        if var is not rv and not drawn([var]):
            return True
        op, inputs = var.owner.op, var.owner.inputs
        name = "Clip" if is_a(op, "CensoredRV") else operation(op)
        if name in ("Clip", "Maximum", "Minimum"):
            if name != "Clip":
                base, bound = sorted(inputs, key=varies, reverse=True)
                inputs = [base, bound, base] if name == "Maximum" else [base, base, bound]
            return lumpy(inputs[0]) or any(
                lumpy(bound) and _binds(inputs[0], bound, is_upper)
                for is_upper, bound in enumerate(inputs[1:])
            )
        if is_random(op):
            if is_discrete(var) or is_a(family(var), "CensoredRV", "_HurdleRV", "DiracDeltaRV"):
                return True
            return any(
                map(lumpy, [opened(var.owner)[var.index]] if is_derived(op) else drawn(inputs))
            )
        if name == "Switch" or is_a(op, "IfElse"):
            return any(map(lumpy, inputs[1:]))
        if is_a(op, "MakeVector", "Join"):
            return any(lumpy(each) for each in inputs if each.ndim or not is_a(op, "Join"))
        if is_a(op, "Alloc") and _repeats(inputs[0].type.shape, var.type.shape):
            return True
        parts = drawn([*inputs, *(inner_graph(op)[1] if is_a(op, "Scan", "OpFromGraph") else ())])
        return name in _ROUNDINGS or not parts or any(map(lumpy, parts))

    return lumpy(rv)


def _repeats(old: tuple[int | None, ...], new: tuple[int | None, ...]) -> bool:
    pairs = zip_longest(old[::-1], new[::-1], fillvalue=1)
    return any(before == 1 and after not in (1, None) for before, after in pairs)


def _binds(base: Symbol, bound: Symbol, is_upper: int) -> bool:
    """Return whether `base` may pass `bound`."""
    (low, high), (least, most) = value_range(base), value_range(bound)
    if high <= least if is_upper else low >= most:
        return False
    base = unwrap(base)
    leaves = graph_inputs([base, bound])
    if not all(isinstance(leaf, Constant) or is_rng(leaf) for leaf in leaves):
        return True
    draws = [node.op for node in nodes_behind([base, bound], ()) if is_random(node.op)]
    if len(draws) > 1 or not has_sound_cdf(draws[0]):
        return True
    try:
        [beyond] = evaluate([(pm.logccdf if is_upper else pm.logcdf)(base, bound)])
    except NotImplementedError:
        return True
    return not (beyond < np.log(_NEVER)).all()
