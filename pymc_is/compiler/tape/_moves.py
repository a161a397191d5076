"""Build nodes that only move data.

Any rearrangement whose pattern is the same for every point is an index map: apply it, with NumPy,
to the positions of the elements, and see where they land. Maps compose, so a chain of slices,
transposes and reshapes costs one node, and a map that is affine becomes a free strided view.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_is.compiler.tape._evaluate import fold
from pymc_is.compiler.tape._node import (
    DTYPES,
    Loop,
    Node,
    Shape,
    captured_by,
    compact,
    const,
    contiguous,
    layout,
    make,
    ordered,
    squeezed,
)


def build(op: str, args: Sequence[Node], attr: Any, shape: Shape, kind: str) -> Node:
    """Return a node, or its value if that is the same for every point."""
    if 0 in shape:
        return full(shape, 0, kind)
    node = make(op, args, attr, shape, kind)
    if all(arg.op == "const" for arg in args):
        value = fold(node)[0]
        return const(value if value.shape == shape else np.broadcast_to(value, shape))
    return node


def build_several(
    op: str, args: Sequence[Node], attr: Any, results: Sequence[tuple[Shape, str]]
) -> list[Node]:
    """Do as `build` for a node with several results, of the given shapes and kinds."""
    node = make(op, args, attr, (), "f")
    if all(arg.op == "const" for arg in args):
        return [const(value[0]) for value in fold(node)[: len(results)]]
    return [item(node, i, shape, kind) for i, (shape, kind) in enumerate(results)]


def item(node: Node, number: int, shape: Shape, kind: str) -> Node:
    """Return one result of a node that has several."""
    return full(shape, 0, kind) if 0 in shape else make("item", [node], number, tuple(shape), kind)


def loop(
    steps: int, buffers: list[Node], reads: list[Any], writes: list[Any], open: bool = False
) -> list[Node]:
    """Record a `Loop`, and return the buffers as it leaves them."""
    if steps == 0:
        return buffers
    values = [write[0] for write in writes]
    used = set(ordered(values))
    reads = [read for read in reads if read[0] in used]
    captured = captured_by(values, [read[0] for read in reads])
    attr = Loop(steps, tuple(reads), tuple(writes), captured, open)
    results = build_several(
        "scan", [*buffers, *captured], attr, [(x.shape, x.kind) for x in buffers]
    )
    written = {write[1] for write in writes}
    return [results[i] if i in written else x for i, x in enumerate(buffers)]


def full(shape: Shape, value: Any, kind: str = "f") -> Node:
    """Return a constant filled with one value."""
    return const(np.broadcast_to(DTYPES[kind](value), shape))


def _affine(shape: Shape, strides: Shape, offset: int) -> np.ndarray:
    index = np.full((1,) * len(shape), offset)
    for axis, (length, stride) in enumerate(zip(shape, strides, strict=True)):
        if stride:
            index = index + stride * np.arange(length).reshape(-1, *[1] * (len(shape) - axis - 1))
    return np.broadcast_to(index, shape)


def positions(x: Node) -> tuple[Node, np.ndarray]:
    """Return the node that holds the elements of `x`, and the flat position of each there."""
    if x.op == "take" and x.args[1].op == "const":
        return x.args[0], x.args[1].attr
    base, strides, offset = layout(x)
    return base, _affine(x.shape, strides, offset)


def _view(base: Node, shape: Shape, strides: Sequence[int], offset: int) -> Node:
    if 0 in shape:
        return full(shape, 0, base.kind)
    strides = tuple(s if n > 1 else 0 for s, n in zip(strides, shape, strict=True))
    if shape == base.shape and strides == contiguous(shape):
        return base
    return make("view", [base], (strides, offset), shape, base.kind)


def _gather(base: Node, index: np.ndarray) -> Node:
    if base.op == "const":
        return const(np.broadcast_to(base.attr.flat[compact(index)], index.shape), base.masked)
    if index.size == 0:
        return full(index.shape, 0, base.kind)
    if base.op == "concat":  # perhaps only one part is wanted
        low, high, start = index.min(), index.max(), 0
        for part in base.args:
            if start <= low and high < start + part.size:
                return take(part, const(index - start))
            start += part.size
    offset = int(index.flat[0])
    strides = tuple(int(index.flat[step]) - offset for step in contiguous(index.shape))
    if np.array_equal(index, _affine(index.shape, strides, offset)):
        return _view(base, index.shape, strides, offset)
    return make("take", [base, const(index)], None, index.shape, base.kind)


def rearrange(x: Node, move: Callable[[np.ndarray], Any]) -> Node:
    """Apply a NumPy function that only picks and arranges elements."""
    if x.op == "const":
        return const(move(x.attr), x.masked)
    base, index = positions(x)
    return _gather(base, np.asarray(move(index)))


def take(x: Node, index: Node) -> Node:
    """Return ``x.flat[index]``. The index must be in range."""
    if index.op == "const":
        return rearrange(x, lambda values: values.reshape(-1)[index.attr])
    if x.op == "view":
        x, where = positions(x)
        if not np.array_equal(where.ravel(), np.arange(where.size)):
            index = take(const(where), index)
    return make("take", [x, index], None, index.shape, x.kind)


def shuffle(x: Node, order: Sequence[int | None]) -> Node:
    """Reorder axes. None inserts an axis; those left out must have length one."""
    shape = tuple(1 if axis is None else x.shape[axis] for axis in order)
    if math.prod(shape) != x.size:
        raise ValueError(f"Cannot drop an axis longer than one from shape {x.shape}.")
    if x.op == "const":
        kept = [axis for axis in order if axis is not None]
        rest = [axis for axis in range(x.ndim) if axis not in kept]
        return const(x.attr.transpose(kept + rest).reshape(shape), x.masked)
    base, strides, offset = layout(x)
    return _view(base, shape, [0 if axis is None else strides[axis] for axis in order], offset)


def transpose(x: Node) -> Node:
    """Swap the last two axes."""
    return shuffle(x, [*range(x.ndim - 2), x.ndim - 1, x.ndim - 2])


def reshape(x: Node, shape: Sequence[int]) -> Node:
    """Reshape in C order."""
    shape = tuple(shape)
    if shape == x.shape:
        return x
    if squeezed(shape) == squeezed(x.shape):
        long = (axis for axis, length in enumerate(x.shape) if length != 1)
        return shuffle(x, [None if length == 1 else next(long) for length in shape])
    return rearrange(x, lambda values: values.reshape(shape))


def broadcast(x: Node, shape: Shape) -> Node:
    """Broadcast by NumPy's rules."""
    if shape == x.shape:
        return x
    if x.op == "const":
        return const(np.broadcast_to(x.attr, shape), x.masked)
    if np.broadcast_shapes(x.shape, shape) != shape:
        raise ValueError(f"Cannot broadcast shape {x.shape} to {shape}.")
    base, strides, offset = layout(x)
    return _view(base, shape, (0,) * (len(shape) - x.ndim) + strides, offset)


def unbroadcast(x: Node) -> Node:
    """Shrink to length one the axes along which `x` is known not to vary."""
    if x.op == "const":
        core = compact(x.attr)
        return x if core.shape == x.shape else const(core, x.masked)
    if x.op != "view":
        return x
    base, strides, offset = layout(x)
    shape = tuple(length if stride else 1 for length, stride in zip(x.shape, strides, strict=True))
    return _view(base, shape, strides, offset)


def combine(parts: Sequence[Node], move: Callable[..., np.ndarray]) -> Node:
    """Apply a NumPy function that only picks and arranges elements of arrays of one kind."""
    if all(part.op == "const" for part in parts):
        return const(move(*(part.attr for part in parts)))
    cores = [unbroadcast(part) for part in parts]
    maps, start = [], 0
    for part, core in zip(parts, cores, strict=True):
        index = np.arange(start, start + core.size).reshape(core.shape)
        maps.append(np.broadcast_to(index, part.shape))
        start += core.size
    joined = make("concat", [core for core in cores if core.size], None, (start,), parts[0].kind)
    return _gather(joined, np.asarray(move(*maps)))


def stack(parts: Sequence[Node]) -> Node:
    """Stack along a new first axis."""
    return combine(parts, lambda *maps: np.stack(maps))


def pick(x: Node, *index: Any) -> Node:
    """Return ``x[index]`` for a fixed index."""
    return rearrange(x, lambda values: values[index])


def operands(x: Node, op: str) -> list[Node]:
    """If `x` is the result of the elementwise `op`, however rearranged, return its operands."""
    if x.op == op:
        return [broadcast(arg, x.shape) for arg in x.args]
    is_moved = x.op in ("view", "take") and x.args[0].op in (op, "take")
    if not (is_moved and (args := operands(x.args[0], op))):
        return []
    if x.op == "view" and x.size == x.args[0].size and x.attr[0] == contiguous(x.shape):
        return [reshape(arg, x.shape) for arg in args]
    index = x.args[1] if x.op == "take" else const(positions(x)[1])
    return [take(arg, index) for arg in args]
