"""Independent distributions over whole numbers, fitted to weighted points."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array, Rng

_WIDEST = 512


@dataclass(frozen=True)
class Categorical:
    """For each coordinate, a table of the values seen, mixed with a rounded Cauchy law.

    The Cauchy part, of probability `spill`, keeps every whole number possible. It is all there is
    for a coordinate whose values spread too widely to tabulate.
    """

    low: Array
    probability: Array
    centre: Array
    scale: Array
    spill: Array

    def log_density(self, values: Array) -> Array:
        """Return the ``(n,)`` log probabilities of ``(n, coordinates)`` whole numbers."""
        count, width = self.probability.shape
        cell = values - self.low
        inside = (cell >= 0) & (cell < width)
        listed = self.probability[np.arange(count), np.where(inside, cell, 0).astype(np.intp)]
        spilt = _rounded_cauchy(values, self.centre, self.scale)
        return np.log((1 - self.spill) * listed * inside + self.spill * spilt).sum(axis=1)

    def draw(self, rng: Rng, n: int) -> Array:
        """Draw ``(n, coordinates)`` values."""
        count, width = self.probability.shape
        shift = np.arange(count)
        edges = (np.cumsum(self.probability, axis=1).clip(max=1) + shift[:, None]).ravel()
        cell = np.searchsorted(edges, rng.random((n, count)) + shift, side="right") - shift * width
        values = self.low + cell.clip(0, width - 1)
        rows, columns = np.nonzero(rng.random((n, count)) < self.spill)
        far = self.centre[columns] + self.scale[columns] * rng.standard_cauchy(len(rows))
        values[rows, columns] = np.rint(far)
        return values


def _rounded_cauchy(values: Array, centre: Array, scale: Array) -> Array:
    z, half = (values - centre) / scale, 0.5 / scale
    return np.arctan2(2 * half, 1 + (z + half) * (z - half)) / np.pi


def fit_categorical(values: Array, weight: Array, count: float) -> Categorical:
    """Fit to ``(n, coordinates)`` values, whose weights sum to 1 and are worth `count` draws."""
    size = values.shape[1]
    centre = weight @ values
    scale = np.maximum(0.8 * (weight @ np.abs(values - centre)), 0.3)
    low = np.maximum(values.min(axis=0), np.rint(centre) - _WIDEST // 2)
    high = np.minimum(values.max(axis=0), low + _WIDEST - 1)
    width = int((high - low).max()) + 1
    inside = (values >= low) & (values <= high)
    cell = np.where(inside, values - low, 0).astype(np.intp) + width * np.arange(size)
    seen = np.bincount(cell.ravel(), (weight[:, None] * inside).ravel(), size * width)
    seen = seen.reshape(size, width)
    covered = seen.sum(axis=1)
    grid = low[:, None] + np.arange(width)
    smooth = _rounded_cauchy(grid, centre[:, None], scale[:, None]) * (grid <= high[:, None])
    # The more values are in play, the less each one's own count says.
    in_play = np.exp(special.entr(seen).sum(axis=1, keepdims=True))
    probability = count * seen + 2 * in_play * smooth / smooth.sum(axis=1, keepdims=True)
    probability /= probability.sum(axis=1, keepdims=True)
    least = min(max(1 / count, 0.02 / size), 0.2 / size)
    return Categorical(low, probability, centre, scale, np.clip(3 * (1 - covered), least, 1.0))
