"""The state that the routes of one goal share."""

import math
from enum import Enum, auto
from functools import cached_property, partial

import numpy as np

from pymc_is._budget import TooCostly, current_budget
from pymc_is._progress import current_progress
from pymc_is.core._events import EventKind, History
from pymc_is.core._particles import WeightedDraws, draw_weighted
from pymc_is.core._protocols import Runner
from pymc_is.core.auto._best_so_far import BestSoFar, Standing
from pymc_is.core.auto._goal import Goal
from pymc_is.core.auto._particle_control import ParticleControl
from pymc_is.core.auto._policy import Policy
from pymc_is.core.modes._mode_search import is_searchable
from pymc_is.core.modes._survey import Survey, survey
from pymc_is.core.proposals._support import find_support
from pymc_is.core.smc._runs import TemperedRun


class Ending(Enum):
    """Why a search ends without a final run that passed its checks."""

    BUDGET = auto()
    EXACT = auto()
    TOO_NOISY = auto()  # which the caller then puts in the verdict


class Search:
    """A goal, and all that has been found for it.

    Attributes
    ----------
    prior
        That of the goal, until a search for the support replaces it.
    optima
        The ends of climbs so far, from which a later fit looks for modes that it lacks.
    tempered, latest_tempered
        All runs of tempering, and those of the last exploration.
    allowed_error
        The largest standard error with which the latest design may end.
    particles
        What sets the noise of the target, if that is a particle filter.
    """

    def __init__(
        self,
        goal: Goal,
        runner: Runner,
        history: History,
        policy: Policy,
        particles: ParticleControl | None = None,
    ) -> None:
        self.goal, self.target, self.hints = goal, goal.target, goal.hints
        self.runner, self.history, self.policy = runner, history, policy
        self.prior, self.particles = goal.prior, particles
        self.best = BestSoFar(runner, goal.draws, policy.usable_ess)
        self.optima = np.empty((0, self.target.size))
        self.tempered: list[TemperedRun] = []
        self.latest_tempered: list[TemperedRun] = []
        self.nan_share = 0.0
        self.allowed_error = goal.tolerance
        self.ending: Ending | None = None
        self._spent_before = current_budget().spent

    @property
    def is_sound(self) -> bool:
        """Whether a final run has passed its checks, and is precise enough."""
        if not (self.best.found and self.best.standing is Standing.FINAL):
            return False
        if self.particles and not self.particles.latest.is_tolerable:
            return False
        estimate = self.best.found.estimate
        return estimate.reliable and estimate.se <= self.allowed_error

    @property
    def is_over(self) -> bool:
        """Whether nothing more is to be tried."""
        return self.ending is not None or self.is_sound

    def afford(self, evaluations: float) -> None:
        """Raise `TooCostly` if so many more evaluations would be more than the goal is worth."""
        if current_budget().spent - self._spent_before + evaluations > self.hints.most_evaluations:
            raise TooCostly

    def needs(self, log_z: float) -> tuple[float, int]:
        """Return the tolerance and the draws in all, for a term of the size that a pilot shows."""
        goal, share = self.goal, 1.0
        if goal.log_others > -math.inf:
            log_z += self.policy.pilot_shortfall
            share = max(math.exp(log_z - np.logaddexp(log_z, goal.log_others)), 1e-6)
        loosened = min(goal.tolerance / math.sqrt(share), self.policy.loosest_tolerance)
        draws = math.ceil(share * goal.draws * self.runner.chains)
        return max(loosened, goal.tolerance), draws

    def offer_tempering(self, runs: list[TemperedRun]) -> None:
        """Take in runs of tempering from the prior."""
        self.tempered += runs
        self.latest_tempered = runs
        self.nan_share = float(np.mean([run.tuning.nan_share for run in runs]))
        target = self.particles.target if self.particles else self.target
        self.history.add(
            EventKind.TEMPERED,
            particles=len(runs[0].cluster),
            stages=max(len(run.stages) for run in runs),
            log_z=self.best.offer_tempering(target, runs)._rounded(),
        )

    def screen(self) -> WeightedDraws:
        """Draw from the prior, or from where the support is, unless that has been done."""
        return self._screened

    def _drawn(self, count: int) -> WeightedDraws:
        found = draw_weighted(self.target, self.prior, self.runner.rng(), count, self.runner.cores)
        self.best.offer_draws(self.target, found, is_prior=True)
        return found

    @cached_property
    def first_draws(self) -> WeightedDraws:
        """Draws of the prior, which may all be without density."""
        target, budget = self.target, current_budget()
        affordable = max(int(self.policy.screening_seconds / target.seconds), 4)
        is_few = target.is_concave or not target.size or self.hints.is_trial
        count = 128 if is_few else np.clip(affordable, 64, 4096)
        count = int(max(min(count, budget.evaluations / 20), 4))
        with budget.within(math.inf, math.inf):  # without these there would be no estimate
            found = self._drawn(min(count, affordable))
        if count > affordable:
            found = self._drawn(count)
        self.nan_share = found.nans / len(found.log_weight)
        return found

    @cached_property
    def _screened(self) -> WeightedDraws:
        found, runner = self.first_draws, self.runner
        if np.count_nonzero(found.log_weight > -np.inf) >= 4:
            return found
        observe = partial(self.best.offer_draws, self.target)
        support = find_support(self.target, self.prior, runner.rng(), runner.cores, observe)
        if support is self.prior:
            return found
        self.history.add(EventKind.SUPPORT)
        self.prior = support
        return self._drawn(len(found.log_weight))

    def why_not_climb(self) -> str | None:
        """Say why no search for modes is to be made, if there is a reason."""
        if self.hints.is_searched:
            return "modes have been searched for already"
        if self.target.discrete.any():
            return "some variables are discrete"
        if not (self.screen().log_weight > -np.inf).any():
            return "no draw of the prior has density"
        return None if is_searchable(self.target) else "there are too many coordinates to climb in"

    @cached_property
    def survey(self) -> Survey:
        """The result of climbs from the prior's draws."""
        current_progress().phase("searching for modes")
        found = survey(self.target, self.screen(), self.runner.rng(), self.runner.cores)
        self.optima = found.ends
        if self.target.is_concave:
            self.history.add(EventKind.CONCAVE)
        else:
            kind = EventKind.ONE_MODE if found.peak else EventKind.NO_SINGLE_MODE
            self.history.add(kind, starts=found.starts)
        return found
