"""Emit one loop for a group of nodes that share a domain."""

import functools
import itertools
import math
import operator
from collections.abc import Container

from pymc_is.compiler.llvm._ir import Index, Vector
from pymc_is.compiler.llvm._memory import Memory, copy
from pymc_is.compiler.llvm._operations import apply
from pymc_is.compiler.llvm._schedule import Access, LoopPlan
from pymc_is.compiler.llvm._totals import LOGARITHMS, SumOfLogarithms, Total
from pymc_is.compiler.tape._node import Node, contiguous
from pymc_is.compiler.tape._scalars import NEUTRAL

_LONG = 24
Position = tuple[Index, ...]


def typed(value: Vector, kind: str) -> Vector:
    """Recover a truth value from memory, where everything is a double."""
    return value.differs(0) if kind == "b" else value


class FusedLoop:
    """A group's loop. Of the nodes with a result at each position, only `kept` are stored."""

    def __init__(self, memory: Memory, group: dict[Node, LoopPlan], kept: Container[Node]):
        self._memory, self._code, self._group = memory, memory.code, group
        self._domain = next(iter(group.values())).domain
        self._stored = [node for node in group if node in kept or group[node].role == "fold"]
        self._totals: dict[Node, list[Total]] = {}
        # Long sums of logarithms, each with the node whose arguments it takes in instead.
        self._logarithms = {
            node: term
            for node, plan in group.items()
            if node.op == "reduce" and node.attr[0] == "add" and self._run_length(node) >= _LONG
            if node not in self._code.exact_nodes
            if (term := plan.reads[0].base) in group and term.op in LOGARITHMS
            if term.op != "log1p"
            or term.args[0].op != "neg"  # that product would soon be imprecise
        }
        self._wanted = set(self._stored) | {
            read.base
            for node, plan in group.items()
            if node not in self._logarithms
            for read in plan.reads
        }

    def emit(self) -> None:
        for node in self._stored:
            array = self._memory.place(node)
            if node.op == "scatter":
                copy(self._memory.array(node.args[0]), array, node.shape)
            elif node.op == "reduce" and self._revisited(node):
                for position in self._code.grid(node.shape):
                    array.store(self._code.vector(NEUTRAL[node.attr[0]]), *position)
        self._nest(())

    def _kept_axes(self, node: Node) -> list[int]:
        reduced = node.attr[1] if node.op == "reduce" else (0,)
        return [axis for axis in range(len(self._domain)) if axis not in reduced]

    def _run_length(self, node: Node) -> int:
        return math.prod(self._domain[max(self._kept_axes(node), default=-1) + 1 :])

    def _revisited(self, node: Node) -> bool:
        """Say whether an outer loop comes back to the same element of a reduction's result."""
        kept = self._kept_axes(node)
        return kept != list(range(len(kept)))

    def _nest(self, position: Position) -> None:
        # A running total stays in a register through the loops that do not move its destination.
        starting = [
            node
            for node, plan in self._group.items()
            if plan.role == "fold" and node.op != "scatter"
            if max(self._kept_axes(node), default=-1) + 1 == len(position)
        ]
        targets = {
            node: [tuple(position[axis] for axis in self._kept_axes(node))]
            if node.op == "reduce"
            else list(itertools.product(*map(range, node.shape)))
            for node in starting
        }
        for node in starting:
            self._totals[node] = [self._total(node, self._start(node, at)) for at in targets[node]]
        if len(position) == len(self._domain):
            self._body(position)
        else:
            for i in self._code.range(0, self._domain[len(position)]):
                self._nest((*position, i))
        for node in starting:
            for total, at in zip(self._totals[node], targets[node], strict=True):
                self._memory.places[node].store(total.result(), *at)

    def _total(self, node: Node, start: Vector) -> Total:
        if node in self._logarithms:
            return SumOfLogarithms(self._logarithms[node].op, start)
        return Total(node.attr[0] if node.op == "reduce" else "add", node.kind, start)

    def _start(self, node: Node, at: Position) -> Vector:
        if node.op == "matmul":
            return self._code.vector(0.0)
        if self._revisited(node):
            return typed(self._memory.places[node].load(*at), node.kind)
        if node.kind == "b":
            return self._code.vector(NEUTRAL[node.attr[0]] > 0, "b")
        return self._code.vector(NEUTRAL[node.attr[0]])

    def _body(self, position: Position) -> None:
        values: dict[Node, Vector] = {}

        @functools.cache
        def read(access: Access) -> Vector:
            if access.base in values:
                return values[access.base]
            return typed(self._memory.read(access).load(*position), access.base.kind)

        def element(node: Node, index: Access) -> Index | Vector:
            if index.base.op == "const":
                return self._memory.index(index, position)
            flat = read(index)  # the tape keeps it in range; memory safety does not rely on that
            return ((flat >= 0) & (flat < node.size)).where(flat, 0.0).convert("fptosi", "i")

        for node, plan in self._group.items():
            if node not in self._wanted:
                continue
            with self._code.emitting(node):
                if node.op == "take":
                    source = node.args[0]
                    at = element(source, plan.reads[0])
                    values[node] = typed(self._load(source, at), node.kind)
                elif node.op == "scatter":
                    at = element(node, plan.reads[0])
                    self._scatter(node, at, read(plan.reads[1]).as_float())
                elif plan.role == "fold":
                    reads = self._group[self._logarithms.get(node, node)].reads
                    self._fold(node, [read(access) for access in reads])
                elif node.op == "matmul":
                    factors = [read(access) for access in plan.reads]
                    products = map(operator.mul, factors[::2], factors[1::2])
                    values[node] = functools.reduce(operator.add, products)
                else:
                    values[node] = apply(node.op, node.kind, *map(read, plan.reads))
            if node in values and node in self._memory.places:
                array = self._memory.places[node]._replace(strides=contiguous(self._domain))
                array.store(values[node], *position)

    def _fold(self, node: Node, operands: list[Vector]) -> None:
        if node.op == "reduce":
            self._totals[node][0].include(operands[0])
            return
        pairs = itertools.product(operands[: node.shape[0]], operands[node.shape[0] :])
        for total, (a, b) in zip(self._totals[node], pairs, strict=True):
            total.include(a * b)

    def _load(self, node: Node, at: Index | Vector) -> Vector:
        array, code = self._memory.flat(node), self._code
        if not isinstance(at, Vector):
            return array.load(at)
        addresses = array.lane_addresses(at)
        result = Vector(code, "f", "poison")
        for lane in range(code.lanes):
            address = code.pure(f"extractelement {addresses}, i32 {lane}")
            value = code.effect(f"load double, ptr {address}")
            result = code.value("f", f"insertelement {result}, double {value}, i32 {lane}")
        return result

    def _scatter(self, node: Node, at: Index | Vector, value: Vector) -> None:
        array, code = self._memory.flat(node), self._code
        if node.attr == "add":
            value = apply("add", node.kind.replace("b", "f"), self._load(node, at), value)
        if not isinstance(at, Vector):
            array.store(value, at)
            return
        addresses = array.lane_addresses(at)
        for lane in range(code.lanes):
            address = code.pure(f"extractelement {addresses}, i32 {lane}")
            scalar = code.pure(f"extractelement {value}, i32 {lane}")
            code.lines.append(f"store double {scalar}, ptr {address}")
