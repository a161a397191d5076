"""The sampler that picks its own method."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from pymc_is._checks import check_count, check_number
from pymc_is._compat._arviz import Result
from pymc_is.core._thresholds import MAX_TOLERANCES
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._estimate import warn, with_problems
from pymc_is.core.methods._automatic import AutomaticRun, Budget, OnlyMode, automatic
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.proposals._prior import prior_proposal
from pymc_is.results._evidence import Evidence
from pymc_is.runtime._run import RandomSeed, start_run
from pymc_is.samplers._job import start_job
from pymc_is.samplers._latent import Attempt, Latent, latent_names, marginalized

_TOO_MANY = "Use fewer draws, or var_names."


@restarts_on_mismatch
def sample(
    draws: int = 2000,
    *,
    tolerance: float = 0.02,
    max_evaluations: int = 50_000_000,
    max_seconds: float | None = 300,
    latent: Latent = None,
    prior_potentials: str | Sequence[str] = (),
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    var_names: str | Sequence[str] | None = None,
    model: Any = None,
    backend: str | None = None,
    executor: Any = None,
) -> Result:
    """Get the posterior and the evidence of a model, by the cheapest method that can be trusted.

    Latent variables, such as group effects and states, are found and integrated out. Tempered SMC
    from the prior finds the mass of the rest or, once latent variables are gone, a mode search
    does. A mixture fitted there then drives importance sampling or, if its weights are not sound,
    a tempering. ``evidence.attrs["history"]`` says what was found, what ran and why.

    Parameters
    ----------
    draws : int
        The number of posterior draws to keep for each chain. It does not limit the precision of
        the evidence, and memory does not depend on `tolerance`.
    tolerance : float
        The standard error of the log evidence to reach.
    max_evaluations, max_seconds
        The budget, in evaluations of the density or its gradient and in wall time. No phase starts
        that would exceed it, but one exploration and one estimate always run. A run that the clock
        cuts short is not reproducible from its seed; None turns the clock off.
    latent : str or sequence of str, optional
        The free variables to integrate out given the others. By default they are found from the
        model's graph, and ``()`` means none. They are in the result either way.
    prior_potentials : str or sequence of str
        The Potentials that belong to the prior. Others count as likelihood.
    chains : int
        The number of independent runs.
    cores : int, optional
        The number of threads, by default all. It does not change the result.
    random_seed : int, sequence of int or Generator, optional
        The source of all randomness.
    progressbar : bool
        Whether to show a bar for each chain.
    var_names : sequence of str, optional
        The variables to keep, by default all free variables and Deterministics.
    model : Model, optional
        A PyMC or Bambi model, by default that of the context.
    backend : {"native", "numpy", "numba", "c", "jax"}, optional
        What evaluates the density, by default the fastest that can.
    executor : Executor or dask.distributed.Client, optional
        Runs the chains as islands. It does not change the result.

    Returns
    -------
    InferenceData or DataTree
        Read it with `log_evidence`, `log_normalizer`, `expectation`, `summary` or ArviZ.

    Warns
    -----
    ReliabilityWarning
        If a check failed, or the budget left the error above three times `tolerance`.
    UserWarning
        If the budget left the error, which still holds, a little above `tolerance`.

    Examples
    --------
    >>> with pm.Model():  # doctest: +SKIP
    ...     pm.Normal("y", pm.Normal("x"), 1, observed=1.0)
    ...     idata = pmis.sample()
    >>> pmis.log_evidence(idata)  # doctest: +SKIP
    """
    draws, tolerance = check_count("draws", draws), check_number("tolerance", tolerance, 0)
    seconds = math.inf if max_seconds is None else check_number("max_seconds", max_seconds, 0)
    max_evaluations = check_count("max_evaluations", max_evaluations)
    job = start_job(model, backend, var_names, prior_potentials)
    names = latent_names(latent, job.compiled)
    with start_run(chains, cores, random_seed, progressbar, executor) as run:
        job.check_room(run.chains * draws, _TOO_MANY, 0)
        mass = job.mass(run, min(tolerance / 2, 0.003))
        mass_se = mass.log_mass.se
        own = math.sqrt(max(tolerance**2 - mass_se**2, tolerance**2 / 4))
        budget = Budget(max_evaluations, seconds)

        def attempt(target: CompiledModel, mode: OnlyMode | None) -> Attempt[AutomaticRun]:
            job.check_room(2 * run.chains * draws, _TOO_MANY, target.size)
            prior = prior_proposal(target, run.rng())
            found = automatic(target, prior, run, draws, own, budget, mode)
            job.history.extend(found.history)
            points = np.stack([each.ordered()[0].points for each in found.estimator.reservoirs])
            ended_on = cast(CompiledModel, found.estimator.target)
            return Attempt(found, ended_on, points, np.zeros(points.shape[:2]))

        job, found = marginalized(job, names, run, attempt, budget=budget)
        (estimate, estimator, stages, nan_share, _), history = found, job.history
        se = math.hypot(estimate.se, mass_se)
        if se > tolerance:
            history.append(
                f"The budget ran out with a standard error of {se:.2g}, above the tolerance of "
                f"{tolerance:g}. Raise `max_evaluations` or `max_seconds`."
            )
            if se > MAX_TOLERANCES * tolerance or estimate.problems or mass.log_mass.problems:
                estimate = with_problems(estimate, history[-1:])
            else:
                warn(history[-1])
        batches, clusters = zip(*(each.ordered() for each in estimator.reservoirs), strict=True)
        log_z = estimator.chain_log_z
        extra = {
            "nan_share": nan_share,
            "evaluations": budget.spent,
            "tolerance": tolerance,
            "tolerance_met": se <= tolerance,
        }
        return job.result(
            run,
            Evidence(estimator.method, estimate, log_z, mass=mass, extra=extra),
            Weighted(
                np.repeat(log_z[:, None], draws, axis=1), np.stack(clusters), estimator.interacting
            ),
            np.stack([particles.points for particles in batches]),
            np.stack([particles.log_target for particles in batches]),
            stages=stages,
            resampled=True,
        )
