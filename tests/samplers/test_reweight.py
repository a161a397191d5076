"""Reweighting against exact answers, above all where the old particles cannot show the way."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import integrate, stats

import pymc_is as pmis
from examples.benchmarks import calibration_comparison as cases
from examples.benchmarks.calibration_comparison import QUIET, normal_mean
from pymc_is._compat._arviz import to_groups
from pymc_is.core._events import EventKind
from tests.events import events
from tests.exact import assert_close
from tests.hidden_mode import fit_with_hidden_mode, hidden_mode
from tests.traces import bridge, importance, reloaded, trace_of

pytestmark = pytest.mark.filterwarnings("error::pymc_is.ReliabilityWarning")


def reweight(fit, model, **options):
    return pmis.reweight(fit, model=model, **{"random_seed": 2, **QUIET, **options})


def refitted(result):
    return bool(events(result, EventKind.MOVED))


@pytest.fixture(scope="module", params=["sample", "importance", "smc", "bridge"])
def saved(request, tmp_path_factory):
    problem = normal_mean()
    if request.param == "bridge":
        fit = bridge(trace_of(problem, draws=1000, correlation=0.3), problem.model)
    else:
        sampler = {"sample": pmis.sample, "importance": importance, "smc": pmis.sample_smc}
        fit = sampler[request.param](draws=1000, model=problem.model, random_seed=1, **QUIET)
    return reloaded(fit, tmp_path_factory.mktemp("fits") / "fit.nc")


def test_more_data(saved):
    result = reweight(saved, normal_mean((1.0, 2.0, 3.0)).model)
    assert_close(pmis.log_evidence(result), -5.94996, 0.05)
    assert_close(pmis.expectation(result, "x"), 1.5, 0.05)
    assert_close(pmis.expectation(result, lambda d: (d["x"] - 1.5) ** 2), 0.25, 0.05)
    assert result["observed_data"]["y"].values.tolist() == [1, 2, 3]
    assert result["posterior"]["x"].shape == (4, 1000)


def test_wider_prior(saved):
    assert_close(
        pmis.log_evidence(reweight(saved, normal_mean(prior_sd=2.0).model)), -1.82366, 0.05
    )


def test_same_model_changes_nothing(saved):
    before = {name: group.copy(deep=True) for name, group in to_groups(saved).items()}
    result = reweight(saved, normal_mean().model)
    old, new = pmis.log_evidence(saved), pmis.log_evidence(result)
    assert not refitted(result)
    assert (new.value, new.se) == pytest.approx((old.value, old.se), rel=1e-6)
    for name, group in before.items():
        xr.testing.assert_identical(to_groups(saved)[name], group)


def test_one_step_carries_the_old_error_and_can_be_repeated():
    old = pmis.sample_smc(500, model=normal_mean().model, random_seed=1, **QUIET)
    fit = old
    for sd in (0.9, 0.8):
        fit = reweight(fit, normal_mean(prior_sd=sd).model, draws=np.int64(300))
        assert not refitted(fit) and fit["posterior"].sizes["draw"] == 300
        assert pmis.log_evidence(fit).se > 0.9 * pmis.log_evidence(old).se
        assert_close(pmis.log_evidence(fit), normal_mean(prior_sd=sd).log_z, 0.05)


def test_transforms_may_differ():
    problem = cases.positive_mean()
    with pm.Model() as model:
        pm.Normal("y", pm.HalfNormal("x", default_transform=None), 1, observed=1.0)
    fit = bridge(trace_of(problem), problem.model)
    result = reweight(fit, model)
    assert not refitted(result)
    assert pmis.log_evidence(result).value == pytest.approx(pmis.log_evidence(fit).value)


def test_narrower_support():
    result = reweight(importance(normal_mean().model), cases.positive_mean().model)
    assert not refitted(result)
    assert_close(pmis.log_evidence(result), cases.positive_mean().log_z, 0.05)
    assert (result["posterior"]["x"] > 0).all()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (cases.positive_mean, normal_mean),
        (lambda: cases.two_modes(4.0, 1.0), cases.two_modes),
        (normal_mean, lambda: normal_mean((60.0, 61.0))),
        (cases.positive_mean, lambda: normal_mean((-40.0,))),
        (cases.regression, lambda: cases.regression(rows=100)),
    ],
    ids=["wider support", "new mode", "distant data", "other side", "far more data"],
)
def test_mass_that_the_old_fit_never_saw(old, new):
    result = reweight(bridge(trace_of(old()), old().model), new().model)
    assert refitted(result)
    assert_close(pmis.log_evidence(result), new().log_z, 0.1)
    assert_close(pmis.expectation(result, new().variable), new().mean, 0.3)


@pytest.mark.slow
def test_plateau_under_a_far_wider_prior():
    def build(sd):
        with pm.Model() as model:
            x = pm.Normal("x", 0, sd)
            pm.Potential("likelihood", pt.logaddexp(-(x**2) / 2, pt.where(x > 50, -5.0, -99.0)))
        return model

    result = reweight(importance(build(10)), build(1000))
    peak = integrate.quad(lambda x: np.exp(-(x**2) / 2) * stats.norm.pdf(x, 0, 1000), -10, 10)[0]
    assert_close(pmis.log_evidence(result), np.log(peak + np.exp(-5) * stats.norm.sf(0.05)), 0.1)


def test_new_model_without_one_of_the_variables():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 1, observed=1.0)
        pm.Normal("extra", 0, 0.1)
    assert_close(
        pmis.log_evidence(reweight(importance(model), normal_mean().model)),
        normal_mean().log_z,
        0.05,
    )


def test_wider_range_of_a_discrete_variable():
    def build(upper):
        with pm.Model() as model:
            pm.Normal("y", pm.DiscreteUniform("k", 0, upper), 3, observed=4.0)
        return model

    fit = pmis.sample_smc(500, model=build(5), chains=1, random_seed=1, **QUIET)
    exact = np.log(stats.norm(np.arange(31), 3).pdf(4).mean())
    assert_close(pmis.log_evidence(reweight(fit, build(30))), exact, 0.05)


def test_set_data_and_the_prior_mass_of_the_new_model():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("tilt", -(x**2) / 2)
        y = pm.Data("data", [1.0])
        pm.Normal("y", x, 1, observed=y, shape=y.shape)
        fit = importance(model)
        pm.set_data({"data": [1.0, 0.5]})
        result = pmis.reweight(fit, prior_potentials="tilt", random_seed=1, **QUIET)
    exact = normal_mean((1.0, 0.5), 0.5**0.5).log_z
    assert_close(pmis.log_evidence(result), exact, 0.05)
    assert_close(pmis.log_normalizer(result), exact - np.log(2) / 2, 0.05)


@pytest.mark.parametrize("y", [(1.0,), (5.0, 6.0)])
def test_verdict_is_carried(y):
    problem = normal_mean()
    stats_ = {"diverging": np.ones((4, 500), bool)}
    with pytest.warns(pmis.ReliabilityWarning):
        fit = bridge(
            cases.as_trace(cases.markov_draws(problem, 0), sample_stats=stats_), problem.model
        )
    with pytest.warns(pmis.ReliabilityWarning, match="fit that was reweighted.*divergence"):
        result = reweight(fit, normal_mean(y).model)
    assert not pmis.log_evidence(result).reliable
    assert not pmis.expectation(result, "x").reliable


def test_same_seed_whatever_the_cores():
    fit, model = importance(normal_mean().model), normal_mean((4.0, 5.0)).model
    first, second = (reweight(fit, model, cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(first["posterior"]["x"], second["posterior"]["x"])


def by_group(y, prior_sd=1.0):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect", pm.Normal("mu", 0, prior_sd), shape=len(y)), observed=y)
    return model, stats.multivariate_normal(cov=prior_sd**2 + 2 * np.eye(len(y))).logpdf(y)


def test_new_groups():
    y = np.random.default_rng(1).normal(size=5)
    model, exact = by_group(y)
    result = reweight(pmis.sample(model=by_group(y[:3])[0], random_seed=1, **QUIET), model)
    assert refitted(result) and result["posterior"]["effect"].shape == (4, 2000, 5)
    assert result["evidence"].attrs["method"] == "reweight"
    assert_close(pmis.log_evidence(result), exact, 0.02)


def test_new_groups_beside_other_labels():
    def build(groups, days):
        with pm.Model(coords={"group": list(groups), "day": list(days)}) as model:
            total = pm.Normal("effect", dims="group").sum() + pm.Normal("shift", dims="day").sum()
            pm.Normal("y", total, observed=1.0)
        return model

    result = reweight(importance(build("a", "mt")), build("ab", "tw"))
    assert_close(pmis.log_evidence(result), stats.norm.logpdf(1, 0, 5**0.5), 0.02)


@pytest.mark.slow
def test_one_step_in_many_dimensions_is_audited():
    y = np.random.default_rng(1).normal(size=40)
    model, exact = by_group(y, 1.5)
    result = reweight(pmis.sample(model=by_group(y)[0], random_seed=1, **QUIET), model)
    assert not refitted(result)
    assert_close(pmis.log_evidence(result), exact, 0.01)


def test_tolerance_and_budget():
    fit, problem = importance(normal_mean().model), normal_mean(prior_sd=0.9)
    loose = pmis.log_evidence(reweight(fit, problem.model))
    result = reweight(fit, problem.model, tolerance=loose.se / 2, max_seconds=100)
    assert refitted(result) and pmis.log_evidence(result).se <= loose.se / 2
    with pytest.warns(pmis.ReliabilityWarning, match="max_evaluations"):
        reweight(fit, problem.model, max_evaluations=100)


def test_bad_arguments():
    model = normal_mean().model
    fit = importance(model)
    with pytest.raises(ValueError, match="sample_bridge"):
        reweight(trace_of(normal_mean()), model)
    with pytest.raises(ValueError, match="free variable 'tau'"):
        reweight(fit, cases.regression().model)
    with pytest.raises(ValueError, match="'beta' have shape"):
        reweight(importance(cases.regression(3).model), cases.regression().model)
    with pytest.raises(ValueError, match="ess_threshold"):
        reweight(fit, model, ess_threshold=2)
    with pytest.raises(MemoryError, match="fewer draws"):
        reweight(fit, model, draws=10**13)


@pytest.mark.parametrize("groups", [1, 3], ids=["far data", "new groups"])
def test_a_new_fit_keeps_a_mode_that_only_the_old_one_knew(groups):
    model, exact = hidden_mode(np.full((groups, 4), 5.0))
    result = reweight(fit_with_hidden_mode()[1], model)
    assert refitted(result) and events(result, EventKind.AUDIT)
    assert_close(pmis.log_evidence(result), exact, 0.02)
