"""Drop the parameter checks that always pass.

A check asks whether all the elements of a parameter are valid, and so seems to couple them. Inside
a mixture or a censored density it cannot be split off as a factor of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.compiler.tape._node import Node, const, ordered
from pymc_is.compiler.tape._replace import replace
from pymc_is.latent._nodes import rebuilt_outside_loops
from pymc_is.model._ranges import elementwise_range, hull

_MOVES = ("view", "take", "copy", "to_f")


class _Bounds(NamedTuple):
    """Ends between which all elements lie, and whether all are above zero, in exact arithmetic."""

    low: float
    high: float
    is_positive: bool = False


def without_idle_checks(outputs: Sequence[Node]) -> list[Node]:
    """Replace each test of a whole array by its outcome, where that is certain."""
    bounds: dict[Node, _Bounds] = {}
    with np.errstate(all="ignore"):
        for node in ordered(outputs):
            low, high, is_positive = _bounded(node, [bounds[arg] for arg in node.args])
            least, most = (0, 1) if node.kind == "b" else (-np.inf, np.inf)
            bounds[node] = _Bounds(np.fmax(low, least), np.fmin(high, most), is_positive or low > 0)
    certain = {
        node: const(np.full(node.shape, bool(low)))
        for node, (low, high, _) in bounds.items()
        if node.op == "reduce" and node.kind == "b" and low == high
    }
    return replace(outputs, certain, rebuilt_outside_loops)


def _bounded(node: Node, args: list[_Bounds]) -> _Bounds:
    op = node.attr[0] if node.op == "reduce" else node.op
    if op == "const" and node.size and node.kind != "c":
        return _Bounds(float(node.attr.min()), float(node.attr.max()))
    if op in _MOVES or (node.op == "reduce" and op in ("and", "or", "minimum", "maximum")):
        return args[0]
    if op in ("concat", "switch"):
        parts = args[op == "switch" :]
        return _Bounds(*hull(x[:2] for x in parts), all(x.is_positive for x in parts))
    if op == "eq" and node.args[0] is node.args[1]:  # asks for a number, not NaN
        return _Bounds(1, 1)
    if node.kind == "b":
        return _tested(op, args)
    if op == "matmul" or (node.op, op) == ("reduce", "add"):
        is_signed = any(x.low < 0 for x in args)
        return _Bounds(-np.inf if is_signed else 0, np.inf, all(x.is_positive for x in args))
    if op in ("erf", "erfc"):
        return _Bounds(-1, 1) if op == "erf" else _Bounds(0, 2, True)
    if not args or node.op == "reduce":
        return _Bounds(-np.inf, np.inf)
    is_positive = (
        op in ("exp", "sigmoid", "softplus")
        or (op in ("sqrt", "pow") and args[0].is_positive)
        or (op in ("mul", "div") and all(x.is_positive for x in args))
        or (op == "add" and any(x.is_positive for x in args) and all(x.low >= 0 for x in args))
    )
    is_square = op == "mul" and node.args[0] is node.args[1]
    name = "Sqr" if is_square else "TrueDiv" if op == "div" else op.capitalize()
    return _Bounds(*elementwise_range(name, [x[:2] for x in args]), is_positive)


def _tested(op: str, args: list[_Bounds]) -> _Bounds:
    """Bound a truth value, as 0 or 1."""
    if op == "invert":
        return _Bounds(1 - args[0].high, 1 - args[0].low)
    if op in ("and", "or"):
        lows, highs, _ = zip(*args, strict=True)
        return _Bounds(*map(min if op == "and" else max, (lows, highs)))
    if op in ("gt", "ge", "lt", "le"):
        a, b = args if op in ("gt", "le") else args[::-1]
        is_above = a.low > b.high or (a.is_positive and b.high <= 0)
        low, high = int(is_above), int(not a.high <= b.low)
        return _Bounds(low, high) if op in ("gt", "lt") else _Bounds(1 - high, 1 - low)
    return _Bounds(0, 1)
