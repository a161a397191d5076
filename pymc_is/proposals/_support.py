"""Find out whether the target has mass where a proposal never draws.

Such a gap leaves no trace in the weights. So draws of the proposal are moved, one coordinate at a
time, by symmetric jumps of many sizes. The rate at which a Metropolis chain on the target would
accept jumps into the gap is at most the target's mass there, and is zero if it has none.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.special import softmax

from pymc_is.core._protocols import Array, Rng
from pymc_is.core._thresholds import MAX_GAP_RATE
from pymc_is.core.errors._codes import Problem
from pymc_is.model._compiled import CompiledModel
from pymc_is.model.prior._draw_plan import pilot_size
from pymc_is.proposals._prior import DeclaredPart, ForwardProposal

_JUMPS_FOR_EACH_DRAW = 4


def _jump(
    starts: Array, columns: Array, spread: Array, discrete: Array, rng: Rng
) -> tuple[Array, Array]:
    """Return `starts` with one of `columns` moved in each row, and which one it was."""
    n = len(starts)
    moved = rng.choice(columns, n)
    unit = np.where(rng.random(n) < 0.7, spread[moved], 1.0)
    step = unit * 10 ** rng.uniform(-0.5, 2, n) * rng.standard_normal(n)
    step = np.where(discrete[moved], np.sign(step) * np.ceil(np.abs(step)), step)
    ends = starts.copy()
    ends[np.arange(n), moved] += step
    return ends, moved


def _in_gap(target: CompiledModel, declared_part: DeclaredPart, points: Array) -> Array:
    return ~(
        declared_part.logp(target.constrain(points, declared_part.names, double=True)) > -np.inf
    )


def _log_target(terms: Array) -> Array:
    logp = terms.sum(axis=1)
    return np.where(np.isfinite(logp), logp, -np.inf)


def _rates(
    proposal: ForwardProposal, declared_part: DeclaredPart, target: CompiledModel, rng: Rng
) -> Array:
    """Return the rate of accepted jumps into a gap, along each coordinate."""
    none = np.zeros(target.size)
    columns = np.concatenate(
        [np.arange(target.size)[v.slice] for v in target.variables if v.name in declared_part.names]
    )
    points = proposal.draw(rng, pilot_size(target.graph)).points
    points = points[~np.isnan(points).any(axis=1)]
    if not len(points) or not len(columns):
        return none
    spread = np.subtract(*np.quantile(points, [0.75, 0.25], axis=0))
    spread[spread == 0] = 1.0
    trials = _jump(points, columns, spread, target.discrete, rng)[0]
    # A user's `logp` may fail outside the target's support, such as beyond the end of a table.
    with suppress(Exception):
        if not _in_gap(target, declared_part, trials).any():
            return none

    terms = target.terms(points)
    logp = _log_target(terms)
    log_weights = logp - proposal.log_density(points, terms)
    if not np.isfinite(log_weights).any():
        return none
    weights = softmax(np.where(np.isfinite(log_weights), log_weights, -np.inf))
    chosen = rng.choice(len(points), _JUMPS_FOR_EACH_DRAW * pilot_size(target.graph), p=weights)
    ends, moved = _jump(points[chosen], columns, spread, target.discrete, rng)
    accepted = np.exp(np.minimum(_log_target(target.terms(ends)) - logp[chosen], 0))
    gap = accepted > 0
    if gap.any():
        gap[gap] = _in_gap(target, declared_part, ends[gap])
    return np.bincount(moved[gap], accepted[gap], target.size) * len(columns) / len(chosen)


def support_problems(
    proposal: ForwardProposal, declared_part: DeclaredPart, target: CompiledModel, rng: Rng
) -> Sequence[str]:
    """Return a sentence for each variable of `declared_part` that leaves out mass of the target."""
    with np.errstate(all="ignore"):
        rates = _rates(proposal, declared_part, target, rng)
    return [
        Problem(
            "support",
            f"The proposal for {variable.name!r} does not cover the target's support: the target "
            "has mass where the proposal never draws, so estimates leave that region out. Use a "
            "proposal with a wider support.",
        )
        for variable in target.variables
        if rates[variable.slice].sum() > MAX_GAP_RATE
    ]
