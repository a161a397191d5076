"""Reading the weighted particles of a result."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from pymc_is._compat._arviz import Result, to_groups
from pymc_is.core._protocols import Array
from pymc_is.core.errors._averages import Weighted
from pymc_is.results._evidence import read_evidence

#: A variable's name, or a function of the dataset of particles.
Quantity: TypeAlias = str | Callable[[xr.Dataset], Any]


def read_particles(idata: Result) -> tuple[xr.Dataset, Weighted]:
    """Return the ``(chain, particle, ...)`` particles of a result, and their weights."""
    read_evidence(idata)
    groups = to_groups(idata)
    if "particle_stats" not in groups:
        raise ValueError("idata has no weighted particles: its particle_stats group is missing.")
    stats = groups["particle_stats"].transpose("chain", "particle", ...)
    cluster = stats["cluster"].values if "cluster" in stats else None
    weighted = Weighted(stats["log_weight"].values, cluster, bool(stats.attrs.get("interacting")))
    return groups.get("particles", xr.Dataset()), weighted


def _widened(particles: xr.Dataset) -> xr.Dataset:
    """Return a copy in which short integers, kept to save memory, cannot overflow in a square."""
    copy = particles.copy(deep=True)
    for name, variable in particles.data_vars.items():
        if variable.dtype.kind in "iu" and variable.dtype.itemsize < 4:
            copy[name] = variable.astype(np.int32)
    return copy


def evaluate(particles: xr.Dataset, weighted: Weighted, what: Quantity) -> Array:
    """Return a quantity at every particle, as ``(chain, particle, ...)``, checked to be finite."""
    if isinstance(what, str):
        if what not in particles.data_vars:
            known = ", ".join(map(repr, particles.data_vars)) or "no variables"
            raise KeyError(f"The result has no variable {what!r}. It has {known}.")
        values, name = particles[what], f"The variable {what!r}"
    elif callable(what):
        with np.errstate(all="ignore"):  # particles of weight zero may lie anywhere
            values, name = what(_widened(particles)), "The function"
    else:
        raise TypeError(
            f"Give a variable's name or a function of the draws, not a {type(what).__name__}."
        )
    if isinstance(values, xr.DataArray) and {"chain", "particle"} <= set(values.dims):
        values = values.transpose("chain", "particle", ...)
    array = np.asarray(None if isinstance(values, xr.Dataset) else values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must give an array of real numbers, not {type(values).__name__}.")
    shape = weighted.log_weight.shape
    if array.shape[:2] != shape:
        raise ValueError(
            f"{name} must give a value for each particle, of shape (chain, particle, ...) = "
            f"({shape[0]}, {shape[1]}, ...), not {array.shape}."
        )
    bad = ~np.isfinite(array).all(axis=tuple(range(2, array.ndim))) & (
        weighted.log_weight > -np.inf
    )
    if bad.any():
        raise ValueError(f"{name} is NaN or infinite at {bad.sum()} particles that have weight.")
    return array


def check_scalar(shape: tuple[int, ...]) -> None:
    """Refuse a quantity that has more than one number for each draw."""
    if shape:
        raise ValueError(
            f"what must give one number for each draw, not an array of shape {shape}. Pick an "
            "element with a function, such as lambda draws: draws['x'][..., 0]."
        )


def scalar_values(particles: xr.Dataset, weighted: Weighted, what: Quantity) -> Array:
    """Return a scalar quantity at every particle, as a ``(chain, particle)`` array of floats."""
    values = evaluate(particles, weighted, what)
    check_scalar(values.shape[2:])
    return values.astype(float)
