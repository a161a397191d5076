"""A least-squares fit that is updated as columns enter and leave. Numba kernels.

The fit is held in an orthonormal basis of the span of the k columns that are in. Adding a column is
a step of Cholesky's factorisation and dropping one is a Householder reflection. Both cost
``k * columns``, whatever the number of rows, and neither squares the condition number again, as
updating an inverse would.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.selection.linear._regression_problem import LANES, MAX_VIF, RegressionProblem, padded
from pymc_is.selection.linear._score import inlined, inner, kernel, log_score, whole
from pymc_is.selection.linear._simd import gather_rows, gather_squares, spread_rows


class Factor(NamedTuple):
    """The fit of one subset. Its size k is kept by the caller. Columns that are in have *slots*."""

    #: ``[a, j]``: coordinate a of the projection of column j, or of the response.
    basis: Array
    #: ``[a, i]``: coordinate a of the vector whose inner products give the coefficient of slot i.
    dual: Array
    #: By slot: the column, its variance inflation factor, and its coefficient.
    column: Array
    vif: Array
    beta: Array
    #: By size: the residual sum of squares and the log determinant.
    rss: Array
    log_det: Array
    #: Every column's coordinate along the direction that last entered or left.
    row: Array
    work: Array
    along: Array
    #: By unit: the size before it, in the subset that `walk` fitted last.
    size_before: Array


def new_factor(problem: RegressionProblem) -> Factor:
    """Return the fit of no columns. Memory is only touched as the subset grows."""
    rows, width = len(problem.score.by_size), problem.gram.shape[1]
    slots = padded(rows)
    return Factor(
        aligned(rows, width),
        aligned(rows, slots),
        np.zeros(slots, dtype=np.int64),
        np.zeros(slots),
        np.zeros(slots),
        np.ones(rows),
        np.zeros(rows),
        aligned(1, width)[0],
        aligned(1, width)[0],
        np.zeros(slots),
        np.zeros(problem.units + 1, dtype=np.int64),
    )


def aligned(rows: int, width: int) -> Array:
    """Return an empty matrix whose rows start on cache lines."""
    memory = np.empty(rows * width + 8)
    start = -memory.ctypes.data // 8 % 8
    return memory[start : start + rows * width].reshape(rows, width)


@inlined
def slots_for(k: int) -> int:
    """Loops over slots run to here. `dual` is zero from slot k on."""
    return (k // LANES + 1) * LANES


@inner
def add(gram: Array, log_scale: Array, fit: Factor, k: int, c: int) -> bool:
    """Add column c to k others, unless there is no room or they would be dependent."""
    basis, dual, row, work, along = fit.basis, fit.dual, fit.row, fit.work, fit.along
    if k + 1 >= len(basis):
        return False
    slots, y = slots_for(k), len(gram) - 1
    for j in range(len(row)):
        row[j] = gram[c, j]
    for i in range(slots):
        work[i] = 0.0
    for a in range(k):
        along[a] = -basis[a, c]
    if k % LANES == 0:
        for a in range(k):
            for i in range(k, slots):
                dual[a, i] = 0.0
    gather_rows(row, basis, along, k, len(row))
    gather_rows(work, dual, along, k, slots)
    pivot = row[c]
    if not pivot * MAX_VIF > 1:
        return False
    for i in range(k):
        if work[i] ** 2 > (MAX_VIF - fit.vif[i]) * pivot:
            return False
    scale = 1 / math.sqrt(pivot)
    work[k], fit.vif[k], fit.beta[k], fit.column[k] = 1.0, 0.0, 0.0, c
    for j in range(len(row)):
        row[j] *= scale
        basis[k, j] = row[j]
    gain = row[y]
    for i in range(slots):
        entry = work[i] * scale
        dual[k, i] = entry
        fit.vif[i] += entry * entry
        fit.beta[i] += entry * gain
    fit.rss[k + 1] = fit.rss[k] - gain * gain
    if len(log_scale):
        fit.log_det[k + 1] = fit.log_det[k] + math.log(pivot) + log_scale[c]
    return True


@inner
def drop(gram: Array, log_scale: Array, fit: Factor, k: int, slot: int) -> None:
    """Drop one of k columns. The last takes its slot."""
    basis, dual, row, work, along = fit.basis, fit.dual, fit.row, fit.work, fit.along
    last, slots, y = k - 1, slots_for(k - 1), len(gram) - 1
    if len(log_scale):
        fit.log_det[last] = fit.log_det[k] + math.log(fit.vif[slot]) - log_scale[fit.column[slot]]
    scale = 1 / math.sqrt(fit.vif[slot])
    for j in range(len(row)):
        row[j] = 0.0
    for i in range(slots):
        work[i] = 0.0
    for a in range(k):
        along[a] = dual[a, slot] * scale
    gather_rows(row, basis, along, k, len(row))
    gather_rows(work, dual, along, k, slots)
    fit.rss[last] = fit.rss[k] + row[y] ** 2
    # Reflect the direction that leaves onto the last axis, and forget that axis.
    sign, scale = math.copysign(1.0, along[last]), -1 / (1 + abs(along[last]))
    for i in range(slots):
        work[i] = scale * (work[i] + sign * dual[last, i])
    spread_rows(work, dual, along, last, slots)
    for j in range(len(row)):
        work[j] = scale * (row[j] + sign * basis[last, j])
    spread_rows(work, basis, along, last, len(row))
    for a in range(last):
        dual[a, slot] = dual[a, last]
    fit.column[slot] = fit.column[last]
    truncate(fit, last, k, y)


@inner
def truncate(fit: Factor, k: int, before: int, y: int) -> None:
    """Keep the first k of `before` slots and axes, which undoes the latest additions."""
    dual, vif, beta, slots = fit.dual, fit.vif, fit.beta, slots_for(k)
    for i in range(k, min(before, slots)):
        for a in range(k):
            dual[a, i] = 0.0
    for i in range(slots):
        vif[i] = beta[i] = 0.0
    for a in range(k):
        fit.along[a] = fit.basis[a, y]
    gather_rows(beta, dual, fit.along, k, slots)
    gather_squares(vif, dual, k, slots)


@kernel
def walk(problem: RegressionProblem, fit: Factor, subsets: Array, out: Array, draws: Array) -> None:
    """Fit each subset, keeping what it shares at its start with the one before.

    `out` is ``(n, 3)``, and gets the log score, the size and the relative residual sum of squares.
    Unless it is empty, `draws` is ``(n, 2, columns)`` with standard normal noise in ``[:, 1]``. It
    gets the least-squares coefficients, and noise whose covariance is the inverse Gram matrix.
    """
    gram, log_scale, starts, score = problem.gram, problem.log_scale, problem.starts, problem.score
    units, y, k = len(starts) - 1, len(gram) - 1, whole(0)
    for c in problem.always:
        if not add(gram, log_scale, fit, k, c):
            for n in range(len(out)):
                out[n, 0] = -np.inf
            return
        k += 1
    size_before = fit.size_before
    size_before[0] = k
    fitted = 0  # the number of leading units of the last subset that are in the fit
    for n in range(len(subsets)):
        unit = 0
        while unit < fitted and subsets[n, unit] == subsets[n - 1, unit]:
            unit += 1
        if size_before[unit] < k:
            truncate(fit, size_before[unit], k, y)
            k = size_before[unit]
        possible = True
        while unit < units and possible:
            if subsets[n, unit]:
                possible = starts[unit + 1] > starts[unit]
                for member in range(starts[unit], starts[unit + 1]):
                    possible = possible and add(gram, log_scale, fit, k, problem.members[member])
                    k += possible
            if possible:
                unit += 1
                size_before[unit] = k
        fitted = unit
        out[n, 0] = log_score(score, k, fit.rss[k], fit.log_det[k]) if possible else -np.inf
        out[n, 1], out[n, 2] = k, fit.rss[k]
        if len(draws):
            for i in range(k):
                fit.work[i] = 0.0
                for a in range(k):
                    fit.work[i] += fit.dual[a, i] * draws[n, 1, a]
            for j in range(y):
                draws[n, 0, j] = draws[n, 1, j] = 0.0
            for i in range(k if possible else 0):
                draws[n, 0, fit.column[i]], draws[n, 1, fit.column[i]] = fit.beta[i], fit.work[i]


def fit_subsets(problem: RegressionProblem, subsets: Array, draws: Array | None = None) -> Array:
    """Return what `walk` finds, as ``(3, n)``. Subsets in lexical order are fitted fastest."""
    out = np.zeros((len(subsets), 3))
    subsets = np.require(subsets, np.uint8, ["C", "W"])
    walk(
        problem, new_factor(problem), subsets, out, np.empty((0, 2, 0)) if draws is None else draws
    )
    out[~problem.allows(subsets), 0] = -np.inf
    return out.T
