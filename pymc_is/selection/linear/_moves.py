"""Markov chains on subsets. Numba kernels.

A *sweep* redraws each indicator given the rest, tries a run of *jumps*, and tries a few random
swaps. A jump is a set of indicators with a pattern. It flips them all, if they show the pattern or
its opposite, so it is its own inverse and is accepted by the ratio of densities alone.

A proposal is scored from the current fit: one column in constant time, and m columns by eliminating
them from an m by m matrix. Only an accepted one updates the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.selection.linear._factor import Factor, add, drop
from pymc_is.selection.linear._regression_problem import MAX_VIF, RegressionProblem
from pymc_is.selection.linear._score import inlined, inner, kernel, log_score, whole

#: The most indicators in one jump.
LONGEST_JUMP = 8


class SweepSettings(NamedTuple):
    """The density to keep, and the moves to make.

    The log density is ``temperature * score + log_odds @ subset + by_count[subset.sum()]``. A row
    of `jumps` holds ``2 * unit + pattern`` for each of its units, and then -1. With a `share`, a
    sweep makes that share of its moves, each chosen at random, which makes it reversible.
    """

    temperature: float
    log_odds: Array
    by_count: Array
    jumps: Array
    jumps_per_sweep: int
    sweeps: int
    share: float = 0.0


class Scratch(NamedTuple):
    """What a chain keeps beside its fit."""

    subset: Array
    #: By column: its slot or -1, and its residual's products with itself and with the response.
    slot: Array
    own: Array
    cross: Array
    #: The units and the columns of a proposal, and the matrix that scores it.
    flips: Array
    columns: Array
    matrix: Array
    #: The problem's edges that touch unit j are ``edges[first_edge[j] : first_edge[j + 1]]``.
    edges: Array
    first_edge: Array


def new_scratch(problem: RegressionProblem) -> Scratch:
    """Return room for one chain at a time."""
    width = problem.gram.shape[1]
    most = int(np.sort(np.diff(problem.starts))[-LONGEST_JUMP:].sum()) + 1
    ends = problem.edges.ravel()
    order = np.argsort(ends, kind="stable")
    return Scratch(
        subset=np.zeros(problem.units, dtype=np.uint8),
        slot=np.zeros(width, dtype=np.int64),
        own=np.zeros(width),
        cross=np.zeros(width),
        flips=np.zeros(LONGEST_JUMP, dtype=np.int64),
        columns=np.zeros(most, dtype=np.int64),
        matrix=np.zeros((most, most)),
        edges=problem.edges[order // 2],
        first_edge=np.searchsorted(ends[order], np.arange(problem.units + 1)),
    )


@inner
def _toggle(gram: Array, log_scale: Array, fit: Factor, scratch: Scratch, k: int, c: int) -> int:
    """Add or drop column c. Return the new size, or -1 if it cannot enter."""
    slot = scratch.slot[c]
    if slot >= 0:
        drop(gram, log_scale, fit, k, slot)
        scratch.slot[fit.column[slot]] = slot
        scratch.slot[c], sign = -1, -1
    elif add(gram, log_scale, fit, k, c):
        scratch.slot[c], sign = k, 1
    else:
        return -1
    row, gain = fit.row, fit.row[len(gram) - 1]
    for j in range(len(row)):
        scratch.own[j] -= sign * row[j] * row[j]
        scratch.cross[j] -= sign * row[j] * gain
    return k + sign


@inner
def _refit(problem: RegressionProblem, fit: Factor, scratch: Scratch, subset: Array) -> int:
    """Fit `subset` afresh, which clears rounding errors. Return its size, or -1."""
    gram, k = problem.gram, whole(0)
    for j in range(len(scratch.slot)):
        scratch.slot[j], scratch.own[j], scratch.cross[j] = -1, 1.0, gram[len(gram) - 1, j]
    fit.rss[0], fit.log_det[0] = 1.0, 0.0
    for c in problem.always:
        k = _toggle(gram, problem.log_scale, fit, scratch, k, c)
    for unit in range(len(subset)):
        for member in range(problem.starts[unit], problem.starts[unit + 1]):
            if subset[unit] and k >= 0:
                k = _toggle(gram, problem.log_scale, fit, scratch, k, problem.members[member])
    return k


@inlined
def _foresee_one(fit: Factor, scratch: Scratch, k: int, c: int) -> float:
    """Return the rss that `_foresee` would for the one column c."""
    slot, pivot = scratch.slot[c], scratch.own[c]
    if slot >= 0:
        return fit.rss[k] + fit.beta[slot] ** 2 / fit.vif[slot]
    return fit.rss[k] - scratch.cross[c] ** 2 / pivot if pivot * MAX_VIF > 1 else math.inf


@inner
def _foresee(
    gram: Array, log_scale: Array, fit: Factor, scratch: Scratch, k: int, m: int
) -> tuple[float, float]:
    """Return the rss and log determinant after toggling m columns, of which the drops come first.

    The rss is infinite if a column that enters depends on the others.
    """
    columns, matrix, slot = scratch.columns, scratch.matrix, scratch.slot
    for u in range(m):
        c, i = columns[u], slot[columns[u]]
        matrix[u, u] = -fit.vif[i] if i >= 0 else scratch.own[c]
        matrix[u, m] = fit.beta[i] if i >= 0 else scratch.cross[c]
        for v in range(u + 1, m):
            d, j, product = columns[v], slot[columns[v]], 0.0
            if j >= 0:
                for a in range(k):
                    product -= fit.dual[a, np.uint64(i)] * fit.dual[a, np.uint64(j)]
            elif i >= 0:
                for a in range(k):
                    product += fit.dual[a, np.uint64(i)] * fit.basis[a, np.uint64(d)]
            else:
                for a in range(k):
                    product -= fit.basis[a, np.uint64(c)] * fit.basis[a, np.uint64(d)]
                product += gram[c, d]
            matrix[u, v] = product
    rss, log_det = fit.rss[k], fit.log_det[k]
    for u in range(m):
        pivot, enters = matrix[u, u], slot[columns[u]] < 0
        if enters and not pivot * MAX_VIF > 1:
            return math.inf, 0.0
        rss -= matrix[u, m] ** 2 / pivot
        if len(log_scale):
            log_det += math.log(abs(pivot)) + (1 if enters else -1) * log_scale[columns[u]]
        for v in range(u + 1, m):
            ratio = matrix[u, v] / pivot
            for w in range(v, m + 1):
                matrix[v, w] -= ratio * matrix[u, w]
    return rss, log_det


@inlined
def _proposed_score(
    problem: RegressionProblem, fit: Factor, scratch: Scratch, k: int, m: int, size: int
) -> float:
    """Return the log score after toggling m columns, which leaves `size` of them in."""
    if k < 0 or size >= len(problem.score.by_size):
        return -math.inf
    if m == 1 and not len(problem.log_scale):
        rss, log_det = _foresee_one(fit, scratch, k, scratch.columns[0]), 0.0
    else:
        rss, log_det = _foresee(problem.gram, problem.log_scale, fit, scratch, k, m)
    return log_score(problem.score, size, rss, log_det) if rss < math.inf else -math.inf


@inlined
def _list_columns(
    problem: RegressionProblem, log_odds: Array, scratch: Scratch, n: int
) -> tuple[int, int, int, float]:
    """List the columns of n flips, drops first.

    Return their number, and the changes in the size, the count and the sum of `log_odds`.
    """
    starts, unit = problem.starts, scratch.flips[0]
    if n == 1 and starts[unit + 1] - starts[unit] == 1:  # the common case
        sign, scratch.columns[0] = -1 if scratch.subset[unit] else 1, problem.members[starts[unit]]
        return n, sign, sign, sign * log_odds[unit]
    m, grown, joined, change = 0, 0, 0, 0.0
    for sign in (-1, 1):
        for f in range(n):
            unit = scratch.flips[f]
            if scratch.subset[unit] == (sign < 0):
                joined, change = joined + sign, change + sign * log_odds[unit]
                for member in range(starts[unit], starts[unit + 1]):
                    scratch.columns[m] = problem.members[member]
                    m, grown = m + 1, grown + sign
    return m, grown, joined, change


@inlined
def _read_jump(jumps: Array, jump: int, scratch: Scratch) -> int:
    """Copy a jump's units to the flips. Return their number, or 0 if its pattern is not shown."""
    n, unlike = 0, 0
    while n < LONGEST_JUMP and jumps[jump, n] >= 0:
        scratch.flips[n] = jumps[jump, n] >> 1
        unlike += (scratch.subset[scratch.flips[n]] ^ jumps[jump, n]) & 1
        n += 1
    return 0 if 0 < unlike < n else n


@inner
def _orphans(scratch: Scratch, n: int) -> bool:
    """Say whether n flips would leave a unit without a parent."""
    subset, flips, edges, found = scratch.subset, scratch.flips, scratch.edges, False
    for f in range(n):
        subset[flips[f]] ^= 1
    for f in range(n):
        for edge in range(scratch.first_edge[flips[f]], scratch.first_edge[flips[f] + 1]):
            found |= subset[edges[edge, 0]] > subset[edges[edge, 1]]
    for f in range(n):
        subset[flips[f]] ^= 1
    return found


@inlined
def _pick(rng: np.random.Generator, subset: Array, value: bool) -> int:
    """Return a uniform choice of the units that have `value`, of which there must be one."""
    while True:
        unit = int(rng.random() * len(subset))
        if subset[unit] == value:
            return unit


@kernel
def run_chains(
    rng: np.random.Generator,
    problem: RegressionProblem,
    plan: SweepSettings,
    fit: Factor,
    scratch: Scratch,
    subsets: Array,
    scores: Array,
    conditional: Array,
    tally: Array,
) -> None:
    """Run a chain from each ``subsets[chain, 0]``, and record it every ``plan.sweeps`` sweeps.

    `subsets` is ``(chains, length, units)`` and `scores` ``(chains, length)``. The ``(chains,
    units)`` `conditional` gets sums of each indicator's probability given the rest. `tally` counts
    the proposals and the acceptances of single flips, and then those of the other moves.
    """
    gram, log_scale, score = problem.gram, problem.log_scale, problem.score
    flips, columns, jumps, by_count = scratch.flips, scratch.columns, plan.jumps, plan.by_count
    subset, units = scratch.subset, len(scratch.subset)
    swaps_from = units + plan.jumps_per_sweep
    for chain in range(len(subsets)):
        count = 0
        for unit in range(units):
            subset[unit] = subsets[chain, 0, unit]
            count += 1 if subset[unit] else 0
        k, updates, current = _refit(problem, fit, scratch, subset), 0, scores[chain, 0]
        jump = int(rng.random() * len(jumps))
        for sweep in range(subsets.shape[1] * plan.sweeps):
            if updates > 20 * k + 100:
                k, updates = _refit(problem, fit, scratch, subset), 0
                if k >= 0:
                    current = log_score(score, k, fit.rss[k], fit.log_det[k])
            for turn in range(math.ceil((swaps_from + units) * (plan.share or 1.0))):
                move = turn
                if plan.share:
                    move = int(rng.random() * (swaps_from + units))
                    jump = int(rng.random() * len(jumps))
                if move < units:
                    n, flips[0] = whole(1), move
                elif move < swaps_from:
                    jump = jump + 1 if jump + 1 < len(jumps) else 0
                    n = _read_jump(jumps, jump, scratch)
                    if n == 0:
                        continue
                elif 4 * (move - swaps_from) < min(count, units - count):
                    # Swaps keep the count, so their number may depend on it.
                    n = whole(2)
                    for f in range(n):
                        flips[f] = _pick(rng, subset, f == 0)
                elif plan.share:
                    continue
                else:
                    break
                if len(scratch.edges) and _orphans(scratch, n):
                    if move < units:
                        conditional[chain, move] += subset[move]
                    continue

                m, grown, joined, log_ratio = _list_columns(problem, plan.log_odds, scratch, n)
                proposed = _proposed_score(problem, fit, scratch, k, m, k + grown)
                log_ratio += by_count[count + joined] - by_count[count]
                log_ratio += plan.temperature * (proposed - current)

                kind = 0 if move < units else 2
                tally[kind] += 1
                if move < units:
                    chance = 1 / (1 + math.exp(-log_ratio))
                    conditional[chain, move] += 1 - chance if subset[move] else chance
                    if rng.random() >= chance:
                        continue
                elif not rng.standard_exponential() > -log_ratio:
                    continue

                for u in range(m):
                    if k >= 0:
                        k = _toggle(gram, log_scale, fit, scratch, k, columns[u])
                if k < 0:  # dependent after all, which only the update itself can tell
                    k = _refit(problem, fit, scratch, subset)
                    if move < units:
                        conditional[chain, move] -= 1
                    continue
                for f in range(n):
                    subset[flips[f]] ^= 1
                count, current, updates = count + joined, proposed, updates + m
                tally[kind + 1] += 1
            if (sweep + 1) % plan.sweeps == 0:
                scores[chain, sweep // plan.sweeps] = current
                for unit in range(units):
                    subsets[chain, sweep // plan.sweeps, unit] = subset[unit]


def grow_jumps(rng: np.random.Generator, subsets: Array, correlation: Array, n: int) -> Array:
    """Return up to `n` jumps on sets of indicators that tend to change together.

    Each starts at one indicator on which two random `subsets` differ. It grows by the one, among
    the others on which they differ, whose change agrees best with the `correlation` of indicators.
    """
    units = subsets.shape[1]
    jumps = np.full((n, LONGEST_JUMP), -1, np.int32)
    work = np.empty(units, dtype=np.int64), np.empty(units), np.empty(units)
    _grow(rng, np.ascontiguousarray(subsets), correlation, jumps, work)
    return jumps[jumps[:, 1] >= 0]


@kernel
def _grow(
    rng: np.random.Generator, subsets: Array, correlation: Array, jumps: Array, work: tuple
) -> None:
    units, (differing, sign, affinity) = subsets.shape[1], work
    for jump in range(len(jumps)):
        a, b = int(rng.random() * len(subsets)), int(rng.random() * len(subsets))
        n = 0
        for unit in range(units):
            differing[n], sign[n], affinity[n] = unit, 2.0 * subsets[a, unit] - 1, 0.0
            n += subsets[a, unit] != subsets[b, unit]
        best = int(rng.random() * n)
        for place in range(min(n, 2 + int(rng.random() ** 2 * (LONGEST_JUMP - 1)))):
            last, top = best, 0.0
            jumps[jump, place] = 2 * differing[last] + subsets[a, differing[last]]
            affinity[last] = -math.inf
            for i in range(n):
                affinity[i] += sign[i] * sign[last] * correlation[differing[last], differing[i]]
                noisy = affinity[i] * (0.3 + rng.random()) if affinity[i] > 0.05 else 0.0
                if noisy > top:
                    best, top = i, noisy
            if top == 0:
                break
