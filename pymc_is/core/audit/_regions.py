"""Test whether jumps carry more mass into a region than the answer has there.

One half of the draws chooses the region, and the other half judges. So nothing in the test depends
on how the jump or the region was found.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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
#: The log of the wealth that proves a shortfall, and of that which makes it worth more jumps.
_PROOF, _SUGGESTION = math.log(len(_BETS) / AUDIT_LEVEL), 1.0
#: The most jumps of an excursion, and the ratio below which it is given up.
_LONGEST_EXCURSION, _LEAST_RATIO = 12, 0.01
#: The further excursions from each draw, whose mean varies less, when a test is close.
_MORE_EXCURSIONS = 3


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
        ratio = arrivals.ratio * ((reached > low) & (reached < high))
        regions.append(Region(jump, low, high, _growth(ratio, (own > low) & (own < high))))
    return max(regions, key=lambda each: each.promise, default=None)


def _growth(ratio: Array, inside: Array) -> float:
    """Return the log of what the best bet that more arrives than is `inside` wins for each draw.

    A draw's arrival multiplies the wealth by ``1 + bet * ratio``, and its own presence by
    ``1 - bet * inside``. If the draws are right, that product has a mean of at most 1.
    """
    counts = np.bincount(inside) / len(inside)
    bets = _BETS[:, None] / max(len(counts) - 1, 1)
    won = np.log1p(bets / AUDIT_MARGIN * ratio).mean(axis=1)
    return float((won + np.log1p(-bets * np.arange(len(counts))) @ counts).max())


def _log_wealth(ratio: Array, inside: Array, worth: float) -> float:
    return _growth(ratio, inside) * min(worth, len(ratio))


def exceeds_one(terms: Array) -> bool:
    """Say whether the mean of independent, non-negative `terms` is surely above 1.

    It is a test by betting: if the mean is not above, Markov's inequality bounds the final wealth.
    """
    payoff = np.minimum(terms, _MOST_PAYOFF)
    return bool(np.log1p(_BETS[:, None] * (payoff - 1)).sum(axis=1).max() > _PROOF)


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


def on_excursions(
    target: Target, region: Region, judges: Panel, rng: Rng, threads: int
) -> RegionTest:
    """Jump from all the draws outside a region, and repeat each jump while it stays inside.

    By Kac's argument no point is reached twice, so the ratios add up. They then show the whole
    mass of a long tail, of which a single jump shows only the beginning.
    """
    jump, inside, seed = region.jump, region.holds(judges.points), rng.integers(2**63)
    if jump.redrawn:  # such a jump is no bijection
        return tried(target, region, judges, judges, rng, threads)
    points, log_jacobian = judges.points, np.zeros(len(inside))
    total, arrived, going = np.zeros(len(inside)), points.copy(), ~inside
    for step in range(_LONGEST_EXCURSION):
        points, change = jump.move(np.random.default_rng(seed), points)
        log_jacobian = log_jacobian + change
        going &= judges.admits(points) & region.holds(points)
        if not going.any():
            break
        log_density = resolved_log_density(target, points[going], threads)
        log_ratio = finite_or_zero(log_density + (log_jacobian - judges.log_density)[going])
        ratio = np.exp(np.minimum(log_ratio, math.log(_MOST_RATIO)))
        total[going] += ratio
        arrived = arrived if step else np.where(going[:, None], points, arrived)
        going[going] = ratio > _LEAST_RATIO
    return RegionTest(region, Arrivals(arrived, total), inside)


def on_more_excursions(
    target: Target, region: Region, judges: Panel, rng: Rng, threads: int
) -> RegionTest:
    """Make excursions, and if they are halfway to a proof, average them with some more."""
    first = on_excursions(target, region, judges, rng, threads)
    if not _PROOF / 2 < _log_wealth(first.arrivals.ratio, first.inside, judges.worth) < _PROOF:
        return first
    more = [on_excursions(target, region, judges, rng, threads) for _ in range(_MORE_EXCURSIONS)]
    points, ratios = map(np.array, zip(*(x.arrivals for x in [first, *more]), strict=True))
    best = points[ratios.argmax(axis=0), np.arange(len(first.inside))]
    return first._replace(arrivals=Arrivals(best, ratios.mean(axis=0)))


def is_suggestive(test: RegionTest, worth: float) -> bool:
    """Say whether more jumps might settle that a region lacks mass."""
    return _log_wealth(test.arrivals.ratio, test.inside, worth) > _SUGGESTION


def shortfall(
    tests: Sequence[RegionTest], worth: float, checker: Target | None
) -> Shortfall | None:
    """Return what the answer lacks in these regions together, if that is beyond doubt.

    Arrivals at which rounding dominates the density of the `checker` do not count.
    """
    counts = np.sum([each.inside for each in tests], axis=0)
    ratios = np.array([each.arrivals.ratio for each in tests])
    if _log_wealth(ratios.sum(axis=0), counts, worth) < _PROOF:
        return None
    is_hit = ratios > 1e-3 * ratios.mean()
    points = np.vstack([each.arrivals.points[hit] for each, hit in zip(tests, is_hit, strict=True)])
    if checker is not None:
        ratios[is_hit] *= resolved_log_density(checker, points) > -np.inf
        if _log_wealth(ratios.sum(axis=0), counts, worth) < _PROOF:
            return None
    # Arrivals in a region that has its due are no leads.
    shares = np.array([each.inside.mean() for each in tests])
    lacking = np.maximum(1 - shares / (ratios.mean(axis=1) + 1e-300), 1e-9)
    weight = (ratios * lacking[:, None])[is_hit]
    marks = (np.arange(256) + 0.5) / 256 * weight.sum()
    names = dict.fromkeys(name for each in tests for name in each.region.jump.names)
    due = float(ratios.sum(axis=0).mean())
    arrived = points[np.searchsorted(np.cumsum(weight), marks)]
    return Shortfall(tuple(names), float(counts.mean()), due, arrived)
