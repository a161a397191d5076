"""`sample` finds the structure of each family, and gets its exact answer."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from pymc_is.core._events import EventKind
from pymc_is.core.auto._policy import Policy
from pymc_is.latent._nodes import Unsuitable
from tests.events import events, integrals, routes
from tests.exact import QUIET, assert_close
from tests.latent.families import COUPLED, FAMILIES

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
@pytest.mark.parametrize("name", FAMILIES)
def test_evidence_and_scale(no_trial, name):
    build, exact, phrase = FAMILIES[name]
    model, answer = build(), exact()
    fit = pmis.sample(1000, model=model, **QUIET)
    assert any(phrase in each.figures["how"] for each in events(fit, EventKind.INTEGRATED))
    assert not events(fit, EventKind.NOT_INTEGRATED)
    assert_close(pmis.log_evidence(fit), answer.log_z, 0.02)
    assert_close(pmis.expectation(fit, "tau"), answer.mean, 0.03 * answer.mean)
    # The error of a small share depends on the share, so it is taken at the exact one.
    share = pmis.expectation(fit, lambda x: x["tau"] < answer.quantile)
    se = share.se * np.sqrt(0.025 * 0.975 / (share.value * (1 - share.value)))
    assert_close(replace(share, se=se), 0.025, 0.005)
    for variable in model.free_RVs:
        assert np.isfinite(fit["posterior"][variable.name]).all()


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
@pytest.mark.parametrize("name", FAMILIES)
def test_the_default_route(name):
    build, exact, _ = FAMILIES[name]
    fit, answer = pmis.sample(1000, model=build(), **QUIET), exact()
    assert_close(pmis.log_evidence(fit), answer.log_z, 0.02)
    assert_close(pmis.expectation(fit, "tau"), answer.mean, 0.03 * answer.mean)


@pytest.mark.parametrize("is_patient", [True, False])
def test_chains_come_before_an_integral_unless_they_cost_too_much(monkeypatch, is_patient):
    policy = Policy() if is_patient else Policy(trial_evaluations=1000)
    monkeypatch.setattr("pymc_is.samplers._automatic.POLICY", policy)
    build, exact, _ = next(each for each in FAMILIES.values() if each[2] == COUPLED)
    fit = pmis.sample(1000, model=build(), **QUIET)
    assert bool(events(fit, EventKind.JOINT_GIVEN_UP)) != is_patient
    assert integrals(fit) == ([] if is_patient else ["annealing"])
    assert_close(pmis.log_evidence(fit), exact().log_z, 0.03)


def test_labels_never_go_to_gradient_chains():
    build, exact, _ = FAMILIES["binomial_walk"]
    y = np.linspace(-1, 2, 10)
    with build() as model:
        pm.Normal("other", pm.Bernoulli("label", 0.3, shape=10), observed=y)
    labels = np.log(0.7 * stats.norm.pdf(y) + 0.3 * stats.norm.pdf(y, 1)).sum()
    fit = pmis.sample(1000, model=model, **QUIET)
    assert "Hamiltonian" not in routes(fit)
    assert_close(pmis.log_evidence(fit), exact().log_z + labels, 0.03)


def test_a_climb_that_goes_astray_does_not_discard_the_plan(no_trial, monkeypatch):
    def astray(*_):
        raise Unsuitable("Newton's method did not find their mode")

    monkeypatch.setattr("pymc_is.latent._centring._climbed_in_turns", astray)
    build, exact, _ = FAMILIES["binomial_walk"]
    fit = pmis.sample(1000, model=build(), **QUIET)
    assert integrals(fit) == ["annealing"] and routes(fit) == ["given mode"]
    assert_close(pmis.log_evidence(fit), exact().log_z, 0.03)
