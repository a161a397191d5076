"""A comparison of models, as a picture."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_is._compat._arviz import Result
from pymc_is.core._protocols import Array
from pymc_is.core.errors._estimate import Estimate
from pymc_is.plots._axes import Axes, axes_for, literal, mark_bayes_factors
from pymc_is.results._compare import compare

_COLUMNS = ("log_bayes_factor", "log_bayes_factor_se", "probability", "reliable")
#: The axis reaches the models within this of the best, and further ones that do not widen it more
#: than so many times.
_RIVALS, _MOST_WIDENING = 10, 2


def plot_compare(
    comparison: pd.DataFrame | Mapping[Any, Result],
    *,
    reference: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each model's log Bayes factor, with its 95% interval and the model's probability.

    The axis covers the close rivals. A model far behind them gets an arrow and its figure.

    Parameters
    ----------
    comparison : DataFrame or dict
        The table from `compare`, or the fits to give it.
    reference : optional
        With fits, as in `compare`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> models, fits = {}, {}
    >>> for name, sd in {"narrow": 1, "wide": 10}.items():
    ...     with pm.Model() as models[name]:
    ...         y = pm.Normal("y", pm.Normal("x", 0, sd), 1, observed=1.0)
    ...         fits[name] = pmis.sample(random_seed=1, progressbar=False)
    >>> ax = pmis.plot_compare(fits)
    >>> ax.get_xlabel()
    'Log Bayes factor over narrow'
    """
    if not isinstance(comparison, pd.DataFrame):
        comparison, reference = compare(comparison, reference=reference), None
    if reference is not None:
        raise ValueError("The table has its reference already. Give reference= to compare.")
    table = comparison
    if missing := [column for column in _COLUMNS if column not in table]:
        raise ValueError(
            f"The table has no column {missing[0]!r}. Give the one that pymc_is.compare returns."
        )
    if table.empty:
        raise ValueError("The table has no rows to plot.")
    ax = axes_for(ax, size=(7, 1.9 + 0.45 * len(table)))
    value, se, probability = (table[column].to_numpy(float) for column in _COLUMNS[:3])
    reliable, rows = table["reliable"].to_numpy(bool), np.arange(len(table))
    dof = np.array([table.attrs.get("dof", {}).get(name, math.inf) for name in table.index])
    half = Estimate(0.0, np.nan_to_num(se, posinf=0), dof=dof).interval()[1]
    low, high = _limits(value)
    ax.axvspan(-math.log(10), math.log(10), color="0.92", label="Within a factor of 10")
    ax.axvline(0, color="0.5", linewidth=0.8)
    for chosen, style, color, label in (
        (reliable, "o", "C0", "Estimate and 95% interval"),
        (~reliable, "X", "C3", "Not reliable"),
    ):
        if chosen.any():
            shown = value[chosen], rows[chosen]
            ax.errorbar(*shown, xerr=half[chosen], fmt=style, color=color, capsize=4, label=label)
        for row in rows[chosen]:
            is_off = value[row] < low
            ax.annotate(
                ("← " if is_off else "") + f"{value[row]:,.2f}".replace("-", "−"),
                (low if is_off else value[row], row),
                (4, 0) if is_off else (0, 11),
                textcoords="offset points",
                ha="left" if is_off else "center",
                va="center",
                color=color,
                fontsize="small",
            )
    labels = [f"{name}\n{_shown(p)}" for name, p in zip(table.index, probability, strict=True)]
    ax.set_yticks(rows, labels, parse_math=False)
    ax.set(xlim=(low, high), ylim=(len(table) - 0.5, -0.7), title="Evidence for each model")
    ax.set_ylabel("Model and its posterior probability" if len(table) > 2 else "Model")
    base = table.attrs.get("reference", "the reference")
    ax.set_xlabel(literal(f"Log Bayes factor over {base}"))
    mark_bayes_factors(ax, "x")
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.6 / (0.9 + 0.45 * len(table))),
        ncols=3,
        fontsize="small",
    )
    return ax


def _limits(value: Array) -> tuple[float, float]:
    finite = value[np.isfinite(value)]
    best = finite.max(initial=-np.inf) if len(finite) else 0.0
    gaps = best - finite
    reach = _MOST_WIDENING * max(gaps[gaps <= _RIVALS].max(initial=0), 3)
    span = max(gaps[gaps <= reach].max(initial=0), 3)
    return best - 1.15 * span, best + 0.15 * span


def _shown(probability: float) -> str:
    if probability < 0.001:
        return "probability under 0.1%"
    return "probability over 99.9%" if probability > 0.999 else f"probability {probability:.1%}"
