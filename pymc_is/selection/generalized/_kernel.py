"""The marginal likelihood of a subset of a regression for counts. A Numba kernel.

Newton's method finds the mode of the coefficients. Pairs of opposite Student-t draws about it then
give an unbiased estimate, by importance sampling. Under a mixture of g-priors each pair first draws
its own g, and for a negative binomial its own shape. All randomness comes from the subset's key, so
the same key gives the same draws again.
"""

import math

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array
from pymc_is.selection.generalized._newton import (
    CELLS,
    LOG_2PI,
    Glm,
    Scoring,
    Workspace,
    color,
    first_fit,
    gather,
    height_at,
    predict,
    refit,
    remember,
    shift,
    square_of,
)
from pymc_is.selection.generalized._shape import fit_shape, log_shape_prior
from pymc_is.selection.linear._regression_problem import HyperpriorOnG, RegressionProblem
from pymc_is.selection.linear._score import inlined, inner, kernel, log_hyperprior

#: The cells in which log g is drawn: the lower end and the width.
_LEAST_LOG_G, _CELL = -16.0, 0.4
_G = np.exp(_LEAST_LOG_G + (np.arange(CELLS) + 0.5) * _CELL)
#: The share of the draws of g that follow its prior, for a likelihood that levels off.
_DEFENCE = 0.05


def log_cells(mixture: HyperpriorOnG) -> Array:
    """Return about the log prior probability of each cell of log g. They sum to 1."""
    return special.log_softmax([log_hyperprior.py_func(mixture, math.log(g)) for g in _G])


@inner
def _uniform(seed: Array) -> float:
    """Return the next number in (0, 1) of a SplitMix64 stream."""
    seed[0] += np.uint64(0x9E3779B97F4A7C15)
    x = (seed[0] ^ (seed[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (((x ^ (x >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@inlined
def _likely_g(glm: Glm, work: Workspace, k: int, g: float, log_ratio: float) -> tuple[float, float]:
    """Return the likeliest g, given the fit at this one. A mixture's `cells` get their chances.

    Also return about what mixing adds to the log score at that g. The information is taken to be a
    multiple of the prior's precision. `log_ratio` is the log determinant of `root` less the
    constant.
    """
    size, cells = k - 1, work.cells
    log_ratio -= math.log(work.root[0, 0]) + size * LOG_2PI / 2
    multiple = max(math.exp(2 * log_ratio / size) - 1 / g, 1e-3 / g)
    wald = square_of(work.precision, work.beta, k) * (multiple + 1 / g) ** 2 / multiple
    if glm.scoring == Scoring.EMPIRICAL:
        return max(wald / size - 1, 1e-4) / multiple, 0.0
    best, total = 0, 0.0
    for cell in range(CELLS):
        spread = 1 + _G[cell] * multiple
        cells[cell] = glm.log_cells[cell] - (size * math.log(spread) + wald / spread) / 2
        best = cell if cells[cell] > cells[best] else best
    top = cells[best]
    for cell in range(CELLS):
        cells[cell] = math.exp(cells[cell] - top)
        total += cells[cell]
    for cell in range(CELLS):
        cells[cell] = (1 - _DEFENCE) * cells[cell] / total + _DEFENCE * math.exp(
            glm.log_cells[cell]
        )
    return _G[best], glm.log_cells[best] + math.log(total)


@inlined
def _draw_g(glm: Glm, work: Workspace) -> tuple[float, float]:
    """Return a draw of g, and its log weight."""
    cell, left = 0, _uniform(work.seed)
    while cell < CELLS - 1 and left > work.cells[cell]:
        cell, left = cell + 1, left - work.cells[cell]
    log_g = _LEAST_LOG_G + (cell + _uniform(work.seed)) * _CELL
    return math.exp(log_g), log_hyperprior(glm.mixture, log_g) - math.log(work.cells[cell] / _CELL)


@inner
def _draw_step(work: Workspace, k: int, dof: int) -> float:
    """Draw `step` from a Student-t, or a normal if `dof` is 0. Return its white log density."""
    square, chi_square = 0.0, 0.0
    for _ in range(dof // 2):
        chi_square -= 2 * math.log(_uniform(work.seed))
    for a in range(k):
        radius = math.sqrt(-2 * math.log(_uniform(work.seed)) * (dof / chi_square if dof else 1.0))
        work.step[a] = radius * math.cos(2 * math.pi * _uniform(work.seed))
        square += work.step[a] ** 2
    color(work.root, work.step, k)
    constant = math.lgamma((dof + k) / 2) - math.lgamma(dof / 2) - k / 2 * math.log(dof * math.pi)
    return constant - (dof + k) / 2 * math.log1p(square / dof)


@inlined
def _draw_shape(work: Workspace, k: int, shape: tuple[float, float, float]) -> float:
    """Draw log alpha from a Student-t with two degrees of freedom, and stretch `step` to suit it.

    Return what both add to the log density of the draw, less the log prior.
    """
    (centre, sd, sensitivity), uniform = shape, _uniform(work.seed)
    white = (2 * uniform - 1) / math.sqrt(2 * uniform * (1 - uniform))
    work.log_alpha[0] = centre + sd * white
    log_stretch = -sensitivity * min(max(sd * white, -2.0), 1.0) / 2
    for a in range(k):
        work.step[a] *= math.exp(log_stretch)
    log_density = -1.5 * math.log(2 + white**2) - math.log(sd) - k * log_stretch
    return log_density - log_shape_prior(max(work.log_alpha[0], -600.0))


@inlined
def _estimate(
    glm: Glm,
    work: Workspace,
    k: int,
    g: float,
    log_det: float,
    shape: tuple[float, float, float],
    draws: Array,
    n: int,
) -> tuple[float, float]:
    """Return the log mean weight, less the prior's constant, and keep one draw by its weight.

    Also return that draw's log alpha.
    """
    top, total, log_weight, central, kept = -math.inf, 0.0, 0.0, g, shape[0]
    for _ in range(glm.pairs):
        work.log_alpha[0] = shape[0]
        if glm.scoring == Scoring.MIXED and k > 1:
            g, log_weight = _draw_g(glm, work)
            if 1 / 3 < g / central < 3:
                log_det = shift(work, k, central, g)
            else:
                log_det = refit(glm, work, k, g, work.mode)[1]
        log_fit = _draw_step(work, k, 4 if glm.is_bold else 20 + 4 * k) + log_det
        if len(glm.values):
            log_fit += _draw_shape(work, k, shape)
        for sign in (1.0, -1.0):
            for a in range(k):
                work.trial[a] = work.beta[a] + sign * work.step[a]
            value = log_weight + height_at(glm, work, k, g) - (k - 1) * math.log(g) / 2 - log_fit
            if not value > -math.inf:
                continue
            if value > top:
                total, top = total * math.exp(top - value), value
            total += math.exp(value - top)
            if _uniform(work.seed) * total < math.exp(value - top):
                kept = work.log_alpha[0]
                for a in range(k if len(draws) else 0):
                    draws[n, work.columns[a]] = work.trial[a]
    return top + math.log(total / (2 * glm.pairs)), kept


@kernel
def score_subsets(
    problem: RegressionProblem,
    glm: Glm,
    work: Workspace,
    subsets: Array,
    keys: Array,
    out: Array,
    draws: Array,
) -> None:
    """Score subsets. One that equals the one before is not fitted again.

    `out` is ``(n, 4)``. It gets the log score and, under `MAXIMUM`, the log likelihood and the
    largest change of a linear predictor in Newton's last step, which stays near 1 if there is no
    maximum. Unless it is empty, `draws` gets the coordinates: a draw, or without `keys` the mode.
    The last column of `out` gets the log alpha that goes with them.
    """
    work.columns[0], work.precision[0, 0] = len(glm.design) - 1, glm.precision[-1, -1]
    work.trial[0], work.log_alpha[0] = glm.level, glm.log_alpha
    k, g, floor = 1 + len(problem.always), glm.g, height_at(glm, work, np.int64(1), glm.g)
    constant = height = log_det = mixing = 0.0
    shape, has_shape = (glm.log_alpha, 0.0, 0.0), len(glm.values) > 0
    for n in range(len(subsets)):
        is_new = n == 0
        for unit in range(subsets.shape[1] if n else 0):
            is_new |= subsets[n, unit] != subsets[n - 1, unit]
        if is_new:
            g, mixing, (k, constant) = glm.g, 0.0, gather(problem, glm, work, subsets[n])
            work.log_alpha[0] = glm.log_alpha
            height, log_det = (
                first_fit(glm, work, k, floor) if constant == constant else (constant, 0.0)
            )
            if has_shape and log_det + height > -math.inf:
                height, log_det, sd, sensitivity = fit_shape(glm, work, k)
                shape = work.log_alpha[0], sd, sensitivity
            if glm.scoring >= Scoring.MIXED and k > 1 and log_det + height > -math.inf:
                for _ in range(2):
                    g, mixing = _likely_g(glm, work, k, g, log_det - constant)
                    height, log_det = refit(glm, work, k, g, work.beta)
                remember(work, k, g)
            if glm.scoring == Scoring.MAXIMUM:
                predict(glm.design, work.columns, work.step, k, work.eta)
                mixing = 0.0
                for i in range(len(work.eta)):
                    mixing = max(mixing, abs(work.eta[i]))
        if not constant + height + log_det > -math.inf:
            out[n, 0] = out[n, 1] = -math.inf
            continue
        if len(keys):
            work.seed[0] = np.uint64(keys[n] * 2.0**63)
        out[n, 3] = shape[0]
        if glm.scoring == Scoring.MAXIMUM:
            out[n, 0], out[n, 1], out[n, 2] = height - glm.penalty * (k + has_shape), height, mixing
            if len(draws) and len(keys):
                _draw_step(work, k, np.int64(0))
                radius = math.sqrt(-2 * math.log(_uniform(work.seed)))
                out[n, 3] += shape[1] * radius * math.cos(2 * math.pi * _uniform(work.seed))
            for a in range(k if len(draws) else 0):
                draws[n, work.columns[a]] = work.beta[a] + (work.step[a] if len(keys) else 0.0)
        elif glm.pairs and len(keys):
            log_mean, out[n, 3] = _estimate(glm, work, k, g, log_det, shape, draws, n)
            out[n, 0] = constant + log_mean
        else:
            out[n, 0] = (
                constant + height + mixing - log_det + (k * LOG_2PI - (k - 1) * math.log(g)) / 2
            )
            if has_shape:
                out[n, 0] += log_shape_prior(shape[0]) + math.log(shape[1]) + LOG_2PI / 2
            for a in range(k if len(draws) else 0):
                draws[n, work.columns[a]] = work.beta[a]
