"""Trace a whole graph, in stages where some shape is known only at run time.

``x[:k]`` has a shape that depends on the point, and a black-box Op may not say what shape it
returns. The tape then ends at that Op. When it has run, the rows are grouped by the shapes that
they got, and the rest of the graph is traced once for each such group.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_is._compat._pytensor import is_rng
from pymc_is.compiler.lowering._context import Failed, Unshaped, wrap
from pymc_is.compiler.lowering._looping import BAD_POINT
from pymc_is.compiler.lowering._random import new_rng
from pymc_is.compiler.lowering._scan import Last
from pymc_is.compiler.lowering._steps import GraphStep, GraphSteps
from pymc_is.compiler.lowering._translate import (
    WholeHistory,
    leaf_values,
    results_in,
    translate_step,
)
from pymc_is.compiler.lowering._validity import marked
from pymc_is.compiler.tape._evaluate import Evaluator, spread, widened
from pymc_is.compiler.tape._node import Arrays, Node, everything, kind_of, placeholder

_MOST_STAGES_KEPT = 1024


class TracedGraph:
    """A tape from `inputs` to `outputs`, and the NumPy evaluation of the graph.

    Attributes
    ----------
    complete : bool
        Whether the tape covers the whole graph. If not, `outputs` feed the next stage.
    largest : int
        The most elements that one row has in one array.
    """

    def __init__(
        self,
        inputs: list[Node],
        steps: Sequence[GraphStep],
        values: dict[int, Any],
        targets: list[int],
        looped: dict[str, None],
    ):
        self.inputs, self.looped, self._targets = inputs, looped, targets
        self._stages: dict[tuple, TracedGraph] = {}
        try:
            self._record(steps, dict(values), lazy=True)
        except WholeHistory:
            self._record(steps, dict(values), lazy=False)
        self.nodes = everything(self.outputs)
        calls = [node.attr for node in self.nodes if node.op == "call"]
        looped.update({call.name: None for call in calls if call.looped})
        self.largest = max((n.size for n in self.nodes if n.op != "const"), default=1)
        self._evaluate: Evaluator | None = None

    @classmethod
    def of(cls, steps: GraphSteps, shapes: Sequence[tuple], dtypes: Sequence[str]) -> "TracedGraph":
        """Trace a graph for inputs of these shapes, at the shared variables' present values."""
        inputs = [placeholder(s, kind_of(dtype)) for s, dtype in zip(shapes, dtypes, strict=True)]
        values = {**dict(enumerate(inputs)), **leaf_values(steps)}
        return cls(inputs, steps.steps, values, steps.outputs, {})

    def _record(self, steps: Sequence[GraphStep], values: dict[int, Any], lazy: bool) -> None:
        for done, step in enumerate(steps):
            try:
                translate_step(step, values, lazy)
            except Unshaped as pause:
                self._pause(pause.with_traceback(None), steps[done:], values)
                return
        if any(isinstance(output, Last) for output in results_in(values, self._targets)):
            raise WholeHistory
        self.complete, self.outputs = True, marked(values, self._targets)

    def _pause(self, pause: Unshaped, steps: Sequence[GraphStep], values: dict[int, Any]) -> None:
        wanted = {slot for step in steps[1:] for slot in step.inputs} | set(self._targets)
        wanted |= {~slot for slot in wanted}
        self._held = {slot: value for slot, value in values.items() if slot in wanted}
        if any(isinstance(value, Last) for value in self._held.values()):
            raise WholeHistory
        self._live = [
            slot
            for slot, x in self._held.items()
            if isinstance(x, Node) and x.op not in ("const", "rng")
        ]
        self.complete, self._rows, self._rest = False, pause.rows, steps
        self.outputs = [*(values[slot] for slot in self._live), *pause.operands]
        if pause.name:
            self.looped[pause.name] = None

    def __call__(self, rows: int, rng: Any, arrays: Sequence[np.ndarray]) -> Arrays:
        """Evaluate at least one row. Results may be read-only, or views of `arrays`."""
        if self._evaluate is None:
            self._evaluate = Evaluator(self.inputs, self.outputs)
        results: list[Any] = [
            x if x is None else spread(x, rows) for x in self._evaluate(rows, rng, arrays)
        ]
        return results if self.complete else self._resume(rows, rng, results)

    def _resume(self, rows: int, rng: Any, results: list[Any]) -> Arrays:
        live = results[: len(self._live)]
        each = self._rows(rows, rng, *results[len(self._live) :])
        failure = next((values for values in each if isinstance(values, Exception)), None)
        groups: dict[tuple, list[int]] = {}
        for row, values in enumerate(each):
            if isinstance(values, Exception):
                if not self._rest[0].only_if:
                    continue
                values = each[row] = [Failed(values)] * len(self._rest[0].outputs)
            groups.setdefault(tuple(map(_signature, values)), []).append(row)
        outputs: Arrays = []
        for key, members in groups.items():
            first = each[members[0]]
            try:
                stage = self._stage(key, first)
                numeric = [i for i, value in enumerate(first) if _is_numeric(value)]
                fresh = [np.array([each[row][i] for row in members]) for i in numeric]
                fresh = [widened(x) for x in fresh]
                parts = stage(len(members), rng, [*(x[members] for x in live), *fresh])
            except ShapeFault as fault:
                failure = fault
                continue
            outputs = outputs or [blank((rows, *x.shape[1:]), x.dtype) for x in parts]
            for output, part in zip(outputs, parts, strict=True):
                if output.shape[1:] != part.shape[1:]:
                    raise ValueError("The shape of a result differs from one point to another.")
                output[members] = part
        if not outputs:
            raise ShapeFault(f"No point could be evaluated: {failure}") from failure
        return outputs

    def _stage(self, key: tuple, results: list[Any]) -> "TracedGraph":
        stage = self._stages.get(key)
        if stage is not None:
            return stage
        step, values = self._rest[0], dict(self._held)
        for slot in self._live:
            values[slot] = placeholder(values[slot].shape, values[slot].kind)
        for slot, value in self._held.items():
            if isinstance(value, Node) and value.op == "rng":
                values[slot] = new_rng()
        inputs = [values[slot] for slot in self._live]
        for slot, variable, value in zip(step.outputs, step.node.outputs, results, strict=True):
            if _is_numeric(value):
                inputs.append(placeholder(value.shape, kind_of(value.dtype)))
                values[slot] = inputs[-1]
            else:
                values[slot] = new_rng() if is_rng(variable) else wrap(value)
        try:
            stage = TracedGraph(inputs, self._rest[1:], values, self._targets, self.looped)
        except BAD_POINT as error:  # these rows' shapes do not fit what follows
            raise ShapeFault(str(error)) from error
        if len(self._stages) < _MOST_STAGES_KEPT:
            self._stages[key] = stage
        return stage


class ShapeFault(ValueError):
    """Every row of a batch failed before the shapes of the results were known."""


def blank(shape: tuple, dtype: Any) -> np.ndarray:
    """Return what rows that failed hold: NaN, or zero where the type has none."""
    return np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 0, dtype)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic)


def _signature(value: Any) -> Any:
    if _is_numeric(value):
        return value.shape
    if isinstance(value, np.random.Generator | Failed):
        return type(value)
    return repr(value) if isinstance(value, slice) else object()
