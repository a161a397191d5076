"""Copy part of a tape with some nodes replaced."""

from collections.abc import Callable, Iterable, Mapping

from pymc_is.compiler.tape._moves import build, positions, reshape, take
from pymc_is.compiler.tape._node import Loop, Node, captured_by, const, make, ordered, uniform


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
    if node.op == "scan":
        return _rebuilt_loop(node.attr, args)
    build_one = make if node.op in ("solve", "item", "call") else build
    return build_one(node.op, args, node.attr, node.shape, node.kind)


def _rebuilt_loop(loop: Loop, args: list[Node]) -> Node:
    count = len(args) - len(loop.captured)
    outer = dict(zip(loop.captured, args[count:], strict=True))
    values = replace([write[0] for write in loop.writes], outer)
    writes = tuple((x, *write[1:]) for x, write in zip(values, loop.writes, strict=True))
    captured = captured_by(values, [read[0] for read in loop.reads])
    attr = Loop(loop.steps, loop.reads, writes, captured, loop.open)
    return make("scan", [*args[:count], *captured], attr, (), "f")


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
