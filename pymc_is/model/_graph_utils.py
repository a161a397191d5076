"""Small tools for PyTensor graphs. None of them changes the graph that it is given."""

from collections.abc import Container, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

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
