"""Build nodes that compute.

Work is done at the smallest shape that will do: operands lose the axes along which they are only
broadcast, and the result is broadcast back. `IDENTITIES` get a look at each node before it is made.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from pymc_is.compiler.tape._moves import (
    broadcast,
    build,
    build_several,
    combine,
    full,
    operands,
    pick,
    rearrange,
    reshape,
    shuffle,
    unbroadcast,
)
from pymc_is.compiler.tape._node import Node, Shape, const, squeezed, uniform
from pymc_is.compiler.tape._scalars import NEUTRAL, PREDICATES, REAL

_LOGICAL = ("and", "or", "xor", "invert", "maximum", "minimum")
#: By operation, a rule from the operands to a better node or None. `_simplify` registers them.
IDENTITIES: dict[str, Callable[..., Node | None]] = {}
_EXACT = ContextVar("exact", default=False)
# How many nodes one sum may move through, which keeps the time to build a tape linear in its size.
_MOST_MOVES = 24


@contextmanager
def exactly(exact: bool) -> Iterator[None]:
    """With `exact`, leave out the identities that only save time, and change the last digits."""
    token = _EXACT.set(exact or _EXACT.get())
    try:
        yield
    finally:
        _EXACT.reset(token)


def may_reassociate() -> bool:
    """Say whether the last digits of the node being built are of no consequence."""
    return not _EXACT.get()


def cast(x: Node, kind: str) -> Node:
    """Convert to another kind."""
    return x if x.kind == kind else _elementwise(f"to_{kind}", [x], kind)


def apply(op: str, *values: Any) -> Node:
    """Apply an elementwise operation to nodes or numbers, with broadcasting and promotion."""
    args = [value if isinstance(value, Node) else const(value) for value in values]
    head = [cast(args.pop(0), "b")] if op == "switch" else []
    kind = "f" if op in REAL else max((arg.kind for arg in args), key="bif".index)
    if kind == "b" and not (head or op in _LOGICAL or op in PREDICATES):
        kind = "i"
    args = head + [cast(arg, kind) for arg in args]
    return _elementwise(op, args, "b" if op in PREDICATES else kind)


Node.apply = apply
add = functools.partial(apply, "add")
sub = functools.partial(apply, "sub")
mul = functools.partial(apply, "mul")
div = functools.partial(apply, "div")
neg = functools.partial(apply, "neg")
exp = functools.partial(apply, "exp")
log = functools.partial(apply, "log")
switch = functools.partial(apply, "switch")


def _common(shapes: Sequence[Shape]) -> Shape:
    return shapes[0] if len(set(shapes)) == 1 else np.broadcast_shapes(*shapes)


def _masks(op: str, args: Sequence[Node]) -> bool:
    """Say whether the zeros of a folded constant stand for the unused branch of a switch."""
    if op == "switch":
        return any(uniform(arg) == 0 or arg.masked for arg in args[1:])
    return op in ("mul", "div", "neg", "to_f") and any(arg.masked for arg in args)


def _elementwise(op: str, args: list[Node], kind: str) -> Node:
    shape = _common([arg.shape for arg in args])
    if 0 in shape:
        return full(shape, 0, kind)
    if all(arg.op == "const" for arg in args):
        args = [reshape(arg, (1,) * (len(shape) - arg.ndim) + arg.shape) for arg in args]
        node = build(op, args, None, shape, kind)
        return const(node.attr, masked=True) if _masks(op, args) else node
    args = [unbroadcast(arg) for arg in args]
    core = _common([arg.shape for arg in args])
    long = [axis - len(core) for axis, length in enumerate(core) if length != 1]
    args = [reshape(a, [a.shape[axis] if -axis <= a.ndim else 1 for axis in long]) for a in args]
    simpler = IDENTITIES[op](*args) if op in IDENTITIES else None
    node = simpler or build(op, args, None, squeezed(core), kind)
    return broadcast(reshape(broadcast(cast(node, kind), squeezed(core)), core), shape)


def reduce(op: str, x: Node, axes: Sequence[int] | None = None, keepdims: bool = False) -> Node:
    """Fold a scalar operation over axes; all by default."""
    moves = _MOST_MOVES if may_reassociate() or x.kind != "f" else 0
    return _fold(op, x, axes, keepdims, iter(range(1, moves + 1)))


def _fold(op: str, x: Node, axes: Sequence[int] | None, keepdims: bool, moves: Iterator) -> Node:
    axes = range(x.ndim) if axes is None or not x.ndim else sorted(axis % x.ndim for axis in axes)
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(x.shape))
    shape = kept if keepdims else tuple(n for axis, n in enumerate(x.shape) if axis not in axes)
    if op in ("add", "mul") and x.kind == "b":
        x = cast(x, "i")
    if x.size == 0:
        return full(shape, NEUTRAL[op], "f" if op in ("maximum", "minimum") else x.kind)
    core = x if op in ("mul", "xor") else unbroadcast(x)
    long = [axis for axis, length in enumerate(core.shape) if length != 1]
    inner = tuple(i for i, axis in enumerate(long) if axis in axes)
    node = _reduce(op, shuffle(core, long), inner, moves)
    copies = math.prod(x.shape[axis] // core.shape[axis] for axis in axes)
    if op == "add" and copies > 1:
        node = mul(node, copies)
    node = reshape(node, [1 if axis in axes else n for axis, n in enumerate(core.shape)])
    return reshape(broadcast(node, kept), shape)


def _reduce(op: str, x: Node, axes: tuple[int, ...], moves: Iterator) -> Node:
    if not axes:
        return x
    shape = tuple(length for axis, length in enumerate(x.shape) if axis not in axes)
    if op != "add" or x.op not in ("switch", "add", "sub", "mul", "neg") or not next(moves, 0):
        return build("reduce", [x], (op, axes), shape, x.kind)
    # Move out of a sum whatever does not vary in it. A parameter check then no longer makes the
    # sum wait for a pass of its own over the data.
    fixed = [_is_fixed(arg, axes) for arg in x.args]
    if x.op == "switch":
        outside = [0] if fixed[0] else None
    elif x.op == "mul":
        outside = [fixed.index(True)] if any(fixed) else None
    else:
        outside = [] if x.op == "neg" or _sums_apart(x, axes) else None
    if outside is None:
        return build("reduce", [x], (op, axes), shape, x.kind)
    terms = [
        shuffle(arg, [axis for axis in range(x.ndim) if axis not in axes])
        if i in outside
        else _fold(op, broadcast(arg, x.shape), axes, False, moves)
        for i, arg in enumerate(x.args)
    ]
    return apply(x.op, *terms)


def _is_fixed(x: Node, axes: tuple[int, ...]) -> bool:
    return all(x.shape[axis] == 1 for axis in axes)


def _sums_apart(x: Node, axes: tuple[int, ...], depth: int = 6) -> bool:
    """Say whether terms are better summed separately: squares or logarithms, and their shifts.

    Others are left together, since large terms that cancel would lose precision.
    """
    if x.op in ("log", "log1p", "softplus") or (x.op == "mul" and x.args[0] is x.args[1]):
        return math.prod(x.shape[axis] for axis in axes) >= 16
    if x.op not in ("add", "sub", "mul", "neg") or depth == 0:
        return False
    varying = [arg for arg in x.args if not _is_fixed(arg, axes)]
    if len(varying) == 2:
        return x.op != "mul" and any(a.op == "log" and _sums_apart(a, axes) for a in varying)
    return _sums_apart(varying[0], axes, depth - 1)


def finite_or_zero(x: Node) -> Node:
    """Make `x` fit to be subtracted and added back: no infinities, and no gradient."""
    return apply("shift", x)


def logsumexp(x: Node, axes: Sequence[int] | None, keepdims: bool = False) -> Node:
    """Return ``log(sum(exp(x)))`` without overflow."""
    shift = finite_or_zero(reduce("maximum", x, axes, keepdims=True))
    total = reduce("add", exp(sub(x, shift)), axes, keepdims)
    plain_log = build("log", [total], None, total.shape, "f")  # `log` would come back here
    return add(plain_log, reshape(shift, total.shape))


def accumulate(op: str, x: Node, axis: int) -> Node:
    """Return the running sum or product along an axis."""
    order = [a for a in range(x.ndim) if a != axis % x.ndim] + [axis % x.ndim]
    moved = shuffle(cast(x, "i") if x.kind == "b" else x, order)
    node = build("accumulate", [moved], op, moved.shape, moved.kind)
    return shuffle(node, np.argsort(order).tolist())


def scatter(mode: str, x: Node, index: Node, y: Node) -> Node:
    """Return a copy of `x` with ``flat[index]`` set to (mode "set") or increased by ("add") `y`."""
    y = broadcast(cast(y, x.kind), index.shape)
    if index.size == 0 or (mode == "add" and uniform(y) == 0):
        return x
    if index.op == "const" and mode == "set":

        def overwrite(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            out = old.copy()
            out.reshape(-1)[index.attr] = new
            return out

        return combine([x, y], overwrite)
    if index.op == "const" and index.size == x.size == len(np.unique(index.attr)):
        inverse = np.argsort(index.attr, axis=None).reshape(x.shape)
        return add(x, rearrange(y, lambda values: values.reshape(-1)[inverse]))
    return build("scatter", [x, index, y], mode, x.shape, x.kind)


def _align(a: Node, b: Node, kind: str = "f") -> tuple[Node, Node, Shape]:
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (broadcast(cast(x, kind), batch + x.shape[-2:]) for x in (a, b))
    a, b = (reshape(x, squeezed(batch) + x.shape[-2:]) for x in (a, b))
    if a.shape[-1] != b.shape[-2]:
        raise ValueError(f"Matrices of shapes {a.shape} and {b.shape} do not fit together.")
    return a, b, batch


def matmul(a: Node, b: Node, kind: str = "f") -> Node:
    """Multiply stacks of matrices."""
    a, b, batch = _align(a, b, kind)
    shape = (*a.shape[:-1], b.shape[-1])
    if a.shape[-1] == 0:
        node = full(shape, 0, kind)
    elif a.shape[-1] == 1:
        node = mul(a, b)
    else:
        node = build("matmul", [a, b], None, shape, kind)
        if kind == "i":  # where a backend that holds integers as doubles checks their size
            node = build("to_i", [node], None, shape, kind)
    return reshape(node, batch + shape[-2:])


def cholesky(a: Node) -> Node:
    """Return lower Cholesky factors."""
    core = reshape(cast(a, "f"), squeezed(a.shape[:-2]) + a.shape[-2:])
    return reshape(build("cholesky", [core], None, core.shape, "f"), a.shape)


def solve_triangular(a: Node, b: Node, lower: bool) -> Node:
    """Solve for matrices `b`, reading one triangle of `a`."""
    back = slice(None, None, -1)
    if not lower:  # reversing the order of the unknowns makes it lower
        flipped = solve_triangular(pick(a, ..., back, back), pick(b, ..., back, slice(None)), True)
        return pick(flipped, ..., back, slice(None))
    if math.prod(unbroadcast(a).shape[:-2]) == 1 and math.prod(b.shape[:-2]) > 1:
        # One matrix for many right-hand sides: make them its columns.
        shape = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + b.shape[-2:]
        columns = rearrange(b, lambda v: np.moveaxis(v, -2, 0).reshape(shape[-2], -1))
        out = solve_triangular(pick(a, *[0] * (a.ndim - 2)), columns, True)
        moved = (shape[-2], *b.shape[:-2], shape[-1])
        return broadcast(rearrange(out, lambda v: np.moveaxis(v.reshape(moved), 0, -2)), shape)
    a, b, batch = _align(a, b)
    return reshape(build("solve_lower", [a, b], None, b.shape, "f"), batch + b.shape[-2:])


def solve(a: Node, b: Node) -> tuple[Node, Node]:
    """Solve general systems. Also return, along a last axis, numbers whose product is det(a)."""
    a, b, batch = _align(a, b)
    out, factors = build_several("solve", [a, b], None, [(b.shape, "f"), (a.shape[:-1], "f")])
    return reshape(out, batch + b.shape[-2:]), reshape(factors, batch + a.shape[-1:])


def terms_of(x: Node, op: str) -> list[Node]:
    """Split nested additions or multiplications into their terms, up to a few dozen."""
    done: list[Node] = []
    todo = [x]
    while todo:
        term = todo.pop()
        parts = operands(term, op) if len(done) + len(todo) < 32 and term.op != "take" else []
        todo += parts
        done += [] if parts else [term]
    return done
