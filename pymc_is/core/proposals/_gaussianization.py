"""A map of each coordinate that makes its marginal distribution nearly normal.

The logarithm of a scale is skewed, with an exponential tail on one side. A mixture needs components
for each such coordinate, and so fails when there are many. After this map it needs one for all.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_is.core._protocols import Array, Proposal, Rng, Target
from pymc_is.core.mixtures._covariance import shape_from_points
from pymc_is.core.mixtures._defensive import DefensiveMixture
from pymc_is.core.mixtures._fit import Sample, fit_to_pools
from pymc_is.core.mixtures._student_t import Component, StudentTMixture
from pymc_is.core.mixtures._transport import Composition, Transport, Transported
from pymc_is.core.modes._mode_search import TransportedSearch
from pymc_is.core.proposals._axis_tails import AxisTails, heavy_axes

#: The normal scores between which the slope of the map is linear. The outer pieces have no end.
_KNOTS = np.linspace(-3, 3, 5)
_GAP = _KNOTS[1] - _KNOTS[0]
#: Relative to the slope at the median: the least slope, and its least growth in each tail.
_LEAST_SLOPE, _LEAST_GROWTH = 0.2, 0.1
#: A point's weight is multiplied by this power of target over normal, whose log is cut off so.
_TILT, _MOST_EXCESS = 0.5, 6.0
#: The splines square a far score, so heavier tails would reach values that are rounding error.
_LEAST_DOF = 8.0
#: More draws than this for each coordinate would only slow a fit.
_ENOUGH = 300


class Gaussianization(NamedTuple):
    """Quadratic splines from normal scores to the coordinates.

    By piece and coordinate, these are the value and slope at the piece's knot, and the second
    derivative. The first piece runs left from the first knot, and the others right from theirs.
    """

    value: Array
    slope: Array
    bend: Array

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the normal scores of points, and the log Jacobian of `inverse` there."""
        piece = (points >= self.value[1:, None]).sum(axis=0)
        value, slope, bend = (np.take_along_axis(table, piece, axis=0) for table in self)
        there = np.sqrt(slope**2 + 2 * bend * (points - value))
        offset = 2 * (points - value) / (slope + there)
        return _KNOTS[np.maximum(piece - 1, 0)] + offset, np.log(there).sum(axis=1)

    def inverse(self, scores: Array) -> Array:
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
    middle = slope[len(_KNOTS) // 2]
    if not middle.all():
        return None
    slope = np.maximum(slope, _LEAST_SLOPE * middle)
    value = centre + (_areas(_KNOTS) - areas.mean(axis=0)) @ slope
    bend = np.diff(slope, axis=0) / _GAP
    left, right = (np.maximum(growth, _LEAST_GROWTH * middle) for growth in (-bend[0], bend[-1]))
    return Gaussianization(
        np.vstack([value[0], value]), np.vstack([slope[0], slope]), np.vstack([-left, bend, right])
    )


class GaussianizedFit(NamedTuple):
    """A mixture and a normal, both in the coordinates that `maps` lead to.

    `heavy` marks the coordinates whose tails fall only as a power.
    """

    mixture: StudentTMixture
    normal: Component
    maps: Sequence[Transport] = ()
    heavy: Array | bool = False

    def proposal(self, ratio: float) -> Proposal:
        """Return the mixture, with `ratio` draws along the axes for each of its own."""
        parts = [self.mixture, AxisTails(*self.normal[:2], self.heavy)]
        return Transported(DefensiveMixture(parts, [1, ratio]), self.maps)


def fit_gaussianized(
    rng: Rng, target: Target, sample: Sample, log_density: Array, maps: Sequence[Transport]
) -> GaussianizedFit:
    """Fit a mixture behind `maps`, and then behind splines if there are draws enough for those.

    A fit by likelihood neglects thin tails and the necks of funnels, which give the weights most
    of their variance. So a point counts for more where the target's `log_density` exceeds a normal.
    """
    weight, (points, log_volume) = sample.weight, Composition(maps).forward(sample.points)
    if splines := _fitted_splines(points, weight):
        maps, (points, more) = (*maps, splines), splines.forward(points)
        log_volume += more
    mean = weight @ points
    shape = shape_from_points(points - mean, weight, sample.draws, 1e-15 * np.abs(mean) + 1e-100)
    if splines:
        excess = log_density + log_volume + np.square(shape.whiten(points - mean)).sum(axis=1) / 2
        excess -= np.quantile(excess, 0.5, weights=weight, method="inverted_cdf")
        weight = weight * np.exp(_TILT * excess.clip(0, _MOST_EXCESS))
    tilted = Sample(points, weight / weight.sum())
    tilted = tilted._replace(worth=min(1, _ENOUGH * target.size / tilted.draws))
    pools = [[tilted.take(np.arange(half, len(points), 2))] for half in (0, 1)]
    mixture = fit_to_pools(rng, target, pools, False, 1)
    if splines:
        mixture = replace(mixture, dof=max(mixture.dof, _LEAST_DOF))
    probe = TransportedSearch(target, 1, maps).log_density
    heavy = not target.is_concave and heavy_axes(mean, shape, probe)
    return GaussianizedFit(mixture, Component(mean, shape), maps, heavy)
