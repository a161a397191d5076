"""How a run went, stage by stage."""

import numpy as np
import xarray as xr

from pymc_is._compat._arviz import Result, to_groups
from pymc_is.core._protocols import Array
from pymc_is.plots._axes import Axes, axes_for
from pymc_is.results._evidence import read_evidence


def plot_stages(idata: Result, *, ax: Axes | None = None) -> Axes:
    """Plot each chain's ESS by stage and, below it, how far its log Z is from that of the others.

    A deep dip in the ESS shows where the proposal fails. For a sequential target the lower panel
    goes by step, and where its curves part is where the error arises. Otherwise it has the final
    estimate of each chain, since tempered chains do not share their temperatures.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result with a ``stages`` group, as from `sample`, `sample_smc` or `sample_sequential`.
    ax : Axes, optional
        Where to draw the ESS. The lower panel takes part of its room.

    Returns
    -------
    Axes

    Examples
    --------
    >>> fit = pmis.sample_sequential(pmis.SelfAvoidingWalk(10), random_seed=1, progressbar=False)
    >>> ax = pmis.plot_stages(fit)
    >>> ax.get_title()
    'ESS and log Z of each chain'
    """
    from matplotlib.ticker import MaxNLocator

    groups = to_groups(idata)
    stages = groups.get("stages")
    if stages is None or not {"ess", "log_normalizer"} <= set(stages.data_vars):
        raise ValueError(
            "idata has no stages to plot. They come from sample, sample_smc and sample_sequential."
        )
    stages = stages.transpose("stage", "chain", ...)
    ess, chains, by_step = stages["ess"].values, stages.sizes["chain"], "step" in stages
    x = (
        _steps(stages, groups.get("filtered", xr.Dataset()))
        if by_step
        else np.indices(ess.shape)[0] + 1
    )
    ax, lower = _panels(axes_for(ax), by_step)
    marker = "." if len(ess) <= 40 else ""
    ax.plot(x, ess, linewidth=1, marker=marker, label=[f"chain {i}" for i in range(chains)])
    if by_step and "resampled" in stages:
        after = stages["resampled"].values[1:] == 1
        if 0 < after.sum() < min(np.isfinite(ess[1:]).sum(), 200):
            points = x[:-1][after], ess[:-1][after]
            ax.plot(*points, "v", color="black", markersize=3, label="then resampled")
    ax.set(ylabel="Effective\nsample size", title="ESS and log Z of each chain")
    ax.set_ylim(0, 1.3 * np.nanmax(ess))
    if chains <= 8:
        ax.legend(loc="upper center", ncols=5, fontsize="small", columnspacing=1)
    if by_step:
        log_z = np.ma.masked_invalid(stages["log_normalizer"].values)
        gaps = log_z - log_z.mean(axis=1, keepdims=True) * (chains > 1)
        lower.plot(x, gaps.filled(np.nan), linewidth=1, marker=marker)
        label = "Running log Z less\nthe chains' mean" if chains > 1 else "Running log Z"
        lower.set(xlabel="Step", ylabel=label)
        ax.tick_params(labelbottom=False)
    else:
        ax.set_xlabel("Stage")
        _final_estimates(idata, lower)
    for each in (ax, lower) if x.dtype.kind != "M" else ():
        each.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def _final_estimates(idata: Result, ax: Axes) -> None:
    found = read_evidence(idata)
    pooled = found.normalizer
    for chain, log_z in enumerate(found.chain_log_z):
        ax.plot(chain, log_z - pooled.value, "o")
    half = np.nan_to_num(pooled.interval()[1] - pooled.value, posinf=0)
    ax.axhspan(-half, half, color="0.9", label=f"95% interval of all: {pooled._rounded()}")
    ax.axhline(0, color="0.5", linewidth=0.8, zorder=1)
    ax.set(xlabel="Chain", ylabel="Final log Z less\nthat of all chains")
    ax.margins(y=0.4)
    ax.legend(loc="upper center", fontsize="small")


def _panels(ax: Axes, share: bool) -> tuple[Axes, Axes]:
    """Give the lower half of the room of `ax` to new axes."""
    place = ax.get_subplotspec()
    if place is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.52 * height, width, 0.48 * height))
        lower = ax.figure.add_axes(
            (left, bottom, width, 0.48 * height), sharex=ax if share else None
        )
    else:
        grid = place.subgridspec(2, 1)
        ax.set_subplotspec(grid[0])
        lower = ax.figure.add_subplot(grid[1], sharex=ax if share else None)
    return ax, lower


def _steps(stages: xr.Dataset, filtered: xr.Dataset) -> Array:
    """Return the ``(stage, chain)`` steps: their labels, if they were given numbers or dates."""
    labels = filtered["step"].values if "step" in filtered.coords else np.empty(0)
    is_labelled = len(labels) == stages.sizes["stage"] and labels.dtype.kind in "iufM"
    if is_labelled and not np.array_equal(labels, np.arange(len(labels))):
        return labels[np.indices(stages["step"].shape)[0]]
    return stages["step"].values
