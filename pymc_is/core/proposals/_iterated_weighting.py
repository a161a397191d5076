"""Adapt a proposal from the only mode of a target, by fitting it again to its own weighted draws.

No draw made here enters an estimate.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_is._progress import current_progress
from pymc_is.core._particles import Particles, WeightedDraws
from pymc_is.core._protocols import Array, Proposal, Runner, Target
from pymc_is.core._thresholds import MAX_NOISE
from pymc_is.core.mixtures._fit import Sample
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.mixtures._transport import Transport
from pymc_is.core.proposals._adaptive_proposal import (
    EXPENSIVE_SECONDS,
    FittedProposal,
    pilot_draws,
    timed_pilot,
    truncated,
    with_tails_walked,
)
from pymc_is.core.proposals._gaussianization import GaussianizedFit, fit_gaussianized
from pymc_is.core.weights._log_weights import effective_size, scaled

_PILOT_SECONDS, _FEWEST_DRAWS, _DRAWS_PER_COORDINATE = 0.1, 256, 1024
#: The most pilots in one adaptation, and those that a fit looks back on.
_MOST_PILOTS, _REMEMBERED = 7, 4
#: A pilot is good above this efficiency, if no weight is this many times the mean.
_GOOD_EFFICIENCY, _GOOD_PEAK = 0.7, 4
#: Draws along the axes for each from the mixture: in the first pilot, from then on, and for a
#: concave log density, which has no long tail.
_FIRST_RATIO, _RATIO, _CONCAVE_RATIO = 1 / 2, 1 / 8, 1 / 64


class _KeptDraws(NamedTuple):
    """Points, their log density, and weights that sum to the number of draws they are worth."""

    points: Array
    log_density: Array
    weight: Array


class IteratedWeighting:
    """Keeps the latest mixture and pilots, so that a later adaptation goes on from an earlier.

    Without a first `mixture`, it must `learn` of some draws before it adapts.
    """

    def __init__(
        self, mixture: StudentTMixture | None, maps: Sequence[Transport], runner: Runner
    ) -> None:
        if mixture:
            self._fit = GaussianizedFit(mixture, mixture.components[0], maps)
        self._maps, self._runner, self._pilots = maps, runner, list[_KeptDraws]()

    def learn(self, drawn: Particles, ess: float) -> None:
        """Let later fits use equally weighted draws of the target, which are worth `ess`."""
        _, rows, copies = np.unique(drawn.points, True, return_counts=True, axis=0)
        points, _, log_density = drawn.take(rows)
        self._pilots.append(_KeptDraws(points, log_density, copies * ess / copies.sum()))

    def adapt(
        self,
        target: Target,
        noise: float,
        effort: int,
        observe: Callable[[WeightedDraws], object] = lambda pilot: None,
    ) -> FittedProposal:
        """Refit until a pilot is good, or has twice failed to improve.

        The log of an evaluation has the variance `noise`, which no fit removes. `observe` gets
        each pilot, so that it is not lost if the budget ends.
        """
        current_progress().phase("fitting a proposal")
        rng, best, failures = self._runner.rng(), 0.0, 0
        most = min(pilot_draws(target), _DRAWS_PER_COORDINATE * target.size)
        draws = effort * int(np.clip(_PILOT_SECONDS / target.seconds, _FEWEST_DRAWS, most))
        ratio = _CONCAVE_RATIO if target.is_concave else _RATIO
        # The Laplace approximation of a concave log density may serve as it is.
        is_thrifty = target.seconds > EXPENSIVE_SECONDS and target.is_concave
        for _ in range(_MOST_PILOTS):
            if self._pilots:
                pooled = _KeptDraws(*map(np.concatenate, zip(*self._pilots, strict=True)))
                sample = Sample(pooled.points, pooled.weight / pooled.weight.sum())
                with np.errstate(all="ignore"):
                    self._fit = fit_gaussianized(
                        rng, target, sample, pooled.log_density, self._maps
                    )
            is_first = not (self._pilots or is_thrifty)
            proposal = self._fit.proposal(_FIRST_RATIO if is_first else ratio)
            weighed, seconds = timed_pilot(target, proposal, rng, draws, self._runner.cores)
            observe(weighed)
            log_weight = weighed.log_weight
            if np.count_nonzero(log_weight > -np.inf) < 20:
                break
            alive = log_weight >= np.partition(log_weight, -20)[-20] - 20
            points, _, log_density = weighed.particles.take(alive)
            efficiency, weight = effective_size(log_weight) / draws, truncated(log_weight[alive])
            self._pilots.append(_KeptDraws(points, log_density, weight / (weight @ weight)))
            del self._pilots[:-_REMEMBERED]
            peak = 1 / scaled(log_weight)[0].mean() / np.exp(3 * noise**0.5)
            if not is_first and efficiency > _GOOD_EFFICIENCY / np.exp(noise) and peak < _GOOD_PEAK:
                break
            # A large weight has found a part that the next fit will cover: that is no failure.
            failures += efficiency < 1.1 * best and peak < 4 * _GOOD_PEAK
            best = max(best, efficiency)
            if failures == 2:
                break
        fit = FittedProposal(proposal, self._fit.mixture, self._fit.maps, ratio, weighed, seconds)
        if noise > MAX_NOISE or not self._pilots:
            return fit

        def defended(mixture: StudentTMixture) -> Proposal:
            return self._fit._replace(mixture=mixture).proposal(ratio)

        return with_tails_walked(rng, target, fit, defended, self._runner.cores)
