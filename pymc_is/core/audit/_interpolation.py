"""Jumps into the funnel where the noise vanishes, and latent values pass through the data."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from pymc_is.core._protocols import Array, Rng, Target
from pymc_is.core.audit._jumps import Jump, are_plain, coordinate
from pymc_is.core.audit._regions import Region
from pymc_is.core.audit._subject import AuditedModel, Panel
from pymc_is.core.mixtures._covariance import Dense, ShapeMatrix, diagonal
from pymc_is.core.modes._mode_search import LARGEST_SEARCH

#: The range by which the log of the noise's spread is changed.
_BAND = (-1.5, -6.0)
#: A region begins where this share of the draws is left, or further on, past any that are stuck.
_TAIL_SHARE, _CLEARANCES = 0.002, (0.0, 0.7)
#: A change of a log scale after which the noise dwarfs every residual.
_FAR = 12.0
#: A climb's first step in units of the draws' spread, the fall of its log each round, and momentum.
_FIRST_STEP, _DECAY, _MOMENTUM = 0.6, 0.15, 0.6
#: The steps shrink by as much as the draws' noise does, and by this much more, up to a limit.
_DEEPER, _DEEPEST = 6.0, 28.0
#: The scores for each value of a vector, and their least singular value that counts, relatively.
_SCORES, _RANK_TOLERANCE = 16, 1e-7


def interpolations(model: AuditedModel, panel: Panel) -> Iterator[Region]:
    """Yield the tail where the noise is small, with a jump that shrinks it and the residuals.

    There are none unless the largest variable has about a value for each row of the data.
    """
    target = model.target
    plain = [each.columns for each in model.variables if are_plain(model, each)]
    vector = max(plain, key=len, default=np.empty(0, int))
    if not 1 < len(vector) <= min(LARGEST_SEARCH, len(panel.points) // 2):
        return
    is_data = np.arange(len(target.term_names)) >= len(model.variables)
    for name, columns, _, _ in model.variables:
        if len(columns) != 1 or not target.transformed[columns[0]]:
            continue
        column = columns[0]
        side, rows = _flat_side(target, is_data, panel.points[0], column)
        if not (1 < rows < len(vector) + 2 and target.has_gradient):
            continue
        interpolant = _Interpolant(target, is_data, panel, vector, column, side)
        edge = np.quantile(side * panel.points[:, column], _TAIL_SHARE)
        for power, clearance in product((1.0, 0.5) if side > 0 else (-0.5,), _CLEARANCES):
            jump = Jump((name,), partial(interpolant.approached, power), coordinate(column))
            low, high = sorted([-side * np.inf, side * (edge - clearance)])
            yield Region(jump, low, high, 0.0)


def _flat_side(target: Target, is_data: Array, point: Array, column: int) -> tuple[int, float]:
    """Return the side of a log scale on which the likelihood falls more slowly, and its rate there.

    For a standard deviation, that is upwards, and the rate is the number of rows.
    """
    points = np.tile(point, (4, 1))
    points[:, column] += [_FAR, _FAR + 1, -_FAR, -_FAR - 1]
    near, far = target.terms(points)[:, is_data].sum(axis=1).reshape(2, 2).T
    up, down = np.nan_to_num(np.abs(near - far), nan=np.inf)
    return (1, up) if up < down + 0.5 else (-1, down)


class _Interpolant:
    """The values of a `vector` that maximise the likelihood, given the other variables.

    They depend on neither the vector nor the scale in `column`. So a stretch about them is a
    bijection with a known Jacobian, however poorly the climb has converged.
    """

    def __init__(
        self, target: Target, is_data: Array, panel: Panel, vector: Array, column: int, side: int
    ) -> None:
        self._target, self._coefficients = target, is_data.astype(float)
        self._vector, self._column = vector, column
        self._start = panel.points[:, vector].mean(axis=0)
        self._widest = side * np.max(side * panel.points[:, column])
        self._shape = self._informed_directions(panel.some(_SCORES * len(vector)))
        offsets = self._shape.whiten(panel.points[:, vector] - self._start)
        first = _FIRST_STEP * np.linalg.norm(offsets, axis=1).mean()
        depth = min(np.ptp(panel.points[:, column]) + _DEEPER, _DEEPEST)
        self._steps = first * np.exp(-np.arange(0, depth, _DECAY))
        self._latest = np.empty(0), np.empty(0)

    def _uphill(self, points: Array, shape: ShapeMatrix) -> Array:
        """Return the likelihood's gradients where `shape` whitens, with a length of 1 or 0."""
        slope = shape.pull(self._target.gradient(points, self._coefficients)[1][:, self._vector])
        return np.nan_to_num(slope / np.linalg.norm(slope, axis=1, keepdims=True))

    def _informed_directions(self, panel: Panel) -> Dense:
        """Return the directions that the data see, whitened by the likelihood's scores."""
        spread = panel.spread()[self._vector]
        scores = self._uphill(panel.points, diagonal(spread))
        _, strength, axes = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
        is_seen = strength > _RANK_TOLERANCE * strength[0]
        axes, strength = axes[is_seen], strength[is_seen]
        return Dense(axes / strength[:, None] * spread, axes.T * strength / spread[:, None], 0.0)

    def _at(self, points: Array) -> Array:
        """Climb by steps that shrink geometrically, which a kink in the density cannot stop."""
        starts = points.copy()
        starts[:, self._vector] = self._start
        starts[:, self._column] = self._widest
        if not np.array_equal(starts, self._latest[0]):  # an excursion asks again and again
            ends, velocity = starts.copy(), np.zeros((len(starts), len(self._shape.root)))
            for step in self._steps:
                velocity = _MOMENTUM * velocity + step * self._uphill(ends, self._shape)
                ends[:, self._vector] += self._shape.color(velocity)
            self._latest = starts, ends[:, self._vector]
        return self._latest[1]

    def approached(self, power: float, rng: Rng, points: Array) -> tuple[Array, Array]:
        """Move towards the interpolant, and change the scale to match: a spread to this `power`."""
        low, high = _BAND
        log_factor = low * (high / low) ** rng.random(len(points))
        white = self._shape.whiten(points[:, self._vector] - self._at(points))
        moved = points.copy()
        moved[:, self._vector] += np.expm1(log_factor)[:, None] * self._shape.color(white)
        moved[:, self._column] += log_factor / power
        return moved, white.shape[1] * log_factor
