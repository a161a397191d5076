"""How a run went, stage by stage."""

import numpy as np

from pymc_is._compat._arviz import Result, to_groups
from pymc_is.plots._axes import Axes, axes_for


def plot_stages(idata: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the ESS and the running log Z of each chain, against the step or stage.

    A deep dip in the ESS shows where the proposal fails, and log Z curves that part show where
    the error arises.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result with a ``stages`` group, as from `sample_sequential` or `sample_smc`.
    ax : Axes, optional
        Where to draw the ESS. Log Z goes on a twin of it.

    Returns
    -------
    Axes
    """
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

    stages = to_groups(idata).get("stages")
    if stages is None or not {"ess", "log_normalizer"} <= set(stages.data_vars):
        raise ValueError(
            "idata has no stages to plot. They come from sample_sequential and sample_smc."
        )
    stages = stages.transpose("stage", "chain", ...)
    ess, log_z = stages["ess"].values, stages["log_normalizer"].values
    by_step = "step" in stages
    x = stages["step"].values if by_step else np.indices(ess.shape)[0]
    ax = axes_for(ax)
    marker = "." if len(ess) <= 40 else ""
    ax.plot(x, ess, color="C0", linewidth=1, alpha=0.6, marker=marker)
    handles = [Line2D([], [], color="C0", label="ESS"), Line2D([], [], color="C1", label="log Z")]
    if "resampled" in stages:
        after = stages["resampled"].values[1:] == 1
        if 0 < after.sum() < np.isfinite(ess[1:]).sum():
            points = x[:-1][after], ess[:-1][after]
            handles += ax.plot(*points, "v", color="black", markersize=3, label="then resampled")
    twin = ax.twinx()
    twin.plot(x, log_z, color="C1", linewidth=1, marker=marker)
    twin.set_ylabel("Running log Z", color="C1")
    ax.set_ylabel("Effective sample size", color="C0")
    ax.set_ylim(bottom=0)
    ax.set_xlabel("Step" if by_step else "Stage")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_title("ESS and running log Z, a line for each chain")
    ax.legend(handles=handles, loc="lower center", ncols=3, fontsize="small")
    return ax
