"""A triangular map from white noise to a target's coordinates.

Coordinates come in layers: the global variables, any coupled effects, and independent blocks. Given
the earlier layers, a block is

    x = mean + spread * (skewed noise) @ root,

with a mean that is linear in the earlier layers, and a spread that is log-linear in the first. That
undoes most of a funnel, at a cost that grows only linearly with the number of blocks.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core.mixtures._transport import CholeskyRow

#: Skewed noise is ``z + skew * (sqrt(z² + BEND) - LEVEL)``. At this level a change of the skew is
#: orthogonal to one of the mean, under a standard normal.
BEND, LEVEL = 4.0, 2.2186
#: The most coordinates on which spreads depend.
_MOST_SCALES = 40
#: Their effect levels off at a distance. For a log scale that is absolute, as a vague one must not
#: be followed far into its tail. The others are in standard deviations.
_LOG_SCALE_REACH, _LEAST_REACH, _MOST_REACH = 2.5, 2.0, 10.0
#: Up to so many columns, one product with all the blocks is quicker than one with each.
_MOST_JOINED = 64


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
        return cls(layout, [diagonal_layer(layout, i, centre, sd, x) for i, x in layers])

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


def diagonal_layer(layout: Layout, place: int, centre: Array, sd: Array, columns: Array) -> Layer:
    """Return the layer that only shifts and scales some ``(blocks, size)`` columns."""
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
