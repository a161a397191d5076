"""Ten standard problems of Monte Carlo, each against its exact answer."""

import math

import numpy as np
import pymc as pm
import pytest
from pymc.math import log
from scipy import stats

import pymc_is as pmis
from tests.exact import assert_close, model_of
from tests.targets import HALF_LOG_Z, HALF_MEAN, QUIET, Decay, exponential, half_normal


def test_plain_mean_of_a_half_normal():
    with pm.Model():
        pm.HalfNormal("x", 1)
        idata = pmis.sample_importance(25_000, proposal={"x": pm.Exponential.dist(2)}, **QUIET)
    assert_close(pmis.expectation(idata, "x", self_normalized=False), 0.797885, 0.005)
    # The weights are below 3, so their sample variance has an error below 0.004.
    weights = pmis.log_normalizer(idata).details
    assert weights["weight_cv"] ** 2 == pytest.approx(0.413, abs=0.012)
    assert weights["efficiency"] == pytest.approx(0.708, abs=0.006)


def test_self_normalised_mean_with_an_unnormalised_proposal():
    idata = pmis.sample_importance(10_000, proposal=Decay(), model=half_normal(), **QUIET)
    assert_close(pmis.expectation(idata, "x"), 0.797885, 0.005)
    assert_close(pmis.log_normalizer_ratio(idata), math.log(2.5066), 0.005)
    with pytest.raises(ValueError, match="not normalised"):
        pmis.log_normalizer(idata)


def test_resampling_gives_half_normal_draws():
    proposal = {"x": pm.Exponential.dist(2)}
    idata = pmis.sample_sir(proposal=proposal, pool=50_000, model=half_normal(), **QUIET)
    assert stats.kstest(idata.posterior["x"].values.ravel(), "halfnorm").pvalue > 1e-4
    assert_close(pmis.expectation(idata, "x"), HALF_MEAN, 0.02)
    assert_close(pmis.log_normalizer(idata), HALF_LOG_Z, 0.002)


def test_integral_on_an_interval():
    def h(x):
        return np.exp(-((x - 2) ** 2) / 2 - 0.1 * np.abs(np.sin(2 * x)))

    found = pmis.integrate(h, pm.Normal.dist(2, 1), bounds=(0, 5), random_seed=1)
    assert_close(found, 2.295825, 0.002)
    cut = pmis.integrate(lambda x: h(x) * (x > 0) * (x < 5), pm.Normal.dist(2, 1), random_seed=1)
    assert cut.value == pytest.approx(found.value)


def test_moments_of_a_normal_tail():
    with pm.Model():
        pm.Potential("tail", pm.math.switch(pm.Normal("x") > 4, 0, -np.inf))
        idata = pmis.sample_importance(proposal={"x": stats.expon(4, 1 / 4)}, **QUIET)
    assert_close(pmis.log_normalizer(idata), -10.360101, 0.002)
    assert_close(pmis.expectation(idata, "x"), 4.225607, 0.002)
    assert_close(pmis.expectation(idata, lambda d: d["x"] ** 2), 1 + 4 * 4.225607, 0.02)


def test_area_of_the_disc():
    n = 2_000_000
    area = pmis.volume(lambda x: (x**2).sum(axis=1) < 1, [(-1, 1), (-1, 1)], n, random_seed=1)
    assert_close(area, math.pi, 0.002)
    # The variance moves by (2 pi - 4) / (pi (4 - pi)) = 0.85 of the error in the area.
    for key in ("variance", "plugin_variance"):
        assert area.details[key] == pytest.approx(math.pi * (4 - math.pi) / n, rel=4 * area.se)
    assert abs(pmis.required_draws(area, se=0.1) - 270) <= 1


@pytest.mark.parametrize(
    ("variable", "log_density", "exact"),
    [
        (pm.Flat, lambda x: -(x**2) / 2, math.sqrt(2 * math.pi)),
        (pm.HalfFlat, lambda x: -5 * x, 1 / 5),
        (pm.HalfFlat, lambda x: 3 * log(x) - x / 2, 96),
        (pm.Uniform, lambda x: 3 * log(x) + 2 * log(1 - x), 1 / 60),
    ],
)
def test_normalising_constants(variable, log_density, exact):
    model = model_of(lambda: pm.Potential("q", log_density(variable("x"))))
    idata = pmis.sample_importance(model=model, **QUIET)
    assert_close(pmis.log_normalizer(idata), math.log(exact), 0.005)


@pytest.mark.filterwarnings("ignore::pymc_is.core.errors._estimate.ReliabilityWarning")
def test_three_proposals_side_by_side():
    def h(draws):
        return draws["x"] ** 2 * np.cos(draws["x"] / 3) ** 2

    proposals = {
        "Exp(1)": {"x": pm.Exponential.dist(1)},
        "Exp(0.5)": {"x": pm.Exponential.dist(0.5)},
        "Gamma": {"x": pm.Gamma.dist(3, 1)},
    }
    options = {"draws": 25_000, "model": exponential(), **QUIET}
    plain = pmis.compare_proposals(proposals, h, self_normalized=False, **options)
    assert (abs(plain["estimate"] - 0.889395) < 4 * plain["se"]).all()
    assert plain["reliable"].all()
    assert plain["se"].idxmin() == "Gamma"
    assert plain.loc["Gamma", "pareto_k"] > 0.5 > plain.loc["Gamma", "terms_k"]
    ratio = pmis.compare_proposals(proposals, h, **options)
    assert ratio["reliable"].tolist() == [True, True, False]
    assert "heavy-tailed" in ratio.loc["Gamma", "problems"]


def test_tuning_finds_both_optima():
    def family(rate):
        return {"x": pm.Exponential.dist(rate)}

    with pm.Model():
        x = pm.HalfFlat("x")
        pm.Potential("q", -x - log(1 + x))
        for_weights = pmis.tune_proposal(family, {"rate": (0.2, 4)}, **QUIET)
        for_mean = pmis.tune_proposal(family, {"rate": (0.2, 4)}, "x", **QUIET)
        idata = pmis.sample_importance(proposal=for_mean.proposal, **QUIET)
    assert for_weights.best["rate"] == pytest.approx(1.4606, abs=0.1)
    assert for_weights.value == pytest.approx(0.0929, rel=0.05)
    assert for_mean.best["rate"] == pytest.approx(0.882, abs=0.1)
    curve = for_weights.curve  # the variance is infinite beyond a rate of 2
    assert np.isinf(curve["cv"][curve["rate"] > 2]).all()
    assert np.isfinite(curve["cv"][curve["rate"] < 1.9]).all()
    mean = pmis.expectation(idata, "x")
    assert_close(mean, 0.676875, 0.006)
    assert mean.se == pytest.approx(for_mean.value / math.sqrt(mean.draws), rel=0.05)
    assert_close(pmis.log_normalizer(idata), math.log(0.596347), 0.005)


def assert_accepts(idata, rate):
    found = idata.evidence
    assert abs(float(found["acceptance_rate"]) - rate) < 4 * float(found["acceptance_rate_se"])
    assert_close(pmis.log_normalizer(idata), 0, 0.01)


def test_rejection_for_a_continuous_target():
    with pm.Model():
        pm.Beta("x", 2, 4)
        proposal, bound = {"x": pm.Uniform.dist(0, 1)}, 135 / 64
        idata = pmis.sample_rejection(2500, proposal=proposal, log_bound=math.log(bound), **QUIET)
    assert_accepts(idata, 1 / bound)
    assert stats.kstest(idata.posterior["x"].values.ravel(), stats.beta(2, 4).cdf).pvalue > 1e-4


def test_rejection_for_a_discrete_target():
    p = np.array([0.1, 0.4, 0.3, 0.15, 0.05])
    with pm.Model():
        pm.Categorical("k", p)
        proposal = {"k": pm.DiscreteUniform.dist(0, 4)}
        idata = pmis.sample_rejection(2500, proposal=proposal, log_bound=math.log(2), **QUIET)
    assert_accepts(idata, 1 / 2)
    counts = np.bincount(idata.posterior["k"].values.ravel())
    assert stats.chisquare(counts, 10_000 * p).pvalue > 1e-4
