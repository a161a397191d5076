"""The fits that one call of `sample` makes."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from pymc_is._budget import BudgetExhausted, current_budget
from pymc_is.core._events import EventKind
from pymc_is.core._particles import Particles
from pymc_is.core.auto._best_so_far import Candidate
from pymc_is.core.auto._goal import Goal, Hints
from pymc_is.core.auto._policy import Policy
from pymc_is.core.auto._solve import solve
from pymc_is.core.auto._strata import with_doubts
from pymc_is.core.auto._walls import Walled, walled
from pymc_is.core.auto.routes._hamiltonian import HAMILTONIAN
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._codes import Problem
from pymc_is.core.estimators._two_sided import MOST_KEPT_VALUES, STATISTICS
from pymc_is.latent._marginal import MarginalModel
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._reduced import Restriction
from pymc_is.proposals._prior import prior_proposal
from pymc_is.runtime._run import Run
from pymc_is.samplers._attempts import marginalized
from pymc_is.samplers._audit import UNCHECKED, Attempt, as_problem, audited
from pymc_is.samplers._job import Job
from pymc_is.samplers._latent import Names
from pymc_is.samplers._posterior_first import may_need_chains, with_chain_draws
from pymc_is.samplers._restrictions import restricted, restrictions_of

TOO_MANY = "Use fewer draws, or var_names."


@dataclass(frozen=True)
class Fits:
    """What the user asked for."""

    job: Job
    names: Names
    run: Run
    draws: int
    tolerance: float
    policy: Policy

    def answer(self) -> tuple[Job, Candidate]:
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
            self.job.history.add(EventKind.SPLIT_AGAIN, how=again)
            other_job, other = self._split(finer if finer != first else [])
        except BudgetExhausted:
            return job, found
        return (other_job, other) if other.estimate.reliable else (job, found)

    def _split(self, restrictions: list[Restriction]) -> tuple[Job, Candidate]:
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
        job.history.add(EventKind.AUDIT, finding=finding.phrase)
        return job, with_doubts(found, [as_problem(finding)])

    def _fit(self, job: Job, log_others: float) -> tuple[Job, Candidate]:
        has_reserve = may_need_chains(job.compiled)
        attempt = partial(self._attempt, log_others)
        with current_budget().reserving(self.policy.reserve_share if has_reserve else 0):
            policy = self.policy.for_tolerance(self.tolerance)
            job, found = marginalized(job, self.names, self.run, attempt, policy=policy)
        job, found = replace(job, doubts=()), with_doubts(found, job.doubts)
        is_short = "budget" in found.estimate.codes and not found.is_usable(self.policy.usable_ess)
        return with_chain_draws(job, found, self.run) if has_reserve and is_short else (job, found)

    def _attempt(
        self, log_others: float, target: CompiledModel, hints: Hints
    ) -> Attempt[Candidate]:
        run, whole = self.run, current_budget()
        is_marginal = isinstance(target, MarginalModel)
        with whole.within(math.inf, math.inf):  # without these there is no estimate
            self.job.check_room(2 * run.chains * self.draws, TOO_MANY, target.size)
            prior = prior_proposal(target)
            is_safe = is_marginal or hints.is_trial or target.is_concave or target.looped
            inside = None if is_safe else walled(target, prior, run.rng(), run.cores)
        routes = [HAMILTONIAN] if hints.is_trial else None
        goal = Goal(inside or target, prior, self.draws, self.tolerance, hints, log_others)
        # Drawing the latent values comes afterwards, and takes about twice an evaluation's guess.
        each = target.seconds_to_complete if isinstance(target, MarginalModel) else 0
        later, seconds = 2 * run.chains * self.draws * each / run.cores, whole.seconds_left
        with whole.within(whole.left, max(seconds - later, seconds / 2)):
            found = solve(goal, run, self.job.history, self.policy, routes)
        if inside:
            found = with_doubts(found._replace(target=target), _at_walls(target, inside, found))
        return as_attempt(self.job, found)


def _at_walls(target: CompiledModel, inside: Walled, found: Candidate) -> list[str]:
    """Return a problem for each variable whose draws come near a wall."""
    reached = inside.reached_by(np.vstack([each.ordered()[0].points for each in found.reservoirs]))
    return [
        Problem(
            "float_range",
            f"The posterior reaches values of {variable.name!r} at which the density is only "
            "rounding error, and those were left out. Give it a less vague prior.",
        )
        for variable in target.variables
        if reached[variable.slice].any()
    ]


def as_attempt(job: Job, found: Candidate) -> Attempt[Candidate]:
    """Return a run with the very particles that its result would hold."""
    (points, _, log_target), weighted = stored(job, found)
    target = cast(CompiledModel, found.target)
    weighted_points = points, weighted.log_weight
    return Attempt(found, target, *weighted_points, found.estimate, log_target, None, found.is_cut)


def stored(job: Job, found: Candidate) -> tuple[Particles, Weighted]:
    """Return the ``(chain, particle, ...)`` particles of a result, and their weights."""
    if keeps_every_draw(job, found):
        batches, clusters = zip(*((x.drawn.particles, x.group) for x in found.kept), strict=True)
        log_weight = np.stack([each.drawn.log_weight for each in found.kept])
    else:
        batches, clusters = zip(*(each.ordered() for each in found.reservoirs), strict=True)
        log_weight = np.repeat(found.chain_log_z[:, None], found.reservoirs[0].size, axis=1)
    particles = Particles(*map(np.stack, zip(*batches, strict=True)))
    return particles, Weighted(log_weight, np.stack(clusters), found.method == "smc")


def keeps_every_draw(job: Job, found: Candidate) -> bool:
    """Say whether the estimate is the mean of the draws' weights, and a result can hold them."""
    if not found.is_plain or found.kept[0].group is None:
        return False
    width = max(job.width, job.compiled.size) + STATISTICS
    return found.estimate.draws * width <= MOST_KEPT_VALUES
