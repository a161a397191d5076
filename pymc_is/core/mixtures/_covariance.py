"""Covariance structures, and how to estimate them from few points.

A shape is a square root of a covariance matrix: `color` turns rows of standard normal noise into
rows with that covariance. Every estimate standardises the coordinates first, so none depends on
their scales.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg

from pymc_is.core._protocols import Array

#: Up to this dimension a covariance is always a full matrix.
DENSE_SIZE = 150
#: Beyond this dimension it never is.
_LARGEST_DENSE = 2000
_RANK = 12


@dataclass(frozen=True)
class Dense:
    """The covariance ``root.T @ root``."""

    root: Array
    inverse: Array
    log_det: float

    def color(self, noise: Array) -> Array:
        return noise @ self.root

    def whiten(self, offset: Array) -> Array:
        return offset @ self.inverse

    def pull(self, gradient: Array) -> Array:
        """Take a gradient to the whitened coordinates."""
        return gradient @ self.root.T

    def push(self, gradient: Array) -> Array:
        """Take a gradient back from the whitened coordinates."""
        return gradient @ self.inverse.T

    def times(self, factor: float) -> "Dense":
        """Return the shape with `factor` times the spread."""
        log_det = self.log_det + len(self.root) * np.log(factor)
        return Dense(self.root * factor, self.inverse / factor, log_det)


@dataclass(frozen=True)
class LowRank:
    """Standard deviations `scale`, then a `stretch` along each of a few orthonormal `axes`."""

    scale: Array
    axes: Array
    stretch: Array

    @property
    def log_det(self) -> float:
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())

    def _stretched(self, rows: Array, stretch: Array) -> Array:
        return rows + (rows @ self.axes * (stretch - 1)) @ self.axes.T if len(stretch) else rows

    def color(self, noise: Array) -> Array:
        return self._stretched(noise, self.stretch) * self.scale

    def whiten(self, offset: Array) -> Array:
        return self._stretched(offset / self.scale, 1 / self.stretch)

    def pull(self, gradient: Array) -> Array:
        return self._stretched(gradient * self.scale, self.stretch)

    def push(self, gradient: Array) -> Array:
        return self._stretched(gradient, 1 / self.stretch) / self.scale

    def times(self, factor: float) -> "LowRank":
        return LowRank(self.scale * factor, self.axes, self.stretch)


ShapeMatrix: TypeAlias = Dense | LowRank


def diagonal(scale: Array) -> LowRank:
    """Return the shape of independent coordinates."""
    return LowRank(scale, np.empty((len(scale), 0)), np.empty(0))


def from_spectrum(scale: Array, variances: Array, axes: Array) -> ShapeMatrix:
    """Return the shape whose standardised covariance has these eigenvalues and eigenvectors."""
    stretch = np.sqrt(variances)
    if len(scale) > DENSE_SIZE:
        notable = np.abs(np.log(stretch)) > 0.05
        if notable.sum() < len(scale) / 4:
            return LowRank(scale, axes[:, notable], stretch[notable])
    root, inverse = (axes * stretch).T * scale, axes / stretch / scale[:, None]
    return Dense(root, inverse, float(np.log(scale).sum() + np.log(stretch).sum()))


def from_root(root: Array) -> ShapeMatrix:
    """Return the shape of the covariance ``root.T @ root``, for a `root` of full column rank."""
    scale = np.linalg.norm(root, axis=0)
    _, spread, turn = np.linalg.svd(root / scale, full_matrices=False)
    return from_spectrum(scale, np.square(spread), turn.T)


def shape_from_points(offset: Array, weight: Array, count: float, floor: Array) -> ShapeMatrix:
    """Estimate a shape from centred points, with weights that sum to 1 and are worth `count` draws.

    The log eigenvalues of the correlation matrix are shrunk by the share of their spread that
    sampling noise explains. Unlike shrinking the matrix itself, that keeps a thin ridge thin. No
    standard deviation falls below `floor`.
    """
    size = offset.shape[1]
    rows = offset * np.sqrt(weight)[:, None]
    scale = np.maximum(np.sqrt(np.einsum("ij,ij->j", rows, rows)), floor)
    rows /= scale
    if size < 2 or count < 3:
        return diagonal(scale)
    noise = size / count
    if not _affords_dense(size, count):
        axes = _leading_axes(rows)
        variances, turn = np.linalg.eigh((rows @ axes).T @ (rows @ axes))
        real = variances > 1.2 * (1 + np.sqrt(noise)) ** 2  # beyond the edge of pure noise
        return LowRank(scale, (axes @ turn)[:, real], np.sqrt(variances[real] - noise))
    correlation = rows.T @ rows
    np.fill_diagonal(correlation, 1.0)
    variances, axes = np.linalg.eigh(correlation)
    blend = min(max(noise - 0.4, 0.0), 1.0)  # too few points leave directions unseen
    logs = np.log(np.maximum((1 - blend) * variances + blend, 1e-14))
    kept = max(1 - min(noise, 1) / max(np.mean(np.square(logs)), 1e-300), 0.0)
    return from_spectrum(scale, np.exp(kept * logs), axes)


def shape_from_scores(offset: Array, score: Array, weight: Array, floor: Array) -> ShapeMatrix:
    """Estimate a shape from centred points and the centred gradients of the log density there.

    It is the geometric mean of the points' covariance and the inverse of the gradients'. For a
    normal target that is exact from barely more points than dimensions, whatever their law.
    """
    size = offset.shape[1]
    x, g = offset * np.sqrt(weight)[:, None], score * np.sqrt(weight)[:, None]
    spread, steepness = np.linalg.norm(x, axis=0), np.linalg.norm(g, axis=0)
    spread = np.maximum(spread, floor)
    scale = np.sqrt(spread / np.maximum(steepness, 0.1 / spread))
    x, g = x / scale, g * scale
    count = 1 / (weight @ weight)
    basis = None
    if not _affords_dense(size, count) or count < 1.5 * size:
        basis = np.linalg.qr(np.hstack([_leading_axes(x), _leading_axes(g)]))[0]
        x, g = x @ basis, g @ basis
    ridge = np.eye(x.shape[1])
    steep, wide = (rows.T @ rows + 1e-11 * (1 + np.square(rows).sum()) * ridge for rows in (g, x))
    lower = np.linalg.cholesky(steep)
    inner, turn = np.linalg.eigh(lower.T @ wide @ lower)
    stretch = np.maximum(inner, 1e-18) ** 0.25
    half = linalg.solve_triangular(lower.T, turn * stretch, check_finite=False)
    if size <= DENSE_SIZE and basis is None:
        log_det = np.log(scale * stretch / np.diag(lower)).sum()
        return Dense(half.T * scale, lower @ turn / stretch / scale[:, None], float(log_det))
    variances, axes = np.linalg.eigh(half @ half.T)
    variances = np.maximum(variances, 1e-14 * variances[-1])
    if basis is None:
        return from_spectrum(scale, variances, axes)
    return LowRank(scale, basis @ axes, np.sqrt(variances))


def _affords_dense(size: int, count: float) -> bool:
    return size <= DENSE_SIZE or (size <= _LARGEST_DENSE and count > 2 * size)


def _leading_axes(rows: Array) -> Array:
    """Approximate the directions of most variance by subspace iteration."""
    axes = rows[:: max(len(rows) // _RANK, 1)][:_RANK].T
    for _ in range(3):
        axes = np.linalg.qr(rows.T @ (rows @ axes))[0]
    return axes
