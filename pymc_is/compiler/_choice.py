"""Choose what runs a graph.

Left to itself, a hot function takes the first of these that works: native code; NumPy, if no Op
has to be looped over; Numba, if it need not call back into Python; NumPy with its loops.
"""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_is._compat._pytensor import (
    is_rng,
    library_name,
    lower_labelled,
    may_have_numba_code,
    plain_tensors,
)
from pymc_is.compiler._numpy_backend import NumpyRunner
from pymc_is.compiler._rewrites import to_double
from pymc_is.compiler.lowering._gradient import Gradient, expand_gradients
from pymc_is.compiler.lowering._steps import GraphSteps
from pymc_is.compiler.lowering._trace import TracedGraph
from pymc_is.compiler.tape._node import Arrays
from pymc_is.compiler.tape._reverse import NoDerivative

_log = logging.getLogger(__name__)
_PROBES = 5
_TOLERANCE = 1e-4  # wrong code is grossly wrong, and an ill-conditioned matrix loses many digits


def choose(
    backend: str | None,
    inputs: Sequence[Any],
    outputs: Sequence[Any],
    steps: GraphSteps,
    shapes: tuple,
    previous: Any,
) -> Any:
    """Build a runner for inputs of these shapes, given the `previous` one for the graph, if any."""
    trace = _trace(inputs, outputs, steps, shapes)
    plain = NumpyRunner(trace, outputs, any(map(is_rng, steps.leaves.values())))
    if backend == "numpy":
        return plain
    if hasattr(previous, "renewed"):
        return previous.renewed(plain)
    if backend == "jax":
        from pymc_is.compiler._jax_backend import JaxRunner

        return JaxRunner(trace, outputs)
    if backend in ("numba", "c"):
        return _compiled(backend, inputs, outputs, plain, strict=False)
    probes = _probes(inputs, shapes)
    if not plain.looped:
        native = native_runner(trace, outputs, plain)
        return native if native and _agree(native, plain, probes) else plain
    foreign = [step.node.op for step in steps.steps if _is_black_box(step.node.op)]
    if backend is None and all(map(may_have_numba_code, foreign)):
        try:
            runner = _compiled("numba", inputs, outputs, plain, strict=True)
            runner(probes, _PROBES, None, 1)  # Numba compiles at the first call
            return runner
        except Exception as error:  # whatever stops Numba, NumPy still works
            _log.debug("Numba cannot run the graph: %r", error)
    return plain


def _is_black_box(op: Any) -> bool:
    return library_name(op) in (None, "DifferentialEquation") and not isinstance(op, Gradient)


def _trace(
    inputs: Sequence[Any], outputs: Sequence[Any], steps: GraphSteps, shapes: tuple
) -> TracedGraph:
    dtypes = [variable.type.dtype for variable in inputs]
    try:
        trace = TracedGraph.of(steps, shapes, dtypes)
        if trace.complete or not any(isinstance(step.node.op, Gradient) for step in steps.steps):
            return trace
    except NoDerivative as error:
        _log.debug("PyTensor must differentiate %s.", error)
    return TracedGraph.of(GraphSteps(inputs, expand_gradients(outputs)), shapes, dtypes)


def native_runner(trace: TracedGraph, outputs: Sequence[Any], plain: NumpyRunner) -> Any:
    """Return a tape as machine code, or None if there can be none."""
    from pymc_is.compiler.llvm._ir import Unsupported
    from pymc_is.compiler.llvm._runner import NativeRunner

    try:
        return NativeRunner(trace, outputs, plain)
    except (Unsupported, RuntimeError, OSError) as error:  # or the system forbids compiled code
        _log.debug("No native code for the graph: %r", error)
        return None


def _compiled(
    backend: str, inputs: Sequence[Any], outputs: Sequence[Any], plain: NumpyRunner, strict: bool
) -> Any:
    from pymc_is.compiler._pytensor_backends import CRunner, NumbaRunner

    fresh, copied = plain_tensors(inputs, expand_gradients(outputs))
    graph = fresh, to_double(lower_labelled(copied, fresh))
    return CRunner(*graph, plain) if backend == "c" else NumbaRunner(*graph, plain, strict)


def _probes(inputs: Sequence[Any], shapes: tuple) -> Arrays:
    """Make points to compare backends on: always the same, so that the choice is reproducible."""
    rng, probes = np.random.default_rng(0), []
    for variable, shape in zip(inputs, shapes, strict=True):
        values = rng.uniform(-1, 1, (_PROBES, *shape))
        values[:2] = np.abs(values[:2])
        continuous = np.dtype(variable.type.dtype).kind == "f"
        probes.append((values if continuous else values > 0.5).astype(variable.type.dtype))
    return probes


def _agree(runner: Any, plain: NumpyRunner, probes: Arrays) -> bool:
    results = runner(probes, _PROBES, None, 1), plain(probes, _PROBES, None, 1)
    for found, expected in zip(*results, strict=True):
        found, expected = (x.reshape(_PROBES, -1).astype(float) for x in (found, expected))
        finite = np.isfinite(expected)
        scale = 1 + np.abs(expected).max(1, where=finite, initial=0, keepdims=True)
        with np.errstate(all="ignore"):
            close = np.abs(found - expected) <= _TOLERANCE * scale
        if not np.where(finite, close, ~np.isfinite(found)).all():
            _log.info("The %s backend disagrees with NumPy, and is not used.", runner.name)
            return False
    return True
