"""The log marginal likelihood of a subset, from its size and its fit. Numba kernels.

A mixture of g-priors has no closed form. Its log Bayes factor is a smooth function of the fit for
each size, so it is interpolated in a table whose cells are integrated when first needed. A cell's
value depends on its position alone, so threads may fill the table together.
"""

import math
from collections.abc import Callable

import numpy as np
from numba import njit

from pymc_is._compat._numba import WITHOUT_REFERENCE_COUNTS, WITHOUT_WRAPPERS, cached_njit
from pymc_is.core._protocols import Array
from pymc_is.selection.linear._regression_problem import (
    CELLS_PER_UNIT,
    MIN_RSS,
    HyperpriorOnG,
    Score,
)

# Kernels allocate nothing. They may reorder sums, and must still respect infinities and NaN.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}, **WITHOUT_REFERENCE_COUNTS}
kernel = cached_njit(nogil=True, **_OPTIONS)
#: These two are for functions that only kernels call.
inner = njit(**_OPTIONS, **WITHOUT_WRAPPERS)
inlined = njit(forceinline=True, **_OPTIONS, **WITHOUT_WRAPPERS)

#: Makes a constant an ordinary integer. Numba would compile a callee again for the literal.
whole: Callable[[int], int] = np.int64  # type: ignore[assignment]

_NEGLIGIBLE = 34.0  # the fall in log density at which an integral is cut off


@inlined
def log_score(score: Score, size: int, rss: float, log_det: float) -> float:
    """Return the log marginal likelihood. `rss` is relative to that of the empty subset."""
    value = score.by_size[size]
    if score.slope:
        return value - score.slope * max(rss, 0.0) - log_det / 2
    if score.power:
        return value - score.power * math.log(max(score.offset + rss, MIN_RSS)) - log_det / 2
    if score.is_maximised:
        dof, left = 2 * score.mixture.half_dof, min(max(rss, MIN_RSS), 1.0)
        g = max((1 - left) / max(size, 1) * (dof - size) / left - 1, 0.0)
        return value + ((dof - size) * math.log1p(g) - dof * math.log1p(g * left)) / 2
    fit = -score.mixture.half_dof * math.log(min(max(rss, MIN_RSS), 1.0))
    position = math.log1p(fit) * CELLS_PER_UNIT
    first = max(int(position) - 1, 0)
    for cell in range(first, first + 4):
        if score.table[size, cell] == 0:
            score.table[size, cell] = _cell(score.mixture, size, cell)
    x, table = position - first, score.table
    ends = x * table[size, first + 3] - (x - 3) * table[size, first]
    middle = (x - 2) * table[size, first + 1] - (x - 1) * table[size, first + 2]
    return value + (x - 1) * (x - 2) * ends / 6 + x * (x - 3) * middle / 2


@inlined
def log_hyperprior(mixture: HyperpriorOnG, log_g: float) -> float:
    """Return the log density of log g."""
    g = math.exp(log_g)
    fall = mixture.scale / g + mixture.decay * math.log1p(g / mixture.knee)
    return mixture.constant + mixture.g_power * log_g - fall


@inner
def _cell(mixture: HyperpriorOnG, size: int, cell: int) -> float:
    rss = math.exp(-math.expm1(cell / CELLS_PER_UNIT) / mixture.half_dof)
    return _over_g(mixture, size, rss, 0.0, math.inf)[0] if size else 1e-300


@inner
def _over_g(
    mixture: HyperpriorOnG, size: int, rss: float, shift: float, stop: float
) -> tuple[float, float]:
    """Integrate the Bayes factor over log g by trapezoids, outwards from near its one mode.

    Return the log of the integral, and the last node. It ends once the log integral is `stop`.
    """
    step = min(0.3, 1 / math.sqrt(size + 4))
    ratio = (1 - rss) * max(2 * mixture.half_dof - size, 1.0) / (max(rss, 1e-300) * max(size, 1))
    centre = math.log(max(ratio, 1.0) + 2 * mixture.scale / (size + 1)) + shift * step
    top, total, log_g = -math.inf, 0.0, centre
    for direction in (1, -1):
        log_g = centre if direction == 1 else centre - step
        while -700 < log_g < 700:
            g = math.exp(log_g)
            term = (
                log_hyperprior(mixture, log_g)
                + (mixture.half_dof - size / 2) * math.log1p(g)
                - mixture.half_dof * math.log1p(g * rss)
            )
            if term < top - _NEGLIGIBLE:
                break
            if term > top:
                total, top = total * math.exp(top - term), term
            total += step * math.exp(term - top)
            if total >= math.exp(stop - top) and stop < math.inf:
                return stop, log_g
            log_g += direction * step
    return top + math.log(total), log_g


@kernel
def draw_g(mixture: HyperpriorOnG, size: Array, rss: Array, uniform: Array, g: Array) -> None:
    """Draw `g` given each subset, on a grid with a random shift. `uniform` is ``(n, 2)``."""
    for i in range(len(size)):
        fit = min(max(rss[i], MIN_RSS), 1.0)
        total = _over_g(mixture, size[i], fit, uniform[i, 0], math.inf)[0]
        stop = total + math.log1p(-uniform[i, 1])
        g[i] = math.exp(_over_g(mixture, size[i], fit, uniform[i, 0], stop)[1])
