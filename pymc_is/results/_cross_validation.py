"""The result of `cross_validate`: how it is built, saved and loaded."""

import json
import math
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_is._compat._elpd import ElpdFigures, elpd_data
from pymc_is._compat._labels import coordinate, texts_of
from pymc_is._version import __version__
from pymc_is.core.errors._estimate import Estimate

FORMAT_VERSION = 1
_TABLES = "folds", "rows"


def cross_validation(
    folds: pd.DataFrame, rows: pd.DataFrame, estimate: Estimate, shape: tuple[int, ...]
) -> Any:
    """Return ArviZ's result with ours added. `shape` is that of the folds, if they are rows.

    The `details` of `estimate` hold ``p``, the ``future`` and the ``horizon``.
    """
    scores, index, details = folds["elpd"].to_numpy(), folds.index, estimate.details
    if len(shape) > 1:
        dims = [name or f"row_dim_{axis}" for axis, name in enumerate(index.names)]
        places = np.arange(len(index)).reshape(shape)
        coords = {}
        for axis, dim in enumerate(dims):
            firsts = np.moveaxis(places, axis, 0).reshape(shape[axis], -1)[:, 0]
            coords[dim] = coordinate(index.get_level_values(axis)[firsts])
        pointwise = xr.DataArray(scores.reshape(shape), coords, dims)
    elif isinstance(index, pd.MultiIndex):
        pointwise = xr.DataArray(scores, {"row": np.arange(len(index))}, ["row"])
    else:
        pointwise = xr.DataArray(scores, {str(index.name): coordinate(index)}, [str(index.name)])
    with np.errstate(invalid="ignore"):
        se = math.sqrt(len(scores) * scores.var())
    future = None if math.isnan(details["future"]) else int(details["future"])
    figures = (
        se,
        details["p"],
        estimate.draws,
        not estimate.reliable,
        future,
        int(details["horizon"]),
    )
    return elpd_data(ElpdFigures(pointwise, *figures), folds=folds, rows=rows, estimate=estimate)


def check_cross_validation(scores: Any) -> None:
    """Refuse anything but a result of `cross_validate`."""
    if not isinstance(getattr(scores, "folds", None), pd.DataFrame):
        raise TypeError(
            f"scores must be what pymc_is.cross_validate returns, not a {type(scores).__name__}."
        )


def save_cross_validation(scores: Any, path: str | os.PathLike[str]) -> None:
    """Save a result of `cross_validate` as netCDF, which either version of ArviZ can load.

    Parameters
    ----------
    scores : ELPDData
        From `cross_validate`.
    path : str or path
        The file, which is replaced only once the new one is whole.

    Returns
    -------
    None
        `load_cross_validation` reads the file.

    Examples
    --------
    >>> import tempfile
    >>> with pm.Model(), tempfile.TemporaryDirectory() as folder:
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=[1.0, 2.0])
    ...     fit = pmis.sample(random_seed=1, progressbar=False)
    ...     scores = pmis.cross_validate(fit, random_seed=1, progressbar=False)
    ...     pmis.save_cross_validation(scores, f"{folder}/scores.nc")
    ...     loaded = pmis.load_cross_validation(f"{folder}/scores.nc")
    >>> loaded.folds.equals(scores.folds)
    True
    """
    check_cross_validation(scores)
    estimate, variables, coords = scores.estimate, {}, {}
    pointwise = scores.elpd_i if hasattr(scores, "elpd_i") else scores.loo_i
    about = {name: getattr(estimate, name) for name in ("value", "se", "dof", "draws", "problems")}
    about |= {"details": dict(estimate.details), "shape": pointwise.shape}
    for table in _TABLES:
        frame = getattr(scores, table)
        about[table] = [None if name is None else str(name) for name in frame.index.names]
        for column in frame:
            values = frame[column].to_numpy()
            variables[f"{table}_{column}"] = (
                table,
                values.astype(str) if column == "method" else values,
            )
        for level in range(frame.index.nlevels):
            labels = np.asarray(coordinate(frame.index.get_level_values(level)))
            is_stored = labels.dtype.kind != "O"
            coords[f"label_{table}_{level}"] = table, labels if is_stored else texts_of(labels)
    attrs = {"format_version": FORMAT_VERSION, "cross_validation": json.dumps(about)}
    partial = f"{os.fspath(path)}.partial"
    try:
        xr.Dataset(variables, coords, attrs).to_netcdf(partial, engine="h5netcdf")
        os.replace(partial, path)
    finally:
        if os.path.exists(partial):
            os.remove(partial)


def load_cross_validation(path: str | os.PathLike[str]) -> Any:
    """Load what `save_cross_validation` saved. It needs no model.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    ELPDData
        As from `cross_validate`. Labels that netCDF cannot hold come back as text.

    Examples
    --------
    >>> import tempfile
    >>> with pm.Model(), tempfile.TemporaryDirectory() as folder:
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=[0.5, 1.0, 2.0])
    ...     fit = pmis.sample(random_seed=1, progressbar=False)
    ...     scores = pmis.cross_validate(fit, groups=list("aba"), random_seed=1, progressbar=False)
    ...     pmis.save_cross_validation(scores, f"{folder}/groups.nc")
    ...     print(list(pmis.load_cross_validation(f"{folder}/groups.nc").folds.index))
    ['a', 'b']
    """
    if not os.path.exists(path):
        raise FileNotFoundError(f"There is no file {os.fspath(path)!r}.")
    stored = xr.load_dataset(path, engine="h5netcdf")
    if "cross_validation" not in stored.attrs:
        raise ValueError(f"{os.fspath(path)!r} was not saved by pymc_is.save_cross_validation.")
    if (version := int(stored.attrs["format_version"])) > FORMAT_VERSION:
        raise ValueError(
            f"The file has format {version}, and pymc_is {__version__} reads formats up to "
            f"{FORMAT_VERSION}. Upgrade pymc_is."
        )
    about, tables = json.loads(stored.attrs["cross_validation"]), []
    for table in _TABLES:
        names, prefix = about[table], f"{table}_"
        levels = [stored[f"label_{table}_{level}"].values for level in range(len(names))]
        index = pd.MultiIndex.from_arrays(levels, names=names)
        columns = {
            str(name).removeprefix(prefix): x.values
            for name, x in stored.items()
            if x.dims == (table,)
        }
        tables.append(pd.DataFrame(columns, index if len(names) > 1 else index.get_level_values(0)))
    figures = {name: about[name] for name in ("dof", "draws", "details")}
    estimate = Estimate(about["value"], about["se"], problems=tuple(about["problems"]), **figures)
    return cross_validation(tables[0], tables[1], estimate, tuple(about["shape"]))
