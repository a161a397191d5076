"""The container of a result: `InferenceData` with ArviZ 0.x, and `DataTree` with ArviZ 1.x."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from importlib.util import find_spec
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import xarray as xr

from pymc_is._checks import model_hint
from pymc_is._compat._labels import names_that_netcdf4_refuses, storable, storage_faults

#: What `pm.sample` returns on the installed stack.
Result: TypeAlias = Any

USES_DATATREE = int(version("arviz").partition(".")[0]) >= 1


@contextmanager
def _temporary_user_cache() -> Iterator[None]:
    before = os.environ.get("XDG_CACHE_HOME")
    with TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            yield
        finally:
            del os.environ["XDG_CACHE_HOME"]
            if before is not None:
                os.environ["XDG_CACHE_HOME"] = before


if not USES_DATATREE:  # ArviZ 1.x is slow to import, and a DataTree needs none of it
    try:
        import arviz as az
    except OSError:  # on import it dates a notice in the user's cache, which may be read-only
        with _temporary_user_cache():
            import arviz as az


def from_groups(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any] | None = None) -> Result:
    """Build the installed stack's kind of result, which saves to netCDF whatever its labels."""
    groups = {name: storable(group) for name, group in groups.items()}
    if USES_DATATREE:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(attrs or {})), **groups})
    return az.InferenceData(attrs=attrs, **groups)


def to_groups(result: Any, argument: str = "idata") -> dict[str, xr.Dataset]:
    """Return the groups of either kind of result, on either stack. They share its arrays."""
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    if not USES_DATATREE and isinstance(result, az.InferenceData):
        return {name: result[name] for name in result.groups()}
    raise TypeError(
        f"{argument} must be the InferenceData or DataTree that a sampler returns, not "
        f"a {type(result).__name__}.{model_hint(result)}"
    )


def is_result(value: Any) -> bool:
    """Say whether `value` is either kind of result."""
    kinds = (xr.DataTree,) if USES_DATATREE else (xr.DataTree, az.InferenceData)
    return isinstance(value, kinds)


def with_groups(trace: Result, groups: Mapping[str, xr.Dataset]) -> Result:
    """Return a new result that shares the arrays of `trace`, with `groups` added or replaced."""
    if USES_DATATREE:
        result = trace.copy()
        for name, group in groups.items():
            result[name] = xr.DataTree(group)
        for node in result.children.values():
            node.dataset = storable(node.to_dataset(inherit=False))
        return result
    kept = {name: group.copy() for name, group in to_groups(trace).items()}
    return from_groups({**kept, **groups}, dict(trace.attrs))


def check_storable(
    names: Iterable[str], dims: Mapping[str, Sequence[str | None]], coords: Mapping[str, Any]
) -> str | None:
    """Refuse what a result cannot hold. Return a warning's text for what it could not save."""
    names = list(names)
    faults = list(storage_faults(names, dims, coords))
    fatal = [x for x in faults if USES_DATATREE and x[1] == "name" and "/" in x[0]]
    if not faults:
        # xarray saves by the package netCDF4 if that is installed, and ArviZ 0.x never does.
        odd = names_that_netcdf4_refuses(names, dims) if USES_DATATREE else []
        if not (odd and find_spec("netCDF4")):
            return None
        return (
            f"The package netCDF4 cannot save the name {odd[0]!r}. Rename it, or save with "
            "to_netcdf(path, engine='h5netcdf')."
        )
    text, kind = (fatal or faults)[0]
    message = (
        f"The {kind} {text!r} cannot be saved to netCDF, which takes no NUL or broken Unicode, and "
        "no name that is empty or '.', or that holds '/'. Rename it."
    )
    if fatal:
        raise ValueError(message)
    return message
