"""Rules for elementwise Ops, reductions and checks."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_is._compat._pytensor import library_name
from pymc_is.compiler.lowering._context import Context, Failed, NoRule, known, rule
from pymc_is.compiler.lowering._looping import op_name
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape._moves import broadcast, build_several, reshape, shuffle
from pymc_is.compiler.tape._node import DTYPES, Arrays, Call, Node, const, kind_of, uniform
from pymc_is.compiler.tape._scalars import ELEMENTWISE, NEUTRAL

# Scalar Ops whose class name, in lower case, is not the tape's name for them.
_RENAMED = {
    "truediv": "div",
    "intdiv": "floor_divide",
    "neq": "ne",
    "scalarmaximum": "maximum",
    "scalarminimum": "minimum",
    "roundhalftoeven": "rint",
    "roundhalfawayfromzero": "round_away",
    "owenst": "owens_t",
    "ndtriexp": "ndtri_exp",
}
_COMPOUND: dict[str, Callable[..., Node]] = {
    "identity": lambda x: x,
    "cast": lambda x: x,
    "conj": lambda x: x,
    "xlogx": lambda x: tape.switch(tape.apply("eq", x, 0), 0.0, tape.mul(x, tape.log(x))),
    "xlogy0": lambda x, y: tape.switch(tape.apply("eq", x, 0), 0.0, tape.mul(x, tape.log(y))),
    "sqr": lambda x: tape.mul(x, x),
    "reciprocal": lambda x: tape.div(1.0, x),
    "second": lambda x, y: broadcast(y, np.broadcast_shapes(x.shape, y.shape)),
    "clip": lambda x, low, high: tape.switch(
        tape.apply("lt", x, low), low, tape.switch(tape.apply("gt", x, high), high, x)
    ),
}
_GROWING = ("add", "sub", "mul", "neg", "abs", "sqr", "pow", "invert", "floor_divide")


def _tape_name(scalar_op: Any) -> str:
    name = (library_name(scalar_op) or "").lower()
    return _RENAMED.get(name, name)


def as_dtype(x: Node, dtype: str) -> Node:
    """Convert to the kind of `dtype`. Floats stay double, and short integers wrap around."""
    x = tape.cast(x, kind_of(dtype))
    if x.kind != "i" or np.dtype(dtype).itemsize == 8:
        return x
    limits = np.iinfo(dtype)
    span = limits.max - limits.min + 1
    return tape.add(tape.apply("mod", tape.sub(x, limits.min), span), limits.min)


def may_grow(scalar_op: Any) -> bool:
    """Say whether a scalar Op can take a short integer out of the range of its type."""
    return _tape_name(scalar_op) in _GROWING


def _may_wrap(name: str, node: Any, result: Node) -> bool:
    """Say whether a result could leave the range of its type, other than through literals.

    PyTensor makes 100 an int8, so that 100 + 100 would be -56 in the density of ``Beta(100, 100)``.
    """
    if name == "cast":
        return not np.can_cast(node.inputs[0].type.dtype, node.outputs[0].type.dtype)
    return name in _GROWING and not (result.op == "const" and result.size == 1)


@rule("Elemwise")
def elementwise(context: Context, node: Any, *args: Node) -> Any:
    scalar_op = getattr(node.op, "scalar_op", node.op)
    name, dtypes = _tape_name(scalar_op), [output.type.dtype for output in node.outputs]
    whole = kind_of(dtypes[0]) == "i"
    if whole and name in ("mod", "floor_divide"):
        context.guard(args[1], tape.apply("ne", args[1], 0))
    if whole and name == "pow":
        result = tape.apply("int_pow", *args)
    elif name in _COMPOUND:
        result = _COMPOUND[name](*args)
    elif name in NEUTRAL:  # these take any number of operands
        result = functools.reduce(functools.partial(tape.apply, name), args)
    elif name in ELEMENTWISE:
        result = tape.apply(name, *args)
    else:
        return _one_by_one(scalar_op, args, dtypes)
    if _may_wrap(name, node, result):
        return as_dtype(result, dtypes[0])
    return tape.cast(result, kind_of(dtypes[0]))


def _one_by_one(scalar_op: Any, args: tuple[Node, ...], dtypes: list[str]) -> list[Node]:
    shape = np.broadcast_shapes(*(arg.shape for arg in args))
    vectorized = np.vectorize(scalar_op.impl, otypes=[DTYPES[kind_of(d)] for d in dtypes])

    def function(rows: int, rng: Any, *arrays: np.ndarray) -> Arrays:
        results = vectorized(*arrays)
        return list(results) if len(dtypes) > 1 else [results]

    call = Call(function, op_name(scalar_op), looped=True)
    args = tuple(broadcast(arg, shape) for arg in args)
    return build_several("call", args, call, [(shape, kind_of(dtype)) for dtype in dtypes])


@rule("CAReduce", "Sum", "Prod", "All", "Any", "Max", "Min")
def _reduction(context: Context, node: Any, x: Node) -> Node:
    name, dtype = _tape_name(node.op.scalar_op), node.outputs[0].type.dtype
    if name not in NEUTRAL:
        raise NoRule
    result = tape.reduce(name, tape.cast(x, kind_of(dtype)), node.op.axis)
    return as_dtype(result, dtype) if name in _GROWING else tape.cast(result, kind_of(dtype))


@rule("ProdWithoutZeros")
def _product_without_zeros(context: Context, node: Any, x: Node) -> Node:
    nonzero = tape.apply("ne", x, 0)
    product = tape.reduce("mul", tape.switch(nonzero, x, 1), node.op.axis)
    return tape.switch(tape.reduce("or", nonzero, node.op.axis), product, 0)


def _axes(op: Any) -> tuple[int, ...] | None:
    return (int(op.axis),) if isinstance(op.axis, int | np.integer) else op.axis


@rule("Argmax")
def _argmax(context: Context, node: Any, x: Node) -> Node:
    axes = range(x.ndim) if node.op.axis is None else _axes(node.op) or ()
    lengths = [length if axis in axes else 1 for axis, length in enumerate(x.shape)]
    count = int(np.prod(lengths))
    top = tape.apply("eq", x, tape.reduce("maximum", x, axes, keepdims=True))
    top = tape.apply("or", top, tape.apply("ne", x, x))
    return tape.reduce("minimum", tape.switch(top, np.arange(count).reshape(lengths), count), axes)


@rule("LogSumExp")
def _logsumexp(context: Context, node: Any, x: Node) -> Node:
    return tape.logsumexp(tape.cast(x, "f"), _axes(node.op))


@rule("LogSoftmax")
def _log_softmax(context: Context, node: Any, x: Node) -> Node:
    axes = _axes(node.op)
    x = tape.sub(x, tape.finite_or_zero(tape.reduce("maximum", x, axes, keepdims=True)))
    total = tape.reduce("add", tape.exp(x), axes, keepdims=True)
    return tape.sub(x, tape.build("log", [total], None, total.shape, "f"))


@rule("Softmax")
def _softmax(context: Context, node: Any, x: Node) -> Node:
    return tape.exp(_log_softmax(context, node, x))  # so that a later log cancels


@rule("SoftmaxGrad")
def _softmax_gradient(context: Context, node: Any, outer: Node, softmax: Node) -> Node:
    product = tape.mul(outer, softmax)
    total = tape.reduce("add", product, _axes(node.op), keepdims=True)
    return tape.sub(product, tape.mul(total, softmax))


@rule("CumOp")
def _running(context: Context, node: Any, x: Node) -> Node:
    x = reshape(x, [x.size]) if node.op.axis is None else x
    # Python and Numba count in 64 bits, whatever the declared type. Only C would wrap around.
    return tape.accumulate(
        node.op.mode, tape.cast(x, "i") if x.kind == "b" else x, node.op.axis or 0
    )


@rule("CheckAndRaise", "Assert", "CheckParameterValue")
def _check(context: Context, node: Any, x: Any, *conditions: Node) -> Any:
    ok = const(True)
    for condition in conditions:
        ok = tape.apply("and", ok, tape.reduce("and", tape.cast(condition, "b")))
    if uniform(ok):
        return x
    if getattr(node.op, "can_be_replaced_by_ninf", False) and x.kind == "f":
        return tape.switch(ok, x, -np.inf)
    if ok.op == "const":  # no point could pass, so the fault is the model's
        raise node.op.exc_type(node.op.msg)
    return context.guard(x, ok)


@rule("IfElse")
def _if_else(context: Context, node: Any, test: Node, *args: Any) -> list[Any]:
    pairs = list(zip(args[: len(args) // 2], args[len(args) // 2 :], strict=True))
    if test.op == "const":
        return [yes if test.attr else no for yes, no in pairs]
    for outcome in (False, True):
        if any(isinstance(pair[outcome], Failed) for pair in pairs):  # only the other can be had
            context.require(tape.apply("ne" if outcome else "eq", test, 0))
            return [pair[not outcome] for pair in pairs]
    if any(yes.shape != no.shape for yes, no in pairs):
        raise NoRule
    return [tape.switch(test, yes, no) for yes, no in pairs]


def batched_call(
    name: str, function: Callable[..., Any], args: list[Node], *results: tuple[Any, str]
) -> list[Node]:
    """Record a NumPy function that takes the batch axis in its stride."""

    def run(rows: int, rng: Any, *arrays: np.ndarray) -> Arrays:
        out = function(*arrays)
        return list(out) if len(results) > 1 else [out]

    return build_several("call", args, Call(run, name), results)


@rule("SortOp", "ArgSortOp")
def _sort(context: Context, node: Any, x: Node, *rest: Node) -> Any:
    axis = int(known(rest[0]) if rest else node.op.axis) % x.ndim + 1
    function: Any = np.sort if library_name(node.op) == "SortOp" else np.argsort
    result = (x.shape, kind_of(node.outputs[0].type.dtype))
    return batched_call("sort", lambda v: function(v, axis, kind=node.op.kind), [x], result)


@rule("SearchsortedOp")
def _searchsorted(context: Context, node: Any, edges: Node, x: Node, *sorter: Node) -> Any:
    if sorter:
        raise NoRule
    if edges.op == "const" and edges.size > 64:
        search = functools.partial(np.searchsorted, edges.attr, side=node.op.side)
        return batched_call("searchsorted", search, [x], (x.shape, "i"))
    column = shuffle(x, [*range(x.ndim), None])
    return tape.reduce(
        "add", tape.apply("lt" if node.op.side == "left" else "le", edges, column), [-1]
    )


@rule("SplineWrapper")
def _spline(context: Context, node: Any, x: Node) -> list[Node]:
    return batched_call("spline", node.op.spline, [x], (x.shape, "f"))
