"""Runs are checked against PyTensor, start again if they were wrong, and report NaN."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_is as pmis
from pymc_is.compiler.lowering import _elementwise
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.model._check import DensityCheck
from pymc_is.model._compiled import compile_model
from tests.exact import ONE_DATUM, QUIET, assert_close, model_of

GRID = np.linspace(-8, 8, 32001)


def integral(log_density):
    return special.logsumexp(log_density) + np.log(GRID[1] - GRID[0])


def overflowing():
    """The mean is exp(x) for PyTensor, and inf / inf above 0.71, where no prior draw gets."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 0.15)
        mean = pm.Deterministic("mean", pt.exp(1000 * x) / pt.exp(999 * x))
        pm.Normal("y", mean, 0.1, observed=2.2)
    return model, integral(
        stats.norm.logpdf(GRID, 0, 0.15) + stats.norm.logpdf(2.2, np.exp(GRID), 0.1)
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("way", ["threads", "executor", "checkpoint"])
def test_region_that_only_the_run_reaches_is_not_cut_off(way, tmp_path):
    model, exact = overflowing()
    with ThreadPoolExecutor(1) as pool:
        options = {"threads": {}, "executor": {"executor": pool}}.get(
            way, {"checkpoint": tmp_path / "run"}
        )
        fit = pmis.sample_smc(model=model, **options, **QUIET)
    assert_close(pmis.log_evidence(fit), exact, 0.2)
    draws = fit["posterior"]
    assert (draws["x"] > 0.72).mean() > 0.3
    np.testing.assert_allclose(draws["mean"], np.exp(draws["x"]), rtol=1e-10)
    again = pmis.sample_smc(model=model, **QUIET)
    assert pmis.log_evidence(again).value == pmis.log_evidence(fit).value


def test_density_is_finite_wherever_pymc_is():
    density = pmis.Density(overflowing()[0])
    expected = stats.norm.logpdf(2, 0, 0.15) + stats.norm.logpdf(2.2, np.exp(2), 0.1)
    assert np.isfinite(density.logp([[0.0]]))
    np.testing.assert_allclose(density.logp([[2.0]]), expected)
    assert density.backend == "native"


def test_handwritten_softmax():
    prices = np.array([1000.0, 1001, 1002])
    with pm.Model():
        utility = pt.exp(pm.Normal("b") * prices)
        pm.Multinomial("y", 50, utility / utility.sum(), observed=[30, 14, 6])
        found = pmis.log_evidence(pmis.sample(**QUIET))
    each = stats.multinomial.logpmf([30, 14, 6], 50, special.softmax(np.outer(GRID, prices), 1))
    assert_close(found, integral(stats.norm.logpdf(GRID) + each), 0.02)


def test_underflow_that_pymc_shares_is_flagged_and_a_true_bound_is_not():
    def run(log_likelihood):
        with pm.Model(), warnings.catch_warnings(action="ignore"):
            pm.Potential("fit", log_likelihood(pm.Normal("x")))
            return pmis.log_evidence(pmis.sample_importance(**QUIET))

    lost = run(lambda x: pt.log(pt.sin(pt.exp(x - 745))))
    assert "'fit' overflows or underflows" in " ".join(lost.problems)
    bounded = run(lambda x: pt.switch(x > 0, pt.sin(pt.exp(x - 745)), -np.inf))
    assert_close(bounded, np.log(0.5), 0.02)


@pytest.mark.slow
def test_fault_of_the_compiler_leads_to_pytensor_and_a_warning(monkeypatch):
    def wrong(x):  # right in the prior, and wrong in the posterior
        return tape.switch(tape.apply("gt", x, 4), 4.0, tape.apply("abs", x))

    monkeypatch.setitem(_elementwise._COMPOUND, "abs", wrong)
    model = model_of(lambda: pm.Normal("y", abs(pm.Normal("x") + 0.1), 0.5, observed=6.0))
    exact = integral(stats.norm.logpdf(GRID) + stats.norm.logpdf(6, abs(GRID + 0.1), 0.5))
    proposal = {"x": stats.norm(0, 5)}
    for _ in range(2):
        with pytest.warns(UserWarning, match="density of 'y' was .* backend 'numba'"):
            fit = pmis.sample_importance(model=model, proposal=proposal, **QUIET)
        assert_close(pmis.log_evidence(fit), exact, 0.05)


def test_rounding_error_is_no_mismatch():
    x = np.linspace(0, 1, 25)[:, None]
    with pm.Model() as model:
        kernel = pm.gp.cov.ExpQuad(1, pm.LogNormal("length"))(x) + 1e-14 * np.eye(25)
        pm.MvNormal("smooth", 0, kernel, observed=np.sin(x[:, 0]))
        pm.Bernoulli("probit", pm.math.invprobit(pm.Normal("a", 0, 30)), observed=[0, 1])
        pm.Binomial("many", 10**13, pm.Beta("p", 1, 1), observed=5 * 10**12)
    target = compile_model(model)
    for point in np.random.default_rng(0).normal(size=(40, 3)) * [1, 30, 1e-7]:
        assert not target._check._judge.refuted(
            target._check._given(point), target.terms(point[None])[0]
        )


def test_noisy_black_box_is_no_mismatch():
    rng = np.random.default_rng(0)
    noisy = wrap_py([pt.dscalar], [pt.dscalar])(
        lambda x: np.asarray(stats.norm.logpdf(1, x) + np.log(rng.choice([0.5, 1.5])))
    )
    model = model_of(lambda: pm.Potential("y", noisy(pm.Normal("x"))))
    with pytest.warns(UserWarning, match="Python loop") as caught:
        fit = pmis.sample_importance(500, proposal="prior", model=model, **QUIET)
    assert len(caught) == 1
    assert_close(pmis.log_evidence(fit), ONE_DATUM, 0.05)


def test_literals_are_taken_in_double_precision():
    counts = np.random.default_rng(0).multinomial(5000, [0.3, 0.7], 300)
    ways = (special.gammaln(5001) - special.gammaln(counts + 1).sum(axis=1)).sum()
    with pm.Model() as model:
        pm.Multinomial("y", 5000, pm.Dirichlet("p", np.ones(2)), observed=counts)
        pm.Beta("unused", 100, 100)
        found = pmis.log_evidence(pmis.sample(**QUIET))
    assert_close(found, ways + special.betaln(*(counts.sum(axis=0) + 1)), 0.02)
    assert compile_model(model).graph.remedy.step == 0
    points = np.array([[-0.42, 0.1]])
    with pytensor.config.change_flags(cxx=""):
        by_pytensor = pmis.Density(model, backend="c").logp(points)
    np.testing.assert_allclose(by_pytensor, pmis.Density(model).logp(points), rtol=1e-9)


@pytest.mark.parametrize("workers", [False, True])
def test_nan_is_reported_with_its_cause(workers):
    with pm.Model(), ThreadPoolExecutor(1) as pool:
        pm.Potential("root", pt.sqrt(pm.Normal("x") + 5) * 0.01)
        options = {"executor": pool if workers else None, **QUIET}
        with warnings.catch_warnings(action="error", category=UserWarning):
            pmis.sample_importance(proposal="prior", **options)
        with pytest.warns(UserWarning, match=r"'root' is NaN at 1[01]\.\d% .* the proposal"):
            pmis.sample_importance(proposal={"x": stats.norm(0, 4)}, **options)
    with pm.Model(), pytest.warns(UserWarning, match=r"'root' is NaN at [45]\d\.\d% .* the prior"):
        pm.Potential("root", pt.log(pm.Normal("x")))
        pmis.sample_importance(proposal={"x": stats.halfnorm(0, 2)}, **QUIET)


def test_step_model(monkeypatch):
    def run(mean):
        def step(x, y):
            pm.Normal("y", mean(pm.Normal("x", x, 1)), 1, observed=y)

        target = pmis.StepModel(step, {"x": 0.0}, data={"y": np.array([1.0])})
        return pmis.log_evidence(pmis.sample_sequential(target, **QUIET))

    exact = integral(stats.norm.logpdf(GRID) + stats.norm.logpdf(1, np.exp(GRID)))
    assert_close(run(lambda x: pt.exp(1000 * x) / pt.exp(999 * x)), exact, 0.02)
    monkeypatch.setitem(_elementwise._RENAMED, "sin", "cos")
    with pytest.raises(ValueError, match="'y' was compiled wrongly"):
        run(pt.sin)


def test_prior_whose_draws_meet_nan():
    with pm.Model():
        x = pm.Normal("x")
        p = pt.sigmoid(pt.exp(1000 * x) / pt.exp(999 * x))
        pm.Normal("y", pm.Categorical("z", [1 - p, p]), 0.3, observed=1.0)
        found = pmis.log_evidence(pmis.sample_importance(proposal="prior", **QUIET))
    p = special.expit(np.exp(GRID))
    each = (1 - p) * stats.norm.pdf(1, 0, 0.3) + p * stats.norm.pdf(1, 1, 0.3)
    assert_close(found, integral(stats.norm.logpdf(GRID) + np.log(each)), 0.03)


def test_an_unwatched_copy_leaves_the_original_watched(monkeypatch):
    watched = []
    monkeypatch.setattr(DensityCheck, "at_zeros", lambda *seen: watched.append(seen))
    with pm.Model() as model:
        pm.Potential("wall", pt.switch(pm.Normal("x") > 0, 0, -np.inf))
    target, points = compile_model(model), np.array([[-1.0], [1.0]])
    terms = target.unwatched().terms(points)
    assert not watched
    np.testing.assert_array_equal(target.terms(points), terms)
    assert len(watched) == 1


def test_a_zero_is_left_unchecked_only_where_the_other_terms_leave_no_mass(monkeypatch):
    with pm.Model() as model:
        pm.Potential("wall", pt.switch(pm.Normal("x") > 0, 0, -np.inf))
    target, checked = compile_model(model), []
    target.verify(np.array([[1.0]]))
    monkeypatch.setattr(DensityCheck, "_at", lambda self, point, terms: checked.extend(point))
    target.terms(np.array([[-1000.0], [-30.0]]))
    assert checked == [-30]
