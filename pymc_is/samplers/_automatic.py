"""The sampler that picks its own method."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from pymc_is._budget import Budget, BudgetExhausted, current_budget
from pymc_is._checks import check_count, check_number
from pymc_is._compat._arviz import Result
from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MAX_TOLERANCES
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._codes import Code, coded, codes_of
from pymc_is.core.errors._estimate import warn, with_problems
from pymc_is.core.methods._automatic import OnlyMode, Strategy
from pymc_is.core.methods._best_so_far import AutomaticRun
from pymc_is.core.methods._sir import pool_sample
from pymc_is.core.methods._two_sided import MOST_KEPT_VALUES, STATISTICS
from pymc_is.latent._marginal import MarginalModel
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.proposals._prior import prior_proposal
from pymc_is.results._evidence import Evidence, LogMass
from pymc_is.runtime._run import RandomSeed, Run, start_run
from pymc_is.samplers._attempts import Repairs, marginalized
from pymc_is.samplers._audit import UNCHECKED, Attempt, as_problem, audited, history_line
from pymc_is.samplers._deadline import in_time
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._job import Job, start_job
from pymc_is.samplers._latent import Latent, Names, latent_names
from pymc_is.samplers._pool import with_pool
from pymc_is.samplers._restrictions import restricted, restrictions_of

T = TypeVar("T")
_TOO_MANY = "Use fewer draws, or var_names."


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

    Latent variables, such as group effects and states, are found and integrated out. A mode search,
    short gradient chains or tempered SMC find the mass of the rest. A mixture fitted there drives
    importance sampling, and Markov chains on the posterior measure the tails that it lacks.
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
        phase, and the best estimate so far is then returned with its verdict. A run that the clock
        cuts short is not reproducible from its seed; None turns the clock off.
    latent : str or sequence of str, optional
        The free variables to integrate out given the others. By default they are found from the
        model's graph, and ``()`` means none. They are in the result either way.
    prior_potentials : str or sequence of str
        The Potentials that belong to the prior. Others count as likelihood.
    log_likelihood : bool
        Whether to add that group, with a value for each draw and observation, as ``az.loo`` needs.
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
        job = start_job(model, backend, var_names, prior_potentials, log_likelihood)
        names = latent_names(latent, job.compiled)
        with start_run(chains, cores, random_seed, executor) as run:
            job.check_room(run.chains * draws, _TOO_MANY, 0)
            run.progress.limit = budget.seconds
            try:
                with budget:
                    mass, own = prior_mass_and_rest(job, run, tolerance)
                    job, found = _Fits(job, names, run, draws, own).answer()
            except BudgetExhausted as limit:
                raise ValueError(
                    f"`{limit}` ran out after {budget.spent:,} evaluations, before any draw had a "
                    f"positive density. {''.join(f'{line} ' for line in job.history)}Raise it, and "
                    "check that the data are possible in the model."
                ) from None
            job, found = in_time(job, run, found, budget)
            return automatic_result(job, run, found, mass, tolerance, budget.spent, {})

    return sampled()


def checked_budget(max_evaluations: Any, max_seconds: Any) -> Budget:
    """Return the budget that a user asked for, which starts now."""
    seconds = math.inf if max_seconds is None else check_number("max_seconds", max_seconds, 0)
    return Budget(check_count("max_evaluations", max_evaluations), seconds)


def prior_mass_and_rest(job: Job, run: Run, tolerance: float) -> tuple[LogMass, float]:
    """Return the prior's mass, and the part of `tolerance` that its error leaves for log Z."""
    mass = job.mass(run, min(tolerance / 2, 0.003))
    return mass, math.sqrt(max(tolerance**2 - mass.log_mass.se**2, tolerance**2 / 4))


@dataclass(frozen=True)
class _Fits:
    """The runs of a `Strategy` that one call makes. `log_others` is as that takes it."""

    job: Job
    names: Names
    run: Run
    draws: int
    tolerance: float
    log_others: float = -math.inf

    def answer(self) -> tuple[Job, AutomaticRun]:
        """Fit the smaller models that add up to this one, or if that fails the model itself."""
        if not (restrictions := restrictions_of(self.job, self.names, self.run)):
            return self._fit(self.job, -math.inf)
        job, found = restricted(self.job, restrictions, self.run, self._fit)
        if not found.estimate.reliable:
            return job, found
        try:
            finding = audited(job.compiled, job.marginal, as_attempt(job, found), self.run, True)
        except BudgetExhausted:
            return replace(job, doubts=(UNCHECKED,)), found
        if finding is None:
            return job, found
        job.history.append(f"{history_line(finding)} So the model was fitted as a whole.")
        with suppress(BudgetExhausted):
            whole_job, whole = self._fit(self.job, -math.inf)
            if math.isfinite(whole.estimate.se):
                return whole_job, whole
        return replace(job, doubts=(as_problem(finding),)), found

    def _fit(self, job: Job, log_others: float) -> tuple[Job, AutomaticRun]:
        fits = replace(self, log_others=log_others)
        repairs = Repairs(fits._from_start, fits._beyond)
        return marginalized(job, self.names, self.run, fits._attempt, repairs=repairs)

    def _attempt(self, target: CompiledModel, mode: OnlyMode | None) -> Attempt[AutomaticRun]:
        is_searched = isinstance(target, MarginalModel)
        return as_attempt(self.job, self._ran(target, lambda x: x.run(mode, is_searched)))

    def _from_start(self, target: CompiledModel, start: Array) -> Attempt[AutomaticRun] | None:
        found = self._ran(target, lambda x: x.run_from(start)) if target.has_gradient else None
        return found and as_attempt(self.job, found)

    def _beyond(self, target: CompiledModel, draws: Array, leads: Array) -> Attempt[AutomaticRun]:
        return as_attempt(self.job, self._ran(target, lambda x: x.run_beyond(draws, leads)))

    def _ran(self, target: CompiledModel, work: Callable[[Strategy], T]) -> T:
        run, whole = self.run, current_budget()
        self.job.check_room(2 * run.chains * self.draws, _TOO_MANY, target.size)
        with whole.within(math.inf, math.inf):  # without it there is no estimate
            prior = prior_proposal(target, run.rng())
        strategy = Strategy(
            target,
            prior,
            run,
            self.draws,
            self.tolerance,
            self.job.history,
            log_others=self.log_others,
        )
        # Drawing the latent values comes afterwards, and takes about twice an evaluation's guess.
        each = target.seconds_to_complete if isinstance(target, MarginalModel) else 0
        later, seconds = 2 * run.chains * self.draws * each / run.cores, whole.seconds_left
        with whole.within(whole.left, max(seconds - later, seconds / 2)):
            return work(strategy)


def as_attempt(job: Job, found: AutomaticRun) -> Attempt[AutomaticRun]:
    """Return a run with the very particles that its result would hold."""
    particles, weighted = _stored(job, found)
    target, (points, _, log_target) = cast(CompiledModel, found.target), particles
    return Attempt(found, target, points, weighted.log_weight, found.estimate, log_target)


def _stored(job: Job, found: AutomaticRun) -> tuple[Particles, Weighted]:
    """Return the ``(chain, particle, ...)`` particles of a result, and their weights."""
    if _keeps_every_draw(job, found):
        batches, clusters = zip(*((x.drawn.particles, x.group) for x in found.kept), strict=True)
        log_weight = np.stack([each.drawn.log_weight for each in found.kept])
    else:
        batches, clusters = zip(*(each.ordered() for each in found.reservoirs), strict=True)
        log_weight = np.repeat(found.chain_log_z[:, None], found.reservoirs[0].size, axis=1)
    particles = Particles(*map(np.stack, zip(*batches, strict=True)))
    return particles, Weighted(log_weight, np.stack(clusters), found.method == "smc")


def automatic_result(
    job: Job,
    run: Run,
    found: AutomaticRun,
    mass: LogMass,
    tolerance: float,
    evaluations: int,
    figures: Mapping[str, float],
) -> Result:
    """Judge what a `Strategy` found by `tolerance`, and build the result with further `figures`."""
    estimate, log_z = found.estimate, found.chain_log_z
    se, known = math.hypot(estimate.se, mass.log_mass.se), estimate.problems + job.doubts
    if se > tolerance and not {"budget", "noisy_likelihood"} & set(codes_of(known)):
        advice = "Raise `max_evaluations` or `max_seconds`."
        cause = "The budget ran out with" if found.is_cut else "The run ended with"
        job.history.append(
            f"{cause} a standard error of {se:.2g}, above the tolerance of {tolerance:g}. "
            + (advice if found.is_cut else "Ask for a lower one.")
        )
        if se > MAX_TOLERANCES * tolerance or estimate.problems or mass.log_mass.problems:
            code: Code = "budget" if found.is_cut else "imprecise"
            estimate = with_problems(estimate, [coded(code, job.history[-1])])
        else:
            warn(job.history[-1])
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
    evidence = Evidence(found.method, estimate, log_z, mass=mass, extra=extra)
    stages = found.stages or [[only | {"log_normalizer": each}] for each in log_z]
    draws, is_whole = found.reservoirs[0].size, _keeps_every_draw(job, found)
    particles, weighted = _stored(job, found)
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


def _keeps_every_draw(job: Job, found: AutomaticRun) -> bool:
    """Say whether the estimate is the mean of the draws' weights, and a result can hold them."""
    if not found.is_plain or found.kept[0].group is None:
        return False
    width = max(job.width, job.compiled.size) + STATISTICS
    return found.estimate.draws * width <= MOST_KEPT_VALUES
