"""Two numbers between which every element of a random graph is sure to lie."""

from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from scipy import special

from pymc_is._compat._pymc import default_transform, is_a, is_extra
from pymc_is.model._distributions import (
    family,
    is_derived,
    is_random,
    is_regular,
    opened,
    operation,
    untruncated,
    unwrap,
)
from pymc_is.model._graph_utils import Symbol, evaluate, sources

Range = tuple[float, float]

#: Ops whose output only repeats, drops or moves the elements of their first input.
MOVES = (
    *("DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Subtensor", "AdvancedSubtensor"),
    *("AdvancedSubtensor1", "Transpose", "XTensorFromTensor", "TensorFromXTensor", "ViewOp"),
)
_ANY: Range = (-np.inf, np.inf)
_MOST_NODES = 200
_COUNTS = ("PoissonRV", "NegBinomialRV", "GeometricRV", "BinomialRV")
_INCREASING: dict[str | None, Callable[..., Any]] = {
    "Add": lambda *ends: sum(ends),
    "Clip": np.clip,
    "Exp": np.exp,
    "Identity": np.positive,
    "Log": lambda end: np.log(np.maximum(end, 0)),
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "Sigmoid": special.expit,
    "Softplus": lambda end: np.logaddexp(end, 0),
    "Sqrt": lambda end: np.sqrt(np.maximum(end, 0)),
    "Tanh": np.tanh,
}


def value_range(var: Symbol) -> Range:
    """Return bounds on `var` that hold for all draws and all ``pm.Data``. They may not be tight."""
    found: dict[Symbol, Range] = {}

    def of(each: Symbol) -> Range:
        if each not in found and len(found) < _MOST_NODES:
            found[each] = _ANY
            low, high = _range(each, of)
            found[each] = (float(np.fmax(low, -np.inf)), float(np.fmin(high, np.inf)))
        return found.get(each, _ANY)

    with np.errstate(all="ignore"):
        return of(var)


def finite_states(rv: Symbol, random: Container[Symbol]) -> range | None:
    """Return values among which each element of a discrete `rv` lies, if it has known bounds."""
    op, inputs = family(rv), unwrap(rv).owner.inputs
    if is_a(op, "BernoulliRV"):
        return range(2)
    if op is not unwrap(rv).owner.op:
        return None
    if is_a(op, "CategoricalRV") or is_extra(op, "DiscreteMarkovChainRV"):
        table = inputs[-1] if is_a(op, "CategoricalRV") else inputs[0]
        return range(table.type.shape[-1] or int(evaluate([table.shape[-1]])[0]))
    if is_a(op, "BinomialRV", "BetaBinomialRV", "HyperGeometricRV"):
        ends = [pt.constant(0), inputs[2]]
    elif is_a(op, "DiscreteUniformRV", "TruncatedRV"):
        ends = inputs[-2:]
    else:
        return None
    if sources(ends, random):
        return None
    low, high = (end.astype(float) for end in evaluate(ends))
    low = np.maximum(low, 0 if is_a(getattr(op, "base_rv_op", None), *_COUNTS) else -np.inf)
    is_bounded = np.isfinite([low.min(), high.max()]).all()
    return range(int(low.min()), int(high.max()) + 1) if is_bounded else None


def is_unbounded_count(rv: Symbol) -> bool:
    """Say whether `rv` takes whole numbers from zero on, without end."""
    op = family(rv)
    return op is unwrap(rv).owner.op and is_a(op, "PoissonRV", "NegBinomialRV", "GeometricRV")


def hull(ranges: Iterable[Range]) -> Range:
    """Return the least range that holds all of `ranges`."""
    lows, highs = zip(*ranges, strict=True)
    return min(lows), max(highs)


def _range(var: Symbol, of: Callable[[Symbol], Range]) -> Range:
    if isinstance(var, Constant):
        is_numeric = isinstance(var.data, np.ndarray) and var.data.size
        return (var.data.min(), var.data.max()) if is_numeric else _ANY
    if var.owner is None:
        return _ANY
    op, inputs = var.owner.op, var.owner.inputs
    if is_a(op, *MOVES, "CheckAndRaise", "Max", "Min"):
        return of(inputs[0])
    if is_random(op):
        return _support(var, of)
    name = operation(op)
    if name is None:
        return hull(map(of, inputs)) if is_a(op, "MakeVector") and inputs else _ANY
    if name == "Cast":
        return of(inputs[0]) if var.dtype.startswith("float") else _ANY
    return elementwise_range(name, [of(each) for each in inputs])


def _support(rv: Symbol, of: Callable[[Symbol], Range]) -> Range:
    op, inputs = family(rv), rv.owner.inputs
    if is_derived(op) and op is rv.owner.op:
        return of(opened(rv.owner)[rv.index])
    if is_a(rv.owner.op, "TruncatedRV", "CensoredRV"):
        base = untruncated(rv) if is_a(op, "TruncatedRV") else inputs[0]
        return elementwise_range("Clip", [of(base), of(inputs[-2]), of(inputs[-1])])
    if is_a(rv.owner.op, "MixtureRV"):
        return hull(map(of, inputs[2:]))
    if not is_regular(op) or (op is not rv.owner.op and is_a(op, "TruncatedRV", "MixtureRV")):
        return _ANY
    link = default_transform(rv, op)
    if is_a(link, "LogTransform"):
        return 0, np.inf
    if is_a(link, "LogOddsTransform", "SimplexTransform"):
        return 0, 1
    if is_a(link, "IntervalTransform") and op is rv.owner.op:
        low, high = (_ANY if end is None else of(end) for end in link.args_fn(*inputs))
        return low[0], high[1]
    return _ANY


def _product(first: Range, second: Range) -> Range:
    corners = np.nan_to_num(np.outer(first, second), nan=0, posinf=np.inf, neginf=-np.inf)
    return corners.min(), corners.max()


def elementwise_range(name: str, ranges: list[Range]) -> Range:
    """Bound the scalar Op of this class name, given bounds on its operands. An end may be NaN."""
    if name in _INCREASING:
        return tuple(_INCREASING[name](*ends) for ends in zip(*ranges, strict=True))
    low, high = ranges[-1]
    if name in ("Neg", "Sub"):
        return elementwise_range("Add", [*ranges[:-1], (-high, -low)])
    if name in ("Reciprocal", "TrueDiv") and (low >= 0 or high < 0):
        return elementwise_range("Mul", [*ranges[:-1], tuple(np.divide(1, [high, low]))])
    if name == "Mul":
        return (
            ranges[0]
            if len(ranges) == 1
            else _product(ranges[0], elementwise_range(name, ranges[1:]))
        )
    if name in ("Abs", "Sqr"):
        return tuple(np.power([max(low, -high, 0), max(-low, high)], 1 + (name == "Sqr")))
    if name == "Pow" and (ranges[0][0] >= 0 or low == high == 2):
        logs = elementwise_range("Log", [elementwise_range("Abs", ranges[:1])])
        return elementwise_range("Exp", [_product(logs, ranges[1])])
    return hull(ranges[1:]) if name in ("Switch", "Second") else _ANY
