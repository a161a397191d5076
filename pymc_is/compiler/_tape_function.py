"""For code that works on tapes itself: the tape of a graph, and a function from a tape."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_is._compat._state import compiling
from pymc_is.compiler._choice import native_runner
from pymc_is.compiler._numpy_backend import NumpyRunner
from pymc_is.compiler.lowering._steps import GraphSteps
from pymc_is.compiler.lowering._trace import TracedGraph
from pymc_is.compiler.tape._node import Arrays, Node


def tape_of(inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[list[Node], list[Node]] | None:
    """Return a graph's inputs and outputs as nodes, with its present data. None if shapes vary."""
    shapes, dtypes = zip(*((x.type.shape, x.type.dtype) for x in inputs), strict=True)
    with compiling():
        trace = TracedGraph.of(GraphSteps(inputs, outputs), shapes, dtypes)
    return (trace.inputs, trace.outputs) if trace.complete else None


class TapeFunction:
    """Nodes of floats as a function of a batch of `inputs`, compiled if `native` and able."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node], native: bool = False):
        trace = TracedGraph(list(inputs), [], dict(enumerate(outputs)), [*range(len(outputs))], {})
        types = [pt.tensor(dtype="float64", shape=node.shape) for node in outputs]
        plain = NumpyRunner(trace, types, random=False)
        self._runner = (native and native_runner(trace, types, plain)) or plain
        self._shapes = [node.shape for node in inputs]

    def __call__(self, rows: int, *arrays: Any, threads: int = 1) -> Arrays:
        """Evaluate `rows` rows. An input without the batch axis is the same for all."""
        pairs = zip(arrays, self._shapes, strict=True)
        return self._runner(
            [_batched(x, (rows, *shape)) for x, shape in pairs], rows, None, threads
        )


def _batched(x: Any, shape: tuple[int, ...]) -> np.ndarray:
    if not isinstance(x, np.ndarray):
        return np.full(shape, x)
    return x if x.shape == shape else np.broadcast_to(x, shape)
