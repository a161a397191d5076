"""Tell a log density from the rounding error of its terms, far from where it is meant to serve.

At a concentration of 1e17, a difference of two log gamma functions is noise in the thousands. A
probe that goes there must not take it for mass.
"""

import numpy as np

from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Target

#: Steps of the transformed coordinates: far above the spacing of floats, and below any real width.
_NUDGES = (1e-10, -2e-10, 3e-10)
_MOST_CHANGE = 0.1
#: A bend within such a step, relative to the log density, that its own size cannot cause.
_LEAST_BEND = 1e-9


def resolved_log_density(target: Target, points: Array, threads: int = 1) -> Array:
    """Return the log density, with -inf wherever a negligible step changes it."""
    with np.errstate(all="ignore"):
        log_density = finite_or_zero(target.terms(points, threads).sum(axis=1))
        for nudge in _NUDGES if target.transformed.any() else ():
            nudged = target.terms(points + nudge * target.transformed, threads).sum(axis=1)
            log_density[~(np.abs(nudged - log_density) < _MOST_CHANGE)] = -np.inf
    return log_density


def is_jagged(target: Target, points: Array, threads: int = 1) -> Array:
    """Say where the density bends within a negligible step, which no steep slope explains."""
    step = _NUDGES[0] * target.transformed
    with np.errstate(all="ignore"):
        terms = target.terms(np.vstack([points - step, points, points + step]), threads)
        below, middle, above = terms.sum(axis=1).reshape(3, -1)
        bend = np.abs(below + above - 2 * middle)
        return np.isfinite(bend) & (bend > _MOST_CHANGE + _LEAST_BEND * np.abs(middle))
