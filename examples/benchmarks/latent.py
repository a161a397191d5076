"""Latent models: time and memory against size and against NUTS.

Run it from the repository's root: ``python -m examples.benchmarks.latent``. Each run has a process
of its own, and its time includes compiling.
"""

import logging
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import pymc_is as pmis


def normal_groups(rng, n):
    group = np.repeat(np.arange(n), 5)
    effect = pm.Normal("effect", pm.Normal("mu"), pm.HalfNormal("tau"), shape=n)
    y = rng.normal(rng.normal(0, 0.5, n)[group])
    pm.Normal("y", effect[group], pm.HalfNormal("sigma"), observed=y)


def binary_groups(rng, n):
    group = np.repeat(np.arange(n), 5)
    effect = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=n)
    y = rng.binomial(1, special.expit(rng.normal(size=n)[group]))
    pm.Bernoulli("y", logit_p=effect[group], observed=y)


def zero_sum_counts(rng, n):
    group = np.repeat(np.arange(n), 5)
    effect = pm.Normal("mu") + pm.ZeroSumNormal("effect", pm.HalfNormal("tau"), shape=n)
    y = rng.poisson(np.exp(rng.normal(1, 0.5, n))[group])
    pm.Poisson("y", pt.exp(effect[group]), observed=y)


def mixture_labels(rng, n):
    label = pm.Bernoulli("label", pm.Beta("share", 2, 2), shape=n)
    y = rng.normal(3 * (rng.random(n) < 0.4))
    pm.Normal("y", label * pm.Normal("shift", 0, 3), observed=y)


def _walk(n):
    step = pm.HalfNormal("step", 0.3)
    return pm.GaussianRandomWalk("walk", sigma=step, init_dist=pm.Normal.dist(), shape=n)


def normal_walk(rng, n):
    y = rng.normal(rng.normal(0, 0.3, n).cumsum())
    pm.Normal("y", _walk(n), pm.HalfNormal("sigma"), observed=y)


def count_walk(rng, n):
    y = rng.poisson(np.exp(1 + np.sin(np.arange(n) / 8)))
    pm.Poisson("y", pt.exp(_walk(n)), observed=y)


MODELS = normal_groups, binary_groups, zero_sum_counts, mixture_labels, normal_walk, count_walk
SIZES = 500, 5000


def _model(build, n):
    with pm.Model() as model:
        build(np.random.default_rng(0), n)
    return model


def ours(build, n):
    """Return the seconds, the evidence, and the MB of the result and of the peak beyond it."""
    model, sample = _model(build, n), pmis.sample
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    fit = sample(model=model, random_seed=1, progressbar=False)
    seconds = time.perf_counter() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit - before
    arrays = [x.values for name in ("posterior", "particles") for x in fit[name].data_vars.values()]
    size = sum({x.ctypes.data: x.nbytes for x in arrays}.values())
    return seconds, pmis.log_evidence(fit), size / 1e6, (peak - size) / 1e6


def nuts(build, n):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    model, start = _model(build, n), time.perf_counter()
    options = {"progressbar": False, "compute_convergence_checks": False}
    pm.sample(chains=4, cores=psutil.cpu_count(), model=model, random_seed=1, **options)
    return time.perf_counter() - start


def in_new_process(job, *args):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *args).result()


if __name__ == "__main__":
    print("| Model | Size | Seconds | Error | Result (MB) | Peak beyond it (MB) | NUTS (s) |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for build in MODELS:
        for n in SIZES:
            seconds, evidence, size, beyond = in_new_process(ours, build, n)
            error = f"{evidence.se:.1g}" + " (flagged)" * (not evidence.reliable)
            # The second run finds its compiled code in the cache.
            peers = [in_new_process(nuts, build, n) for _ in range(2) if n == SIZES[0]]
            peer = f"{min(peers):.1f}" if peers else ""
            name = build.__name__.replace("_", " ").capitalize()
            cells = name, f"{n:,}", f"{seconds:.1f}", error, f"{size:.0f}", f"{beyond:.0f}", peer
            print("|", " | ".join(cells), "|", flush=True)
