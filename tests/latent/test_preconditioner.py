"""Chains on a field that is too large to be whitened as one block."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from examples.benchmarks.applied_models import quadrature
from pymc_is.core.mcmc._warm_up import WarmUp
from pymc_is.latent import _layers
from pymc_is.latent._dynamics import dynamics_of
from pymc_is.model._compiled import compile_model
from tests.events import routes
from tests.exact import QUIET, assert_close, model_of

SIZE = 30
RING = np.roll(np.eye(SIZE, dtype=int), 1, axis=0) + np.roll(np.eye(SIZE, dtype=int), -1, axis=0)
Y = np.sin(np.arange(SIZE) / 3) + np.random.default_rng(0).normal(0, 0.6, SIZE)


def field_and_noise():
    field = pm.LogNormal("tau", -1, 0.3) * pm.ICAR("field", RING)
    noise = pm.LogNormal("sigma", -1, 0.3) * pm.Normal("noise", shape=SIZE)
    pm.Normal("y", field + noise, 0.4, observed=Y)


def exact_log_evidence():
    precision, axes = np.linalg.eigh(2 * np.eye(SIZE) - RING + 1 / (0.001 * SIZE) ** 2)

    def log_density(log_tau, log_sigma):
        sd = np.sqrt(np.exp(2 * log_tau) / precision + np.exp(2 * log_sigma) + 0.4**2)
        prior = stats.norm.logpdf(np.c_[log_tau, log_sigma], -1, 0.3).sum(axis=1)
        return prior + stats.norm.logpdf(Y @ axes, 0, sd).sum(axis=1)

    return quadrature(log_density, (-3, 1), (-3, 1), n=41)


@pytest.fixture(autouse=True)
def small_dense_layers(monkeypatch):
    monkeypatch.setattr(_layers, "LARGEST_DENSE", SIZE - 1)


def test_the_map_is_undone_and_its_jacobian_and_force_are_right():
    model, rng, step = compile_model(model_of(field_and_noise)), np.random.default_rng(0), 1e-5
    warm = WarmUp(dynamics_of(model), rng.uniform(-1, 1, (64, model.size)), rng, 1)
    with np.errstate(all="ignore"):
        assert warm.run()
    target, white = warm.target, rng.normal(size=(1, model.size))
    numbers = target.whitening.conditioning
    assert numbers.slopes.any() and warm.step > 0.5  # the field alone spans sds of 0.005 to 5
    here, up, down = (target.at(white + x * step * np.eye(model.size)) for x in (0, 1, -1))
    plain, _ = target.dynamics.preconditioner.forward(numbers, here.points, here.scores, 1)
    np.testing.assert_allclose(target.whitening.white(plain)[0], white[0], atol=1e-8)
    slope = (up.log_density - down.log_density) / (2 * step)
    np.testing.assert_allclose(here.force[0] - white[0], slope, atol=1e-5)
    log_jacobian = np.linalg.slogdet((up.points - down.points) / (2 * step))[1]
    expected = model.terms(here.points[:1]).sum() + log_jacobian
    assert here.log_density[0] == pytest.approx(expected, abs=1e-5)


def test_the_evidence():
    model = model_of(field_and_noise)
    fit = pmis.sample(500, model=model, latent=(), **QUIET)
    assert routes(fit) == ["Hamiltonian"] and dynamics_of(compile_model(model)).preconditioner
    assert_close(pmis.log_evidence(fit), exact_log_evidence(), 0.02)
