"""Estimate the long sums of a tape from some of their rows, without computing the others."""

from collections.abc import Sequence

import numpy as np

from pymc_is.compiler.tape._algebra import reduce
from pymc_is.compiler.tape._moves import broadcast, build, combine, positions, reshape, take
from pymc_is.compiler.tape._node import Node, const, ordered
from pymc_is.compiler.tape._replace import rebuilt, replace
from pymc_is.compiler.tape._scalars import ELEMENTWISE

#: The reductions that may do with some rows: sums of numbers, and checks of parameters.
_THINNED = ("add", "f"), ("and", "b"), ("or", "b")


def longest_sum(outputs: Sequence[Node]) -> int:
    """Return the length of the longest axis along which `outputs` add up."""
    sums = (x for x in ordered(outputs) if x.op == "reduce" and x.attr[0] == "add")
    return max((x.args[0].shape[axis] for x in sums for axis in x.attr[1]), default=0)


def subsampled(outputs: Sequence[Node], share: float, shortest: int) -> list[Node]:
    """Return `outputs` with only a `share` of each reduced axis that is at least `shortest` long.

    Sums are scaled up. Axes of one length keep the same rows, whatever the seed of the run.
    """
    picker = _Picker(shortest)

    def rebuild(node: Node, args: list[Node]) -> Node:
        if node.op != "reduce":
            return rebuilt(node, args)
        [x], (op, axes) = args, node.attr
        axis = max(axes, key=lambda each: x.shape[each])
        length = x.shape[axis]
        if length < shortest or (op, x.kind) not in _THINNED:
            return rebuilt(node, args)
        rows = np.sort(np.random.default_rng(length).permutation(length)[: round(share * length)])
        folded = reduce(op, picker(x, _places(x).take(rows, axis)), axes)
        return folded * (length / len(rows)) if op == "add" else folded

    return replace(outputs, {}, rebuild)


def _places(x: Node) -> np.ndarray:
    return np.arange(x.size).reshape(x.shape)


class _Picker:
    """Builds ``x.flat[index]`` from just the elements that it needs of nodes of a `large` size."""

    def __init__(self, large: int) -> None:
        self._large, self._picked = large, dict[tuple[Node, bytes, tuple[int, ...]], Node]()

    def __call__(self, x: Node, index: np.ndarray) -> Node:
        core = index
        for axis in range(index.ndim):
            first = core.take([0], axis)
            core = first if (core == first).all() else core
        key = (x, core.tobytes(), core.shape)
        if key not in self._picked:
            self._picked[key] = self._from_arguments(x, core) or take(x, const(core))
        return broadcast(self._picked[key], index.shape)

    def _from_arguments(self, x: Node, index: np.ndarray) -> Node | None:
        if x.size < self._large:
            return None
        source = positions(x)
        if source[0] is not x:
            return self(source[0], source[1].flat[index])
        if x.op in ELEMENTWISE:
            args = [self(a, np.broadcast_to(_places(a), x.shape).flat[index]) for a in x.args]
            return build(x.op, args, x.attr, index.shape, x.kind)
        if x.op == "reduce":
            [arg], (op, axes) = x.args, x.attr
            places = np.moveaxis(_places(arg), axes, range(-len(axes), 0)).reshape(x.size, -1)
            return reduce(op, self(arg, places[index]), [-1])
        if x.op == "matmul" and x.ndim == 2:
            (a, b), (rows, columns) = x.args, np.unravel_index(index, x.shape)
            left, right = self(a, _places(a)[rows]), self(b, _places(b).T[columns])
            return reduce("add", left * right, [-1])
        return self._from_parts(x.args, index) if x.op == "concat" else None

    def _from_parts(self, parts: Sequence[Node], index: np.ndarray) -> Node:
        starts = np.cumsum([0] + [part.size for part in parts])
        owner = np.searchsorted(starts, index.ravel(), side="right") - 1
        picked = [self(parts[i], index.ravel()[owner == i] - starts[i]) for i in np.unique(owner)]
        back = np.argsort(np.argsort(owner, kind="stable"))
        return reshape(combine(picked, lambda *maps: np.concatenate(maps)[back]), index.shape)
