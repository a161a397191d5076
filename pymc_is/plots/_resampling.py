"""Draws before and after resampling."""

import numpy as np

from pymc_is._compat._arviz import Result, to_groups
from pymc_is.core.errors._averages import Weighted
from pymc_is.plots._axes import Axes, axes_for
from pymc_is.plots._proposed import bar_edges, density, horizontal, require_proposed
from pymc_is.results._evidence import read_evidence
from pymc_is.results._particles import Quantity, scalar_values


def plot_resampling(idata: Result, x: Quantity | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the draws as they left the proposal, and as they are in ``posterior``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample`, `sample_importance`, `sample_sir` or `sample_rejection`.
    x : str or callable, optional
        A scalar quantity, as in `expectation`. By default the first scalar variable.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=1.0)
    ...     fit = pmis.sample_importance(proposal="prior", random_seed=1, progressbar=False)
    >>> ax = pmis.plot_resampling(fit)
    >>> ax.get_xlabel()
    'x'
    """
    proposed = require_proposed(idata)
    x, name = horizontal(proposed.draws, x)
    posterior = to_groups(idata)["posterior"].rename(draw="particle")
    shape = posterior.sizes["chain"], posterior.sizes["particle"]
    before = proposed.values(x)
    after = scalar_values(posterior, Weighted(np.zeros(shape)), x).ravel()
    is_after = np.arange(len(before) + len(after)) >= len(before)
    edges, whole = bar_edges(np.r_[before, after], 1.0 * is_after, 1.0 * ~is_after)
    step = "rejection" if read_evidence(idata).method == "rejection" else "resampling"
    distinct = "" if whole else f", {len(np.unique(after)):,} distinct"
    first = "the first " if "pool" in to_groups(idata) else ""
    ax = axes_for(ax)
    ax.stairs(
        density(after, edges),
        edges,
        fill=True,
        color="C1",
        alpha=0.5,
        label=f"after: {len(after):,} draws of the target{distinct}",
    )
    ax.stairs(
        density(before, edges),
        edges,
        color="C0",
        linewidth=2,
        label=f"before: {first}{len(before):,} draws of the proposal",
    )
    ax.set(xlabel=name, ylabel="Probability" if whole else "Density")
    ax.set_title(f"Draws before and after {step}")
    ax.locator_params(axis="x", integer=whole)
    ax.margins(y=0.2)
    ax.legend(fontsize="small")
    return ax
