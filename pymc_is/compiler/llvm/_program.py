"""Emit the function that runs a tape on a range of rows.

For each block of rows, one for each lane, it moves the inputs into vectors, runs the groups of
`_schedule` in turn, and moves the outputs back into rows.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.compiler.llvm import _linalg, _sparse
from pymc_is.compiler.llvm._exactness import exact_nodes
from pymc_is.compiler.llvm._fused import FusedLoop
from pymc_is.compiler.llvm._ir import Code, Index, Module, MutableVector, StridedArray, Unsupported
from pymc_is.compiler.llvm._memory import Memory, copy
from pymc_is.compiler.llvm._operations import apply
from pymc_is.compiler.llvm._schedule import schedule, sources
from pymc_is.compiler.tape._node import Node, contiguous, everything, layout
from pymc_is.compiler.tape._scalars import NEUTRAL

ENTRY = "pymc_is_run"
_SIGNATURE = (
    f"void @{ENTRY}(i64 %start, i64 %stop, ptr noalias %constants, ptr noalias %indices, "
    "ptr noalias %scratch, ptr noalias %arrays)"
)


class Program(NamedTuple):
    """A module and its tables. `scratch` counts doubles; `cost`, instructions for each row.

    With `counts`, it has a last output that says in which rows an integer was too large.
    """

    module: Module
    constants: np.ndarray
    indices: np.ndarray
    scratch: int
    cost: float
    counts: bool


def emit(inputs: Sequence[Node], outputs: Sequence[Node], lanes: int) -> Program:
    """Write the program. ``%arrays`` points to the inputs, then the outputs: C-ordered doubles."""
    code = Code(Module(lanes))
    memory = Memory(code)
    nodes = everything(outputs)
    code.exact_nodes = exact_nodes(nodes, inputs)
    counts = any(node.kind == "i" and node.op not in ("const", "input") for node in nodes)
    for first in code.range("%start", "%stop", lanes):
        code.overflow = MutableVector(code.vector(False, "b")) if counts else None
        for number, node in enumerate(inputs):
            if node.attr:  # it is shared, and so read where it lies
                rows = _rows(code, number)
                memory.places[node] = StridedArray(code, rows, contiguous(node.shape), shared=True)
            else:
                _transfer(memory.place(node), number, node.size, first, inward=True)
        _emit_nodes(memory, outputs, inputs)
        for number, node in enumerate(outputs, len(inputs)):
            _transfer(_contiguous(memory, node), number, node.size, first, inward=False)
        if code.overflow:
            marks = memory.allocate(())
            marks.store(code.overflow.get())
            _transfer(marks, len(inputs) + len(outputs), 1, first, inward=False)
    code.define(ENTRY, _SIGNATURE)
    tables = memory.constants.array(), memory.indices.array()
    return Program(code.module, *tables, memory.size * lanes, code.cost / lanes, counts)


def _contiguous(memory: Memory, node: Node) -> StridedArray:
    array = memory.array(node)
    if array.shared or array.strides != contiguous(node.shape):
        source, array = array, memory.allocate(node.shape)
        copy(source, array, node.shape)
    return array


def _rows(code: Code, number: int) -> str:
    entry = code.pure(f"getelementptr ptr, ptr %arrays, i64 {number}")
    return code.pure(f"load ptr, ptr {entry}")


def _transfer(array: StridedArray, number: int, size: int, first: Index, inward: bool) -> None:
    """Move a block between rows and vectors. Lanes past the last row repeat that row."""
    code, name = array.code, "rows.in" if inward else "rows.out"
    if name not in code.module.definitions:
        _define_transfer(Code(code.module), name, inward)
    rows, vectors = _rows(code, number), array.address([0] * len(array.strides))
    args = f"ptr {rows}, ptr {vectors}, i64 {size}, i64 {first}, i64 %stop"
    code.lines.append(f"call fastcc void @{name}({args})")
    code.cost += 2 * size * code.lanes


def _define_transfer(code: Code, name: str, inward: bool) -> None:
    last, starts = code.index(-1, ("%stop", 1)), []
    for lane in range(code.lanes):
        row = code.smaller(code.index(lane, ("%first", 1)), last)
        offset = code.pure(f"mul i64 {row}, %size")
        starts.append(code.pure(f"getelementptr double, ptr %rows, i64 {offset}"))
    vectors = StridedArray(code, "%vectors", (1,))
    for j in code.range(0, "%size"):
        vector = code.vector(0.0) if inward else vectors.load(j)
        for lane, start in enumerate(starts):
            address = code.pure(f"getelementptr double, ptr {start}, i64 {j}")
            if inward:
                value = code.effect(f"load double, ptr {address}")
                vector = code.value("f", f"insertelement {vector}, double {value}, i32 {lane}")
            else:
                value = code.pure(f"extractelement {vector}, i32 {lane}")
                code.lines.append(f"store double {value}, ptr {address}")
        if inward:
            vectors.store(vector, j)
    params = "ptr %rows, ptr %vectors, i64 %size, i64 %first, i64 %stop"
    code.define(name, f"internal fastcc void @{name}({params})")


def _emit_nodes(memory: Memory, outputs: Sequence[Node], given: Sequence[Node]) -> None:
    groups = schedule(outputs, given)
    home = {node: i for i, group in enumerate(groups) for node in group}
    last_use = {
        source: i
        for i, group in enumerate(groups)
        for plan in group.values()
        for source in sources(plan)
        if source in home
    }
    last_use.update({base: len(groups) for base, _, _ in map(layout, outputs) if base in home})
    kept = {node for node, i in last_use.items() if i > home[node]}
    dying: list[list[Node]] = [[] for _ in range(len(groups) + 1)]
    for node, i in last_use.items():
        dying[i].append(node)
    results: dict[Node, Sequence[StridedArray]] = {}
    for group, dead in zip(groups, dying, strict=False):
        node, plan = next(iter(group.items()))
        if plan.role != "alone":
            FusedLoop(memory, group, kept).emit()
        elif node.op == "item":
            memory.places[node] = results[node.args[0]][node.attr]
        elif node.op in ("scan", "solve"):
            results[node] = (_scan if node.op == "scan" else _solve)(memory, node)
        elif node.op in ("sparse_factor", "sparse_solve"):
            getattr(_sparse, node.op)(memory, node)
        elif node.op in _ALONE:
            _ALONE[node.op](node, memory.place(node), *map(memory.array, node.args))
        else:
            raise Unsupported(getattr(node.attr, "name", node.op))
        for node in dead:
            memory.release(node)


def _concat(node: Node, out: StridedArray, *parts: StridedArray) -> None:
    start = out.offset
    for arg, part in zip(node.args, parts, strict=True):
        copy(part, out._replace(strides=contiguous(arg.shape), offset=start), arg.shape)
        start += arg.size


def _accumulate(node: Node, out: StridedArray, x: StridedArray) -> None:
    for lead in out.code.grid(node.shape[:-1]):
        total = MutableVector(out.code.vector(NEUTRAL[node.attr]))
        for i in out.code.range(0, node.shape[-1]):
            total.set(apply(node.attr, node.kind, total.get(), x.load(*lead, i)))
            out.store(total.get(), *lead, i)


def _matmul(node: Node, out: StridedArray, a: StridedArray, b: StridedArray) -> None:
    sizes = (*node.args[0].shape[-2:], node.shape[-1])
    for lead in out.code.grid(node.shape[:-2]):
        _linalg.matmul(a.at(*lead), b.at(*lead), out.at(*lead), *sizes)


def _cholesky(node: Node, out: StridedArray, a: StridedArray) -> None:
    for lead in out.code.grid(node.shape[:-2]):
        _linalg.cholesky(a.at(*lead), out.at(*lead), node.shape[-1])


def _solve_lower(node: Node, out: StridedArray, lower: StridedArray, b: StridedArray) -> None:
    for lead in out.code.grid(node.shape[:-2]):
        _linalg.solve_lower(lower.at(*lead), b.at(*lead), out.at(*lead), *node.shape[-2:])


def _solve(memory: Memory, node: Node) -> list[StridedArray]:
    shape = node.args[1].shape
    size, columns = shape[-2:]
    results = [memory.allocate(shape), memory.allocate(shape[:-1])]
    work = memory.allocate((size, size + columns))
    for lead in memory.code.grid(shape[:-2]):
        a, b, out, pivots = (x.at(*lead) for x in (*map(memory.array, node.args), *results))
        _linalg.solve(a, b, out, pivots, work, size, columns)
    return results


def _scan(memory: Memory, node: Node) -> list[StridedArray]:
    loop, code = node.attr, memory.code
    starts = node.args[: len(node.args) - len(loop.captured)]
    written, buffers = {i for _, i, _ in loop.writes}, []
    for i, start in enumerate(starts):
        array = memory.array(start)
        if i in written or array.strides[1:] != contiguous(start.shape[1:]):
            source, array = array, memory.allocate(start.shape)
            copy(source, array, start.shape)
        buffers.append(array)
    states, values = [read[0] for read in loop.reads], [write[0] for write in loop.writes]

    def entry(i: int, offset: int | None, t: Index) -> StridedArray:
        return buffers[i].at(0 if offset is None else code.index(offset, (t, 1)))

    going = code.while_any(lambda: buffers[0].load(0) > 0, loop.steps)
    for t in going if loop.open else code.range(0, loop.steps):
        for state, i, offset in loop.reads:
            memory.places[state] = entry(i, offset, t)
        _emit_nodes(memory, values, [*states, *loop.captured])
        arrays = [memory.array(value) for value in values]
        for k, value in enumerate(values):  # a state passed on as it is may be overwritten first
            if layout(value)[0] in states:
                source, arrays[k] = arrays[k], memory.allocate(value.shape)
                copy(source, arrays[k], value.shape)
        for array, (value, i, offset) in zip(arrays, loop.writes, strict=True):
            copy(array, entry(i, offset, t), value.shape)
    return buffers


_ALONE: dict[str, Callable[..., None]] = {
    "concat": _concat,
    "accumulate": _accumulate,
    "matmul": _matmul,
    "cholesky": _cholesky,
    "solve_lower": _solve_lower,
}
