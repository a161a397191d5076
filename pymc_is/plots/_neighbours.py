"""Pictures of the folds of a cross-validation, and of a curve over priors."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_is.plots._axes import Axes, axes_for, literal, mark_bayes_factors
from pymc_is.results._cross_validation import check_cross_validation

#: The most folds that are named on the axis, and the most that get error bars.
_MOST_NAMED, _MOST_BARS = 30, 300


def plot_folds(scores: Any, *, ax: Axes | None = None) -> Axes:
    """Plot each fold's log predictive density, with its 95% Monte Carlo interval and its method.

    Parameters
    ----------
    scores : ELPDData
        From `cross_validate`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=[1.0, 2.0, 0.0])
    ...     fit = pmis.sample(random_seed=1, progressbar=False)
    ...     scores = pmis.cross_validate(fit, random_seed=1, progressbar=False)
    >>> pmis.plot_folds(scores).get_ylabel()
    'Log predictive density'
    """
    check_cross_validation(scores)
    ax, folds = axes_for(ax, size=(7, 3.6)), scores.folds
    places, is_few = np.arange(len(folds)), len(folds) <= _MOST_BARS
    kinds = folds["method"].where(folds["reliable"], "not reliable").to_numpy()
    styles = {
        "weights": "C0o",
        "transport": "C1s",
        "smc": "C2D",
        "refit": "C4^",
        "not reliable": "C3X",
    }
    for kind, style in styles.items():
        if (chosen := kinds == kind).any():
            half = (
                1.96 * np.nan_to_num(folds["se"].to_numpy()[chosen], posinf=0) if is_few else None
            )
            shown = places[chosen], folds["elpd"].to_numpy()[chosen], half
            ax.errorbar(*shown, fmt=style, markersize=5 if is_few else 2, label=kind)
    if len(folds) <= _MOST_NAMED:
        labels = list(map(str, folds.index))
        is_long = max(map(len, labels)) * len(labels) > 70
        ax.set_xticks(places, labels, parse_math=False, rotation=90 if is_long else 0)
    ax.set(xlabel="Fold", ylabel="Log predictive density", title="Each fold, predicted without it")
    ax.legend(fontsize="small")
    return ax


def plot_sensitivity(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the robustness curve: the Bayes factor, or else the log evidence, across the priors.

    Parameters
    ----------
    table : DataFrame
        From `sensitivity`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=1.0)
    ...     fit = pmis.sample(random_seed=1, progressbar=False)
    ...     table = pmis.sensitivity(fit, {"x": [0.5, 1, 2]}, random_seed=1, progressbar=False)
    >>> pmis.plot_sensitivity(table).get_ylabel()
    'Log evidence'
    """
    if not isinstance(table, pd.DataFrame) or not {"log_evidence", "se", "reliable"} <= set(table):
        raise TypeError("table must be the DataFrame that pymc_is.sensitivity returns.")
    if table.empty:
        raise ValueError("The table has no rows to plot.")
    ax, has_factor = axes_for(ax, size=(7, 4)), "log_bayes_factor" in table
    columns = ["log_bayes_factor", "log_bayes_factor_se"] if has_factor else ["log_evidence", "se"]
    values = table.index.get_level_values(-1)
    is_numeric = pd.api.types.is_numeric_dtype(values) and table.index.name != "model"
    curves = table.assign(at=values if is_numeric else np.arange(len(table)))
    names = table.index.get_level_values(0) if table.index.nlevels > 1 else np.zeros(len(table))
    for name, curve in curves.groupby(np.asarray(names), sort=False):
        at, value, se = curve.sort_values("at")[["at", *columns]].to_numpy(float).T
        label = literal(str(name)) if table.index.nlevels > 1 else None
        half, style = 1.96 * np.nan_to_num(se, posinf=0), "o-" if is_numeric else "o"
        ax.errorbar(at, value, half, fmt=style, markersize=4, label=label)
    if len(flagged := curves[~curves["reliable"]]):
        ax.plot(
            flagged["at"], flagged[columns[0]], "C3X", markersize=9, label="Not reliable", zorder=3
        )
    if not is_numeric:
        ax.set_xticks(curves["at"], list(map(str, values)), parse_math=False)
    elif values.min() > 0 and values.max() > 20 * values.min():
        ax.set_xscale("log")
    about = f" for {table.attrs['hypothesis']}" if table.attrs.get("hypothesis") else ""
    ax.set_xlabel(literal(str(table.index.names[-1])))
    ax.set_ylabel(literal(f"Log Bayes factor{about}") if has_factor else "Log evidence")
    ax.set_title("Sensitivity to the prior")
    if has_factor:
        mark_bayes_factors(ax, "y")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
