"""Labels as PyMC and xarray make them, and as netCDF can hold them."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.coding.strings import is_unicode_dtype

#: Whether xarray can turn objects into text as it saves them. With an older one they must be text.
SAVES_OBJECTS = is_unicode_dtype(np.dtypes.StringDType())
_BAD_TEXT = "[\0\ud800-\udfff]"
_BAD_NAME = rf"{_BAD_TEXT}|/|\A\.?\Z|\A_nc4_non_coord_"
#: A name that starts with a sign, has a control character, ends in a space, or is too long.
_BAD_FOR_NETCDF4 = r"\A(?![A-Za-z0-9_])[\0-\x7f]|[\0-\x1f\x7f]| \Z|.{257}"


def axis_names(name: Hashable, dims: Sequence[Any] | None, ndim: int) -> list[Any]:
    """Return a name for each axis of a variable: its dim, or the one that ArviZ makes up."""
    named = [*(dims or ()), *[None] * ndim]
    return [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named[:ndim])]


def coordinate(values: Iterable[Any]) -> Any:
    """Return the flat coordinate that PyMC makes of these labels, or else one of objects."""
    labels = tuple(values)
    with suppress(ValueError):  # ragged
        array = np.array(labels)
        if array.ndim == 1:
            if array.dtype.kind not in "OM":
                return array
            array = xr.Variable("labels", array).values
            if array.dtype.kind != "M":
                return array if array.dtype.kind == "m" else _objects(labels)
            dates = pd.DatetimeIndex(array)
            is_remote = ((dates < pd.Timestamp.min) | (dates > pd.Timestamp.max)).any()
            return dates.astype(object) if is_remote else array  # xarray could not load those
    return _objects(labels)


def texts_of(labels: Any) -> list[str]:
    """Return labels as a person would write them: dates have a time only if some need it."""
    labels = np.asarray(labels)
    return list(map(str, pd.Index(labels).astype(str) if labels.dtype.kind == "M" else labels))


def _objects(labels: Iterable[Any]) -> pd.Index:
    return pd.Index([_hashable(label) for label in labels], dtype=object, tupleize_cols=False)


def _hashable(label: Any) -> Hashable:
    if isinstance(label, tuple | list) or (isinstance(label, np.ndarray) and label.ndim):
        return tuple(map(_hashable, label))
    if isinstance(label, np.generic) and label.dtype.kind in "biufU":
        return label.item()
    return label if isinstance(label, Hashable) else str(label)


def storable(group: xr.Dataset) -> xr.Dataset:
    """Return `group` with the labels that netCDF has no type for set to be saved as text."""
    for name, index in group.indexes.items():
        dtype = group.variables[name].dtype
        is_native = isinstance(dtype, np.dtype) and dtype.kind != "O"
        if is_native or isinstance(index, pd.MultiIndex) or all(isinstance(x, str) for x in index):
            continue
        old = group.variables[name]
        encoding = {"dtype": np.dtypes.StringDType()}
        labels = xr.Variable(old.dims, _objects(index), old.attrs, encoding)
        if not SAVES_OBJECTS:
            labels = xr.Variable(old.dims, [str(label) for label in index], old.attrs)
        group = group.assign_coords({name: labels})
    return group


def storage_faults(
    names: Iterable[str], dims: Mapping[str, Sequence[str | None]], coords: Mapping[str, Any]
) -> Iterator[tuple[str, str]]:
    """Yield each name, dim or label of these variables that netCDF cannot hold, and what it is."""
    for name in names:
        own = [dim for dim in dims.get(name) or () if dim]
        yield from ((str(each), "name") for each in (name, *own) if re.search(_BAD_NAME, str(each)))
        for dim in own:
            texts = (label for label in coords.get(dim, ()) if isinstance(label, str))
            yield from ((text, "label") for text in texts if re.search(_BAD_TEXT, text))


def names_that_netcdf4_refuses(
    names: Sequence[str], dims: Mapping[str, Sequence[str | None]]
) -> list[str]:
    """List the names and dims of these variables that only h5netcdf can save."""
    used = [str(each) for name in names for each in (name, *(dims.get(name) or ())) if each]
    return [each for each in used if re.search(_BAD_FOR_NETCDF4, each)]
