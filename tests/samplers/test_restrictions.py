"""Unobserved leaves integrate to 1, and each value of a small discrete variable has its own fit."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is.core._events import EventKind
from pymc_is.model._compiled import compile_model
from pymc_is.model._reduced import ReducedModel, unobserved_leaves
from tests.events import events
from tests.exact import QUIET, assert_close, model_of

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains missing values")
COUNTS = np.ma.masked_array([3, 0, 5, 2, 4, 1, 6, 2], [0, 1, 0, 0, 1, 0, 1, 0])
Y = np.random.default_rng(6).normal(0.4, 1, 12)


def masked_counts():
    counts = pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=COUNTS)
    pm.Deterministic("total", counts.sum())


def test_missing_counts_are_drawn_afterwards():
    model, seen = model_of(masked_counts), COUNTS.compressed()
    fit, shape, rate = pmis.sample(model=model, **QUIET), 2 + seen.sum(), 1 + len(seen)
    exact = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(seen + 1).sum()
    assert events(fit, EventKind.LEAVES)[0].figures["names"] == "'y_unobserved'"
    assert_close(pmis.log_evidence(fit), exact, 0.002)
    assert_close(pmis.expectation(fit, "total"), seen.sum() + 3 * shape / rate, 0.1)
    variance = pmis.expectation(fit, lambda x: (x["y_unobserved"][..., 0] - shape / rate) ** 2)
    assert_close(variance, shape / rate + shape / rate**2, 0.2)
    draw = fit["posterior"].isel(chain=1, draw=7)
    point = {"rate_log__": np.log(draw["rate"].values), "y_unobserved": draw["y_unobserved"].values}
    assert fit["sample_stats"]["lp"][1, 7] == pytest.approx(model.compile_logp()(point))


def test_only_variables_that_integrate_to_one_are_leaves():
    def build():
        x = pm.Normal("x")
        pm.Normal("y", x, observed=1.0)
        pm.Poisson("grandchild", pt.exp(pm.Normal("child", x)))
        pm.Normal(
            "sorted", pm.Normal("parent"), shape=2, transform=pm.distributions.transforms.ordered
        )
        pm.Potential("tilt", 0.5 * pm.Normal("tilted", x))
        pm.Flat("flat")

    assert unobserved_leaves(compile_model(model_of(build)), ()) == ("child", "grandchild")


def test_a_leaf_whose_parameter_can_be_invalid_still_cuts_the_prior():
    def build():
        x = pm.Normal("x")
        pm.Normal("y", x, observed=1.0)
        pm.Normal("leaf", 0, x)

    exact = stats.norm.logpdf(1, 0, 2**0.5) + stats.norm.logcdf(0.5**0.5) - np.log(0.5)
    assert_close(pmis.log_evidence(pmis.sample(model=model_of(build), **QUIET)), exact, 0.02)


def three_shifts():
    shift = pm.Categorical("k", [0.2, 0.5, 0.3])
    effect = pm.Normal("u", pm.Normal("mu", 0, 0.3), 0.5, shape=12)
    pm.Normal("y", effect + 0.4 * shift, pm.LogNormal("s", 0, 0.2), observed=Y)


def shifts_exactly():
    z = np.linspace(-6, 6, 61)
    covariances = [(0.25 + np.exp(0.4 * x)) * np.eye(12) + 0.09 for x in z]
    logs = [
        [stats.multivariate_normal.logpdf(Y - 0.4 * k, cov=c) for c in covariances]
        for k in range(3)
    ]
    each = np.log([0.2, 0.5, 0.3]) + special.logsumexp(logs, 1, stats.norm.pdf(z) * 0.2)
    return special.logsumexp(each), special.softmax(each)


@pytest.fixture(scope="module")
def shifted():
    model = model_of(three_shifts)
    return model, pmis.sample(1000, model=model, **QUIET)


def test_the_fits_for_the_values_add_up(shifted):
    fit, (exact, shares) = shifted[1], shifts_exactly()
    assert [x.figures["label"] for x in events(fit, EventKind.STRATUM)] == [
        "k = 0",
        "k = 1",
        "k = 2",
    ]
    assert_close(pmis.log_evidence(fit), exact, 0.002)
    assert_close(pmis.expectation(fit, "k"), shares @ np.arange(3), 0.03)
    weight = np.exp(fit["pool_stats"]["log_weight"].values.ravel() - exact)
    assert abs(weight.mean() - 1) < 4 * stats.sem(weight)


def test_the_values_are_mixed_along_each_chain(shifted):
    assert az.ess(shifted[1], var_names=["k"])["k"] > 1000


@pytest.mark.slow
def test_neither_cores_nor_processes_change_the_result(shifted):
    model, fit = shifted
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        other = pmis.sample(1000, model=model, cores=1, executor=pool, **QUIET)
    np.testing.assert_array_equal(other["posterior"]["u"], fit["posterior"]["u"])


def test_new_data_reach_the_pinned_models():
    with pm.Model():
        mean = pm.Normal("x") * pm.Bernoulli("on", 0.5)
        pm.Normal("y", mean, observed=pm.Data("data", np.array([0.5])))
        for value in (0.5, 3.0):
            pm.set_data({"data": np.array([value])})
            exact = np.log(stats.norm.pdf(value, 0, [1, 2**0.5]).mean())
            assert_close(pmis.log_evidence(pmis.sample(200, **QUIET)), exact, 0.002)


def test_a_value_under_which_the_data_are_impossible():
    def build():
        pm.Poisson("y", pm.Bernoulli("on", 0.3) * pm.Exponential("rate", 1), observed=2)

    fit = pmis.sample(500, model=model_of(build), **QUIET)
    assert_close(pmis.log_evidence(fit), np.log(0.3 / 8), 0.02)


def test_a_wrong_way_back_from_the_smaller_models_is_caught(monkeypatch):
    placed = ReducedModel.placed
    monkeypatch.setattr(ReducedModel, "placed", lambda self, points: 0.9 * placed(self, points))
    fit = pmis.sample(500, model=model_of(masked_counts), **QUIET)
    assert "not the one that was stored" in events(fit, EventKind.AUDIT)[0].figures["finding"]
    assert events(fit, EventKind.SPLIT_AGAIN)[0].figures["how"] == "as a whole"
    assert pmis.log_evidence(fit).reliable


@pytest.mark.parametrize("has_scale", [False, True])
@pytest.mark.slow
def test_a_filter_has_its_own_particles_for_each_value(has_scale):
    y, steps = Y[:6].cumsum(), np.minimum.outer(np.arange(6), np.arange(6)) + 2
    priors = {"fine": pm.Bernoulli.dist(0.4)}

    def step(x, y, fine, q=1.0):
        pm.Normal("y", pm.Normal("x", x, q), pt.switch(fine, 0.05, 0.8), observed=y)

    if has_scale:
        priors["q"] = pm.LogNormal.dist(0, 0.1)
    target = pmis.StepModel(step, {"x": pm.Normal.dist()}, data={"y": y}, parameters=priors)
    fit = pmis.sample_sequential(target, 250, tolerance=0.05, **QUIET)
    q = np.exp(0.1 * stats.norm.ppf((np.arange(100) + 0.5) / 100) * has_scale)
    covariances = [[1 + x**2 * (steps - 1) + r**2 * np.eye(6) for x in q] for r in (0.8, 0.05)]
    each = [np.mean([stats.multivariate_normal.pdf(y, cov=c) for c in row]) for row in covariances]
    assert_close(pmis.log_evidence(fit), np.log(np.dot([0.6, 0.4], each)), 0.05)
    assert_close(pmis.expectation(fit, "fine"), 0.4 * each[1] / np.dot([0.6, 0.4], each), 0.06)
    is_fine = fit["posterior"]["fine"].values == 1
    assert np.abs(fit["posterior"]["x"].values[is_fine] - y).max() < 0.3
