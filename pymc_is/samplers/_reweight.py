"""Moving a result to another prior, another likelihood or more data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_is._budget import BudgetExhausted
from pymc_is._checks import check_count, check_number
from pymc_is._compat._arviz import Result, to_groups
from pymc_is.core._events import EventKind
from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Rng
from pymc_is.core._thresholds import MAX_PARETO_K
from pymc_is.core.auto._policy import POLICY
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.estimators._reweight import objection, one_step
from pymc_is.core.weights._log_weights import effective_size, normalize
from pymc_is.core.weights._resampling import resample
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._posterior_draws import completed, free_values, shared_coordinates
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.proposals._prior import prior_proposal
from pymc_is.results._evidence import Evidence, read_evidence
from pymc_is.results._particles import read_particles, weighted_groups
from pymc_is.runtime._run import RandomSeed, Run, start_run
from pymc_is.samplers._audit import Attempt, audited
from pymc_is.samplers._automatic import checked_budget, fitted_result
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._job import Job, start_job
from pymc_is.samplers._latent import Latent, latent_names

_INHERITED = "In the fit that was reweighted: "
#: The most coordinates in which a bridge confirms one step. In more, the audit does.
_MOST_BRIDGED = 30
#: The old draws that show a new fit where modes may be.
_OLD_DRAWS = 1024


class _OldParticles(NamedTuple):
    """The old particles in the new model, flat. `log_ratio` is -inf where either has no density."""

    values: dict[str, Array]
    points: Array
    log_target: Array
    log_ratio: Array
    has_old_density: bool


@shows_progress
def reweight(
    idata: Result,
    *,
    draws: int | None = None,
    ess_threshold: float = 0.5,
    tolerance: float | None = None,
    max_evaluations: int = 50_000_000,
    max_seconds: float | None = None,
    latent: Latent = None,
    prior_potentials: str | Sequence[str] = (),
    log_likelihood: bool = False,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    var_names: str | Sequence[str] | None = None,
    model: Any = None,
    backend: str | None = None,
    executor: Any = None,
) -> Result:
    """Move a result to another prior, another likelihood or more data, and update its evidence.

    Each particle is weighted by the new density over the old, which the result remembers. If those
    weights degenerate or miss the tolerance, or the new target has mass that the old particles
    never reached, it is fitted as `sample` would. ``evidence.attrs["history"]`` says which it was,
    and why.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a pymc_is sampler, fresh or loaded. It is not changed, and its model is not
        needed. For a ``pm.sample`` trace, call `sample_bridge` first.
    draws : int, optional
        The number of posterior draws in each chain, by default as many as `idata` has.
    ess_threshold : float
        A new fit takes over if one step keeps less than this share of the effective sample size.
    tolerance : float, optional
        The standard error of the log evidence to reach. By default one step may keep the old error,
        and a new fit reaches 0.02.
    max_evaluations, max_seconds
        As in `sample`, but by default there is no clock.
    latent : str or sequence of str, optional
        As in `sample`. They are integrated out if a new fit takes over.
    prior_potentials : str or sequence of str
        The Potentials of the new model that belong to its prior. Others count as likelihood.
    model : Model, optional
        The new model, by default that of the context. It holds all the data, old and new, and the
        same free variables, matched by label. Their priors, supports and transforms may differ,
        and they may have new groups or time steps.
    log_likelihood, cores, random_seed, progressbar, var_names, backend, executor
        As in `sample`.

    Returns
    -------
    InferenceData or DataTree
        A result for the new model, with as many chains. After one step its error includes that of
        `idata`. It is unreliable if `idata` was.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=1.0)
    ...     fit = pmis.sample(random_seed=1, progressbar=False)
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=[1.0, 2.0])
    ...     fit = pmis.reweight(fit, random_seed=1, progressbar=False)
    >>> round(pmis.log_evidence(fit).value, 1)
    -3.4
    """
    old = read_evidence(idata)
    particles, weighted = read_particles(idata)
    groups, (chains, count) = to_groups(idata), weighted.log_weight.shape
    if draws is None:
        draws = groups.get("posterior", xr.Dataset()).sizes.get("draw", count)
    draws = check_count("draws", draws)
    threshold = 1.0 if ess_threshold == 1 else check_number("ess_threshold", ess_threshold, 0, 1)
    wanted = math.inf if tolerance is None else check_number("tolerance", tolerance, 0)
    budget = checked_budget(max_evaluations, max_seconds)
    inherited = tuple(
        _INHERITED + problem.removeprefix(_INHERITED)
        for problem in old.normalizer.problems + old.problems
    )
    stats = weighted_groups(idata, "particles", "particle_stats")[1]

    def in_one_step(job: Job, run: Run) -> Result | str:
        if grown := _grown(particles, job.compiled):
            return f"{grown[0]!r} has new elements"
        with budget:
            moved = _move(particles, stats, weighted, job.compiled, run.cores)
            step = _try_one_step(job.compiled, run, old, weighted, moved, threshold, wanted)
            if isinstance(step, str):
                return step
            mass = job.mass(run)
        job.history.add(EventKind.REWEIGHTED)
        evidence = Evidence("reweight", step[0], step[1].chain_log_z, inherited, mass)
        log_target = moved.log_target.reshape(chains, count)
        return job.result(
            run, evidence, step[1], moved.points, log_target, draws=draws, outside=moved.values
        )

    @restarts_on_mismatch
    def reweighted() -> Result:
        job = start_job(model, backend, var_names, prior_potentials, log_likelihood)
        names = latent_names(latent, job.compiled)
        job.check_room(chains * (count + 3 * draws), "Use fewer draws, or var_names.")
        with start_run(chains, cores, random_seed, executor) as run:
            try:
                found = in_one_step(job, run)
            except BudgetExhausted as limit:
                found = f"`{limit}` ran out"
            if not isinstance(found, str):
                return found
            job.history.add(EventKind.MOVED, reason=found)
            job = replace(job, earlier=_old_draws(particles, weighted, job.compiled, run.rng()))
            goal = POLICY.usual_tolerance if tolerance is None else wanted
            return fitted_result(job, names, run, draws, goal, budget, "reweight", inherited)

    return reweighted()


def _grown(particles: xr.Dataset, compiled: CompiledModel) -> list[str]:
    """Name the free variables that have gained elements, if none is new and none has lost any."""
    if not all(each.name in particles for each in compiled.variables):
        return []
    pairs = [(each, particles[each.name].shape[2:]) for each in compiled.variables]
    if any(len(x.shape) != len(old) or math.prod(x.shape) < math.prod(old) for x, old in pairs):
        return []
    return [x.name for x, old in pairs if math.prod(x.shape) > math.prod(old)]


def _old_draws(
    particles: xr.Dataset, weighted: Weighted, compiled: CompiledModel, rng: Rng
) -> dict[str, Array]:
    """Return the new model's coordinates in draws of the old, for variables that have not grown."""
    grown = _grown(particles, compiled)
    names = [name for name in compiled.graph.sites if name not in grown]
    try:
        aligned = completed(particles, compiled, "idata", "particle", only=names)
    except ValueError:  # with new groups, other labels may have changed too
        return {}
    rows = resample(rng, normalize(weighted.log_weight.ravel()), _OLD_DRAWS)
    return shared_coordinates({x: np.concatenate(aligned[x].values)[rows] for x in names}, compiled)


def _move(
    particles: xr.Dataset,
    stats: xr.Dataset,
    weighted: Weighted,
    compiled: CompiledModel,
    threads: int,
) -> _OldParticles:
    n = weighted.log_weight.size
    values = free_values(completed(particles, compiled, "idata", "particle"), compiled)
    points = compiled.unconstrain(values) if compiled.size else np.empty((n, 0))
    inside = np.isfinite(points).all(axis=1)
    log_target, log_ratio = np.full((2, n), -np.inf)
    # Both densities are taken to the variables' own scale, so the transforms may differ.
    known = {"lp", "log_jacobian"} <= set(stats) and all(name in particles for name in values)
    if inside.any():
        with np.errstate(all="ignore"):
            terms = compiled.terms(points[inside], threads)
            log_target[inside] = finite_or_zero(terms.sum(axis=1))
            log_ratio[inside] = np.where(log_target[inside] > -np.inf, 0.0, -np.inf)
            if known:
                own = (stats["lp"] - stats["log_jacobian"]).transpose("chain", "particle")
                new = log_target[inside] - compiled.log_jacobian(points[inside]).sum(axis=1)
                log_ratio[inside] = finite_or_zero(new - own.values.ravel()[inside])
    return _OldParticles(values, points, log_target, log_ratio, known)


def _try_one_step(
    target: CompiledModel,
    run: Run,
    old: Evidence,
    weighted: Weighted,
    moved: _OldParticles,
    threshold: float,
    tolerance: float,
) -> tuple[Estimate, Weighted] | str:
    """Return the new log Z and weights, or a phrase on why they will not do."""
    if not (moved.has_old_density and old.normalized and math.isfinite(old.normalizer.se)):
        return "the old fit does not give its normalised density at these variables"
    log_ratio = moved.log_ratio.reshape(weighted.log_weight.shape)
    kept = effective_size(weighted.log_weight + log_ratio) / effective_size(weighted.log_weight)
    if kept < threshold or not target.size:
        return f"it kept {kept:.1%} of the effective sample size"
    estimate, weighted = one_step(old.normalizer, weighted, log_ratio)
    if estimate.problems or estimate.pareto_k > MAX_PARETO_K:
        return f"its weights had Pareto k {estimate.pareto_k:.2f} and ESS {estimate.ess:.0f}"
    if estimate.se > tolerance:
        return f"its error of {estimate.se:.2g} was above the tolerance"
    if target.size <= _MOST_BRIDGED:
        log_weight, prior = weighted.log_weight.ravel(), prior_proposal(target)
        reason = objection(target, prior, moved.points, log_weight, estimate, run)
    else:
        outcome = Attempt(None, target, moved.points, weighted.log_weight, estimate)
        finding = audited(target, None, outcome, run)
        reason = finding and finding.phrase
    return reason or (estimate, weighted)
