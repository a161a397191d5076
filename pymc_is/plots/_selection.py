"""Pictures of a variable selection."""

import numpy as np
import pandas as pd

from pymc_is._checks import check_count
from pymc_is._compat._arviz import Result
from pymc_is.plots._axes import Axes, axes_for
from pymc_is.results._selection import inclusion_probabilities, top_models


def _leading(idata: Result, predictors: int, ax: Axes | None) -> tuple[pd.DataFrame, Axes]:
    """Return the likeliest predictors, and axes with a row for each, the first at the top."""
    everything = inclusion_probabilities(idata)
    table = everything.sort_values("probability", ascending=False, kind="stable")
    table = table.head(check_count("predictors", predictors))
    given, ax = ax, axes_for(ax)
    if given is None:
        ax.get_figure(root=True).set_size_inches(7, 1.8 + 0.22 * len(table))  # type: ignore[union-attr]
    ax.set_yticks(range(len(table)), [name.replace("$", r"\$") for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    cut = len(table) < len(everything)
    ax.set_ylabel(
        f"The {len(table)} likeliest of {len(everything)} predictors" if cut else "Predictor"
    )
    return table, ax


def _titled(ax: Axes, title: str, table: pd.DataFrame) -> Axes:
    ax.set_title(title if table["reliable"].all() else f"{title} (NOT RELIABLE)")
    return ax


def plot_inclusion(idata: Result, *, predictors: int = 40, ax: Axes | None = None) -> Axes:
    """Plot each predictor's inclusion probability, with its 95% Monte Carlo interval.

    Parameters
    ----------
    idata : InferenceData or DataTree
        As for `inclusion_probabilities`.
    predictors : int
        The most predictors to show, likeliest first.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    table, ax = _leading(idata, predictors, ax)
    value, rows = table["probability"].to_numpy(), np.arange(len(table))
    for chosen, color, label in (
        (value > 0.5, "C0", "in the median model"),
        (value <= 0.5, "0.75", "not in it"),
    ):
        if chosen.any():
            ax.barh(rows[chosen], value[chosen], height=0.7, color=color, label=label)
    exact = not table["se"].any()
    if not exact:
        reach = [value - table["lower"], table["upper"] - value]
        label = "95% Monte Carlo interval"
        ax.errorbar(value, rows, xerr=reach, fmt="none", color="black", capsize=2, label=label)
    ax.axvline(0.5, color="0.3", linestyle=":", linewidth=1)
    ax.set_xlim(0, 1.01)
    ax.set_xlabel("Posterior probability of being in the model")
    ax.legend(loc="lower right", fontsize="small")
    return _titled(ax, "Inclusion probabilities" + ", exact" * exact, table)


def plot_top_models(
    idata: Result, n: int = 20, *, predictors: int = 40, ax: Axes | None = None
) -> Axes:
    """Plot a map of the most probable subsets: a column for each, as wide as it is probable.

    Parameters
    ----------
    idata : InferenceData or DataTree
        As for `top_models`.
    n : int
        The number of subsets.
    predictors : int
        The most predictors to show, likeliest first.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    from matplotlib.colors import ListedColormap

    models = top_models(idata, n)
    table, ax = _leading(idata, predictors, ax)
    included = np.column_stack([table.index.isin(names) for names in models["predictors"]])
    edges = np.append(0, models["probability"].cumsum())
    ax.pcolormesh(
        edges,
        np.arange(len(table) + 1) - 0.5,
        included,
        cmap=ListedColormap(["0.93", "C0"]),
        vmin=0,
        vmax=1,
        edgecolors="white",
        linewidth=0.5 if len(models) <= 100 else 0,
    )
    ax.set_xlim(0, edges[-1])
    ax.set_xlabel("Cumulative posterior probability: a column for each subset, best first")
    return _titled(ax, f"The {len(models)} most probable subsets (blue: predictor is in)", table)
