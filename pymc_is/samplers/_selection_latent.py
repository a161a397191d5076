"""The part of `sample_selection` that integrates a hand-written model's coefficients out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_is._compat._arviz import Result
from pymc_is.core._particles import weigh
from pymc_is.core._protocols import Array, Proposal
from pymc_is.core._thresholds import MAX_MISSED_MASS, MIN_MISSED_DRAWS, MIN_PARTICLES
from pymc_is.core.errors._averages import Weighted, mean_weight
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.estimators._missed_mass import mass_at_missed_modes
from pymc_is.core.mixtures._fit import Fitter, Sample
from pymc_is.core.mixtures._noncentring import CENTRED
from pymc_is.core.weights._log_weights import ZeroWeightsError
from pymc_is.latent._guards import Probes, objection
from pymc_is.latent._marginal import MarginalModel, structure_of
from pymc_is.latent._nodes import Unsuitable, refusal
from pymc_is.latent._tuning import smooth_start, tuned
from pymc_is.proposals._prior import prior_proposal
from pymc_is.results._evidence import Evidence
from pymc_is.runtime._run import Run
from pymc_is.samplers._audit import Attempt, audited, history_line
from pymc_is.samplers._job import Job
from pymc_is.selection._exploration import explore
from pymc_is.selection._marginal_target import MarginalSubsets
from pymc_is.selection._markov_chains import Walk, Workload, walk
from pymc_is.selection._summaries import inclusion_problems, repeated

#: The particles of a chain in the first exploration and in the second, and the null model's draws.
_PARTICLES, _NULL_DRAWS = (400, 1600), 2000
#: The climbs from the prior that look for a missed mode.
_STARTS = 16


class CollapsedRun(NamedTuple):
    """A result, the inclusion probabilities by variable, and the null model's log Z if known."""

    idata: Result
    inclusion: dict[str, Estimate]
    log_null: Estimate | None


def sample_collapsed(
    job: Job,
    indicators: Sequence[str],
    switches: Sequence[str],
    work: Workload,
    run: Run,
    history: list[str],
) -> CollapsedRun | None:
    """Sample the `indicators` and the hyperparameters alone, or say in `history` why not.

    The null model has the `switches` at 0.
    """
    names: Sequence[str] = ()
    try:
        plan = structure_of(job.compiled).coefficients(indicators)
        names, smooth = plan.names, smooth_start(MarginalModel(job.compiled, plan))
        job.check_room(2 * run.chains * work.draws, "Use fewer draws, or var_names.", smooth.size)
        prior = prior_proposal(smooth)
        nothing = np.zeros(smooth.size, bool), np.zeros(len(smooth.term_names), bool)
        target, found = _walked(MarginalSubsets(smooth, *nothing), prior, work, run, history)
    except (Unsuitable, ZeroWeightsError) as reason:
        history.append(
            refusal(names, reason) if names else f"Nothing was integrated out: {reason}."
        )
        return None
    codes = [code for code in found.normalizer.codes if code in ("poor_overlap", "imprecise")]
    if not codes and _misses_mass(smooth, prior, target.own(found.points), found, run):
        codes = ["missed_mass"]
    if codes:
        history.append(repeated(codes, "on the whole model"))
        return None
    keys = found.points[..., -1].ravel() if target.is_noisy else None
    points, log_weight = target.own(found.points), found.weighted.log_weight
    outcome = Attempt(found, smooth, points, log_weight, found.normalizer, keys=keys)
    is_sound = found.normalizer.reliable and not found.problems
    if is_sound and (finding := audited(job.compiled, target.marginal, outcome, run)):
        history.append(f"{history_line(finding)} So the whole model was sampled.")
        return None
    places = {each.name: each.slice for each in smooth.variables}
    unit = np.cumsum(smooth.discrete) - 1
    value, se, dof = found.inclusion.value, found.inclusion.se, found.inclusion.dof
    rows = {name: unit[places[name]] for name in indicators}
    inclusion = {name: Estimate(value[x], se[x], dof=dof[x]) for name, x in rows.items()}

    log_null = None
    if switches and set(switches) <= set(indicators) and not job.prior.remainder:
        pinned = np.zeros(smooth.size, bool)
        for name in switches:
            pinned[places[name]] = True
        idle = np.isin(smooth.term_names, switches)
        log_null = _null(MarginalSubsets(smooth, pinned, idle), prior, work, run)
    problems = inclusion_problems(found.inclusion) + found.problems
    chain_log_z = found.weighted.chain_log_z
    idata = replace(job, marginal=target.marginal).result(
        run,
        Evidence("smc", found.normalizer, chain_log_z, problems, job.mass(run)),
        found.weighted,
        points,
        found.log_target,
        stages=found.stages,
        resampled=True,
        keys=keys,
    )
    return CollapsedRun(idata, inclusion, log_null)


def _walked(
    smooth: MarginalSubsets, prior: Proposal, work: Workload, run: Run, history: list[str]
) -> tuple[MarginalSubsets, Walk]:
    """Explore Laplace's approximation, tune the integral there, and walk. Raises `Unsuitable`."""
    rng = run.rng()

    def probes(points: Array) -> Probes:
        return Probes.of(smooth.own(np.concatenate(list(points))), smooth.marginal.discrete)

    for particles in _PARTICLES:
        found = explore(smooth.kernel(prior, particles), smooth.is_noisy, run, history)
        marginal, described = tuned(smooth.marginal, probes(found.points), rng, run.cores)
        history.append(described)
        target = replace(smooth, marginal=marginal)
        walked = walk(target, found, work.draws, work.precision, run, history)
        if fault := objection(marginal, probes(walked.points), rng, run.cores):
            raise Unsuitable(fault.phrase)
        codes = walked.codes
        if not codes or particles == _PARTICLES[-1] or work.draws < MIN_PARTICLES:
            break
        history.append(repeated(codes, "with a longer exploration"))
    return target, walked


def _misses_mass(
    smooth: MarginalModel, prior: Proposal, points: Array, found: Walk, run: Run
) -> bool:
    """Look for a mode that needs other values of the variables that were not integrated out.

    Flips cannot reach one, if such a variable is a vague coefficient.
    """
    if smooth.discrete.all():
        return False
    rng, points = run.rng(), np.concatenate(list(points))
    points = points[:: 1 + len(points) // 1000]
    sample = Sample(points, np.full(len(points), 1 / len(points)))
    with np.errstate(all="ignore"):
        fit = Fitter(sample, sample, smooth.discrete, CENTRED).single().mixture
        ceiling = np.max(weigh(smooth, fit, points, run.cores).log_weight)
    starts, log_z = prior.draw(rng, _STARTS).points, found.normalizer.value
    mass = mass_at_missed_modes(smooth, fit, log_z, ceiling, starts, rng, run.cores)
    return mass > max(MAX_MISSED_MASS, MIN_MISSED_DRAWS / len(points))


def _null(smooth: MarginalSubsets, prior: Proposal, work: Workload, run: Run) -> Estimate | None:
    """Return the log Z of the null model, unless it fails a check."""
    try:
        if smooth.pinned.all():
            probes = Probes(np.zeros((8, len(smooth.pinned))), np.zeros((0, len(smooth.pinned))))
            rng = run.rng()
            marginal = tuned(smooth.marginal, probes, rng, run.cores)[0]
            scores = replace(smooth, marginal=marginal).log_density(rng.random((_NULL_DRAWS, 1)))
            found = mean_weight(Weighted(scores[None]))
        else:
            brief = work._replace(
                draws=_NULL_DRAWS // 4, precision=work.precision._replace(tolerance=math.inf)
            )
            walked = _walked(smooth, prior, brief, run, [])[1]
            found = replace(
                walked.normalizer, problems=walked.normalizer.problems + walked.problems
            )
    except (Unsuitable, ZeroWeightsError):
        return None
    return found if found.reliable else None
