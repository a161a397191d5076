"""Warped optimal bridge sampling.

Let l be the ratio of the unnormalised target to a normalised proposal, and let s be the share of
all draws that are the target's. Then Z solves

    mean of l / (s l + (1 - s) Z) over the proposal's = mean of Z / (s l + (1 - s) Z) over the rest.

Both kinds of term are bounded, so no tail can spoil the error. The target's draws count by their
effective number. Warping replaces l by its average over a point and that point's mirror image in
the centre of its component. That keeps Z, and cancels the skewness that the proposal cannot follow.

Where the target is an unbiased estimate, the denominators may keep its noise, as the equation holds
for any denominator that both sides share. The numerator is then a *twin*, with noise of its own.

The proposal is fitted to the first half of each chain. Only the second half enters the estimate.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_is.core._particles import (
    WeightedDraws,
    batch_size,
    draw_weighted,
    finite_or_zero,
    weigh,
    weighted_batches,
)
from pymc_is.core._protocols import Array, Chain, Proposal, Rng, Runner, Target
from pymc_is.core._thresholds import MIN_OVERLAP
from pymc_is.core.errors._autocorrelation import mean_se
from pymc_is.core.errors._averages import Weighted, mean_weight
from pymc_is.core.errors._checks import precision_problems
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate, difference, with_problems
from pymc_is.core.estimators._importance import blocks_per_chain
from pymc_is.core.estimators._missed_mass import mass_at_missed_modes
from pymc_is.core.mcmc._stationarity import Drift, drift
from pymc_is.core.mixtures._fit import fit_to_draws
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.weights._log_weights import log_mean_exp

_SEARCH_STARTS = 64
_PRIOR_DRAWS = 4096


class BridgeProposal(NamedTuple):
    """A mixture fitted to half of the draws, the ``(chain, draw, size)`` rest, and their drift."""

    mixture: StudentTMixture
    held_out: Array
    drift: Drift


class Bridged(NamedTuple):
    """Log Z, each chain's own, and what the checks need.

    `overlap` is the effective number of draws where the two densities overlap, and `log_ceiling`
    the largest log ratio of target to proposal among the target's draws.
    """

    estimate: Estimate
    chain_log_z: Array
    overlap: float
    log_ceiling: float


def fit_bridge_proposal(
    target: Target, points: Array, runner: Runner, twin: Target | None = None
) -> BridgeProposal:
    """Fit the proposal for ``(chain, draw, size)`` points, and test the others against it."""
    half, rng = points.shape[1] // 2, runner.rng()
    fitted, held_out = points[:, :half].reshape(-1, target.size), points[:, half:]
    weight = np.full(len(fitted), 1 / len(fitted))
    mixture = fit_to_draws(rng, target, fitted, weight, runner.cores)
    return BridgeProposal(
        mixture, held_out, drift(rng, target, mixture, held_out, runner.cores, twin)
    )


def bridge(
    target: Target, proposal: BridgeProposal, draws: int, runner: Runner, twin: Target | None = None
) -> Bridged:
    """Estimate log Z from the held-out points and about `draws` draws of the proposal."""
    mixture, (chains, n, size) = proposal.mixture, proposal.held_out.shape
    blocks = blocks_per_chain(runner.chains)
    block = 2 ** round(math.log2(max(draws / blocks / runner.chains, 1)))
    if block > batch_size(size):
        blocks, block = blocks * block // batch_size(size), batch_size(size)
    task = partial(_proposal_ratios, target, twin, mixture, blocks, block)
    outer = np.concatenate(runner.map(task, "bridge sampling"), axis=1)
    rng, flat = runner.rng(), proposal.held_out.reshape(-1, size)
    batches = np.split(flat, range(batch_size(size), len(flat), batch_size(size)))
    weighed = (weigh(target, mixture, points, runner.cores) for points in batches)
    parts = [
        (batch.log_weight, _warped(rng, target, None, mixture, batch, runner.cores)[0])
        for batch in weighed
    ]
    plain, warped = map(np.concatenate, zip(*parts, strict=True))
    return Bridged(*solve(warped.reshape(chains, n), *outer), float(plain.max()))


def _proposal_ratios(
    target: Target,
    twin: Target | None,
    mixture: StudentTMixture,
    blocks: int,
    block: int,
    chain: Chain,
) -> Array:
    batches = weighted_batches(target, mixture, [block] * blocks, chain, qmc=True)
    ratios = [_warped(chain.rng, target, twin, mixture, each, chain.threads) for each in batches]
    return np.stack(ratios, axis=1)


def _warped(
    rng: Rng,
    target: Target,
    twin: Target | None,
    mixture: StudentTMixture,
    batch: WeightedDraws,
    threads: int,
) -> Array:
    """Return the warped log ratios to the proposal: a row for the target, and one for any twin."""
    with np.errstate(all="ignore"):
        points = batch.particles.points
        noncentred = mixture.noncentring.forward(points)
        label = mixture.locate(noncentred).draw_component(rng) if len(mixture.shares) > 1 else 0
        centres = np.array([component.mean for component in mixture.components])[label]
        mirrored = mixture.joined(2 * centres - mixture.continuous(noncentred), noncentred)
        mirrored = mixture.noncentring.inverse(mirrored)
        pairs = [[batch.log_weight, weigh(target, mixture, mirrored, threads).log_weight]]
        if twin:
            pairs.append([weigh(twin, mixture, x, threads).log_weight for x in (points, mirrored)])
        return np.logaddexp.reduce(pairs, axis=1) - math.log(2)


def falling_root(function: Callable[[float], float], low: float, high: float) -> float:
    """Return where a falling function is zero, which is first sought from `low` to `high`."""
    margin = 1.0
    while function(low - margin) < 0 or function(high + margin) > 0:
        margin *= 4
    return float(optimize.brentq(function, low - margin, high + margin, xtol=1e-10, maxiter=2000))


def solve(inner: Array, outer: Array, twin: Array | None = None) -> tuple[Estimate, Array, float]:
    """Return log Z, each chain's own, and the effective number of draws in the overlap.

    `inner` holds the log ratios at the target's ``(chain, draw)`` draws, and `outer` those at the
    proposal's, with a row for each independent block. `twin` holds the twin's there.
    """
    centre = float(np.median(inner))
    if not (math.isfinite(centre) and np.isfinite(outer).any()):
        failed = Estimate(math.nan, math.inf, problems=(_poor_overlap(0.0),))
        return failed, np.full(len(inner), math.nan), 0.0
    inner, outer = inner - centre, outer - centre
    ess = mean_se(np.tanh(inner / (3 * np.median(np.abs(inner)) + 1e-300)))[1]
    odds, numerator = math.log(ess / outer.size), outer if twin is None else twin - centre

    def sides(log_z: float) -> tuple[Array, Array]:
        """The log terms of both sides, scaled so that their means are equal at the solution."""
        return (
            numerator - log_z + special.log_expit(log_z - outer - odds),
            special.log_expit(log_z - inner - odds),
        )

    def gap(log_z: float) -> float:
        above, below = sides(log_z)
        return log_mean_exp(above) - log_mean_exp(below)

    log_z = falling_root(gap, 0.0, 0.0)
    above, below = sides(log_z)
    log_share = log_mean_exp(below)
    blocks = special.logsumexp(above, axis=1)
    proposal_side = mean_weight(Weighted(blocks[None]))
    se, terms = mean_se(np.exp(below - log_share))
    # The error of an autocorrelation time is that of some ten times fewer independent terms.
    dof = max(terms / 10, 1.0)
    both = difference(replace(proposal_side, problems=()), Estimate(0.0, se, dof=dof))
    overlap = ess * math.exp(log_share)
    estimate = Estimate(centre + log_z, both.se, dof=both.dof)
    problems = precision_problems(both.se) if overlap >= MIN_OVERLAP else [_poor_overlap(overlap)]
    each = np.array([log_share - log_mean_exp(row) for row in below])
    return with_problems(estimate, problems), centre + log_z + each, overlap


def _poor_overlap(overlap: float) -> str:
    return Problem(
        "poor_overlap",
        f"The posterior and the proposal fitted to it overlap poorly: only {overlap:.1f} effective "
        f"draws lie in both, below {MIN_OVERLAP}. Use a longer trace, reparametrise the model, "
        "or use pymc_is.sample().",
    )


def missed_mass(
    target: Target, prior: Proposal, mixture: StudentTMixture, bridged: Bridged, runner: Runner
) -> float:
    """Roughly estimate the mass that the draws never visited, relative to the mass that they did.

    A mode search from the prior finds other peaks. Weighting its draws finds broad regions that
    have no peak, and works with discrete variables too.
    """
    log_z = bridged.estimate.value
    if not math.isfinite(log_z):
        return 0.0
    n = min(_PRIOR_DRAWS, batch_size(target.size))
    weighed = draw_weighted(target, prior, runner.rng(), n, runner.cores)
    alive = weighed.log_weight > -np.inf
    particles = weighed.particles.take(alive)
    if not alive.any():
        return 0.0
    with np.errstate(all="ignore"):
        ratio = finite_or_zero(particles.log_target - mixture.log_density(particles.points))
    unvisited = np.where(ratio > bridged.log_ceiling + 3, weighed.log_weight[alive], -np.inf)
    broad = math.exp(min(log_mean_exp(unvisited) - log_z, 300)) * alive.mean()
    starts, ceiling = particles.points[:_SEARCH_STARTS], bridged.log_ceiling
    peaks = mass_at_missed_modes(
        target, mixture, log_z, ceiling, starts, runner.rng(), runner.cores
    )
    return max(broad, peaks)
