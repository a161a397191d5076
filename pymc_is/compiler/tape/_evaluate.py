"""Run a tape with NumPy.

Every value gets a leading batch axis, of length one for constants. Each node is turned into a
closure once, so a run costs about a microsecond for each node on top of NumPy's own work.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pymc_is.compiler.tape._node import DTYPES, Arrays, Node, compact, contiguous, kind_of, ordered
from pymc_is.compiler.tape._scalars import ELEMENTWISE
from pymc_is.compiler.tape._sparse import solve_factor, solve_transposed, sparse_factor

Kernel = Callable[..., Any]
_NEED_CONTEXT = ("call", "scan")


class Evaluator:
    """A function of a tape's inputs. Values are dropped after their last use."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]):
        nodes = ordered(outputs, inputs)
        slot = {node: i for i, node in enumerate([*inputs, *nodes])}
        self._start = [node.attr[None] if node.op == "const" else None for node in nodes]
        self._outputs = [slot[node] for node in outputs]
        self._steps = []
        alive = set(outputs)
        for node in reversed(nodes):
            if node.op not in ("const", "rng"):
                dead = [slot[arg] for arg in node.args if arg not in alive]
                alive.update(node.args)
                args = [slot[arg] for arg in node.args]
                self._steps.append((kernel(node), node.op in _NEED_CONTEXT, args, slot[node], dead))
        self._steps.reverse()

    def __call__(self, rows: int, rng: Any, arrays: Sequence[Any]) -> list[Any]:
        values = [*arrays, *self._start]
        for function, needs_context, args, result, dead in self._steps:
            operands = [values[i] for i in args]
            values[result] = (
                function(rows, rng, *operands) if needs_context else function(*operands)
            )
            for i in dead:
                values[i] = None
        return [values[i] for i in self._outputs]


def kernel(node: Node) -> Kernel:
    """Return the batched NumPy function of a node's arguments."""
    return ELEMENTWISE.get(node.op) or _KERNELS[node.op](node)


def fold(node: Node) -> Any:
    """Evaluate a node whose arguments are constants, keeping the batch axis."""
    shrink = compact if node.op in ELEMENTWISE else np.asarray
    args = [shrink(arg.attr)[None] for arg in node.args]
    with np.errstate(all="ignore"):
        return kernel(node)(1, None, *args) if node.op in _NEED_CONTEXT else kernel(node)(*args)


def spread(x: np.ndarray, rows: int) -> np.ndarray:
    """Give a value its full batch axis."""
    return x if len(x) == rows else np.broadcast_to(x, (rows, *x.shape[1:]))


def widened(x: np.ndarray) -> np.ndarray:
    """Convert to the tape's type for such numbers."""
    return x.astype(DTYPES[kind_of(x.dtype)], copy=False)


def _flat(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), -1)


def _view(node: Node) -> Kernel:
    (strides, offset), size, shape = node.attr, node.args[0].size, node.shape
    if node.size == size and strides == contiguous(shape):
        return lambda x: x.reshape(-1, *shape)
    dtype = np.dtype(DTYPES[node.kind])
    steps = tuple(stride * dtype.itemsize for stride in (size, *strides))
    start = offset * dtype.itemsize
    return lambda x: np.ndarray((len(x), *shape), dtype, np.ascontiguousarray(x), start, steps)


def _take(node: Node) -> Kernel:
    def take(x: np.ndarray, index: np.ndarray) -> np.ndarray:
        if len(index) == 1:
            return _flat(x).take(index[0], axis=1)
        if len(x) == 1:
            return x.take(index)
        return np.take_along_axis(_flat(x), _flat(index), axis=1).reshape(index.shape)

    return take


def _concat(node: Node) -> Kernel:
    def concat(*parts: np.ndarray) -> np.ndarray:
        rows = max(map(len, parts))
        return np.concatenate([spread(_flat(part), rows) for part in parts], axis=1)

    return concat


def _scatter(node: Node) -> Kernel:
    def scatter(x: np.ndarray, index: np.ndarray, y: np.ndarray) -> np.ndarray:
        rows = max(len(x), len(index), len(y))
        out = np.array(spread(x, rows), order="C")
        where = (_flat(index) + node.size * np.arange(rows)[:, None]).ravel()
        if node.attr == "set":
            out.reshape(-1)[where] = spread(y, rows).ravel()
        else:
            np.add.at(out.reshape(-1), where, spread(y, rows).ravel())
        return out

    return scatter


def _reduce(node: Node) -> Kernel:
    ufunc, axes = ELEMENTWISE[node.attr[0]], tuple(axis + 1 for axis in node.attr[1])
    return lambda x: ufunc.reduce(x, axes)


def _matmul(node: Node) -> Kernel:
    a, b = node.args
    if a.op == "const" and a.ndim == 2 and b.shape[1] == 1:  # one product for the whole batch
        return lambda a, b: (b[:, :, 0] @ a[0].T)[:, :, None]
    if b.op == "const" and b.ndim == 2:
        return lambda a, b: (a.reshape(-1, a.shape[2]) @ b[0]).reshape(-1, *node.shape)
    return np.matmul


def _cholesky(a: np.ndarray) -> np.ndarray:
    try:
        out = np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        out = np.empty(a.shape)
        for at in np.ndindex(a.shape[:-2]):
            factor, failed = lapack.dpotrf(a[at], lower=True)
            out[at] = np.nan if failed else factor
    out[~(out[..., -1, -1] > 0)] = np.nan
    return out


def _solve_lower(lower: np.ndarray, b: np.ndarray) -> np.ndarray:
    batch = np.broadcast_shapes(lower.shape[:-2], b.shape[:-2])
    out, size = np.array(np.broadcast_to(b, batch + b.shape[-2:])), b.shape[-2]
    if size > 16 and (b.shape[-1] > 8 or np.prod(batch) < size):
        lower = np.broadcast_to(lower, (*batch, size, size))
        for at in np.ndindex(batch):
            solution, failed = lapack.dtrtrs(lower[at].T, out[at], trans=1)
            out[at] = np.nan if failed else solution
        return out
    for i in range(size):
        out[..., i, :] -= (lower[..., i : i + 1, :i] @ out[..., :i, :])[..., 0, :]
        out[..., i, :] /= lower[..., i, i, None]
    return out


def _solve(a: np.ndarray, b: np.ndarray) -> Arrays:
    sign, log_det = np.linalg.slogdet(a)
    size = a.shape[-1]
    singular = ~np.isfinite(log_det)[..., None, None]
    solution = np.linalg.solve(np.where(singular, np.eye(size), a), b)
    factors = np.repeat(np.exp(log_det / size)[..., None], size, axis=-1)
    factors[..., 0] *= sign
    return [np.where(singular, np.nan, solution), factors]


def _scan(node: Node) -> Kernel:
    loop = node.attr
    body = Evaluator([*(r[0] for r in loop.reads), *loop.captured], [w[0] for w in loop.writes])
    count = len(node.args) - len(loop.captured)
    written = {buffer for _, buffer, _ in loop.writes}

    def scan(rows: int, rng: Any, *args: np.ndarray) -> Arrays:
        buffers = [spread(x, rows).swapaxes(0, 1) for x in args[:count]]  # time first
        buffers = [x.copy() if i in written else x for i, x in enumerate(buffers)]
        for t in itertools.count() if loop.open else range(loop.steps):
            if loop.open and not (buffers[0] > 0).any():
                break
            state = [buffers[i][0 if lag is None else t + lag].copy() for _, i, lag in loop.reads]
            results = body(rows, rng, [*state, *args[count:]])
            for (_, i, lag), result in zip(loop.writes, results, strict=True):
                buffers[i][0 if lag is None else t + lag] = result
        return [x.swapaxes(0, 1) for x in buffers]

    return scan


_KERNELS: dict[str, Callable[[Node], Kernel]] = {
    "view": _view,
    "take": _take,
    "concat": _concat,
    "scatter": _scatter,
    "reduce": _reduce,
    "accumulate": lambda node: lambda x: ELEMENTWISE[node.attr].accumulate(x, axis=-1),
    "matmul": _matmul,
    "cholesky": lambda node: _cholesky,
    "solve_lower": lambda node: _solve_lower,
    "solve": lambda node: _solve,
    "sparse_factor": lambda node: sparse_factor,
    "sparse_solve": lambda node: solve_transposed if node.attr else solve_factor,
    "scan": _scan,
    "call": lambda node: node.attr.function,
    "item": lambda node: lambda results: results[node.attr],
}
