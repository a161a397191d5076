"""Test whether jumps carry more mass into a region than the answer has there.

One half of the draws chooses the region, and the other half judges. So nothing in the test depends
on how the jump or the region was found.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Rng, Target
from pymc_is.core._rounding import resolved_log_density
from pymc_is.core._thresholds import AUDIT_LEVEL, AUDIT_MARGIN
from pymc_is.core.audit._jumps import Jump
from pymc_is.core.audit._subject import Panel

#: A Metropolis ratio is cut off here, which can only lower a bound.
_MOST_RATIO = 10.0
#: The shares of its wealth that the test bets on each draw, and the most that one can pay.
_BETS, _MOST_PAYOFF = np.array([0.003, 0.02, 0.1, 0.3, 0.6, 0.9]), 100.0
#: The least excess of mass, among the draws that choose, for which a region is judged.
_LEAST_EXCESS = 3e-4
#: A region is sought for each of these ratios of its mass to its share of the draws.
_SHORTFALLS = (1.2, 3.0, 20.0)


class Arrivals(NamedTuple):
    """Where a jump leads from each draw of a panel, and its Metropolis ratio."""

    points: Array
    ratio: Array


class Region(NamedTuple):
    """An open interval of a jump's feature, and how surely mass seemed to be lacking there."""

    jump: Jump
    low: float
    high: float
    promise: float

    def holds(self, points: Array) -> Array:
        """Say which points lie inside."""
        feature = self.jump.feature(points)
        return (feature > self.low) & (feature < self.high)


class Shortfall(NamedTuple):
    """The answer has the share `found` where it should have at least `due`, as at `points`."""

    names: tuple[str, ...]
    found: float
    due: float
    points: Array


def jumped(target: Target, jump: Jump, panel: Panel, rng: Rng, threads: int) -> Arrivals:
    """Make a jump from each draw."""
    points, log_jacobian = jump.move(rng, panel.points)
    is_finite = panel.admits(points)
    points[~is_finite] = panel.points[~is_finite]
    terms = target.terms(points, threads)
    change = np.delete(terms - panel.terms, jump.redrawn, axis=1).sum(axis=1)
    log_ratio = np.where(is_finite & np.isfinite(terms).all(axis=1), change + log_jacobian, -np.inf)
    return Arrivals(points, np.exp(np.minimum(finite_or_zero(log_ratio), math.log(_MOST_RATIO))))


def chosen_region(jump: Jump, arrivals: Arrivals, panel: Panel) -> Region | None:
    """Return the interval in which arrivals most surely exceed the draws of `panel`, if any."""
    if arrivals.ratio.mean() < _LEAST_EXCESS:
        return None
    reached, own = jump.feature(arrivals.points), jump.feature(panel.points)
    values, cell = np.unique(np.concatenate([reached, own]), return_inverse=True)
    accepted = np.minimum(arrivals.ratio, 1) / len(reached)
    inflow = np.bincount(cell[: len(reached)], accepted, len(values))
    share = np.bincount(cell[len(reached) :], minlength=len(values)) / len(own)
    drawn = np.concatenate([[-1], np.flatnonzero(share), [len(values)]])
    ends, regions = np.concatenate([values, [np.inf, -np.inf]]), []
    for factor in _SHORTFALLS:
        running = np.concatenate([[0.0], np.cumsum(inflow - factor * share)])
        stop = int(np.argmax(running - np.minimum.accumulate(running)))
        start = int(np.argmin(running[: stop + 1]))
        if running[stop] - running[start] < _LEAST_EXCESS:
            break
        # The interval reaches out to the next draws, since nothing is lost by that.
        low, high = ends[drawn[drawn < start].max()], ends[drawn[drawn >= stop].min()]
        bound = AUDIT_MARGIN * _most_share(1.0 * ((own > low) & (own < high)), panel.worth)
        ratio = arrivals.ratio * ((reached > low) & (reached < high))
        regions.append(Region(jump, low, high, _growth(ratio, bound)))
    return max(regions, key=lambda each: each.promise, default=None)


def _growth(terms: Array, bound: float) -> float:
    """Return the log of what the best bet that the mean of `terms` is above `bound` wins a draw."""
    payoff = np.minimum(terms / bound, _MOST_PAYOFF)
    return float(np.log1p(_BETS[:, None] * (payoff - 1)).mean(axis=1).max())


def exceeds(terms: Array, bound: float, worth: float) -> bool:
    """Say whether the mean of non-negative `terms`, worth so many draws, is surely above `bound`.

    It is a test by betting: if the mean is not above, Markov's inequality bounds the final wealth.
    """
    return _growth(terms, bound) * min(worth, len(terms)) > math.log(len(_BETS) / AUDIT_LEVEL)


def _most_share(counts: Array, worth: float) -> float:
    """Return an upper confidence limit on the mean of `counts`, by Poisson's law for clumps."""
    clump = max(float(counts @ counts) / max(float(counts.sum()), 1), 1)
    events = counts.mean() * worth / clump
    return float(special.gammainccinv(events + 1, AUDIT_LEVEL)) * clump / worth


class RegionTest(NamedTuple):
    """A region, the arrivals with a ratio of zero outside it, and which draws lie in it."""

    region: Region
    arrivals: Arrivals
    inside: Array


def tried(
    target: Target, region: Region, starts: Panel, judges: Panel, rng: Rng, threads: int
) -> RegionTest:
    """Jump from `starts`, which are some of the draws that judge."""
    points, ratio = jumped(target, region.jump, starts, rng, threads)
    return RegionTest(
        region, Arrivals(points, ratio * region.holds(points)), region.holds(judges.points)
    )


def is_suggestive(test: RegionTest, worth: float) -> bool:
    """Say whether more jumps might settle that a region lacks mass."""
    return bool(test.arrivals.ratio.mean() > AUDIT_MARGIN * _most_share(1.0 * test.inside, worth))


def shortfall(
    tests: Sequence[RegionTest], worth: float, checker: Target | None
) -> Shortfall | None:
    """Return what the answer lacks in these regions together, if that is beyond doubt.

    Arrivals at which rounding dominates the density of the `checker` do not count.
    """
    counts = np.sum([each.inside for each in tests], axis=0, dtype=float)
    bound = AUDIT_MARGIN * _most_share(counts, worth)
    ratios = np.array([each.arrivals.ratio for each in tests])
    if not exceeds(ratios.sum(axis=0), bound, worth):
        return None
    is_hit = ratios > 1e-3 * ratios.mean()
    points = np.vstack([each.arrivals.points[hit] for each, hit in zip(tests, is_hit, strict=True)])
    if checker is not None:
        ratios[is_hit] *= resolved_log_density(checker, points) > -np.inf
        if not exceeds(ratios.sum(axis=0), bound, worth):
            return None
    weight = ratios[is_hit]
    marks = (np.arange(256) + 0.5) / 256 * weight.sum()
    names = dict.fromkeys(name for each in tests for name in each.region.jump.names)
    due = float(ratios.sum(axis=0).mean())
    arrived = points[np.searchsorted(np.cumsum(weight), marks)]
    return Shortfall(tuple(names), float(counts.mean()), due, arrived)
