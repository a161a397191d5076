"""The distributions of a response given its linear predictor.

`alpha` is the shape of a negative binomial, whose variance is ``mean + mean**2 / alpha``.
"""

import math

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array

FAMILIES = ("gaussian", "bernoulli", "binomial", "poisson", "negativebinomial")
#: Those of counts without an upper limit, which have the log link.
UNBOUNDED = ("poisson", "negativebinomial")


def mean_of(family: str, eta: Array) -> Array:
    """Return the expected response, for one trial."""
    if family == "gaussian":
        return eta
    with np.errstate(over="ignore"):
        return np.exp(eta) if family in UNBOUNDED else special.expit(eta)


def variance_of(family: str, mean: Array, alpha: Array | float = math.inf) -> Array:
    """Return the variance of a count, for one trial."""
    if family == "negativebinomial":
        return mean * (1 + mean / alpha)
    return mean if family == "poisson" else mean * (1 - mean)


def slope_of(family: str, mean: Array) -> Array:
    """Return the derivative of a count's mean in the linear predictor."""
    return mean if family in UNBOUNDED else mean * (1 - mean)


def log_base(family: str, y: Array, trials: Array) -> Array:
    """Return the part of a count's log probability that no parameter enters."""
    if family in UNBOUNDED:
        return -special.gammaln(y + 1)
    return -special.betaln(y + 1, trials - y + 1) - np.log1p(trials)


def log_saturated(family: str, y: Array, trials: Array) -> Array:
    """Return the largest log probability that each count can have."""
    rest = -y if family in UNBOUNDED else special.xlog1py(trials - y, -y / trials)
    return log_base(family, y, trials) + special.xlogy(y, y / trials) + rest


def log_counts(
    family: str, y: Array, trials: Array, eta: Array, alpha: Array | float = math.inf
) -> Array:
    """Return the log probability of counts."""
    if family == "negativebinomial":
        log_odds, ways = eta - np.log(alpha), -special.betaln(y + 1, alpha) - np.log(y + alpha)
        return ways + y * log_odds - (y + alpha) * np.logaddexp(0, log_odds)
    with np.errstate(over="ignore"):
        cumulant = np.exp(eta) if family == "poisson" else np.logaddexp(0, eta)
    return log_base(family, y, trials) + y * eta - trials * cumulant


def log_normal(y: Array, mean: Array, sigma: Array) -> Array:
    """Return the log density of a normal response."""
    return -np.square((y - mean) / sigma) / 2 - np.log(sigma) - math.log(2 * math.pi) / 2


def count_quantile(
    family: str, mean: Array, trials: Array, level: float, alpha: Array | float = math.inf
) -> Array:
    """Return a quantile of each row's mixture, given ``(rows, draws)`` means for one trial."""
    mean, whole = np.minimum(mean, 1e15), trials.astype(np.int64)[:, None]
    low, high = np.full(len(mean), -1.0), trials.astype(float)
    if family in UNBOUNDED:  # by Markov's inequality
        high = np.ceil(np.minimum(mean.mean(axis=1) / (1 - level), 4e15))
    while len(rows := np.flatnonzero(high - low > 1)):
        middle = (low[rows] + high[rows]) // 2
        if family == "poisson":
            below = special.pdtr(middle[:, None], mean[rows])
        elif family == "negativebinomial":
            below = special.betainc(alpha, middle[:, None] + 1, alpha / (alpha + mean[rows]))
        else:
            below = special.bdtr(middle[:, None], whole[rows], mean[rows])
        is_enough = below.mean(axis=1) >= level
        high[rows[is_enough]], low[rows[~is_enough]] = middle[is_enough], middle[~is_enough]
    return high
