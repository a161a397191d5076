"""Bridge sampling: the evidence for a fit that the user already has."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_is._checks import check_count, check_memory
from pymc_is._compat._alignment import layout
from pymc_is._compat._arviz import Result, to_groups, with_groups
from pymc_is.core._protocols import Array, Labels
from pymc_is.core._same_data import arrays_of
from pymc_is.core._thresholds import MAX_MISSED_MASS
from pymc_is.core.auto._goal import Hints
from pymc_is.core.errors._autocorrelation import batches
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import warn_unreliable, with_problems
from pymc_is.core.estimators._bridge import Bridged, bridge, fit_bridge_proposal, missed_mass
from pymc_is.core.mcmc._stationarity import Drift
from pymc_is.latent._marginal import MarginalModel
from pymc_is.latent._nodes import Unsuitable
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._mcmc_trace import McmcTrace, read_trace
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.proposals._prior import prior_proposal
from pymc_is.results._dataset import check_names, dataset
from pymc_is.results._evidence import Evidence, evidence_group
from pymc_is.runtime._run import RandomSeed, Run, start_run
from pymc_is.samplers._attempts import marginalized
from pymc_is.samplers._audit import Attempt
from pymc_is.samplers._costs import estimate_seconds
from pymc_is.samplers._density_checks import report_nans
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._job import Job, start_job
from pymc_is.samplers._latent import Latent, Names, latent_names

#: The independent streams of proposal draws, whatever the number of chains in the trace.
_STREAMS = 4
#: The draws of a trace that get noisy latent values for the audit, and the tries for each.
_AUDITED, _KEYS = 512, 4
#: If an integral over latent variables takes this long, the whole model is bridged first.
_EXPENSIVE_SECONDS = 1e-4
#: The seconds for the default draws of a marginal model, with four estimates each, and the fewest.
_DRAWING_SECONDS, _FEWEST_DRAWS = 6.0, 1024


@shows_progress
@restarts_on_mismatch
def sample_bridge(
    trace: Result,
    *,
    proposal_draws: int | None = None,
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
    """Add the evidence to an MCMC trace, by warped optimal bridge sampling.

    A heavy-tailed mixture is fitted to the first half of each chain, and bridged to the second
    half. The error allows for autocorrelation. Discrete variables work.

    Parameters
    ----------
    trace : InferenceData or DataTree
        From ``pm.sample``, nutpie or a Bambi model's ``fit``; fresh or loaded, whole or sliced. It
        needs each free variable on its own scale, or a Deterministic that shifts and scales it.
        It is read by its labels, whatever their order.
    proposal_draws : int, optional
        About how many draws to make from the mixture, in all. Each costs two evaluations of the
        density, and the error falls with their square root. By default 16 for each draw of the
        trace, and fewer in high dimensions or with latent variables.
    latent : str or sequence of str, optional
        As in `sample`. Only the trace's draws of the other variables are then bridged. By default
        a costly integral is made only if a bridge on all the variables leaves an error over 0.02.
    prior_potentials : str or sequence of str
        The Potentials that belong to the prior. Others count as likelihood.
    var_names : str or sequence of str, optional
        The variables to put in ``particles``, by default all those of the trace.
    model : Model, optional
        The PyMC or Bambi model that was sampled, by default that of the context.
    log_likelihood, cores, random_seed, progressbar, backend, executor
        As in `sample`.

    Returns
    -------
    InferenceData or DataTree
        A new result, with every group of `trace` as it was, and ``evidence`` added. The draws also
        appear as ``particles`` of equal weight, for `expectation`, `summary` and `reweight`.

    Raises
    ------
    ValueError
        If the trace is from another model or other data.

    Warns
    -----
    ReliabilityWarning
        If the chains disagree, diverged, are worth too few draws, or all missed a mode that a
        search from the prior finds; or if the mixture overlaps the posterior poorly.

    References
    ----------
    Q. F. Gronau and H. Singmann, the R package *bridgesampling*,
    https://search.r-project.org/CRAN/refmans/bridgesampling/html/bridge_sampler.html

    Examples
    --------
    The trace would usually come from ``pm.sample``. Here it is made of exact draws.

    >>> import xarray as xr
    >>> draws = np.random.default_rng(1).normal(0.5, 0.5**0.5, (4, 1000))
    >>> trace = xr.DataTree.from_dict({"posterior": xr.Dataset({"x": (("chain", "draw"), draws)})})
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=1.0)
    ...     fit = pmis.sample_bridge(trace, random_seed=1, progressbar=False)
    >>> round(pmis.log_evidence(fit).value, 1)
    -1.5
    """
    groups = to_groups(trace, "trace")
    if proposal_draws is not None:
        proposal_draws = check_count("proposal_draws", proposal_draws)
        what = f"Bridging with {proposal_draws:,} draws"
        check_memory(64.0 * proposal_draws, what, "Use fewer proposal_draws.")
    job = start_job(model, backend, var_names, prior_potentials, log_likelihood)
    target, names = job.compiled, latent_names(latent, job.compiled)
    with start_run(_STREAMS, cores, random_seed, executor) as run:
        read = read_trace(trace, target, job.labels, run.cores)
        particles = _particles(job, read, everything=var_names is None)
        job, evidence = bridged_evidence(job, read, names, proposal_draws, run)

    flat = read.points.reshape(-1, target.size)
    shape = read.log_target.shape
    stats = {
        "log_weight": np.full(shape, np.nan_to_num(evidence.normalizer.value)),
        "lp": read.log_target,
        "log_jacobian": target.log_jacobian(flat).sum(axis=1).reshape(shape),
        "cluster": batches(shape[0], shape[1], read.ess),
    }
    added = {
        "particles": particles,
        "particle_stats": dataset(stats, ("chain", "particle")).assign_attrs(interacting=0),
        "evidence": evidence_group(evidence),
    }
    if job.pointwise and "log_likelihood" not in groups:
        free = {name: read.posterior.variables[name].values for name in target.graph.sites}
        along = {dim: read.posterior[dim].values for dim in ("chain", "draw")}
        added |= {k: x.assign_coords(along) for k, x in job.pointwise_groups(free, shape).items()}
    if job.labels.observed and not arrays_of(groups.get("observed_data")):
        added["observed_data"] = dataset(job.labels.observed, (), job.labels)
    warn_unreliable(evidence.all_problems)
    return with_groups(trace, added)


def bridged_evidence(
    job: Job, read: McmcTrace, names: Names, proposal_draws: int | None, run: Run
) -> tuple[Job, Evidence]:
    """Return the evidence of a trace, with all that its checks have found."""
    target = job.compiled
    flat = read.points.reshape(-1, target.size)
    attempt = partial(_bridged, read, proposal_draws, run)
    job, (bridged, drift, missed) = marginalized(
        job,
        names,
        run,
        attempt,
        joint_first=lambda plan: estimate_seconds(target, plan) > _EXPENSIVE_SECONDS,
    )
    problems = read.problems + read.drift_problems(drift) + job.doubts
    if missed > MAX_MISSED_MASS:
        problems += (
            Problem(
                "missed_mass",
                "The chains missed part of the posterior: a search from the prior found "
                f"another region or mode, with roughly {missed:.2g} times the mass that they "
                "explored. The evidence is too low. Use pymc_is.sample(), or remove a symmetry "
                "of the model.",
            ),
        )
    problems += job.problems(flat[:: max(len(flat) // 1000, 1)], run.cores)
    report_nans(target, 0.0, None)
    return job, Evidence(
        "bridge",
        replace(bridged.estimate, ess=read.ess, draws=len(flat)),
        bridged.chain_log_z,
        problems,
        job.mass(run),
        extra={
            "r_hat": read.r_hat,
            "divergences": read.divergences,
            "overlap": bridged.overlap,
            "missed_mass": missed,
        },
        attrs=job.attrs,
    )


def _bridged(
    read: McmcTrace, draws: int | None, run: Run, target: CompiledModel, hints: Hints
) -> Attempt[tuple[Bridged, Drift, float]]:
    """Bridge from the whole model's `points`, and look for missed mass unless the mode is known."""
    points, twin, most = read.points, None, 2**18
    if isinstance(target, MarginalModel):
        if not target.size:
            raise Unsuitable("no variable would be left to bridge")
        points, most = points[..., target.is_global], 2**14
        twin = None if target.is_exact else target.using(salt=int(run.rng().integers(2**52)))
    if draws is None:
        draws = max(min(16 * points[..., 0].size, 2**24 // target.size, most), 8192)
        if isinstance(target, MarginalModel):
            draws = int(np.clip(_DRAWING_SECONDS / (4 * target.seconds), _FEWEST_DRAWS, draws))
    proposal = fit_bridge_proposal(target, points, run, twin)
    bridged, missed = bridge(target, proposal, draws, run, twin), 0.0
    if not hints.mode:
        prior = prior_proposal(target)
        missed = missed_mass(target, prior, proposal.mixture, bridged, run)
    known = read.problems + read.drift_problems(proposal.drift)
    estimate = with_problems(replace(bridged.estimate, ess=read.ess), known)
    found, keys = (bridged, proposal.drift, missed), None
    if isinstance(target, MarginalModel) and not target.is_exact:
        points = points[:, :: math.ceil(points[..., 0].size / _AUDITED)]
        keys = _weighted_keys(target, points.reshape(-1, target.size), run)
    return Attempt(found, target, points, np.zeros(points.shape[:2]), estimate, keys=keys)


def _weighted_keys(marginal: MarginalModel, points: Array, run: Run) -> Array:
    """Choose among a few keys for each point by their estimates, as the trace has not done."""
    rng = run.rng()
    keys = rng.random((len(points), _KEYS))
    logs = marginal.terms(points.repeat(_KEYS, axis=0), run.cores, keys.ravel())[:, -1]
    chosen = np.argmax(logs.reshape(keys.shape) + rng.gumbel(size=keys.shape), axis=1)
    return keys[np.arange(len(keys)), chosen]


def _particles(job: Job, read: McmcTrace, everything: bool) -> xr.Dataset:
    """Return the trace's own draws as particles, computing only those asked for that it lacks."""
    posterior, shape = read.posterior, read.log_target.shape
    drawn = [str(name) for name, v in posterior.items() if v.dims[:2] == ("chain", "draw")]
    names = drawn if everything else [name for name in job.names if name not in job.hidden]
    dims, coords = layout(posterior[drawn], skip=2)
    labels = Labels({**job.labels.dims, **dims}, {**job.labels.coords, **coords})
    check_names(names, labels)
    lacking = [name for name in names if name not in drawn]
    values = job.compiled.constrain(read.points.reshape(-1, job.compiled.size), lacking)
    values = {name: value.reshape(*shape, *value.shape[1:]) for name, value in values.items()}
    values |= {name: posterior.variables[name].values for name in names if name in drawn}
    return dataset(values, ("chain", "particle"), labels, shape)
