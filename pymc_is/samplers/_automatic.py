"""The sampler that picks its own method."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pymc_is._budget import Budget, BudgetExhausted
from pymc_is._checks import check_count, check_number
from pymc_is._compat._arviz import Result
from pymc_is._compat._state import collecting_only_new_objects
from pymc_is.core._events import EventKind
from pymc_is.core._thresholds import MAX_TOLERANCES
from pymc_is.core.auto._best_so_far import Candidate
from pymc_is.core.auto._policy import POLICY
from pymc_is.core.errors._codes import Code, Problem
from pymc_is.core.errors._estimate import warn, with_problems
from pymc_is.core.estimators._sir import pool_sample
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.results._evidence import Evidence, LogMass
from pymc_is.runtime._run import RandomSeed, Run, start_run
from pymc_is.samplers._deadline import in_time
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._fits import TOO_MANY, Fits, keeps_every_draw, stored
from pymc_is.samplers._job import Job, start_job
from pymc_is.samplers._latent import Latent, Names, latent_names
from pymc_is.samplers._pool import with_pool


@shows_progress
def sample(
    draws: int = 2000,
    *,
    tolerance: float = 0.02,
    max_evaluations: int = 50_000_000,
    max_seconds: float | None = 300,
    latent: Latent = None,
    prior_potentials: str | Sequence[str] = (),
    log_likelihood: bool = False,
    log_prior: bool = False,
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

    Most larger models get whitened Hamiltonian chains, which are bridged to a normal. Otherwise any
    latent variables, such as group effects and states, are integrated out. A mode search or
    tempered SMC finds the mass of the rest. A mixture fitted there drives importance sampling, and
    Markov chains on the posterior measure the tails that it lacks.
    An independent audit then looks for mass that the answer lacks, and starts a repair.
    ``evidence.attrs["history"]`` says what was found, what ran and why.

    Parameters
    ----------
    draws : int
        The number of posterior draws to keep for each chain. It does not limit the precision of
        the evidence, and memory stays bounded whatever the `tolerance`.
    tolerance : float
        The standard error of the log evidence to reach.
    max_evaluations, max_seconds
        The budget, in evaluations of the density or its gradient and in wall time. It binds every
        phase, and the best estimate so far is then returned with its verdict. Its error is infinite
        if it had not passed its checks, and where the model has a gradient the posterior is then
        that of gradient chains. A run that the clock cuts short is not reproducible from
        its seed; None turns the clock off.
    latent : str or sequence of str, optional
        The free variables to integrate out given the others. By default they are found from the
        model's graph, and ``()`` means none. They are in the result either way.
    prior_potentials : str or sequence of str
        The Potentials that belong to the prior. Others count as likelihood.
    log_likelihood : bool
        Whether to add that group, with a value for each draw and observation, as ``az.loo`` needs.
    log_prior : bool
        Whether to add that group, with the log density of each free variable on its own scale, as
        ArviZ's tools for prior sensitivity need.
    chains : int
        The number of independent runs.
    cores : int, optional
        The number of threads, by default all. It does not change the result.
    random_seed : int, sequence of int or Generator, optional
        The source of all randomness.
    progressbar : bool
        Whether to show the phase, the estimate so far and the time, on one line.
    var_names : sequence of str, optional
        The variables to keep, by default all free variables and Deterministics.
    model : Model, optional
        A PyMC or Bambi model, by default that of the context.
    backend : str, optional
        What evaluates the density: ``"native"``, ``"numpy"``, ``"numba"``, ``"c"`` or ``"jax"``. By
        default the fastest that can.
    executor : Executor or dask.distributed.Client, optional
        Runs each chain as one of its tasks. It does not change the result.

    Returns
    -------
    InferenceData or DataTree
        Read it with `log_evidence`, `log_normalizer`, `expectation`, `summary` or ArviZ. If the
        estimate is plain importance sampling and its draws take at most 16 MB, ``particles`` holds
        them all with their weights. Otherwise it holds the posterior draws, and ``pool`` a sample
        of the weighted ones.

    Raises
    ------
    ValueError
        If the budget ends before any draw has had a positive density.

    Warns
    -----
    ReliabilityWarning
        If a check failed, or the budget left the error above three times `tolerance`.
    UserWarning
        If the error, which still holds, ended a little above `tolerance`.

    References
    ----------
    F. Llorente, L. Martino, D. Delgado and J. Lopez-Santiago, *Marginal likelihood computation for
    model selection and hypothesis testing: an extensive review*, https://arxiv.org/abs/2005.08334

    M.-N. Tran, M. Scharth, M. K. Pitt and R. Kohn, *Importance sampling squared for Bayesian
    inference in latent variable models*, https://arxiv.org/abs/1309.3339

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=1.0)
    ...     fit = pmis.sample(random_seed=1, progressbar=False)
    >>> f"{pmis.log_evidence(fit):.2f}"
    '-1.52 ± 0.00'
    """
    draws, tolerance = check_count("draws", draws), check_number("tolerance", tolerance, 0)
    budget = checked_budget(max_evaluations, max_seconds)

    @restarts_on_mismatch  # a restart goes on with what is left of the budget
    def sampled() -> Result:
        job = start_job(model, backend, var_names, prior_potentials, log_likelihood, log_prior)
        names = latent_names(latent, job.compiled)
        with start_run(chains, cores, random_seed, executor) as run:
            job.check_room(run.chains * draws, TOO_MANY, 0)
            return fitted_result(job, names, run, draws, tolerance, budget)

    with collecting_only_new_objects():
        return sampled()


def fitted_result(
    job: Job,
    names: Names,
    run: Run,
    draws: int,
    tolerance: float,
    budget: Budget,
    method: str = "",
    doubts: tuple[str, ...] = (),
) -> Result:
    """Fit a model within a budget. The result may name another `method`, and add `doubts`."""
    run.progress.limit = budget.seconds
    try:
        with budget:
            mass, own = prior_mass_and_rest(job, run, tolerance)
            job, found = Fits(job, names, run, draws, own, POLICY).answer()
    except BudgetExhausted as limit:
        how_far = " ".join([*job.history.rendered().splitlines(), "Raise it"])
        raise ValueError(
            f"`{limit}` ran out after {budget.spent:,} evaluations, before any draw had a "
            f"positive density. {how_far}, and check that the data are possible in the "
            "model."
        ) from None
    job, found = in_time(job, run, found, budget)
    job = replace(job, doubts=job.doubts + doubts)
    return automatic_result(job, run, found, mass, tolerance, budget.spent, {}, method)


def checked_budget(max_evaluations: Any, max_seconds: Any) -> Budget:
    """Return the budget that a user asked for, which starts now."""
    seconds = math.inf if max_seconds is None else check_number("max_seconds", max_seconds, 0)
    return Budget(check_count("max_evaluations", max_evaluations), seconds)


def prior_mass_and_rest(job: Job, run: Run, tolerance: float) -> tuple[LogMass, float]:
    """Return the prior's mass, and the part of `tolerance` that its error leaves for log Z."""
    mass = job.mass(run, min(tolerance / 2, 0.003))
    return mass, math.sqrt(max(tolerance**2 - mass.log_mass.se**2, tolerance**2 / 4))


def automatic_result(
    job: Job,
    run: Run,
    found: Candidate,
    mass: LogMass,
    tolerance: float,
    evaluations: int,
    figures: Mapping[str, float],
    method: str = "",
) -> Result:
    """Judge what `solve` found by `tolerance`, and build the result with further `figures`."""
    estimate, log_z = found.estimate, found.chain_log_z
    se = math.hypot(estimate.se, mass.log_mass.se)
    is_explained = {"budget", "noisy_likelihood", "missed_mass", "invalid_draws"} & set(
        estimate.codes
    )
    if se > tolerance and not is_explained:
        cause, advice = "The run ended with", "Ask for a lower one."
        if found.is_cut:
            cause, advice = "The budget ran out with", "Raise `max_evaluations` or `max_seconds`."
        miss = {"cause": cause, "se": se, "tolerance": tolerance, "advice": advice}
        text = str(job.history.add(EventKind.IMPRECISE, **miss))
        if se > MAX_TOLERANCES * tolerance or estimate.problems or mass.log_mass.problems:
            code: Code = "budget" if found.is_cut else "imprecise"
            estimate = with_problems(estimate, [Problem(code, text)])
        else:
            warn(text)
    extra = {
        "nan_share": found.nan_share,
        "evaluations": evaluations,
        "tolerance": tolerance,
        "tolerance_met": se <= tolerance,
        "weight_pareto_k": found.weights.pareto_k,
        **figures,
    }
    ess = estimate.ess / run.chains
    only = {"temperature": 1.0, "ess": ess, "acceptance_rate": math.nan}
    evidence = Evidence(method or found.method, estimate, log_z, mass=mass, extra=extra)
    stages = found.stages or [[only | {"log_normalizer": each}] for each in log_z]
    draws, is_whole = found.reservoirs[0].size, keeps_every_draw(job, found)
    particles, weighted = stored(job, found)
    result = job.result(
        run,
        evidence,
        weighted,
        particles.points,
        particles.log_target,
        draws=draws,
        stages=stages,
        resampled=not is_whole,
    )
    if is_whole or not found.kept:
        return result
    return with_pool(result, job, run, [pool_sample(each.drawn) for each in found.kept])
