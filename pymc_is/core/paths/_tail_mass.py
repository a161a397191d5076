"""A neighbour's mass beyond the largest weight, by importance sampling from stretched draws.

A tail that is heavier than that of the draws can hold several percent, while their weights look
light and no short jump reaches it.
"""

from collections.abc import Callable

import numpy as np

from pymc_is.core._protocols import Array, Rng, Runner, Target
from pymc_is.core.paths._family import DensityFamily, Station, log_density
from pymc_is.core.weights._log_weights import log_mean_exp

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
    log_weight: Array,
    runner: Runner,
) -> float:
    """Estimate the share of the log density `there` that has a weight above all of `log_weight`.

    Those are the weights of draws of `start`.
    """
    rows, target = slice(0, _STRETCHED), family.at(start.setting)
    own = start.log_density(family, rows, runner.cores)
    ends, log_jacobian = _stretched(target, start.points[rows], runner.rng())
    own_there = log_density(target, ends, runner.cores)
    with np.errstate(all="ignore"):
        found = there(ends)
        shares = np.exp(found + log_jacobian - own - log_mean_exp(log_weight))
        shares = np.sort(np.where(found - own_there > log_weight.max(), shares, 0))
    return float(shares[:-_BY_CHANCE].sum() / len(shares))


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
