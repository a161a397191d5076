"""PyTensor's own value of a graph at one point, and how much of that value is rounding error.

Each node runs its Op's Python code, so nothing is compiled and nothing is shared with the tape.
"""

import enum
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.elemwise import Elemwise

from pymc_is._compat._pytensor import is_rng, library_name
from pymc_is._compat._state import building_graphs, silenced
from pymc_is.compiler._substitute import clone
from pymc_is.compiler.lowering._looping import is_foreign, performer

# The relative error of one step: that of the native functions, and that of a whole loop, whose
# cancellations cannot be seen, and which may be in single precision.
_NOISE, _LOOP_NOISE = 1e-13, 1e-6
_TINY = np.finfo(float).tiny
# Scalar Ops whose result is an operand or a whole number, and so has no rounding error of its own.
_EXACT = {
    *("Switch", "Second", "Cast", "Identity", "Neg", "Abs", "Sign", "Clip", "Floor", "Ceil"),
    *("Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Trunc", "IntDiv", "RoundHalfToEven"),
}
# Those that give 0 or infinity from ordinary operands without leaving the range of doubles.
_EXACT_AT_ZERO = {"Add", "Sub", "Mod", "Log", "Log1p", "Log2", "Log10", "GammaLn", "ArcTanh"}


class Loss(enum.Flag):
    """What rounding did on the way to a value."""

    NONE = 0
    SATURATION = enum.auto()  # as when erf(6) is 1, or a difference cancels
    UNDERFLOW = enum.auto()
    OVERFLOW = enum.auto()
    BREAKDOWN = enum.auto()  # a zero from one of those two was then divided by, or its log taken
    INDETERMINATE = enum.auto()  # as inf - inf, which another formula may avoid
    NAN = enum.auto()  # whatever the cause


class Value(NamedTuple):
    """A variable's value, or the exception that PyTensor raised for it."""

    data: Any
    varies: bool = False
    loss: Loss = Loss.NONE


class Reference:
    """A graph, evaluated node by node.

    Attributes
    ----------
    cost : float
        Roughly, the microseconds that the latest call took, counted and not timed.
    """

    def __init__(self, outputs: Sequence[Any]):
        self._outputs, self.cost = clone(outputs), 0.0
        self._functions: dict[Any, Any] = {}
        #: The values, without errors added, of the variables that are made of constants alone.
        self._constants: dict[Any, Value] = {}

    def __call__(self, given: Mapping[Any, Any], which: Sequence[int], rng: Any = None) -> list:
        """Evaluate some outputs. With `rng`, add an error to each step and note each `Loss`."""
        self.cost = 0.0
        values = {var: Value(data, True) for var, data in given.items()}
        with building_graphs(), silenced(), np.errstate(all="ignore"):
            return self._evaluate([self._outputs[i] for i in which], values, rng)

    def _evaluate(self, outputs: list[Any], values: dict[Any, Value], rng: Any) -> list[Value]:
        stack, constants = list(outputs), self._constants if rng is None else {}
        values = constants | values
        while stack:
            var = stack.pop()
            if var in values:
                continue
            node = var.owner
            if node is None:
                values[var] = _leaf(var)
                continue
            lazy = library_name(node.op) == "IfElse"
            inputs = _branch(node, values) if lazy else node.inputs
            if missing := [each for each in inputs if each not in values]:
                stack += [var, *missing]
                continue
            args = [values[each] for each in inputs]
            if lazy and len(args) > 1:
                results = [arg._replace(loss=arg.loss | args[0].loss) for arg in args[1:]]
            else:
                results = self._apply(node, args, rng)
            values.update(zip(node.outputs, results, strict=True))
            is_fixed = all(isinstance(x, Constant) or x in constants for x in node.inputs)
            if is_fixed and not is_foreign(node.op):
                constants.update(zip(node.outputs, results, strict=True))
        return [values[var] for var in outputs]

    def _apply(self, node: Any, args: list[Value], rng: Any) -> list[Value]:
        op = node.op
        if failed := [arg for arg in args if isinstance(arg.data, Exception)]:
            return failed[:1] * len(node.outputs)
        if node not in self._functions:
            inner = isinstance(op, OpFromGraph)
            self._functions[node] = Reference(op.inner_outputs) if inner else _function(node)
        function = self._functions[node]
        if isinstance(function, Reference):
            function.cost = 0.0
            given = dict(zip(op.inner_inputs, args, strict=True))
            results = function._evaluate(function._outputs, given, rng)
            self.cost += function.cost
            return results
        operands = [arg.data for arg in args]
        try:
            arrays = function(operands)
        except Exception as error:
            return [Value(error)] * len(node.outputs)
        self.cost += _cost(op, operands, arrays)
        varies = any(arg.varies for arg in args)
        loss = functools.reduce(Loss.__or__, (arg.loss for arg in args), Loss.NONE)
        if rng is None or library_name(getattr(op, "scalar_op", op)) in _EXACT:
            return [Value(array, varies, loss) for array in arrays]
        results = []
        for array in arrays:
            if isinstance(array, np.ndarray) and array.dtype.kind == "f":
                saturated: Any = False
                if varies:
                    saturated, loss = _losses(op, operands, array, loss)
                noise = _LOOP_NOISE if isinstance(op, HasInnerGraph) else _NOISE
                array = _perturbed(array, saturated, noise, rng)
            results.append(Value(array, varies, loss))
        return results


def _leaf(var: Any) -> Value:
    if is_rng(var):
        return Value(ValueError("The value is random."))
    return Value(var.data if isinstance(var, Constant) else var.get_value(borrow=True))


def _branch(node: Any, values: dict[Any, Value]) -> list[Any]:
    """List the test of an ``ifelse`` and, once that is known, the branch that it takes."""
    test, count = node.inputs[0], len(node.outputs)
    if test not in values or isinstance(values[test].data, Exception):
        return [test]
    return [test, *(node.inputs[1 : 1 + count] if values[test].data else node.inputs[1 + count :])]


def _function(node: Any) -> Callable[[list[Any]], list[Any]]:
    op, dtype = node.op, getattr(node.outputs[0].type, "dtype", None)
    if getattr(op, "can_be_replaced_by_ninf", False):  # as PyMC compiles its parameter checks
        return lambda xs: [xs[0] if all(map(np.all, xs[1:])) else np.full(np.shape(xs[0]), -np.inf)]
    is_lone_sum = library_name(op) == "Sum" and not node.inputs[0].ndim  # NumPy refuses its axis
    if is_lone_sum or library_name(op) in ("TensorFromXTensor", "XTensorFromTensor"):
        return lambda xs: xs
    if not isinstance(op, Elemwise):
        perform = performer(node)
        return (lambda xs: perform(list(map(_copy, xs)))) if is_foreign(op) else perform
    # PyTensor would call Python for each element of the first two.
    name = library_name(op.scalar_op)
    if name == "Cast":
        return lambda xs: [np.asarray(xs[0]).astype(dtype)]
    if name == "Second":
        return lambda xs: [np.broadcast_arrays(*xs)[1]]
    if name in ("Add", "Mul"):
        ufunc = np.add if name == "Add" else np.multiply
        return lambda xs: [np.asarray(functools.reduce(ufunc, (np.asarray(x, dtype) for x in xs)))]

    def elementwise(operands: list[Any]) -> list[Any]:
        if name in ("Mod", "IntDiv") and "int" in str(dtype) and not np.all(operands[1]):
            raise ZeroDivisionError  # as in PyTensor's compiled code
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        kind = float if name == "Reciprocal" else None  # NumPy's, of an integer, is an integer
        op.perform(node, [np.asarray(x, kind) for x in operands], storage)
        return [cell[0] for cell in storage]

    return elementwise


def _copy(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value


def _cost(op: Any, operands: list[Any], results: list[Any]) -> float:
    if is_foreign(op):
        return 1e5
    if library_name(op) == "Scan" and isinstance(op, HasInnerGraph):
        return 5.0 * int(operands[0]) * len(op.fgraph.apply_nodes)
    return 10 + sum(getattr(each, "size", 0) for each in (*operands, *results)) / 100


def _losses(op: Any, operands: list[Any], result: np.ndarray, loss: Loss) -> tuple[Any, Loss]:
    """Return the elements of a result that are saturated, and `loss` with what this step adds."""
    size = np.abs(result)
    kinds: dict[Loss, Any] = {Loss.NAN: np.isnan(result), Loss.SATURATION: np.False_}
    if isinstance(op, Elemwise):
        sizes = [np.abs(np.asarray(x, float)) for x in operands]
        finite = functools.reduce(np.logical_and, [x < np.inf for x in sizes])
        nonzero = functools.reduce(np.logical_and, [x > 0 for x in sizes])
        fractional = functools.reduce(np.logical_or, [x > np.floor(x) for x in sizes])
        ordinary = finite & nonzero
        if library_name(op.scalar_op) not in _EXACT_AT_ZERO:
            kinds[Loss.UNDERFLOW] = ordinary & (size < _TINY)
            kinds[Loss.OVERFLOW] = ordinary & (size == np.inf)
        if loss & (Loss.UNDERFLOW | Loss.OVERFLOW):
            kinds[Loss.BREAKDOWN] = finite & ~nonzero & ~np.isfinite(result)
        kinds[Loss.SATURATION] = ordinary & fractional & (size <= 2) & (size == np.floor(size))
        given_nan = functools.reduce(np.logical_or, map(np.isnan, sizes))
        kinds[Loss.INDETERMINATE] = np.isnan(result) & ~given_nan & ~finite
    elif library_name(op) in ("Prod", "Det") and np.all(operands[0]):
        kinds[Loss.UNDERFLOW], kinds[Loss.OVERFLOW] = size < _TINY, size == np.inf
    elif isinstance(op, HasInnerGraph):  # it cannot be seen into
        kinds[Loss.SATURATION] = ~np.isfinite(result)
    seen = [kind for kind, where in kinds.items() if where.any()]
    return kinds[Loss.SATURATION], functools.reduce(Loss.__or__, seen, loss)


def _perturbed(x: np.ndarray, saturated: Any, noise: float, rng: Any) -> np.ndarray:
    """Move what is not an exact whole number toward zero, which keeps a probability in range."""
    size = np.abs(x)
    inexact = saturated | (size > np.floor(size)) | (size > 2.0**53)
    relative = np.full(x.shape, noise)
    is_subnormal = (size > 0) & (size < _TINY)
    relative[is_subnormal] = np.clip(1e-323 / size[is_subnormal], noise, 0.5)
    return np.asarray(x * (1 - relative * inexact * rng.random(x.shape)), x.dtype)
