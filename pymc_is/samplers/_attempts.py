"""Run an algorithm on a model's global variables, or else on all, until the audit is passed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from pymc_is._budget import BudgetExhausted, TooCostly, current_budget
from pymc_is.core._events import EventKind
from pymc_is.core._protocols import Rng
from pymc_is.core.auto._goal import Hints, Leads
from pymc_is.core.auto._policy import POLICY, Policy
from pymc_is.core.auto._solve import NoDensity
from pymc_is.core.errors._codes import Problem
from pymc_is.latent._dynamics import dynamics_of
from pymc_is.latent._guards import Objection, Probes, objection
from pymc_is.latent._marginal import MarginalModel
from pymc_is.latent._nodes import Unsuitable, listed, refusal
from pymc_is.latent._plateaus import with_plateaus
from pymc_is.latent._structure import LatentPlan
from pymc_is.latent._tabulation import prepare_grid, retabulated
from pymc_is.latent._tuning import ModeShape, Prepared, prepare, retuned
from pymc_is.model._compiled import CompiledModel
from pymc_is.proposals._prior import prior_proposal
from pymc_is.runtime._run import Run
from pymc_is.samplers._audit import UNCHECKED, Attempt, as_problem, audited
from pymc_is.samplers._costs import trial_evaluations
from pymc_is.samplers._job import Job
from pymc_is.samplers._latent import Names, Way, latent_plans, ways_of
from pymc_is.samplers._lower_bounds import LowerBounds

T = TypeVar("T")


def marginalized(
    job: Job,
    names: Names,
    run: Run,
    attempt: Callable[[CompiledModel, Hints], Attempt[T]],
    proposal: Any = "adaptive",
    *,
    exact: bool = False,
    policy: Policy | None = None,
    joint_first: Callable[[LatentPlan], bool] = lambda plan: False,
) -> tuple[Job, T]:
    """Return what `attempt` finds on the first target that passes the checks, and its job.

    With `exact`, an estimate must have no noise, so that what is stored does not depend on its
    tuning. With a `policy`, the attempt follows every kind of hint, and not only a mode.
    An attempt without one gets the whole model first if `joint_first` says so of the best plan.
    Where the user gave the `names` there is no other target: a failure is an error before a
    run, and a problem in the verdict after one.
    """
    plans = latent_plans(job.compiled, names, proposal, sums_counts=policy is not None)
    attempts = _Attempts(job, run, attempt, bool(names), exact, policy)
    is_trial = plans and not names and joint_first(plans[0])
    return (is_trial and attempts.jointly_if_precise()) or attempts.first_sound(plans)


@dataclass
class _Attempts(Generic[T]):
    """The attempts of one call, and what the failed ones have shown."""

    job: Job
    run: Run
    attempt: Callable[[CompiledModel, Hints], Attempt[T]]
    is_given: bool
    exact: bool
    policy: Policy | None

    def __post_init__(self) -> None:
        self._joint = self.job.compiled
        #: Points of the whole model where mass was missed, and the answers that missed some.
        self._leads = np.empty((0, self._joint.size))
        self._bounds = LowerBounds(self._joint, self.run)
        #: The latest answer, with the problem that it has unless it is cleared or replaced.
        self._held: tuple[Attempt[T], str] | None = None
        self._reason = ""
        self._have_chains_run = False

    def first_sound(self, plans: list[LatentPlan]) -> tuple[Job, T]:
        try:
            if outcome := self._by_chains(plans):
                return self._returned(outcome)
        except BudgetExhausted:
            if not self._held:
                raise
            return self._returned(*self._held)
        try:
            for plan in plans:
                if outcome := self._by_plan(plan):
                    return self._returned(outcome)
        except BudgetExhausted as limit:
            self.job.history.add(EventKind.PLAN_BROKEN_OFF, names=listed(plan.names), limit=limit)
            if self._held:
                return self._returned(*self._held)
        else:
            if self.is_given and self._held:
                return self._returned(*self._held)
            if self.is_given:
                raise ValueError(self._reason)
        try:
            outcome = self._jointly(is_audited=bool(plans or self.policy))
        except BudgetExhausted:
            if not self._held:
                raise
            outcome = None
        if outcome:
            return self._returned(outcome)
        assert self._held is not None
        return self._returned(*self._held)

    def jointly_if_precise(self) -> tuple[Job, T] | None:
        outcome = self.attempt(self._joint, Hints())
        is_precise = outcome.estimate.reliable and outcome.estimate.se <= POLICY.trial_error
        return self._returned(outcome) if is_precise and self._is_settled(outcome) else None

    def _returned(self, outcome: Attempt[T], doubt: str = "") -> tuple[Job, T]:
        marginal = outcome.target if isinstance(outcome.target, MarginalModel) else None
        return replace(self.job, marginal=marginal, doubts=(doubt,) if doubt else ()), outcome.found

    def _by_plan(self, plan: LatentPlan) -> Attempt[T] | None:
        try:
            ways = ways_of(self._joint, plan, self.is_given)
            for way in ways:
                try:
                    if outcome := self._by_way(way):
                        return outcome
                except Unsuitable as reason:
                    self._refuse(way.marginal.names, reason, way)
        except Unsuitable as reason:
            self._refuse(plan.names, reason)
        return None

    def _refuse(self, names: tuple[str, ...], reason: Unsuitable, way: Way | None = None) -> None:
        phrase = f"on a grid, {reason}" if way and way.on_grid else str(reason)
        self._reason = f"{refusal(names, phrase)} Name others in `latent`, or none with latent=()."
        kind = EventKind.NOT_AT_MODE if way and way.in_reserve else EventKind.NOT_INTEGRATED
        self.job.history.add(kind, names=listed(names), reason=phrase)
        if self._held and self._held[1] == UNCHECKED:
            self._held = self._held[0], Problem("latent_integral", self._reason)

    def _by_chains(self, plans: list[LatentPlan]) -> Attempt[T] | None:
        """Give Hamiltonian chains on all the variables a trial, if they look the cheaper."""
        if not (plans and self.policy) or self.is_given:
            return None
        most = trial_evaluations(self._joint, plans[0], self.policy)
        if not most:
            return None
        hints = Hints(dynamics=dynamics_of(self._joint), is_searched=True, most_evaluations=most)
        try:
            outcome = self.attempt(self._joint, hints._replace(is_trial=True))
        except TooCostly:
            self.job.history.add(EventKind.TOO_COSTLY, evaluations=most)
        except NoDensity:
            pass
        else:
            self._have_chains_run = True
            if outcome.estimate.reliable and self._is_settled(outcome):
                return outcome
            if outcome.is_cut and not outcome.estimate.reliable:
                return outcome
            if outcome.estimate.codes == ("divergences",):  # such chains can only lack mass
                self._bounds.add(outcome)
            self._held = self._held or (outcome, "")
        self.job.history.add(EventKind.JOINT_GIVEN_UP)
        return None

    def _by_way(self, way: Way) -> Attempt[T] | None:
        """Return an answer that needs no other way, or None. Raises `Unsuitable`."""
        marginal, rng, cores = way.marginal, self.run.rng(), self.run.cores
        if self.exact and not marginal.is_exact:
            raise Unsuitable("with a checkpoint, they must be normal or discrete")
        self.run.progress.phase("integrating out latent variables")
        prior = prior_proposal(marginal)
        on_grid = partial(prepare_grid, marginal, prior, rng, cores)
        if way.on_grid:
            ready = on_grid(self._leads)
        else:
            ready = prepare(marginal, prior, rng, cores, way.in_reserve)
        # On a concave conditional, a finer lattice mends noise for less than a grid would.
        has_reserve = way.in_reserve and not marginal.integrator.is_proved
        outcome = self._checked(ready, rng, Hints(has_reserve=has_reserve))
        if way.in_reserve and self.policy and {*outcome.estimate.codes} - {"budget", "imprecise"}:
            self._lead_from(outcome, rng)
            return None
        for _ in range((self.policy or POLICY).max_repairs):
            if self._is_settled(outcome):
                return outcome
            # Only a grid can add modes of the latent variables. Without them, the globals lack one.
            if not (len(self._leads) and (way.on_grid or marginal.integrator.is_proved)):
                return None
            draws, points = (
                outcome.flat[outcome.rows(rng, 1000)],
                self._leads[:, marginal.is_global],
            )
            if way.on_grid:
                ready = on_grid(self._leads)
            is_new = ((points < draws.min(axis=0)) | (points > draws.max(axis=0))).any(axis=1)
            if way.on_grid and is_new.mean() < 0.1:
                outcome = self._checked(ready, rng, Hints())
            elif self.policy and marginal.size:
                outcome = self._checked(ready, rng, Hints(leads=Leads(draws, points)))
            else:
                return None
        return outcome if self._is_settled(outcome) else None

    def _lead_from(self, outcome: Attempt[T], rng: Rng) -> None:
        """Hold a flagged answer, and take its draws as leads: a rare, huge weight shows a mode."""
        marginal, points = outcome.target, outcome.flat[outcome.rows(rng, 64)]
        assert isinstance(marginal, MarginalModel)
        whole, _ = marginal.complete(points, marginal.draw_keys(points, rng), self.run.cores)
        self._leads = np.vstack([self._leads, whole[np.isfinite(whole).all(axis=1)]])
        if self._held and self._held[0] is outcome:
            self._held = outcome, ""

    def _checked(self, ready: Prepared, rng: Rng, hints: Hints) -> Attempt[T]:
        """Run, and check the conditional at the draws. If it fails, tune it there for one more."""
        for is_last in (False, True):
            for event in ready.events:
                self.job.history.add(event.kind, **event.figures)
            mode = None if hints.leads else ready.mode
            outcome = self.attempt(ready.marginal, hints._replace(mode=mode, is_searched=True))
            self._hold(outcome)
            marginal, probes = outcome.target, outcome.probes(rng)
            assert isinstance(marginal, MarginalModel)
            fault = objection(marginal, probes, rng, self.run.cores)
            if not fault:
                break
            if fault.loses_mass and outcome.estimate.reliable:
                self._bounds.add(outcome)
            if is_last:
                raise Unsuitable(fault.phrase)
            ready = self._retuned(marginal, ready.shape, probes, fault, rng)
        return outcome

    def _retuned(
        self,
        marginal: MarginalModel,
        shape: ModeShape | None,
        probes: Probes,
        fault: Objection,
        rng: Rng,
    ) -> Prepared:
        """Tune the conditional where it failed, or raise `Unsuitable` if it still fails there.

        A new run could hide that, since its draws would keep away from the place.
        """
        cores = self.run.cores
        with np.errstate(all="ignore"):
            marginal = with_plateaus(marginal, np.vstack(probes), rng, cores)
        if marginal.is_exact and marginal.limits is None:  # there is nothing else to tune
            raise Unsuitable(fault.phrase)
        self.job.history.add(EventKind.OBJECTION, reason=fault.phrase)
        again = retabulated if marginal.table else retuned
        wider = probes._replace(rim=np.vstack([probes.rim, probes.beyond_rim()]))
        ready = again(marginal, shape, wider, rng, cores)
        if still := objection(ready.marginal, probes, rng, cores):
            raise Unsuitable(still.phrase)
        return ready

    def _jointly(self, is_audited: bool) -> Attempt[T] | None:
        has_chains = self.policy and self._joint.size > self.policy.max_weighted_size
        dynamics = dynamics_of(self._joint) if has_chains and not self._have_chains_run else None
        outcome = self.attempt(self._joint, Hints(dynamics=dynamics))
        if not is_audited:
            return outcome
        for _ in range((self.policy or POLICY).max_repairs):
            if self._is_settled(outcome):
                return outcome
            if not (self.policy and len(self._leads)):
                return None
            draws = outcome.flat[outcome.rows(self.run.rng(), 1000)]
            outcome = self.attempt(
                self._joint, Hints(leads=Leads(draws, self._leads), is_searched=True)
            )
        return outcome if self._is_settled(outcome) else None

    def _hold(self, outcome: Attempt[T]) -> None:
        """Keep an answer to fall back on, unless it was cut short and an earlier one was not."""
        if self._held is None or math.isfinite(outcome.estimate.se):
            self._held = outcome, UNCHECKED

    def _is_settled(self, outcome: Attempt[T]) -> bool:
        """Audit an answer, and say whether it is the one to return.

        One that is flagged already needs no audit, but gives way to an earlier one if cut short.
        """
        estimate = outcome.estimate
        self._hold(outcome)
        if not estimate.reliable:
            assert self._held is not None
            if self._held[0] is not outcome and "budget" in estimate.codes:
                is_late = current_budget().seconds_left < 0
                raise BudgetExhausted("max_seconds" if is_late else "max_evaluations")
            return True
        marginal = outcome.target if isinstance(outcome.target, MarginalModel) else None
        is_repaired, earlier = len(self._leads) > 0, self.job.earlier
        finding = self._bounds.finding(outcome) or audited(
            self._joint, marginal, outcome, self.run, is_repaired=is_repaired, earlier=earlier
        )
        if finding is None:
            return True
        self.job.history.add(EventKind.AUDIT, finding=finding.phrase)
        self._held = outcome, as_problem(finding)
        if finding.leads is not None:
            self._leads = np.vstack([self._leads, finding.leads])
            self._bounds.add(outcome)
        return False
