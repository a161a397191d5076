"""Copy part of a tape with some nodes replaced."""

from collections.abc import Callable, Iterable, Mapping

from pymc_is.compiler.tape._moves import build, positions, reshape, take
from pymc_is.compiler.tape._node import Node, const, make, ordered, uniform


def rebuilt(node: Node, args: list[Node]) -> Node:
    """Return `node` on other arguments of the same shapes. Its arithmetic stays as it is."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if node.op == "view":
        return take(args[0], const(positions(node)[1]))
    if node.op == "take":
        return take(*args)
    test = uniform(args[0]) if node.op == "switch" else None
    if test is not None and (chosen := args[1 if test else 2]).size == node.size:
        return reshape(chosen, node.shape)
    if node.op in ("scan", "call"):
        raise NotImplementedError(f"The arguments of a {node.op} cannot be replaced.")
    build_one = make if node.op in ("solve", "item") else build
    return build_one(node.op, args, node.attr, node.shape, node.kind)


def replace(
    outputs: Iterable[Node],
    given: Mapping[Node, Node],
    rebuild: Callable[[Node, list[Node]], Node] = rebuilt,
) -> list[Node]:
    """Return `outputs` with each key of `given` replaced by its value."""
    outputs, memo = list(outputs), dict(given)
    for node in ordered(outputs, given):
        memo[node] = rebuild(node, [memo[arg] for arg in node.args])
    return [memo[node] for node in outputs]
