"""The tail of a set of terms, as a generalised Pareto distribution.

Terms whose tail has shape k have ``1 / k`` finite moments. Above 0.5 the variance is infinite and a
standard error means nothing. The fit is the empirical Bayes one of Zhang and Stephens (2009), on
the tail length that Pareto smoothed importance sampling uses. It is written here because ArviZ's
versions disagree between releases on the sign of their input, and fail on tied or zero weights.
"""

import math

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import BUNCHED_PARETO_K

_SHORTEST_TAIL = 10


def tail_length(n: int) -> int:
    """Return how many of `n` terms count as their tail."""
    return int(min(n / 5, 3 * math.sqrt(n)))


def fit_tail(excess: Array) -> tuple[float, float]:
    """Return the shape and scale for sorted, positive excesses over a threshold."""
    n, unit = len(excess), excess[-1]
    excess = excess / unit
    count = 30 + int(math.sqrt(n))
    quartile = max(excess[int(n / 4 + 0.5) - 1], 1e-300)
    rates = 1 + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * quartile)
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = n * (np.log(-rates / shapes) - shapes - 1)
    support = np.exp(profile - profile.max())
    rate = rates @ support / support.sum()
    shape = float(np.log1p(-rate * excess).mean())
    return (n * shape + 5) / (n + 10), float(-shape / rate * unit)  # ten pseudo-terms at 0.5


def _tail(terms: Array, length: int) -> tuple[Array, float] | None:
    """Return the indices of the tail, in order, and its threshold, unless it is short or flat."""
    if length < _SHORTEST_TAIL:
        return None
    top = np.argpartition(terms, -length - 1)[-length - 1 :]
    top = top[np.argsort(terms[top])]
    threshold = terms[top[0]]
    top = top[terms[top] > threshold * (1 + 1e-9)]
    if len(top) < _SHORTEST_TAIL or terms[top[-1]] <= terms[top[0]] * (1 + 1e-9):
        return None
    return top, threshold


def pareto_k(terms: Array, total: int | None = None) -> float:
    """Return the tail shape of non-negative `terms` (not logs), or NaN if they have no tail.

    Zeros are left out. If `terms` holds only the largest of a longer stream, `total` is the
    number of positive terms in that stream.
    """
    terms = terms[terms > 0]
    length = min(tail_length(total or len(terms)), len(terms) - 1)
    k = _shape(terms, length)
    if k > 1:  # terms that bunch just above the threshold give this too, but not further out
        outer = np.fmin(_shape(terms, length // 8), _shape(terms, length // 16))
        if outer < min(BUNCHED_PARETO_K, k / 2):
            return float(outer)
    return k


def _shape(terms: Array, length: int) -> float:
    found = _tail(terms, length)
    return math.nan if found is None else fit_tail(terms[found[0]] - found[1])[0]


def smooth(weight: Array) -> Array:
    """Return ``(n,)`` weights (not logs) with their tail replaced by its fitted quantiles."""
    found = _tail(weight, tail_length(int(np.count_nonzero(weight))))
    if found is None:
        return weight
    top, threshold = found
    shape, scale = fit_tail(weight[top] - threshold)
    log_survival = np.log1p(-(np.arange(len(top)) + 0.5) / len(top))
    smoothed = weight.copy()
    with np.errstate(over="ignore"):
        quantiles = threshold + scale * np.expm1(-shape * log_survival) / shape
    smoothed[top] = np.minimum(quantiles, weight[top[-1]])
    return smoothed
