"""The strategy of `sample`, for a target that can only be estimated without bias, by particles.

Weights and Metropolis steps stay exact if each evaluation has noise of its own. But the noise costs
draws, and where it is large the estimate is nearly always far too low, so that mass goes unseen. So
the number of particles follows the noise that is measured, in the posterior's bulk and at its edge.
"""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import numpy as np

from pymc_is._budget import BudgetExhausted, current_budget
from pymc_is._progress import current_progress
from pymc_is.core._particles import Particles, draw_weighted
from pymc_is.core._protocols import Array, Chain
from pymc_is.core._thresholds import MAX_INNER_VARIANCE, MIN_ESS
from pymc_is.core.methods._adaptive_proposal import Adapted, Explored, adapt, timed_pilot
from pymc_is.core.methods._allocation import BULK_AIM, Noise, NoisyTarget, measure_noise
from pymc_is.core.methods._automatic import OnlyMode, Strategy
from pymc_is.core.methods._best_so_far import AutomaticRun, Standing
from pymc_is.core.methods._iterated_weighting import IteratedWeighting
from pymc_is.core.smc._move_tuning import MoveTuning, TemperingSettings
from pymc_is.core.smc._runs import temper
from pymc_is.core.weights._log_weights import ZeroWeightsError, scaled
from pymc_is.core.weights._resampling import resample

#: The variance above which an exploration is made again, and at which it then is.
_MISLEADING, _EXPLORING = 16.0, 3.0
#: The draws that first try the prior, and the seconds that may go on more draws than are needed.
_SCREENED, _LEISURE = 256, 1.0
#: The most changes of the particles in one tuning.
_MOST_CHANGES = 10
_ROUGH = TemperingSettings(0.4, 1, (0.8, 0.9))


@dataclass
class PseudoMarginalStrategy(Strategy):
    """A `Strategy` whose estimates get at least `fewest` particles."""

    target: NoisyTarget
    fewest: int = 1
    _noises: list[Noise] = field(default_factory=list)
    _walks_together = True
    #: The evaluations that a budget must leave time for.
    _fewest_evaluations = 4000

    @property
    def _is_sound(self) -> bool:
        return super()._is_sound and self._noises[-1].is_tolerable

    def noise_of(self, found: AutomaticRun) -> Noise | None:
        """Return the noise by which to judge what `run` found, unless there was no time for it."""
        self.target = cast(NoisyTarget, found.target)
        own = [each for each in self._noises if each.allocation is self.target.allocation]
        if self._noises and not self._noises[-1].is_tolerable:
            return self._noises[-1]
        with suppress(BudgetExhausted):
            points = found.reservoirs[0].ordered()[0].points
            return own[-1] if own else self._measure(points, self.tolerance)
        return None

    def _attempts(self, mode: OnlyMode | None, is_searched: bool) -> Iterator[None]:
        self._reach_the_data()
        for effort in (1, 4):
            draws, noise = self._located(effort)
            weighting = IteratedWeighting(None, (), self.runner)
            weighting.learn(draws, len(draws.points) / 4)
            for attempt in range(3 if effort == 1 else 2):
                before, noise = noise.allocation, self._tuned(draws.points, noise)
                is_stuck = attempt > 0 and self.target.allocation is before
                if noise.bulk > 2 * MAX_INNER_VARIANCE or (is_stuck and not noise.is_tolerable):
                    self._has_given_up = True
                    return
                fit, noise = self._fitted(weighting, draws, noise, effort + attempt)
                none = draws.points[:0]
                run, found = self._measured(self.target, fit, MoveTuning(), none, False, noise.bulk)
                draws = run.draws
                if not self._is_cut:
                    noise = self._measure(draws.points, found.se)
                    if not noise.is_tolerable:  # any run with less noise is to take its place
                        self._best.standing = min(self._best.standing, Standing.PILOT)
                yield
                if "missed_mass" in found.codes:
                    break
                weighting.learn(draws, found.ess)

    def _reach_the_data(self) -> None:
        """Add particles until some draws of the prior have a likelihood above zero."""
        current_progress().phase("drawing from the prior")
        first = self.target.allocation
        if (most := self._affordable(self.target.seconds / first.base)) < first.base:
            self.target = self.target.using(first._replace(base=most))
        for _ in range(4):
            began, rng, old = time.monotonic(), self.runner.rng(), self.target.allocation
            found = draw_weighted(self.target, self.prior, rng, _SCREENED, self.runner.cores)
            self._best.offer_draws(self.target, found, True)
            self._nan_share = found.nans / _SCREENED
            alive = np.count_nonzero(found.log_weight > -np.inf)
            most = self._affordable((time.monotonic() - began + 1e-9) / _SCREENED / old.base)
            if alive + found.nans >= _SCREENED / 16 or most <= old.base:
                break
            self.target = self.target.using(old._replace(base=min(4 * old.base, most)))
        if self._best.found is None:
            raise ZeroWeightsError

    def _located(self, effort: int) -> tuple[Particles, Noise]:
        """Return rough draws, by tempering from the prior with as few particles as will do."""
        count = effort * 192 * max(self.target.size, 2)
        while True:
            (progress := current_progress()).phase("exploring from the prior", 1)
            chain = Chain(0, self.runner.rng(), self.runner.cores, partial(progress.advance, 0))
            run = temper(self.target, self.prior, count, chain, settings=_ROUGH)
            self._offer_runs([run])
            draws, before = run.particles, self.target.allocation.base
            if (noise := self._measure(draws.points, self.tolerance)).bulk > _MISLEADING:
                noise = self._tuned(draws.points, noise, _EXPLORING)
            if noise.bulk > _MISLEADING or noise.allocation.base < 2 * before:
                return draws, noise

    def _fitted(
        self, weighting: IteratedWeighting, draws: Particles, noise: Noise, effort: int
    ) -> tuple[Adapted, Noise]:
        """Fit a proposal, and suit the particles to where its weighted draws lie."""
        target, runner = self.target, self.runner
        if target.discrete.any():
            explored = Explored.of(draws, MoveTuning())
            fit = adapt(target, self.prior, explored, runner, draws.points[:0])
        else:
            offer = partial(self._best.offer_draws, target)
            fit = weighting.adapt(target, noise.bulk, effort + target.size // 2, offer)
        weight, top = scaled(fit.pilot.log_weight)
        if top > -np.inf:
            points = fit.pilot.particles.points[resample(runner.rng(), weight, 4096)]
            noise = self._tuned(points, self._measure(points, self.tolerance))
        if self.target is not target:
            pilot = timed_pilot(self.target, fit.proposal, runner.rng(), len(weight), runner.cores)
            fit = fit._replace(pilot=pilot[0], seconds=pilot[1])
        return self._noted(self.target, fit), noise

    def _measure(self, draws: Array, se: float) -> Noise:
        """Measure so far out that the mass beyond is small beside this standard error."""
        current_progress().phase("measuring the likelihood's noise")
        self._noises.append(measure_noise(self.target, draws, min(se / 4, 0.02), self.runner.cores))
        return self._noises[-1]

    def _affordable(self, seconds: float) -> int:
        """Return the most particles with which a short run would fit in the time that is left."""
        most = current_budget().seconds_left / seconds / self._fewest_evaluations
        return int(np.clip(most, self.fewest, self.target.allocation.most))

    def _tuned(self, draws: Array, noise: Noise, aim: float | None = None) -> Noise:
        """Change the particles until the `noise` at `draws` is right, or can be no less.

        With an `aim`, it is for the bulk, and the edges do not count.
        """
        fewest = self.fewest
        for _ in range(_MOST_CHANGES):
            old = noise.allocation
            most = max(self._affordable(noise.seconds), old.base)
            new = noise.rescaled(aim or BULK_AIM, fewest, most)
            if new is None and not aim and noise.bulk <= MAX_INNER_VARIANCE:
                new = noise.boosted()
                if new and new.at(draws).mean() > most:
                    new = None
            if new is None:
                break
            fewest = max(fewest, new.base) if new.base >= old.base else fewest
            self.target = self.target.using(new)
            noise = self._measure(draws, self.tolerance)
        more = noise.allocation.at(noise.extremes.reshape(-1, self.target.size)).max()
        line = (
            f"With {noise.allocation.base:,} state particles, the log likelihood has an sd of "
            f"{math.sqrt(noise.bulk):.2g}. At the posterior's edge, with up to {more:,}, it has "
            f"one of up to {math.sqrt(noise.edge):.2g}."
        )
        if self.history[-1] != line:
            self.history.append(line)
        return noise


class AveragingStrategy(PseudoMarginalStrategy):
    """For a likelihood with no unknown parameter, whose estimates need only be averaged."""

    _fewest_evaluations = 500

    def _attempts(self, mode: OnlyMode | None, is_searched: bool) -> Iterator[None]:
        self._reach_the_data()
        points = self.prior.draw(self.runner.rng(), _SCREENED).points
        noise = self._tuned(points, self._measure(points, self.tolerance), BULK_AIM)
        if not noise.is_tolerable:
            self._has_given_up = True
            return
        pilot, seconds = timed_pilot(
            self.target, self.prior, self.runner.rng(), 64, self.runner.cores
        )
        self._best.offer_draws(self.target, pilot)
        tolerance, kept = self._needs(pilot)
        count = max(2 * math.expm1(noise.bulk) / tolerance**2, 2 * MIN_ESS * math.exp(noise.bulk))
        count, self._most_error = max(count, min(kept, _LEISURE / self.target.seconds)), tolerance
        for _ in range(3):
            budget = current_budget()
            affordable = 0.9 * min(budget.left, budget.seconds_left / seconds)
            self._is_cut, draws = affordable < count, int(max(min(count, affordable), 64))
            drawn = draw_weighted(
                self.target, self.prior, self.runner.rng(), draws, self.runner.cores
            )
            estimate = self._best.offer_draws(self.target, drawn, standing=Standing.FINAL)
            self.history.append(f"Averaged {draws:,} filters, for log Z = {estimate._rounded()}.")
            yield
            count *= 3
