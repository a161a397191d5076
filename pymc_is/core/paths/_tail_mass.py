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

#: The draws that are stretched, and the range of the factors.
_STRETCHED, _FACTORS = 1024, (1.3, 6.0)
#: The most coordinates that are stretched, and the most of a target in which others follow along.
_MOST_AXES, _MOST_FOLLOWING = 12, 50
#: The most values among which the extreme ones are sought.
_MOST_RANKED = 2**19
#: A term of the estimate below the first counts as zero. The second bounds its log.
_LEAST_TERM, _HIGHEST = 1e-6, 80.0


class SeenWeights(NamedTuple):
    """By neighbour, the logs of the mean and of the largest weight among so many `draws`."""

    log_mean: Array
    log_largest: Array
    draws: int


class _Stretches(NamedTuple):
    """The `rows` of some draws and their `ends`, with `each` in turn for one direction.

    `log_volume` is the log of the Jacobian, over the odds with which that row was chosen.
    """

    rows: Array
    ends: Array
    log_volume: Array
    each: int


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

    `there` gives the ``(point, neighbour)`` log densities. Each direction of stretching gives an
    estimate, but only one that leads into the tail sees it. So the highest is taken. Each is
    without its largest term, which is mostly noise.
    """
    target, threads, count = family.at(start.setting), runner.cores, len(seen.log_mean)
    ranked = slice(0, min(seen.draws, max(_MOST_RANKED // max(target.size, 1), _STRETCHED)))
    stretches = _stretches(target, start.points[ranked], runner.rng())
    if stretches is None:
        return np.zeros(count)
    rows, ends, log_volume, each = stretches
    log_volume -= start.log_density(family, ranked, threads)[rows]
    own_there, keys, terms = log_density(target, ends, threads)[:, None], [], []
    with np.errstate(all="ignore"):
        for piece in pieces(len(ends), count):
            found = there(ends[piece])
            log_weight = found - own_there[piece]
            point, neighbour = np.nonzero(log_weight > seen.log_largest)
            log_mass = found[point, neighbour] + log_volume[piece][point] - seen.log_mean[neighbour]
            excess = excess_share(log_weight[point, neighbour], seen.log_largest[neighbour])
            term = excess * np.exp(np.minimum(log_mass, _HIGHEST))
            keys.append(((piece.start + point) // each * count + neighbour)[term > _LEAST_TERM])
            terms.append(term[term > _LEAST_TERM])
    return _highest_sums(np.concatenate(keys), np.concatenate(terms), count) / each


def _highest_sums(keys: Array, terms: Array, count: int) -> Array:
    """Sum each key's terms but its largest, and take the highest sum for each key % `count`."""
    order = np.lexsort((terms, keys))
    kept = order[:-1][np.diff(keys[order]) == 0]
    distinct, label = np.unique(keys[kept], return_inverse=True)
    highest = np.zeros(count)
    np.maximum.at(highest, distinct % count, np.bincount(label, terms[kept]))
    return highest


def _stretches(target: Target, points: Array, rng: Rng) -> _Stretches | None:
    """Stretch some continuous coordinates of points, and above all of their extreme ones.

    If there are few coordinates, each is also stretched with the others following by regression.
    """
    owner, centred = owners(target), (points - points.mean(axis=0)) * ~target.discrete
    odds = (centred.std(axis=0) > 0) / np.bincount(owner)[owner]
    if not odds.any():
        return None
    count = min(int(np.count_nonzero(odds)), _MOST_AXES)
    axes = rng.choice(target.size, count, replace=False, p=odds / odds.sum())
    directions = 1.0 * (np.arange(target.size) == axes[:, None])
    if 1 < target.size <= _MOST_FOLLOWING:
        slopes = centred[:, axes].T @ centred / np.square(centred[:, axes]).sum(axis=0)[:, None]
        axes, directions = np.tile(axes, 2), np.vstack([directions, slopes])
    each = _STRETCHED // len(axes)
    way = np.arange(len(axes)).repeat(each)
    by_rank = 1 / np.arange(1, len(points) + 1)
    by_rank = (by_rank + by_rank[::-1]) / (2 * by_rank.sum())  # both ends, as one may be far longer
    ranks = rng.choice(len(points), len(way), p=by_rank)
    rows = np.argsort(centred[:, axes], axis=0)[ranks, way]
    least, most = np.log(_FACTORS)
    log_factors = rng.uniform(least, most, len(way))
    steps = (np.expm1(log_factors) * centred[rows, axes[way]])[:, None] * directions[way]
    log_volume = log_factors - np.log(len(points) * by_rank[ranks])
    return _Stretches(rows, points[rows] + steps, log_volume, each)
