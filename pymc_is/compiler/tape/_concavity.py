"""Prove that a function is concave, by the composition rules of disciplined convex programming.

The rules are those of exact arithmetic. Whatever they do not cover counts as not concave.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymc_is.compiler.tape._node import Node, compact, ordered


class _Curvature(NamedTuple):
    """What is known of all the elements of a node. One that is convex and concave is affine."""

    convex: bool = False
    concave: bool = False
    nonnegative: bool = False

    @property
    def negated(self) -> "_Curvature":
        return _Curvature(self.concave, self.convex)


_UNKNOWN = _Curvature()
_CASTS = ("view", "copy", "to_f", "to_i", "to_b")


def is_concave(outputs: Iterable[Node]) -> bool:
    """Say whether all `outputs` are certainly concave in all the inputs together."""
    outputs, found, truths = list(outputs), dict[Node, _Curvature](), dict[Node, bool | None]()
    for node in ordered(outputs):
        truths[node] = _truth(node, [truths[arg] for arg in node.args], found)
        if node.op == "switch" and (truth := truths[node.args[0]]) is not None:
            found[node] = found[node.args[1 if truth else 2]]
        else:
            found[node] = _curvature(node, [found[arg] for arg in node.args])
    return all(found[output].concave for output in outputs)


def _truth(node: Node, args: list[bool | None], found: dict[Node, _Curvature]) -> bool | None:
    """Decide the tests by which PyMC guards against NaN, underflow and overflow."""
    if node.op == "const" and node.kind == "b" and (node.attr.all() or not node.attr.any()):
        return bool(node.attr.all())
    if node.op == "eq":
        x, y = node.args
        if x is y:
            return True
        if y.op == "const" and any(found[x][:2]):
            is_beyond = np.isinf(y.attr).all() or (x.op == "exp" and not y.attr.any())
            return False if is_beyond else None
    if node.op in ("and", "mul") and node.kind != "f" and False in args:
        return False
    keeps = node.op in (*_CASTS, "concat", "and", "or") or (
        node.op == "reduce" and node.attr[0] in ("and", "or")
    )
    return args[0] if keeps and len(set(args)) == 1 and node.args[0].size else None


def _together(args: list[_Curvature]) -> _Curvature:
    return _Curvature(*map(all, zip(*args, strict=True)))


def _scaled(x: _Curvature, factor: Node) -> _Curvature:
    if factor.op != "const":
        return _UNKNOWN
    values = compact(factor.attr)
    if (values >= 0).all():
        return x
    return x.negated if (values <= 0).all() else _together([x, x.negated])


def _curvature(node: Node, args: list[_Curvature]) -> _Curvature:
    op = node.op
    if op == "const":
        return _Curvature(True, True, node.kind != "c" and bool((compact(node.attr) >= 0).all()))
    if op == "input":
        return _Curvature(True, True)
    if node.kind != "f" or not args:
        return _UNKNOWN
    x, is_sum = (
        args[0],
        op in ("reduce", "accumulate") and node.attr in ("add", ("add", node.attr[1])),
    )
    if op in ("add", "concat", "view", "copy") or is_sum:
        return _together(args)
    if op in ("neg", "sub"):
        return _together([*args[:-1], args[-1].negated])
    if op == "abs" or (op == "mul" and node.args[0] is node.args[1]):
        return _Curvature(x.convex and (x.concave or x.nonnegative), False, True)
    if op in ("mul", "matmul") and node.args[0].op == "const":
        return _scaled(args[1], node.args[0])
    if op in ("mul", "matmul", "div"):
        return _scaled(x, node.args[1])
    if op in ("exp", "softplus"):
        return _Curvature(x.convex, False, True)
    fixed = {"switch": 0, "take": 1, "scatter": 1}.get(op)
    if fixed is not None and node.args[fixed].op == "const":
        return _together(args[:fixed] + args[fixed + 1 :])
    is_solved = op == "solve_lower" and node.args[0].op == "const"
    return _together([args[1], args[1].negated]) if is_solved else _UNKNOWN
