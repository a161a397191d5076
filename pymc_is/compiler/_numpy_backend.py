"""The "numpy" backend: run a trace on one chunk of rows after another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_is._threads import share
from pymc_is.compiler.lowering._trace import ShapeFault, TracedGraph, blank
from pymc_is.compiler.tape._evaluate import widened
from pymc_is.compiler.tape._node import Arrays

# Elements in a chunk's largest array: it should fit a core's cache, but a loop over time pays
# Python's overhead at each step of each chunk.
_CHUNK, _CHUNK_WITH_LOOPS = 2**16, 2**20
_MOST_ROWS_IN_STAGES = 1024


class NumpyRunner:
    """Chunks depend on the graph alone, so results do not depend on the number of threads."""

    name = "numpy"

    def __init__(self, trace: TracedGraph, outputs: Sequence[Any], random: bool):
        self._trace, self._random = trace, random
        self._dtypes = [output.type.dtype for output in outputs]
        self._shapes = [getattr(output.type, "shape", ()) for output in outputs]
        slow = any(node.op in ("scan", "call", "solve_lower") for node in trace.nodes)
        self._chunk = max(1, (_CHUNK_WITH_LOOPS if slow else _CHUNK) // max(trace.largest, 1))
        if trace.complete:
            self._shapes = [node.shape for node in trace.outputs]
        else:
            self._chunk = min(self._chunk, _MOST_ROWS_IN_STAGES)

    @property
    def looped(self) -> tuple[str, ...]:
        return tuple(self._trace.looped)

    def _evaluate(self, arrays: Sequence[np.ndarray], rows: int, rng: Any) -> Arrays:
        try:
            with np.errstate(all="ignore"):
                results = self._trace(rows, rng, [widened(x) for x in arrays])
        except ShapeFault:
            if any(None in shape for shape in self._shapes):
                raise
            return [blank((rows, *s), d) for s, d in zip(self._shapes, self._dtypes, strict=True)]
        self._shapes = [result.shape[1:] for result in results]
        return results

    def allocate(self, arrays: Arrays, n: int) -> Arrays:
        """Return empty results for `n` rows, trying some rows if their shapes are not known."""
        if any(None in shape for shape in self._shapes):
            trial = [x[:64] if n else np.ones((1, *x.shape[1:]), x.dtype) for x in arrays]
            self._evaluate(trial, min(n, 64) or 1, np.random.default_rng(0))
        return [np.empty((n, *s), d) for s, d in zip(self._shapes, self._dtypes, strict=True)]

    def __call__(self, arrays: Arrays, n: int, rng: Any, threads: int) -> Arrays:
        def work(start: int, stop: int) -> None:
            results = self._evaluate([x[start:stop] for x in arrays], stop - start, rng)
            if start == 0 and not self._trace.complete:
                outputs[:] = [
                    np.empty((n, *x.shape[1:]), d)
                    for x, d in zip(results, self._dtypes, strict=True)
                ]
            with np.errstate(all="ignore"):
                for output, result in zip(outputs, results, strict=True):
                    output[start:stop] = result

        outputs = self.allocate(arrays, n) if self._trace.complete or n == 0 else []
        serial = self._random or self.looped or not self._trace.complete
        share(work, n, self._chunk, 1 if serial else threads)
        return outputs
