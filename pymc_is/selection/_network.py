"""A distribution fitted to draws of subsets, to propose from.

Each indicator depends on a few earlier ones, its *parents*. Its chance given each of their patterns
is the share that was seen, shrunk towards a logistic regression on them: alone, that regression is
the proposal of Schäfer and Chopin (2013).

A *point* holds the indicators, then any continuous coordinates, and last, if its target is noisy, a
*key* that is uniform on (0, 1) and seeds the noise. The continuous ones are Student-t about a
linear function of the indicators.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array, Rng
from pymc_is.selection._network_kernel import descend

#: The most indicators, the most uncertain, whose dependence is learnt; and parents of each.
_MOST_LINKED, _MOST_PARENTS = 192, 10
#: The chi-square statistic that earns a parent its place, and the ridge on its coefficient.
_SIGNIFICANT, _RIDGE = 10.0, 0.2
#: The draws of a pattern that the regression counts as, where it is least sure.
_SHRINKAGE, _DOF = 2.5, 6


@dataclass(frozen=True)
class BayesianNetwork:
    """The indicators `linked` are in with the chance ``chances[starts + pattern]``.

    The bits of a pattern are the earlier ones in a row of `parents`, which is padded with -1. Those
    not linked are in with the chance `mean`. The continuous coordinates have the centre
    ``[1, subset] @ shifts``, and a scale with the Cholesky factor `root`.
    """

    mean: Array
    linked: Array
    parents: Array
    starts: Array
    chances: Array
    shifts: Array
    root: Array
    has_key: bool
    dtype: np.dtype

    @classmethod
    def fit(cls, points: Array, units: int, has_key: bool) -> "BayesianNetwork":
        """Fit to equally weighted points."""
        n, subsets = len(points), points[:, :units].astype(np.float32)
        mean = (subsets.sum(axis=0, dtype=float) + 1) / (n + 2)
        variance = mean * (1 - mean)
        linked = np.argsort(-variance, kind="stable")[:_MOST_LINKED]
        linked = linked[variance[linked] > 4 / n]
        centred = subsets[:, linked] - mean[linked].astype(np.float32)
        covariance = (centred.T @ centred).astype(float) / n + np.eye(len(linked)) / n
        scale = np.sqrt(covariance.diagonal())
        # The most connected go first, so that the others can follow them.
        order = np.argsort(-np.square(covariance / scale / scale[:, None]).sum(axis=1))
        linked, covariance = linked[order], covariance[np.ix_(order, order)]
        rows, tables = np.ascontiguousarray(subsets[:, linked].T), [np.empty(0)]
        parents = np.full((len(linked), _MOST_PARENTS), -1)
        for j, unit in enumerate(linked):
            own = _parents(covariance[: j + 1, : j + 1], n)
            parents[j, : len(own)] = own
            tables.append(_table(rows[own], rows[j]) if own else mean[[unit]])
        starts, chances = np.cumsum(list(map(len, tables)))[:-1], np.concatenate(tables)
        shifts, root = _continuous_fit(subsets, points[:, units : points.shape[1] - has_key])
        return cls(mean, linked, parents, starts, chances, shifts, root, has_key, points.dtype)

    @cached_property
    def _log_chances(self) -> Array:
        """That of being out and that of being in, for each pattern in turn."""
        return np.log([1 - self.chances, self.chances]).T.ravel()

    @cached_property
    def _alone(self) -> Array:
        return np.setdiff1d(np.arange(len(self.mean)), self.linked)

    @property
    def continuous(self) -> slice:
        """Where the continuous coordinates lie in a point."""
        return slice(len(self.mean), len(self.mean) + len(self.root))

    def draw(self, rng: Rng, n: int) -> Array:
        """Draw `n` independent points."""
        units, size = len(self.mean), len(self.root)
        points = np.empty((n, units + size + self.has_key), self.dtype)
        rows = np.empty((len(self.linked), n), np.uint8)
        descend(self.parents, self.starts, self.chances, rng.random(rows.shape), rows)
        points.T[self.linked] = rows
        points[:, self._alone] = rng.random((n, len(self._alone))) < self.mean[self._alone]
        if size:
            white = rng.standard_normal((n, size)) * np.sqrt(_DOF / rng.chisquare(_DOF, (n, 1)))
            points[:, self.continuous] = self.centre(points) + white @ self.root.T
        if self.has_key:
            points[:, -1] = rng.random(n)
        return points

    def centre(self, points: Array) -> Array:
        """Return the centre of the continuous coordinates, given the indicators of `points`."""
        return self.shifts[0] + points[:, : len(self.mean)] @ self.shifts[1:]

    def log_density(self, points: Array) -> Array:
        """Return the ``(n,)`` normalised log density."""
        rows, size = np.ascontiguousarray(points.T[self.linked], np.uint8), len(self.root)
        found = descend(self.parents, self.starts, self._log_chances, np.empty((0, 0)), rows)
        mean = self.mean[self._alone]
        found += np.log1p(-mean).sum() + points[:, self._alone] @ special.logit(mean)
        if not size:
            return found
        white = np.linalg.solve(self.root, (points[:, self.continuous] - self.centre(points)).T)
        constant = math.lgamma((_DOF + size) / 2) - math.lgamma(_DOF / 2)
        constant -= size / 2 * math.log(_DOF * math.pi) + np.log(self.root.diagonal()).sum()
        return found + constant - (_DOF + size) / 2 * np.log1p(np.square(white).sum(axis=0) / _DOF)


def _parents(covariance: Array, n: int) -> list[int]:
    """Choose the earlier indicators that explain the last best, by forward selection."""
    own, cross = covariance.diagonal().copy(), covariance[-1].copy()
    basis, chosen = np.empty((_MOST_PARENTS, len(own))), list[int]()
    for k in range(min(_MOST_PARENTS, len(own) - 1)):
        gain = np.square(cross[:-1]) / own[:-1]
        best = int(gain.argmax())
        if n * gain[best] < _SIGNIFICANT * own[-1]:
            break
        basis[k] = (covariance[best] - basis[:k, best] @ basis[:k]) / math.sqrt(own[best])
        own, cross = own - np.square(basis[k]), cross - basis[k, -1] * basis[k]
        own[best] = math.inf
        chosen.append(best)
    return chosen


def _table(parents: Array, child: Array) -> Array:
    """Return the chance of `child` given each pattern of the ``(k, n)`` parents."""
    k = len(parents)
    pattern = (2 ** np.arange(k, dtype=np.float32) @ parents).astype(np.intp)
    counts, ones = np.bincount(pattern, None, 2**k), np.bincount(pattern, child, 2**k)
    design = np.column_stack([np.ones(2**k), np.arange(2**k)[:, None] >> np.arange(k) & 1])
    seen = counts > 0
    beta = _regression(design[seen], counts[seen] + 0.02, ones[seen] + 0.01)
    smooth = special.expit(np.clip(design @ beta, -10, 10))
    worth = _SHRINKAGE / np.maximum(4 * smooth * (1 - smooth), 0.1)
    return (ones + worth * smooth) / (counts + worth)


def _regression(design: Array, counts: Array, ones: Array) -> Array:
    beta, ridge = np.zeros(design.shape[1]), _RIDGE * np.eye(design.shape[1])
    for _ in range(12):
        chance = special.expit(design @ beta)
        curvature = (design.T * (counts * chance * (1 - chance))) @ design + ridge
        step = np.linalg.solve(curvature, design.T @ (ones - counts * chance) - _RIDGE * beta)
        longest = np.abs(step).max()
        beta += step / max(longest / 3, 1)
        if longest < 0.1:
            break
    return beta


def _continuous_fit(subsets: Array, values: Array) -> tuple[Array, Array]:
    """Return a ridge regression of `values` on the indicators, and the root of what it leaves."""
    (n, units), size = subsets.shape, values.shape[1]
    if not size:
        return np.zeros((units + 1, 0)), np.zeros((0, 0))
    shares = subsets.mean(axis=0, dtype=float)
    centred, mean = subsets - shares, values.mean(axis=0)
    slopes = np.linalg.solve(centred.T @ centred + 3 * np.eye(units), centred.T @ (values - mean))
    left = values - mean - centred @ slopes
    covariance = left.T @ left / n
    covariance += np.diag(covariance.diagonal() * size / n + np.square(1e-9 * mean) + 1e-30)
    return np.vstack([mean - shares @ slopes, slopes]), np.linalg.cholesky(covariance)
