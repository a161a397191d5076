"""A defence for a fitted proposal: draws in which one coordinate strays far, and the rest do not.

That is how a posterior's thin tails lie: once a scale is small, it can be any smaller, and nothing
else changes. A Student-t's far draws stray in all coordinates at once, and so miss those tails.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array, Draws, Proposal, Rng
from pymc_is.core.mixtures._covariance import ShapeMatrix
from pymc_is.core.mixtures._student_t import sobol

#: In standard deviations: the scale of the straying coordinate's Cauchy distribution, and where
#: it is cut off. Much further out, a density is often rounding error alone, so only a tail that
#: is still there at the first cut is followed to the second.
_REACH, _FURTHEST, _FURTHEST_IF_HEAVY = 3.0, 15.0, 3000.0
#: A tail is still there if its log density has fallen by less than this.
_FALL = 14.0


def heavy_axes(mean: Array, shape: ShapeMatrix, log_density: Callable[[Array], Array]) -> Array:
    """Mark the coordinates along which `log_density` has a tail beyond the usual cut."""
    steps = np.diag(_FURTHEST * np.linalg.norm(shape.color(np.eye(len(mean))), axis=0))
    heights = log_density(np.vstack([mean, mean + steps, mean - steps]))
    return (heights[1:] > heights[0] - _FALL).reshape(2, -1).any(axis=0)


class AxisTails(Proposal):
    """A normal, with one coordinate, chosen at random, drawn again from a wide Cauchy."""

    def __init__(self, mean: Array, shape: ShapeMatrix, heavy: Array | bool = False) -> None:
        self._mean, self._shape, identity = mean, shape, np.eye(len(mean))
        self._scale = _REACH * np.linalg.norm(shape.color(identity), axis=0)
        self._cut = np.where(heavy, _FURTHEST_IF_HEAVY, np.full(len(mean), _FURTHEST)) / _REACH
        self._precision = np.square(shape.whiten(identity)).sum(axis=1)

    def draw(self, rng: Rng, n: int) -> Draws:
        return self._assemble(rng.random((n, 2)), rng.standard_normal((n, len(self._mean))))

    def draw_qmc(self, rng: Rng, n: int) -> Draws:
        uniform = sobol(rng, n, len(self._mean) + 2)
        return self._assemble(uniform[:, :2], special.ndtri(uniform[:, 2:]))

    def _assemble(self, uniform: Array, noise: Array) -> Draws:
        offset, axis = self._shape.color(noise), (uniform[:, 1] * len(self._mean)).astype(int)
        stray = np.tan(np.arctan(self._cut)[axis] * (2 * uniform[:, 0] - 1))
        offset[np.arange(len(axis)), axis] = self._scale[axis] * stray
        return Draws(self._mean + offset)

    def log_density(self, points: Array, terms: Array | None = None) -> Array:
        offset, size = points - self._mean, len(self._mean)
        white = self._shape.whiten(offset)
        # The normal of all coordinates but one is the whole normal over that one's conditional.
        whole = np.square(white).sum(axis=1, keepdims=True)
        squares = np.maximum(whole - np.square(self._shape.push(white)) / self._precision, 0)
        cauchy = 2 * np.arctan(self._cut) * self._scale * (1 + np.square(offset / self._scale))
        least = squares.min(axis=1)
        each = np.exp((least[:, None] - squares) / 2) / (cauchy * np.sqrt(self._precision))
        each[np.abs(offset) > self._cut * self._scale] = 0
        constant = self._shape.log_det + (size - 1) / 2 * math.log(2 * math.pi) + math.log(size)
        with np.errstate(divide="ignore"):
            return np.log(each.sum(axis=1)) - least / 2 - constant
