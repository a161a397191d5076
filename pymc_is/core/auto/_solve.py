"""The loop of `sample`: take the cheapest route, fit a proposal, run pilots, estimate and judge.

A run that fails a check leads to a better fit, and then to the next route. If none passes, the best
keeps its failure in its verdict.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymc_is._budget import BudgetExhausted, current_budget
from pymc_is.core._events import EventKind, History
from pymc_is.core._protocols import Runner
from pymc_is.core._thresholds import MAX_NOISE
from pymc_is.core.auto import _table
from pymc_is.core.auto._best_so_far import Candidate
from pymc_is.core.auto._design import Designer
from pymc_is.core.auto._goal import Goal
from pymc_is.core.auto._particle_control import ParticleControl
from pymc_is.core.auto._policy import POLICY, Policy
from pymc_is.core.auto._route import Route
from pymc_is.core.auto._search import Ending, Search
from pymc_is.core.auto._starts import Outcome, Setup, Start
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import with_problems
from pymc_is.core.estimators._two_sided import TwoSided, two_sided
from pymc_is.core.mcmc._moves import Walkers
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mcmc._rejuvenation import rejuvenated
from pymc_is.core.weights._log_weights import log_mean_exp

_UNCHECKED = Problem(
    "budget",
    "The budget ran out before an estimate had passed its checks. Raise `max_evaluations` or "
    "`max_seconds`.",
)


class NoDensity(ValueError):
    """None of the routes that were allowed has found the target's support."""


def solve(
    goal: Goal,
    runner: Runner,
    history: History,
    policy: Policy = POLICY,
    routes: Sequence[Route] | None = None,
    particles: ParticleControl | None = None,
) -> Candidate:
    """Return the first estimate that passes its checks, or else the best.

    It obeys the current budget, and raises `BudgetExhausted` if that ends before any estimate.
    It raises `TooCostly` before any step that would pass the most evaluations of the goal's hints.
    `particles` sets the noise of a particle filter.
    """
    search = Search(goal, runner, history, policy, particles)
    try:
        for start in _starts(search, _table.ROUTES if routes is None else routes):
            _pursue(search, start)
            if search.is_over:
                break
    except BudgetExhausted as limit:
        if search.best.found is None:
            raise
        history.add(EventKind.BROKEN_OFF, limit=limit)
        search.ending = Ending.BUDGET
    finally:
        history.route = ""
    if search.best.found is None:
        raise NoDensity("No draw had a positive density.")
    return _judged(search)


def _starts(search: Search, routes: Sequence[Route]) -> Iterator[Start]:
    """Yield the starts of each route that does not refuse, from the cheapest on."""
    target, history = search.target, search.history
    for route in sorted(routes, key=lambda route: route.evaluations(target)):
        if search.is_over:
            return
        history.route = route.name
        if reason := route.refusal(search):
            history.add(EventKind.ROUTE_REFUSED, reason=reason)
        else:
            search.afford(route.evaluations(target))
            history.add(EventKind.ROUTE_TAKEN, seconds=route.evaluations(target) * target.seconds)
            yield from route.locate(search)


def _pursue(search: Search, start: Start | None) -> None:
    """Fit to a start and estimate, and do so again for as long as a failure leads to another."""
    while start and (setup := start.fit(search)):
        fit = setup.fit
        components = len(fit.mixture.shares)
        search.history.add(EventKind.FITTED, components=components, efficiency=fit.efficiency)
        if fit.added:
            search.history.add(EventKind.MODES_ADDED, modes=fit.added)
        search.best.offer_draws(setup.target, fit.pilot)
        outcome = _estimate(search, setup) if setup.is_promising else None
        if outcome and search.particles and not search.ending:
            noise = search.particles.measure(outcome.run.draws.points, outcome.estimate.se)
            if not noise.is_tolerable:  # any run with less noise is to take its place
                search.best.demote()
        if search.is_over:
            return
        start = start.after(search, outcome)


def _estimate(search: Search, setup: Setup) -> Outcome:
    """Run pilots, and then the run that they call for, unless a new fit would serve better."""
    target, fit, known = setup.target, setup.fit, setup.known
    designer = Designer(
        target, fit, *search.needs(log_mean_exp(fit.pilot.log_weight)), search.policy
    )
    plan, finals = designer.first(setup.tuning, fit.seconds), 0
    # A call of a filter has such a fixed cost that all Markov chains should share it.
    together = search.particles is not None
    for _ in range(search.policy.max_runs):
        search.afford(plan.work)
        began = time.monotonic()
        search.allowed_error = designer.most_error(plan.design)
        run = two_sided(target, fit, plan.design, known, search.runner, search.goal.draws, together)
        if finals:  # this larger run on the same fit may see a fault that the last one missed
            search.best.demote()
        estimate = search.best.offer_run(target, run, setup.noise, plan.is_final)
        outcome = Outcome(run, estimate)
        _record(search.history, outcome, plan.is_final)
        finals += plan.is_final
        if plan.is_final and plan.is_cut:
            search.ending = Ending.BUDGET
        elif plan.is_final and not estimate.reliable and _gives_way(search, setup):
            search.ending = Ending.TOO_NOISY
        if search.is_sound and search.best.found and search.best.found.reservoirs is run.reservoirs:
            _move_apart(search, setup, run, designer.kept)
        is_hopeless = finals == 2 or {"missed_mass", "heavy_tail"} & set(estimate.codes)
        if search.is_over or (plan.is_final and is_hopeless):
            break
        if setup.may_refit and not estimate.reliable:
            break
        following = designer.after(run, time.monotonic() - began)
        if following is None:
            search.ending = Ending.BUDGET
            break
        plan, known = following, run.states.points[:, -1]
    return outcome


def _move_apart(search: Search, setup: Setup, run: TwoSided, wanted: int) -> None:
    """Rejuvenate the draws of a sound run, if they have many copies and it is worth the work."""
    found, target, fit, policy = search.best.found, setup.target, setup.fit, search.policy
    assert found is not None
    is_whole = found.is_plain and found.kept[0].group is not None
    if not fit.mixture.size or found.estimate.ess >= wanted * (0.75 if is_whole else 4):
        return
    budget, count = current_budget(), sum(each.size for each in run.reservoirs)
    work = max(policy.rejuvenation_seconds / target.seconds, budget.spent)
    work = min(work, budget.left / 4, budget.seconds_left / (4 * fit.seconds))
    moves = min(int(work / count / (1 + 6 * run.tuning.use_gradient)), policy.max_rejuvenations)
    if moves < 1 or wanted < count / 4:
        return
    rng, path = search.runner.rng(), GeometricPath(target, fit.proposal, search.runner.cores)
    reservoirs = []
    with np.errstate(all="ignore"):
        for each in run.reservoirs:
            assert each.particles is not None
            walkers = Walkers(path, 1.0, fit.mixture, each.particles, fit.maps)
            reservoirs.append(each.with_particles(rejuvenated(rng, walkers, run.tuning, moves)))
    search.best.found = found._replace(reservoirs=reservoirs, is_plain=False)


def _gives_way(search: Search, setup: Setup) -> bool:
    """Say whether to end at a failure. To run until one passes favours a low estimate."""
    return search.hints.has_reserve and setup.noise > MAX_NOISE


def _record(history: History, outcome: Outcome, is_final: bool) -> None:
    design = outcome.run.design
    history.add(
        EventKind.ESTIMATED if is_final else EventKind.PILOT,
        draws=design.draws,
        annealing=f", annealed in {design.stages} stages" if design.stages else "",
        walkers=design.walkers,
        states=design.states,
        beyond=1 - outcome.run.ratio.retained,
        log_z=outcome.estimate._rounded(),
    )
    if not outcome.estimate.reliable:
        history.add(EventKind.FAILED, codes=", ".join(outcome.estimate.codes))


def _judged(search: Search) -> Candidate:
    """Return the best candidate. One that has passed no check has an infinite error."""
    best, is_cut = search.best, search.ending is Ending.BUDGET
    assert best.found is not None
    stages = [run.stages for run in search.latest_tempered] or None
    found = best.found._replace(
        stages=stages, nan_share=search.nan_share, is_cut=is_cut, chains=best.chains
    )
    if best.standing and not (is_cut and found.estimate.problems):
        return found
    # The spread of a run that has not reached the mass says nothing of how far off it is.
    estimate = replace(found.estimate, se=math.inf)
    if search.ending is not Ending.TOO_NOISY:
        estimate = with_problems(estimate, [_UNCHECKED])
    return found._replace(estimate=estimate)
