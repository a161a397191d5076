"""Rules for Ops that make, reshape and index arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pymc_is._compat._pytensor import index_tuple, join_axis, library_name
from pymc_is.compiler.lowering._context import Context, NoRule, known, rule
from pymc_is.compiler.lowering._elementwise import as_dtype
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._node import Node, Shape, const, contiguous, kind_of


@rule("ScalarFromTensor", "TensorFromScalar", "TensorFromXTensor", "XTensorFromTensor", "ViewOp")
@rule("DeepCopyOp", "SpecifyAssumptions", "Print", "RNGToXRNG", "XRNGToRNG")
@rule("ZeroGrad", "DisconnectedGrad")
def _identity(context: Context, node: Any, x: Any) -> Any:
    return x


@rule("SpecifyShape")
def _specify_shape(context: Context, node: Any, x: Node, *lengths: Any) -> Node:
    for length, actual in zip(lengths, x.shape, strict=True):
        if length is not None and length.op == "const" and length.attr != actual:
            raise ValueError(
                f"An array has shape {x.shape} where length {length.attr} is required."
            )
    return x


@rule("Shape")
def _shape(context: Context, node: Any, x: Any) -> Node:
    return const(np.array(x.shape, dtype=np.int64))


@rule("Shape_i")
def _length(context: Context, node: Any, x: Any) -> Node:
    return const(x.shape[node.op.i])


@rule("DimShuffle")
def _dimshuffle(context: Context, node: Any, x: Node) -> Node:
    return moves.shuffle(x, [None if axis == "x" else axis for axis in node.op.new_order])


@rule("Reshape")
def _reshape(context: Context, node: Any, x: Node, *shape: Node) -> Node:
    lengths = [int(length) for part in shape for length in known(part).ravel()]
    return moves.reshape(x, lengths)


@rule("JoinDims")
def _join_axes(context: Context, node: Any, x: Node) -> Node:
    start, stop = node.op.start_axis, node.op.start_axis + node.op.n_axes
    return moves.reshape(x, (*x.shape[:start], math.prod(x.shape[start:stop]), *x.shape[stop:]))


@rule("SplitDims")
def _split_axis(context: Context, node: Any, x: Node, lengths: Node) -> Node:
    axis = node.op.axis
    return moves.reshape(x, (*x.shape[:axis], *known(lengths).tolist(), *x.shape[axis + 1 :]))


def _lengths(shape: Sequence[Node]) -> Shape:
    return tuple(int(known(length)) for length in shape)


def _output_kind(node: Any) -> str:
    return kind_of(node.outputs[0].type.dtype)


@rule("Alloc")
def _alloc(context: Context, node: Any, x: Node, *shape: Node) -> Node:
    return moves.broadcast(x, _lengths(shape))


@rule("AllocEmpty")
def _empty(context: Context, node: Any, *shape: Node) -> Node:
    return moves.full(_lengths(shape), 0, _output_kind(node))


@rule("MakeVector")
def _make_vector(context: Context, node: Any, *parts: Node) -> Node:
    kind = _output_kind(node)
    return moves.stack([tape.cast(x, kind) for x in parts]) if parts else moves.full((0,), 0, kind)


@rule("Join")
def _join(context: Context, node: Any, *args: Node) -> Node:
    axis, parts = join_axis(node.op, args, 0)
    axis, parts = int(known(axis)), [tape.cast(part, _output_kind(node)) for part in parts]
    return moves.combine(parts, lambda *maps: np.concatenate(maps, axis))


@rule("Split")
def _split(context: Context, node: Any, *args: Node) -> list[Node]:
    axis, (x, sizes) = join_axis(node.op, args, 1)
    before, ends = [slice(None)] * (int(known(axis)) % x.ndim), np.cumsum(known(sizes))
    if ends[-1] != x.shape[len(before)]:
        raise ValueError(f"Cannot split an array of shape {x.shape} into sizes {known(sizes)}.")
    return [moves.pick(x, *before, slice(a, b)) for a, b in zip([0, *ends], ends, strict=False)]


@rule("ExtractDiag")
def _diagonal(context: Context, node: Any, x: Node) -> Node:
    return moves.rearrange(x, lambda v: v.diagonal(node.op.offset, node.op.axis1, node.op.axis2))


@rule("FillDiagonal")
def _fill_diagonal(context: Context, node: Any, x: Node, value: Node) -> Node:
    flat = np.arange(min(x.shape)) * sum(contiguous(x.shape))
    return tape.scatter("set", x, const(flat), value)


@rule("BlockDiagonal")
def _block_diagonal(context: Context, node: Any, *blocks: Node) -> Node:
    def arrange(zero: np.ndarray, *parts: np.ndarray) -> np.ndarray:
        return np.where(block_diag(*map(np.ones_like, parts)), block_diag(*parts), zero)

    return moves.combine([tape.cast(x, _output_kind(node)) for x in (const(0), *blocks)], arrange)


@rule("Repeat")
def _repeat(context: Context, node: Any, x: Node, repeats: Node) -> Node:
    counts = known(repeats)
    return moves.rearrange(x, lambda values: np.repeat(values, counts, node.op.axis))


def _fixed_part(entry: Any) -> Any:
    if isinstance(entry, slice):
        ends = (known(end) for end in (entry.start, entry.stop, entry.step))
        return slice(*(None if end is None else int(end) for end in ends))
    if not isinstance(entry, Node) or entry.op == "const":
        return known(entry)
    if entry.kind == "b":  # a mask that varies gives a shape that varies
        raise NoRule
    return entry


def _flat_index(shape: Shape, index: Sequence[Any]) -> tuple[Node, Node]:
    """Return the flat positions that an index picks, and whether each was in range.

    The positions are those picked with every varying entry at zero, plus each such entry times
    the stride of its axis. NumPy itself works out where in the result that entry's elements go.
    """
    zeroed = [np.zeros(e.shape, np.int64) if isinstance(e, Node) else e for e in index]
    flat = const(np.arange(np.prod(shape, dtype=int)).reshape(shape)[tuple(zeroed)])
    ok, axis = const(True), 0
    for i, entry in enumerate(index):
        if isinstance(entry, Node):
            length = shape[axis]
            wrapped = tape.switch(tape.apply("lt", entry, 0), tape.add(entry, length), entry)
            inside = tape.apply(
                "and", tape.apply("ge", wrapped, 0), tape.apply("lt", wrapped, length)
            )
            step = tape.mul(tape.switch(inside, wrapped, 0), contiguous(shape)[axis])
            labels = np.arange(entry.size)
            probe = np.broadcast_to(
                labels.reshape(-1, *[1] * (len(shape) - axis - 1)),
                (*shape[:axis], entry.size, *shape[axis + 1 :]),
            )
            where = const(probe[(*zeroed[:i], labels.reshape(entry.shape), *zeroed[i + 1 :])])
            flat = tape.add(flat, moves.take(step, where))
            ok = tape.apply("and", ok, moves.take(inside, where))
        is_mask = isinstance(entry, np.ndarray) and entry.dtype == bool
        axis += entry.ndim if is_mask else entry is not None
    return flat, ok


@rule("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
def _subtensor(context: Context, node: Any, x: Node, *args: Any) -> Node:
    index = [_fixed_part(entry) for entry in index_tuple(node.op, args)]
    if not any(isinstance(entry, Node) for entry in index):
        return moves.pick(x, *index)
    flat, ok = _flat_index(x.shape, index)
    return context.guard(moves.take(x, flat), ok)


def _sole_mask(node: Any, first: int) -> Any:
    index = index_tuple(node.op, node.inputs[first:])
    return index[0] if len(index) == 1 and getattr(index[0], "dtype", "") == "bool" else None


def masked_source(node: Any) -> Any:
    """If a node writes ``y[mask]``, or a scalar y, to ``x[mask]``, return the variable y."""
    if library_name(node.op) != "AdvancedIncSubtensor" or (mask := _sole_mask(node, 2)) is None:
        return None
    x, y = node.inputs[:2]
    if y.ndim == 0:
        return y
    picked = y.owner and library_name(y.owner.op) == "AdvancedSubtensor"
    if picked and _sole_mask(y.owner, 1) is mask and y.owner.inputs[0].ndim == x.ndim:
        return y.owner.inputs[0]
    return None


@rule("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _inc_subtensor(context: Context, node: Any, x: Node, y: Node, *args: Any) -> Node:
    return as_dtype(_updated(context, node, x, y, *args), node.outputs[0].type.dtype)


def _updated(context: Context, node: Any, x: Node, y: Node, *args: Any) -> Node:
    if masked_source(node) is not None:
        mask = moves.reshape(args[0], args[0].shape + (1,) * (x.ndim - args[0].ndim))
        y = tape.cast(y, x.kind)
        return tape.switch(mask, y if node.op.set_instead_of_inc else tape.add(x, y), x)
    flat, ok = _flat_index(x.shape, [_fixed_part(entry) for entry in index_tuple(node.op, args)])
    context.require(ok)
    y = moves.reshape(y, y.shape[max(y.ndim - flat.ndim, 0) :])
    if node.op.set_instead_of_inc:
        return tape.scatter("set", x, flat, y)
    if getattr(node.op, "ignore_duplicates", False):
        return tape.scatter("set", x, flat, tape.add(moves.take(x, flat), y))
    return tape.scatter("add", x, flat, y)
