"""Nodes of the tape.

A node is an array of known shape, for one point, holding float64, int64 or bool. Its ``op`` is:

==============  ==================  ===============================================================
op              args                meaning
==============  ==================  ===============================================================
input           none                given from outside, or by the scan around it
const           none                ``attr`` is the value, the same for every point
a scalar name   operands            elementwise; operands have the node's rank and broadcast
view            x                   ``x.flat[offset + strides @ position]``
take            x, index            ``x.flat[index]``; the index is in range
concat          parts               all parts, flattened, end to end
scatter         x, index, y         a copy of x in which ``flat[index]`` is set to or increased by y
reduce          x                   a scalar operation folded over some axes
accumulate      x                   its running form, along the last axis
matmul          a, b                on the last two axes, like the next three
cholesky        a                   the lower factor, read from the lower triangle; NaN if none
solve_lower     l, b                forward substitution
solve           a, b                two items: the solution, and numbers whose product is det(a)
sparse_factor   a, tables           a sparse Cholesky factor: see `_sparse`
sparse_solve    l, b, tables        substitution with it or, if ``attr``, with its transpose
scan            buffers, captured   a loop over time, described by `Loop`; one item for each buffer
call            any                 a batched NumPy function, described by `Call`; several items
item            x                   one result of a node that has several
rng             any                 no value: tells independent random draws apart
==============  ==================  ===============================================================

Nodes are interned: building the same thing twice gives the same object, which merges common
subexpressions at no cost.
"""

from __future__ import annotations

import itertools
import math
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

Shape = tuple[int, ...]
Arrays = list[np.ndarray]
DTYPES: dict[str, Any] = {"f": np.float64, "i": np.int64, "b": np.bool_, "c": np.complex128}


def _operator(op: str, swap: bool = False) -> Callable[..., Node]:
    return lambda *args: Node.apply(op, *(args[::-1] if swap else args))


class Node:
    """One array on the tape. ``kind`` is a key of `DTYPES`. ``==`` means the very same node."""

    #: What Python's operators call. `_algebra` supplies it.
    apply: ClassVar[Callable[..., Node]]
    __array_ufunc__ = None  # so that NumPy leaves ``array * node`` to the node
    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swap=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swap=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swap=True)
    __lt__, __le__, __gt__, __ge__ = (_operator(op) for op in ("lt", "le", "gt", "ge"))
    __and__, __or__, __invert__ = _operator("and"), _operator("or"), _operator("invert")
    __neg__, __abs__ = _operator("neg"), _operator("abs")

    __slots__ = ("__weakref__", "args", "attr", "kind", "masked", "op", "shape", "size")

    def __init__(self, op: str, args: tuple[Node, ...], attr: Any, shape: Shape, kind: str):
        self.op, self.args, self.attr, self.shape, self.kind = op, args, attr, shape, kind
        self.size = math.prod(shape)
        self.masked = False  # a constant whose zeros came from the unused branch of a switch

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __repr__(self) -> str:
        return f"<{self.op} {self.kind}{list(self.shape)}>"


@dataclass(frozen=True, eq=False)
class Call:
    """``function(rows, rng, *arrays)`` returns a list of arrays; all have a leading batch axis."""

    function: Callable[..., Arrays]
    name: str
    looped: bool = False
    random: bool = False
    body: tuple[Node, ...] = ()  # nodes that the function evaluates by itself


@dataclass(frozen=True, eq=False)
class Loop:
    """Step t binds each read to ``buffer[t + offset]``, then stores each write likewise.

    Reads and writes are (node, number of the buffer, offset); an offset of None means
    ``buffer[0]`` at every step. The scan node's arguments are the initial buffers followed by
    `captured`, the outer values that the body uses.

    An `open` loop runs while buffer 0 is positive in some row, and `steps` is a guess. Further
    steps must leave the other rows as they are.
    """

    steps: int
    reads: tuple[tuple[Node, int, int | None], ...]
    writes: tuple[tuple[Node, int, int | None], ...]
    captured: tuple[Node, ...]
    open: bool = False


_interned: weakref.WeakValueDictionary[tuple, Node] = weakref.WeakValueDictionary()


def make(op: str, args: Iterable[Node], attr: Any, shape: Shape, kind: str) -> Node:
    """Return the node with these fields, without any simplification."""
    args = tuple(args)
    key = (op, attr, shape, kind, *map(id, args))
    node = _interned.get(key)
    if node is None:
        node = _interned[key] = Node(op, args, attr, shape, kind)
    return node


def placeholder(shape: Shape, kind: str, is_shared: bool = False) -> Node:
    """Return a new input. One that `is_shared` has the same value in all the rows of a call."""
    return Node("input", (), is_shared, tuple(shape), kind)


def setting_node(shape: Shape, cell: list[Any]) -> Node:
    """Return a shared input that is bound already: each call reads the one item of `cell`."""
    return Node("input", (), cell, tuple(shape), "f")


def is_setting(node: Node) -> bool:
    """Say whether a node came from `setting_node`."""
    return node.op == "input" and isinstance(node.attr, list)


def kind_of(dtype: Any) -> str:
    """Return the kind that holds a NumPy dtype."""
    return np.dtype(dtype).kind.replace("u", "i")


def compact(value: np.ndarray) -> np.ndarray:
    """Shrink the axes along which an array is merely broadcast to length one."""
    if 0 not in value.strides:
        return value
    return value[tuple(slice(None) if stride else slice(1) for stride in value.strides)]


def const(value: Any, masked: bool = False) -> Node:
    """Return a constant. One whose elements are all equal is stored as a broadcast scalar."""
    value = np.asarray(value)
    shape, kind = value.shape, kind_of(value.dtype)
    core = compact(value).astype(DTYPES[kind], copy=False)
    if core.size > 1 and core.flat[0] == core.flat[-1] and (core == core.flat[0]).all():
        core = np.array(core.flat[0]).reshape((1,) * core.ndim)
    small = core.size <= 32
    sample = (core if small else core.flat[:: core.size // 16]).tobytes()
    for attempt in itertools.count():
        key = ("const", shape, core.shape, kind, masked, sample, attempt)
        node = _interned.get(key)
        if node is None:
            core = core.copy()
            value = core if core.shape == shape else np.broadcast_to(core, shape)
            node = _interned[key] = Node("const", (), value, shape, kind)
            node.masked = masked
            break
        if small or np.array_equal(compact(node.attr), core, equal_nan=True):
            break
    assert node is not None
    return node


def uniform(node: Node) -> Any:
    """Return the one value that fills a constant, or None."""
    if node.op == "const" and node.size and (node.size == 1 or not any(_moving(node))):
        return node.attr.flat[0]
    return None


def _moving(node: Node) -> Iterable[bool]:
    return (s != 0 and n > 1 for s, n in zip(node.attr.strides, node.shape, strict=True))


def ordered(outputs: Iterable[Node], given: Iterable[Node] = ()) -> list[Node]:
    """List the nodes that `outputs` need beyond `given`, each after its arguments."""
    seen, order = set(given), []
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return order


def everything(outputs: Iterable[Node]) -> list[Node]:
    """List the nodes that `outputs` need, with those inside loops."""
    nodes = ordered(outputs)
    for node in list(nodes):
        if node.op == "scan":
            nodes += everything(write[0] for write in node.attr.writes)
        elif node.op == "call":
            nodes += everything(node.attr.body)
    return nodes


def captured_by(outputs: Iterable[Node], inputs: Iterable[Node]) -> tuple[Node, ...]:
    """Find the outer values that a loop's body uses: all else in it depends on its `inputs`.

    Whatever is the same at every step is thereby computed once, outside the loop.
    """
    outputs, inside = list(outputs), set(inputs)
    used = list(outputs)
    for node in ordered(outputs, inside):
        if not inside.isdisjoint(node.args):
            inside.add(node)
            used += node.args
    return tuple(dict.fromkeys(n for n in used if n not in inside and n.op != "const"))


def contiguous(shape: Shape) -> Shape:
    """Return the strides, in elements, of a C-ordered array; zero on axes of length one."""
    strides, step = [], 1
    for length in reversed(shape):
        strides.append(step if length > 1 else 0)
        step *= length
    return tuple(reversed(strides))


def layout(node: Node) -> tuple[Node, Shape, int]:
    """Return the node that holds the elements, and the strides and offset that find them."""
    if node.op == "view":
        strides, offset = node.attr
        return node.args[0], strides, offset
    return node, contiguous(node.shape), 0


def squeezed(shape: Shape) -> Shape:
    """Drop the axes of length one."""
    return tuple(length for length in shape if length != 1)
