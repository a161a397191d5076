"""For code that works on tapes itself: the tape of a graph, and a function from a tape."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_is._compat._pytensor import storage_cell
from pymc_is._compat._state import compiling
from pymc_is.compiler._choice import native_runner
from pymc_is.compiler._numpy_backend import NumpyRunner
from pymc_is.compiler._setting import steps_and_settings
from pymc_is.compiler.lowering._trace import TracedGraph
from pymc_is.compiler.lowering._translate import leaf_values
from pymc_is.compiler.tape._node import (
    Arrays,
    Node,
    is_setting,
    kind_of,
    ordered,
    placeholder,
    setting_node,
)


def tape_of(inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[list[Node], list[Node]] | None:
    """Return a graph's inputs and outputs as nodes, with its present data. None if shapes vary."""
    own = [placeholder(x.type.shape, kind_of(x.type.dtype)) for x in inputs]
    with compiling():
        steps, settings = steps_and_settings(inputs, outputs)
        nodes = own + [setting_node(x.type.shape, storage_cell(x)) for x in settings]
        values = dict(enumerate(nodes)) | leaf_values(steps)
        trace = TracedGraph(nodes, steps.steps, values, steps.outputs, {})
    return (own, trace.outputs) if trace.complete else None


class TapeFunction:
    """Nodes of floats as a function of a batch of `inputs`, compiled if `native` and able."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node], native: bool = False):
        self._settings = [node for node in ordered(outputs) if is_setting(node)]
        inputs = [*inputs, *self._settings]
        trace = TracedGraph(inputs, [], dict(enumerate(outputs)), [*range(len(outputs))], {})
        types = [pt.tensor(dtype="float64", shape=node.shape) for node in outputs]
        plain = NumpyRunner(trace, types, random=False)
        self._runner = (native and native_runner(trace, types, plain)) or plain
        self._shapes = [node.shape for node in inputs]

    def __call__(self, rows: int, *arrays: Any, threads: int = 1) -> Arrays:
        """Evaluate `rows` rows. An input without the batch axis is the same for all."""
        given = *arrays, *(node.attr[0] for node in self._settings)
        pairs = zip(given, self._shapes, strict=True)
        return self._runner(
            [_batched(x, (rows, *shape)) for x, shape in pairs], rows, None, threads
        )


def _batched(x: Any, shape: tuple[int, ...]) -> np.ndarray:
    if not isinstance(x, np.ndarray):
        return np.full(shape, x)
    return x if x.shape == shape else np.broadcast_to(x, shape)
