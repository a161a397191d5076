"""The front door: check a call, and find or build what runs it."""

import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant

from pymc_is._compat._pytensor import is_rng, storage_cell
from pymc_is._compat._state import compiling
from pymc_is.compiler._choice import choose
from pymc_is.compiler._setting import steps_and_settings
from pymc_is.compiler.tape._node import Arrays

BACKENDS = ("native", "numpy", "numba", "c", "jax")
_MOST_RUNNERS_KEPT = 8


def check_backend(backend: str | None) -> str | None:
    """Return the name of a backend in lower case, or raise if it is unknown or not installed."""
    if backend is None:
        return None
    name = backend.lower() if isinstance(backend, str) else None
    if name not in BACKENDS:
        choices = ", ".join(map(repr, BACKENDS))
        raise ValueError(f"Unknown backend {backend!r}. Use None (automatic) or one of {choices}.")
    if name == "jax" and importlib.util.find_spec("jax") is None:
        raise ImportError("backend='jax' needs JAX. Install it with: pip install 'pymc_is[jax]'")
    return name


class BatchedFunction:
    """A graph written for one point, evaluated for many.

    Nothing is built until the first call, which shows the shapes. Shared variables are read at
    each call. A bad point gives NaN or -inf in its own row. Calls are safe from several threads.

    Parameters
    ----------
    inputs : sequence of Variable
        The variables of one point.
    outputs : sequence of Variable
        An unrewritten graph of them. It is not changed.
    constants : sequence of Variable
        Further inputs, whose values are the same for all rows of a call.
    backend : {"native", "numpy", "numba", "c", "jax"}, optional
        What runs a `hot` function. Others always run on NumPy.
    hot : bool
        Whether the function is called often enough to be worth compiling.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        *,
        constants: Sequence[Any] = (),
        backend: str | None = None,
        hot: bool = False,
    ):
        self._definition = (list(inputs), list(outputs), list(constants), backend, hot)
        self._steps, settings = steps_and_settings([*inputs, *constants], outputs)
        self._inputs, self._outputs = [*inputs, *constants, *settings], list(outputs)
        self._settings = list(map(storage_cell, settings))
        self._counts = (len(inputs), len(constants))
        self._dtypes = [np.dtype(variable.type.dtype) for variable in self._inputs]
        leaves = self._steps.leaves.values()
        self._random = any(map(is_rng, leaves))
        backend = check_backend(backend)
        self._requested = backend if hot and not self._random else "numpy"
        shared = [leaf for leaf in leaves if not isinstance(leaf, Constant) and not is_rng(leaf)]
        self._cells = list(map(storage_cell, shared))
        self._state: tuple[list[Any], dict[tuple, Any]] = ([None] * len(shared), {})
        self._latest: Any = None

    def __reduce__(self) -> tuple:
        return _rebuild, self._definition

    @property
    def backend(self) -> str:
        """The name of what ran the latest call."""
        runner = self._current()
        return runner.name if runner else self._requested or "native"

    @property
    def looped(self) -> tuple[str, ...]:
        """The names of the Ops that the latest call looped over in Python."""
        runner = self._current()
        return runner.looped if runner else ()

    def _current(self) -> Any:
        shapes = tuple(getattr(variable.type, "shape", ()) for variable in self._inputs)
        if self._latest is None and not any(None in shape for shape in shapes):
            self._runner(shapes)
        return self._latest

    def _runner(self, shapes: tuple) -> Any:
        # Setting a shared variable replaces the array in its cell, so identity shows a change.
        seen, runners = self._state
        if any(cell[0] is not value for cell, value in zip(self._cells, seen, strict=True)):
            runners = {}
            self._state = ([cell[0] for cell in self._cells], runners)
        runner = runners.get(shapes)
        if runner is None:
            with (
                compiling()
            ):  # a lock of its own could deadlock with this one, which building takes
                runner = runners.get(shapes)
                if runner is None:
                    self._check_shapes(shapes)
                    if len(runners) >= _MOST_RUNNERS_KEPT:
                        runners.clear()
                    runner = runners[shapes] = choose(
                        self._requested,
                        self._inputs,
                        self._outputs,
                        self._steps,
                        shapes,
                        self._latest,
                    )
        self._latest = runner
        return runner

    def _check_shapes(self, shapes: tuple) -> None:
        for variable, shape in zip(self._inputs, shapes, strict=True):
            wanted = getattr(variable.type, "shape", ())
            if len(shape) != len(wanted) or any(
                length not in (None, given) for length, given in zip(wanted, shape, strict=True)
            ):
                raise ValueError(f"Each row of {variable} must have shape {wanted}, not {shape}.")

    def __call__(
        self,
        *arrays: Any,
        constants: Sequence[Any] = (),
        n: int | None = None,
        rng: np.random.Generator | None = None,
        threads: int = 1,
    ) -> Arrays:
        """Evaluate a batch.

        Parameters
        ----------
        *arrays : array_like
            One for each input, of shape ``(n, *shape of the input)``.
        constants : sequence of array_like
            One for each constant, without a batch axis.
        n : int, optional
            The number of rows. Needed only if there are no inputs.
        rng : Generator, optional
            The source of the draws, if the graph has random variables.
        threads : int
            The most threads to use. The results do not depend on it.

        Returns
        -------
        list of ndarray
            A new array for each output, of shape ``(n, *shape of the output)``.
        """
        if (len(arrays), len(constants)) != self._counts:
            raise TypeError(
                f"Expected {self._counts[0]} arrays and {self._counts[1]} constants, "
                f"but got {len(arrays)} and {len(constants)}."
            )
        given = *arrays, *constants, *(cell[0] for cell in self._settings)
        values = list(map(np.asarray, given, self._dtypes))
        lengths = {x.shape[0] if x.ndim else -1 for x in values[: len(arrays)]}
        if n is not None:
            lengths.add(int(n))
        if len(lengths) != 1 or (rows := lengths.pop()) < 0:
            raise ValueError("The arrays, and `n` if given, must agree on one number of rows.")
        if self._random and rng is None:
            raise ValueError("The graph has random variables, so the call needs `rng`.")
        for i in range(len(arrays), len(values)):
            values[i] = values[i][None].repeat(rows, axis=0)
        return self._runner(tuple([x.shape[1:] for x in values]))(values, rows, rng, threads)


def _rebuild(inputs: Any, outputs: Any, constants: Any, backend: Any, hot: bool) -> BatchedFunction:
    return BatchedFunction(inputs, outputs, constants=constants, backend=backend, hot=hot)
