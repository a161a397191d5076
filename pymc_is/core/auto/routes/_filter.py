"""The routes for a particle filter's likelihood, whose noise must be set as the mass is found."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_is._budget import current_budget
from pymc_is._progress import current_progress
from pymc_is.core._events import EventKind
from pymc_is.core._particles import Particles, draw_weighted
from pymc_is.core._protocols import Chain
from pymc_is.core._thresholds import MAX_INNER_VARIANCE, MIN_ESS
from pymc_is.core.auto._allocation import BULK_AIM
from pymc_is.core.auto._best_so_far import Standing
from pymc_is.core.auto._particle_control import ParticleControl
from pymc_is.core.auto._route import Route
from pymc_is.core.auto._search import Ending, Search
from pymc_is.core.auto._starts import Outcome, Setup, Start
from pymc_is.core.mcmc._move_tuning import MoveTuning, TemperingSettings
from pymc_is.core.proposals._adaptive_proposal import Explored, FittedProposal, adapt, timed_pilot
from pymc_is.core.proposals._iterated_weighting import IteratedWeighting
from pymc_is.core.smc._runs import temper
from pymc_is.core.weights._log_weights import ZeroWeightsError, log_mean_exp, scaled
from pymc_is.core.weights._resampling import resample

#: The variance above which an exploration is made again, and at which it then is.
_MISLEADING, _EXPLORING = 16.0, 3.0
#: The draws that first try the prior, and the seconds that may go on more draws than are needed.
_SCREENED, _SPARE_SECONDS = 256, 1.0
#: The multiples of the particles that explore, each with its most fits.
_EXPLORATIONS = (1, 3), (4, 2)
_ROUGH = TemperingSettings(0.4, 1, (0.8, 0.9))


def _control(search: Search) -> ParticleControl:
    assert search.particles is not None
    return search.particles


def _refusal(search: Search) -> str | None:
    return None if search.particles else "the target is no particle filter"


def _reach_the_data(search: Search) -> None:
    """Add particles until some draws of the prior have a likelihood above zero."""
    current_progress().phase("drawing from the prior")
    control, runner = _control(search), search.runner
    base = control.target.allocation.base
    most = control.affordable(control.target.seconds / base)
    if most < base:
        control.set_base(most)
    for _ in range(4):
        began, base = time.monotonic(), control.target.allocation.base
        found = draw_weighted(control.target, search.prior, runner.rng(), _SCREENED, runner.cores)
        search.best.offer_draws(control.target, found, is_prior=True)
        search.nan_share = found.nans / _SCREENED
        alive = np.count_nonzero(found.log_weight > -np.inf)
        most = control.affordable((time.monotonic() - began + 1e-9) / _SCREENED / base)
        if alive + found.nans >= _SCREENED / 16 or most <= base:
            break
        control.set_base(min(4 * base, most))
    if search.best.found is None:
        raise ZeroWeightsError


def _explore(search: Search, effort: int) -> Particles:
    """Return rough draws, by tempering from the prior with as few particles as will do."""
    control, runner, progress = _control(search), search.runner, current_progress()
    count = effort * 192 * max(search.target.size, 2)
    while True:
        progress.phase("exploring from the prior", 1)
        chain = Chain(0, runner.rng(), runner.cores, partial(progress.advance, 0))
        run = temper(control.target, search.prior, count, chain, settings=_ROUGH)
        search.offer_tempering([run])
        before = control.target.allocation.base
        noise = control.measure(run.particles.points)
        if noise.bulk > _MISLEADING:
            noise = control.tune(run.particles.points, noise, _EXPLORING)
        if noise.bulk > _MISLEADING or noise.allocation.base < 2 * before:
            return run.particles


@dataclass(frozen=True)
class _FromNoisyDraws:
    """Draws of a noisy target. Each `attempt`, from 0, first suits the particles to them."""

    draws: Particles
    weighting: IteratedWeighting
    effort: int
    attempts: int
    attempt: int = 0

    def fit(self, search: Search) -> Setup | None:
        control, runner = _control(search), search.runner
        before = control.latest.allocation
        noise = control.tune(self.draws.points, control.latest)
        is_stuck = self.attempt > 0 and control.target.allocation is before
        if noise.bulk > 2 * MAX_INNER_VARIANCE or (is_stuck and not noise.is_tolerable):
            search.ending = Ending.TOO_NOISY
            return None
        fitted_to = control.target
        fit = self._adapted(search, noise.bulk)
        weight, top = scaled(fit.pilot.log_weight)
        if top > -np.inf:  # the weighted draws may reach further
            points = fit.pilot.particles.points[resample(runner.rng(), weight, 4096)]
            noise = control.tune(points, control.measure(points))
        target = control.target
        if target is not fitted_to:
            pilot, seconds = timed_pilot(
                target, fit.proposal, runner.rng(), len(weight), runner.cores
            )
            fit = fit._replace(pilot=pilot, seconds=seconds)
        return Setup(target, fit, may_refit=False, noise=noise.bulk)

    def _adapted(self, search: Search, noise: float) -> FittedProposal:
        target = _control(search).target
        if target.discrete.any():
            explored = Explored.of(self.draws, MoveTuning())
            return adapt(target, search.prior, explored, search.runner, self.draws.points[:0])
        effort = self.effort + self.attempt + target.size // 2
        return self.weighting.adapt(target, noise, effort, partial(search.best.offer_draws, target))

    def after(self, search: Search, outcome: Outcome | None) -> Start | None:
        if outcome is None or self.attempt + 1 == self.attempts:
            return None
        if "missed_mass" in outcome.estimate.codes:
            return None
        draws = outcome.run.draws
        self.weighting.learn(draws, outcome.estimate.ess)
        return replace(self, draws=draws, attempt=self.attempt + 1)


def _locate(search: Search) -> Iterator[Start]:
    _reach_the_data(search)
    for effort, attempts in _EXPLORATIONS:
        draws = _explore(search, effort)
        weighting = IteratedWeighting(None, (), search.runner)
        weighting.learn(draws, len(draws.points) / 4)
        yield _FromNoisyDraws(draws, weighting, effort, attempts)


def _average(search: Search) -> tuple[()]:
    """Average the estimates of a likelihood that has no unknown parameter."""
    _reach_the_data(search)
    control, runner, budget = _control(search), search.runner, current_budget()
    points = search.prior.draw(runner.rng(), _SCREENED).points
    noise = control.tune(points, control.measure(points), BULK_AIM)
    if not noise.is_tolerable:
        search.ending = Ending.TOO_NOISY
        return ()
    target = control.target
    pilot, seconds = timed_pilot(target, search.prior, runner.rng(), 64, runner.cores)
    search.best.offer_draws(target, pilot)
    search.allowed_error, kept = search.needs(log_mean_exp(pilot.log_weight))
    count = max(
        2 * math.expm1(noise.bulk) / search.allowed_error**2,
        2 * MIN_ESS * math.exp(noise.bulk),
        min(kept, _SPARE_SECONDS / target.seconds),
    )
    for wanted in (count, 3 * count, 9 * count):
        affordable = 0.9 * min(budget.left, budget.seconds_left / seconds)
        draws = int(max(min(wanted, affordable), 64))
        drawn = draw_weighted(target, search.prior, runner.rng(), draws, runner.cores)
        estimate = search.best.offer_draws(target, drawn, standing=Standing.FINAL)
        search.history.add(EventKind.AVERAGED, draws=draws, log_z=estimate._rounded())
        if affordable < wanted:
            search.ending = Ending.BUDGET
        if search.is_over:
            break
    return ()


FILTER = Route("filter", _refusal, lambda target: 4000, _locate)
AVERAGE = Route("average", _refusal, lambda target: 500, _average)
