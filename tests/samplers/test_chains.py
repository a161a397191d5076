"""`sample` by Hamiltonian chains on all the variables."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is.core._events import EventKind
from pymc_is.core.errors._codes import Problem
from pymc_is.core.estimators import _annealed_bridge
from pymc_is.latent._marginal import MarginalModel
from tests.events import events, integrals, routes
from tests.exact import QUIET, assert_close, model_of


def varying_slopes():
    """With no data, the log evidence is 0 and the posterior is the prior."""
    chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=3, sd_dist=pm.Gamma.dist(6, 6, shape=3))
    z = pm.Logistic("z", pm.Normal("mean", 3, 1, shape=3), shape=(20, 3))
    pm.Deterministic("slopes", z @ chol.T)


def test_evidence_means_and_distinct_draws():
    fit = pmis.sample(500, model=model_of(varying_slopes), latent=(), **QUIET)
    assert routes(fit) == ["Hamiltonian"]
    assert_close(pmis.log_evidence(fit), 0, 0.02)
    assert_close(pmis.expectation(fit, "mean"), 3, 0.1)
    assert len(np.unique(fit["posterior"]["mean"].values[..., 0])) > 0.7 * 2000


def test_more_than_sixty_global_values_and_a_scan():
    size, y = 70, 1.5

    def build():
        steps = pm.Normal("steps", shape=size)
        level = pytensor.scan(lambda x, last: 0.9 * last + x, [steps], [pt.zeros(())])[0]
        pm.Normal("y", level[-1], 0.5, observed=y)

    fit = pmis.sample(500, model=model_of(build), **QUIET)
    variance = (0.81 ** np.arange(size)).sum() + 0.25
    assert routes(fit) == ["Hamiltonian"]
    assert_close(pmis.log_evidence(fit), stats.norm.logpdf(y, 0, variance**0.5), 0.02)


@pytest.mark.parametrize("seed", range(5))
def test_chains_that_linger_in_a_neck_give_way_to_the_integral(seed):
    y = 0.3 * np.sin(np.arange(20.0))

    def build():
        pm.Logistic("y", pm.Normal("u", 0, pm.HalfNormal("tau"), shape=20), 0.3, observed=y)

    fit = pmis.sample(500, model=model_of(build), **QUIET | {"random_seed": seed})
    tau, (z, weight) = np.arange(0.0005, 2, 0.001), special.roots_hermitenorm(80)
    each = stats.logistic.pdf(y[:, None, None], tau[:, None] * z, 0.3) @ weight / weight.sum()
    assert events(fit, EventKind.JOINT_GIVEN_UP) and integrals(fit)
    exact = np.log(each.prod(axis=0) @ stats.halfnorm.pdf(tau) * 0.001)
    assert_close(pmis.log_evidence(fit), exact, 0.02)


@pytest.mark.slow
def test_the_seed_alone_decides_the_result(monkeypatch):
    monkeypatch.setattr(_annealed_bridge, "_LIGHT_SECONDS", 0)
    model = model_of(varying_slopes)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        options = {"cores": 1}, {"cores": 3}, {"executor": pool}
        fits = [pmis.sample(200, model=model, latent=(), **each, **QUIET) for each in options]
    assert len({pmis.log_evidence(each).value for each in fits}) == 1


def test_resampled_copies_are_moved_apart(monkeypatch):
    def fit():
        model = model_of(lambda: pm.Normal("y", pm.Normal("x", shape=3) ** 2, 0.4))
        return pmis.sample(2000, model=model, latent=(), tolerance=0.05, **QUIET)

    def distinct(fit):
        return len(np.unique(fit["posterior"]["x"].values[..., 0]))

    monkeypatch.setattr("pymc_is.core.auto._design.Designer._sizes", lambda *_: (2048, 1024))
    apart = fit()
    monkeypatch.setattr("pymc_is.core.auto._solve._move_apart", lambda *_: None)
    assert distinct(apart) > 1.2 * distinct(fit())
    assert_close(pmis.expectation(apart, "y"), 1, 0.1)
    assert_close(pmis.expectation(apart, lambda x: x["x"] < 1), stats.norm.cdf(1), 0.03)


@pytest.mark.slow
def test_chains_that_find_no_density_give_way():
    def build():
        x = pm.Normal("x", shape=9)
        pm.Potential("order", pt.switch(pt.all(pt.diff(x) > 0), 0, -np.inf))
        pm.Normal("y", x, observed=np.zeros(9))

    fit = pmis.sample(200, model=model_of(build), tolerance=0.1, **QUIET)
    exact = 9 * stats.norm.logpdf(0, 0, 2**0.5) - special.gammaln(10)
    assert events(fit, EventKind.JOINT_GIVEN_UP)
    assert_close(pmis.log_evidence(fit), exact, 0.1)


def test_an_integral_below_chains_that_only_diverged_is_refused(monkeypatch):
    def halved(marginal, *arguments, **options):
        return terms(marginal, *arguments, **options) - np.log(2) / len(marginal.term_names)

    def build():
        pm.Poisson("y", pt.exp(pm.Normal("u", pm.Normal("mu"), shape=12)), observed=np.arange(12))

    terms, diverged = MarginalModel.terms, (Problem("divergences", "They diverged."),)
    monkeypatch.setattr(MarginalModel, "terms", halved)
    monkeypatch.setattr("pymc_is.latent._noise.is_split", lambda *_: True)
    monkeypatch.setattr(_annealed_bridge, "divergence_problems", lambda _: diverged)
    fit = pmis.sample(200, model=model_of(build), **QUIET)
    assert "an earlier run gave" in events(fit, EventKind.AUDIT)[0].figures["finding"]
