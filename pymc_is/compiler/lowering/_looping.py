"""The last resort: run an Op's own Python code on one row after another."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.elemwise import Elemwise

from pymc_is._budget import heed
from pymc_is._compat._pytensor import is_rng, library_name
from pymc_is._compat._state import compiling
from pymc_is.compiler.lowering._context import Context, Unshaped, wrap
from pymc_is.compiler.tape._evaluate import spread, widened
from pymc_is.compiler.tape._moves import build_several
from pymc_is.compiler.tape._node import DTYPES, Arrays, Call, Node, Shape, kind_of

#: What a library's Op raises at a bad point. LinAlgError is a ValueError.
BAD_POINT = (ValueError, IndexError, AssertionError, ArithmeticError)

# Nothing says that an Op's own code is safe to run in two threads.
_lock = threading.RLock()


class NotNeeded(ValueError):
    """An Op was not run, as it lies in a branch of ``ifelse`` that the point does not take."""


def op_name(op: Any) -> str:
    """Name an Op for the user."""
    op = getattr(op, "core_op", None) or getattr(op, "scalar_op", op)
    return str(op) if type(op).__name__ == "FromFunctionOp" else type(op).__name__


def is_foreign(op: Any) -> bool:
    """Say whether an Op is, or holds, code of the user's, whose errors must not be hidden."""
    op = getattr(op, "core_op", None) or getattr(op, "scalar_op", op)
    if isinstance(op, HasInnerGraph):
        return any(is_foreign(node.op) for node in op.fgraph.apply_nodes)
    return library_name(op) is None


def performer(node: Any) -> Callable[[list[Any]], list[Any]]:
    """Return PyTensor's own code for a node, as a function from its inputs to its outputs."""
    compiled: list[Any] = []

    def compile_alone(mode: Any) -> None:
        inputs = [variable.type() for variable in node.inputs]
        with compiling():
            op = node.op.clone() if isinstance(node.op, HasInnerGraph) else node.op
            outputs = op.make_node(*inputs).outputs
            compiled.append(pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore"))

    def perform(values: list[Any]) -> list[Any]:
        if not compiled and isinstance(node.op, HasInnerGraph | Elemwise):
            compile_alone(pytensor.compile.Mode("py", None))
        if not compiled:
            storage: list[list[Any]] = [[None] for _ in node.outputs]
            try:
                with _lock:
                    node.op.perform(node, values, storage)
                return [cell[0] for cell in storage]
            except (MethodNotDefined, NotImplementedError):  # it may have only C or Numba code
                compile_alone(None)
        with _lock:
            return compiled[0](*values)

    return perform


def _as_declared(value: Any, variable: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        return value
    copy = np.array(value, dtype=variable.type.dtype)
    return copy[()] if type(variable.type).__name__ == "ScalarType" else copy


def loop_over_rows(context: Context, node: Any, args: Sequence[Any]) -> list[Any]:
    """Translate any Op, by calling it for each row; or just once, if no input varies.

    An Op whose outputs have static shapes can spare itself the loop with a thread-safe method
    ``perform_rows(*arrays)``, whose arguments and list of results have a leading batch axis.
    """
    perform = performer(node)
    varying = [i for i, arg in enumerate(args) if isinstance(arg, Node) and arg.op != "const"]
    fixed = [arg.attr if isinstance(arg, Node) else arg for arg in args]
    if not varying:
        with np.errstate(all="ignore"):
            return list(map(wrap, perform(list(map(_as_declared, fixed, node.inputs)))))
    harmless = () if is_foreign(node.op) else BAD_POINT

    def rows(count: int, rng: Any, needed: np.ndarray, *arrays: Any) -> list[Any]:
        results: list[Any] = []
        for row in range(count):
            heed()
            if not needed[row % len(needed)]:
                results.append(NotNeeded())
                continue
            values = list(fixed)
            for i, array in zip(varying, arrays, strict=True):
                if is_rng(node.inputs[i]):
                    values[i] = np.random.default_rng(rng.integers(2**63, size=2))
                else:
                    values[i] = array[row % len(array)]
            try:
                outputs = perform(list(map(_as_declared, values, node.inputs)))
                results.append(list(map(_as_declared, outputs, node.outputs)))
            except harmless as error:
                results.append(error)
        return results

    operands = [context.needed, *(args[i] for i in varying)]
    shapes = [_static_shape(variable) for variable in node.outputs]
    if None in shapes:
        raise Unshaped(op_name(node.op), operands, rows)
    results = [(s or (), kind_of(v.type.dtype)) for s, v in zip(shapes, node.outputs, strict=True)]

    if hasattr(node.op, "perform_rows"):

        def at_once(count: int, rng: Any, *arrays: np.ndarray) -> Arrays:
            values = map(_as_declared, (spread(x, count) for x in arrays), node.inputs)
            return [widened(np.asarray(x)) for x in node.op.perform_rows(*values)]

        return build_several("call", args, Call(at_once, op_name(node.op)), results)

    def stacked(count: int, rng: Any, *arrays: Any) -> Arrays:
        return stack_rows(rows(count, rng, *arrays), results)

    call = Call(stacked, op_name(node.op), looped=True, random=any(map(is_rng, node.inputs)))
    *outputs, ok = build_several("call", operands, call, [*results, ((), "b")])
    return [context.guard(output, ok) for output in outputs]


def _static_shape(variable: Any) -> Shape | None:
    name = type(variable.type).__name__
    if name == "ScalarType":
        return ()
    return variable.type.shape if name == "TensorType" and None not in variable.type.shape else None


def stack_rows(rows: list[Any], results: Sequence[tuple[Shape, str]]) -> Arrays:
    """Stack each row's results, and add a last array that says which rows did not fail."""
    arrays = [np.zeros((len(rows), *shape), DTYPES[kind]) for shape, kind in results]
    ok = np.array([not isinstance(row, Exception) for row in rows])
    for i in np.flatnonzero(ok):
        for array, value in zip(arrays, rows[i], strict=True):
            array[i] = value
    return [*arrays, ok]
