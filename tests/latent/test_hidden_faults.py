"""Integrals that go wrong where no curvature, or no early probe, shows it."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from pymc_is.latent import _tuning
from tests.events import integrals
from tests.exact import QUIET, assert_close, model_of


def test_blocks_with_a_kink_go_on_a_grid_first(no_trial):
    y = 0.5 * np.sin(np.arange(12.0))

    def build():
        pm.Normal("y", pm.Laplace("u", 0, pm.HalfNormal("tau"), shape=12), 0.4, observed=y)

    fit = pmis.sample(500, model=model_of(build), **QUIET)
    tau, share = np.arange(0.0005, 3, 0.001), (np.arange(2000) + 0.5) / 2000
    u = tau[:, None] * stats.laplace.ppf(share)
    each = np.array([stats.norm.pdf(value, u, 0.4).mean(axis=1) for value in y])
    assert integrals(fit)[0] == "grid"
    exact = np.log(each.prod(axis=0) @ stats.halfnorm.pdf(tau) * 0.001)
    assert_close(pmis.log_evidence(fit), exact, 0.02)


@pytest.mark.slow
def test_rounding_in_an_exact_integral_is_refused_at_the_draws(monkeypatch):
    rng = np.random.default_rng(3)
    y = rng.normal(0, 1e4, (10, 1)) + rng.normal(0, 1e-3, (10, 3))

    def build(is_centred):
        mu, tau = pm.Normal("mu", 0, 1e4), pm.HalfNormal("tau", 1e4)
        u = pm.Normal("u", *((mu, tau) if is_centred else (0, 1)), shape=(10, 1))
        pm.Normal("y", u if is_centred else mu + tau * u, pm.HalfNormal("s"), observed=y)

    centred = pmis.log_evidence(pmis.sample(model=model_of(lambda: build(True)), **QUIET))
    monkeypatch.setattr(_tuning, "with_best_effort", lambda marginal, *_: (marginal, 0.0))
    fit = pmis.sample(model=model_of(lambda: build(False)), **QUIET)
    assert integrals(fit) == ["exact", "exact"]
    assert_close(pmis.log_evidence(fit), centred.value, 0.005, slack=4 * centred.se)
