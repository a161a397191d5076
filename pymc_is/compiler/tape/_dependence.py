"""Which inputs a node depends on, and to what degree."""

import math
from collections.abc import Collection, Iterable

from pymc_is.compiler.tape._node import Node, ordered

_LINEAR = {"add", "sub", "neg", "copy", "view", "concat"}


def dependents(outputs: Iterable[Node], inputs: Collection[Node]) -> set[Node]:
    """Return `inputs`, and all on the way to `outputs` that depends on them."""
    found = set(inputs)
    for node in ordered(outputs, inputs):
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def degrees(outputs: Iterable[Node], inputs: Collection[Node]) -> dict[Node, float]:
    """Bound each node's degree as a polynomial in `inputs`. It is infinite if it may be none."""
    found: dict[Node, float] = dict.fromkeys(inputs, 1)
    for node in ordered(outputs, inputs):
        found[node] = _degree(node, [found[arg] for arg in node.args])
    return found


def _degree(node: Node, args: list[float]) -> float:
    op = node.op
    if not any(args):
        return 0
    if op in ("mul", "matmul"):
        return sum(args)
    if op in _LINEAR or (op == "item" and node.args[0].op == "solve"):
        return max(args)
    if op in ("reduce", "accumulate"):
        return args[0] if node.attr in ("add", ("add", node.attr[1])) else math.inf
    fixed = {"div": 1, "take": 1, "scatter": 1, "switch": 0, "solve_lower": 0, "solve": 0}.get(op)
    return max(args) if fixed is not None and not args[fixed] else math.inf


def opaque_to(outputs: Iterable[Node]) -> set[Node]:
    """Return the nodes that `outputs` use in a loop, a black box or a factorisation."""
    hidden: list[Node] = []
    for node in ordered(outputs):
        if node.op in ("scan", "call"):
            hidden += node.args
        elif node.op in ("cholesky", "solve_lower", "solve"):
            hidden.append(node.args[0])
    return set(ordered(hidden))
