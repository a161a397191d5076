"""Adapt a proposal from the only mode of a target, by fitting it again to its own weighted draws.

No draw made here enters an estimate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import draw_weighted
from pymc_is.core._protocols import Array, Runner, Target
from pymc_is.core.methods._adaptive_proposal import Adapted, pilot_draws, truncated
from pymc_is.core.mixtures._fit import Sample
from pymc_is.core.mixtures._gaussianization import GaussianizedFit, fit_gaussianized
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.mixtures._transport import Bijection
from pymc_is.core.weights._log_weights import effective_size, scaled

_PILOT_SECONDS, _FEWEST_DRAWS = 0.1, 256
#: The most pilots in one adaptation, and those that a fit looks back on.
_MOST_PILOTS, _REMEMBERED = 7, 4
#: A pilot is good above this efficiency, if no weight is this many times the mean.
_GOOD_EFFICIENCY, _GOOD_PEAK = 0.7, 4
#: Draws along the axes for each from the mixture: in the first pilot, and from then on.
_FIRST_RATIO, _RATIO = 1 / 2, 1 / 8


class _KeptDraws(NamedTuple):
    """Points, their log density, and weights that sum to the number of draws they are worth."""

    points: Array
    log_density: Array
    weight: Array


class IteratedWeighting:
    """Keeps the latest mixture and pilots, so that a later adaptation goes on from an earlier."""

    def __init__(self, mixture: StudentTMixture, maps: Sequence[Bijection], runner: Runner) -> None:
        self._fit, self._maps = GaussianizedFit(mixture, mixture.components[0], maps), maps
        self._runner, self._pilots = runner, list[_KeptDraws]()

    def adapt(self, target: Target, seconds: float, noise: float, effort: int) -> Adapted:
        """Refit until a pilot is good, or has twice failed to improve.

        An evaluation takes `seconds`, and its log has the variance `noise`, which no fit removes.
        """
        rng, best, failures, evaluations = self._runner.rng(), 0.0, 0, 0
        draws = effort * int(np.clip(_PILOT_SECONDS / seconds, _FEWEST_DRAWS, pilot_draws(target)))
        for _ in range(_MOST_PILOTS):
            if self._pilots:
                pooled = _KeptDraws(*map(np.concatenate, zip(*self._pilots, strict=True)))
                sample = Sample(pooled.points, pooled.weight / pooled.weight.sum())
                with np.errstate(all="ignore"):
                    self._fit = fit_gaussianized(
                        rng, target, sample, pooled.log_density, self._maps
                    )
            is_first = not self._pilots
            proposal = self._fit.proposal(_FIRST_RATIO if is_first else _RATIO)
            weighed = draw_weighted(target, proposal, rng, draws, self._runner.cores)
            evaluations, log_weight = evaluations + draws, weighed.log_weight
            if np.count_nonzero(log_weight > -np.inf) < 20:
                efficiency = 0.0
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
        components = len(self._fit.mixture.shares)
        return Adapted(proposal, components, _RATIO, efficiency, 0.0, evaluations)
