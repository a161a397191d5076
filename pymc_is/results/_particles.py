"""Reading the weighted particles of a result."""

from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from pymc_is._compat._alignment import as_drawn, leading_first
from pymc_is._compat._arviz import Result, to_groups
from pymc_is._compat._labels import texts_of
from pymc_is.core._protocols import Array
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.weights._log_weights import scaled
from pymc_is.results._evidence import read_evidence

#: The name of a variable or of one element, or a function of the dataset of particles.
Quantity: TypeAlias = str | Callable[[xr.Dataset], Any]


_LEADING = ("chain", "particle")


def weighted_groups(idata: Result, draws: str, stats: str) -> tuple[xr.Dataset, xr.Dataset]:
    """Return a group of ``(chain, particle, ...)`` draws and their statistics, row for row."""
    groups = to_groups(idata)
    values, figures = (as_drawn(groups.get(n, xr.Dataset()), _LEADING) for n in (draws, stats))
    for dim in set(_LEADING) & set(values.indexes) & set(figures.indexes):
        own, wanted = values.indexes[dim], figures.indexes[dim]
        if own.equals(wanted):
            continue
        if len(own) == len(wanted) and own.is_unique and wanted.isin(own).all():
            values = values.sel({dim: wanted.values})
        elif len(own) != len(wanted) or wanted.isin(own).any():
            raise ValueError(
                f"The groups {draws} and {stats} have different labels along {dim!r}, so the draws "
                "cannot be matched with their weights. Select the same ones from both."
            )
    return values, figures


def read_particles(idata: Result) -> tuple[xr.Dataset, Weighted]:
    """Return the ``(chain, particle, ...)`` particles of a result, and their weights."""
    read_evidence(idata)
    if "particle_stats" not in to_groups(idata):
        raise ValueError("idata has no weighted particles: its particle_stats group is missing.")
    particles, stats = weighted_groups(idata, "particles", "particle_stats")
    cluster = stats["cluster"].values if "cluster" in stats else None
    weighted = Weighted(stats["log_weight"].values, cluster, bool(stats.attrs.get("interacting")))
    return particles, weighted


def _for_function(particles: xr.Dataset) -> xr.Dataset:
    """Return a copy that is safe to compute with.

    Short integers, kept to save memory, would overflow in a square. xarray would index both axes of
    a repeated dim alike, so the second gets a name of its own.
    """
    copy = particles.copy(deep=True)
    for name in particles.data_vars:
        dims, values = list(copy.variables[name].dims), copy.variables[name].values
        if values.dtype.kind in "iu" and values.dtype.itemsize < 4:
            values = values.astype(np.int32)
        for axis, dim in enumerate(dims):
            if dim in dims[:axis]:
                dims[axis] = f"{name}_dim_{axis - len(_LEADING)}"
                copy.coords[dims[axis]] = particles[dim].values
        copy[name] = (dims, values, particles.variables[name].attrs)
    return copy


def element_labels(name: str, variable: xr.DataArray, skip: int = 2) -> tuple[str, ...]:
    """Return ArviZ's label of each element of a variable, leaving out its first `skip` dims."""
    sizes = zip(variable.dims[skip:], variable.shape[skip:], strict=True)
    axes = [texts_of(variable.coords.get(dim, range(size))) for dim, size in sizes]
    return tuple(f"{name}[{', '.join(each)}]" for each in product(*axes)) if axes else (name,)


def _named(particles: xr.Dataset, what: str) -> xr.DataArray:
    """Return a variable, or the element of one that has this label."""
    if what in particles.data_vars:
        return particles[what]
    for name, variable in particles.items():
        if what.startswith(f"{name}["):
            labels = element_labels(str(name), variable)
            if what not in labels:
                raise KeyError(f"The result has no element {what!r}. One is {labels[0]!r}.")
            flat = variable.values.reshape(*variable.shape[:2], -1)
            return xr.DataArray(flat[..., labels.index(what)], dims=_LEADING)
    known = ", ".join(map(repr, particles.data_vars)) or "no variables"
    raise KeyError(
        f"The result has no variable {what!r}. It has {known}. Estimates are made from the group "
        "`particles`, so add a variable there, or give pymc_is.expectation a function."
    )


def evaluate(particles: xr.Dataset, weighted: Weighted, what: Quantity) -> Array:
    """Return a quantity at every particle, as ``(chain, particle, ...)``, checked to be finite."""
    return evaluate_labelled(particles, weighted, what)[0]


def evaluate_labelled(
    particles: xr.Dataset, weighted: Weighted, what: Quantity
) -> tuple[Array, tuple[str, ...]]:
    """Do as `evaluate`, and give the labels of the elements too, if there are any."""
    labels: tuple[str, ...] = ()
    if isinstance(what, str):
        values, name = _named(particles, what), f"The variable {what!r}"
    elif callable(what):
        with np.errstate(all="ignore"):  # particles of weight zero may lie anywhere
            values, name = what(_for_function(particles)), "The function"
    else:
        raise TypeError(
            f"Give a variable's name or a function of the draws, not a {type(what).__name__}."
        )
    if isinstance(values, xr.DataArray):
        coords = {dim: values[dim].values for dim in set(values.dims) & set(values.coords)}
        values = xr.DataArray(leading_first(values.variable, _LEADING), coords)
        if values.ndim > 2:
            labels = element_labels(what if isinstance(what, str) else "", values)
    array = np.asarray(None if isinstance(values, xr.Dataset) else values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must give an array of real numbers, not {type(values).__name__}.")
    shape = weighted.log_weight.shape
    if array.shape[:2] != shape:
        raise ValueError(
            f"{name} must give a value for each particle, of shape (chain, particle, ...) = "
            f"({shape[0]}, {shape[1]}, ...), not {array.shape}."
        )
    has_weight = scaled(weighted.log_weight)[0] > 0  # a far draw's may round to zero
    bad = ~np.isfinite(array).all(axis=tuple(range(2, array.ndim))) & has_weight
    if bad.any():
        raise ValueError(f"{name} is NaN or infinite at {bad.sum()} particles that have weight.")
    return array, labels


def check_scalar(shape: tuple[int, ...]) -> None:
    """Refuse a quantity that has more than one number for each draw."""
    if shape:
        raise ValueError(
            f"what must give one number for each draw, not an array of shape {shape}. Pick an "
            "element by its label, such as 'x[0]', or with a function."
        )


def scalar_values(particles: xr.Dataset, weighted: Weighted, what: Quantity) -> Array:
    """Return a scalar quantity at every particle, as a ``(chain, particle)`` array of floats."""
    values = evaluate(particles, weighted, what)
    check_scalar(values.shape[2:])
    return values.astype(float)
