"""The "jax" backend: ``jit(vmap(...))`` of the tape.

Going through the tape, not PyTensor's own conversion, gives JAX fixed shapes and this package's
treatment of bad points. Double precision is switched on only for the length of a call.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg, special

from pymc_is.compiler.lowering._trace import TracedGraph
from pymc_is.compiler.tape._evaluate import widened
from pymc_is.compiler.tape._moves import positions, unbroadcast
from pymc_is.compiler.tape._node import DTYPES, Arrays, Node, contiguous, layout, ordered
from pymc_is.compiler.tape._scalars import ELEMENTWISE

# A batch is cut or padded to a power of four within these bounds, so few sizes are ever compiled.
_FEWEST_ROWS, _MOST_ELEMENTS, _MOST_ROWS = 64, 2**22, 2**14


def _log1mexp(x: Any) -> Any:
    return jnp.where(x < -np.log(2), jnp.log1p(-jnp.exp(x)), jnp.log(-jnp.expm1(x)))


def _erfcx(x: Any) -> Any:
    inverse = 1 / (2 * x * x)
    tail = functools.reduce(lambda total, n: 1 - n * inverse * total, range(15, 0, -2), 1.0)
    return jnp.where(x > 20, tail / (x * np.sqrt(np.pi)), jnp.exp(x * x) * special.erfc(x))


_NUMPY_NAMES = {name: function.__name__ for name, function in ELEMENTWISE.items()}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, own) for name, own in _NUMPY_NAMES.items() if hasattr(np, own)},
    **{n: getattr(special, n) for n in ("erf", "erfc", "erfinv", "gammaln", "gamma", "i0", "i1")},
    **{name: getattr(special, name) for name in ("gammainc", "gammaincc", "betainc")},
    **{f"to_{kind}": lambda x, dtype=dtype: x.astype(dtype) for kind, dtype in DTYPES.items()},
    "copy": lambda x: x,
    "shift": lambda x: jnp.where(jnp.isinf(x), 0.0, x),
    "int_pow": lambda x, y: jnp.where(y < 0, ((1.0 * x) ** y).astype(x.dtype), x ** abs(y)),
    "pow": jnp.power,
    "psi": special.digamma,
    "erfcx": _erfcx,
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "log1mexp": _log1mexp,
}
_REDUCTIONS: dict[str, Any] = {
    "add": jnp.sum,
    "mul": jnp.prod,
    "maximum": jnp.max,
    "minimum": jnp.min,
    "and": jnp.all,
    "or": jnp.any,
    "xor": jnp.bitwise_xor.reduce,
}


def _by_scipy(function: Callable[..., Any], *args: Any) -> Any:
    """Call back for a function that JAX lacks.

    The callback's thread may not have double precision on, so doubles travel as pairs of words.
    """

    def callback(*words: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return function(*(np.array(x, order="C").view(np.float64) for x in words)).view(
                np.uint32
            )

    words = [jax.lax.bitcast_convert_type(x, np.uint32) for x in jnp.broadcast_arrays(*args)]
    like = jax.ShapeDtypeStruct(words[0].shape, np.uint32)
    result = jax.pure_callback(callback, like, *words, vmap_method="broadcast_all")
    return jax.lax.bitcast_convert_type(result, np.float64)


def _evaluate(outputs: Sequence[Node], values: dict[Node, Any]) -> list[Any]:
    for node in ordered(outputs, values):
        values[node] = _apply(node, *(values[arg] for arg in node.args))
    return [values[node] for node in outputs]


def _apply(node: Node, *args: Any) -> Any:
    if node.op in _FUNCTIONS:
        return _FUNCTIONS[node.op](*args)
    if node.op in ELEMENTWISE:
        return _by_scipy(ELEMENTWISE[node.op], *args)
    match node.op:
        case "const":
            return jnp.asarray(node.attr)
        case "view":
            return _view(node, args[0].ravel())
        case "take":
            return args[0].ravel()[args[1]]
        case "concat":
            return jnp.concatenate([part.ravel() for part in args])
        case "scatter":
            return getattr(args[0].ravel().at[args[1]], node.attr)(args[2]).reshape(node.shape)
        case "reduce":
            return _REDUCTIONS[node.attr[0]](args[0], node.attr[1])
        case "accumulate":
            return (jnp.cumsum if node.attr == "add" else jnp.cumprod)(args[0], -1)
        case "matmul":
            return args[0] @ args[1]
        case "cholesky":
            return jax.lax.linalg.cholesky(args[0], symmetrize_input=False)
        case "solve_lower":
            return linalg.solve_triangular(*args, lower=True)
        case "solve":
            lu, pivots = linalg.lu_factor(args[0])
            signs = jnp.where(pivots == jnp.arange(lu.shape[-1]), 1, -1)
            return [jnp.linalg.solve(*args), jnp.diagonal(lu, 0, -2, -1) * signs]
        case "item":
            return args[0][node.attr]
    return _scan(node.attr, args)


def _view(node: Node, flat: Any) -> Any:
    """Slice, transpose and broadcast where that will do, since XLA's gathers are slow."""
    core = unbroadcast(node)
    _, strides, offset = layout(core)
    order = np.argsort([-stride for stride in strides], kind="stable")
    shape = tuple(core.shape[axis] for axis in order)
    if tuple(strides[axis] for axis in order) == contiguous(shape):
        values = flat[offset : offset + core.size].reshape(shape).transpose(np.argsort(order))
    else:
        values = flat[positions(core)[1]]
    return jnp.broadcast_to(values, node.shape)


def _scan(loop: Any, args: Sequence[Any]) -> list[Any]:
    count = len(args) - len(loop.captured)

    def step(t: Any, buffers: list[Any]) -> list[Any]:
        values = dict(zip(loop.captured, args[count:], strict=True))
        values |= {x: buffers[i][0 if lag is None else t + lag] for x, i, lag in loop.reads}
        buffers = list(buffers)
        results = _evaluate([write[0] for write in loop.writes], values)
        for (_, i, lag), result in zip(loop.writes, results, strict=True):
            buffers[i] = buffers[i].at[0 if lag is None else t + lag].set(result)
        return buffers

    return jax.lax.fori_loop(0, loop.steps, step, list(args[:count]))


class JaxRunner:
    """A tape on JAX's default device. XLA chooses its own threads."""

    name = "jax"
    looped = ()

    def __init__(self, trace: TracedGraph, outputs: Sequence[Any]):
        calls = {node.attr.name for node in trace.nodes if node.op == "call"} | set(trace.looped)
        if calls:
            raise ValueError(
                f"backend='jax' cannot run {', '.join(sorted(calls))}. Leave `backend` out."
            )

        def one_point(_: Any, *point: Any) -> list[Any]:
            return _evaluate(trace.outputs, dict(zip(trace.inputs, point, strict=True)))

        self._function = jax.jit(jax.vmap(one_point))
        self._types = [(x.shape, v.type.dtype) for x, v in zip(trace.outputs, outputs, strict=True)]
        self._most = max(1, min(_MOST_ROWS, _MOST_ELEMENTS // max(trace.largest, 1)))

    def __call__(self, arrays: Arrays, n: int, rng: Any, threads: int) -> Arrays:
        results = [np.empty((n, *shape), dtype) for shape, dtype in self._types]
        size = _FEWEST_ROWS
        while size < n:
            size *= 4
        size = min(size, self._most)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            for start in range(0, n, size):
                rows = np.minimum(np.arange(start, start + size), n - 1)
                parts = self._function(rows, *(widened(x[rows]) for x in arrays))
                for result, part in zip(results, parts, strict=True):
                    result[start : start + size] = np.asarray(part)[: n - start]
        return results
