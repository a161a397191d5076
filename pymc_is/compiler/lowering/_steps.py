"""Flatten a graph into a list of steps, with the graphs inside OpFromGraph spliced in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import applys_between

from pymc_is._compat._pytensor import library_name, lower_labelled
from pymc_is.compiler.lowering._context import RULES
from pymc_is.compiler.lowering._gradient import Gradient
from pymc_is.compiler.lowering._indexing import masked_source

#: The Ops that do not read the elements of their input.
SHAPE_OPS = ("Shape", "Shape_i")
_DISCONTINUOUS = {
    *("LT", "LE", "GT", "GE", "EQ", "NEQ", "Sign", "Argmax", "ArgSortOp", "SearchsortedOp"),
    *("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "Mod", "IntDiv"),
}
# The last digits of these differ from one library to the next, whatever their input.
_FACTORISATIONS = ("Cholesky", "Eigh", "Eigvalsh")
_DEEPEST_BRANCH = 16


class GraphStep(NamedTuple):
    """One Apply node, with the numbers of the slots that it reads and fills.

    It is `exact` if its result is later rounded or compared. Inside branches of ``ifelse``,
    `only_if` holds the slot of each test, and the outcome for which the step is needed.
    """

    node: Any
    inputs: list[int]
    outputs: list[int]
    exact: bool = False
    only_if: frozenset[tuple[int, bool]] = frozenset()


def _rounds_or_compares(node: Any) -> bool:
    op = getattr(node.op, "core_op", node.op)
    if isinstance(op, HasInnerGraph):
        return any(map(_rounds_or_compares, op.fgraph.apply_nodes))
    name = library_name(getattr(op, "scalar_op", op))
    if name == "Cast":
        return not node.outputs[0].type.dtype.startswith("float")
    return name in _DISCONTINUOUS


def _in_use(steps: list[GraphStep], outputs: list[int]) -> list[GraphStep]:
    """Keep the steps that `outputs` need, and say of each how its results are used."""
    needed: dict[int, frozenset] = dict.fromkeys(outputs, frozenset())
    exact: set[int] = set()
    kept = []
    for step in reversed(steps):
        uses = [needed[slot] for slot in step.outputs if slot in needed]
        if not uses:
            continue
        only_if = frozenset.intersection(*uses)
        is_exact = not exact.isdisjoint(step.outputs) or _rounds_or_compares(step.node)
        kept.append(step._replace(exact=is_exact, only_if=only_if))
        core = getattr(step.node.op, "core_op", step.node.op)
        if is_exact and library_name(core) not in SHAPE_OPS + _FACTORISATIONS:
            exact.update(step.inputs)
        branches = library_name(step.node.op) == "IfElse"
        for i, slot in enumerate(step.inputs):
            use = only_if
            if branches and i and len(use) < _DEEPEST_BRANCH:
                use |= {(step.inputs[0], i <= len(step.outputs))}
            needed[slot] = use & needed.get(slot, use)
    return kept[::-1]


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
    source = masked_source(node)
    if source is not None:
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
        self.steps = _in_use(self.steps, self.outputs)
        needed = {*self.outputs, *(slot for step in self.steps for slot in step.inputs)}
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
        op = node.op
        if isinstance(op, Gradient):  # three parts: mark `wrt`, the cost, the gradient
            marked = [self._mark(node, slot) for slot in inputs[: op.count]]
            inputs = self._visit(op.roots, marked + inputs[op.count :], [op.cost]) + marked
        if isinstance(node.op, OpFromGraph) and library_name(node.op) not in RULES:
            return self._visit(node.op.inner_inputs, inputs, node.op.inner_outputs)
        self.steps.append(GraphStep(node, inputs, self._new_slots(len(node.outputs))))
        return self.steps[-1].outputs
