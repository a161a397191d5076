"""What differs between PyTensor 2 and 3 in reading a graph."""

import functools
import sys
from collections.abc import Sequence
from typing import Any

from pytensor.compile import Mode, get_mode, optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType

_NUMBA_TABLES = (
    "numba_funcify",
    "numba_funcify_default_op_cache_key",
    "numba_funcify_and_cache_key",
)


def library_name(op: Any) -> str | None:
    """Return the class name of an Op of PyTensor or PyMC, and None for anybody else's.

    Ops move between modules from one version to the next, but keep their names.
    """
    kind: Any = type(op)
    return _library_name(kind)


@functools.lru_cache(1024)
def _library_name(kind: type) -> str | None:
    if kind.__module__.startswith("pymc.logprob") and kind.__name__.startswith("Measurable"):
        # PyMC's marked versions of PyTensor's Ops compute the same.
        kind = next((c for c in kind.__mro__ if c.__module__.startswith("pytensor.")), kind)
    ours = kind.__module__.partition(".")[0] in ("pytensor", "pymc")
    return kind.__name__ if ours and kind.__name__ != "FromFunctionOp" else None


def inner_graph(op: Any) -> tuple[list[Any], list[Any]]:
    """Return the inputs and outputs of the graph inside `op`, as variables that can be built on."""
    if hasattr(op.fgraph, "unfreeze"):
        graph = op.fgraph.unfreeze()
        return list(graph.inputs), list(graph.outputs)
    return list(op.inner_inputs), list(op.inner_outputs)


def copy_node(node: Any, inputs: list[Any]) -> Sequence[Any]:
    """Return the outputs of a copy of a node. In PyTensor 3 those of inner graphs are frozen."""
    if not hasattr(node, "clone_with_new_inputs"):
        return node.op.make_node(*inputs).outputs
    return node.clone_with_new_inputs(inputs).outputs


def index_tuple(op: Any, values: Sequence[Any]) -> tuple[Any, ...]:
    """Arrange the index inputs of an indexing Op as they would stand between brackets.

    Advanced indexing takes slices as inputs in PyTensor 2, and has a template in PyTensor 3.
    """
    template = getattr(op, "idx_list", None)
    if template is None or type(op).__name__.endswith("1"):
        return tuple(values)
    rest = iter(values)

    def fill(entry: Any) -> Any:
        if isinstance(entry, slice):
            return slice(fill(entry.start), fill(entry.stop), fill(entry.step))
        return None if entry is None else next(rest)

    return tuple(fill(entry) for entry in template)


def join_axis(op: Any, values: Sequence[Any], position: int) -> tuple[Any, list[Any]]:
    """Separate the axis of Join or Split, an input at `position` in PyTensor 2, from the rest."""
    rest = list(values)
    return (op.axis if hasattr(op, "axis") else rest.pop(position)), rest


def declared_lower_triangular(variable: Any) -> bool:
    """Say whether a matrix was marked as a Cholesky factor, as `pm.MvNormal(chol=)` does."""
    if getattr(variable.tag, "lower_triangular", False):
        return True
    op = variable.owner and variable.owner.op
    return library_name(op) == "SpecifyAssumptions" and "lower_triangular" in str(op)


def is_labelled(variable: Any) -> bool:
    """Say whether a variable is an xtensor, as in `pymc.dims`."""
    return type(variable.type).__name__ == "XTensorType"


def lower_labelled(outputs: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """Replace operations on xtensors by those on tensors, in a copy of the graph."""
    if not any(is_labelled(variable) for variable in ancestors(outputs, inputs)):
        return list(outputs)
    # The copy hangs on placeholders, so that rewriting cannot reach above the inputs.
    fallbacks = {variable: variable.type() for variable in inputs}
    copy = clone_replace([v.values if is_labelled(v) else v for v in outputs], fallbacks)
    lowered = rewrite_graph(copy, include=("lower_xtensor",), clone=False)
    return replace_in(lowered, {new: old for old, new in fallbacks.items()})


def replace_in(outputs: Sequence[Any], replacements: dict[Any, Any]) -> list[Any]:
    """Replace variables, copying only what depends on them."""
    return list(graph_replace(list(outputs), replacements, strict=False))


def plain_tensors(inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Return a copy of a graph whose inputs and outputs are tensors, not xtensors."""
    fresh, replacements = [], {}
    for variable in inputs:
        fresh.append(TensorType(variable.type.dtype, variable.type.shape)())
        replacements[variable] = fresh[-1]
        if is_labelled(variable):
            from pytensor.xtensor import as_xtensor

            replacements[variable] = as_xtensor(fresh[-1], dims=variable.type.dims)
    return fresh, replace_in([v.values if is_labelled(v) else v for v in outputs], replacements)


def one_point_mode(linker: str) -> Any:
    """Return the mode in which PyMC compiles a log density, for one of PyTensor's linkers."""
    include = ["fast_run", "local_check_parameter_to_ninf_switch"]
    if linker == "numba":
        return get_mode("NUMBA").including(*include)
    return Mode(linker, RewriteDatabaseQuery(include=include))


def stabilising_rewrites(outputs: Sequence[Any]) -> list[Any]:
    """Rewrite a graph in place as PyMC would, up to where PyTensor turns to making it fast."""
    query = RewriteDatabaseQuery(
        ["fast_run", "local_check_parameter_to_ninf_switch"],
        exclude=["fusion", "inplace", "cxx_only", "BlasOpt", "scan", "numba", "jax"],
        position_cutoff=2.9,  # after "specialize"
    )
    graph = FunctionGraph(outputs=list(outputs), clone=False)
    optdb.query(query).rewrite(graph)
    return list(graph.outputs)


def numba_kernel(function: Any) -> tuple[Any, list[Any]]:
    """Return the Numba function inside a compiled one, and the cells of its last arguments."""
    cells = zip(function.maker.inputs, function.input_storage, strict=True)
    return function.vm.jit_fn, [cell.storage for entry, cell in cells if entry.implicit]


def may_have_numba_code(op: Any) -> bool:
    """Say whether somebody has told PyTensor how to compile a third party's Op with Numba."""
    dispatch = sys.modules.get("pytensor.link.numba.dispatch.basic")  # registering imports it
    if dispatch is None:
        return False
    tables = [getattr(dispatch, name, None) for name in _NUMBA_TABLES]
    return any(t is None or t.dispatch(type(op)) is not t.dispatch(object) for t in tables)


def is_rng(variable: Any) -> bool:
    """Say whether a variable is a random generator, with named dimensions or without."""
    return type(variable.type).__name__.endswith("RandomGeneratorType")


def storage_cell(shared: Any) -> list[Any]:
    """Return the list whose one item is the present value of a shared variable."""
    return shared.container.storage
