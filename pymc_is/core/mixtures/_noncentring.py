"""Straightening funnels.

In a hierarchical model a few coordinates, the *drivers*, set the spread of many others. No mixture
of ellipses follows that in high dimensions, and a Markov chain crawls along it. A warp divides each
coordinate's offset by a spread that is log-linear in the drivers, which is what non-centring does
by hand. Its slopes are learnt from gradients: they are those that make the drivers' own gradients
smallest, and so leave the drivers freest to move. Where a group shrinks towards another coordinate,
its *anchor*, offsets are taken from that.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array

_MOST_DRIVERS = 4
_MOST_GROUPS = 24
#: The share of a driver's gradient variance that a warp must explain.
_LEAST_EXPLAINED = 0.1
#: The share of an anchor's gradient variance that its group must explain.
_LEAST_MIRRORED = 0.9


class Shear(NamedTuple):
    """Measures coordinates from `anchors`, by ``(anchors, size)`` factors. It keeps volumes."""

    anchors: Array
    factors: Array

    def move(self, points: Array, sign: float) -> Array:
        """Take the anchors' parts out of `points`, with a `sign` of -1, or put them back."""
        if not len(self.anchors):
            return points
        return points + (sign * points[:, self.anchors]) @ self.factors

    def carry(self, gradient: Array, sign: float) -> Array:
        """Take a gradient to the sheared coordinates, with a `sign` of 1, or back."""
        if not len(self.anchors):
            return gradient
        carried = gradient.copy()
        carried[:, self.anchors] += sign * (gradient @ self.factors.T)
        return carried


_NO_SHEAR = Shear(np.empty(0, dtype=np.intp), np.empty((0, 0)))


@dataclass(frozen=True)
class Warp:
    """A bijection from a target's points to straightened ones. With no drivers it does nothing.

    `slopes` is ``(drivers, size)``, and zero in the drivers' own columns. A driver's effect levels
    off at a distance `reach` from its `centre`. The `shear` comes first, and moves no driver.
    """

    drivers: Array
    slopes: Array
    centre: Array
    reach: Array
    shear: Shear = _NO_SHEAR

    def __bool__(self) -> bool:
        return bool(len(self.drivers))

    def _levels(self, points: Array) -> Array:
        return np.tanh((points[:, self.drivers] - self.centre[self.drivers]) / self.reach)

    def _spread(self, points: Array, sign: float) -> Array:
        return np.exp(sign * self._levels(points) * self.reach @ self.slopes)

    def log_volume(self, points: Array) -> Array | float:
        """Return what straightening adds to a log density, at points of either kind."""
        return self._levels(points) * self.reach @ self.slopes.sum(axis=1) if self else 0.0

    def straighten(self, points: Array) -> Array:
        """Take the target's points to the straightened coordinates."""
        if not self:
            return points
        points = self.shear.move(points, -1)
        return points + (points - self.centre) * (self._spread(points, -1) - 1)

    def restore(self, points: Array) -> Array:
        """Take straightened points back."""
        if not self:
            return points
        return self.shear.move(points + (points - self.centre) * (self._spread(points, 1) - 1), 1)

    def carry(self, points: Array, gradient: Array, sign: float = 1) -> Array:
        """Take the gradient of a log density at the target's `points` to the straightened side.

        With a `sign` of -1, take one at straightened `points` back.
        """
        if not self:
            return gradient
        if sign > 0:
            points, gradient = self.shear.move(points, -1), self.shear.carry(gradient, 1)
        tension = (gradient * (points - self.centre)) @ self.slopes.T + self.slopes.sum(axis=1)
        carried = gradient * self._spread(points, sign)
        carried[:, self.drivers] += sign * (1 - np.square(self._levels(points))) * tension
        return carried if sign > 0 else self.shear.carry(carried, -1)


NO_WARP = Warp(np.empty(0, dtype=np.intp), np.empty((0, 0)), np.empty(0), np.empty(0))


def fit_warp(points: Array, score: Array, weight: Array, groups: Array, free: Array) -> Warp:
    """Learn a warp from weighted points and the gradient of the log density at each.

    The coordinates of one of `groups` share their slopes, unless points are plentiful. Only those
    masked by `free` take part.
    """
    size, count = points.shape[1], 1 / float(weight @ weight)
    shear = _fit_shear(score * np.sqrt(weight)[:, None], _members(groups, free), free)
    points, score = shear.move(points, -1), shear.carry(score, 1)
    mean = weight @ points
    spread = np.sqrt(weight @ np.square(points - mean)) + 1e-300
    # The apex of a funnel is where the gradients are steepest.
    steep = np.square(score * spread).sum(axis=1)
    held = weight * np.minimum(steep, np.quantile(steep, 0.9))
    centre = held @ points / (held.sum() + 1e-300)
    tension = score * (points - centre) + 1
    members = _members(np.arange(size) if count > 25 * size and size <= 200 else groups, free)
    strain = np.abs(tension @ members).max(axis=1, initial=0)
    root = np.sqrt(weight * (strain <= 10 * np.median(strain)))[:, None]
    tension, score = tension * root, score * root

    def regress(columns: Array, basis: Array) -> tuple[Array, Array]:
        features = tension @ basis
        gram = features.T @ features
        gram += np.diag(1e-6 * np.diag(gram) + 1e-12)
        cross = features.T @ score[:, columns]
        solution = np.linalg.solve(gram, cross)
        explained = (solution * cross).sum(axis=0) / (
            np.square(score[:, columns]).sum(axis=0) + 1e-300
        )
        return -(basis @ solution).T, explained - 2 * basis.shape[1] / count

    if not np.isfinite(tension.sum() + score.sum()) or size < 2:
        return NO_WARP
    candidates = np.flatnonzero(free & ~shear.factors.any(axis=0) if len(shear.anchors) else free)
    candidates = candidates[np.argsort(-regress(candidates, members)[1])[: 2 * _MOST_DRIVERS]]
    # A skewed coordinate explains its own gradient, so each is judged without itself.
    alone = np.array([regress(c[None], _without(members, c[None]))[1][0] for c in candidates])
    drivers = candidates[np.argsort(-alone)[: min(_MOST_DRIVERS, (alone > _LEAST_EXPLAINED).sum())]]
    while len(drivers):
        slopes, explained = regress(drivers, _without(members, drivers))
        if explained.min() > _LEAST_EXPLAINED:
            centre[drivers] = mean[drivers]
            steepest = np.abs(slopes).max(axis=1)
            reach = np.minimum(12 * spread[drivers], 12 / steepest)
            return Warp(drivers, slopes, centre, reach, shear)
        drivers = drivers[:-1]
    return NO_WARP


def _fit_shear(score: Array, members: Array, free: Array) -> Shear:
    """Anchor each group to the coordinate, if any, whose gradient mirrors the group's total."""
    members = members[:, members.sum(axis=0) > 2]
    single = np.flatnonzero(free & ~members.any(axis=1))
    if not (members.size and len(single)):
        return _NO_SHEAR
    totals, own = score @ members, score[:, single]
    cross, squares = own.T @ totals, np.square(totals).sum(axis=0)
    explained = np.nan_to_num(cross**2 / np.outer(np.square(own).sum(axis=0), squares))
    factors = np.zeros((len(single), len(free)))
    for group, anchor in enumerate(explained.argmax(axis=0)):
        if explained[anchor, group] > _LEAST_MIRRORED:
            factors[anchor] -= members[:, group] * cross[anchor, group] / squares[group]
    used = factors.any(axis=1)
    return Shear(single[used], factors[used])


def _members(groups: Array, free: Array) -> Array:
    """Return the ``(size, groups)`` indicators of the free coordinates, for the largest groups."""
    labels, sizes = np.unique(groups[free], return_counts=True)
    if sizes.max(initial=0) > 1:
        labels = labels[np.argsort(-sizes, kind="stable")[:_MOST_GROUPS]]
    return ((groups[:, None] == labels[:200]) & free[:, None]).astype(float)


def _without(members: Array, coordinates: Array) -> Array:
    members = members.copy()
    members[coordinates] = 0
    return members
