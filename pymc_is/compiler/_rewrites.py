"""Rewrites of a PyTensor graph. None of them changes the graph that it is given."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.basic import AllocEmpty, MakeVector
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_is._compat._pytensor import library_name, lower_labelled, stabilising_rewrites
from pymc_is._compat._state import building_graphs, silenced
from pymc_is.compiler._substitute import clone, substitute
from pymc_is.compiler.lowering._elementwise import may_grow

_log = logging.getLogger(__name__)
_SHORT_FLOATS = ("float16", "float32")


def _is_short(var: Any) -> bool:
    return getattr(var.type, "dtype", None) in _SHORT_FLOATS and hasattr(var, "astype")


def has_short_floats(op: Any) -> bool:
    """Say whether an Op has an inner graph that computes in less than double precision."""
    return isinstance(op, HasInnerGraph) and any(
        any(map(_is_short, node.outputs)) or has_short_floats(node.op)
        for node in op.fgraph.apply_nodes
    )


def _double_op(op: Any) -> Any:
    scalar_op = getattr(op, "scalar_op", None)
    if isinstance(scalar_op, ps.Cast) and scalar_op.o_type.dtype in _SHORT_FLOATS:
        return type(op)(ps.basic.convert_to_float64)
    if getattr(op, "dtype", None) in _SHORT_FLOATS:
        if isinstance(op, AllocEmpty | MakeVector):
            return type(op)("float64")
        if isinstance(op, CAReduce):
            return op.clone(dtype="float64", acc_dtype="float64")
    return op


def _double_node(node: Any, inputs: list[Any]) -> Sequence[Any]:
    op = node.op
    if isinstance(op, OpFromGraph) and has_short_floats(op):
        given = dict(zip(op.inner_inputs, inputs, strict=True))
        return substitute(clone(op.inner_outputs), given, _double_node)
    changed = any(new is not old for new, old in zip(inputs, node.inputs, strict=True))
    if not changed and not any(map(_is_short, (*inputs, *node.outputs))):
        return node.outputs
    if not isinstance(op, HasInnerGraph):
        # The logarithm of a short integer is a short float too.
        every = isinstance(op, Elemwise) and _is_short(node.outputs[0])
        wide = [each.astype("float64") if every or _is_short(each) else each for each in inputs]
        try:
            return _double_op(op).make_node(*wide).outputs
        except (TypeError, ValueError, AssertionError, NotImplementedError):
            pass  # this Op insists on its types
    pairs = zip(inputs, node.inputs, strict=True)
    kept = [new if new.type == old.type else new.astype(old.dtype) for new, old in pairs]
    return node.clone_with_new_inputs(kept).outputs


def to_double(outputs: Sequence[Any]) -> list[Any]:
    """Return a graph in the precision of the tape, but for Ops whose types are fixed.

    Floats are double, and arithmetic on integer literals is done in 64 bits.
    """
    literals: set[Any] = set()

    def is_literal(var: Any) -> bool:
        return var in literals or (isinstance(var, Constant) and np.size(var.data) == 1)

    def rebuild(node: Any, inputs: list[Any]) -> Sequence[Any]:
        op = getattr(node.op, "scalar_op", node.op)
        is_scalar_work = isinstance(node.op, Elemwise) or library_name(op) == "DimShuffle"
        if is_scalar_work and all(map(is_literal, node.inputs)):
            literals.update(node.outputs)
            if may_grow(op) and node.outputs[0].dtype in ("int8", "int16", "int32"):
                inputs = [each.astype("int64") for each in inputs]
        return _double_node(node, inputs)

    return substitute(outputs, {}, rebuild)


def stabilised(outputs: Sequence[Any]) -> list[Any]:
    """Return a graph in double precision, after the rewrites that PyMC counts on for stability."""
    with building_graphs(), silenced():
        wide = to_double(lower_labelled(outputs, []))
        try:
            return stabilising_rewrites(clone(wide))
        except Exception as error:  # the graph is right without them
            _log.debug("PyTensor cannot rewrite the graph: %r", error)
            return wide
