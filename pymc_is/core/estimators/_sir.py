"""Resampling from a pool that is too large to hold.

A first pass keeps only the total and the largest weight of each batch. Those place every draw in
its batch, and the batches that have one are then made again from their seeds. The indices are the
ones that `resample` would give for the whole pool, so each scheme keeps its guarantees.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import Particles, WeightedDraws, batch_size, draw_weighted
from pymc_is.core._protocols import Array, Chain, Proposal, Rng, Target
from pymc_is.core.errors._streaming import WeightMoments
from pymc_is.core.weights._log_weights import log_mean_exp, normalize
from pymc_is.core.weights._resampling import invert, positions, whole_copies

#: A chain keeps this many bytes of batches from the first pass, so a small pool is made only once.
_KEPT_BYTES = 2**24
_SHOWN_DRAWS, _SHOWN_COORDINATES = 2500, 100_000


def pool_sample(batch: WeightedDraws) -> WeightedDraws:
    """Copy the first few draws of a stream, to show what the rest were like."""
    n, size = batch.particles.points.shape
    most = min(_SHOWN_DRAWS, max(_SHOWN_COORDINATES // max(size, 1), 100))
    return WeightedDraws.joined([batch], np.arange(min(n, most)))


def resample_batches(
    rng: Rng,
    log_totals: Array,
    log_peaks: Array,
    fetch: Callable[[int], Array],
    n: int,
    scheme: str,
) -> Iterator[tuple[int, Array]]:
    """Yield each batch that is drawn from, with the sorted rows of its share of `n` draws.

    `log_totals` and `log_peaks` are the sum and the largest of each batch's weights, and `fetch`
    returns the log weights of a batch. The batch yielded is always the one last fetched.
    """
    log_unit = float(np.logaddexp.reduce(log_totals)) - math.log(n)  # the weight of one copy
    whole: dict[int, Array] = {}
    shares, left = normalize(log_totals) * n, n

    def expected(batch: int) -> Array:
        return np.exp(fetch(batch) - log_unit)

    if scheme == "residual":
        for batch in np.flatnonzero(log_peaks - log_unit > -1e-8).tolist():
            copies = expected(batch)
            floor = whole_copies(copies)
            whole[batch] = np.repeat(np.arange(len(floor)), floor)
            shares[batch], left = np.maximum(copies - floor, 0).sum(), left - len(whole[batch])
        scheme = "multinomial"
    spots = positions(rng, left, scheme)
    owners = invert(shares, spots)
    ends = np.cumsum(shares)
    for batch in sorted({*whole, *owners.tolist()}):
        weight, rows = expected(batch), whole.get(batch, np.empty(0, np.intp))
        mine = spots[slice(*np.searchsorted(owners, [batch, batch + 1]))]
        if len(mine):
            weight = np.maximum(weight - np.bincount(rows, minlength=len(weight)), 0)
            within = np.clip(1 - (ends[batch] - mine * ends[-1]) / shares[batch], 0, 1)
            rows = np.sort(np.concatenate([rows, invert(weight, within)]))
        if len(rows):
            yield batch, rows


class PoolRun(NamedTuple):
    """The resampled draws, labels that are equal for copies, and a summary of the whole pool.

    If every weight was zero, the points are NaN.
    """

    particles: Particles
    cluster: Array
    tally: WeightMoments
    nans: int
    pool_sample: WeightedDraws


def _so_far(tally: WeightMoments, chain: Chain) -> str:
    """Give the first chain's running estimate, now and then."""
    is_due = tally.alive > 1 and not chain.index and tally.count.bit_count() == 1
    return f"log Z = {tally.estimate()._rounded()} in chain 0" if is_due else ""


def pool_chain(
    target: Target, proposal: Proposal, pool: int, draws: int, scheme: str, chain: Chain
) -> PoolRun:
    """Weigh `pool` draws from `proposal`, and resample `draws` of them."""
    size, entropy = batch_size(target.size), chain.rng.integers(2**63, size=2).tolist()
    count = math.ceil(pool / size)
    log_totals, log_peaks = np.empty((2, count))

    def make(batch: int) -> WeightedDraws:
        rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(batch,)))
        return draw_weighted(target, proposal, rng, min(size, pool - batch * size), chain.threads)

    kept: list[WeightedDraws] = []
    tally, nans = WeightMoments(), 0
    for batch in range(count):
        chain.report(batch / count / 2, _so_far(tally, chain))
        weighed = make(batch)
        if not batch:
            first = pool_sample(weighed)
        if 8 * batch * size * (target.size + 2) < _KEPT_BYTES:
            kept.append(weighed._replace(values=None))
        part = WeightMoments(weighed.log_weight)
        log_totals[batch], log_peaks[batch] = part.log_mean + math.log(part.count), part.log_largest
        tally.absorb(part)
        nans += weighed.nans
    if not tally.alive:
        nothing = Particles(np.full((draws, target.size), np.nan), *np.full((2, draws), -np.inf))
        return PoolRun(nothing, np.zeros(draws, np.intp), tally, nans, first)

    @lru_cache(maxsize=1)
    def again(batch: int) -> WeightedDraws:
        chain.report(0.5 + batch / count / 2, "")
        if batch < len(kept):
            return kept[batch]
        weighed = make(batch)
        log_total = log_mean_exp(weighed.log_weight) + math.log(len(weighed.log_weight))
        if not math.isclose(log_total, log_totals[batch], rel_tol=1e-9, abs_tol=1e-6):
            raise ValueError(
                "The same seed gave other weights the second time, so the pool cannot be streamed. "
                "A proposal must take all its randomness from the `rng` that it is given, and the "
                "model's log density must not be random."
            )
        return weighed

    batches, indices = [], []
    for batch, rows in resample_batches(
        chain.rng, log_totals, log_peaks, lambda batch: again(batch).log_weight, draws, scheme
    ):
        batches.append(again(batch).particles.take(rows))
        indices.append(batch * size + rows)
    cluster = np.unique(np.concatenate(indices), return_inverse=True)[1]
    return PoolRun(Particles.joined(batches), cluster, tally, nans, first)
