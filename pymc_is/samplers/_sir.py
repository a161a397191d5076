"""Sampling importance resampling."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_is._checks import check_choice, check_count
from pymc_is._compat._arviz import Result
from pymc_is.core._particles import Particles
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._streaming import WeightMoments
from pymc_is.core.estimators._sir import pool_chain
from pymc_is.core.weights._resampling import SCHEMES
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.proposals._resolve import resolve_proposal
from pymc_is.results._evidence import Evidence
from pymc_is.runtime._run import RandomSeed, start_run
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._job import start_job
from pymc_is.samplers._pool import with_pool


@shows_progress
@restarts_on_mismatch
def sample_sir(
    draws: int = 1000,
    *,
    proposal: Any = "adaptive",
    pool: int | None = None,
    scheme: str = "systematic",
    prior_potentials: str | Sequence[str] = (),
    log_likelihood: bool = False,
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    var_names: str | Sequence[str] | None = None,
    model: Any = None,
    backend: str | None = None,
    executor: Any = None,
) -> Result:
    """Weigh a large pool of proposals, and resample it to equal weights, in bounded memory.

    The evidence uses the whole pool. The pool is never held: one of more than about a million
    numbers is made twice from the same seeds, once to weigh it and once to pick the draws.

    Parameters
    ----------
    draws : int
        The number of draws to keep in each chain. They are picked with replacement.
    proposal : dict, Model, str, result, MixtureProposal or CustomProposal
        As in `sample_importance`.
    pool : int, optional
        The number of proposals in each chain, at least `draws`. By default 20 for each draw, and at
        least 10,000.
    scheme : {"systematic", "stratified", "residual", "multinomial"}
        How to resample. It holds over a chain's whole pool. Systematic adds the least noise.
    prior_potentials, log_likelihood
        As in `sample`.
    chains, cores, random_seed, progressbar, var_names, model, backend, executor
        As in `sample`.

    Returns
    -------
    InferenceData or DataTree
        ``posterior`` and ``particles`` both hold the resampled draws, and the error of an
        `expectation` includes the noise of both the pool and the resampling.
        ``evidence["distinct_draws"]`` counts the members of the pool that were picked, over all
        chains. ``pool`` and ``pool_stats`` keep the first few proposals, for the plots.

    Warns
    -----
    ReliabilityWarning
        If the weights are too few or too heavy-tailed, or the proposal misses part of the support.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     density = pm.Potential("density", -pm.HalfFlat("x") ** 2 / 2)
    >>> proposal = {"x": pm.Exponential.dist(1)}
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> fit = pmis.sample_sir(500, proposal=proposal, pool=20_000, **options)
    >>> fit.posterior["x"].shape
    (4, 500)
    """
    draws, scheme = check_count("draws", draws), check_choice("scheme", scheme, SCHEMES)
    pool = max(20 * draws, 10_000) if pool is None else check_count("pool", pool)
    if pool < draws:
        raise ValueError(
            f"pool must be at least draws, {draws:,}, not {pool:,}. Both are per chain."
        )
    job = start_job(model, backend, var_names, prior_potentials, log_likelihood)
    with start_run(chains, cores, random_seed, executor) as run:
        job.check_room(run.chains * draws, "Use fewer draws, or var_names. The pool takes no room.")
        source = resolve_proposal(proposal, job.compiled, run)
        runs = run.map(partial(pool_chain, job.compiled, source, pool, draws, scheme), "resampling")
        tally = WeightMoments()
        for each in runs:
            tally.absorb(each.tally)
        log_z = np.array([each.tally.log_mean for each in runs])
        cluster, alive = np.stack([each.cluster for each in runs]), log_z > -np.inf
        evidence = Evidence(
            "sir",
            tally.estimate(),
            log_z,
            source.problems,
            job.mass(run),
            source.normalized,
            {
                "distinct_draws": int((cluster[alive, -1] + 1).sum()),
                "nan_share": sum(each.nans for each in runs) / tally.count,
            },
            {"scheme": scheme},
        )
        weighted = Weighted(np.repeat(log_z[:, None], draws, axis=1), cluster, interacting=True)
        particles = Particles.joined([each.particles for each in runs])
        result = job.result(
            run,
            evidence,
            weighted,
            particles.points,
            particles.log_target.reshape(cluster.shape),
            resampled=bool(alive.all()),
            proposal=source,
        )
        return with_pool(result, job, run, [each.pool_sample for each in runs])
