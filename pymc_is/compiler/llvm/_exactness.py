"""Find the nodes whose last digits count.

A fused multiply-add, or a polynomial in place of the C library's logarithm, changes a value by
1e-16 to 1e-13 of itself. That decides ``floor(log(k) / log(10))``. It also decides a comparison at
a tie, and ties have positive probability if no continuous variable enters.
"""

from collections import defaultdict
from collections.abc import Iterable

from pymc_is.compiler.tape._node import Node

_ROUNDINGS = {"floor", "ceil", "trunc", "rint", "round_away", "to_i", "mod", "floor_divide"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "to_b", "sign"}


def _reachable(start: Iterable[Node], edges: dict[Node, list[Node]]) -> set[Node]:
    found = set(start)
    stack = list(found)
    while stack:
        new = [node for node in edges[stack.pop()] if node not in found]
        found.update(new)
        stack += new
    return found


def exact_nodes(nodes: list[Node], inputs: Iterable[Node]) -> set[Node]:
    """Return those of `nodes`, which include the bodies of loops, that must round as NumPy does."""
    sources: dict[Node, list[Node]] = defaultdict(list)
    for node in nodes:
        sources[node] += node.args
        if node.op == "scan":
            sources[node] += [write[0] for write in node.attr.writes]
            for state, buffer, _ in node.attr.reads:
                written = [value for value, i, _ in node.attr.writes if i == buffer]
                sources[state] += [node.args[buffer], *written]
    users: dict[Node, list[Node]] = defaultdict(list)
    for node, args in sources.items():
        if node.kind == "f" and node.op not in _ROUNDINGS:
            for arg in args:
                users[arg].append(node)
    continuous = _reachable([node for node in inputs if node.kind == "f"], users)
    deciding = [
        node
        for node in nodes
        if node.op in _ROUNDINGS or (node.op in _COMPARISONS and continuous.isdisjoint(node.args))
    ]
    floats = {node: [arg for arg in args if arg.kind == "f"] for node, args in sources.items()}
    return _reachable(deciding, defaultdict(list, floats))
