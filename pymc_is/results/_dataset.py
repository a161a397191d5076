"""Labelling arrays as PyMC does, in a way that cannot fail once `check_names` has passed."""

from collections.abc import Hashable, Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from pymc_is._compat._arviz import check_storable
from pymc_is._compat._labels import axis_names, coordinate
from pymc_is._version import __version__
from pymc_is.core._protocols import Labels
from pymc_is.core.errors._estimate import warn

_SAMPLE_DIMS = ("chain", "draw", "particle")


def check_names(names: Iterable[str], labels: Labels) -> None:
    """Refuse variables, and data, that a result could not hold, before any sampling is done."""
    names = list(names)
    for name in names:
        dims = labels.dims.get(name) or ()
        if clash := next((n for n in (name, *dims) if n in _SAMPLE_DIMS), None):
            raise ValueError(
                f"The name {clash!r} is taken by a dimension of the result. Rename it in the "
                f"model, or leave {name!r} out with var_names."
            )
    check_saving(names, labels)


def check_saving(names: Iterable[str], labels: Labels) -> None:
    """Refuse, or warn of, the names and labels that netCDF cannot hold."""
    names = [*names, *labels.observed, *labels.constant]
    if message := check_storable(names, labels.dims, labels.coords):
        warn(message)


def dataset(
    arrays: Mapping[str, Any],
    leading: tuple[str, ...],
    labels: Labels = Labels(),  # noqa: B008
    sizes: tuple[int, ...] = (),
) -> xr.Dataset:
    """Label arrays. `sizes` gives those of the `leading` dims if `arrays` is empty.

    An axis whose length is not that of its dim gets a dim of its own. A dim with the name of a
    variable gains an underscore.
    """
    arrays, skip = {name: np.asarray(value) for name, value in arrays.items()}, len(leading)
    given: Mapping[Any, Any] = labels.coords
    axes = {n: axis_names(n, labels.dims.get(n), a.ndim - skip) for n, a in arrays.items()}
    lengths: dict[Hashable, int] = {}
    for name, array in arrays.items():
        sizes = array.shape[:skip]
        for dim, length in zip(axes[name], array.shape[skip:], strict=True):
            if dim not in lengths or (dim in given and len(given[dim]) == length):
                lengths[dim] = length
    coords: dict[Hashable, Any] = {d: np.arange(n) for d, n in zip(leading, sizes, strict=False)}
    for name, array in arrays.items():
        for axis, (dim, length) in enumerate(zip(axes[name], array.shape[skip:], strict=True)):
            own = dim if lengths[dim] == length else f"{name}_dim_{axis}"
            while own in arrays or lengths.setdefault(own, length) != length:
                own = f"{own}_"
            if own not in coords:
                values = given.get(own, given.get(dim, ()))
                values = values[:length] if dim == "step" and labels.may_stop else values
                coords[own] = coordinate(values) if len(values) == length else np.arange(length)
            axes[name][axis] = own
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_is",
        "inference_library_version": __version__,
    }
    found = xr.Dataset({n: ((*leading, *axes[n]), a) for n, a in arrays.items()}, coords, attrs)
    last = [dim for dim in labels.last if dim in found.dims] if "draw" in leading else []
    return found.map(_with_last, True, (last,)).assign_coords(found.coords) if last else found


def _with_last(variable: xr.DataArray, last: list[str]) -> xr.DataArray:
    return variable.transpose(..., *last, missing_dims="ignore")
