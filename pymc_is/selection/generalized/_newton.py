"""The mode of the coefficients of one subset, by Newton's method. For use inside Numba kernels."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.selection.linear._regression_problem import MAX_VIF, HyperpriorOnG, RegressionProblem
from pymc_is.selection.linear._score import inlined, inner

#: The number of cells in which log g is drawn.
CELLS = 150
#: Beyond this shape a negative binomial is taken to change no more, as rounding would take over.
MOST_LOG_ALPHA = 20.0
LOG_2PI = math.log(2 * math.pi)
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(12, -1, -1)])
_ATANH_SERIES = 2 / np.arange(29.0, 0, -2)


class Scoring(IntEnum):
    """What becomes of g. Under `MAXIMUM` it is so large that the mode is that of the likelihood."""

    MAXIMUM = 0
    FIXED = 1
    MIXED = 2
    EMPIRICAL = 3


class Glm(NamedTuple):
    """The data and the prior. The intercept is the last of the *coordinates*.

    The log likelihood is ``counts @ eta - exposure @ cumulant(eta)``, less a constant. That of a
    negative binomial is a binomial's, with alpha more trials than successes.

    Attributes
    ----------
    design : (coordinates, rows) ndarray
    precision : (coordinates, coordinates) ndarray
        That of the prior, times g.
    log_variance : (coordinates,) ndarray
        What each takes from the log determinant of `precision`. Empty for a g-prior.
    log_cells : ndarray
        What `log_cells` gives for the `mixture`.
    penalty : float
        What each coordinate takes from the largest log likelihood.
    level : float
        The intercept that fits best alone.
    curvature, pull
        A quadratic that is near the log likelihood, ``pull @ x - x @ curvature @ x / 2``.
    values, repeats
        For a negative binomial, the distinct counts above 0 and their total weights. Else empty.
    log_alpha : float
        Where the search for its shape starts.
    pairs, is_bold
        The pairs of draws, none for Laplace's approximation; and whether their tails are heavy.
    """

    design: Array
    counts: Array
    exposure: Array
    offset: Array
    is_poisson: bool
    precision: Array
    log_variance: Array
    scoring: int
    g: float
    mixture: HyperpriorOnG
    log_cells: Array
    penalty: float
    level: float
    curvature: Array
    pull: Array
    values: Array
    repeats: Array
    log_alpha: float
    pairs: int = 0
    is_bold: bool = False


class Workspace(NamedTuple):
    """Room for one subset at a time. Its intercept comes first."""

    columns: Array
    #: The prior's precision, the likelihood's at `mode`, and the lower Cholesky factor of their
    #: sum.
    precision: Array
    curvature: Array
    root: Array
    beta: Array
    step: Array
    trial: Array
    mode: Array
    #: By row.
    eta: Array
    residual: Array
    weight: Array
    cells: Array
    #: One number: the shape at which the likelihood is taken.
    log_alpha: Array
    seed: Array


def new_workspace(rows: int, size: int) -> Workspace:
    """Return room for subsets of up to `size` coordinates."""
    floats = [
        *np.zeros((3, size, size)),
        *np.zeros((4, size)),
        *np.zeros((3, rows)),
        np.zeros(CELLS),
        np.zeros(1),
    ]
    return Workspace._make([np.zeros(size, np.int64), *floats, np.zeros(1, np.uint64)])


@inner
def _factor(matrix: Array, k: int, least: float) -> float:
    """Factor a lower triangle in place. Return the factor's log determinant, or else NaN."""
    total = 0.0
    for a in range(k):
        for b in range(a + 1):
            value = matrix[a, b]
            for c in range(b):
                value -= matrix[a, c] * matrix[b, c]
            if a == b and not value > least:
                return math.nan
            matrix[a, b] = value / matrix[b, b] if b < a else math.sqrt(value)
        total += math.log(matrix[a, a])
    return total


@inner
def color(root: Array, x: Array, k: int) -> None:
    """Turn white noise, in place, into noise whose precision has the factor `root`."""
    for a in range(k - 1, -1, -1):
        x[a] /= root[a, a]
        for b in range(a):
            x[b] -= root[a, b] * x[a]


@inner
def _solve(root: Array, x: Array, k: int) -> float:
    """Solve in place, and return the product of the solution and what `x` was."""
    square = 0.0
    for a in range(k):
        for b in range(a):
            x[a] -= root[a, b] * x[b]
        x[a] /= root[a, a]
        square += x[a] ** 2
    color(root, x, k)
    return square


@inner
def square_of(matrix: Array, x: Array, k: int) -> float:
    """Return the quadratic form of the first k coordinates."""
    total = 0.0
    for a in range(k):
        for b in range(k):
            total += x[a] * matrix[a, b] * x[b]
    return total


@inner
def predict(design: Array, columns: Array, x: Array, k: int, eta: Array) -> None:
    """Set `eta` to the linear predictor of the coordinates `x`, without the offset."""
    for i in range(len(eta)):
        eta[i] = x[0]
    for a in range(1, k):
        c, factor = np.uint64(columns[a]), x[a]
        for i in range(len(eta)):
            eta[i] += factor * design[c, i]


@inlined
def _odds_against(x: float) -> tuple[float, float]:
    """Return ``exp(-x)`` and its `log1p`, to 1e-14, by series, since those vectorise."""
    t, odds, series = (x if x < 40 else 40.0) / -128, 0.0, 0.0
    for coefficient in _EXP_SERIES:
        odds = odds * t + coefficient
    for _ in range(7):
        odds *= odds
    s = odds / (2 + odds)
    for coefficient in _ATANH_SERIES:
        series = series * (s * s) + coefficient
    return odds, s * series


@inner
def height_at(glm: Glm, work: Workspace, k: int, g: float) -> float:
    """Return the log likelihood and the prior's exponent at `trial`, and set the rows' slopes."""
    predict(glm.design, work.columns, work.trial, k, work.eta)
    total = -square_of(work.precision, work.trial, k) / (2 * g)
    fits, offset, counts, exposure = work.eta, glm.offset, glm.counts, glm.exposure
    residual, weight = work.residual, work.weight
    for i in range(len(fits) if glm.is_poisson else 0):
        eta = fits[i] + offset[i]
        weight[i] = exposure[i] * math.exp(eta)
        total, residual[i] = total + (counts[i] * eta - weight[i]), counts[i] - weight[i]
    log_alpha = min(work.log_alpha[0], MOST_LOG_ALPHA) if len(glm.values) else 0.0
    alpha, extra = math.exp(log_alpha), 1.0 if len(glm.values) else 0.0
    for j in range(len(glm.values)):
        total += glm.repeats[j] * (math.lgamma(glm.values[j] + alpha) - math.lgamma(alpha))
    for i in range(0 if glm.is_poisson else len(fits)):
        eta, trials = fits[i] + offset[i] - log_alpha, alpha * exposure[i] + extra * counts[i]
        odds, log_sum = _odds_against(abs(eta))
        larger = trials / (1 + odds)
        total += counts[i] * eta - trials * ((eta + abs(eta)) / 2 + log_sum)
        residual[i] = counts[i] - larger * (1.0 if eta > 0 else odds)
        weight[i] = larger * odds / (1 + odds)
    return total if total > -math.inf else -math.inf


@inner
def _newton(glm: Glm, work: Workspace, k: int, g: float) -> tuple[float, float]:
    """Set `root` and `step` at `beta`. Return the decrement, and the log determinant of `root`."""
    design, scaled = glm.design, work.eta
    for a in range(k):
        c, slope = np.uint64(work.columns[a]), 0.0
        for i in range(len(scaled)):
            scaled[i] = work.weight[i] * design[c, i]
            slope += work.residual[i] * design[c, i]
        for b in range(k):
            slope -= work.precision[a, b] * work.beta[b] / g
        work.step[a] = slope
        for b in range(a + 1):
            d, product = np.uint64(work.columns[b]), 0.0
            for i in range(len(scaled)):
                product += scaled[i] * design[d, i]
            work.root[a, b] = product + work.precision[a, b] / g
    log_det = _factor(work.root, k, 0.0)
    return _solve(work.root, work.step, k), log_det


@inner
def _climb(glm: Glm, work: Workspace, k: int, g: float, floor: float) -> tuple[float, float]:
    """Climb from ``beta + step``, or from `beta` if that is below `floor`. `beta` gets the mode.

    Return the height, and the log determinant of `root`.
    """
    tolerance = 1e-5 if glm.scoring == Scoring.MAXIMUM else 1e-2
    height, stride, decrement, log_det = floor, 1.0, 0.0, math.nan
    for turn in range(300):
        for a in range(k):
            work.trial[a] = work.beta[a] + (stride * work.step[a] if stride else 0.0)
        value = height_at(glm, work, k, g)
        if stride and not value >= height - 1e-12 * abs(height):
            stride = stride / 4 if turn and stride > 1e-30 else 0.0
            continue
        for a in range(k):
            work.beta[a] = work.trial[a]
        height, (decrement, log_det) = value, _newton(glm, work, k, g)
        if not decrement > tolerance + 1e-12 * abs(height) or (turn > 1 and not stride):
            break
        stride = min(16 * stride, 1.0) if stride else 1.0
    for a in range(k):
        work.beta[a] += work.step[a]
    return height + decrement / 2, log_det


@inner
def refit(glm: Glm, work: Workspace, k: int, g: float, start: Array) -> tuple[float, float]:
    """Climb from `start`, under another g."""
    for a in range(k):
        work.beta[a], work.step[a] = start[a], 0.0
    return _climb(glm, work, k, g, -math.inf)


@inlined
def remember(work: Workspace, k: int, g: float) -> None:
    """Keep the present fit in `mode` and `curvature`."""
    for a in range(k):
        work.mode[a] = work.beta[a]
        for b in range(a + 1):
            product = -work.precision[a, b] / g
            for c in range(b + 1):
                product += work.root[a, c] * work.root[b, c]
            work.curvature[a, b] = product


@inlined
def shift(work: Workspace, k: int, old: float, g: float) -> float:
    """Take one Newton step from the fit that was kept at `old` to that at `g`."""
    for a in range(k):
        work.beta[a] = 0.0
        for b in range(k):
            work.beta[a] += (1 / old - 1 / g) * work.precision[a, b] * work.mode[b]
        for b in range(a + 1):
            work.root[a, b] = work.curvature[a, b] + work.precision[a, b] / g
    log_det = _factor(work.root, k, 0.0)
    _solve(work.root, work.beta, k)
    for a in range(k):
        work.beta[a] += work.mode[a]
    return log_det


@inlined
def gather(
    problem: RegressionProblem, glm: Glm, work: Workspace, subset: Array
) -> tuple[int, float]:
    """List a subset's coordinates. Return their number, and the prior's log constant at g = 1."""
    columns, k = work.columns, 1 + len(problem.always)
    columns[0] = len(glm.design) - 1
    for a in range(1, k):
        columns[a] = problem.always[a - 1]
    for unit in range(len(subset)):
        for member in range(problem.starts[unit], problem.starts[unit + 1] if subset[unit] else 0):
            columns[k] = problem.members[member]
            k += 1
    constant = 0.0
    for a in range(k):
        for b in range(k):
            work.root[a, b] = work.precision[a, b] = glm.precision[columns[a], columns[b]]
        if len(glm.log_variance):
            constant -= (glm.log_variance[columns[a]] + LOG_2PI) / 2
    if not len(glm.log_variance):
        work.root[0, 0] = 1.0
        constant = _factor(work.root, k, 1 / MAX_VIF) - (k - 1) * LOG_2PI / 2
    return k, constant


@inlined
def first_fit(glm: Glm, work: Workspace, k: int, floor: float) -> tuple[float, float]:
    """Climb from the peak of the quadratic, or else from the intercept alone."""
    for a in range(k):
        work.beta[a], work.step[a] = 0.0, glm.pull[work.columns[a]]
        for b in range(a + 1):
            near = glm.curvature[work.columns[a], work.columns[b]]
            work.root[a, b] = near + work.precision[a, b] / glm.g
    _factor(work.root, k, 0.0)
    _solve(work.root, work.step, k)
    work.beta[0] = glm.level
    work.step[0] -= glm.level
    return _climb(glm, work, k, glm.g, floor)
