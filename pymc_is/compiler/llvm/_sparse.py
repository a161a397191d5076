"""Sparse matrix kernels, in the layout of `tape._sparse`. All lanes share one pattern."""

from collections.abc import Callable

from pymc_is.compiler.llvm._ir import Index, MutableVector, Vector
from pymc_is.compiler.llvm._memory import Memory, copy
from pymc_is.compiler.llvm._schedule import strided
from pymc_is.compiler.tape._node import Node
from pymc_is.compiler.tape._sparse import LEAST_PIVOT


def _table(memory: Memory, node: Node) -> Callable[..., Index]:
    def entry(i: Index, shift: int = 0) -> Index:
        return memory.index(strided(node), (memory.code.index(shift, (i, 1)),))

    return entry


def _larger(a: Vector, b: Vector) -> Vector:
    return (a < b).where(b, a)


def sparse_factor(memory: Memory, node: Node) -> None:
    """Emit the left-looking factorisation, which gathers each column in a dense work array."""
    code, a, out = memory.code, memory.array(node.args[0]), memory.place(node)
    starts, rows, row_starts, places, ends = (_table(memory, arg) for arg in node.args[1:])
    size = node.args[1].size - 1
    work, length = memory.allocate((size,)), node.size / size
    for j in code.range(0, size):
        first, end = starts(j), starts(j, 1)
        for place in code.range(first, end, trips=length):
            work.store(a.load(place), rows(place))
        for entry in code.range(row_starts(j), row_starts(j, 1), trips=length):
            factor = out.load(places(entry))
            for place in code.range(places(entry), ends(entry), trips=length):
                work.store(work.load(rows(place)) - out.load(place) * factor, rows(place))
        plain = _larger(abs(work.load(j)), LEAST_PIVOT * abs(a.load(first)))
        pivot = MutableVector(plain)
        for place in code.range(code.index(1, (first, 1)), end, trips=length):
            element, diagonal = work.load(rows(place)), abs(a.load(starts(rows(place))))
            with code.if_any(element * element > plain * diagonal):
                pivot.set(_larger(pivot.get(), 2.0 * element * element / diagonal - plain))
        scale = 1 / pivot.get().intrinsic("sqrt")
        out.store(scale, first)
        for place in code.range(code.index(1, (first, 1)), end, trips=length):
            out.store(work.load(rows(place)) * scale, place)


def sparse_solve(memory: Memory, node: Node) -> None:
    """Emit forward or backward substitution."""
    code, x = memory.code, memory.place(node)
    factor, b = map(memory.array, node.args[:2])
    starts, rows = (_table(memory, arg) for arg in node.args[2:])
    length = node.args[0].size / node.size
    if not node.attr:
        copy(b, x, node.shape)
    for i in code.range(0, node.size):
        j = code.index(node.size - 1, (i, -1)) if node.attr else i
        below = code.range(code.index(1, (starts(j), 1)), starts(j, 1), trips=length)
        if node.attr:
            total = MutableVector(b.load(j))
            for place in below:
                total.set(total.get() - factor.load(place) * x.load(rows(place)))
            x.store(total.get() * factor.load(starts(j)), j)
        else:
            solved = x.load(j) * factor.load(starts(j))
            x.store(solved, j)
            for place in below:
                x.store(x.load(rows(place)) - factor.load(place) * solved, rows(place))
