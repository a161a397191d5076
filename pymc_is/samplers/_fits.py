"""The runs of a `Strategy` that one call of `sample` makes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np

from pymc_is._budget import BudgetExhausted, current_budget
from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._codes import coded
from pymc_is.core.methods._automatic import OnlyMode, Strategy
from pymc_is.core.methods._best_so_far import AutomaticRun
from pymc_is.core.methods._strata import with_doubts
from pymc_is.core.methods._two_sided import MOST_KEPT_VALUES, STATISTICS
from pymc_is.core.methods._walls import Walled, walled
from pymc_is.latent._marginal import MarginalModel
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._reduced import Restriction
from pymc_is.proposals._prior import prior_proposal
from pymc_is.runtime._run import Run
from pymc_is.samplers._attempts import Repairs, marginalized
from pymc_is.samplers._audit import UNCHECKED, Attempt, as_problem, audited, history_line
from pymc_is.samplers._job import Job
from pymc_is.samplers._latent import Names
from pymc_is.samplers._restrictions import restricted, restrictions_of

Found = TypeVar("Found", AutomaticRun, AutomaticRun | None)
TOO_MANY = "Use fewer draws, or var_names."


@dataclass(frozen=True)
class Fits:
    """The request. `log_others` is as `Strategy` takes it."""

    job: Job
    names: Names
    run: Run
    draws: int
    tolerance: float
    log_others: float = -math.inf

    def answer(self) -> tuple[Job, AutomaticRun]:
        """Fit the smaller models that add up to this one. If the audit objects, split otherwise."""
        first = restrictions_of(self.job, self.names, self.run)
        job, found = self._split(first)
        if not {"missed_mass", "invalid_draws"} & set(found.estimate.codes) or found.is_cut:
            return job, found
        try:
            finer = restrictions_of(self.job, self.names, self.run, is_repair=True)
            if finer == first == []:
                return job, found
            again = "once for each discrete value" if finer != first else "as a whole"
            self.job.history.append(f"So the model was fitted again, {again}.")
            other_job, other = self._split(finer if finer != first else [])
        except BudgetExhausted:
            return job, found
        return (other_job, other) if other.estimate.reliable else (job, found)

    def _split(self, restrictions: list[Restriction]) -> tuple[Job, AutomaticRun]:
        if not restrictions:
            return self._fit(self.job, -math.inf)
        job, found = restricted(self.job, restrictions, self.run, self._fit)
        if not found.estimate.reliable:
            return job, found
        try:
            finding = audited(
                job.compiled, job.marginal, as_attempt(job, found), self.run, is_second=True
            )
        except BudgetExhausted:
            return job, with_doubts(found, [UNCHECKED])
        if finding is None:
            return job, found
        job.history.append(history_line(finding))
        return job, with_doubts(found, [as_problem(finding)])

    def _fit(self, job: Job, log_others: float) -> tuple[Job, AutomaticRun]:
        fits = replace(self, log_others=log_others)
        repairs = Repairs(fits._from_start, fits._beyond)
        job, found = marginalized(job, self.names, self.run, fits._attempt, repairs=repairs)
        return replace(job, doubts=()), with_doubts(found, job.doubts)

    def _attempt(self, target: CompiledModel, mode: OnlyMode | None) -> Attempt[AutomaticRun]:
        is_searched = isinstance(target, MarginalModel)
        return as_attempt(self.job, self._ran(target, lambda x: x.run(mode, is_searched)))

    def _from_start(self, target: CompiledModel, start: Array) -> Attempt[AutomaticRun] | None:
        found = self._ran(target, lambda x: x.run_from(start)) if target.has_gradient else None
        return as_attempt(self.job, found) if found else None

    def _beyond(self, target: CompiledModel, draws: Array, leads: Array) -> Attempt[AutomaticRun]:
        return as_attempt(self.job, self._ran(target, lambda x: x.run_beyond(draws, leads)))

    def _ran(self, target: CompiledModel, work: Callable[[Strategy], Found]) -> Found:
        run, whole, rng = self.run, current_budget(), self.run.rng()
        with whole.within(math.inf, math.inf):  # without these there is no estimate
            self.job.check_room(2 * run.chains * self.draws, TOO_MANY, target.size)
            prior = prior_proposal(target, rng)
            is_safe = isinstance(target, MarginalModel) or target.is_concave or target.looped
            inside = None if is_safe else walled(target, prior, rng, run.cores)
        request = run, self.draws, self.tolerance, self.job.history
        strategy = Strategy(inside or target, prior, *request, log_others=self.log_others)
        # Drawing the latent values comes afterwards, and takes about twice an evaluation's guess.
        each = target.seconds_to_complete if isinstance(target, MarginalModel) else 0
        later, seconds = 2 * run.chains * self.draws * each / run.cores, whole.seconds_left
        with whole.within(whole.left, max(seconds - later, seconds / 2)):
            found = work(strategy)
        if found is None or inside is None:
            return found
        return with_doubts(found._replace(target=target), _at_walls(target, inside, found))


def _at_walls(target: CompiledModel, inside: Walled, found: AutomaticRun) -> list[str]:
    """Return a problem for each variable whose draws come near a wall."""
    reached = inside.reached_by(np.vstack([each.ordered()[0].points for each in found.reservoirs]))
    return [
        coded(
            "float_range",
            f"The posterior reaches values of {variable.name!r} at which the density is only "
            "rounding error, and those were left out. Give it a less vague prior.",
        )
        for variable in target.variables
        if reached[variable.slice].any()
    ]


def as_attempt(job: Job, found: AutomaticRun) -> Attempt[AutomaticRun]:
    """Return a run with the very particles that its result would hold."""
    (points, _, log_target), weighted = stored(job, found)
    target = cast(CompiledModel, found.target)
    return Attempt(found, target, points, weighted.log_weight, found.estimate, log_target)


def stored(job: Job, found: AutomaticRun) -> tuple[Particles, Weighted]:
    """Return the ``(chain, particle, ...)`` particles of a result, and their weights."""
    if keeps_every_draw(job, found):
        batches, clusters = zip(*((x.drawn.particles, x.group) for x in found.kept), strict=True)
        log_weight = np.stack([each.drawn.log_weight for each in found.kept])
    else:
        batches, clusters = zip(*(each.ordered() for each in found.reservoirs), strict=True)
        log_weight = np.repeat(found.chain_log_z[:, None], found.reservoirs[0].size, axis=1)
    particles = Particles(*map(np.stack, zip(*batches, strict=True)))
    return particles, Weighted(log_weight, np.stack(clusters), found.method == "smc")


def keeps_every_draw(job: Job, found: AutomaticRun) -> bool:
    """Say whether the estimate is the mean of the draws' weights, and a result can hold them."""
    if not found.is_plain or found.kept[0].group is None:
        return False
    width = max(job.width, job.compiled.size) + STATISTICS
    return found.estimate.draws * width <= MOST_KEPT_VALUES
