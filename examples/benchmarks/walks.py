"""Counting self-avoiding walks of 79 steps, against a plain compiled look-ahead SIS.

A gain is the baseline's variance of the log count times its wall seconds, over a method's own. The
stated gain takes the variance from the standard errors, and the real gain from the errors against
the exact count. Both sides run on the same cores with warm compile caches. The baseline returns
weights only, while `sample_sequential` builds a whole result.
"""

import argparse
import math
import os
import resource
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

import pymc_is as pmis

STEPS = 79
LOG_COUNT = math.log(10194710293557466193787900071923676)  # OEIS A001411


@numba.njit(nogil=True)
def look_ahead_weights(rng, n, steps):
    """Grow walks one at a time on a grid, picking uniformly among the free neighbours."""
    side = 2 * steps + 3
    visitor = np.full(side * side, -1, np.int32)  # the last walk at each site, so no clearing
    offsets, free = np.array([1, -1, side, -side]), np.empty(4, np.int64)
    weights = np.empty(n)
    for walk in range(n):
        site, weight = side * side // 2, 1.0
        for _ in range(steps):
            visitor[site], count = walk, 0
            for offset in offsets:
                if visitor[site + offset] != walk:
                    free[count] = site + offset
                    count += 1
            weight *= count
            if count == 0:
                break
            site = free[int(rng.random() * count)]
        weights[walk] = weight
    return weights


def baseline(n, seed, cores):
    with ThreadPoolExecutor(cores) as pool:
        rngs = np.random.default_rng(seed).spawn(4)
        parts = pool.map(lambda rng: look_ahead_weights(rng, n // 4, STEPS), rngs)
        weights = np.concatenate(list(parts))
    return math.log(weights.mean()), weights.std() / weights.mean() / math.sqrt(n)


def ours(proposal="guided", **options):
    def count(n, seed, cores):
        walk = pmis.SelfAvoidingWalk(STEPS, proposal=proposal)
        idata = pmis.sample_sequential(
            walk, n // 4, random_seed=seed, cores=cores, progressbar=False, **options
        )
        estimate = pmis.log_normalizer(idata)
        return estimate.value, estimate.se

    return count


def counts(n, seeds, cores, clock):
    methods = {
        "Plain compiled look-ahead SIS": baseline,
        "`sample_sequential`, defaults": ours(),
        "`paths=False`": ours(paths=False),
        '`proposal="look-ahead"`': ours("look-ahead"),
    }
    print("| Method | Walks | Seconds | Stated error | RMS error | Stated gain | Real gain |")
    print("|---|---|---|---|---|---|---|")
    reference = None
    for name, method in methods.items():
        method(4000, 0, cores)
        start = clock()
        value, se = np.transpose([method(n, seed, cores) for seed in range(seeds)])
        seconds = (clock() - start) / seeds
        variance, error = np.mean(se**2), math.sqrt(np.mean((value - LOG_COUNT) ** 2))
        costs = variance * seconds, error**2 * seconds
        reference = reference or costs
        print(
            f"| {name} | {n:,} | {seconds:.2f} | {math.sqrt(variance):.2%} | {error:.2%} "
            f"| {reference[0] / costs[0]:.1f} | {reference[1] / costs[1]:.1f} |"
        )


def long_walks(draws, cores, clock):
    print("| Steps | Particles | Seconds | Log count | Exponent | Peak memory of the process |")
    print("|---|---|---|---|---|---|")
    pmis.sample_sequential(pmis.SelfAvoidingWalk(5), progressbar=False)
    for steps in (150, 250, 1000):
        start = clock()
        idata = pmis.sample_sequential(
            pmis.SelfAvoidingWalk(steps), draws, random_seed=0, cores=cores, progressbar=False
        )
        seconds = clock() - start
        lengths = np.geomspace(30, steps, 20).astype(int)
        squares = pmis.filtered_mean(idata, "squared_extension").value[lengths - 1]
        exponent = np.polyfit(np.log(lengths), np.log(squares), 1)[0]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
        print(
            f"| {steps:,} | 4 x {draws:,} | {seconds:.2f} | {pmis.log_normalizer(idata)} "
            f"| {exponent:.3f} | {peak / 1e6:,.0f} MB |"
        )
        del idata


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer walks and seeds")
    parser.add_argument("--cores", type=int, default=min(4, os.cpu_count() or 1))
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu_time else time.perf_counter
    long_walks(2500 if options.quick else 10_000, options.cores, clock)  # first, for its memory
    print()
    counts(*((200_000, 2) if options.quick else (250_000, 40)), options.cores, clock)


if __name__ == "__main__":
    main()
