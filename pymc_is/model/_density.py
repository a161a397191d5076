"""The public face of a compiled model."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_is.core._protocols import Array
from pymc_is.model._compiled import compile_model
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.runtime._threads import resolve_cores


class Density:
    """The log density of a PyMC model, for a whole batch of points at once.

    A point is the raveled concatenation of ``model.value_vars``: continuous variables are on the
    unconstrained scale, and discrete ones are whole numbers. Later ``pm.set_data`` calls are
    honoured, and everything that uses the same model shares one compilation.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model of the context. A Bambi model also works.
    backend : str, optional
        What evaluates the density. By default it is chosen for the model.
    cores : int, optional
        The number of threads; by default, one for each core.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_is as pmis
    >>> with pm.Model():
    ...     x = pm.Normal("x")
    ...     density = pmis.Density()
    >>> density.logp([[0.0], [1.0]]).round(3)
    array([-0.919, -1.419])
    """

    def __init__(
        self, model: Any = None, *, backend: str | None = None, cores: int | None = None
    ) -> None:
        self._cores = resolve_cores(cores)
        self._target = compile_model(model, backend, as_declared=True)

    def __repr__(self) -> str:
        return f"Density(size={self.size})"

    @property
    def size(self) -> int:
        """The number of coordinates of a point."""
        return self._target.refreshed().size

    @property
    def backend(self) -> str:
        """The backend that evaluates the density."""
        return self._target.refreshed().backend

    @restarts_on_mismatch
    def logp(self, points: ArrayLike) -> Array:
        """Return the log density at each point, Jacobians included and not normalised.

        Parameters
        ----------
        points : array_like
            ``(n, size)`` unconstrained points.

        Returns
        -------
        ndarray
            ``(n,)``. It is ``-inf`` where the density is zero, and NaN where the model gives NaN.
        """
        target = self._target = self._target.refreshed()
        try:
            array = np.asarray(points, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError("`points` must be an array of numbers, of shape (n, size).") from error
        if array.ndim != 2 or array.shape[1] != target.size:
            hint = " For one point, pass `point[None]`." if array.shape == (target.size,) else ""
            raise ValueError(
                f"`points` must have shape (n, {target.size}), not {array.shape}.{hint}"
            )
        terms = target.terms(array, self._cores)
        if terms.shape[1] <= 4 and len(terms) > 1000:  # NumPy is slow along a short last axis
            with np.errstate(invalid="ignore", over="ignore"):
                logp = functools.reduce(np.add, terms.T)
        else:
            logp = np.einsum("ij->i", terms)
        if target.discrete.any():
            logp[(array[:, target.discrete] % 1 > 0).any(axis=1)] = -np.inf
        return logp
