"""ArviZ's type for the result of cross-validation: a Series in 0.x, and a dataclass in 1.x."""

from importlib import import_module
from typing import Any, NamedTuple

import xarray as xr

from pymc_is._compat._arviz import USES_DATATREE


class ElpdFigures(NamedTuple):
    """What ArviZ wants to know. Forecasts have the `future` that the first is given."""

    pointwise: xr.DataArray
    se: float
    p: float
    draws: int
    warning: bool
    future: int | None
    horizon: int


def elpd_data(figures: ElpdFigures, **attributes: Any) -> Any:
    """Return the installed type, which ``az.compare`` takes, with further `attributes`."""
    pointwise, se, p, draws, warning, future, horizon = figures
    elpd, count = float(pointwise.sum(skipna=False)), pointwise.size
    shared = {"n_samples": draws, "n_data_points": count, "warning": warning}
    if not USES_DATATREE:
        from arviz import ELPDData

        entries: dict[str, Any] = {"elpd_loo": elpd, "se": se, "p_loo": p, **shared}
        entries |= {"loo_i": pointwise.rename("loo_i"), "scale": "log", "good_k": 0.7, **attributes}
        return ELPDData(data=list(entries.values()), index=list(entries))

    utils = import_module("arviz_stats.utils")
    own: dict[str, Any] = {"elpd": elpd, "se": se, "p": p, **shared, "scale": "log", "good_k": None}
    own["elpd_i"] = pointwise.rename("elpd_i")
    if not hasattr(utils, "ELPDDataLOO"):  # one class once served every kind
        found = utils.ELPDData(kind="loo", **own)
    elif future is None:
        found = utils.ELPDDataLOO(**own)
    else:
        steps = {"forecast_horizon": horizon, "min_observations": future}
        found = utils.ELPDDataLFO(**own, **steps, refits=[], n_refits=0)
    vars(found).update(attributes)
    return found
