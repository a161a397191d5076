"""Latent models: time and memory against size and against NUTS, and the cost of a vain search.

Run it from the repository's root: ``python -m examples.benchmarks.latent``. Each run has a process
of its own, and its time includes compiling.
"""

import argparse
import logging
import multiprocessing
import resource
import statistics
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


def logistic_regression(rng, n):
    x = rng.normal(size=(300, n))
    y = rng.binomial(1, special.expit(x[:, 0]))
    pm.Bernoulli("y", logit_p=pm.Normal("level") + x @ pm.Normal("slopes", shape=n), observed=y)


def mirrored_walk(rng, n):
    pm.Normal("y", _walk(n) ** 2, 0.5, observed=rng.normal(4, 0.5, n))


def hidden_units(rng, n):
    x = rng.normal(size=(40, n // 2))
    units = pt.tanh(x @ pm.Normal("inner", shape=(n // 2, 2))) @ pm.Normal("outer", shape=2)
    pm.Normal("y", units, pm.HalfNormal("sigma"), observed=rng.normal(np.tanh(2 * x[:, 0]), 0.3))


#: The smaller size of each latent model, and the size of each that goes the joint way.
LATENT = dict.fromkeys([normal_groups, binary_groups, mixture_labels, normal_walk, count_walk], 500)
JOINT = {logistic_regression: 12, mirrored_walk: 20, hidden_units: 8}


def _model(build, n):
    with pm.Model() as model:
        build(np.random.default_rng(0), n)
    return model


def ours(build, n, seed=1, latent=None):
    """Return the seconds, the evidence, and the MB of the result and of the peak beyond it."""
    model, sample = _model(build, n), pmis.sample
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    fit = sample(latent=latent, model=model, random_seed=seed, progressbar=False)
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


def apart(job, *args):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *args).result()


def _row(build, *cells):
    print(
        f"| {build.__name__.replace('_', ' ').capitalize()} |", " | ".join(cells), "|", flush=True
    )


def sizes():
    print(
        "| Model | Size | Seconds | Error | Result (MB) | Peak beyond it (MB) | `pm.sample` (s) |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    for build, small in LATENT.items():
        for n in (small, 10 * small):
            seconds, evidence, size, beyond = apart(ours, build, n)
            error = f"{evidence.se:.1g}" + " (flagged)" * (not evidence.reliable)
            peer = f"{min(apart(nuts, build, n) for _ in range(2)):.1f}" if n == small else ""
            _row(build, f"{n:,}", f"{seconds:.1f}", error, f"{size:.0f}", f"{beyond:.0f}", peer)


def searches():
    print("| Model | Seconds | With `latent=()` |\n|---|--:|--:|")
    for build, n in JOINT.items():
        runs = [[apart(ours, build, n, seed, each)[0] for each in (None, ())] for seed in range(3)]
        _row(build, *(f"{statistics.median(each):.2f}" for each in zip(*runs, strict=True)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["sizes", "searches"])
    only = parser.parse_args().only
    for table in (sizes, searches):
        if only in (None, table.__name__):
            table()
