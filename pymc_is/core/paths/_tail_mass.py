"""The mass that a neighbour's weights lose by ending at the largest that was seen.

A tail that is heavier than that of the draws can hold several percent, while their weights look
light and no short jump reaches it. Importance sampling from stretched draws measures it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Rng, Runner, Target
from pymc_is.core.paths._family import DensityFamily, Station, log_density
from pymc_is.core.paths._weight_sums import pieces

#: The draws that are stretched, the range of factors, and the most coordinates that follow along.
_STRETCHED, _FACTORS, _MOST_FOLLOWING = 1024, (1.5, 8.0), 50
#: The most values among which the extreme ones are sought.
_MOST_RANKED = 2**19
#: So many of the largest terms are left out, as single ones are mostly noise.
_BY_CHANCE = 2


class SeenWeights(NamedTuple):
    """By neighbour, the logs of the mean and of the largest weight among so many `draws`."""

    log_mean: Array
    log_largest: Array
    draws: int


def owners(target: Target) -> Array:
    """Return the place of the variable of each coordinate."""
    owner = np.empty(target.size, int)
    for place, variable in enumerate(target.variables):
        owner[variable.slice] = place
    return owner


def excess_share(log_weight: Array, log_largest: Array | float) -> Array:
    """Return the share of each weight that lies above the largest that was seen."""
    return -np.expm1(np.fmin(log_largest - log_weight, 0))


def tail_mass(
    family: DensityFamily,
    start: Station,
    there: Callable[[Array], Array],
    seen: SeenWeights,
    runner: Runner,
) -> Array:
    """Estimate each neighbour's mean `excess_share`, for weights of the draws of `start`.

    `there` gives the ``(point, neighbour)`` log densities.
    """
    target, threads = family.at(start.setting), runner.cores
    ranked = slice(0, min(seen.draws, max(_MOST_RANKED // max(target.size, 1), _STRETCHED)))
    rows, ends, log_volume = _stretched(target, start.points[ranked], runner.rng())
    log_volume -= start.log_density(family, ranked, threads)[rows]
    own_there, count = log_density(target, ends, threads)[:, None], len(seen.log_mean)
    total, highest = np.zeros(count), np.zeros((_BY_CHANCE, count))
    with np.errstate(all="ignore"):
        for piece in pieces(len(ends), count):
            found = there(ends[piece])
            log_weight = found - own_there[piece]
            some = np.flatnonzero((log_weight > seen.log_largest).any(axis=0))
            excess = excess_share(log_weight[:, some], seen.log_largest[some])
            masses = np.exp(found[:, some] + log_volume[piece, None] - seen.log_mean[some])
            terms = np.where(excess > 0, excess * masses, 0)
            ordered = np.sort(np.vstack([highest[:, some], terms]), axis=0)
            total[some] += ordered[:-_BY_CHANCE].sum(axis=0)
            highest[:, some] = ordered[-_BY_CHANCE:]
    return total / len(ends)


def _stretched(target: Target, points: Array, rng: Rng) -> tuple[Array, Array, Array]:
    """Stretch one continuous coordinate of some points, and above all of its extreme ones.

    Return their rows, their ends, and the log of each Jacobian over the odds of choosing that row.
    If there are few coordinates, the others follow by their regression on it.
    """
    owner, centred = owners(target), (points - points.mean(axis=0)) * ~target.discrete
    odds = (centred.std(axis=0) > 0) / np.bincount(owner)[owner]
    if not odds.any():
        return np.zeros(1, int), points[:1], np.zeros(1)
    chosen = rng.choice(target.size, _STRETCHED, p=odds / odds.sum())
    by_rank = 1 / np.arange(1, len(points) + 1)
    by_rank /= by_rank.sum()
    ranks = rng.choice(len(points), _STRETCHED, p=by_rank)
    rows = np.argsort(-np.abs(centred.T, order="C"))[chosen, ranks]
    least, most = np.log(_FACTORS)
    log_factors = rng.uniform(least, most, _STRETCHED)
    if target.size <= _MOST_FOLLOWING:
        directions = (centred.T @ centred)[chosen]
        directions /= directions[np.arange(_STRETCHED), chosen][:, None]
    else:
        directions = np.arange(target.size) == chosen[:, None]
    steps = (np.expm1(log_factors) * centred[rows, chosen])[:, None] * directions
    return rows, points[rows] + steps, log_factors - np.log(len(points) * by_rank[ranks])
