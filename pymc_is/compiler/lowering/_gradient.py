"""A gradient that is left unexpanded in the graph, to be worked out on the tape.

`pytensor.grad` of an unrewritten graph is slow to build, and unstable: it divides by the very
sigmoids and sums of exponentials that stabilisation removes from the value.
"""

from collections.abc import Sequence
from typing import Any

import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, applys_between

from pymc_is._compat._pytensor import library_name, lower_labelled, replace_in
from pymc_is.compiler.lowering._context import RULES

# Ops that have a rule, but whose gradient is not that of what the rule records.
_LEFT_TO_PYTENSOR = (
    "ZeroGrad",
    "DisconnectedGrad",
    "SortOp",
    "Eigh",
    "Eigvalsh",
    "Expm",
    "SplineWrapper",
)


class Gradient(Op):
    """The gradient of `cost` by the first `count` of `roots`, for which the inputs stand."""

    def __init__(self, cost: Any, roots: list[Any], count: int):
        self.cost, self.roots, self.count = cost, roots, count

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [root.type() for root in self.roots[: self.count]])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        raise NotImplementedError("The result of `gradient` can only be used in a BatchedFunction.")


def _on_tape(node: Any) -> bool:
    op = getattr(node.op, "core_op", node.op)
    name = library_name(op)
    if name in RULES and name not in _LEFT_TO_PYTENSOR:
        return library_name(getattr(op, "scalar_op", op)) is not None
    if isinstance(op, OpFromGraph) or (name == "Scan" and not op.info.as_while):
        return all(map(_on_tape, op.fgraph.apply_nodes))
    return not isinstance(op, HasInnerGraph) and name in ("ARange", "Eye", "Tri", "MakeSlice")


def gradient(cost: Any, wrt: Sequence[Any]) -> list[Any]:
    """Differentiate a scalar, for evaluation by a `BatchedFunction`.

    Parameters
    ----------
    cost : Variable
        A scalar, unrewritten.
    wrt : sequence of Variable
        Continuous variables. The gradient is zero for one that `cost` does not depend on.

    Returns
    -------
    list of Variable
        One for each of `wrt`, of its type.

    Raises
    ------
    Exception
        What `pytensor.grad` raises, if an Op on the way has no gradient.
    """
    wrt = list(wrt)
    if not wrt:
        return []
    (cost,) = lower_labelled([cost], wrt)
    blocked = set(wrt)
    variables = [v for v in ancestors([cost], wrt) if v not in blocked]
    roots = [*wrt, *(v for v in variables if v.owner is None and not isinstance(v, Constant))]
    op = Gradient(cost, roots, len(wrt))
    if all(map(_on_tape, applys_between(roots, [cost]))):
        return op(*roots, return_list=True)
    return _by_pytensor(op, roots)


def _by_pytensor(op: Gradient, inputs: Sequence[Any]) -> list[Any]:
    fallbacks = [root.type() for root in op.roots]
    cost = clone_replace(op.cost, dict(zip(op.roots, fallbacks, strict=True)))
    cost = rewrite_graph(
        cost, include=("canonicalize", "stabilize"), exclude=("local_view_op",), clone=False
    )
    results = pytensor.grad(cost, fallbacks[: op.count], disconnected_inputs="ignore")
    return replace_in(results, dict(zip(fallbacks, inputs, strict=True)))


def expand_gradients(outputs: Sequence[Any]) -> list[Any]:
    """Return a graph in which PyTensor has worked out every `Gradient`."""
    outputs = list(outputs)
    while node := next(
        (n for n in applys_between([], outputs) if isinstance(n.op, Gradient)), None
    ):
        results = _by_pytensor(node.op, node.inputs)
        outputs = replace_in(outputs, dict(zip(node.outputs, results, strict=True)))
    return outputs
