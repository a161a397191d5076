"""Quantities that are one number for each draw, as tables, searches and plots need."""

import xarray as xr

from pymc_is.core._types import Array
from pymc_is.core.errors._averages import Weighted
from pymc_is.results._particles import Quantity, evaluate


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
