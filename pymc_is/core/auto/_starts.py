"""Where the mass lies, in the forms in which routes find it, and how each leads to a proposal."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from pymc_is.core._events import EventKind
from pymc_is.core._protocols import Array, Target
from pymc_is.core._thresholds import MAX_NOISE
from pymc_is.core.auto._search import Search
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.estimators._two_sided import TwoSided
from pymc_is.core.mcmc._move_tuning import MoveTuning
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.modes._known_mode import OnlyMode
from pymc_is.core.proposals._adaptive_proposal import (
    Explored,
    FittedProposal,
    adapt,
    defensive_proposal,
)
from pymc_is.core.proposals._iterated_weighting import IteratedWeighting

_NO_POINTS = np.empty((0, 0))


class Setup(NamedTuple):
    """A proposal for a `target` whose log has the variance `noise`, and how to run on it.

    Chains move by `tuning`, and may start from `known` draws. If a run fails and the caller
    `may_refit`, no larger run is made. A fit that is not `is_promising` gets none at all.
    """

    target: Target
    fit: FittedProposal
    may_refit: bool
    noise: float = 0.0
    tuning: MoveTuning = MoveTuning()
    known: Array = _NO_POINTS
    is_promising: bool = True


class Outcome(NamedTuple):
    """The last run on a fit, and its estimate with all its problems."""

    run: TwoSided
    estimate: Estimate


class Start(Protocol):
    """What a route has found of the mass."""

    def fit(self, search: Search) -> Setup | None:
        """Fit a proposal to it, or return None if the search has ended."""

    def after(self, search: Search, outcome: Outcome | None) -> "Start | None":
        """Return what to try if that failed, or had no run. None gives way to the route's next."""


@dataclass(frozen=True)
class FromDraws:
    """Draws of the target, and points from which to climb to any modes that they lack."""

    target: Target
    explored: Explored
    climb_from: Array = field(default_factory=lambda: _NO_POINTS)
    number: int = 1

    @classmethod
    def of_run(cls, target: Target, run: TwoSided, number: int = 1) -> "FromDraws":
        """Take a run's draws, and the states that its proposal was too thin for."""
        drawn = run.draws
        thinned = drawn.take(slice(None, None, 1 + len(drawn.points) // 8192))
        tails = run.states.points[run.terms < 1]
        return cls(target, Explored.of(thinned, run.tuning)._replace(tails=tails), number=number)

    def fit(self, search: Search) -> Setup:
        explored = self.explored
        fit = adapt(self.target, search.prior, explored, search.runner, self.climb_from)
        may_refit = self.number < search.policy.max_fits
        return Setup(self.target, fit, may_refit, tuning=explored.tuning, known=explored.points)

    def after(self, search: Search, outcome: Outcome | None) -> Start | None:
        if outcome is None or self.number >= search.policy.max_fits:
            return None
        if "missed_mass" in outcome.estimate.codes:  # which a fit to the same draws would miss too
            return None
        return self.of_run(self.target, outcome.run, self.number + 1)


@dataclass(frozen=True)
class FromModes:
    """A component at each of several modes, which needs no fitting."""

    mixture: StudentTMixture

    def fit(self, search: Search) -> Setup:
        fit = defensive_proposal(search.target, self.mixture, search.prior, search.runner)
        return Setup(search.target, fit, may_refit=True)

    def after(self, search: Search, outcome: Outcome | None) -> Start | None:
        return FromDraws.of_run(search.target, outcome.run) if outcome else None


@dataclass(frozen=True)
class FromMode:
    """The only mode, from which a proposal is refitted to its own weighted draws.

    Each `attempt`, from 0, fits to more draws and may lower the target's noise.
    """

    mode: OnlyMode
    weighting: IteratedWeighting
    attempt: int = 0
    is_repeated: bool = False

    @classmethod
    def at(cls, mode: OnlyMode, search: Search) -> "FromMode":
        """Return the first attempt."""
        return cls(mode, IteratedWeighting(mode.mixture, mode.maps, search.runner))

    def fit(self, search: Search) -> Setup:
        target, noise = self.mode.target_for(self.attempt)
        if self.attempt:
            is_harder = target.seconds > self.mode.target_for(self.attempt - 1).target.seconds
            how = "a more precise integral" if is_harder else "more draws"
            search.history.add(EventKind.TRIED_AGAIN, how=how)
        observe = partial(search.best.offer_draws, target)
        fit = self.weighting.adapt(target, noise, self.attempt + 1, observe)
        # Far below what the usual noise allows, rare large weights have come with it.
        is_spoilt = not self.attempt and noise > 0.1 and fit.efficiency < 0.5 / math.exp(noise)
        is_promising = fit.efficiency > search.policy.min_efficiency and not is_spoilt
        return Setup(target, fit, noise <= MAX_NOISE, noise, is_promising=is_promising)

    def after(self, search: Search, outcome: Outcome | None) -> Start | None:
        target, noise = self.mode.target_for(self.attempt)
        if outcome and noise <= MAX_NOISE:
            return FromDraws.of_run(target, outcome.run)
        if outcome:
            self.weighting.learn(outcome.run.draws, outcome.estimate.ess)
            # The first failure is more often that of a fit to few draws than that of the noise.
            if not (self.attempt or self.is_repeated):
                return replace(self, is_repeated=True)
        if self.attempt + 1 < self.mode.attempts:
            return replace(self, attempt=self.attempt + 1)
        return None
