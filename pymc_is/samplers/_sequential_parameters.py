"""`sample_sequential` for a `StepModel` with unknown parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np

from pymc_is._budget import Budget, BudgetExhausted, current_budget
from pymc_is._checks import check_memory
from pymc_is._compat._arviz import Result
from pymc_is.core._events import EventKind
from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Labels, Proposal
from pymc_is.core._thresholds import MAX_EDGE_VARIANCE, MAX_INNER_VARIANCE
from pymc_is.core.audit._audit import AuditPlan, audit
from pymc_is.core.audit._subject import Answer
from pymc_is.core.auto._allocation import Noise
from pymc_is.core.auto._best_so_far import Candidate
from pymc_is.core.auto._goal import Goal
from pymc_is.core.auto._particle_control import ParticleControl
from pymc_is.core.auto._solve import solve
from pymc_is.core.auto._strata import Stratum, fitted_in_turn, summed, with_doubts
from pymc_is.core.auto.routes._filter import AVERAGE, FILTER
from pymc_is.core.errors._codes import Problem
from pymc_is.core.weights._log_weights import ZeroWeightsError
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._reduced import ReducedModel, Restriction, pinned_values
from pymc_is.proposals._prior import prior_proposal
from pymc_is.results._dataset import check_saving
from pymc_is.runtime._run import Run
from pymc_is.samplers._audit import UNCHECKED, ModelUnderAudit
from pymc_is.samplers._automatic import automatic_result, prior_mass_and_rest
from pymc_is.samplers._fits import as_attempt
from pymc_is.samplers._job import Job, start_job
from pymc_is.sequential._arrays import kept_names
from pymc_is.sequential._filter_target import FilterTarget, JournalRunner, journalled
from pymc_is.sequential._filters import FilterSettings
from pymc_is.sequential._growth import SequentialSettings, with_step
from pymc_is.sequential.step_model._model import StepModel

#: The audit's draws of the prior, and the most particles in its filters.
_AUDIT_PRIOR, _AUDIT_PARTICLES = 16, 2**15
#: Its guessed seconds of one core, which it gets again for each value of the discrete parameters.
_AUDIT_SECONDS = 0.15


def prepare_parameters(
    model: StepModel,
    settings: SequentialSettings,
    particles: int | None,
    prior_potentials: str | Sequence[str],
) -> tuple[Job, FilterTarget]:
    """Check the request, and return the job of the priors and the target to run on."""
    if settings.kill_below is not None:
        raise ValueError("kill_below is not available for a StepModel with parameters.")
    job = start_job(model._priors, None, None, prior_potentials)
    chosen = kept_names([*job.names, *model._names], model._stops, settings)
    names = [name for name in chosen if name not in job.names]
    pairs = zip(job.labels[:4], model._labels[:4], strict=True)
    dims, coords, observed, constant = ({**first, **second} for first, second in pairs)
    labels = Labels(dims, coords, observed, constant, may_stop=True)
    check_saving(chosen, labels)
    if particles:
        check_memory(
            16.0 * particles * (model._width + 1),
            f"A filter of {particles:,} particles",
            "Use fewer state_particles, or leave it out.",
        )
    steps = (model.steps or 1) if settings.paths else 1
    check_memory(
        16.0 * settings.chains * settings.draws * steps * model._width * bool(names),
        f"Keeping {settings.chains * settings.draws:,} paths of {steps:,} steps",
        "Use fewer draws, var_names, or paths=False to keep only the last step.",
    )
    filters = FilterSettings(particles or 0, settings.resampling, names, settings.paths)
    job = replace(job, names=[name for name in job.names if name in chosen], labels=labels)
    return job, FilterTarget(job.compiled, model, filters)


def sample_parameters(
    job: Job,
    target: FilterTarget,
    run: Run,
    draws: int,
    tolerance: float,
    budget: Budget,
) -> Result:
    """Run `sample`'s machinery on the filter's likelihood."""
    model = target.step_model
    run.progress.limit = budget.seconds
    with journalled(run) as runner:
        try:
            with budget:
                mass, own = prior_mass_and_rest(job, run, tolerance)
                fits = _FilterFits(job, target, runner, draws, own)
                found = fits.answer()
                if found.estimate.reliable:
                    found = with_doubts(found, _audit(job, target, found, run))
        except BudgetExhausted as limit:
            raise ValueError(
                f"`{limit}` ran out before any filter had found the data possible. Raise it, and "
                "check that they are possible in the model."
            ) from None
        except ZeroWeightsError:
            raise _extinction(target, prior_proposal(job.compiled), run) from None
    extra: dict[str, float] = {"state_particles": cast(FilterTarget, found.target).allocation.base}
    if fits.variances:
        extra["log_likelihood_sd"] = math.sqrt(max(fits.variances))
    paths = partial(target.paths, runner.journal, threads=run.cores)
    labels = job.labels
    if target.settings.paths:
        labels = with_step(labels, {name: model._shape_of(name) for name in model._names})
    labels = with_step(labels, model._data_shapes)
    job = replace(job, labels=labels, states=paths, path_width=target.path_width)
    return automatic_result(job, run, found, mass, tolerance, budget.spent, extra)


@dataclass
class _FilterFits:
    """The fits of one call: one for each value of any small discrete parameters.

    A filter may be far noisier at one value, and would then give that nearly no weight.
    """

    job: Job
    target: FilterTarget
    runner: JournalRunner
    draws: int
    tolerance: float
    #: The variance of the log likelihood in each fit.
    variances: list[float] = field(default_factory=list)

    def answer(self) -> Candidate:
        priors, strata = self.job.compiled, pinned_values(self.job.compiled)
        if strata == [()]:
            return self._fit(priors, -math.inf).found
        pinned_size = sum(len(values) for _, values in strata[0])
        models = [
            ReducedModel(priors, Restriction((), x, pinned_size == priors.size)) for x in strata
        ]
        fitted = fitted_in_turn([partial(self._stratum, each) for each in models])
        if not fitted:
            raise ZeroWeightsError
        return summed(fitted, self.runner.rng())

    def _stratum(self, priors: ReducedModel, log_others: float) -> Stratum | None:
        label = priors.restriction.label
        self.job.history.add(EventKind.STRATUM, label=label)
        try:
            return self._fit(priors, log_others)._replace(label=label)
        except ZeroWeightsError:
            self.job.history.add(EventKind.IMPOSSIBLE)
            return None

    def _fit(self, priors: CompiledModel, log_others: float) -> Stratum:
        target = FilterTarget(priors, self.target.step_model, self.target.settings)
        budget, rng = current_budget(), self.runner.rng()
        with budget.within(math.inf, math.inf):  # without it there is no estimate
            prior = prior_proposal(priors)
        is_known = isinstance(priors, ReducedModel) and priors.restriction.is_padded
        route, history = AVERAGE if is_known else FILTER, self.job.history
        goal = Goal(target, prior, self.draws, self.tolerance, log_others=log_others)
        particles = ParticleControl(
            target,
            target.fewest,
            route.evaluations(target),
            self.tolerance,
            self.runner.cores,
            history,
        )
        # Paths that the journal has dropped take as long again, and the noise may be due.
        may_drop = target.may_drop_paths(max(10 / self.tolerance**2, 4 * self.draws))
        with budget.within(budget.left, (0.5 if may_drop else 0.9) * budget.seconds_left):
            found = solve(goal, self.runner, history, routes=[route], particles=particles)
        noise = particles.noise_of(found)
        typical = noise.points if noise else found.reservoirs[0].ordered()[0].points[:16]
        ess = target.checked(target.restored(typical, np.zeros(len(typical)))[0], rng)
        if noise:
            self.variances.append(noise.bulk)
        if noise and not noise.is_tolerable:
            found = with_doubts(found, [_too_noisy(self.job, target, noise, ess)])
        return Stratum(found, "", partial(_restored, target))


def _restored(target: FilterTarget, particles: Particles) -> Particles:
    points, log_target = target.restored(particles.points, particles.log_target)
    with np.errstate(invalid="ignore"):
        change = np.nan_to_num(log_target - particles.log_target)
    return Particles(points, particles.log_start + change, log_target)


def _audit(job: Job, target: FilterTarget, found: Candidate, run: Run) -> tuple[str, ...]:
    """Audit the answer by far larger filters, which stand in for the joint density."""
    run.progress.phase("auditing the answer")
    base = cast(FilterTarget, found.target).allocation.base
    seconds = target.seconds / target.allocation.base
    values = len(pinned_values(job.compiled)) if job.compiled.discrete.any() else 0
    affordable = _AUDIT_SECONDS * (1 + values) / (seconds * (_AUDIT_PRIOR + 12 * values))
    particles = int(np.clip(affordable, base, max(_AUDIT_PARTICLES, base)))
    settings = target.settings._replace(particles=particles, names=())
    rng, outcome = run.rng(), as_attempt(job, found)
    model = ModelUnderAudit(job.compiled, FilterTarget(job.compiled, target.step_model, settings))
    rows = outcome.rows(rng, min(outcome.log_weight.size, 2000))
    answer = Answer(outcome.flat[rows], np.empty(0), found.estimate)
    try:
        finding = audit(model, answer, AuditPlan(_AUDIT_PRIOR, 128, is_noisy=True), rng, run.cores)
    except BudgetExhausted:
        return (UNCHECKED,)
    if finding is None:
        return ()
    event = job.history.add(EventKind.AUDIT, finding=finding.phrase)
    return (Problem(finding.code, f"{event} Raise `state_particles`."),)


def _extinction(target: FilterTarget, prior: Proposal, run: Run) -> ZeroWeightsError:
    """Describe why no filter reached the end, unless a step fails, which is raised as it is."""
    points = prior.draw(run.rng(), 16).points
    last = len(target.checked(points[np.isfinite(points).all(axis=1)], run.rng()))
    return ZeroWeightsError(
        "Every particle died, at all the parameter values that were drawn from the priors. In a "
        f"trial, none got past step {target.step_model._step_name(last)}. Check that its data are "
        "possible in the model, or give a proposal that stays where they are."
    )


def _too_noisy(job: Job, target: FilterTarget, noise: Noise, ess: Sequence[float]) -> str:
    where, variance, limit = "in the bulk of the posterior", noise.bulk, MAX_INNER_VARIANCE
    particles = noise.allocation.base
    if variance <= limit:
        [worst], _ = target.restored(noise.worst[None], np.zeros(1))
        where = f"at the posterior's edge ({_shown(job, worst)})"
        variance, limit = noise.edge, MAX_EDGE_VARIANCE
        particles = int(noise.allocation.at(noise.worst[None])[0])
    size = f"its log has an sd of {math.sqrt(variance):.2g}, above {math.sqrt(limit):.2g}"
    if variance == math.inf:
        size = "it is nearly always zero"
    advice = [
        "give a `proposal` that looks at the step's data",
        "let the observations have more noise or heavier tails",
    ]
    if target.settings.particles:
        advice.insert(0, "raise `state_particles`, or leave it out")
    elif particles < noise.allocation.most:
        advice.insert(0, "raise `max_seconds`, which allows more particles")
    text = f"To lower the noise, {'; or '.join(advice)}."
    if len(ess):
        t = int(np.argmin(ess))
        text += f" The weights are most uneven at step {target.step_model._step_name(t)}."
    return Problem(
        "noisy_likelihood",
        f"The filter's likelihood is too noisy {where}, so the evidence may be too low: with "
        f"{particles:,} state particles {size}. {text}",
    )


def _shown(job: Job, point: Array) -> str:
    values = job.compiled.constrain(point[None], list(job.compiled.graph.sites)[:6])
    show = partial(np.array2string, precision=3, threshold=6, separator=", ")
    return ", ".join(f"{name} = {show(value[0])}" for name, value in values.items())
