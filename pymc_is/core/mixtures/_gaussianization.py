"""A map of each coordinate that makes its marginal distribution nearly normal.

The logarithm of a scale is skewed, with an exponential tail on one side. A mixture needs components
for each such coordinate, and so fails when there are many. After this map it needs one for all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_is.core._protocols import Array, Draws, Proposal, Rng, Target
from pymc_is.core.mixtures._fit import Sample, fit_to_pools
from pymc_is.core.mixtures._student_t import StudentTMixture

#: The normal scores between which the slope of the map is linear. The outer pieces have no end.
_KNOTS = np.linspace(-3, 3, 5)
_GAP = _KNOTS[1] - _KNOTS[0]
#: Relative to the slope at the median: the least slope, and its least growth in each tail.
_LEAST_SLOPE, _LEAST_GROWTH = 0.2, 0.1


class Gaussianization(NamedTuple):
    """Quadratic splines from normal scores to the coordinates.

    By piece and coordinate, these are the value and slope at the piece's knot, and the second
    derivative. The first piece runs left from the first knot, and the others right from theirs.
    """

    value: Array
    slope: Array
    bend: Array

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the normal scores of points, and the log Jacobian of `backward` there."""
        piece = (points >= self.value[1:, None]).sum(axis=0)
        value, slope, bend = (np.take_along_axis(table, piece, axis=0) for table in self)
        there = np.sqrt(slope**2 + 2 * bend * (points - value))
        offset = 2 * (points - value) / (slope + there)
        return _KNOTS[np.maximum(piece - 1, 0)] + offset, np.log(there).sum(axis=1)

    def backward(self, scores: Array) -> Array:
        """Return the points with these scores."""
        piece = np.searchsorted(_KNOTS, scores, side="right")
        value, slope, bend = (np.take_along_axis(table, piece, axis=0) for table in self)
        offset = scores - _KNOTS[np.maximum(piece - 1, 0)]
        return value + offset * (slope + offset * bend / 2)


def _areas(scores: Array) -> Array:
    """Return the integral, up to each score, of the hat function on each knot."""
    distance = np.clip((scores[:, None] - _KNOTS) / _GAP, -1, 1)
    return _GAP * (distance - distance * np.abs(distance) / 2)


def _fitted_splines(points: Array, weight: Array) -> Gaussianization | None:
    """Fit the splines to the quantiles of weighted points, if there are enough of them."""
    draws = 1 / float(weight @ weight)
    if draws < 50:
        return None
    scores = np.linspace(-1, 1, 41) * min(-special.ndtri(3 / draws), _KNOTS[-1])
    quantiles = np.quantile(points, special.ndtr(scores), 0, weights=weight, method="inverted_cdf")
    # Where there are few points, a small charge on second differences keeps the slope straight.
    stiffness = np.diff(np.eye(len(_KNOTS)), 2, axis=0) * 10 / np.sqrt(draws)
    areas, centre = _areas(scores), quantiles.mean(axis=0)
    design = np.vstack([areas - areas.mean(axis=0), stiffness])
    sides = np.vstack([quantiles - centre, np.zeros((len(stiffness), len(centre)))])
    slope = np.array([optimize.nnls(design, side)[0] for side in sides.T]).T
    if not (middle := slope[len(_KNOTS) // 2]).all():
        return None
    slope = np.maximum(slope, _LEAST_SLOPE * middle)
    value = centre + (_areas(_KNOTS) - areas.mean(axis=0)) @ slope
    bend = np.diff(slope, axis=0) / _GAP
    left, right = (np.maximum(growth, _LEAST_GROWTH * middle) for growth in (-bend[0], bend[-1]))
    return Gaussianization(
        np.vstack([value[0], value]), np.vstack([slope[0], slope]), np.vstack([-left, bend, right])
    )


@dataclass(frozen=True)
class GaussianizedMixture(Proposal):
    """A mixture `of_scores`, carried to the target's coordinates by `splines`."""

    splines: Gaussianization
    of_scores: StudentTMixture

    @property
    def shares(self) -> Array:
        """The probabilities of the components."""
        return self.of_scores.shares

    def draw(self, rng: Rng, n: int) -> Draws:
        return Draws(self.splines.backward(self.of_scores.draw(rng, n).points))

    def draw_qmc(self, rng: Rng, n: int) -> Draws:
        return Draws(self.splines.backward(self.of_scores.draw_qmc(rng, n).points))

    def log_density(self, points: Array, terms: Array | None = None) -> Array:
        scores, log_volume = self.splines.forward(points)
        return self.of_scores.log_density(scores) - log_volume


def fit_gaussianized(
    rng: Rng, target: Target, pools: Sequence[Sequence[Sample]]
) -> GaussianizedMixture | None:
    """Do as `fit_to_pools` behind splines, if there are draws enough to fit those."""
    samples = [sample for pool in pools for sample in pool]
    weight = np.concatenate([sample.weight * sample.draws for sample in samples])
    points = np.concatenate([sample.points for sample in samples])
    if (splines := _fitted_splines(points, weight / weight.sum())) is None:
        return None
    mapped = [[x._replace(points=splines.forward(x.points)[0]) for x in pool] for pool in pools]
    return GaussianizedMixture(splines, fit_to_pools(rng, target, mapped, False, 1))
