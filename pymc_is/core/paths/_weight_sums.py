"""The mean weights of many neighbours at once, in memory that does not grow with the draws."""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import (
    HEAVY_TAIL_PEAK,
    MAX_WEIGHT_VARIANCE,
    MIN_ESS,
    WEIGHT_VARIANCE_DRAWS,
)
from pymc_is.core.errors._averages import standard_error
from pymc_is.core.errors._checks import heavy_tailed
from pymc_is.core.paths._log_ratio import CLUSTERS, LogRatio
from pymc_is.core.weights._pareto import pareto_k

#: The largest weights that are kept to judge the tail, if they are this many times the usual one.
_TAIL, _NOTABLE = 128, 2.0
#: A log weight counts as at most this far above the usual one. Such a weight is never accepted.
_HIGHEST = 80.0
#: The most weights that are held at a time, and the fewest draws that they may be for.
_HELD, _FEWEST_HELD = 2**20, 16


def pieces(rows: int, width: int) -> list[slice]:
    """Split so many rows of `width` values into pieces that may be held."""
    step = max(_HELD // max(width, 1), _FEWEST_HELD)
    return [slice(first, min(first + step, rows)) for first in range(0, rows, step)]


class MeanWeights(NamedTuple):
    """By neighbour: the log of its mean weight, and each cluster's part of the error in that.

    A neighbour `is_light` if its weights seem to have a `variance`, and are worth enough draws.
    """

    value: Array
    parts: Array
    se: Array
    is_light: Array
    log_largest: Array
    variance: Array
    draws: int

    def needs(self, se: float) -> Array:
        """Return the draws with which each would have this error, and a tail that is known."""
        with np.errstate(all="ignore"):
            for_tail = WEIGHT_VARIANCE_DRAWS * np.square(self.variance / MAX_WEIGHT_VARIANCE)
            for_error = self.draws * np.square(self.se / se)
        return np.where(self.is_light, np.maximum(for_error, for_tail), np.inf)

    def meets(self, se: float) -> Array:
        """Say of each whether it has those draws."""
        return self.needs(se) <= self.draws

    def of(self, column: int) -> LogRatio:
        """Return that of one neighbour."""
        return LogRatio(float(self.value[column]), self.parts[:, column])


class WeightSums:
    """Running sums of the weights, over a usual one for each neighbour whose log is `level`."""

    def __init__(self, level: Array) -> None:
        self._level = np.where(np.isfinite(level), level, 0.0)
        self._counts, self._totals = np.zeros(CLUSTERS), np.zeros((CLUSTERS, len(level)))
        self._powers = np.zeros((3, len(level)))  # of the second, third and fourth
        self._peak = np.zeros(len(level))
        self._tails = np.zeros((len(level), _TAIL), np.float32)

    @property
    def count(self) -> int:
        """The draws so far."""
        return int(self._counts.sum())

    def emptied(self) -> "WeightSums":
        """Return sums of no draws, which can be merged with these."""
        return WeightSums(self._level)

    def add(self, log_weight: Array, cluster: Array) -> None:
        """Add ``(draw, neighbour)`` log weights. NaN spoils its own neighbour alone."""
        weight = np.exp(np.minimum(log_weight - self._level, _HIGHEST))
        self._counts += np.bincount(cluster, minlength=CLUSTERS)
        for each in np.unique(cluster):
            self._totals[each] += weight[cluster == each].sum(axis=0)
        squares = weight * weight
        for row, pair in enumerate([(weight, weight), (weight, squares), (squares, squares)]):
            self._powers[row] += np.einsum("ij,ij->j", *pair)
        self._keep_tails(weight.T)

    def merge(self, other: "WeightSums") -> None:
        """Add the sums of other draws."""
        self._counts += other._counts
        self._totals += other._totals
        self._powers += other._powers
        self._keep_tails(other._tails)
        self._peak = np.maximum(self._peak, other._peak)

    def _keep_tails(self, weight: Array) -> None:
        peak = weight.max(axis=1)
        self._peak, rows = np.maximum(self._peak, peak), np.flatnonzero(peak > _NOTABLE)
        joined = np.hstack([self._tails[rows], weight[rows].astype(np.float32)])
        self._tails[rows] = np.partition(joined, -_TAIL, axis=1)[:, -_TAIL:]

    def means(self) -> MeanWeights:
        """Return the estimates so far."""
        n, total = self.count, self._totals.sum(axis=0)
        with np.errstate(all="ignore"):
            parts = self._totals / total - self._counts[:, None] / n
            se, mean = standard_error(parts)[0], total / n
            second, third, fourth = (x / n / mean**k for k, x in enumerate(self._powers, 2))
            kurtosis = (fourth - 4 * third + 6 * second - 3) / np.square(second - 1)
            dof, peak = 2 * n / (kurtosis - 1), self._peak / mean
            is_light = (n / second >= MIN_ESS) & (self._peak < math.exp(_HIGHEST - 1))
            for each in np.flatnonzero(is_light & (peak > HEAVY_TAIL_PEAK)):
                if heavy_tailed(math.inf, peak[each], dof[each], n):
                    k = np.nan_to_num(pareto_k(self._tails[each].astype(float), n), nan=np.inf)
                    is_light[each] = not heavy_tailed(k, peak[each], dof[each], n)
            # The log of a mean is low by half its variance, which would add up over many folds.
            value = self._level + np.log(mean) + np.where(is_light, se * se / 2, 0.0)
            log_largest = self._level + np.log(self._peak)
        return MeanWeights(value, parts, se, is_light, log_largest, second - 1, n)
