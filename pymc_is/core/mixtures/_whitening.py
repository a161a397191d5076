"""A triangular map from white noise to a target's coordinates, fitted to draws and their scores.

Coordinates come in layers: the global variables, any coupled effects, and independent blocks. Given
the earlier layers, a block is

    x = mean + spread * (skewed noise) @ root,

with a mean that is linear in the earlier layers, and a spread that is log-linear in the first. That
undoes most of a funnel, at a cost that grows only linearly with the number of blocks.

Every estimate pairs a moment of the draws with one of the scores, whose errors cancel as the target
nears a normal. So a thousand draws serve for thousands of coordinates.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_is._threads import share
from pymc_is.core._protocols import Array
from pymc_is.core.mixtures._transport import CholeskyRow

#: Skewed noise is ``z + skew * (sqrt(z² + BEND) - LEVEL)``. At this level a change of the skew is
#: orthogonal to one of the mean, and has this Fisher information, under a standard normal.
BEND, LEVEL, _SKEW_INFORMATION = 4.0, 2.2186, 0.235
_MOST_SKEW = 0.7
#: The most coordinates on which spreads depend.
_MOST_SCALES = 40
#: Their effect levels off at a distance. For a log scale that is absolute, as a vague one must not
#: be followed far into its tail. The others are in standard deviations.
_LOG_SCALE_REACH, _LEAST_REACH, _MOST_REACH = 2.5, 2.0, 10.0
#: The draws for each regressor, without which a layer ignores the earlier ones.
_DRAWS_PER_REGRESSOR = 2
#: Up to so many columns, one product with all the blocks is quicker than one with each.
_MOST_JOINED = 64
#: The columns that are fitted at a time, and the values that stay in the cache.
_COLUMNS, _CACHED = 64, 2**16
#: The most steps for a spread about zero, and the share of the misfit that one must remove.
_MOST_STEPS, _LEAST_GAIN = 5, 0.1
#: A mean that drifts informs a log spread by once or twice its variance, by the direction.
_DRIFT_INFORMATION = 1.5
#: The numbers of a layer that all its blocks share.
_OF_GIVEN = "centre", "width", "centring"


class Layout(NamedTuple):
    """The ``(blocks, size)`` columns of each layer, in the coordinates that `maps` lead to.

    A target `is_centred` if a transformed coordinate, such as a log scale, is in another's prior.
    """

    layers: tuple[Array, ...]
    transformed: Array
    maps: tuple[CholeskyRow, ...] = ()
    is_centred: bool = False

    def given(self, layer: int) -> Array:
        """Return the columns of the layers before this one."""
        return np.concatenate([np.empty(0, int), *(x.ravel() for x in self.layers[:layer])])

    def scales(self, layer: int) -> int:
        """Return how many of those set its spread."""
        return min(self.layers[0].size, _MOST_SCALES) if layer else 0


class Layer(NamedTuple):
    """The numbers of one layer. They are arrays, or on the tape, nodes.

    Attributes
    ----------
    centre, width, reach
        How the earlier coordinates are standardised, and where the first of them level off.
    centring
        The log slopes of spreads by which those between the first layer and this one are divided
        beforehand. That turns non-centred effects into what the data see.
    intercept, slopes, log_slopes
        The mean's coefficients on the standardised coordinates, and the log spread's on the levels.
    from_zero
        1 if the spread multiplies the mean too, as for effects that are written non-centred and
        that the data pin down. Otherwise 0.
    root, inverse_root, log_volume
        ``(blocks, size, size)`` roots of the covariances, and the sum of their log determinants.
    """

    centre: Array
    width: Array
    reach: Array
    centring: Array
    intercept: Array
    slopes: Array
    log_slopes: Array
    from_zero: Array
    root: Array
    inverse_root: Array
    log_volume: Array
    shift: Array
    skew: Array

    def regressors(self, given: Array) -> tuple[Array, Array]:
        """Return the standardised earlier coordinates, and the levels of the first of them."""
        standard = (given - self.centre) / self.width
        first = standard[:, : len(self.reach)]
        levels = first / np.sqrt(1 + np.square(first / self.reach))
        if self.centring.any():
            standard[:, self.between] += (
                given[:, self.between]
                * np.expm1(-levels @ self.centring)
                / self.width[self.between]
            )
        return standard, levels

    @property
    def between(self) -> slice:
        """The places, among the earlier coordinates, of those that are not in the first layer."""
        return slice(self.centre.size - self.centring.shape[1], None)

    def residuals(self, x: Array, standard: Array, spread: Array | float) -> Array:
        """Return the offsets from the mean, over the spread."""
        mean = self.intercept + standard @ self.slopes
        if self.from_zero.all():
            return x / spread - mean
        if self.from_zero.any():
            mean *= np.where(self.from_zero, spread, 1)
        return (x - mean) / spread

    def unskewed(self, skewed: Array) -> Array:
        """Return the white noise behind skewed noise."""
        offset, shrink = skewed - self.shift + self.skew * LEVEL, 1 - np.square(self.skew)
        return (offset - self.skew * np.sqrt(offset * offset + BEND * shrink)) / shrink


class Whitening:
    """The map: a `Layer` for each of a layout's, and then any preconditioner's `conditioning`."""

    def __init__(
        self, layout: Layout, layers: list[Layer], conditioning: Sequence[Array] = ()
    ) -> None:
        self.layout, self.layers, self.conditioning = layout, layers, conditioning

    @classmethod
    def diagonal(cls, layout: Layout, centre: Array, sd: Array) -> "Whitening":
        """Return the map that only shifts and scales each coordinate."""
        layers = enumerate(layout.layers)
        return cls(layout, [_diagonal_layer(layout, i, centre, sd, x) for i, x in layers])

    @cached_property
    def numbers(self) -> Array:
        """All the numbers of all the layers, end to end."""
        return np.concatenate([np.ravel(each) for layer in self.layers for each in layer])

    def white(self, points: Array) -> Array:
        """Return the noise that the layers map to `points`."""
        white = np.empty_like(points)
        for place, layer in enumerate(self.layers):
            columns = self.layout.layers[place].ravel()
            standard, levels = layer.regressors(points[:, self.layout.given(place)])
            spread = np.exp(levels @ layer.log_slopes)
            residuals = layer.residuals(points[:, columns], standard, spread)
            white[:, columns] = layer.unskewed(by_block(residuals, layer.inverse_root))
        return white


def _diagonal_layer(layout: Layout, place: int, centre: Array, sd: Array, columns: Array) -> Layer:
    given, scales = layout.given(place), layout.scales(place)
    identity, zeros = np.eye(columns.shape[1]), np.zeros(columns.size)
    reach = np.where(layout.transformed[given], _LOG_SCALE_REACH / sd[given], _MOST_REACH)
    return Layer(
        centre=centre[given],
        width=sd[given],
        reach=reach[:scales].clip(_LEAST_REACH, _MOST_REACH),
        centring=np.zeros((scales, max(len(given) - layout.layers[0].size, 0))),
        intercept=centre[columns.ravel()],
        slopes=np.zeros((len(given), columns.size)),
        log_slopes=np.zeros((scales, columns.size)),
        from_zero=zeros,
        root=identity * sd[columns][:, None],
        inverse_root=identity / sd[columns][:, None],
        log_volume=np.log(sd[columns]).sum(),
        shift=zeros,
        skew=zeros,
    )


def by_block(rows: Array, matrices: Array) -> Array:
    """Multiply each block of each row by its own matrix."""
    count, size, _ = matrices.shape
    if size == 1:
        return rows * matrices[:, 0, 0]
    if count > 1 and count * size <= _MOST_JOINED:
        whole = np.zeros((count, size, count, size))
        whole[np.arange(count), :, np.arange(count)] = matrices
        return rows @ whole.reshape(count * size, -1)
    blocks = rows.reshape(len(rows), count, size).swapaxes(0, 1)
    return (blocks @ matrices).swapaxes(0, 1).reshape(rows.shape)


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
            part = _diagonal_layer(layout, place, centre, sd, own)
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
