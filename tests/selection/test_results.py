"""Coefficients, predictions, saved results and plots."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymc_is as pmis
from tests.exact import assert_close
from tests.selection import generalized
from tests.selection.exact import QUIET, Exact, g_factor, rss, simulate

X, Y = simulate(rows=30, columns=4)


def assert_moments(idata, name, mean, second):
    for what, expected in ((name, mean), (lambda draws: draws[name] ** 2, second)):
        found = pmis.expectation(idata, what)
        np.testing.assert_array_less(abs(found.value - expected), 5 * found.se)


def given_subset(z, rows):
    """Under the g-prior: the means and t scales of the coefficients, and of new responses."""
    centre, shrink = X.values.mean(axis=0)[z > 0], 30 / 31
    design, new = X.values[:, z > 0] - centre, rows[:, z > 0] - centre
    inverse = shrink * np.linalg.inv(design.T @ design)
    beta, scale = np.zeros((2, 4))
    beta[z > 0] = inverse @ design.T @ Y
    square = (rss(design[:, :0], Y) / 31 + shrink * rss(design, Y)) / 29
    scale[z > 0] = np.sqrt(square * inverse.diagonal())
    spread = np.sqrt(square * (1 + 1 / 30 + ((new @ inverse) * new).sum(axis=1)))
    return beta, scale, Y.mean() + new @ beta[z > 0], spread


def test_coefficients_and_predictions_average_over_subsets():
    exact, rows = Exact(X, Y), 2 * X.values[:4]
    idata = pmis.select_variables(X, Y, draws=5000, **QUIET)
    beta, scale, centre, spread = np.stack([given_subset(z, rows) for z in exact.subsets], axis=1)
    weight = exact.probability
    assert_moments(idata, "beta", weight @ beta, weight @ (beta**2 + scale**2 * 29 / 27))
    table = pmis.predict_selection(idata, rows, prob=0.9)
    error = table["sd"] / np.sqrt(20_000)
    np.testing.assert_array_less(abs(table["mean"] - weight @ centre), 5 * error)
    for row in range(4):
        for end, level in (("lower", 0.05), ("upper", 0.95)):

            def gap(x, row=row, level=level):
                return weight @ stats.t.cdf(x, 29, centre[:, row], spread[:, row]) - level

            assert abs(table[end][row] - optimize.brentq(gap, -50, 50)) < 5 * 2.2 * error[row]
    assert (table["lower"] < table["mean_lower"]).all()


def test_conjugate_draws_follow_the_closed_form():
    prior = pmis.ConjugatePrior(variance=0.3, intercept_variance=0.2, shape=3, scale=2)
    idata = pmis.select_variables(X, Y, prior=prior, model_prior=1, **QUIET)
    design = np.column_stack([np.ones(30), X])
    inverse = np.linalg.inv(design.T @ design + np.diag(1 / np.array([0.2, 0.3, 0.3, 0.3, 0.3])))
    mean = inverse @ design.T @ Y
    variance = (2 + (Y @ Y - Y @ design @ mean) / 2) / (3 + 15 - 1)
    second = mean**2 + variance * inverse.diagonal()
    assert_moments(idata, "intercept", mean[0], second[0])
    assert_moments(idata, "beta", mean[1:], second[1:])


def test_a_mixture_shrinks_by_the_posterior_mean_of_g():
    idata = pmis.select_variables(X, Y, prior=pmis.HyperGPrior(), always=list(X), **QUIET)
    shrink, left = (np.arange(4000) + 0.5) / 4000, rss(X, Y) / rss(X[[]], Y)
    density = (1 - shrink) ** (4 / 2 + 3 / 2 - 2) * (1 - shrink * (1 - left)) ** (-29 / 2)
    ordinary = np.linalg.lstsq(X - X.mean(), Y, rcond=None)[0]
    found = pmis.expectation(idata, "beta")
    expected = ordinary * (shrink @ density) / density.sum()
    np.testing.assert_array_less(abs(found.value - expected), 5 * found.se)


@pytest.fixture(scope="module")
def table():
    return X.assign(région=np.where(Y.median() < Y, "sûd", ["nord", "est"] * 15))


@pytest.fixture(scope="module")
def fit(table):
    return pmis.select_variables(table, Y, method="smc", draws=200, **QUIET)


def test_a_saved_result_gives_the_same_tables(fit, table, tmp_path):
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = az.from_netcdf(str(tmp_path / "fit.nc"))
    for read in (pmis.inclusion_probabilities, pmis.top_models, pmis.coefficients):
        pd.testing.assert_frame_equal(read(loaded), read(fit))
    assert pmis.median_model(loaded) == pmis.median_model(fit)
    predictions = pmis.predict_selection(loaded, table)
    pd.testing.assert_frame_equal(predictions, pmis.predict_selection(fit, table))
    assert len(az.summary(loaded, var_names=["beta"])) == 6


def test_forms_of_new_rows(fit, table):
    expected = pmis.predict_selection(fit, table)["upper"][3]
    row = table.iloc[3]
    reordered = table.iloc[[3], ::-1].assign(unused=1)
    for given in (row, row.to_dict(), list(row), [list(row)], reordered):
        assert pmis.predict_selection(fit, given)["upper"].item() == pytest.approx(expected)
    assert pmis.predict_selection(fit, table[:0]).empty
    for given, message in (
        (table.drop(columns="x1"), "lacks the column 'x1'"),
        (table.assign(région="ouest"), "'région'.*'ouest' in row 0"),
        (table.assign(x2=np.nan), "'x2'.*missing"),
        (X.values, "4 columns.*had 5"),
    ):
        with pytest.raises(ValueError, match=message):
            pmis.predict_selection(fit, given)


def test_plots_draw_the_tables(fit):
    from matplotlib.figure import Figure

    left, right = Figure().subplots(1, 2)
    inclusion = pmis.inclusion_probabilities(fit)["probability"].nlargest(3)
    assert pmis.plot_inclusion(fit, predictors=3, ax=left) is left
    assert [label.get_text() for label in left.get_yticklabels()] == list(inclusion.index)
    np.testing.assert_allclose([bar.get_width() for bar in left.patches], inclusion)
    assert pmis.plot_top_models(fit, 4, ax=right) is right
    top = pmis.top_models(fit, 4)
    assert right.get_xlim()[1] == pytest.approx(top["probability"].sum())
    np.testing.assert_array_equal((right.collections[0].get_array() > 0).sum(axis=0), top["size"])
    best = pmis.plot_top_models(fit, 1, ax=Figure().subplots())
    assert {label.get_text() for label in best.get_yticklabels()} == set(top["predictors"].iloc[0])


@pytest.fixture(scope="module")
def plain():
    return pmis.select_variables(X, Y, draws=5000, log_likelihood=True, **QUIET)


def test_the_table_of_coefficients(plain):
    exact, table = Exact(X, Y), pmis.coefficients(plain)
    beta, scale, *_ = np.stack([given_subset(z, X.values[:4]) for z in exact.subsets], axis=1)
    assert list(table.index) == ["(intercept)", *X] and table["probability"].iloc[0] == 1
    table, mean = table.iloc[1:], exact.probability @ beta
    np.testing.assert_allclose(table["probability"], exact.inclusion)
    assert_close(pmis.Estimate(table["mean"].values, table["se"].values), mean, 0.01)
    sd = np.sqrt(
        exact.probability @ (beta**2 + scale**2 * 29 / 27) / exact.inclusion
        - (mean / exact.inclusion) ** 2
    )
    error = sd / np.sqrt(20_000 * exact.inclusion)
    np.testing.assert_array_less(abs(table["mean_if_in"] - mean / exact.inclusion), 4 * error)
    np.testing.assert_array_less(abs(table["sd_if_in"] - sd), 4 * error)


def test_a_group_shares_its_probability_among_its_columns(table):
    options = {"groups": {"pair": ["x1", "x3"]}, "model_prior": [0.5, 0.5, 0, 0.5], **QUIET}
    idata = pmis.select_variables(table, Y, draws=50, **options)
    found, known = pmis.coefficients(idata).iloc[1:], pmis.inclusion_probabilities(idata)
    assert list(found["predictor"]) == ["x0", "pair", "x2", "pair", "région", "région"]
    assert list(found["probability"]) == list(known["probability"][found["predictor"]])
    assert found["mean"]["x2"] == 0 and np.isnan(found["mean_if_in"]["x2"])


def test_bayes_factors_and_fits_of_the_top_models(plain):
    for _, row in pmis.top_models(plain, 16).iterrows():
        design = X[list(row["predictors"])].values
        assert row["log_bayes_factor"] == pytest.approx(g_factor(design, Y.values), abs=1e-9)
        assert row["r_squared"] == pytest.approx(1 - rss(design, Y) / rss(X[[]], Y), abs=1e-9)
    factor = pmis.log_bayes_factor_null(plain)
    assert factor.reliable and (factor.value, factor.se) == pytest.approx((Exact(X, Y).log_z, 0))


@pytest.mark.parametrize("subset", ["best", "median"])
def test_predictions_from_one_subset(subset):
    table = X.assign(x1=X["x0"] + 0.05 * X["x1"], x3=X["x0"] - 0.05 * X["x3"])
    idata = pmis.select_variables(table, Y, model_prior=0.2, **QUIET)
    best, median = list(pmis.top_models(idata)["predictors"].iloc[0]), pmis.median_model(idata)
    assert best != median
    design = (table - table.mean())[best if subset == "best" else median].values
    expected = Y.mean() + 30 / 31 * design @ np.linalg.lstsq(design, Y, rcond=None)[0]
    found = pmis.predict_selection(idata, table, subset=subset)
    error = (found["mean_upper"] - found["mean_lower"]) / 3.9 / np.sqrt(2000)
    np.testing.assert_array_less(abs(found["mean"] - expected), 4 * error)


def test_the_log_likelihood_serves_loo(plain):
    draw = plain["posterior"].isel(chain=1, draw=7)
    mean = X @ draw["beta"].values + float(draw["intercept"])
    expected = stats.norm.logpdf(Y, mean, float(draw["sigma"]))
    np.testing.assert_allclose(plain["log_likelihood"]["y"][1, 7], expected)
    loo = az.loo(plain)
    assert 2 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 7


@pytest.mark.parametrize("family", ["bernoulli", "binomial", "poisson"])
def test_predictions_and_log_likelihoods_of_counts(family, tmp_path):
    table, y, given = generalized.simulate(family)
    table = table.assign(**{f"its_{role}": values for role, values in given.items()})
    options = {role: f"its_{role}" for role in given} | {"log_likelihood": True, **QUIET}
    pmis.select_variables(table, y, family=family, draws=125, **options).to_netcdf(
        str(tmp_path / "fit.nc")
    )
    idata = az.from_netcdf(str(tmp_path / "fit.nc"))
    beta, intercept = (np.concatenate(idata["posterior"][x].values) for x in ("beta", "intercept"))
    eta = intercept[:, None] + beta @ table.values[:, :3].T
    pointwise = generalized.Counts(family, y, **given).pointwise(eta)
    np.testing.assert_allclose(np.concatenate(idata["log_likelihood"]["y"].values), pointwise)

    law = stats.binom(given.get("trials", 1), special.expit(eta))
    if family == "poisson":
        law = stats.poisson(np.exp(eta + given["offset"]))
        with pytest.raises(ValueError, match="need the column 'its_offset', or offset="):
            pmis.predict_selection(idata, table.iloc[:, :3])
    found = pmis.predict_selection(idata, table, prob=0.8)
    np.testing.assert_allclose(found["mean"], law.mean().mean(axis=0))
    np.testing.assert_allclose(found["sd"] ** 2, law.mean().var(axis=0) + law.var().mean(axis=0))
    for end, level in (("lower", 0.1), ("upper", 0.9)):
        below, within = (law.cdf(found[end].values - x).mean(axis=0) for x in (1, 0))
        assert ((below < level) & (within >= level)).all()


def test_plots_of_coefficients_and_of_sizes():
    from matplotlib.figure import Figure

    left, right = Figure().subplots(1, 2)
    idata = pmis.select_variables(X, Y, always="x1", **QUIET)
    table = pmis.coefficients(idata).iloc[1:].nlargest(3, "probability")
    assert pmis.plot_coefficients(idata, columns=3, ax=left) is left
    for line, column in zip(left.lines[1:], ("mean_if_in", "mean"), strict=True):
        np.testing.assert_allclose(line.get_xdata(), table[column])
    assert pmis.plot_model_size(idata, ax=right) is right
    exact = Exact(X, Y, owner=[0, -1, 1, 2])
    expected = np.bincount(exact.subsets.sum(axis=1) + 1, exact.probability)
    bars = {round(bar.get_center()[0]): bar.get_height() for bar in right.patches}
    np.testing.assert_allclose(
        [bars.get(k, 0) for k in range(5)], expected, atol=4 * 0.5 / 8000**0.5
    )


def test_what_a_result_lacks_is_named():
    idata = pmis.select_variables(X, Y, draws=5, var_names=["sigma"], **QUIET)
    with pytest.raises(ValueError, match="'beta', which var_names left out"):
        pmis.coefficients(idata)
    with pytest.raises(ValueError, match="var_names left 'included' out"):
        pmis.plot_model_size(idata)
