"""Small tools for PyTensor graphs. None of them changes the graph that it is given."""

from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import AllocEmpty, MakeVector
from pytensor.tensor.elemwise import CAReduce

from pymc_is._compat._pymc import is_a
from pymc_is._compat._pytensor import is_labelled, is_rng
from pymc_is.compiler import BatchedFunction
from pymc_is.core._protocols import Array

#: A PyTensor variable.
Symbol: TypeAlias = Any


def plain(var: Symbol) -> Symbol:
    """Return `var` as an ordinary tensor, without the named dimensions of ``pymc.dims``."""
    return var.values if is_labelled(var) else var


def like(template: Symbol, tensor: Symbol) -> Symbol:
    """Return `tensor` with the dtype and any named dimensions of `template`."""
    tensor = tensor.astype(template.dtype)
    if is_labelled(template):
        from pytensor.xtensor import as_xtensor

        return as_xtensor(tensor, dims=template.type.dims)
    return tensor


def flatten(tensors: Sequence[Symbol]) -> Symbol:
    """Return the raveled concatenation of `tensors`, in float64."""
    parts = [plain(tensor).astype("float64").ravel() for tensor in tensors]
    return pt.concatenate(parts) if len(parts) > 1 else parts[0]


def _copy(node: Any, inputs: list[Symbol]) -> Sequence[Symbol]:
    return node.clone_with_new_inputs(inputs).outputs


def copy_if_changed(node: Any, inputs: list[Symbol]) -> Sequence[Symbol]:
    changed = any(new is not old for new, old in zip(inputs, node.inputs, strict=True))
    return _copy(node, inputs) if changed else node.outputs


def substitute(
    outputs: Sequence[Symbol],
    memo: dict[Symbol, Any],
    rebuild: Callable[[Any, list[Any]], Sequence[Any]] = copy_if_changed,
) -> list[Any]:
    """Return `outputs` with each key of `memo` replaced by its value.

    `memo` gains every variable met on the way, so that later calls share what earlier ones built.
    `rebuild` makes the new outputs of a node from its new inputs.
    """
    stack = list(outputs)
    while stack:
        var = stack.pop()
        if var in memo:
            continue
        node = var.owner
        if node is None:
            memo[var] = var
        elif missing := [each for each in node.inputs if each not in memo]:
            stack += [var, *missing]
        else:
            built = rebuild(node, [memo[each] for each in node.inputs])
            for old, new in zip(node.outputs, built, strict=True):
                memo.setdefault(old, new)
    return [memo[var] for var in outputs]


def clone(outputs: Sequence[Symbol]) -> list[Symbol]:
    """Return a copy of a graph, on the same inputs, that may be rewritten in place."""
    return substitute(outputs, {}, _copy)


def _is_single(var: Symbol) -> bool:
    return getattr(var.type, "dtype", None) == "float32" and hasattr(var, "astype")


def _double_op(op: Any) -> Any:
    scalar_op = getattr(op, "scalar_op", None)
    if isinstance(scalar_op, ps.Cast) and scalar_op.o_type.dtype == "float32":
        return type(op)(ps.basic.convert_to_float64)
    if getattr(op, "dtype", None) == "float32":
        if isinstance(op, AllocEmpty | MakeVector):
            return type(op)("float64")
        if isinstance(op, CAReduce):
            return op.clone(dtype="float64", acc_dtype="float64")
    return op


def _double_node(node: Any, inputs: list[Symbol]) -> Sequence[Symbol]:
    if not isinstance(node.op, HasInnerGraph):
        wide = [each.astype("float64") if _is_single(each) else each for each in inputs]
        try:
            return _double_op(node.op).make_node(*wide).outputs
        except (TypeError, ValueError, AssertionError, NotImplementedError):
            pass  # this Op insists on its types
    pairs = zip(inputs, node.inputs, strict=True)
    return _copy(node, [new.astype("float32") if _is_single(old) else new for new, old in pairs])


def to_double(outputs: Sequence[Symbol]) -> list[Symbol]:
    """Return a float32 graph rebuilt in float64, but for Ops whose types are fixed."""
    return substitute(outputs, {}, _double_node)


def sources(outputs: Iterable[Symbol], among: Container[Symbol]) -> list[Symbol]:
    """Return the variables of `among` that `outputs` reach without passing through another."""
    found, seen, stack = [], set(), list(outputs)
    while stack:
        var = stack.pop()
        if var not in seen:
            seen.add(var)
            if var in among:
                found.append(var)
            elif var.owner is not None:
                stack += var.owner.inputs
    return found


def draws_at_random(output: Symbol) -> bool:
    """Return whether `output` uses the value, and not just the shape, of a random variable."""
    shapes = [v for v in ancestors([output]) if v.owner and is_a(v.owner.op, "Shape", "Shape_i")]
    return any(is_rng(var) for var in ancestors([output], blockers=shapes))


def shared_data(outputs: Sequence[Symbol]) -> list[Symbol]:
    """Return the shared variables of a graph, random generators apart."""
    return [v for v in ancestors(outputs) if isinstance(v, SharedVariable) and not is_rng(v)]


def evaluate(outputs: Sequence[Symbol]) -> list[Array]:
    """Return the values of a graph without inputs. Random variables get a fixed seed."""
    function = BatchedFunction([], [plain(output) for output in outputs])
    return [np.asarray(value[0]) for value in function(n=1, rng=np.random.default_rng(0))]
