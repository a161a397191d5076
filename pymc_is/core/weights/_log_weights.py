"""Log weights. None of these functions overflows, and ``-inf`` is a weight of zero."""

import numpy as np

from pymc_is.core._protocols import Array


class ZeroWeightsError(ValueError):
    """Every particle has weight zero."""


def scaled(log_weight: Array) -> tuple[Array, float]:
    """Return the weights divided by the largest, and the log of the largest."""
    top = float(np.max(log_weight, initial=-np.inf))
    if top == -np.inf:
        return np.zeros(np.shape(log_weight)), top
    return np.exp(log_weight - top), top


def normalize(log_weight: Array) -> Array:
    """Return weights that sum to 1 over the whole array."""
    weight, top = scaled(log_weight)
    if top == -np.inf:
        raise ZeroWeightsError(
            "Every weight is zero: no draw landed where the target has density. Check that the "
            "proposal overlaps the target's support, and that the data are possible in the model."
        )
    return weight / weight.sum()


def log_mean_exp(log_weight: Array) -> float:
    """Return the log of the mean weight over the whole array."""
    weight, top = scaled(log_weight)
    return top if top == -np.inf else top + float(np.log(weight.mean()))


def effective_size(log_weight: Array) -> float:
    """Return Kish's effective sample size, ``sum(w)**2 / sum(w**2)``; 0 if all weights are 0."""
    weight, top = scaled(log_weight)
    return 0.0 if top == -np.inf else float(weight.sum() ** 2 / np.square(weight).sum())


def weighted_quantiles(values: Array, weight: Array, probs: Array) -> Array:
    """Return the ``(len(probs), ...)`` quantiles of ``(n, ...)`` values under ``(n,)`` weights."""
    return np.quantile(values, probs, axis=0, weights=weight, method="inverted_cdf")
