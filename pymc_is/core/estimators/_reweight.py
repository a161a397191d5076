"""Moving weighted particles to a new target: in one step if that can be trusted.

Weights cannot show mass where the old particles never went, as under a wider prior. So one step
counts only if bridge sampling, whose own draws do reach further, confirms it.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_is.core._protocols import Array, Proposal, Runner, Target
from pymc_is.core._thresholds import DRIFT_Z_REWEIGHT, MAX_MISSED_MASS, REWEIGHT_GAP_Z
from pymc_is.core.errors._averages import Weighted, mean_weight, pool_chains
from pymc_is.core.errors._estimate import Estimate, difference, with_problems
from pymc_is.core.estimators._bridge import bridge, fit_bridge_proposal, missed_mass
from pymc_is.core.weights._log_weights import scaled
from pymc_is.core.weights._resampling import resample

_MOST_CHECKED = 8000
_BRIDGE_DRAWS = 8192


def one_step(old: Estimate, weighted: Weighted, log_ratio: Array) -> tuple[Estimate, Weighted]:
    """Return the new log Z and weights, given the old ones and the log of new over old density.

    The error is that of the new weights, plus whatever part of the old error the old weights did
    not show: all of it if they were equal, and none if they were plain importance weights.
    """
    before = mean_weight(weighted)
    log_weight = weighted.log_weight + log_ratio + (old.value - before.value)
    moved = replace(weighted, log_weight=log_weight)
    after = mean_weight(moved)
    hidden = math.sqrt(max(old.se**2 - before.se**2, 0.0))
    estimate = difference(after, Estimate(0.0, hidden, dof=old.dof))
    chains = len(log_weight)
    if weighted.interacting and chains > 1:
        se = np.full(chains, estimate.se * math.sqrt(chains))
        pooled = pool_chains(moved.chain_log_z, se, estimate.dof)
        estimate = with_problems(replace(estimate, se=pooled.se, dof=pooled.dof), pooled.problems)
    # Weights cannot make dependent particles worth more than they were.
    return replace(
        estimate, ess=after.ess * min(np.nan_to_num(old.ess / before.ess, nan=1), 1)
    ), moved


def objection(
    target: Target,
    prior: Proposal,
    points: Array,
    log_weight: Array,
    estimate: Estimate,
    runner: Runner,
) -> str | None:
    """Say why weighted ``(n, size)`` points, or their log Z, are not the target's, if so."""
    count = min(max(len(points), 400), _MOST_CHECKED) // 4
    rows = resample(runner.rng(), scaled(log_weight)[0], 4 * count).reshape(4, count)
    proposal = fit_bridge_proposal(target, points[rows], runner)
    if proposal.drift.z > DRIFT_Z_REWEIGHT:
        return "the weighted particles do not follow the new target"
    bridged = bridge(target, proposal, _BRIDGE_DRAWS, runner)
    gap = difference(bridged.estimate, estimate)
    if bridged.estimate.problems or not abs(gap.value) <= REWEIGHT_GAP_Z * gap.se + 1e-6:
        return f"bridge sampling did not confirm its log Z (a gap of {gap.value:.2g})"
    if missed_mass(target, prior, proposal.mixture, bridged, runner) > MAX_MISSED_MASS:
        return "the new target has mass where the old fit has no particles"
    return None
