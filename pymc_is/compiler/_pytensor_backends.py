"""The "numba" and "c" backends: a loop over PyTensor's own compiled function of one point."""

import contextlib
import copy
import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor

from pymc_is._budget import heed
from pymc_is._compat._pytensor import numba_kernel, one_point_mode
from pymc_is._compat._state import compiling, silenced
from pymc_is._threads import share
from pymc_is.compiler._numpy_backend import NumpyRunner
from pymc_is.compiler.tape._node import Arrays

_FEWEST_ROWS, _PIECE, _PIECE_SECONDS = 2, 64, 0.1


class NeedsPython(Exception):
    """Numba would have to call back into Python for some Op."""


class _RowLoop:
    """Rows at which the function raises go to `fallback`, which tells bad points from faults."""

    name: str
    parallel = False

    def __init__(self, fallback: NumpyRunner):
        self._fallback = fallback

    def renewed(self, fallback: NumpyRunner) -> "_RowLoop":
        """Return a runner for new shapes or data, which need no new compilation."""
        runner = copy.copy(self)
        runner._fallback = fallback
        return runner

    def _rows(self, start: int, stop: int, arrays: list, results: list, failed: np.ndarray) -> None:
        raise NotImplementedError

    def __call__(self, arrays: Arrays, n: int, rng: Any, threads: int) -> Arrays:
        results = self._fallback.allocate(arrays, n)
        own, failed = [np.array(x, order="C") for x in arrays], np.zeros(n, bool)
        # Nothing says what a row costs here, so the first are timed. Pieces change no result.
        began, first = time.monotonic(), min(n, _FEWEST_ROWS)
        self._rows(0, first, own, results, failed)
        timely = first * _PIECE_SECONDS / (time.monotonic() - began + 1e-6)
        share(
            lambda a, b: self._rows(first + a, first + b, own, results, failed),
            n - first,
            max(int(min(timely, max(_PIECE, n // (8 * threads)))), 1),
            threads if self.parallel else 1,
        )
        if failed.any():
            again = self._fallback([x[failed] for x in arrays], int(failed.sum()), rng, 1)
            for result, part in zip(results, again, strict=True):
                result[failed] = part
        return results


class CRunner(_RowLoop):
    """A Python loop over the C function, which has one storage and so serves one thread."""

    name = "c"

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], fallback: NumpyRunner):
        super().__init__(fallback)
        mode = one_point_mode("cvm" if pytensor.config.cxx else "vm")
        with compiling():
            self._function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
        self._lock = threading.Lock()
        self.looped: tuple[str, ...] = ()

    def _rows(self, start: int, stop: int, arrays: list, results: list, failed: np.ndarray) -> None:
        with self._lock, np.errstate(all="ignore"):
            for row in range(start, stop):
                heed()
                failed[row] = True
                with contextlib.suppress(Exception):
                    values = self._function(*[x[row, ...] for x in arrays])
                    for result, value in zip(results, values, strict=True):
                        result[row] = value
                    failed[row] = False


class NumbaRunner(_RowLoop):
    """A compiled loop that releases the GIL. With `strict`, it may raise `NeedsPython`."""

    name = "numba"

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], fallback: NumpyRunner, strict: bool
    ):
        super().__init__(fallback)
        with compiling(), silenced() as caught:
            function = pytensor.function(
                inputs, outputs, mode=one_point_mode("numba"), on_unused_input="ignore"
            )
        self.parallel = not any("object mode" in message for message in caught)
        if strict and not self.parallel:
            raise NeedsPython
        self.looped = () if self.parallel else fallback.looped
        kernel, self._shared = numba_kernel(function)
        self._loop = _numba_loop(kernel, inputs, len(self._shared), outputs, self.parallel)

    def _rows(self, start: int, stop: int, arrays: list, results: list, failed: np.ndarray) -> None:
        row, shared = np.array([start]), [cell[0] for cell in self._shared]
        while row[0] < stop:
            try:
                self._loop(row, stop, *arrays, *shared, *results)
            except (ValueError, IndexError, AssertionError, ArithmeticError):
                failed[row[0]] = True
                row += 1


def _numba_loop(
    kernel: Any, inputs: Sequence[Any], shared: int, outputs: Sequence[Any], nogil: bool
) -> Any:
    """Compile the loop. It counts in ``row[0]``, so the caller knows where it raised."""
    import numba

    arrays = [f"x{i}" for i in range(len(inputs))]
    values = [f"s{i}" for i in range(shared)]
    results = [f"y{i}" for i in range(len(outputs))]
    rows = [f"asarray({x}[i])" for x in arrays]
    lines = [
        f"def loop(row, stop, {', '.join(arrays + values + results)}):",
        "    for i in range(row[0], stop):",
        f"        point = kernel({', '.join(rows + values)})",
        *(
            f"        {y}[i] = point[{k}]{'' if output.type.ndim else '.item()'}"
            for k, (y, output) in enumerate(zip(results, outputs, strict=True))
        ),
        "        row[0] = i + 1",
    ]
    scope: dict[str, Any] = {"kernel": kernel, "asarray": np.asarray}
    exec("\n".join(lines), scope)
    return numba.njit(nogil=nogil)(scope["loop"])
