"""A comparison of models, as a picture."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_is._compat._arviz import Result
from pymc_is.core.errors._estimate import Estimate
from pymc_is.plots._axes import Axes, axes_for
from pymc_is.results._compare import compare

_COLUMNS = ("log_bayes_factor", "log_bayes_factor_se", "probability", "reliable")
#: Beyond this gap the axis turns logarithmic, so that near rivals stay apart.
_WIDEST_LINEAR = 50


def plot_compare(
    comparison: pd.DataFrame | Mapping[Any, Result], *, ax: Axes | None = None
) -> Axes:
    """Plot each model's log Bayes factor over the first, its 95% interval and its probability.

    Parameters
    ----------
    comparison : DataFrame or dict
        The table from `compare`, or the fits to give it.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    table = comparison if isinstance(comparison, pd.DataFrame) else compare(comparison)
    if missing := [column for column in _COLUMNS if column not in table]:
        raise ValueError(
            f"The table has no column {missing[0]!r}. Give the one that pymc_is.compare returns."
        )
    if table.empty:
        raise ValueError("The table has no rows to plot.")
    ax = axes_for(ax)
    value, se, probability = (table[column].to_numpy(float) for column in _COLUMNS[:3])
    reliable, rows = table["reliable"].to_numpy(bool), np.arange(len(table))
    dof = np.array([table.attrs.get("dof", {}).get(name, math.inf) for name in table.index])
    half = Estimate(0.0, np.nan_to_num(se, posinf=0), dof=dof).interval()[1]
    ax.axvspan(-math.log(10), math.log(10), color="0.92", label="Within a factor of 10")
    ax.axvline(0, color="0.5", linewidth=0.8)
    for chosen, style, color, label in (
        (reliable, "o", "C0", "Estimate and 95% interval"),
        (~reliable, "X", "C3", "Not reliable"),
    ):
        if chosen.any():
            ax.hlines(rows[chosen], 0, value[chosen], color=color, linewidth=0.8, linestyle=":")
            shown = value[chosen], rows[chosen]
            ax.errorbar(*shown, xerr=half[chosen], fmt=style, color=color, capsize=4, label=label)
    labels = [f"{name}\n{_shown(p)}" for name, p in zip(table.index, probability, strict=True)]
    ax.set_yticks(rows, labels, parse_math=False)
    ax.set_ylim(len(table) - 0.3, -0.5)
    ax.set_ylabel("Model and its posterior probability")
    ax.set_xlabel("Log Bayes factor over the most probable model")
    if np.abs(value[np.isfinite(value)]).max(initial=0) > _WIDEST_LINEAR:
        ax.set_xscale("symlog", linthresh=10)
        ax.autoscale(axis="x")
    ax.set_title("Evidence for each model")
    ax.legend(loc="best", fontsize="small")
    return ax


def _shown(probability: float) -> str:
    if probability < 0.001:
        return "p < 0.001"
    return "p > 0.999" if probability > 0.999 else f"p = {probability:.3f}"
