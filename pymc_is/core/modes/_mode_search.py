"""Finding modes, from many starts at once, and the curvature there."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Target
from pymc_is.core.mixtures._covariance import ShapeMatrix, diagonal, from_root
from pymc_is.core.mixtures._noncentring import CENTRED, Noncentring
from pymc_is.core.mixtures._transport import Composition, Transport

_MEMORY = 6
#: Up to this dimension, differences cost less than compiling a gradient.
_DIFFERENCED = 8
#: A search is left out above these dimensions, with and without a gradient.
LARGEST_SEARCH, _LARGEST_DIFFERENCED = 300, 20


def is_searchable(target: Target) -> bool:
    """Say whether a target has few enough continuous coordinates for a search."""
    size = int((~target.discrete).sum())
    return size <= _LARGEST_DIFFERENCED or (size <= LARGEST_SEARCH and target.has_gradient)


class ModeSearch:
    """The log density of a target, and its gradient along the `free` coordinates: by default all.

    Points are in the coordinates that `noncentring` maps to. Shapes are of the free ones alone.
    """

    def __init__(
        self,
        target: Target,
        threads: int = 1,
        noncentring: Noncentring = CENTRED,
        free: Array | None = None,
    ) -> None:
        self.target, self._threads, self._noncentring = target, threads, noncentring
        self._free = np.ones(target.size, bool) if free is None else free
        self.size = int(self._free.sum())
        self.exact = self.size > _DIFFERENCED and target.has_gradient

    def _padded(self, moves: Array) -> Array:
        whole = np.zeros((len(moves), len(self._free)))
        whole[:, self._free] = moves
        return whole

    def log_density(self, points: Array) -> Array:
        """Return the ``(n,)`` log density, with -inf for NaN."""
        terms = self.target.terms(self._noncentring.inverse(points), self._threads)
        return finite_or_zero(terms.sum(axis=1) + self._noncentring.log_volume(points))

    def gradient(
        self, points: Array, shape: ShapeMatrix, step: float = 1e-4
    ) -> tuple[Array, Array]:
        """Return the log density, and its gradient in the coordinates that `shape` whitens."""
        if self.exact:
            ones = np.ones(len(self.target.term_names))
            centred = self._noncentring.inverse(points)
            terms, gradient = self.target.gradient(centred, ones, self._threads)
            log_p = finite_or_zero(terms.sum(axis=1) + self._noncentring.log_volume(points))
            slope = shape.pull(self._noncentring.carry(centred, gradient)[:, self._free])
        else:
            size = self.size
            moves = shape.color(step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]))
            moved = (points[:, None] + self._padded(moves)).reshape(-1, points.shape[1])
            near = self.log_density(moved).reshape(len(points), -1)
            log_p, slope = near[:, 0], (near[:, 1 : size + 1] - near[:, size + 1 :]) / (2 * step)
        return log_p, np.where(np.isfinite(slope), slope, 0.0)

    def maximize(
        self,
        points: Array,
        shape: ShapeMatrix,
        rounds: int,
        known: Callable[[Array, Array], Array] | None = None,
    ) -> tuple[Array, Array]:
        """Run L-BFGS uphill from each point, and return the ends and their log densities.

        `known` takes points and log densities, and marks those to drop as not worth following.
        """
        points = points.copy()
        log_p, slope = self.gradient(points, shape)
        moves, changes = np.zeros((2, _MEMORY, *slope.shape))
        reach = 1 / np.maximum(np.linalg.norm(slope, axis=1), 1)
        wanted, active = log_p > -np.inf, np.flatnonzero(log_p > -np.inf)
        for _ in range(rounds):
            if known is not None and len(active):
                wanted[active] = ~known(points[active], log_p[active])
                active = active[wanted[active]]
            if not len(active):
                break
            move = _direction(slope[active], moves[:, active], changes[:, active])
            move *= reach[active, None]
            tried = points[active] + self._padded(shape.color(move))
            new_log_p, new_slope = self.gradient(tried, shape)
            promised = np.einsum("ij,ij->i", move, slope[active])
            better = new_log_p > log_p[active] + 1e-4 * promised
            change = slope[active] - new_slope
            curved = better & (np.einsum("ij,ij->i", move, change) > 0)
            for history, latest in ((moves, move), (changes, change)):
                history[1:, active[curved]] = history[:-1, active[curved]]
                history[0, active[curved]] = latest[curved]
            reach[active] = np.where(curved, 1.0, reach[active] * np.where(better, 4.0, 0.2))
            rows = active[better]
            points[rows] = tried[better]
            log_p[rows] = new_log_p[better]
            slope[rows] = new_slope[better]
            active = active[promised > 1e-9]
        return points[wanted], log_p[wanted]

    def widths(self, point: Array) -> ShapeMatrix:
        """Return how far each coordinate alone can move before the log density falls by 1/2."""
        if not self.size:
            return diagonal(np.empty(0))
        size, top = self.size, self.log_density(point[None])[0]
        low, high = np.full(size, -14.0), np.full(size, 14.0)
        for _ in range(9):
            middle = (low + high) / 2
            moves = self._padded(np.diag(10.0**middle))
            fall = top - self.log_density(np.vstack([point + moves, point - moves])).reshape(
                2, size
            )
            near = fall.mean(axis=0) < 0.5
            low, high = np.where(near, middle, low), np.where(near, high, middle)
        return diagonal(10.0**low)

    def curvature(
        self, point: Array, shape: ShapeMatrix, step: float = 0.0
    ) -> tuple[ShapeMatrix, float] | None:
        """Return the inverse Hessian at a peak, and the rise still to be had; None if no peak.

        `shape` is a guess, in whose units the differences take a `step`: by default a small one.
        """
        if not self.size:
            return shape, 0.0
        size, step = self.size, step or (1e-3 if self.exact else 0.03)
        root = shape.color(np.eye(size))
        near = point + step * self._padded(np.vstack([root, -root, np.zeros(size)]))
        log_p, slope = self.gradient(near, shape, step)
        hessian = (slope[size:-1] - slope[:size]) / (2 * step)
        if not (np.isfinite(log_p).all() and np.isfinite(hessian).all()):
            return None
        values, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        if not values[0] > 1e-12 * values[-1] > 0:
            return None
        rise = float(np.square(slope[-1] @ axes) @ (0.5 / values))
        return from_root((axes / np.sqrt(values)).T @ root), rise


class TransportedSearch(ModeSearch):
    """A search by differences, in the coordinates that `maps` lead to."""

    def __init__(self, target: Target, threads: int, maps: Sequence[Transport]) -> None:
        super().__init__(target, threads)
        self.maps, self.exact = maps, False

    def log_density(self, points: Array) -> Array:
        points = Composition(self.maps).inverse(points)
        return finite_or_zero(
            super().log_density(points) + Composition(self.maps).forward(points)[1]
        )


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
