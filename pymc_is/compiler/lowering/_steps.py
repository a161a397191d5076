"""Flatten a graph into a list of steps, with the graphs inside OpFromGraph spliced in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import applys_between

from pymc_is._compat._pytensor import library_name, lower_labelled
from pymc_is.compiler.lowering._context import RULES
from pymc_is.compiler.lowering._gradient import Gradient
from pymc_is.compiler.lowering._indexing import masked_source


class GraphStep(NamedTuple):
    """One Apply node, with the numbers of the slots that it reads and fills."""

    node: Any
    inputs: list[int]
    outputs: list[int]


def initial_state(buffer: Any) -> Any:
    """If a scan's buffer is empty but for its first entries, return the variable that has them."""
    node = buffer.owner
    if node and library_name(node.op) == "IncSubtensor" and node.op.set_instead_of_inc:
        empty = node.inputs[0].owner
        if empty and library_name(empty.op) == "AllocEmpty":
            return node.inputs[1]
    return None


def needed_inputs(node: Any) -> list[Any]:
    """List what a node reads.

    Two kinds of input are replaced by what they are made from: the buffers of a while loop, which
    are long and mostly unused, and ``y[mask]`` in ``x[mask].set(y[mask])``, whose shape varies.
    """
    if (source := masked_source(node)) is not None:
        return [node.inputs[0], source, node.inputs[2]]
    if library_name(node.op) != "Scan" or not node.op.info.as_while:
        return node.inputs
    states = [initial_state(variable) for variable in node.inputs]
    first = 1 + node.op.info.n_seqs
    last = first + len(node.op.info.tap_array)
    return [
        state if state is not None and first <= i < last else variable
        for i, (variable, state) in enumerate(zip(node.inputs, states, strict=True))
    ]


class GraphSteps:
    """A graph in order of evaluation. The first slots are those of the inputs.

    Attributes
    ----------
    steps : list of Step
    leaves : dict
        The constant, shared variable or generator that fills each slot that no step does.
    outputs : list of int
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]):
        self.steps: list[GraphStep] = []
        self.leaves: dict[int, Any] = {}
        self._count = len(inputs)
        self._roots: dict[Any, int] = {}
        self.outputs = self._visit(inputs, range(len(inputs)), outputs)
        needed, kept = set(self.outputs), []
        for step in reversed(self.steps):
            if not needed.isdisjoint(step.outputs):
                needed.update(step.inputs)
                kept.append(step)
        self.steps = kept[::-1]
        self.leaves = {slot: leaf for slot, leaf in self.leaves.items() if slot in needed}

    def _new_slots(self, count: int) -> list[int]:
        self._count += count
        return list(range(self._count - count, self._count))

    def _visit(self, inputs: Sequence[Any], given: Any, outputs: Sequence[Any]) -> list[int]:
        outputs = lower_labelled(outputs, inputs)
        slots = dict(zip(inputs, given, strict=True))
        # What a gradient is taken by is marked for all its users, so that they share their work.
        gradients = [n for n in applys_between(inputs, outputs) if isinstance(n.op, Gradient)]
        marked = {v: n for n in gradients for v in n.inputs[: n.op.count]}
        stack = outputs[::-1]
        while stack:
            variable = stack[-1]
            node = variable.owner
            if variable in slots:
                stack.pop()
            elif node is None:
                slots[variable] = self._leaf(variable)
            elif missing := [v for v in needed_inputs(node) if v not in slots]:
                stack += missing[::-1]
            else:
                results = self._apply(node, [slots[v] for v in needed_inputs(node)])
                for output, slot in zip(node.outputs, results, strict=True):
                    slots.setdefault(
                        output, self._mark(marked[output], slot) if output in marked else slot
                    )
        return [slots[variable] for variable in outputs]

    def _leaf(self, variable: Any) -> int:
        if variable not in self._roots:
            if not isinstance(variable, Constant) and not hasattr(variable, "get_value"):
                raise ValueError(f"The graph depends on {variable}, which is not among its inputs.")
            (self._roots[variable],) = self._new_slots(1)
            self.leaves[self._roots[variable]] = variable
        return self._roots[variable]

    def _mark(self, gradient: Any, slot: int) -> int:
        self.steps.append(GraphStep(gradient, [slot], self._new_slots(1)))
        return self.steps[-1].outputs[0]

    def _apply(self, node: Any, inputs: list[int]) -> list[int]:
        if isinstance(op := node.op, Gradient):  # three parts: mark `wrt`, the cost, the gradient
            marked = [self._mark(node, slot) for slot in inputs[: op.count]]
            inputs = self._visit(op.roots, marked + inputs[op.count :], [op.cost]) + marked
        if isinstance(node.op, OpFromGraph) and library_name(node.op) not in RULES:
            return self._visit(node.op.inner_inputs, inputs, node.op.inner_outputs)
        self.steps.append(GraphStep(node, inputs, self._new_slots(len(node.outputs))))
        return self.steps[-1].outputs
