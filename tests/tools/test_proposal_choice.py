"""Mixtures, smoothing, and comparing and tuning proposals."""

import math

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from tests.exact import assert_close, model_of
from tests.targets import (
    EXP2,
    HALF_LOG_Z,
    QUIET,
    Decay,
    exponential,
    half_normal,
    normal,
    pair,
    poisson,
)


def importance(proposal, model):
    return pmis.sample_importance(proposal=proposal, model=model, **QUIET)


def scaled_normal(sd):
    return {"x": stats.norm(0, sd)}


def test_weights_use_the_whole_mixture():
    left, right = stats.norm(-1, 2), stats.t(3, 2)
    idata = importance(pmis.MixtureProposal([{"x": left}, {"x": right}], [1, 3]), normal())
    x = idata.particles["x"].values
    expected = stats.norm.logpdf(x) - np.log(0.25 * left.pdf(x) + 0.75 * right.pdf(x))
    np.testing.assert_allclose(idata.particle_stats["log_weight"], expected, atol=1e-9)
    assert_close(pmis.log_normalizer(idata), 0, 0.02)


def test_a_defensive_mixture_bounds_the_weights():
    idata = importance(pmis.MixtureProposal.defensive(scaled_normal(1 / 3), 0.2), normal())
    assert float(idata.particle_stats["log_weight"].max()) <= math.log(5) + 1e-9
    assert_close(pmis.expectation(idata, lambda draws: draws["x"] ** 2), 1, 0.04)


def test_parts_of_every_kind():
    second = model_of(lambda: pm.Gamma("x", 2, 1))
    inner = pmis.MixtureProposal([{"x": stats.norm(1)}, second])  # one part leaves the support
    mixture = pmis.MixtureProposal([inner, "laplace", "prior"], np.array([1, 1, 0]))
    assert_close(pmis.log_normalizer(importance(mixture, half_normal())), HALF_LOG_Z, 0.01)


def test_parts_may_cover_the_support_only_together():
    left, right = {"x": stats.weibull_max(1)}, {"x": stats.expon()}
    idata = importance(pmis.MixtureProposal([left, right]), normal())
    assert_close(pmis.log_normalizer(idata), 0, 0.01)
    with pytest.warns(pmis.ReliabilityWarning, match="does not cover"):
        importance(pmis.MixtureProposal([left, {"x": stats.expon(0.3)}]), normal())


def test_bad_mixtures():
    with pytest.raises(ValueError, match="not normalised"):
        importance(pmis.MixtureProposal([Decay(), EXP2]), half_normal())
    with pytest.raises(ValueError, match="improper"):
        importance(pmis.MixtureProposal.defensive(EXP2), half_normal())
    for weights, message in [([1], "2 parts"), ([1, -1], "negative"), ([1, np.nan], "finite")]:
        with pytest.raises(ValueError, match=message):
            pmis.MixtureProposal([EXP2, EXP2], weights)
    with pytest.raises(TypeError, match="list of proposals"):
        pmis.MixtureProposal(EXP2)
    with pytest.raises(ValueError, match="prior_weight"):
        pmis.MixtureProposal.defensive(EXP2, 1)


@pytest.mark.filterwarnings("ignore::pymc_is.core.errors._estimate.ReliabilityWarning")
def test_smoothing_lowers_the_error_and_keeps_the_verdict():
    errors = []
    for seed in range(40):
        options = QUIET | {"random_seed": seed, "chains": 1, "model": exponential()}
        idata = pmis.sample_importance(2000, proposal={"x": stats.gamma(3)}, **options)
        raw, smoothed = (pmis.expectation(idata, "x", smooth=flag) for flag in (False, True))
        assert set(raw.problems) <= set(smoothed.problems)
        errors.append([raw.value - 1, smoothed.value - 1])
    raw_error, smoothed_error = np.square(errors).mean(axis=0)
    assert smoothed_error < raw_error


def test_the_comparison_table():
    proposals = {
        "good": EXP2,
        "unnormalised": Decay(),
        "astray": {"x": stats.uniform(-2, 1)},
        "narrow": {"x": stats.halfnorm(0, 0.3)},
    }
    with pytest.warns(pmis.ReliabilityWarning, match="'unnormalised', 'astray', 'narrow'") as seen:
        table = pmis.compare_proposals(proposals, prob=0.5, model=half_normal(), **QUIET)
    assert len(seen) == 1
    assert table["estimate"].isna().tolist() == [False, True, True, False]
    good = table.loc["good"]
    assert abs(good["estimate"] - HALF_LOG_Z) < 4 * good["se"]
    assert good["high"] - good["low"] == pytest.approx(1.349 * good["se"], rel=0.01)
    assert good["ess"] == pytest.approx(16_000 / (1 + good["cv"] ** 2))
    assert table.loc["narrow", "pareto_k"] > 0.5


def test_bad_comparisons():
    with pytest.raises(TypeError, match="dict from a name"):
        pmis.compare_proposals([EXP2], model=normal())
    with pytest.raises(ValueError, match="(?s)not a free variable.*'typo'"):
        pmis.compare_proposals({"typo": {"z": stats.norm()}}, model=normal(), **QUIET)
    with pytest.raises(ValueError, match="one number for each draw"):
        pmis.compare_proposals({"prior": "prior"}, "x", model=pair(), **QUIET)


def tune(model, family, bounds, *what, **options):
    return pmis.tune_proposal(family, bounds, *what, model=model, **QUIET | options)


def test_the_curve_is_exact_and_light_tails_do_not_fool_it():
    tuning = tune(normal(), scaled_normal, {"sd": (0, 3)})
    assert tuning.best["sd"] == pytest.approx(1, abs=0.02)
    sd, cv = tuning.curve.query("sd > 0.8").to_numpy().T
    np.testing.assert_allclose(cv, np.sqrt(sd**2 / np.sqrt(2 * sd**2 - 1) - 1), 0.02, 0.002)
    assert np.isinf(tuning.curve.query("sd < 0.707")["cv"]).all()


def test_a_family_with_no_finite_variance_is_flagged():
    # In a pilot of its own a normal looks almost perfect for this target.
    with pytest.warns(pmis.ReliabilityWarning, match="No member"):
        tuning = tune(model_of(lambda: pm.StudentT("x", 30)), scaled_normal, {"sd": (0.5, 3)})
    assert not tuning.reliable
    assert tuning.value == math.inf


def test_several_parameters():
    def family(a, b, scale):
        return {"x": stats.norm([a, b], [scale, scale / 2])}

    tuning = tune(pair(), family, {"a": (-2, 3), "b": (0, 5), "scale": (0.3, 4)}, draws=8192)
    assert tuning.best == pytest.approx({"a": 1, "b": 2, "scale": 1}, abs=0.05)
    assert list(tuning.curve) == ["a", "b", "scale", "cv"]


def test_a_rare_event():
    def shifted(mean):
        return {"x": stats.norm(mean)}

    tuning = tune(normal(), shifted, {"mean": (0, 12)}, lambda d: d["x"] > 8, self_normalized=False)
    mean = np.linspace(7, 9, 2001)
    exact = np.sqrt(np.exp(mean**2) * stats.norm.sf(8 + mean) - stats.norm.sf(8) ** 2)
    assert tuning.best["mean"] == pytest.approx(mean[exact.argmin()], abs=0.05)
    assert tuning.value / exact.min() == pytest.approx(1, abs=0.05)


def test_discrete_and_unnormalised_families():
    counts = tune(poisson(), lambda mean: {"x": stats.poisson(mean)}, {"mean": (1, 12)}, grid=8)
    assert counts.best["mean"] == pytest.approx(5, abs=0.1)
    decay = tune(exponential(), lambda rate: Decay(rate, 5 * rate), {"rate": (0.1, 4)})
    assert decay.best["rate"] == pytest.approx(1, abs=0.03)


def test_an_optimum_on_a_bound_says_so():
    assert "at its bound" in repr(tune(normal(), scaled_normal, {"sd": (2, 5)}, grid=4))


@pytest.mark.parametrize(
    ("family", "bounds", "error", "message"),
    [
        (EXP2, {"sd": (1, 2)}, TypeError, "family must be a function"),
        (scaled_normal, (1, 2), TypeError, "dict of ranges"),
        (scaled_normal, {"sd": (2, 1)}, ValueError, "reversed"),
        (scaled_normal, {"sd": (1, np.inf)}, ValueError, "finite"),
        (scaled_normal, {"sd": [1, 2, 3]}, ValueError, "pair"),
        (scaled_normal, {"scale": (1, 2)}, TypeError, "must take the parameters"),
        (scaled_normal, {"sd": (-2, 2)}, ValueError, "(?s)invalid parameters.*'sd'"),
    ],
)
def test_bad_tuning(family, bounds, error, message):
    with pytest.raises(error, match=message):
        tune(normal(), family, bounds)
