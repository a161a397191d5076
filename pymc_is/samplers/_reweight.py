"""Moving a result to another prior, another likelihood or more data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_is._checks import check_count, check_number
from pymc_is._compat._arviz import Result, to_groups
from pymc_is.core._events import EventKind
from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Proposal
from pymc_is.core._thresholds import MAX_PARETO_K
from pymc_is.core.auto._goal import Hints
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.estimators._reweight import objection, one_step, tempering_start
from pymc_is.core.smc._runs import temper
from pymc_is.core.weights._log_weights import effective_size
from pymc_is.latent._marginal import MarginalModel
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._posterior_draws import completed, free_values
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.proposals._prior import prior_proposal
from pymc_is.results._evidence import Evidence, read_evidence
from pymc_is.results._particles import read_particles, weighted_groups
from pymc_is.runtime._run import RandomSeed, Run, start_run
from pymc_is.samplers._attempts import marginalized
from pymc_is.samplers._audit import Attempt
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._job import start_job
from pymc_is.samplers._latent import Latent, latent_names, proposal_on
from pymc_is.samplers._smc import TemperedChains, tempered_result

_INHERITED = "In the fit that was reweighted: "
_FEWEST_PARTICLES = 1000


class _OldParticles(NamedTuple):
    """The old particles in the new model, flat. `log_ratio` is -inf where either has no density."""

    values: dict[str, Array]
    points: Array
    log_target: Array
    log_ratio: Array
    has_old_density: bool


@shows_progress
@restarts_on_mismatch
def reweight(
    idata: Result,
    *,
    draws: int | None = None,
    ess_threshold: float = 0.5,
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
    weights degenerate, or the new target has mass that the old particles never reached, tempering
    with moves takes over. ``evidence.attrs["history"]`` says which it was, and why.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a pymc_is sampler, fresh or loaded. It is not changed, and its model is not
        needed. For a ``pm.sample`` trace, call `sample_bridge` first.
    draws : int, optional
        The number of posterior draws in each chain, by default as many as `idata` has.
    ess_threshold : float
        Tempering takes over if one step keeps less than this share of the effective sample size.
    latent : str or sequence of str, optional
        As in `sample`. They are integrated out if tempering takes over.
    prior_potentials : str or sequence of str
        The Potentials of the new model that belong to its prior. Others count as likelihood.
    model : Model, optional
        The new model, by default that of the context. It holds all the data, old and new, and the
        same free variables, matched by label. Their priors, supports and transforms may differ.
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
    job = start_job(model, backend, var_names, prior_potentials, log_likelihood)
    names = latent_names(latent, job.compiled)
    job.check_room(chains * (count + 3 * draws), "Use fewer draws, or var_names.")
    inherited = tuple(
        _INHERITED + problem.removeprefix(_INHERITED)
        for problem in old.normalizer.problems + old.problems
    )
    with start_run(chains, cores, random_seed, executor) as run:
        stats = weighted_groups(idata, "particles", "particle_stats")[1]
        moved = _move(particles, stats, weighted, job.compiled, run.cores)
        prior = prior_proposal(job.compiled)
        step = _try_one_step(job.compiled, run, prior, old, weighted, moved, threshold)
        if isinstance(step, str):
            job.history.add(EventKind.MOVED, reason=step)
            attempt = partial(_tempered, run, prior, weighted, moved, draws)
            job, found = marginalized(job, names, run, attempt)
            job = replace(job, doubts=job.doubts + inherited)
            return tempered_result(job, run, found, draws, "reweight")
        job.history.add(EventKind.REWEIGHTED)
        estimate, weighted = step
        return job.result(
            run,
            Evidence("reweight", estimate, weighted.chain_log_z, inherited, job.mass(run)),
            weighted,
            moved.points,
            moved.log_target.reshape(chains, count),
            draws=draws,
            outside=moved.values,
        )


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
    prior: Proposal,
    old: Evidence,
    weighted: Weighted,
    moved: _OldParticles,
    threshold: float,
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
    log_weight = weighted.log_weight.ravel()
    return objection(target, prior, moved.points, log_weight, estimate, run) or (estimate, weighted)


def _tempered(
    run: Run,
    prior: Proposal,
    weighted: Weighted,
    moved: _OldParticles,
    draws: int,
    target: CompiledModel,
    hints: Hints,
) -> Attempt[TemperedChains]:
    points = moved.points
    if isinstance(target, MarginalModel):
        points, prior = points[:, target.is_global], prior_proposal(target)
    start: Proposal
    if hints.mode:
        start = proposal_on("adaptive", target, hints.mode, run)
    else:
        log_weight = weighted.log_weight.ravel()
        start = tempering_start(target, prior, points, log_weight, moved.log_ratio, run)
    n_particles = max(draws, _FEWEST_PARTICLES, 4 * _FEWEST_PARTICLES // run.chains)
    runs = run.map(partial(temper, target, start, n_particles), "tempering")
    return TemperedChains(start, runs).on(target)
