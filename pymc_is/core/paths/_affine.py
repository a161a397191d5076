"""An affine map that carries draws of one density close to those of a neighbour.

Where the map is right, the neighbour's score, pulled back through it, is the draws' own. What is
left of their difference shows the next correction, by Newton's method. Its noise vanishes with it,
and it lies in the few directions that the neighbour changes, whatever the dimension.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Rng, Target
from pymc_is.core.mixtures._covariance import ShapeMatrix, diagonal, shape_from_scores
from pymc_is.core.modes._mode_search import ModeSearch

#: The most directions that one correction stretches, and the most corrections.
_RANK, _MOST_STEPS = 24, 14
#: The least and the greatest change of a precision in one correction.
_PRECISIONS = 0.1, 100.0
#: The shares of a correction to try, and the gain in the mean log weight that is worth another.
_STRIDES, _LEAST_GAIN = (1.0, 0.4, 0.1), 0.01
#: The fewest and the most draws for the frame, and for the corrections.
_FRAME_DRAWS, _FITTED_DRAWS = (256, 2048), (96, 256)
#: The most coordinates for which differences may stand in for a gradient.
_MOST_DIFFERENCED = 20
#: The variance of the log weights at which a map is good enough.
_SMALL_VARIANCE = 0.01
#: About the maps that a fit tries, and the evaluations for the weights and their checks.
_USUAL_TRIES, _USUAL_WEIGHTS = 3, 4000


class Frame(NamedTuple):
    """A whitening, fitted to the first draws that it has `used`, and a few draws in its terms."""

    centre: Array
    shape: ShapeMatrix
    used: int
    points: Array
    scores: Array
    log_density: Array


def _is_transportable(target: Target) -> bool:
    return not target.discrete.any() and (target.size <= _MOST_DIFFERENCED or target.has_gradient)


def _fitted_draws(target: Target) -> int:
    """Return the draws for the corrections. A gradient by differences is costly."""
    return int(np.clip((24 if target.has_gradient else 8) * target.size, *_FITTED_DRAWS))


def transport_seconds(target: Target) -> float:
    """Guess the time to fit a transport by differences, and to weight draws through it."""
    if not _is_transportable(target):
        return math.inf
    fitting = _USUAL_TRIES * _fitted_draws(target) * (2 * target.size + 1)
    return (fitting + _USUAL_WEIGHTS) * target.seconds


def fit_frame(target: Target, draws: Array, threads: int) -> Frame | None:
    """Fit to at most half of the draws, if the target is smooth enough to be transported."""
    if not _is_transportable(target):
        return None
    points = draws[: min(int(np.clip(4 * target.size, *_FRAME_DRAWS)), len(draws) // 2)]
    centre, sd = points.mean(axis=0), points.std(axis=0) + 1e-150
    log_density, scores = ModeSearch(target, threads).gradient(points, diagonal(sd))
    scores, even = scores / sd, np.full(len(points), 1 / len(points))
    shape = shape_from_scores(points - centre, scores - scores.mean(axis=0), even, 1e-8 * sd)
    few = slice(_fitted_draws(target))
    return Frame(centre, shape, len(points), points[few], shape.pull(scores[few]), log_density[few])


class _AxisUpdate(NamedTuple):
    """A `stretch` along each of some orthonormal `axes` of the white coordinates, and a shift."""

    axes: Array
    stretch: Array
    shift: Array

    def stretched(self, rows: Array, power: float = 1.0) -> Array:
        return rows + (rows @ self.axes * (self.stretch**power - 1)) @ self.axes.T


class AffineTransport(NamedTuple):
    """Corrections within a frame, the latest first, and then a `scale` and a `shift` outside it."""

    frame: Frame
    shift: Array | float = 0.0
    scale: Array | float = 1.0
    corrections: tuple[_AxisUpdate, ...] = ()

    @property
    def log_jacobian(self) -> float:
        """The log of what the map multiplies volumes by."""
        return float(
            np.log(self.scale).sum() + sum(np.log(x.stretch).sum() for x in self.corrections)
        )

    def forward(self, points: Array) -> Array:
        """Carry points to the neighbour."""
        centre, shape = self.frame[:2]
        white = shape.whiten(points - centre)
        for each in self.corrections:
            white = each.stretched(white) + each.shift
        return self.shift + self.scale * (centre + shape.color(white))

    def inverse(self, points: Array) -> Array:
        """Carry points back."""
        centre, shape = self.frame[:2]
        white = shape.whiten((points - self.shift) / self.scale - centre)
        for each in reversed(self.corrections):
            white = each.stretched(white - each.shift, -1.0)
        return centre + shape.color(white)

    def pulled(self, scores: Array) -> Array:
        """Take the neighbour's scores, in the frame's terms, back to the draws."""
        shape = self.frame.shape
        scores = shape.pull(self.scale * shape.push(scores))
        for each in reversed(self.corrections):
            scores = each.stretched(scores)
        return scores


class FittedTransport(NamedTuple):
    """A map, with the log weights of the frame's few draws and the misfit of their scores."""

    transport: AffineTransport
    log_weight: Array
    misfit: Array

    @property
    def bound(self) -> float:
        """The mean log weight, which a better map raises. A draw with no density counts as low."""
        alive = self.log_weight[self.log_weight > -np.inf]
        if len(alive) < len(self.log_weight) / 2:
            return -math.inf
        return float(alive.mean() + 3 * math.log(len(alive) / len(self.log_weight)))


def fit_transport(
    target: Target, starts: list[AffineTransport], rng: Rng, threads: int
) -> FittedTransport:
    """Correct the best of some first maps, for as long as that raises the mean log weight."""
    frame, search = starts[0].frame, ModeSearch(target, threads)
    white = frame.shape.whiten(frame.points - frame.centre)

    def tried(transport: AffineTransport) -> FittedTransport:
        log_density, scores = search.gradient(transport.forward(frame.points), frame.shape)
        log_weight = log_density + transport.log_jacobian - frame.log_density
        misfit = transport.pulled(scores) - frame.scores
        return FittedTransport(transport, log_weight, misfit * (log_weight > -np.inf)[:, None])

    best = max(map(tried, starts), key=lambda each: each.bound)
    for _ in range(_MOST_STEPS):
        if best.bound == -math.inf or not np.isfinite(np.square(best.misfit).sum()):
            break
        if best.log_weight.var() < _SMALL_VARIANCE:
            break
        before, (axes, stretch, shift) = best, _newton(white, best.misfit, rng)
        for stride in _STRIDES:
            corrections = _AxisUpdate(axes, stretch**stride, stride * shift), *before.transport[-1]
            found = tried(before.transport._replace(corrections=corrections))
            if found.bound > before.bound:
                best = found
                break
        if best.bound - before.bound < _LEAST_GAIN:
            break
    return best


def _newton(white: Array, misfit: Array, rng: Rng) -> _AxisUpdate:
    """Return the correction that would be exact if both densities were normal."""
    size, middle, pull = white.shape[1], white.mean(axis=0), misfit.mean(axis=0)
    offsets, misfit, basis = white - middle, misfit - pull, np.eye(size, min(size, _RANK))
    if size > _RANK:  # the directions in which the misfit varies most
        sketch = misfit.T @ (misfit @ rng.standard_normal((size, _RANK)))
        basis = np.linalg.qr(sketch)[0]
    slopes = np.linalg.lstsq(offsets @ basis, misfit @ basis)[0]
    precisions, turn = np.linalg.eigh(np.eye(len(slopes)) - (slopes + slopes.T) / 2)
    axes, pull = basis @ turn, pull - middle @ basis @ slopes @ basis.T
    # A stretch that falls short only takes another round. A shift must not overshoot.
    newton = _AxisUpdate(axes, 1 / np.maximum(precisions, _PRECISIONS[0]), pull)
    return _AxisUpdate(axes, precisions.clip(*_PRECISIONS) ** -0.5, newton.stretched(pull))
