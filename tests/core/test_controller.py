"""The controller of `sample`, on targets that are plain NumPy functions of mass 1."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from pymc_is._budget import Budget, BudgetExhausted, TooCostly, current_budget, spend
from pymc_is.core._events import EventKind, History
from pymc_is.core._protocols import Draws, Proposal
from pymc_is.core.auto._goal import Goal, Hints, Leads
from pymc_is.core.auto._policy import POLICY, Policy
from pymc_is.core.auto._route import Route
from pymc_is.core.auto._solve import solve
from pymc_is.core.auto._starts import FromModes
from pymc_is.core.auto._table import ROUTES
from pymc_is.core.errors._codes import Problem
from pymc_is.core.estimators._two_sided import two_sided
from pymc_is.core.mixtures._covariance import diagonal
from pymc_is.core.mixtures._student_t import Component, StudentTMixture
from pymc_is.core.modes._known_mode import MeasuredTarget, OnlyMode
from tests.core.stubs import InTurn, dynamics_of

#: The chains' fit to a normal is exact, which leaves only this.
ROUNDING = 1e-12


class Normals:
    """Equal unit normals, centred on each of `centres` in all coordinates."""

    term_names, seconds, subset, is_concave = ("all",), 1e-5, None, False

    def __init__(self, size, centres=(1.0,), has_gradient=True):
        self.size, self.centres, self.has_gradient = size, np.array(centres), has_gradient
        self.discrete = self.transformed = np.zeros(size, bool)
        self.variables = [SimpleNamespace(slice=slice(0, size))]

    def _parts(self, points):
        offsets = points[:, None] - self.centres[:, None]
        constant = self.size / 2 * math.log(math.tau) + math.log(len(self.centres))
        return offsets, -np.square(offsets).sum(axis=2) / 2 - constant

    def terms(self, points, threads=1):
        spend(len(points))
        return np.logaddexp.reduce(self._parts(points)[1], axis=1, keepdims=True)

    def gradient(self, points, coefficients, threads=1):
        offsets, each = self._parts(points)
        slope = -np.einsum("nk,nkd->nd", special.softmax(each, axis=1), offsets)
        return self.terms(points), coefficients[0] * slope

    def mixture(self, *centres):
        unit = diagonal(np.ones(self.size))
        components = tuple(Component(np.full(self.size, centre), unit) for centre in centres)
        shares = np.full(len(centres), 1 / len(centres))
        return StudentTMixture(components, shares, 8.0, self.discrete)


class Wide(Proposal):
    def __init__(self, size):
        self.size = size

    def draw(self, rng, n):
        return Draws(rng.normal(0, 5, (n, self.size)))

    def log_density(self, points, terms):
        return stats.norm.logpdf(points, 0, 5).sum(axis=1)


def with_dynamics(target, hints=None):
    return (hints or Hints())._replace(
        dynamics=dynamics_of(target) if target.has_gradient else None
    )


class Solved:
    def __init__(self, target, hints=None, evaluations=math.inf, tolerance=0.05, **options):
        self.history = History()
        goal = Goal(target, Wide(target.size), 100, tolerance, with_dynamics(target, hints))
        with Budget(evaluations) as self.budget:
            self.found = solve(goal, InTurn(), self.history, **options)

    def of(self, kind):
        return [event for event in self.history.events if event.kind is kind]

    @property
    def routes(self):
        return [event.route for event in self.of(EventKind.ROUTE_TAKEN)]

    def assert_right(self):
        estimate = self.found.estimate
        assert estimate.reliable and abs(estimate.value) - ROUNDING < 4 * estimate.se < 0.2


def without(*names):
    return [route for route in ROUTES if route.name not in names]


@pytest.mark.parametrize(
    ("target", "route"),
    [
        (Normals(2), "Laplace"),
        (Normals(10), "Hamiltonian"),
        (Normals(10, has_gradient=False), "Laplace"),
        (Normals(2, (-4, 4)), "tempering"),
    ],
)
def test_the_cheapest_route_that_does_not_refuse_is_taken(target, route):
    solved = Solved(target)
    assert solved.routes == [route]
    solved.assert_right()


def test_each_route_that_is_passed_over_says_why():
    refused = Solved(Normals(2, (-4, 4))).of(EventKind.ROUTE_REFUSED)
    reasons = {event.route: event.figures["reason"] for event in refused}
    assert set(reasons) == {route.name for route in without("tempering")}
    assert reasons["Laplace"] == "there is no single smooth mode"


def test_the_order_of_the_table_does_not_matter():
    first, second = (Solved(Normals(2), routes=each) for each in (ROUTES, ROUTES[::-1]))
    assert first.found.estimate.value == second.found.estimate.value


def test_without_a_route_the_next_serves():
    solved = Solved(Normals(2), routes=without("Laplace"))
    assert solved.routes == ["tempering"]
    solved.assert_right()


def test_a_new_route_is_one_more_row():
    """Nothing but this function knows of the route, and the loop does all the rest."""
    target = Normals(2, (-4, 4))
    oracle = Route(
        "oracle", lambda _: None, lambda _: 1, lambda _: [FromModes(target.mixture(-4, 4))]
    )
    solved = Solved(target, routes=[*ROUTES, oracle])
    assert solved.routes == ["oracle"] and solved.of(EventKind.ESTIMATED)[0].route == "oracle"
    solved.assert_right()


def test_a_route_that_finds_nothing_gives_way():
    blind = Route("blind", lambda _: None, lambda _: 1, lambda _: [])
    assert Solved(Normals(2), routes=[*ROUTES, blind]).routes == ["blind", "Laplace"]


def test_a_known_mode_spares_the_search():
    target = Normals(2)
    solved = Solved(target, Hints(OnlyMode.of(target, target.mixture(1))))
    assert solved.routes == ["given mode"] and not solved.of(EventKind.ONE_MODE)
    solved.assert_right()


def test_a_fit_that_is_not_worth_a_run_gets_none_and_the_next_attempt_has_its_own_target():
    target, asked = Normals(2), []

    def target_for(attempt):
        asked.append(attempt)
        return MeasuredTarget(target)

    hints = Hints(OnlyMode(target.mixture(1), (), target_for, attempts=2), is_searched=True)
    solved = Solved(target, hints, policy=Policy(min_efficiency=1))
    assert set(asked) == {0, 1} and len(solved.of(EventKind.TRIED_AGAIN)) == 1
    assert {event.route for event in solved.of(EventKind.ESTIMATED)} == {"tempering"}
    solved.assert_right()


def test_leads_add_the_mode_that_an_answer_lacked():
    rng = np.random.default_rng(1)
    leads = Leads(rng.normal(1, 1, (500, 2)), rng.normal(60, 1, (8, 2)))
    solved = Solved(Normals(2, (1, 60)), Hints(leads=leads, is_searched=True))
    assert solved.routes == ["leads"]
    solved.assert_right()


def test_chains_need_no_search_for_modes():
    solved = Solved(Normals(10), Hints(is_searched=True))
    assert solved.routes == ["Hamiltonian"] and not solved.of(EventKind.ONE_MODE)
    solved.assert_right()


@pytest.mark.parametrize("target", [Normals(2), Normals(10), Normals(2, (-4, 4))])
def test_a_goal_is_given_up_before_it_costs_more_than_it_is_worth(target):
    free = Solved(target)
    ample = Solved(target, Hints(most_evaluations=4 * free.budget.spent))
    assert ample.found.estimate.value == free.found.estimate.value
    hints = with_dynamics(target, Hints(most_evaluations=free.budget.spent / 2))
    goal = Goal(target, Wide(target.size), 100, 0.05, hints)
    with Budget() as budget, pytest.raises(TooCostly):
        solve(goal, InTurn(), History())
    assert budget.spent < free.budget.spent


@pytest.mark.parametrize("has_reserve", [True, False])
def test_a_failed_run_on_a_noisy_target_gives_way_to_a_reserve(monkeypatch, has_reserve):
    def failing(*args):
        run = two_sided(*args)
        weights = replace(run.weights, problems=(Problem("heavy_tail", "Heavy."),))
        return run._replace(weights=weights)

    monkeypatch.setattr("pymc_is.core.auto._solve.two_sided", failing)
    target = Normals(2)
    mode = OnlyMode(target.mixture(1), (), lambda _: MeasuredTarget(target, 0.05))
    solved = Solved(target, Hints(mode, is_searched=True, has_reserve=has_reserve))
    assert (len(solved.of(EventKind.ESTIMATED)) == 1) == has_reserve
    assert solved.found.estimate.codes == (("heavy_tail",) if has_reserve else ())


def test_events_count_the_evaluations_so_far():
    solved = Solved(Normals(2))
    counts = [event.evaluations for event in solved.history.events]
    assert counts == sorted(counts) and counts[0] == 0 and counts[-1] == solved.budget.spent


def test_history_has_a_line_for_each_event_but_the_choice_of_routes():
    solved = Solved(Normals(2))
    silent = len(solved.of(EventKind.ROUTE_REFUSED)) + len(solved.routes)
    lines = solved.history.rendered().splitlines()
    assert len(lines) == len(solved.history.events) - silent
    assert lines[0] == "A mode search from 48 starts found one mode."


def test_a_budget_that_ends_in_the_search_leaves_an_infinite_error():
    solved = Solved(Normals(2, (-4, 4)), evaluations=5000)
    assert solved.found.is_cut and solved.found.estimate.se == math.inf
    assert "budget" in solved.found.estimate.codes and solved.of(EventKind.BROKEN_OFF)


def test_a_budget_that_cuts_the_final_run_down_leaves_an_honest_error():
    solved = Solved(Normals(2), evaluations=60_000, tolerance=1e-6)
    assert solved.found.is_cut and solved.budget.spent <= 63_000
    solved.assert_right()


def test_a_larger_run_that_fails_a_check_discredits_a_smaller_one_that_passed(monkeypatch):
    runs = []

    def imprecise_and_then_failing(*arguments):
        run = two_sided(*arguments)
        problems = (Problem("poor_mixing", "Stuck."),) * len(runs)
        estimate = replace(run.ratio.estimate, se=0.06 + 0.01 * len(runs), problems=problems)
        runs.append(run._replace(ratio=run.ratio._replace(estimate=estimate)))
        return runs[-1]

    monkeypatch.setattr("pymc_is.core.auto._solve.two_sided", imprecise_and_then_failing)
    only = [route for route in ROUTES if route.name == "Laplace"]
    solved = Solved(Normals(2), routes=only, policy=Policy(max_fits=1))
    assert len(solved.of(EventKind.ESTIMATED)) >= 2
    assert "poor_mixing" in solved.found.estimate.codes


def test_the_states_of_settled_chains_outlast_the_budget():
    spent = Solved(Normals(10)).of(EventKind.CHAINS_SETTLED)[0].evaluations
    found = Solved(Normals(10), evaluations=spent).found
    assert found.estimate.se == math.inf
    np.testing.assert_allclose(found.chains.points.mean(axis=(0, 1)), 1, atol=4 / 128**0.5)


def test_a_reserve_is_kept_from_the_work_until_it_is_released():
    with Budget(1000) as whole:
        with whole.reserving(0.3), pytest.raises(BudgetExhausted):
            spend(800)
        assert whole.left == 1000
        with whole.reserving(0.3), whole.within(whole.left, math.inf):
            assert current_budget().left == 700
            current_budget().release()
            current_budget().release()
            spend(800)
            assert current_budget().left == 200
        assert whole.left == 200


def test_a_usable_posterior_releases_the_reserve():
    goal = Goal(Normals(2), Wide(2), 100, 1e-6)
    with Budget(60_000) as whole, whole.reserving(0.5):
        solve(goal, InTurn(), History(), POLICY)
    assert whole.spent > 45_000
