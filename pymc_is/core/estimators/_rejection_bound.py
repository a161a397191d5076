"""The search for the largest ratio of target to proposal.

The ratio may peak where the proposal almost never draws, at the edge of the support, or on a whole
number, and it has no gradient. So a few walkers maximise it by random steps of many sizes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import batch_size, draw_weighted, particles_at
from pymc_is.core._protocols import Array, Proposal, Rng, Target
from pymc_is.core.weights._log_weights import log_mean_exp, normalize

_WALKERS, _TRIES = 12, 32
_PILOT, _LONGEST_PILOT = 4096, 2**21
#: How far the search goes: in a transformed coordinate, and in spreads of any other.
_FARTHEST_LOG, _FARTHEST = 20.0, 1e6
#: Far out both log densities are huge, and this share of them may be rounding.
_ROUNDING = 1e-6


class Peak(NamedTuple):
    """A ``(size,)`` point and the log ratio there."""

    point: Array
    log_ratio: float


class DensityRatio:
    """The log of target over proposal, with a pilot sample that sets the scales of a search."""

    def __init__(self, target: Target, proposal: Proposal, rng: Rng, threads: int = 1) -> None:
        self._target, self._proposal, self._rng, self._threads = target, proposal, rng, threads
        size = min(_PILOT, batch_size(target.size))
        for _ in range(_LONGEST_PILOT // _PILOT):
            pilot = draw_weighted(target, proposal, rng, size, threads)
            alive = pilot.log_weight > -np.inf
            if alive.any():
                break
        weight = normalize(pilot.log_weight)
        #: The pilot's rough estimate of log Z.
        self.log_mean = log_mean_exp(pilot.log_weight)
        lucky = rng.choice(size, _WALKERS // 2, p=weight)
        best = np.argsort(-pilot.log_weight)[: _WALKERS // 4]
        anywhere = rng.choice(np.flatnonzero(alive), _WALKERS // 4)
        self._starts = pilot.particles.points[np.concatenate([best[alive[best]], lucky, anywhere])]
        self._usual = float(np.median(pilot.particles.log_start[alive]))
        points = pilot.particles.points[np.isfinite(pilot.particles.points).all(axis=1)]
        lower, self._centre, upper = np.quantile(points, [0.25, 0.5, 0.75], axis=0)
        self._spread = np.where(upper > lower, upper - lower, 1.0)
        self._seen = points.min(axis=0), points.max(axis=0)
        reach = np.where(target.transformed, _FARTHEST_LOG, _FARTHEST * self._spread)
        self._low = np.floor(np.minimum(self._centre - reach, self._seen[0]))
        self._high = np.ceil(np.maximum(self._centre + reach, self._seen[1]))

    def _at(self, points: Array) -> tuple[Array, Array]:
        """Return the log ratio, and the same less what rounding could have added."""
        with np.errstate(all="ignore"):
            particles = particles_at(
                self._proposal, points, self._target.terms(points, self._threads)
            )
            ratio = np.where(
                particles.log_start > -np.inf, particles.log_target - particles.log_start, -np.inf
            )
            return ratio, ratio - _ROUNDING * np.abs(particles.log_start - self._usual)

    def _moves(self, step: Array, drift: Array) -> tuple[Array, Array]:
        """Return ``(walker, try, size)`` moves, and the length of each in spreads.

        A third go along one coordinate, a few along the recent drift, and the rest anywhere.
        """
        rng, (walkers, size), discrete = self._rng, drift.shape, self._target.discrete
        factor = 10 ** rng.uniform(-1.3, 1, (walkers, _TRIES, 1))
        noise = rng.standard_normal((walkers, _TRIES, size)) * self._spread
        length, single = step[:, None, None] * factor, _TRIES // 3
        moves = length * noise
        moves[:, -4:] = factor[:, -4:] * drift[:, None]
        hops = (np.maximum(length, factor) * noise)[:, :single]
        moves[:, :single, discrete] = (np.sign(hops) * np.ceil(np.abs(hops)))[..., discrete]
        moves[:, :single] *= rng.integers(size, size=(walkers, single, 1)) == np.arange(size)
        moves[..., discrete] = np.rint(moves[..., discrete])
        return moves, length[..., 0]

    def maximize(self, start: Array | None = None) -> Peak:
        """Return the highest point reached from the pilot's draws, or from `start`."""
        points = (self._starts if start is None else np.tile(start, (4, 1))).copy()
        walkers, size = np.arange(len(points)), points.shape[1]
        low, high = np.minimum(self._low, points[0]), np.maximum(self._high, points[0])
        ratio, step = self._at(points)[1], np.full(len(points), 0.3)
        drift, idle = np.zeros_like(points), 0
        for _ in range(min(50 + 15 * size, 300) if size else 0):
            moves, length = self._moves(step, drift)
            tried = np.clip(points[:, None] + moves, low, high)
            ratios = self._at(tried.reshape(-1, size))[1].reshape(len(points), -1)
            best = ratios.argmax(axis=1)
            gain = ratios[walkers, best] - ratio
            better = gain > 0
            moved = np.where(better[:, None], tried[walkers, best] - points, 0.0)
            points[better] = tried[walkers, best][better]
            ratio[better] = ratios[walkers, best][better]
            step = np.where(better, length[walkers, best], 0.2 * step)
            drift = 0.7 * drift + moved
            idle = 0 if gain.max() > 2e-5 else idle + 1
            if idle == 4:
                break
        point = points[ratio.argmax()]
        return Peak(point, float(self._at(point[None])[0][0]))

    def is_remote(self, peak: Peak) -> bool:
        """Say whether `peak` lies beyond every draw of the pilot."""
        return bool(((peak.point < self._seen[0]) | (peak.point > self._seen[1])).any())

    def is_unbounded(self, peak: Peak) -> bool:
        """Say whether the ratio rises without slowing, to the edge of the search or to a pole."""
        point, target = peak.point, self._target
        edge = (point <= self._low) | (point >= self._high)
        if edge.any():
            back = np.where(target.transformed, [[0.5], [0.75], [1.0]], [[0.01], [0.1], [1.0]])
            ray = np.where(edge, self._centre + back * (point - self._centre), point)
            inner, middle, outer = self._at(np.where(target.discrete, np.rint(ray), ray))[1]
            if inner > -math.inf and outer - middle > max(0.01, 0.9 * (middle - inner)):
                return True
        for column in np.flatnonzero(~target.discrete):
            near = np.tile(point, (6, 1))
            near[:, column] += np.outer([1e-9, 1e-7, 1e-5], [-1, 1]).ravel() * self._spread[column]
            inner, middle, outer = self._at(near)[1].reshape(3, 2).max(axis=1)
            if outer > -math.inf and inner - middle > max(0.1, 0.5 * (middle - outer)):
                return True
        return False


def tightest(target: Target, proposals: Sequence[Proposal], rng: Rng, threads: int = 1) -> Proposal:
    """Return the normalised proposal with the least bound, and so the best acceptance rate."""
    return min(
        proposals, key=lambda each: DensityRatio(target, each, rng, threads).maximize().log_ratio
    )
