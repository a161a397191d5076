"""Tempered SMC on subsets: where it starts, and how its moves are learnt.

The start is the prior on subsets, thinned if its draws are very large or mostly dependent. At each
stage the particles supply jumps (see `_moves`) and tell how many sweeps the chains need.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Rng, silent
from pymc_is.core.errors._autocorrelation import batch_means_time
from pymc_is.core.smc._tempering import Moved, Tempered
from pymc_is.core.weights._resampling import resample
from pymc_is.selection.linear._factor import fit_subsets, new_factor
from pymc_is.selection.linear._moves import (
    LONGEST_JUMP,
    SweepSettings,
    grow_jumps,
    new_scratch,
    run_chains,
)
from pymc_is.selection.linear._regression_problem import RegressionProblem
from pymc_is.selection.linear._subset_prior import SubsetPrior

#: The number of particles that one Markov chain leaves.
CHAIN_LENGTH = 30

_LARGEST_START = 100  # the mean number of units in a subset of the first stage
_WATCHED = 192  # the number of indicators, the most uncertain, whose dependence is learnt
_NEIGHBOURS = 10
_TARGET_TIME = 4.0  # the autocorrelation time, in particles, that the slowest indicator should have
#: The sweeps between particles. Below 1 it is one sweep, with that share of the jumps.
_LEAST_EFFORT = 0.05


def choose_start(
    rng: Rng, problem: RegressionProblem, prior: SubsetPrior, favoured: Array, chance: float
) -> SubsetPrior:
    """Return the prior, thinned if need be, with each `favoured` unit in with at least `chance`.

    Predictors that only matter together are then drawn together, however sparse the prior is.
    """
    start = _thinned(rng, problem, _with_parents(rng, problem, prior))
    count = np.clip(_mean_count(start, 0.0), 1e-9, problem.units - 1e-9)
    reach = np.abs(start.log_odds).max() + 60
    shift = optimize.brentq(
        lambda c: special.expit(start.log_odds + c).sum() - count, -reach, reach
    )
    boost = favoured * np.maximum(special.logit(chance) - start.log_odds - shift, 0)
    if boost.max() < 0.1:
        return start
    return _thinned(rng, problem, SubsetPrior(start.log_odds + boost, start.by_count))


def _with_parents(rng: Rng, problem: RegressionProblem, prior: SubsetPrior) -> SubsetPrior:
    """Raise the odds of parents, and lower those of the rest, until most draws respect heredity."""
    if not len(problem.edges):
        return prior
    depth = np.bincount(problem.edges[:, 0], minlength=problem.units)
    lift = np.where(np.isin(np.arange(problem.units), problem.edges[:, 1]), 1 / (1 + depth), -0.1)
    for step in range(200):
        start = SubsetPrior(prior.log_odds + step / 2 * lift, prior.by_count)
        if problem.allows(start.draw(rng, 100)).mean() >= 0.6:
            break
    return start


def _mean_count(prior: SubsetPrior, penalty: float) -> float:
    counts = np.arange(len(prior.log_count_mass))
    return float(special.softmax(prior.log_count_mass - penalty * counts) @ counts)


def _thinned(rng: Rng, problem: RegressionProblem, prior: SubsetPrior) -> SubsetPrior:
    """Tilt `prior` by the least penalty that makes its draws small and mostly possible."""
    least = np.argmax(prior.log_count_mass > -np.inf)

    def excess(penalty: float, wanted: float) -> float:
        return _mean_count(prior, penalty) - least - wanted

    penalty, start, wanted = 0.0, prior, min(excess(0.0, 0.0), _LARGEST_START)
    while True:
        if wanted > 0 and excess(penalty, wanted) > 1e-6:
            high = penalty + 1
            while excess(high, wanted) > 0:
                high *= 2
            penalty = optimize.brentq(excess, penalty, high, args=(wanted,))
            start = prior.tilted(penalty)
        if wanted < 0.5 or np.isfinite(fit_subsets(problem, start.draw(rng, 100))[0]).mean() >= 0.4:
            return start
        wanted *= 0.75


def similar_pairs(problem: RegressionProblem) -> tuple[Array, Array]:
    """Return jumps on pairs of correlated predictors, and the probability of trying each.

    Such a pair may stand in for each other, or explain the response only together.
    """
    units, y = problem.units, len(problem.gram) - 1
    pairs, weights, most = [], [], min(_NEIGHBOURS, units - 1)
    for unit in range(units if most > 0 else 0):
        columns = problem.members[problem.starts[unit] : problem.starts[unit + 1]]
        by_column = np.square(problem.gram[columns, :y]).max(axis=0)
        overlap = np.maximum.reduceat(by_column[problem.members], problem.starts[:-1])
        overlap[unit] = -1
        nearest = np.argpartition(overlap, -most)[-most:]
        pairs.append(np.column_stack([np.full(most, unit), nearest]))
        weights.append(overlap[nearest] + 0.01)
    if not pairs:
        return np.empty((0, LONGEST_JUMP), np.int32), np.empty(0)
    both, weight = 2 * np.concatenate(pairs), np.concatenate(weights)
    jumps = np.full((2 * len(both), LONGEST_JUMP), -1, np.int32)
    jumps[:, :2] = np.concatenate([both + [1, 0], both])
    chance, kin = np.concatenate([weight, weight / 4]) / weight.sum(), _family_jumps(problem.edges)
    chance = np.append(chance, np.full(len(kin), 1 / max(len(kin), 1)))
    return np.vstack([jumps, kin]), chance / chance.sum()


def _family_jumps(edges: Array) -> Array:
    """Return jumps that bring in an interaction with one of its parents, or with all."""
    families = [[unit, *edges[edges[:, 0] == unit, 1]] for unit in np.unique(edges[:, 0])]
    sets = [*edges.tolist(), *(each for each in families if 2 < len(each) <= LONGEST_JUMP)]
    jumps = np.full((len(sets), LONGEST_JUMP), -1, np.int32)
    for jump, units in zip(jumps, sets, strict=True):
        jump[: len(units)] = 2 * np.array(units)
    return jumps


@dataclass(frozen=True)
class SubsetKernel:
    """The `Kernel` that tempers from `origin` to the prior times the score.

    `origin` and `prior` differ only in their log odds. `sweeps` is the number between two
    particles, or None to adapt it up to `most_sweeps`. `report` gets the temperature.
    """

    problem: RegressionProblem
    prior: SubsetPrior
    origin: SubsetPrior
    pairs: tuple[Array, Array]
    draws: int
    sweeps: int | None
    most_sweeps: int
    report: Callable[[float], None] = silent

    @property
    def _length(self) -> int:
        return max(1, min(CHAIN_LENGTH, math.isqrt(self.draws)))

    @property
    def _chains(self) -> int:
        return -(-self.draws // self._length)

    def _particles_of(self, subsets: Array, scores: Array) -> Particles:
        log_start = self.origin.log_density(subsets) - self.origin.log_mass
        return Particles(subsets, log_start, self.prior.log_density(subsets) + scores)

    def start(self, rng: Rng) -> Moved:
        n = max(self.draws, 100)
        subsets = self.origin.draw(rng, n)
        scores = fit_subsets(self.problem, subsets)[0]
        alive = np.isfinite(scores)
        if not alive.any():
            raise ValueError(
                "Every subset drawn from the prior has dependent columns, or too many for the "
                "number of rows. Use a prior that allows smaller subsets."
            )
        particles = self._particles_of(subsets[alive], scores[alive])
        return Moved(particles, self._chains, _LEAST_EFFORT, {}, n)

    def move(self, rng: Rng, state: Tempered, weight: Array, ancestors: Array) -> Moved:
        parents, tuning, units = state.particles.take(ancestors), state.tuning, self.problem.units
        effort = self.sweeps or tuning
        sweeps = max(1, round(effort))
        jumps = learn_jumps(rng, state.particles.points, weight, self.pairs)
        plan = SweepSettings(
            float(state.temperature),
            self.origin.log_odds + state.temperature * (self.prior.log_odds - self.origin.log_odds),
            self.prior.by_count,
            jumps,
            jumps_per_sweep(jumps, units, effort),
            sweeps,
        )
        shape = (len(ancestors), self._length)
        subsets, scores = np.empty((*shape, units), np.uint8), np.empty(shape)
        subsets[:, 0] = parents.points
        scores[:, 0] = parents.log_target - self.prior.log_density(parents.points)
        conditional, tally = np.zeros((shape[0], units)), np.zeros(4, np.int64)
        work = (self.problem, plan, new_factor(self.problem), new_scratch(self.problem))
        batch = max(1, 1_000_000 // (shape[1] * plan.sweeps * units))
        for first in range(0, shape[0], batch):
            self.report(state.temperature)
            rows = slice(first, first + batch)
            run_chains(rng, *work, subsets[rows], scores[rows], conditional[rows], tally)

        time = _slowest_time(subsets, scores)
        wanted = tuning * np.clip(time / _TARGET_TIME, 0.7, 2)
        tuning = float(np.clip(wanted, _LEAST_EFFORT, self.most_sweeps))
        info = {
            "acceptance_rate": tally[1] / tally[0],
            "jump_acceptance_rate": tally[3] / max(tally[2], 1),
            "sweeps": plan.sweeps,
            "autocorrelation_time": time,
        }
        particles = self._particles_of(subsets.reshape(-1, units), scores.ravel())
        return Moved(particles, self._chains, tuning, info)


def jumps_per_sweep(jumps: Array, units: int, effort: float = 1.0) -> int:
    """Return how many of the jumps a sweep tries."""
    return min(len(jumps), math.ceil(2 * min(units, _WATCHED) * min(effort, 1)))


def learn_jumps(rng: Rng, subsets: Array, weight: Array, similar: tuple[Array, Array]) -> Array:
    """Return a shuffled list of jumps: some learnt from the particles, some from the design."""
    n = min(100 + 40 * subsets.shape[1], 2 * max(len(subsets), 500), 4000)
    sample = subsets[resample(rng, weight, min(len(weight), 2000))]
    mean = sample.mean(axis=0)
    watched = _most_uncertain(mean)
    sample = sample[:, watched]
    centred = sample - sample.mean(axis=0, dtype=np.float32)
    centred /= np.sqrt(np.square(centred).sum(axis=0))
    learnt = grow_jumps(rng, sample, centred.T @ centred, n)
    learnt = np.where(learnt >= 0, 2 * watched[learnt >> 1] + (learnt & 1), -1)
    pairs, chance = similar
    if len(pairs):
        in_use = mean[pairs[:, :2] >> 1].sum(axis=1) + 0.02  # most pairs of many are both out
        pairs = pairs[resample(rng, chance * in_use, n // 2)]
    return rng.permutation(np.concatenate([learnt, pairs]).astype(np.int32))


def _most_uncertain(mean: Array, least: float = 0.0) -> Array:
    variance = mean * (1 - mean)
    order = np.argsort(-variance, kind="stable")[:_WATCHED]
    return order[variance[order] > least]


def _slowest_time(subsets: Array, scores: Array) -> float:
    """Return the longest autocorrelation time of an indicator or the score, at most the length."""
    watched = _most_uncertain(subsets.mean(axis=(0, 1)), 0.04)
    of_score = float(batch_means_time(scores)) if scores.var() > 1e-6 else 0.0
    return float(batch_means_time(subsets[..., watched]).max(initial=of_score))
