"""Keep a run out of the far ends of a coordinate, where the density is only rounding error.

Such error can be far above the true peak, so that one stray move there would capture the run.
"""

import numpy as np

from pymc_is.core._particles import draw_weighted
from pymc_is.core._protocols import Array, Proposal, Rng, Target
from pymc_is.core._rounding import is_jagged

#: The values of a transformed coordinate that are tried, on both sides of zero.
_STEP = 3.0
_DISTANCES = np.arange(12.0, 40.0, _STEP)
#: The most coordinates that are tried, and the prior's draws, the best of which gives the others.
_MOST_COORDINATES, _DRAWS = 16, 16


class Walled:
    """A target whose density is zero outside the ``(2, size)`` `walls`."""

    def __init__(self, target: Target, walls: Array) -> None:
        self._target, self._walls = target, walls
        self.size, self.term_names, self.variables = (
            target.size,
            target.term_names,
            target.variables,
        )
        self.discrete, self.transformed = target.discrete, target.transformed
        self.seconds, self.is_concave = target.seconds, target.is_concave

    @property
    def has_gradient(self) -> bool:
        return self._target.has_gradient

    @property
    def subset(self) -> "Walled | None":
        subset = self._target.subset
        return None if subset is None else Walled(subset, self._walls)

    def terms(self, points: Array, threads: int = 1) -> Array:
        return self._cut(points, self._target.terms(points, threads))

    def gradient(self, points: Array, coefficients: Array, threads: int = 1) -> tuple[Array, Array]:
        terms, gradient = self._target.gradient(points, coefficients, threads)
        return self._cut(points, terms), gradient

    def _cut(self, points: Array, terms: Array) -> Array:
        terms[((points < self._walls[0]) | (points > self._walls[1])).any(axis=1), -1] = -np.inf
        return terms

    def reached_by(self, points: Array) -> Array:
        """Say for each coordinate whether some of `points` come near its walls."""
        return ((points < self._walls[0] + _STEP) | (points > self._walls[1] - _STEP)).any(axis=0)


def walled(target: Target, prior: Proposal, rng: Rng, threads: int) -> Walled | None:
    """Return the target with a wall before each end where rounding takes over, if there is any."""
    small = sorted((np.arange(target.size)[x.slice] for x in target.variables), key=len)
    columns = np.concatenate([np.empty(0, int), *small])
    columns = columns[target.transformed[columns]][:_MOST_COORDINATES]
    if not len(columns):
        return None
    drawn = draw_weighted(target, prior, rng, _DRAWS, threads).particles
    points = np.tile(drawn.points[drawn.log_target.argmax()], (len(columns), 2, len(_DISTANCES), 1))
    if drawn.log_target.max() == -np.inf:
        return None
    points[np.arange(len(columns)), :, :, columns] = np.outer([-1, 1], _DISTANCES)
    jagged = is_jagged(target, points.reshape(-1, target.size), threads).reshape(points.shape[:3])
    # What is jagged even at the least distance does not come from this coordinate.
    has_wall = jagged.any(axis=2) & ~jagged[..., 0]
    if not has_wall.any():
        return None
    walls = np.full((2, target.size), [[-np.inf], [np.inf]])
    last = np.where(has_wall, _DISTANCES[jagged.argmax(axis=2) - 1], np.inf)
    walls[:, columns] = (last * [-1, 1]).T
    return Walled(target, walls)
