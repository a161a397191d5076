"""The shape alpha of a negative binomial, for one subset. For use inside Numba kernels.

Under its prior, ``1 / sqrt(alpha)`` is a standard exponential. That is how far the rows' own rates
spread, relative to their mean.
"""

import math

from pymc_is.selection.generalized._newton import (
    MOST_LOG_ALPHA,
    Glm,
    Scoring,
    Workspace,
    height_at,
    refit,
)
from pymc_is.selection.linear._score import inlined, inner

#: The step of the differences in log alpha, the longest step of the search, and its most steps.
_DIFFERENCE, _STRIDE, _MOST_STEPS = 0.05, 1.5, 40


@inlined
def log_shape_prior(log_alpha: float) -> float:
    """Return the log prior density of log alpha."""
    return -math.exp(-log_alpha / 2) - log_alpha / 2 - math.log(2)


@inlined
def _sensitivity(glm: Glm, work: Workspace) -> float:
    """Return about the derivative of the log of the coefficients' information, in log alpha."""
    alpha, total, weighted = math.exp(work.log_alpha[0]), 1e-300, 0.0
    for i in range(len(work.weight)):
        share = (glm.counts[i] - work.residual[i]) / (glm.counts[i] + alpha * glm.exposure[i])
        total, weighted = total + work.weight[i], weighted + work.weight[i] * share
    return weighted / total


@inlined
def _height(glm: Glm, work: Workspace, k: int, log_alpha: float) -> float:
    work.log_alpha[0] = log_alpha
    prior = 0.0 if glm.scoring == Scoring.MAXIMUM else log_shape_prior(log_alpha)
    return height_at(glm, work, k, glm.g) + prior


@inner
def fit_shape(glm: Glm, work: Workspace, k: int) -> tuple[float, float, float, float]:
    """From the coefficients' first fit, climb in log alpha and in them by turns.

    Return what `refit` does, the sd of log alpha, and the `_sensitivity`.
    """
    height = log_det = sd = sensitivity = 0.0
    is_integrated = glm.scoring != Scoring.MAXIMUM
    for _ in range(_MOST_STEPS):
        centre = work.log_alpha[0]
        for a in range(k):
            work.trial[a] = work.beta[a]
        below = _height(glm, work, k, centre - _DIFFERENCE)
        above = _height(glm, work, k, centre + _DIFFERENCE)
        middle, sensitivity = _height(glm, work, k, centre), _sensitivity(glm, work)
        # Integrating the coefficients out favours a shape that leaves them more room.
        slope = (above - below) / (2 * _DIFFERENCE) - is_integrated * k * sensitivity / 2
        curvature = (2 * middle - above - below) / _DIFFERENCE**2
        step = slope / max(curvature, abs(slope) / _STRIDE, 1e-12)
        step = min(step, MOST_LOG_ALPHA - _DIFFERENCE - centre)
        work.log_alpha[0], sd = centre + step, max(curvature, 0.1) ** -0.5
        height, log_det = refit(glm, work, k, glm.g, work.beta)
        if not slope * step > (1e-2 if is_integrated else 1e-6):
            break
    return height, log_det, sd, sensitivity
