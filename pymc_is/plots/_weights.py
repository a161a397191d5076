"""The weights of a run."""

import math

import numpy as np

from pymc_is._compat._arviz import Result, to_groups
from pymc_is.core._thresholds import MAX_PARETO_K
from pymc_is.core.weights._log_weights import effective_size
from pymc_is.plots._axes import Axes, axes_for
from pymc_is.plots._proposed import has_proposed, is_equal_within_chains, read_proposed
from pymc_is.results._evidence import read_evidence

#: Weights below this share of the mean go in the first bar.
_SMALLEST, _SMALLEST_IF_EVEN = 1e-4, 1e-2


def plot_weights(idata: Result, *, ax: Axes | None = None) -> Axes:
    """Plot how the draws, and their total weight, are spread over the size of the weights.

    With a good proposal the two histograms lie on each other, near 1. Weight far to the right of
    the draws is carried by a few of them.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of any sampler. If it has a ``pool``, the bars are those of these first
        proposals, and the title's figures those of the whole run.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=1.0)
    ...     fit = pmis.sample_importance(proposal="prior", random_seed=1, progressbar=False)
    >>> ax = pmis.plot_weights(fit)
    >>> ax.get_ylabel()
    'Share in each bar'
    """
    from matplotlib.ticker import NullFormatter, PercentFormatter, StrMethodFormatter

    found, proposed = read_evidence(idata), read_proposed(idata)
    weighted, weight = proposed.weighted, proposed.weight
    is_even = effective_size(weighted.log_weight) > 0.2 * len(weight)
    smallest = _SMALLEST_IF_EVEN if is_even else _SMALLEST
    relative = np.maximum(weight * len(weight), smallest)
    alive = weight > 0
    low, high = min(relative[alive].min(), 0.45), max(relative.max(), 2.2)
    edges = np.geomspace(low / 1.001, high * 1.001, 51)
    ax = axes_for(ax)
    zeros = f" ({100 * (1 - alive.mean()):.2g}% more have weight zero)" if not alive.all() else ""
    draws = np.histogram(relative[alive], edges)[0] / len(weight)
    ax.stairs(draws, edges, fill=True, color="C0", alpha=0.5, label=f"share of the draws{zeros}")
    mass = np.histogram(relative, edges, weights=weight)[0]
    ax.stairs(mass, edges, color="C1", linewidth=2, label="share of the total weight")
    largest = f"largest weight: {100 * weight.max():.2g}% of the total"
    ax.axvline(relative.max(), color="black", linestyle=":", label=largest)
    z, k = found.normalizer, found.normalizer.pareto_k
    if math.isnan(k) and "weight_pareto_k" in (group := to_groups(idata)["evidence"]):
        k = float(group["weight_pareto_k"])
    title = f"ESS {z.ess:,.0f}" + (f" of {z.draws:,} draws" if z.draws else "")
    if math.isfinite(k):
        limit = "bridged" if found.method == "bridge" else f"limit {MAX_PARETO_K}"
        title += f", Pareto k {k:.2f} ({limit})"
    subject = "Weights" if has_proposed(idata) else "Weights since the last resampling"
    if not has_proposed(idata) and is_equal_within_chains(weighted):
        title = "They are equal within a chain: see plot_stages"
    verdict = "not reliable" if found.all_problems else "reliable"
    clipped = f" (those below {smallest:g} are in the first bar)" if low <= smallest else ""
    ax.set(xscale="log", xlabel=f"Weight over the mean weight{clipped}", ylabel="Share in each bar")
    ax.set(title=f"{subject}: {verdict}\n{title}", ylim=(0, 1.35 * max(draws.max(), mass.max())))
    if high / low < 1000:
        ax.set_xticks([t for t in np.outer([0.01, 0.1, 1, 10], [1, 2, 5]).flat if low <= t <= high])
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="upper left", fontsize="small")
    return ax
