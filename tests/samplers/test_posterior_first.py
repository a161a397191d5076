"""A run that ends on its budget still has a posterior, wherever there is a gradient."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_is as pmis
from pymc_is._budget import current_budget, spend
from pymc_is.core._events import EventKind
from tests.events import events
from tests.exact import QUIET, model_of

Y = np.random.default_rng(0).normal(0, 3, 400)
SD = np.geomspace(0.01, 1, 400)


def cut_short(model, **options):
    with pytest.warns(pmis.ReliabilityWarning, match="before the evidence was known"):
        fit = pmis.sample(500, model=model, max_seconds=None, **options, **QUIET)
    found = pmis.log_evidence(fit)
    assert found.codes == ("budget",) and found.se == np.inf
    assert fit["evidence"]["evaluations"] <= 1.05 * options["max_evaluations"]
    return fit


def assert_posterior_of_the_means(fit):
    [event] = events(fit, EventKind.CHAINS_ONLY)
    ess, draws = event.figures["ess"], fit["posterior"]["x"].values.reshape(-1, len(Y))
    assert ess > 100 and event.figures["r_hat"] < 1.2
    variance = 1 / (1 / 9 + SD**-2)
    white = (draws - variance * Y / SD**2) / np.sqrt(variance)
    # The largest of 400 errors passes 4.5 once in 370 runs.
    assert np.abs(white.mean(axis=0)).max() < 4.5 / ess**0.5
    assert abs(white.var() - 1) < 4 * (2 / ess / len(Y)) ** 0.5 + 1 / ess
    assert float(az.ess(fit, var_names="x")["x"].median()) > 100


def means():
    pm.Normal("y", pm.Normal("x", 0, 3, shape=len(Y)), SD, observed=Y)


def test_a_model_too_large_for_the_budget_gets_the_draws_of_gradient_chains():
    assert_posterior_of_the_means(cut_short(model_of(means), latent=(), max_evaluations=14_000))


def test_so_does_one_whose_latent_variables_use_up_the_budget(monkeypatch):
    def endless(*_, **__):
        while current_budget().left > -np.inf:
            spend(1000)

    monkeypatch.setattr("pymc_is.samplers._attempts.prepare", endless)
    assert_posterior_of_the_means(cut_short(model_of(means), max_evaluations=150_000))


def test_even_a_tiny_budget_gives_more_than_one_point():
    fit = cut_short(model_of(means), latent=(), max_evaluations=5000)
    assert len(np.unique(fit["posterior"]["x"].values[..., 0])) >= 8
