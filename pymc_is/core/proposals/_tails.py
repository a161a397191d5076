"""Further components for a fitted mixture, where its largest weights lie.

A fit by likelihood gains almost nothing from a thin tail, such as the long end of a log scale
parameter. The variance of the weights, though, comes mostly from there.
"""

from dataclasses import replace

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core.mixtures._covariance import DENSE_SIZE, from_root, shape_from_points
from pymc_is.core.mixtures._student_t import Component, StudentTMixture

_TAIL_SHARE = 0.03
_NEW_SHARE = 0.08
_FEWEST = 12


def with_tail_components(mixture: StudentTMixture, points: Array, weight: Array) -> StudentTMixture:
    """Add components for the heaviest of the mixture's own weighted draws, if they lie one way."""
    count = int(_TAIL_SHARE * len(points))
    if not 0 < mixture.size <= DENSE_SIZE or count < 4 * _FEWEST:
        return mixture
    rows = np.argpartition(weight, -count)[-count:]
    points, weight = mixture.noncentring.forward(points[rows]), weight[rows] / weight[rows].sum()
    owner = mixture.locate(points).membership.argmax(axis=1)
    added = []
    for index in np.flatnonzero(np.bincount(owner, weight) > 0.2):
        own = owner == index
        added += _end_components(
            mixture.components[index], mixture.continuous(points[own]), weight[own]
        )
    if not added:
        return mixture
    shares = np.append(mixture.shares, np.full(len(added), _NEW_SHARE * min(1, 2 / len(added))))
    return replace(mixture, components=(*mixture.components, *added), shares=shares / shares.sum())


def _end_components(component: Component, points: Array, weight: Array) -> list[Component]:
    """Return a wide component for each end of the axis along which `points` stray the most."""
    white, size = component.shape.whiten(points - component.mean), points.shape[1]
    weight = weight / weight.sum()
    variances, axes = np.linalg.eigh(white.T * weight @ white)
    if variances[-1] < 1.2 * (1 + np.sqrt(size * weight @ weight)) ** 2:
        return []
    axis, components = axes[:, -1], []
    for side in (white @ axis > 1, white @ axis < -1):
        if side.sum() < _FEWEST or weight[side].sum() < 0.1:
            continue
        held = weight[side] / weight[side].sum()
        count, centre = 1 / float(held @ held), held @ white[side]
        local = shape_from_points(white[side] - centre, held, count, np.full(size, 0.1))
        # Few points say little about a shape, so it leans on the old one.
        trust = count / (count + size)
        root = np.vstack(
            [
                np.sqrt(trust) * local.color(np.eye(size)),
                np.sqrt(1 - trust) * np.eye(size),
                1.3 * axis,
            ]
        )
        mean = component.mean + component.shape.color(centre + 0.2 * (centre @ axis) * axis)
        components.append(
            Component(mean, from_root(component.shape.color(root)), component.categorical)
        )
    return components
