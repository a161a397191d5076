"""Non-centring, learnt from gradients.

In a hierarchical model a few log scales set the spread of many other coordinates. No mixture of
ellipses follows such a funnel in high dimensions, and a Markov chain crawls along it. So each
coordinate's offset is divided by a spread that is log-linear in the log scales, as users do by
hand. The slopes are those that make the log scales' own gradients smallest, and so leave them
freest to move. Where a group shrinks towards another coordinate, offsets are taken from that mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array

_MOST_LOG_SCALES = 4
_MOST_GROUPS = 24
#: The share of a log scale's gradient variance that non-centring must explain.
_LEAST_EXPLAINED = 0.1
#: The share of a group mean's gradient variance that its group must explain.
_LEAST_MIRRORED = 0.9


class GroupMeans(NamedTuple):
    """Measures coordinates from the means in `columns`, by ``(means, size)`` factors."""

    columns: Array
    factors: Array

    def move(self, points: Array, sign: float) -> Array:
        """Take the means' parts out of `points`, with a `sign` of -1, or put them back."""
        if not len(self.columns):
            return points
        return points + (sign * points[:, self.columns]) @ self.factors

    def carry(self, gradient: Array, sign: float) -> Array:
        """Take a gradient to the offsets from the means, with a `sign` of 1, or back."""
        if not len(self.columns):
            return gradient
        carried = gradient.copy()
        carried[:, self.columns] += sign * (gradient @ self.factors.T)
        return carried


_NO_GROUP_MEANS = GroupMeans(np.empty(0, dtype=np.intp), np.empty((0, 0)))


@dataclass(frozen=True)
class Noncentring:
    """A bijection from a target's points to non-centred ones. With no `log_scales` it does nothing.

    `slopes` is ``(log scales, size)``, and zero in the log scales' own columns. Their effect levels
    off at a distance `reach` from `centre`. `group_means` are taken out first, which keeps volumes.
    """

    log_scales: Array
    slopes: Array
    centre: Array
    reach: Array
    group_means: GroupMeans = _NO_GROUP_MEANS

    def __bool__(self) -> bool:
        return bool(len(self.log_scales))

    @cached_property
    def _apex(self) -> Array:
        """The centre, but zero where nothing is scaled, so that those coordinates stay exact."""
        return self.centre * self.slopes.any(axis=0)

    def _levels(self, points: Array) -> Array:
        """Return the ``(log scales, n)`` effects, over their reach."""
        offsets = points.T[self.log_scales] - self.centre[self.log_scales, None]
        return np.tanh(offsets / self.reach[:, None])

    def _spread(self, levels: Array) -> Array:
        # Single precision is many times faster, and leaves an error of 1e-7 in the log volume.
        slopes = (self.reach[:, None] * self.slopes).astype(np.float32)
        log_spread = np.dot(levels.T.astype(np.float32), slopes)
        return np.exp(log_spread, out=log_spread).astype(float)

    def log_volume(self, points: Array) -> Array | float:
        """Return what non-centring adds to a log density, at points of either kind."""
        return self.reach * self.slopes.sum(axis=1) @ self._levels(points) if self else 0.0

    def forward(self, points: Array) -> Array:
        """Take the target's points to the non-centred coordinates."""
        if not self:
            return points
        moved = self.group_means.move(points, -1) - self._apex
        moved /= self._spread(self._levels(points))
        moved += self._apex
        return moved

    def inverse(self, points: Array) -> Array:
        """Take non-centred points back."""
        return self.inverse_with_pull(points)[0]

    def inverse_with_pull(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Do so, and also return what takes a gradient there to the non-centred side."""
        if not self:
            return points, lambda gradient: gradient
        levels, offsets = self._levels(points), points - self._apex
        spread = self._spread(levels)
        offsets *= spread

        def pull(gradient: Array) -> Array:
            return self._carried(offsets, self.group_means.carry(gradient, 1), spread, levels, 1)

        return self.group_means.move(offsets + self._apex, 1), pull

    def carry(self, points: Array, gradient: Array, sign: float = 1) -> Array:
        """Take the gradient of a log density at the target's `points` to the non-centred side.

        With a `sign` of -1, take one at non-centred `points` back.
        """
        if not self:
            return gradient
        if sign > 0:
            points = self.group_means.move(points, -1)
            gradient = self.group_means.carry(gradient, 1)
        levels = self._levels(points)
        spread = self._spread(levels) ** sign
        carried = self._carried(points - self._apex, gradient, spread, levels, sign)
        return carried if sign > 0 else self.group_means.carry(carried, -1)

    def _carried(
        self, offsets: Array, gradient: Array, spread: Array, levels: Array, sign: float
    ) -> Array:
        carried = gradient * offsets
        scale_score = self.slopes @ carried.T + self.slopes.sum(axis=1)[:, None]
        np.multiply(gradient, spread, out=carried)
        carried.T[self.log_scales] += sign * (1 - np.square(levels)) * scale_score
        return carried


CENTRED = Noncentring(np.empty(0, dtype=np.intp), np.empty((0, 0)), np.empty(0), np.empty(0))


def fit_noncentring(
    points: Array,
    score: Array,
    weight: Array,
    groups: Array,
    free: Array,
    scales: Array | None = None,
) -> Noncentring:
    """Learn it from weighted points and the gradient of the log density at each.

    The coordinates of one of `groups` share their slopes, unless points are plentiful. Only those
    masked by `free` take part. Given a mask of possible log `scales`, offsets are from zero. That
    centres effects which the user wrote as a scale times a standard normal, and the data pin down.
    """
    size, count = points.shape[1], 1 / float(weight @ weight)
    group_means = _NO_GROUP_MEANS
    if scales is None:
        group_means = _fit_group_means(
            score * np.sqrt(weight)[:, None], _members(groups, free), free
        )
    points, score = group_means.move(points, -1), group_means.carry(score, 1)
    mean = weight @ points
    spread = np.sqrt(weight @ np.square(points - mean)) + 1e-300
    # The apex of a funnel is where the gradients are steepest.
    steep = np.square(score * spread).sum(axis=1)
    held = weight * np.minimum(steep, np.quantile(steep, 0.9))
    centre = held @ points / (held.sum() + 1e-300) * (scales is None)
    scale_score = score * (points - centre) + 1
    is_plentiful = count > (25 if scales is None else 4) * size and size <= 200
    members = _members(np.arange(size) if is_plentiful else groups, free)
    largest = np.abs(scale_score @ members).max(axis=1, initial=0)
    root = np.sqrt(weight * (largest <= 10 * np.median(largest)))[:, None]
    scale_score, score = scale_score * root, score * root

    def regress(columns: Array, basis: Array) -> tuple[Array, Array]:
        features = scale_score @ basis
        gram = features.T @ features
        gram += np.diag(1e-6 * np.diag(gram) + 1e-12)
        cross = features.T @ score[:, columns]
        solution = np.linalg.solve(gram, cross)
        explained = (solution * cross).sum(axis=0) / (
            np.square(score[:, columns]).sum(axis=0) + 1e-300
        )
        return -(basis @ solution).T, explained - 2 * basis.shape[1] / count

    if not np.isfinite(scale_score.sum() + score.sum()) or size < 2:
        return CENTRED
    is_possible = free & ~group_means.factors.any(axis=0) if len(group_means.columns) else free
    candidates = np.flatnonzero(is_possible if scales is None else scales)
    candidates = candidates[np.argsort(-regress(candidates, members)[1])[: 2 * _MOST_LOG_SCALES]]
    # A skewed coordinate explains its own gradient, so each is judged without itself.
    alone = np.array([regress(c[None], _without(members, c[None]))[1][0] for c in candidates])
    log_scales = candidates[
        np.argsort(-alone)[: min(_MOST_LOG_SCALES, (alone > _LEAST_EXPLAINED).sum())]
    ]
    while len(log_scales):
        slopes, explained = regress(log_scales, _without(members, log_scales))
        if explained.min() > _LEAST_EXPLAINED:
            centre[log_scales] = mean[log_scales]
            steepest = np.abs(slopes).max(axis=1)
            reach = np.minimum(12 * spread[log_scales], 12 / steepest)
            return Noncentring(log_scales, slopes, centre, reach, group_means)
        log_scales = log_scales[:-1]
    return CENTRED


def _fit_group_means(score: Array, members: Array, free: Array) -> GroupMeans:
    """Take as each group's mean the coordinate, if any, whose gradient mirrors the group's."""
    members = members[:, members.sum(axis=0) > 2]
    single = np.flatnonzero(free & ~members.any(axis=1))
    if not (members.size and len(single)):
        return _NO_GROUP_MEANS
    totals, own = score @ members, score[:, single]
    cross, squares = own.T @ totals, np.square(totals).sum(axis=0)
    explained = np.nan_to_num(cross**2 / np.outer(np.square(own).sum(axis=0), squares))
    factors = np.zeros((len(single), len(free)))
    for group, column in enumerate(explained.argmax(axis=0)):
        if explained[column, group] > _LEAST_MIRRORED:
            factors[column] -= members[:, group] * cross[column, group] / squares[group]
    used = factors.any(axis=1)
    return GroupMeans(single[used], factors[used])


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
