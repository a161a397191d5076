"""Finding modes, from many starts at once, and the curvature there."""

from collections.abc import Callable

import numpy as np

from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Target
from pymc_is.core.mixtures._covariance import Shape, diagonal, from_root
from pymc_is.core.mixtures._noncentring import NO_WARP, Warp

_MEMORY = 6
#: Up to this dimension, differences cost less than compiling a gradient.
_DIFFERENCED = 8


class Surface:
    """The log density of a target with continuous coordinates only, and its slope.

    Points are in the coordinates that `warp` straightens.
    """

    def __init__(self, target: Target, threads: int = 1, warp: Warp = NO_WARP) -> None:
        self.target, self._threads, self._warp = target, threads, warp
        self.exact = target.size > _DIFFERENCED and target.has_gradient

    def height(self, points: Array) -> Array:
        """Return the ``(n,)`` log density, with -inf for NaN."""
        terms = self.target.terms(self._warp.restore(points), self._threads)
        return finite_or_zero(terms.sum(axis=1) + self._warp.log_volume(points))

    def slope(self, points: Array, shape: Shape, step: float = 1e-4) -> tuple[Array, Array]:
        """Return the log density, and its gradient in the coordinates that `shape` whitens."""
        if self.exact:
            ones = np.ones(len(self.target.term_names))
            restored = self._warp.restore(points)
            terms, gradient = self.target.gradient(restored, ones, self._threads)
            height = finite_or_zero(terms.sum(axis=1) + self._warp.log_volume(points))
            slope = shape.pull(self._warp.carry(restored, gradient))
        else:
            size = points.shape[1]
            moves = shape.color(step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]))
            near = self.height((points[:, None] + moves).reshape(-1, size)).reshape(len(points), -1)
            height, slope = near[:, 0], (near[:, 1 : size + 1] - near[:, size + 1 :]) / (2 * step)
        return height, np.where(np.isfinite(slope), slope, 0.0)

    def climb(
        self,
        points: Array,
        shape: Shape,
        rounds: int,
        known: Callable[[Array, Array], Array] | None = None,
    ) -> tuple[Array, Array]:
        """Run L-BFGS uphill from each point, and return the ends and their heights.

        `known` takes points and heights, and marks those not worth following: they are dropped.
        """
        points = points.copy()
        height, slope = self.slope(points, shape)
        moves, changes = np.zeros((2, _MEMORY, *points.shape))
        reach = 1 / np.maximum(np.linalg.norm(slope, axis=1), 1)
        wanted, active = height > -np.inf, np.flatnonzero(height > -np.inf)
        for _ in range(rounds):
            if known is not None and len(active):
                wanted[active] = ~known(points[active], height[active])
                active = active[wanted[active]]
            if not len(active):
                break
            move = _direction(slope[active], moves[:, active], changes[:, active])
            move *= reach[active, None]
            tried = points[active] + shape.color(move)
            new_height, new_slope = self.slope(tried, shape)
            promised = np.einsum("ij,ij->i", move, slope[active])
            better = new_height > height[active] + 1e-4 * promised
            change = slope[active] - new_slope
            curved = better & (np.einsum("ij,ij->i", move, change) > 0)
            for history, latest in ((moves, move), (changes, change)):
                history[1:, active[curved]] = history[:-1, active[curved]]
                history[0, active[curved]] = latest[curved]
            reach[active] = np.where(curved, 1.0, reach[active] * np.where(better, 4.0, 0.2))
            rows = active[better]
            points[rows], height[rows], slope[rows] = (
                tried[better],
                new_height[better],
                new_slope[better],
            )
            active = active[promised > 1e-9]
        return points[wanted], height[wanted]

    def widths(self, point: Array) -> Shape:
        """Return how far each coordinate alone can move before the log density falls by 1/2."""
        size, top = len(point), self.height(point[None])[0]
        low, high = np.full(size, -14.0), np.full(size, 14.0)
        for _ in range(9):
            middle = (low + high) / 2
            moves = np.diag(10.0**middle)
            fall = top - self.height(np.vstack([point + moves, point - moves])).reshape(2, size)
            near = fall.mean(axis=0) < 0.5
            low, high = np.where(near, middle, low), np.where(near, high, middle)
        return diagonal(10.0**low)

    def curvature(self, point: Array, shape: Shape) -> tuple[Shape, float] | None:
        """Return the inverse Hessian at a peak, and the rise still to be had; None if no peak.

        `shape` is a guess, which sets the steps of the differences.
        """
        size, step = len(point), 1e-3 if self.exact else 0.03
        root = shape.color(np.eye(size))
        near = np.vstack([point + step * root, point - step * root, point])
        height, slope = self.slope(near, shape, step)
        hessian = (slope[size:-1] - slope[:size]) / (2 * step)
        if not (np.isfinite(height).all() and np.isfinite(hessian).all()):
            return None
        values, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        if not values[0] > 1e-12 * values[-1] > 0:
            return None
        rise = float(np.square(slope[-1] @ axes) @ (0.5 / values))
        return from_root((axes / np.sqrt(values)).T @ root), rise


def _direction(slope: Array, moves: Array, changes: Array) -> Array:
    """The two-loop recursion of L-BFGS, for each row. Empty history slots are zero."""

    def dot(a: Array, b: Array) -> Array:
        return np.einsum("...j,...j->...", a, b)[..., None]

    curvature = dot(moves, changes)
    inverse = np.where(curvature > 0, 1 / curvature, 0.0)
    direction, factors = slope.copy(), []
    for move, change, rho in zip(moves, changes, inverse, strict=True):
        factors.append(rho * dot(move, direction))
        direction -= factors[-1] * change
    direction *= np.where(curvature[0] > 0, curvature[0] / dot(changes[0], changes[0]), 1.0)
    for slot in reversed(range(len(moves))):
        direction += moves[slot] * (factors[slot] - inverse[slot] * dot(changes[slot], direction))
    return direction
