"""The adaptive proposal: explore by tempering, fit a mixture, and add the tails that it lacks.

No draw made here enters an estimate, so the adaptation cannot bias one.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_is._progress import current_progress
from pymc_is.core._particles import Particles, WeightedDraws, batch_size, draw_weighted, weigh
from pymc_is.core._protocols import Array, Proposal, Rng, Runner, Target
from pymc_is.core.mcmc._move_tuning import MoveTuning, TemperingSettings, span_of
from pymc_is.core.mcmc._moves import Walkers
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mixtures._defensive import DefensiveMixture
from pymc_is.core.mixtures._fit import Sample, fit_to_draws, fit_to_pools, halves
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.mixtures._transport import Transport
from pymc_is.core.modes._missed_modes import with_missed_modes
from pymc_is.core.proposals._tail_walk import with_walked_tails
from pymc_is.core.smc._runs import TemperedRun, is_light, temper
from pymc_is.core.weights._log_weights import effective_size, log_mean_exp, scaled

#: Draws from the prior for each from the mixture. Each keeps a block of Sobol points whole.
_PRIOR_RATIOS = np.array([1 / 64, 1 / 16, 1 / 4, 1, 4])
_FIRST_LOOK = TemperingSettings(0.4, 2, (0.5, 0.75))
_MOST_TAIL_ROUNDS = 3
_SPREADING_FITS, _SPREADING_SWEEPS = 2, 3
#: The seconds for one evaluation from which a density is too dear to spend walkers on.
EXPENSIVE_SECONDS = 5e-5


class FittedProposal(NamedTuple):
    """A proposal, and what its adaptation saw.

    Attributes
    ----------
    mixture, maps
        Its main part, which lives in the coordinates that `maps` lead to.
    defence_ratio
        The number of defensive draws for each from the mixture.
    pilot, seconds
        Its last draws, and the time that each took.
    added
        The number of modes that only a mode search found.
    """

    proposal: Proposal
    mixture: StudentTMixture
    maps: Sequence[Transport]
    defence_ratio: float
    pilot: WeightedDraws
    seconds: float
    added: int = 0

    @property
    def efficiency(self) -> float:
        """The effective share of the pilot's draws."""
        return effective_size(self.pilot.log_weight) / len(self.pilot.log_weight)


class Explored(NamedTuple):
    """Draws of the target in two nearly independent halves, by `side`, and their moves.

    `tails` holds further points that an earlier proposal covered badly, chain by chain.
    """

    points: Array
    side: Array
    tuning: MoveTuning
    tails: Array = np.empty((0, 0))

    @classmethod
    def of(cls, particles: Particles, tuning: MoveTuning) -> "Explored":
        """Take the states of Markov chains, with those of each chain together."""
        return cls(particles.points, halves(len(particles.points)), replace(tuning, fits=()))

    @classmethod
    def from_runs(cls, runs: Sequence[TemperedRun]) -> "Explored":
        """Take all runs alike, whatever their Z, so that a mode found by only one is kept."""
        tuning = max((run.tuning for run in runs), key=lambda each: each.use_gradient)
        parts = [cls.of(run.particles, tuning) for run in runs]
        points, side = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
        return cls(points, side, replace(parts[0].tuning, sweeps=1.0))


def timed_pilot(
    target: Target, proposal: Proposal, rng: Rng, draws: int, threads: int
) -> tuple[WeightedDraws, float]:
    """Return weighted draws, and the seconds that each took."""
    began = time.monotonic()
    weighed = draw_weighted(target, proposal, rng, draws, threads)
    return weighed, (time.monotonic() - began + 1e-6) / draws


def explore(target: Target, prior: Proposal, runner: Runner, effort: int = 1) -> list[TemperedRun]:
    """Run tempered SMC from the prior, with about ``4096 * effort`` particles in all."""
    n_particles = effort * 4096 // min(runner.chains, 4)
    settings = TemperingSettings(max_sweeps=2 + effort // 2) if effort > 1 else _FIRST_LOOK
    task = partial(temper, target, prior, n_particles, settings=settings)
    return runner.map(task, "exploring from the prior", is_light(target, n_particles))


def spread_out(target: Target, prior: Proposal, seeds: Array, rng: Rng, threads: int) -> Explored:
    """Move points of several regions by Markov chains, so that each fills out its own."""
    current_progress().phase("moving into the mass that was missed")
    path, tuning = GeometricPath(target, prior, threads), MoveTuning()
    with np.errstate(all="ignore"):
        particles = path.particles(seeds)
        particles = particles.take(particles.log_target > -np.inf)
        for _ in range(_SPREADING_FITS):
            points = particles.points
            mixture = fit_to_draws(
                rng, target, points, np.full(len(points), 1 / len(points)), threads
            )
            walkers, span = Walkers(path, 1.0, mixture, particles), span_of(points, target.discrete)
            for _ in range(_SPREADING_SWEEPS):
                tuning = tuning.with_step_for(tuning.local_moves(rng, walkers, span))
                if mixture.size:
                    walkers.along_axis(rng)
            particles = walkers.particles
    return Explored.of(particles, tuning)


def adapt(
    target: Target, prior: Proposal, draws: Explored, runner: Runner, starts: Array
) -> FittedProposal:
    """Fit a proposal to `draws`, and to any other modes that climbs from `starts` lead to."""
    current_progress().phase("fitting a proposal")
    rng, scored, added = runner.rng(), draws.tuning.use_gradient, 0
    sides = draws.points[draws.side == 0], draws.points[draws.side == 1]
    pools = [[Sample(x, np.full(len(x), 1 / len(x)), worth=0.5)] for x in sides]
    for pool, x in zip(pools, np.array_split(draws.tails, 2), strict=True):
        if len(x):  # they get up to a fifth of the fit
            worth = min(2, pool[0].draws / 4 / len(x))
            pool.append(Sample(x, np.full(len(x), 1 / len(x)), worth=worth))
    explored = weigh(target, prior, sides[1][:: 1 + len(sides[1]) // 2048], runner.cores).particles
    explored = explored.take(explored.log_target > -np.inf)
    with np.errstate(all="ignore"):
        mixture = fit_to_pools(rng, target, pools, scored, runner.cores)
        if len(starts):  # the mean of the inverse weights gives the mass of what was explored
            log_z = -log_mean_exp(mixture.log_density(explored.points) - explored.log_target)
            mixture, added = with_missed_modes(target, mixture, log_z, starts, runner.cores)
    ratio = float(_PRIOR_RATIOS[1])
    first = DefensiveMixture([mixture, prior], [1, ratio])
    pilot, seconds = timed_pilot(target, first, rng, pilot_draws(target), runner.cores)
    is_judged = np.count_nonzero(pilot.log_weight > -np.inf) >= 20
    if is_judged:
        ratio = _prior_ratio(mixture, pilot, ratio)

    def defended(mixture: StudentTMixture, ratio: float = ratio) -> Proposal:
        return DefensiveMixture([mixture, prior], [1, ratio])

    fit = FittedProposal(defended(mixture), mixture, (), ratio, pilot, seconds, added)
    # A fit that is poor everywhere has no particular tail to mend.
    if is_judged and effective_size(pilot.log_weight) >= target.size**2 / 8:
        fit = with_tails_walked(rng, target, fit, defended, runner.cores, explored.points)
    with np.errstate(all="ignore"):
        ratio = max(ratio, _ratio_for(fit.mixture, explored))
    return fit._replace(proposal=defended(fit.mixture, ratio), defence_ratio=ratio)


def with_tails_walked(
    rng: Rng,
    target: Target,
    fit: FittedProposal,
    defended: Callable[[StudentTMixture], Proposal],
    threads: int,
    known: Array | None = None,
) -> FittedProposal:
    """Add components in any tails that walkers find, from the pilot and from `known` draws.

    `defended` makes a whole proposal of a mixture.
    """
    is_walked = (
        not target.is_concave and target.seconds < EXPENSIVE_SECONDS and fit.mixture.size > 0
    )
    for _ in range(_MOST_TAIL_ROUNDS if is_walked else 0):
        tried, log_weight = fit.pilot.particles, fit.pilot.log_weight
        if not (log_weight > -np.inf).any():
            break
        if known is not None:
            tried = Particles.joined([tried, weigh(target, fit.proposal, known, threads).particles])
        path, alive = GeometricPath(target, fit.proposal, threads), tried.log_target > -np.inf
        with np.errstate(all="ignore"):
            mixture = with_walked_tails(
                rng, path, fit.mixture, tried.take(alive), log_mean_exp(log_weight), fit.maps
            )
        if mixture is fit.mixture:
            break
        proposal = defended(mixture)
        pilot, seconds = timed_pilot(target, proposal, rng, len(log_weight), threads)
        fit = fit._replace(proposal=proposal, mixture=mixture, pilot=pilot, seconds=seconds)
    return fit


def defensive_proposal(
    target: Target, mixture: StudentTMixture, prior: Proposal, runner: Runner
) -> FittedProposal:
    """Defend a mixture that needs no fitting, and try it on a few draws."""
    ratio, draws = float(_PRIOR_RATIOS[0]), 256 + 32 * len(mixture.shares)
    proposal = DefensiveMixture([mixture, prior], [1, ratio])
    pilot = timed_pilot(target, proposal, runner.rng(), draws, runner.cores)
    return FittedProposal(proposal, mixture, (), ratio, *pilot)


def pilot_draws(target: Target) -> int:
    """Return how many draws it takes to judge a proposal, and to fit it again."""
    return int(np.clip(min(512 * target.size, 2 * batch_size(target.size)), 4096, 16384))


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


def _prior_ratio(mixture: StudentTMixture, pilot: WeightedDraws, ratio: float) -> float:
    """Choose the share of the prior that would give a pilot's weights the least variance."""
    alive = pilot.log_weight > -np.inf
    points, log_mixed, _ = pilot.particles.take(alive)
    weight = truncated(pilot.log_weight[alive])
    fitted = np.exp(mixture.log_density(points) - log_mixed)
    prior = np.maximum((1 + ratio - fitted) / ratio, 0.0)
    ratios = _PRIOR_RATIOS[:, None]
    second_moment = (weight**2 * (1 + ratios) / (fitted + ratios * prior)).sum(axis=1)
    return float(_PRIOR_RATIOS[second_moment.argmin()])
