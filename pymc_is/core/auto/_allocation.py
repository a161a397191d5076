"""How many particles an unbiased estimate gets at each point, from the noise that is measured.

Any number that depends on the point alone keeps the estimate unbiased. The noise is often far
larger at one edge of a posterior, as where an observation's sd nears zero. Only points towards
that edge then get more particles, since they are few.
"""

import math
import time
from typing import NamedTuple, Protocol

import numpy as np

from pymc_is.core._protocols import Array, Target
from pymc_is.core._thresholds import MAX_EDGE_VARIANCE, MAX_INNER_VARIANCE

#: The variance to aim at: with a proposal that is 80% efficient, work is least near it.
#: An edge gets more particles above the second, so that their growth keeps up beyond it too.
BULK_AIM, _NOISY_EDGE = 0.6, 2.0
#: The points of the bulk, and the evaluations at each of them and at each point of the edge.
_BULK_POINTS, _BULK_REPEATS, _EDGE_REPEATS = 16, 8, 16
#: Far from its aim the noise does not fall as one over the particles, so they grow by this at most.
_MOST_GROWTH = 8
#: Numbers differ by powers of this, so that filters share batches. Beyond an edge they go on
#: growing by so many times, and further out, where hardly any mass is left, they fall back.
_LEVEL, _BEYOND = 4, 64


class Allocation(NamedTuple):
    """`base` particles at the `centre`, and at most `most` anywhere.

    The ``(2, size)`` arrays are for the low and the high side of each coordinate. The log of the
    number grows linearly from the centre, by `boost` as far as the `edge`.
    """

    base: int
    most: int
    centre: Array = np.zeros(1)
    edge: Array = np.ones((2, 1))
    boost: Array = np.zeros((2, 1))

    def growth(self, values: Array) -> Array:
        """Return the log of the growth on each side, as far as these values of each coordinate."""
        with np.errstate(all="ignore"):
            along = (values - self.centre) / (self.edge - self.centre)
            return np.nan_to_num(along * self.boost, nan=0, posinf=0)

    def at(self, points: Array) -> Array:
        """Return the number of particles for each point."""
        growth = self.growth(points[:, None])
        growth = np.where(growth <= self.boost + math.log(_BEYOND), growth, 0)
        level = np.rint(growth.max(axis=(1, 2), initial=0) / math.log(_LEVEL))
        return np.minimum(self.base * _LEVEL**level, max(self.most, self.base)).astype(int)


class NoisyTarget(Target, Protocol):
    """A target whose last term is the log of a fresh, unbiased estimate."""

    allocation: Allocation

    def using(self, allocation: Allocation) -> "NoisyTarget":
        """Return the same target with other numbers of particles."""


class Noise(NamedTuple):
    """The variance of the last term: in the bulk, and at the ``(2, size)`` points `extremes`.

    `points` are those of the bulk, and `seconds` is the time that a particle took.
    """

    bulk: float
    edges: Array
    allocation: Allocation
    points: Array
    extremes: Array
    seconds: float

    @property
    def edge(self) -> float:
        """The largest variance at an edge, or inf if the draws end where the particles do."""
        return math.inf if self._passed(_BEYOND / _LEVEL).any() else float(self.edges.max())

    def _passed(self, times: float) -> Array:
        """Mark the sides whose extreme gets so many times the particles of the old edge."""
        growth = self.allocation.growth(self.extremes.diagonal(axis1=1, axis2=2))
        return growth > self.allocation.boost + math.log(times)

    @property
    def worst(self) -> Array:
        """The point that has it."""
        return self.extremes.reshape(self.edges.size, -1)[
            np.where(self._passed(_BEYOND / _LEVEL), np.inf, self.edges).argmax()
        ]

    @property
    def is_tolerable(self) -> bool:
        """Whether a run with this noise can be trusted."""
        return self.bulk <= MAX_INNER_VARIANCE and self.edge <= MAX_EDGE_VARIANCE

    def rescaled(self, aim: float, fewest: int, most: int) -> Allocation | None:
        """Return the base number that suits the bulk, if it is far from the present one."""
        before = self.allocation.base
        base = int(np.clip(before * np.clip(self.bulk / aim, 0.5, _MOST_GROWTH), fewest, most))
        return None if 0.6 < base / before < 1.3 else self.allocation._replace(base=base)

    def boosted(self) -> Allocation | None:
        """Return an allocation for each edge that is noisy, or further out than was known."""
        old = self.allocation
        counts = old.at(self.extremes.reshape(self.edges.size, -1)).reshape(self.edges.shape)
        is_noisy = (self.edges > _NOISY_EDGE) & (counts < old.most)
        is_changed = is_noisy | self._passed(2)
        if not is_changed.any():
            return None
        wanted = counts * np.minimum(self.edges / BULK_AIM, _MOST_GROWTH) / old.base
        boost = np.where(is_changed, np.log(np.maximum(wanted, _LEVEL)), old.boost)
        edge = np.where(is_changed, self.extremes.diagonal(axis1=1, axis2=2), old.edge)
        centre = old.centre if old.boost.any() else np.median(self.points, axis=0)
        return old._replace(centre=centre, edge=edge, boost=boost)


def measure_noise(target: NoisyTarget, draws: Array, share: float, threads: int) -> Noise:
    """Repeat the estimate at a few equally weighted `draws`, and at each coordinate's extremes.

    The extremes have this `share` of the draws beyond them.
    """
    bulk = draws[(2 * np.arange(_BULK_POINTS) + 1) * len(draws) // (2 * _BULK_POINTS)]
    beyond = int(len(draws) * share)
    extremes = draws[np.argsort(draws, axis=0)[[beyond, -1 - beyond]]]
    edge = extremes.reshape(-1, target.size).repeat(_EDGE_REPEATS, axis=0)
    points, began = np.vstack([bulk.repeat(_BULK_REPEATS, axis=0), edge]), time.monotonic()
    inner, outer = np.split(target.terms(points, threads)[:, -1], [len(points) - len(edge)])
    seconds = (time.monotonic() - began + 1e-9) / target.allocation.at(points).sum()
    usual = np.sort(_variances(inner.reshape(len(bulk), -1)))[:-2].mean()  # the rest is edge
    edges = _variances(outer.reshape(2, target.size, -1))
    return Noise(float(usual), edges, target.allocation, bulk, extremes, seconds)


def _variances(log_estimates: Array) -> Array:
    """Return log(E[L^2] / E[L]^2) along the last axis, were L log-normal or zero."""
    finite = np.ma.masked_invalid(log_estimates)
    share = finite.count(axis=-1) / finite.shape[-1]
    with np.errstate(all="ignore"):
        return finite.var(axis=-1, ddof=1).filled(np.inf) - np.log(share)
