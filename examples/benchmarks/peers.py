"""Other tools for the posterior and the evidence, behind one interface.

Each entry of `PEERS` takes a model and returns a function from a seed to a log evidence. What that
first call does, such as compiling, is not timed, which favours the peer. Every peer may use all
cores, but the nested samplers do not gain from them at this cost of a likelihood.
"""

import contextlib
import logging
import os
from collections.abc import Callable

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_is as pmis
from pymc_is.model._compiled import compile_model

Runner = Callable[[int], float]
logging.getLogger("pymc").setLevel(logging.ERROR)


def pymc_sample(model: pm.Model) -> Runner:
    """`pm.sample` with defaults and four chains. It compiles from its cache, and gives NaN."""

    def run(seed: int, **options) -> float:
        options |= {"progressbar": False, "compute_convergence_checks": False}
        pm.sample(chains=4, cores=os.cpu_count(), random_seed=seed, model=model, **options)
        return np.nan

    run(0, draws=10, tune=10)  # fills the cache
    return run


def compiled_nuts(model: pm.Model) -> Runner:
    """Four nutpie chains of 1,000 draws, from a model that is compiled already. It gives NaN."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model)

    def run(seed: int) -> float:
        nutpie.sample(compiled, draws=1000, chains=4, seed=seed, progress_bar=False)
        return np.nan

    return run


def pymc_smc(model: pm.Model) -> Runner:
    """`pm.sample_smc` with defaults and four chains. Each call compiles, from its cache."""

    def run(seed: int, draws: int = 2000) -> float:
        options = {"chains": 4, "random_seed": seed, "compute_convergence_checks": False}
        trace = pm.sample_smc(draws, model=model, progressbar=False, **options)
        stages = trace.sample_stats["log_marginal_likelihood"].values
        chains = [np.hstack(list(chain)).astype(float) for chain in stages.reshape(4, -1)]
        return special.logsumexp([chain[np.isfinite(chain)][-1] for chain in chains]) - np.log(4)

    with contextlib.suppress(np.linalg.LinAlgError, ValueError):  # too few draws can fail
        run(0, draws=20)  # fills the cache
    return run


def nuts_and_bridge(model: pm.Model) -> Runner:
    """Four nutpie chains of 2,000 draws, then optimal bridge sampling with a normal proposal.

    The bridge evaluates the density with our own batched code, which costs it next to nothing.
    """
    import nutpie

    compiled, target = nutpie.compile_pymc_model(model), compile_model(model)
    density = pmis.Density(model)

    def run(seed: int) -> float:
        trace = nutpie.sample(compiled, draws=2000, chains=4, seed=seed, progress_bar=False)
        values = {v.name: np.concatenate(trace.posterior[v.name].values) for v in target.variables}
        points = target.unconstrain(values).reshape(4, 2, 1000, -1)
        fitted, kept = np.concatenate(points[:, 0]), np.concatenate(points[:, 1])
        normal = stats.multivariate_normal(
            fitted.mean(axis=0), np.cov(fitted.T), allow_singular=True
        )
        fresh = normal.rvs(len(kept), random_state=seed).reshape(kept.shape)
        old, new = (np.fmax(density.logp(x), -np.inf) - normal.logpdf(x) for x in (kept, fresh))
        log_z = np.median(old)
        for _ in range(100):
            log_z += np.log(special.expit(new - log_z).mean() / special.expit(log_z - old).mean())
        return log_z

    return run


def _unit_cube(model: pm.Model) -> tuple[Callable, Callable, int]:
    """Return the map from the unit cube to the prior, and the log likelihood after it."""
    import pytensor.tensor as pt
    from pytensor.graph import graph_replace

    cube, values, size = pt.dvector("cube"), {}, 0
    for rv in model.free_RVs:
        shape = tuple(rv.shape.eval())
        count = int(np.prod(shape))
        quantile = pm.icdf(rv, cube[size : size + count].reshape(shape), warn_rvs=False)
        values[rv] = graph_replace(quantile, values, strict=False) if values else quantile
        values[rv], size = rv.type.filter_variable(values[rv]), size + count
    terms = [pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False) for rv in model.observed_RVs]
    total = graph_replace(sum(t.sum() for t in terms + model.potentials), values, strict=False)
    function = pm.compile([cube], total)
    function.trust_input = True
    return lambda point: point, lambda point: max(-1e300, float(function(point))), size


def dynesty_static(model: pm.Model) -> Runner:
    """dynesty's static sampler with its defaults."""
    import dynesty

    prior, likelihood, size = _unit_cube(model)

    def run(seed: int) -> float:
        sampler = dynesty.NestedSampler(likelihood, prior, size, rstate=np.random.default_rng(seed))
        sampler.run_nested(print_progress=False)
        return sampler.results.logz[-1]

    return run


def nautilus_default(model: pm.Model) -> Runner:
    """nautilus with its defaults."""
    import nautilus

    prior, likelihood, size = _unit_cube(model)

    def run(seed: int) -> float:
        sampler = nautilus.Sampler(prior, likelihood, n_dim=size, seed=seed)
        sampler.run()
        return sampler.log_z

    return run


PEERS = {
    "pm.sample": pymc_sample,
    "Compiled NUTS": compiled_nuts,
    "pm.sample_smc": pymc_smc,
    "NUTS + bridge": nuts_and_bridge,
    "dynesty": dynesty_static,
    "nautilus": nautilus_default,
}
