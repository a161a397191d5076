"""Fit a whitening to draws and their scores.

Every estimate pairs a moment of the draws with one of the scores, whose errors cancel as the target
nears a normal. So a thousand draws serve for thousands of coordinates.
"""

from typing import NamedTuple

import numpy as np

from pymc_is._threads import share
from pymc_is.core._protocols import Array
from pymc_is.core.mixtures._whitening import (
    BEND,
    LEVEL,
    Layer,
    Layout,
    Whitening,
    by_block,
    diagonal_layer,
)

#: The Fisher information of a skew under a standard normal, and the largest skew.
_SKEW_INFORMATION, _MOST_SKEW = 0.235, 0.7
#: The draws for each regressor, without which a layer ignores the earlier ones.
_DRAWS_PER_REGRESSOR = 2
#: The columns that are fitted at a time, and the values that stay in the cache.
_COLUMNS, _CACHED = 64, 2**16
#: The most steps for a spread about zero, and the share of the misfit that one must remove.
_MOST_STEPS, _LEAST_GAIN = 5, 0.1
#: A mean that drifts informs a log spread by once or twice its variance, by the direction.
_DRIFT_INFORMATION = 1.5
#: The numbers of a layer that all its blocks share.
_OF_GIVEN = "centre", "width", "centring"


def fit_whitening(
    layout: Layout,
    points: Array,
    scores: Array,
    is_linear: bool,
    threads: int = 1,
    last: Whitening | None = None,
) -> Whitening:
    """Fit the last layer first. The scores of the rest are then those with its noise held fixed.

    A fit that `is_linear` has no spread or skew. It is exact for a normal target, even from points
    that are still far from its mass. The `last` fit shows how effects are to be centred.
    """
    centre, step = points.mean(axis=0), max(_CACHED // points.shape[1], 1)
    pieces = (points[first : first + step] - centre for first in range(0, len(points), step))
    sd = np.sqrt(sum(np.einsum("ij,ij->j", x, x) for x in pieces) / len(points))
    sd = np.maximum(sd, 1e-14 * np.abs(centre) + 1e-150)
    layers, earlier = Whitening.diagonal(layout, centre, sd).layers, layout.given(-1)
    added = np.zeros((len(points), len(earlier)))
    if last and len(layers) > 2 and not (is_linear or layout.is_centred):
        layers[2] = _centred_by(layers[2], last.layers[1], points[:, earlier])

    def fit_layer(place: int) -> Layer:
        columns, given = layout.layers[place], layout.given(place)
        regressors, parts = _Regressors(layers[place], points[:, given]), {}
        from_later = added[:, len(given) :][:, : columns.size]

        def fit_blocks(first: int, stop: int) -> None:
            own, width = columns[first:stop], columns.shape[1]
            own_scores = scores.take(own.ravel(), 1)
            own_scores += from_later[:, first * width : stop * width] if from_later.size else 0
            fit = _LayerFit(regressors, points.take(own.ravel(), 1), own_scores)
            part = diagonal_layer(layout, place, centre, sd, own)
            part = fit.refitted(part._replace(**{x: getattr(layers[place], x) for x in _OF_GIVEN}))
            part = part if is_linear else fit.with_skew(fit.with_spread(part))
            parts[first] = part, fit.score_of_given(part)

        share(fit_blocks, len(columns), max(_COLUMNS // columns.shape[1], 1), threads)
        fitted, for_given = zip(*(parts[first] for first in sorted(parts)), strict=True)
        added[:, : len(given)] += sum(for_given)
        return _joined(list(fitted))

    return Whitening(layout, [fit_layer(place) for place in reversed(range(len(layers)))][::-1])


def _centred_by(layer: Layer, coupled: Layer, given: Array) -> Layer:
    """Make a layer regress on the `coupled` one without any spread that multiplies its mean."""
    scales = len(layer.reach)
    units = (layer.width[:scales] / coupled.width[:scales])[:, None]
    layer = layer._replace(centring=units * coupled.log_slopes * coupled.from_zero)
    standard, _ = layer.regressors(given)
    centre = layer.centre + layer.width * standard.mean(axis=0)
    return layer._replace(centre=centre, width=layer.width * standard.std(axis=0))


def _joined(parts: list[Layer]) -> Layer:
    """Join the fits to some blocks each."""
    whole = dict(zip(Layer._fields, zip(*parts, strict=True), strict=True))
    by_column = "intercept", "slopes", "log_slopes", "from_zero", "shift", "skew"
    return parts[0]._replace(
        root=np.concatenate(whole["root"]),
        inverse_root=np.concatenate(whole["inverse_root"]),
        log_volume=np.sum(whole["log_volume"]),
        **{name: np.concatenate(whole[name], axis=-1) for name in by_column},
    )


class _Regressors:
    """What all the blocks of a layer are regressed on."""

    def __init__(self, layer: Layer, given: Array) -> None:
        self.standard, self.levels = layer.regressors(given)
        is_affordable = len(given) > _DRAWS_PER_REGRESSOR * given.shape[1]
        self.for_mean = _LeastSquares(self.standard * is_affordable)
        self.for_spread = _LeastSquares(self.levels - self.levels.mean(axis=0))


class _LayerFit:
    """The draws of some blocks of a layer, their scores, and their regressors."""

    def __init__(self, regressors: _Regressors, points: Array, scores: Array) -> None:
        self._points, self._scores, self._regressors = points, scores, regressors
        self._standard, self._levels = regressors.standard, regressors.levels

    def _spread(self, layer: Layer) -> Array | float:
        return np.exp(self._levels @ layer.log_slopes) if layer.log_slopes.any() else 1.0

    def _scaled(self, layer: Layer) -> tuple[Array, Array]:
        """Return the residuals, and the scores with respect to them."""
        spread = self._spread(layer)
        return layer.residuals(self._points, self._standard, spread), self._scores * spread

    def _whitened(self, layer: Layer) -> tuple[Array, Array]:
        residuals, scores = self._scaled(layer)
        return by_block(residuals, layer.inverse_root), by_block(scores, layer.root.mT)

    def refitted(self, layer: Layer) -> Layer:
        """Fit the mean and the roots, for the present spread."""
        own, steep = map(self._regressors.for_mean.of, self._scaled(layer))
        root, inverse_root, log_volume = _roots(own.rest, steep.rest, layer.root.shape[1])
        # A score has mean zero given the earlier layers, and so is a control variate.
        change = own.coefficients + by_block(steep.coefficients, root.mT @ root)
        return layer._replace(
            intercept=layer.intercept + change[0],
            slopes=layer.slopes + change[1:],
            root=root,
            inverse_root=inverse_root,
            log_volume=log_volume,
        )

    def with_spread(self, plain: Layer) -> Layer:
        """Fit the spread about the mean and about zero, and keep the better."""
        if not plain.log_slopes.size:
            return plain
        first = self._spread_step(self._spread_step(plain))
        about_mean = self.refitted(first)
        about_zero = self.refitted(first._replace(from_zero=first.from_zero + 1))
        misfit = self._misfit(about_zero)
        for _ in range(_MOST_STEPS):
            stepped = self.refitted(self._spread_step(about_zero))
            before, misfit = misfit, self._misfit(stepped)
            about_zero = stepped if misfit < before else about_zero
            if not misfit < (1 - _LEAST_GAIN) * before:
                break
        return about_zero if min(misfit, before) < self._misfit(about_mean) else about_mean

    def _spread_step(self, layer: Layer) -> Layer:
        """Take a step of Fisher scoring. Too small a spread shows in both the draws and scores.

        About zero it also bends the mean, which shows far better where the data pin a block down.
        """
        residuals, scores = self._scaled(layer)
        precision = layer.inverse_root @ layer.inverse_root.mT
        covariance = layer.root.mT @ layer.root
        pull = by_block(residuals, precision)
        excess = (residuals * pull - scores * by_block(scores, covariance)) / 2
        information = np.eye(precision.shape[1]) + precision * covariance
        if layer.from_zero.any():
            drift = self._standard @ layer.slopes
            excess += (pull + scores) * drift
            information += _DRIFT_INFORMATION * precision * _covariances(drift, precision.shape[1])
        response = by_block(excess, np.linalg.inv(information)).clip(-2, 2)
        change = self._regressors.for_spread.shrunken_slopes(response)
        return layer._replace(log_slopes=layer.log_slopes + change)

    def _misfit(self, layer: Layer) -> float:
        """Return the mean distance between the white score and that of a standard normal."""
        misfit = float(np.linalg.norm(np.add(*self._whitened(layer)), axis=1).mean())
        return misfit if misfit < np.inf else np.inf

    def with_skew(self, layer: Layer) -> Layer:
        """Fit each coordinate's skew, by two steps of Fisher scoring."""
        skewed, scores = self._whitened(layer)
        evenly = np.full(len(skewed), 1 / len(skewed))
        for _ in range(2):
            white = layer.unskewed(skewed)
            bend = np.sqrt(white * white + BEND)
            slope = 1 + layer.skew * white / bend
            misfit = white + scores * slope + layer.skew * BEND / (bend * bend * bend * slope)
            skew = layer.skew + evenly @ (misfit * (bend - LEVEL)) / _SKEW_INFORMATION
            shift = layer.shift + (evenly @ misfit).clip(-0.5, 0.5)
            layer = layer._replace(shift=shift, skew=skew.clip(-_MOST_SKEW, _MOST_SKEW))
        return layer

    def score_of_given(self, layer: Layer) -> Array:
        """Return what the layer adds to the scores of the earlier ones, its Jacobian included."""
        spread = self._spread(layer)
        total = (self._scores * spread if layer.from_zero.all() else self._scores) @ layer.slopes.T
        scales, between = len(layer.reach), layer.between
        flattening = (1 + np.square(self._standard[:, :scales] / layer.reach)) ** -1.5
        if layer.log_slopes.any():
            offsets = self._points
            if not layer.from_zero.all():
                offsets = layer.residuals(self._points, self._standard, 1.0)
            total[:, :scales] += flattening * ((self._scores * offsets + 1) @ layer.log_slopes.T)
        if layer.centring.any():
            centred = (self._standard + layer.centre / layer.width)[:, between]
            total[:, :scales] -= flattening * ((total[:, between] * centred) @ layer.centring.T)
            total[:, between] *= np.exp(-self._levels @ layer.centring)
        return total / layer.width


class _Regressed(NamedTuple):
    """The intercept and then the slopes, and what they leave."""

    coefficients: Array
    rest: Array


class _LeastSquares:
    """Least squares on centred regressors, for many responses."""

    def __init__(self, regressors: Array) -> None:
        count, size = regressors.shape
        gram = regressors.T @ regressors / count + 1e-8 * np.eye(size)
        self._turn = np.eye(size + 1)
        self._turn[1:, 1:] = _powers(gram, -0.5)[0]
        self._orthonormal = np.hstack([np.ones((count, 1)), regressors]) @ self._turn

    def of(self, responses: Array) -> _Regressed:
        """Regress each column."""
        found = self._orthonormal.T @ responses / len(responses)
        return _Regressed(self._turn @ found, responses - self._orthonormal @ found)

    def shrunken_slopes(self, responses: Array) -> Array:
        """Return the slopes alone, with those that noise would explain set to zero."""
        found = self._orthonormal.T @ responses / len(responses)
        noise = 3 * np.einsum("ij,ij->j", responses, responses) / len(responses) ** 2
        return (self._turn @ (found * np.maximum(1 - noise / (found * found + 1e-300), 0)))[1:]


def _covariances(rows: Array, size: int) -> Array:
    """Return that of each block of centred rows."""
    if size == 1:
        return np.einsum("ij,ij->j", rows, rows)[:, None, None] / len(rows)
    blocks = rows.reshape(len(rows), -1, size).swapaxes(0, 1)
    return blocks.mT @ blocks / len(rows)


def _roots(residuals: Array, scores: Array, size: int) -> tuple[Array, Array, Array]:
    """Return the roots of each block's covariance, their inverses, and the total log volume.

    The covariance is the geometric mean of the residuals' and the inverse of the scores'. Its root
    is symmetric but for the scales, so each white coordinate stays close to one of the block's.
    """
    spread, steepness = (np.sqrt(np.einsum("ij,ij->j", x, x) / len(x)) for x in (residuals, scores))
    spread = spread + 1e-150
    scale = np.sqrt(spread / np.maximum(steepness, 0.1 / spread)).reshape(-1, size)
    ridge = np.eye(size) * (1e-9 if len(scores) > 3 * size else 1e-2)

    def covariance(x: Array, unit: Array) -> Array:
        return _covariances(x, size) / (unit[:, None] * unit[..., None]) + ridge

    steep, inverse_steep = _powers(covariance(scores, 1 / scale), 0.5, -0.5)
    [middle] = _powers(steep @ covariance(residuals, scale) @ steep, 0.5)
    root, inverse = _powers(inverse_steep @ middle @ inverse_steep, 0.5, -0.5)
    log_volume = np.linalg.slogdet(root)[1].sum() + np.log(scale).sum()
    return root * scale[:, None], inverse / scale[..., None], log_volume


def _powers(matrices: Array, *exponents: float) -> list[Array]:
    """Return powers of symmetric matrices that are positive definite, but for rounding."""
    values, axes = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-14 * values[..., -1:])[..., None, :]
    return [(axes * values**exponent) @ axes.mT for exponent in exponents]
