"""Prove that a function is concave, by the composition rules of disciplined convex programming.

The rules are those of exact arithmetic. Whatever they do not cover counts as not concave.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from pymc_is.compiler.tape._node import Node, compact, is_setting, ordered


class _Curvature(NamedTuple):
    """What is known of all the elements of a node. One that is convex and concave is affine.

    A `fixed` one does not depend on the inputs. An `exponential` one is a fixed number times the
    exponential of an affine one.
    """

    convex: bool = False
    concave: bool = False
    nonnegative: bool = False
    fixed: bool = False
    exponential: bool = False

    @property
    def negated(self) -> "_Curvature":
        return _Curvature(self.concave, self.convex)


_UNKNOWN = _Curvature()
_CASTS = ("view", "copy", "to_f", "to_i", "to_b")


def is_concave(outputs: Iterable[Node], inputs: Collection[Node] | None = None) -> bool:
    """Say whether all `outputs` are certainly concave in `inputs`, whatever any others are.

    By default, that is in all the inputs together, settings apart.
    """
    outputs, found, truths = list(outputs), dict[Node, _Curvature](), dict[Node, bool | None]()
    for node in ordered(outputs):
        truths[node] = _truth(node, [truths[arg] for arg in node.args], found)
        args = [found[arg] for arg in node.args]
        if node.op == "input":
            is_fixed = is_setting(node) if inputs is None else node not in inputs
            found[node] = _Curvature(True, True, fixed=is_fixed)
        elif args and all(arg.fixed for arg in args):
            found[node] = _Curvature(True, True, _is_nonnegative(node, args), True)
        elif node.op == "switch" and (truth := truths[node.args[0]]) is not None:
            found[node] = found[node.args[1 if truth else 2]]
        else:
            found[node] = _curvature(node, args)
    return all(found[output].concave for output in outputs)


def _truth(node: Node, args: list[bool | None], found: dict[Node, _Curvature]) -> bool | None:
    """Decide the tests by which PyMC guards against NaN, underflow and overflow."""
    if node.op == "const" and node.kind == "b" and (node.attr.all() or not node.attr.any()):
        return bool(node.attr.all())
    if node.op == "eq":
        x, y = node.args
        if x is y:
            return True
        if y.op == "const" and x.op == "sigmoid" and not (found[x].fixed or y.attr.any()):
            return False
        if y.op == "const" and any(found[x][:2]) and not found[x].fixed:
            is_beyond = np.isinf(y.attr).all() or (x.op == "exp" and not y.attr.any())
            return False if is_beyond else None
    if node.op in ("and", "mul") and node.kind != "f" and False in args:
        return False
    keeps = node.op in (*_CASTS, "concat", "and", "or") or (
        node.op == "reduce" and node.attr[0] in ("and", "or")
    )
    return args[0] if keeps and len(set(args)) == 1 and node.args[0].size else None


def _together(args: list[_Curvature]) -> _Curvature:
    return _Curvature(*map(all, zip(*(each[:3] for each in args), strict=True)))


def _is_nonnegative(node: Node, args: list[_Curvature]) -> bool:
    if node.op in ("exp", "softplus", "sigmoid", "abs", "sqrt"):
        return True
    if node.op in ("view", "take", "copy"):
        return args[0].nonnegative
    if node.op == "mul" and node.args[0] is node.args[1]:
        return True
    return node.op in ("add", "mul", "div") and all(each.nonnegative for each in args)


def _scaled(x: _Curvature, factor: Node, known: _Curvature) -> _Curvature:
    if not known.fixed:
        return _UNKNOWN
    if known.nonnegative:
        return _together([x])
    is_negative = factor.op == "const" and (compact(factor.attr) <= 0).all()
    return x.negated if is_negative else _together([x, x.negated])


def _curvature(node: Node, args: list[_Curvature]) -> _Curvature:
    op = node.op
    if op == "const":
        is_nonnegative = node.kind != "c" and bool((compact(node.attr) >= 0).all())
        return _Curvature(True, True, is_nonnegative, True)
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
        is_convex = x.exponential or (x.convex and (x.concave or x.nonnegative))
        return _Curvature(is_convex, False, True)
    if op == "div" and x.fixed and args[1].exponential:
        is_nonnegative = x.nonnegative and args[1].nonnegative
        return _Curvature(is_nonnegative, False, is_nonnegative, exponential=True)
    if op in ("mul", "matmul") and x.fixed:
        return _scaled(args[1], node.args[0], x)
    if op in ("mul", "matmul", "div"):
        return _scaled(x, node.args[1], args[1])
    if op in ("exp", "softplus"):
        return _Curvature(x.convex, False, True, exponential=op == "exp" and x.convex and x.concave)
    fixed = {"switch": 0, "take": 1, "scatter": 1}.get(op)
    if fixed is not None and args[fixed].fixed:
        return _together(args[:fixed] + args[fixed + 1 :])
    is_solved = op == "solve_lower" and x.fixed
    return _together([args[1], args[1].negated]) if is_solved else _UNKNOWN
