"""The adaptive proposal: explore by tempering, fit a mixture, and refit it by iterated weighting.

No draw made here enters an estimate, so the adaptation cannot bias one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import Particles, batch_size, draw_weighted
from pymc_is.core._protocols import Array, Proposal, Rng, Runner, Target
from pymc_is.core.mixtures._defensive import DefensiveMixture
from pymc_is.core.mixtures._fit import Sample, fit_to_pools, halves
from pymc_is.core.mixtures._laplace import with_missed_modes
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.mixtures._tails import with_tail_components
from pymc_is.core.smc._move_tuning import TemperingSettings
from pymc_is.core.smc._runs import TemperedRun, is_light, temper
from pymc_is.core.weights._log_weights import effective_size, log_mean_exp, scaled

#: Draws from the prior for each from the mixture. Each keeps a block of Sobol points whole.
_PRIOR_RATIOS = np.array([1 / 64, 1 / 16, 1 / 4, 1, 4])
_FIRST_LOOK = TemperingSettings(0.4, 2, (0.5, 0.75))
_MOST_REFITS = 3
_MOST_TAIL_ROUNDS = 3


class Adapted(NamedTuple):
    """A proposal, and what its adaptation saw.

    `defence_ratio` is the number of defensive draws for each from the mixture, `efficiency` that
    of a pilot, and `added_mass` the relative mass of modes that only the mode search found.
    """

    proposal: Proposal
    components: int
    defence_ratio: float
    efficiency: float
    added_mass: float
    evaluations: int


def explore(target: Target, prior: Proposal, runner: Runner, effort: int = 1) -> list[TemperedRun]:
    """Run tempered SMC from the prior, with about ``4096 * effort`` particles in all."""
    n_particles = effort * 4096 // min(runner.chains, 4)
    settings = TemperingSettings(max_sweeps=2 + effort // 2) if effort > 1 else _FIRST_LOOK
    task = partial(temper, target, prior, n_particles, settings=settings)
    return runner.map(task, "exploring from the prior", is_light(target, n_particles))


def adapt(target: Target, prior: Proposal, runs: Sequence[TemperedRun], runner: Runner) -> Adapted:
    """Fit a proposal to the particles of `runs`.

    Every run counts alike, whatever its Z, so that a mode found by only one of them is kept.
    """
    rng = runner.rng()
    if not target.size:
        return Adapted(prior, 0, 0.0, 1.0, 0.0, 0)
    points = np.concatenate([run.particles.points for run in runs])
    side = np.concatenate([halves(len(run.cluster)) for run in runs])
    scored = any(run.stages[-1].get("used_gradient") for run in runs)
    sides = points[side == 0], points[side == 1]
    pools = [[Sample(x, np.full(len(x), 1 / len(x)), worth=0.5)] for x in sides]
    with np.errstate(all="ignore"):
        mixture = fit_to_pools(rng, target, pools, scored, runner.cores)
    starts = prior.draw(rng, 64).points
    log_z = log_mean_exp(np.array([run.log_z for run in runs]))
    mixture, added_mass = with_missed_modes(target, mixture, log_z, starts, runner.cores)
    explored = Particles.joined([run.particles for run in runs])
    pilot = _Pilot(target, prior, pilot_draws(target), runner.cores)
    trial = pilot.run(rng, mixture, _PRIOR_RATIOS[1])
    with np.errstate(all="ignore"):
        for _ in range(_MOST_REFITS):
            if trial.efficiency > 0.75 or len(trial.points) < 20:
                break
            for half, pool in enumerate(pools):
                rows = np.arange(half, len(trial.points), 2)
                pool.append(Sample(trial.points, trial.weight).take(rows))
            mixture = fit_to_pools(rng, target, pools, scored, runner.cores, trial.mixture)
            before, trial = trial, pilot.run(rng, mixture, trial.ratio)
            if trial.efficiency < 1.15 * before.efficiency:
                trial = trial if trial.efficiency > 0.7 * before.efficiency else before
                break
        for _ in range(_MOST_TAIL_ROUNDS):
            if trial.peak < 3:
                break
            mixture = with_tail_components(trial.mixture, trial.points, trial.weight)
            if mixture is trial.mixture:
                break
            trial = pilot.run(rng, mixture, trial.ratio)
        trial = trial._replace(ratio=max(trial.ratio, _ratio_for(trial.mixture, explored)))
    proposal = DefensiveMixture([trial.mixture, prior], [1, trial.ratio])
    components = len(trial.mixture.shares)
    return Adapted(
        proposal, components, trial.ratio, trial.efficiency, added_mass, pilot.evaluations
    )


def pilot_draws(target: Target) -> int:
    """Return how many draws it takes to judge a proposal, and to fit it again."""
    return int(np.clip(min(512 * target.size, 2 * batch_size(target.size)), 4096, 16384))


class _Trial(NamedTuple):
    """A mixture's draws of some weight, their truncated weights, and the best ratio of the prior.

    `peak` is the largest weight over the mean.
    """

    mixture: StudentTMixture
    points: Array
    weight: Array
    efficiency: float
    peak: float
    ratio: float


@dataclass
class _Pilot:
    """Tries mixtures, mixed with the prior, on `draws` draws."""

    target: Target
    prior: Proposal
    draws: int
    threads: int
    evaluations: int = 0

    def run(self, rng: Rng, mixture: StudentTMixture, ratio: float) -> _Trial:
        proposal = DefensiveMixture([mixture, self.prior], [1, ratio])
        weighed = draw_weighted(self.target, proposal, rng, self.draws, self.threads)
        self.evaluations += self.draws
        alive = weighed.log_weight > -np.inf
        particles, log_weight = weighed.particles.take(alive), weighed.log_weight[alive]
        if len(log_weight) < 20:
            return _Trial(mixture, particles.points, np.empty(0), 0.0, 0.0, ratio)
        weight = truncated(log_weight)
        ratio = _prior_ratio(mixture, particles.points, weight, particles.log_start, ratio)
        peak = 1 / scaled(log_weight)[0].mean()
        return _Trial(
            mixture, particles.points, weight, effective_size(log_weight) / self.draws, peak, ratio
        )


def truncated(log_weight: Array) -> Array:
    """Return normalised weights, cut off so that no few of them decide a fit."""
    weight = scaled(log_weight)[0]
    weight = np.minimum(weight, max(np.partition(weight, -10)[-10], 1e-300)) + 1e-300
    return weight / weight.sum()


def _ratio_for(mixture: StudentTMixture, explored: Particles) -> float:
    """Choose the prior's share by draws from the target, which reach where a pilot does not."""
    ratios = np.log(_PRIOR_RATIOS[_PRIOR_RATIOS <= 1])[:, None]
    mixed = np.logaddexp(mixture.log_density(explored.points), ratios + explored.log_start)
    log_weight = explored.log_target - mixed + np.logaddexp(0, ratios)
    return float(_PRIOR_RATIOS[np.argmin([log_mean_exp(row) for row in log_weight])])


def _prior_ratio(
    mixture: StudentTMixture, points: Array, weight: Array, log_mixed: Array, ratio: float
) -> float:
    """Choose the share of the prior that would give the weights the least variance."""
    fitted = np.exp(mixture.log_density(points) - log_mixed)
    prior = np.maximum((1 + ratio - fitted) / ratio, 0.0)
    ratios = _PRIOR_RATIOS[:, None]
    second_moment = (weight**2 * (1 + ratios) / (fitted + ratios * prior)).sum(axis=1)
    return float(_PRIOR_RATIOS[second_moment.argmin()])
