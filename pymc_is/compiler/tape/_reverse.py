"""Reverse-mode differentiation of a tape.

The *cotangent* of a node is the gradient of the cost with respect to it. Walking backwards, each
node hands a share of its cotangent to each argument. The tape has been stabilised by then, so the
gradient is stable too, and shares most of its work with the value.
"""

import functools
from collections.abc import Callable, Container, Iterable, Sequence
from contextvars import ContextVar

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._derivatives import FLAT, partial
from pymc_is.compiler.tape._node import (
    Node,
    Shape,
    const,
    contiguous,
    layout,
    ordered,
    placeholder,
    uniform,
)
from pymc_is.compiler.tape._scalars import ELEMENTWISE

_SMOOTH = ContextVar("smooth", default=False)


class NoDerivative(Exception):
    """The cost depends on a node that only PyTensor can differentiate."""


class _Cotangent:
    """A sum under construction. Shares that touch only some elements are added in one go."""

    def __init__(self, shape: Shape):
        self.total = moves.full(shape, 0)
        self.pieces: list[tuple[Node, Node]] = []

    def value(self) -> Node:
        small = [(i, x) for i, x in self.pieces if i.op == "const" and i.size < self.total.size]
        pieces = [piece for piece in self.pieces if piece not in small]
        if len(small) > 1:
            index, values = (
                moves.combine(parts, _end_to_end) for parts in zip(*small, strict=True)
            )
            small = [(index, values)]
        total = self.total
        for index, values in pieces + small:
            total = tape.scatter("add", total, index, values)
        return total


def _end_to_end(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate([part.ravel() for part in parts])


def pull_back(
    seeds: Iterable[tuple[Node, Node]], wrt: Sequence[Node], fixed: Sequence[Node] = ()
) -> list[Node]:
    """Return the cotangents of `wrt`, given pairs of an output and its cotangent."""
    seeds = list(seeds)
    nodes = ordered([output for output, _ in seeds], [*wrt, *fixed])
    sums = {node: _Cotangent(node.shape) for node in wrt}
    for node in nodes:
        if node.kind == "f" and node.op not in FLAT and any(arg in sums for arg in node.args):
            sums[node] = _Cotangent(node.shape)
    items: dict[Node, dict[int, tuple[Node, Node]]] = {}

    def give(node: Node, share: Node) -> None:
        if node in sums:
            sums[node].total = tape.add(sums[node].total, _summed_to(share, node.shape))

    for output, seed in seeds:
        give(output, seed)
    for node in reversed(nodes):
        if node not in sums:
            continue
        active = [arg in sums for arg in node.args]
        if node in items:
            if node.op not in _SEVERAL:
                raise NoDerivative(node.op)
            shares = _SEVERAL[node.op](node, items[node], active)
        elif uniform(outer := sums[node].value()) == 0:
            continue
        elif node.op == "item":
            items.setdefault(node.args[0], {})[node.attr] = (node, outer)
            continue
        elif _is_check(node) and not fixed and _is_small_constant(outer, sums):
            # Where this check fails the whole cost is -inf, and has no gradient. Not masking it
            # lets the gradient share the pass over the data that makes the check.
            shares = [None, outer, None]
        elif node.op in ("view", "take"):
            _pull_through_move(node, outer, sums[node.args[0]])
            continue
        else:
            shares = (_elementwise if node.op in ELEMENTWISE else _RULES[node.op])(
                node, outer, active
            )
        for arg, share in zip(node.args, shares, strict=True):
            if share is not None:
                give(arg, share)
    return [sums[node].value() for node in wrt]


def smooth_gradient(cost: Node, wrt: Sequence[Node]) -> list[Node]:
    """Return a gradient that can be differentiated again, even where a cotangent is zero."""
    token = _SMOOTH.set(True)
    try:
        return pull_back([(cost, const(1.0))], wrt)
    finally:
        _SMOOTH.reset(token)


def _is_check(node: Node) -> bool:
    return node.op == "switch" and node.size == 1 and uniform(node.args[2]) == -np.inf


def _is_small_constant(x: Node, varying: Container[Node]) -> bool:
    """Say whether a few nodes make `x`, of which none varies with what is differentiated."""
    nodes = [x]
    for node in nodes:
        if node in varying or len(nodes) > 64:
            return False
        nodes += node.args
    return True


def _summed_to(x: Node, shape: Shape) -> Node:
    if x.shape == shape:
        return x
    return tape.reduce("add", x, [a for a, n in enumerate(shape) if n != x.shape[a]], keepdims=True)


def _pull_through_move(node: Node, outer: Node, target: _Cotangent) -> None:
    if node.op == "take":
        target.pieces.append((node.args[1], outer))
        return
    core = moves.unbroadcast(node)
    outer = _summed_to(outer, core.shape)
    if core.size == node.args[0].size and layout(core)[1] == contiguous(core.shape):
        target.total = tape.add(target.total, moves.reshape(outer, target.total.shape))
    else:
        target.pieces.append((const(moves.positions(core)[1]), outer))


def _scaled(outer: Node, factor: Node | float) -> Node:
    """Multiply, so that a zero cotangent gives zero even where the derivative is NaN."""
    if not isinstance(factor, Node) or (factor.op == "const" and np.isfinite(factor.attr).all()):
        return tape.mul(outer, factor)
    if outer.op == "const":
        return tape.mul(const(outer.attr, masked=True), factor)
    if _SMOOTH.get():
        return tape.mul(outer, factor)
    core = moves.unbroadcast(outer)
    if any(uniform(branch) == 0 for branch in moves.operands(core, "switch")[1:]):
        return tape.mul(outer, factor)  # which keeps the zeros of a switch
    return tape.switch(tape.apply("eq", outer, 0), 0.0, tape.mul(outer, factor))


Shares = Sequence[Node | None]


def _elementwise(node: Node, outer: Node, active: list[bool]) -> Shares:
    if node.op == "switch":
        test = node.args[0]
        return [None, tape.switch(test, outer, 0.0), tape.switch(test, 0.0, outer)]
    if node.op == "mul" and node.args[0] is node.args[1]:
        return [_scaled(tape.mul(outer, 2), node.args[0]), None]
    return [_scaled(outer, partial(node, i)) if on else None for i, on in enumerate(active)]


def _concat(node: Node, outer: Node, active: list[bool]) -> Shares:
    ends = np.cumsum([part.size for part in node.args])
    return [
        moves.reshape(moves.pick(outer, slice(end - part.size, end)), part.shape)
        for part, end in zip(node.args, ends, strict=True)
    ]


def _scatter(node: Node, outer: Node, active: list[bool]) -> Shares:
    index = node.args[1]
    rest = outer if node.attr == "add" else tape.scatter("set", outer, index, const(0.0))
    return [rest, None, moves.take(outer, index)]


def _reduce(node: Node, outer: Node, active: list[bool]) -> Shares:
    (op, axes), x = node.attr, node.args[0]
    kept = [1 if axis in axes else length for axis, length in enumerate(x.shape)]
    outer = moves.broadcast(moves.reshape(outer, kept), x.shape)
    count = functools.partial(tape.reduce, "add", axes=axes, keepdims=True)
    if op == "add":
        return [outer]
    if op == "mul":
        zero = tape.apply("eq", x, 0)
        safe = tape.switch(zero, 1.0, x)
        others = tape.div(tape.reduce("mul", safe, axes, keepdims=True), safe)
        return [tape.switch(tape.apply("gt", count(zero), zero), 0.0, _scaled(outer, others))]
    winner = tape.apply("eq", x, moves.reshape(node, kept))
    return [tape.switch(winner, tape.div(outer, count(winner)), 0.0)]


def _accumulate(node: Node, outer: Node, active: list[bool]) -> Shares:
    def from_the_end(x: Node) -> Node:
        back = slice(None, None, -1)
        return moves.pick(tape.accumulate("add", moves.pick(x, ..., back), -1), ..., back)

    if node.attr == "add":
        return [from_the_end(outer)]
    return [_scaled(from_the_end(tape.mul(outer, node)), tape.div(1.0, node.args[0]))]


def _matmul(node: Node, outer: Node, active: list[bool]) -> Shares:
    a, b = node.args
    return [
        tape.matmul(outer, moves.transpose(b)) if active[0] else None,
        tape.matmul(moves.transpose(a), outer) if active[1] else None,
    ]


def _lower(x: Node, diagonal: float = 1.0) -> Node:
    size = x.shape[-1]
    return tape.mul(const(np.tri(size, k=-1) + diagonal * np.eye(size), masked=True), x)


def _cholesky(node: Node, outer: Node, active: list[bool]) -> Shares:
    upper = moves.transpose(node)
    half = tape.solve_triangular(upper, _lower(tape.matmul(upper, _lower(outer)), 0.5), False)
    whole = tape.solve_triangular(upper, moves.transpose(half), False)
    return [_lower(tape.add(whole, moves.transpose(whole)), 0.5)]


def _solve_lower(node: Node, outer: Node, active: list[bool]) -> Shares:
    share = tape.solve_triangular(moves.transpose(node.args[0]), outer, False)
    return [
        _lower(tape.neg(tape.matmul(share, moves.transpose(node)))) if active[0] else None,
        share,
    ]


def _sparse_solve(node: Node, outer: Node, active: list[bool]) -> Shares:
    if active[0]:
        raise NoDerivative("a sparse factor")
    factor, _, *tables = node.args
    share = moves.build("sparse_solve", [factor, outer, *tables], not node.attr, node.shape, "f")
    return [None, share, None, None]


def _solve(node: Node, items: dict[int, tuple[Node, Node]], active: list[bool]) -> Shares:
    a, b = node.args
    for_a, for_b = moves.full(a.shape, 0), None
    if 0 in items:
        solution, outer = items[0]
        for_b = tape.solve(moves.transpose(a), outer)[0]
        for_a = tape.neg(tape.matmul(for_b, moves.transpose(solution)))
    if 1 in items:  # only the product of the factors has a meaning, so any one of them will do
        weight = moves.pick(tape.mul(*items[1]), ..., slice(1), None)
        inverse = tape.solve(a, const(np.eye(a.shape[-1])))[0]
        for_a = tape.add(for_a, tape.mul(weight, moves.transpose(inverse)))
    return [for_a, for_b]


def _scan(node: Node, items: dict[int, tuple[Node, Node]], active: list[bool]) -> Shares:
    """Run the steps backwards, reading the history and carrying a cotangent for each buffer."""
    forward, count = node.attr, len(node.args) - len(node.attr.captured)
    starts, written = node.args[:count], [i for _, i, _ in forward.writes]
    if len(set(written)) < len(written) or any(o is None for _, _, o in forward.writes):
        raise NoDerivative("a loop that overwrites its history")
    buffers: list[Node] = []
    reads: list[tuple[Node, int, int | None]] = []
    writes: list[tuple[Node, int, int | None]] = []

    def backwards(x: Node) -> int:
        buffers.append(moves.rearrange(x, lambda values: values[::-1]))
        return len(buffers) - 1

    def mirrored(i: int, offset: int) -> int:
        return starts[i].shape[0] - forward.steps - offset

    def read(buffer: int, offset: int | None) -> Node:
        reads.append((placeholder(buffers[buffer].shape[1:], "f"), buffer, offset))
        return reads[-1][0]

    for state, i, offset in forward.reads:
        history = moves.item(node, i, starts[i].shape, state.kind) if i in written else starts[i]
        reads.append((state, backwards(history), mirrored(i, offset)))
    carriers = {
        i: backwards(items[i][1] if i in items else moves.full(x.shape, 0))
        for i, x in enumerate(starts)
        if x.kind == "f" and (i in written or active[i])
    }
    seeds = []
    for value, i, offset in forward.writes:
        if i in carriers:
            seeds.append((value, read(carriers[i], mirrored(i, offset))))
            writes.append((moves.full(value.shape, 0), carriers[i], mirrored(i, offset)))
    states = [entry for entry in forward.reads if entry[1] in carriers]
    outer = [x for x, on in zip(forward.captured, active[count:], strict=True) if on]
    fixed = [*(entry[0] for entry in forward.reads), *forward.captured]
    shares = pull_back(seeds, [*(entry[0] for entry in states), *outer], fixed)
    places = [(carriers[i], mirrored(i, offset)) for _, i, offset in states]
    totals = {x: backwards(moves.full((1, *x.shape), 0)) for x in outer}
    for share, place in zip(shares, [*places, *((i, None) for i in totals.values())], strict=True):
        writes.append((tape.add(read(*place), share), *place))
    results = moves.loop(forward.steps, buffers, reads, writes)
    return [
        *(
            moves.pick(results[carriers[i]], slice(None, None, -1)) if active[i] else None
            for i in range(count)
        ),
        *(moves.pick(results[totals[x]], 0) if x in totals else None for x in forward.captured),
    ]


_RULES: dict[str, Callable[..., Shares]] = {
    "concat": _concat,
    "scatter": _scatter,
    "reduce": _reduce,
    "accumulate": _accumulate,
    "matmul": _matmul,
    "cholesky": _cholesky,
    "solve_lower": _solve_lower,
    "sparse_solve": _sparse_solve,
}
_SEVERAL: dict[str, Callable[..., Shares]] = {"solve": _solve, "scan": _scan}
