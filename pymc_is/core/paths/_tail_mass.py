"""A neighbour's mass beyond the largest weight, by importance sampling from stretched draws.

A tail that is heavier than that of the draws can hold several percent, while their weights look
light and no short jump reaches it.
"""

from collections.abc import Callable

import numpy as np

from pymc_is.core._protocols import Array, Rng, Runner, Target
from pymc_is.core.paths._family import DensityFamily, Station, log_density
from pymc_is.core.paths._weight_sums import pieces

#: The draws that are stretched, by which factors, and the most coordinates that follow along.
_STRETCHED, _FACTORS, _MOST_FOLLOWING = 1024, (2.0, 4.0), 50
#: So many of the largest terms are left out: a few draws exceed the largest weight by chance.
_BY_CHANCE = 3


def owners(target: Target) -> Array:
    """Return the place of the variable of each coordinate."""
    owner = np.empty(target.size, int)
    for place, variable in enumerate(target.variables):
        owner[variable.slice] = place
    return owner


def tail_mass(
    family: DensityFamily,
    start: Station,
    there: Callable[[Array], Array],
    log_mean: Array,
    log_largest: Array,
    runner: Runner,
) -> Array:
    """Estimate the share of each neighbour's mass whose weight is above the largest that was seen.

    `there` gives the ``(point, neighbour)`` log densities. The weights are for draws of `start`.
    """
    rows, target = slice(0, _STRETCHED), family.at(start.setting)
    own = start.log_density(family, rows, runner.cores)
    ends, log_jacobian = _stretched(target, start.points[rows], runner.rng())
    own_there = log_density(target, ends, runner.cores)[:, None]
    total, highest = np.zeros(len(log_mean)), np.zeros((_BY_CHANCE, len(log_mean)))
    with np.errstate(all="ignore"):
        for piece in pieces(len(ends), len(total)):
            found = there(ends[piece])
            is_beyond = found - own_there[piece] > log_largest
            some = np.flatnonzero(is_beyond.any(axis=0))
            log_shares = found[:, some] + (log_jacobian - own)[piece, None] - log_mean[some]
            shares = np.where(is_beyond[:, some], np.exp(log_shares), 0)
            ordered = np.sort(np.vstack([highest[:, some], shares]), axis=0)
            total[some] += ordered[:-_BY_CHANCE].sum(axis=0)
            highest[:, some] = ordered[-_BY_CHANCE:]
    return total / len(ends)


def _stretched(target: Target, points: Array, rng: Rng) -> tuple[Array, Array]:
    """Stretch one continuous coordinate of each point, and return the log Jacobians too.

    If there are few coordinates, the others follow by their regression on it.
    """
    owner, centred = owners(target), (points - points.mean(axis=0)) * ~target.discrete
    odds = (centred.std(axis=0) > 0) / np.bincount(owner)[owner]
    if not odds.any():
        return points, np.zeros(len(points))
    chosen = rng.choice(target.size, len(points), p=odds / odds.sum())
    factors, rows = rng.choice(_FACTORS, len(points)), np.arange(len(points))
    if target.size <= _MOST_FOLLOWING:
        directions = (centred.T @ centred)[chosen]
        directions /= directions[rows, chosen][:, None]
    else:
        directions = np.arange(target.size) == chosen[:, None]
    return points + ((factors - 1) * centred[rows, chosen])[:, None] * directions, np.log(factors)
