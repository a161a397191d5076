"""Fits made by PyMC's own samplers, its approximations, pymc-extras and Bambi."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from examples.benchmarks import calibration_comparison as cases
from examples.benchmarks.calibration_comparison import QUIET, as_trace
from pymc_is._compat._arviz import to_groups
from pymc_is.model._bambi import from_bambi
from pymc_is.model._compiled import compile_model
from pymc_is.model._posterior_draws import completed
from tests.exact import assert_close
from tests.traces import bridge, importance, reloaded

SAMPLING = {
    "chains": 2,
    "tune": 300,
    "random_seed": 1,
    "compute_convergence_checks": False,
    **QUIET,
}


def test_nuts_trace_from_disk(tmp_path):
    problem = cases.regression()
    trace = pm.sample(500, model=problem.model, nuts_sampler="pymc", target_accept=0.9, **SAMPLING)
    trace = reloaded(trace, tmp_path / "trace.nc")
    assert_close(pmis.log_evidence(bridge(trace, problem.model)), problem.log_z, 0.01)
    with pytest.raises(ValueError, match="log density that it stores"):
        bridge(trace, cases.regression(prior_sd=1.05).model)


def normal_fit(kind, model, problem):
    """An approximation with the moments that a converged fit has, and somewhat wider."""
    draws = cases.markov_draws(problem, 0, correlation=0)
    values = {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
    points = compile_model(model).unconstrain(values)
    approximation = kind(model=model)
    mean, spread = approximation.params
    if mean.name != "mu":
        mean, spread = spread, mean
    mean.set_value(points.mean(axis=0))
    root = 1.5 * np.linalg.cholesky(np.cov(points.T))
    np.fill_diagonal(root, np.log(np.expm1(np.diag(root))))
    full = kind is pm.variational.FullRank
    scale = np.log(np.expm1(1.7 * points.std(axis=0)))
    spread.set_value(root[np.tril_indices(len(root))] if full else scale)
    return approximation


@pytest.mark.parametrize("kind", [pm.variational.MeanField, pm.variational.FullRank])
def test_variational_fit_is_corrected(kind):
    problem = cases.regression(rows=40)
    result = importance(problem.model, 2000, proposal=normal_fit(kind, problem.model, problem))
    assert_close(pmis.log_evidence(result), problem.log_z, 0.05)
    assert_close(pmis.expectation(result, "tau"), problem.mean, 0.05)


def test_pareto_k_judges_the_approximation_itself():
    problem = cases.normal_mean()
    sd = 0.5**0.5 / 3
    with problem.model:
        inference = pm.ADVI(start={"x": 0.5}, start_sigma={"x": sd})
    with pytest.warns(pmis.ReliabilityWarning, match="Pareto k"):
        result = importance(problem.model, 4000, proposal=inference)
    assert pmis.log_evidence(result).pareto_k > 0.5
    x, stats_ = result["particles"]["x"], result["particle_stats"]
    np.testing.assert_allclose(stats_["lp"] - stats_["log_weight"], stats.norm(0.5, sd).logpdf(x))


def test_groups_in_another_order_and_approximations_of_other_models():
    problem = cases.regression(rows=40)
    model = problem.model
    with model:
        groups = [
            pm.variational.Group([model["beta"]], vfam="fr"),
            pm.variational.Group(None, vfam="mf"),
        ]
        approximation = pm.variational.Approximation(groups)
    groups[0].params_dict["mu"].set_value(np.array([5.0, -5.0]))
    with pytest.warns(pmis.ReliabilityWarning):
        result = importance(model, proposal=approximation)
    np.testing.assert_allclose(result["particles"]["beta"].mean(axis=(0, 1)), [5, -5], atol=0.1)
    with pytest.raises(ValueError, match="another model"):
        importance(cases.normal_mean().model, proposal=approximation)
    with pytest.raises(ValueError, match="shape"):
        importance(cases.regression(3).model, proposal=approximation)
    groups[1].params_dict["mu"].set_value(np.array([np.nan]))
    with pytest.raises(ValueError, match="diverged"):
        importance(model, proposal=approximation)


def test_laplace_fit_that_leaves_out_the_jacobian():
    extras = pytest.importorskip("pymc_extras")
    problem = cases.regression()
    fit = extras.fit_laplace(
        model=problem.model,
        draws=1000,
        random_seed=1,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    result = importance(problem.model, 2000, proposal=fit)
    assert_close(pmis.log_evidence(result), problem.log_z, 0.05)
    assert_close(pmis.expectation(result, "tau"), problem.mean, 0.05)
    assert abs(float(fit["posterior"]["tau"].mean()) - problem.mean) > 0.03


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(6), 5)
    x, kind = rng.normal(5, 1, 30), rng.choice(list("abc"), 30)
    y = 0.5 * x + rng.normal(0, 1, 6)[group] + rng.normal(0, 1, 30)
    return pd.DataFrame({"y": y, "x": x, "kind": kind, "g": group.astype(str)})


def bambi_model(table, formula, **options):
    bmb = pytest.importorskip("bambi")
    priors = {
        "Intercept": bmb.Prior("Normal", mu=0, sigma=5),
        "x": bmb.Prior("Normal", mu=0, sigma=1),
    }
    priors["sigma"] = bmb.Prior("HalfNormal", sigma=2)
    if "|" in formula:
        priors["1|g"] = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("Gamma", alpha=4, beta=4))
    return bmb.Model(formula, table, priors=priors, **options)


def by_hand(table, groups):
    with pm.Model() as model:
        level, slope = pm.Normal("level", 0, 5), pm.Normal("x", 0, 1)
        mu = level + slope * (table.x - table.x.mean()).to_numpy()
        pm.Deterministic("Intercept", level - slope * table.x.mean())
        if groups:
            effect = pm.Gamma("tau", 4, 4) * pm.Normal("z", shape=6)
            mu += effect[table.g.astype(int).to_numpy()]
        pm.Normal("response", mu, pm.HalfNormal("sigma", 2), observed=table.y.to_numpy())
    return model


def assert_agree(fit, reference):
    assert_close(pmis.log_bayes_factor(fit, reference), 0, 0.05)
    a, b = (pmis.expectation(each, "Intercept") for each in (fit, reference))
    assert abs(a.value - b.value) < 4 * np.hypot(a.se, b.se)


def test_bambi_regression(table):
    model = bambi_model(table, "y ~ x")
    fit = pmis.sample(model=model, random_seed=1, **QUIET)
    assert_agree(fit, importance(by_hand(table, False), proposal="adaptive"))
    assert "Intercept" in [variable.name for variable in model.backend.model.free_RVs]
    model.predict(fit)
    line = fit["posterior"]["Intercept"] + fit["posterior"]["x"] * table.x[0]
    np.testing.assert_allclose(fit["posterior"]["mu"][..., 0], line)

    model.set_priors({"x": pytest.importorskip("bambi").Prior("Normal", mu=3, sigma=0.01)})
    moved = pmis.reweight(fit, model=model, random_seed=1, **QUIET)
    assert pmis.expectation(moved, "x").value == pytest.approx(3, abs=0.01)


def test_bambi_fit_with_group_effects(table):
    model = bambi_model(table, "y ~ x + (1|g)")
    trace = model.fit(1000, target_accept=0.95, **SAMPLING)
    assert "1|g_offset" not in trace["posterior"]
    reference = pmis.sample(model=by_hand(table, True), random_seed=1, **QUIET)
    assert_agree(bridge(trace, model), reference)
    assert_agree(pmis.sample(model=model, random_seed=2, **QUIET), reference)
    assert_agree(importance(model, 4000, proposal=trace), reference)
    with pytest.raises(ValueError, match="pass the Bambi model itself"):
        bridge(trace, model.backend.model)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + kind + (x + kind|g)", {}),
        ("y ~ poly(x, 2) + (1|g)", {"center_predictors": False}),
        (("y ~ x", "sigma ~ x"), {}),
        ("kind ~ x + g", {"family": "categorical"}),
    ],
)
def test_bambi_reports_are_reproduced_and_undone(table, formula, options):
    bmb = pytest.importorskip("bambi")
    formula = formula if isinstance(formula, str) else bmb.Formula(*formula)
    model = bmb.Model(formula, table, **options)
    if isinstance(formula, str):
        model.set_alias({"Intercept": "level"})
    model.build()
    plain, own = compile_model(model.backend.model), compile_model(from_bambi(model))
    points = np.random.default_rng(0).normal(0, 0.3, (6, plain.size))
    dims = plain.model.named_vars_to_dims
    names = [n for n in plain.select_names(None) if "__obs__" not in (dims.get(n) or ())]
    draws = {k: v.reshape(2, 3, *v.shape[1:]) for k, v in plain.constrain(points, names).items()}
    trace = as_trace(draws)
    renamed = {
        name: (("chain", "draw", *(dims.get(name) or ())), value) for name, value in draws.items()
    }
    trace["posterior"] = to_groups(trace)["posterior"][["chain", "draw"]].assign(renamed)
    reported = to_groups(model.backend._clean_results(trace, True, False))["posterior"]
    whole = completed(reported, own, "trace")
    found = own.unconstrain({k: v.values.reshape(6, *v.shape[2:]) for k, v in whole.items()})
    np.testing.assert_allclose(own.terms(found).sum(axis=1), plain.terms(points).sum(axis=1))
