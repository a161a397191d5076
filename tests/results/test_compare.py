"""The table, the Bayes factor, the plot and averaged predictions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_is as pmis
from examples.benchmarks.calibration_comparison import QUIET, normal_mean
from pymc_is._compat._arviz import to_groups
from pymc_is.core._same_data import data_difference
from tests.exact import assert_close
from tests.traces import bridge, edited, importance, reloaded, trace_of

Y = (1.0, 2.0, 0.5)
SCALES = {"wide": 10.0, "unit": 1.0, "tight": 0.2}
EXACT = pd.Series({name: normal_mean(Y, sd).log_z for name, sd in SCALES.items()})


@pytest.fixture(scope="module")
def fits():
    found = {name: importance(normal_mean(Y, sd).model) for name, sd in SCALES.items()}
    return found | {"wide": bridge(trace_of(normal_mean(Y, 10.0)), normal_mean(Y, 10.0).model)}


@pytest.fixture(scope="module")
def poor():
    with pytest.warns(pmis.ReliabilityWarning):
        return importance(normal_mean(Y).model, 10)


def test_table(fits, tmp_path):
    table = pmis.compare(fits | {"unit": reloaded(fits["unit"], tmp_path / "fit.nc")})
    assert list(table.index) == ["unit", "tight", "wide"]
    assert list(table) == [
        *("log_evidence", "se", "log_bayes_factor", "log_bayes_factor_se"),
        *("probability", "reliable", "bayes_factor", "percent_error"),
    ]
    exact = EXACT[table.index]
    assert (abs(table["log_evidence"] - exact) < 4 * table["se"]).all()
    assert (table.iloc[0, 2:4] == 0).all() and table["reliable"].all()
    error = abs(table["probability"] - special.softmax(exact))
    assert (error < 4 * pd.Series(table.attrs["probability_se"])).all()
    factor = pmis.log_bayes_factor(fits["wide"], fits["unit"])
    assert_close(factor, EXACT["wide"] - EXACT["unit"], 0.05)
    assert (factor.value, factor.se) == tuple(table.loc["wide"].iloc[2:4])
    assert factor.se == np.hypot(*table.loc[["wide", "unit"], "se"])
    assert pmis.compare({0: fits["unit"]})["probability"].tolist() == [1]


def test_prior_probabilities(fits):
    prior = {"tight": 0, "unit": 1, "wide": 99}
    table = pmis.compare(fits, prior_probabilities=prior)
    assert list(table.index) == ["wide", "unit", "tight"]
    odds = table.loc["wide", "probability"] / table.loc["unit", "probability"]
    assert odds == pytest.approx(99 * np.exp(-table.loc["unit", "log_bayes_factor"]))
    assert table.loc["tight", "probability"] == 0
    for same in ([0.99, 0.01, 0], pd.Series(prior)):
        pd.testing.assert_frame_equal(pmis.compare(fits, prior_probabilities=same), table)
    for bad in ([1, 2], [1, -1, 1], [0, 0, 0], [1, np.nan, 1], {"unit": 1}, "equal", 0.5):
        with pytest.raises((ValueError, TypeError), match="prior_probabilities"):
            pmis.compare(fits, prior_probabilities=bad)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_huge_gaps(fits):
    with pm.Model() as model:
        pm.Normal("renamed", pm.Normal("x"), 1, observed=np.array(Y)[::-1])
        pm.Potential("penalty", pm.math.constant(-1e4))
    pair = {"far": importance(model), "near": fits["unit"]}
    table = pmis.compare(pair)
    assert table["probability"].tolist() == [1, 0] and np.isfinite(table.iloc[:, :5]).all(axis=None)
    assert_close(pmis.log_bayes_factor(*pair.values()), -1e4, 0.05)
    ax = pmis.plot_compare(table, ax=new_axes())
    assert ax.get_xlim()[0] > -10  # the poor model is off the axis, with its figure
    assert f"← −{-table['log_bayes_factor'].iloc[-1]:,.2f}" in [x.get_text() for x in ax.texts]


def test_a_reference_and_plain_bayes_factors(fits):
    usual = pmis.compare(fits)
    last = usual.index[-1]
    table = pmis.compare(fits, reference=last)
    assert list(table.index) == list(usual.index) and table.attrs["reference"] == last
    np.testing.assert_allclose(table["probability"], usual["probability"])
    odds = usual["probability"] / usual.loc[last, "probability"]
    np.testing.assert_allclose(table["bayes_factor"], odds)
    assert table["log_bayes_factor_se"].eq(0).tolist() == [name == last for name in table.index]
    ax = pmis.plot_compare(fits, reference=last, ax=new_axes())
    assert ax.get_xlabel().endswith(f"over {last}")
    assert all("probability" in label.get_text() for label in ax.get_yticklabels())
    with pytest.raises(ValueError, match="reference must be the name of a fit"):
        pmis.compare(fits, reference="other")


def test_verdict_follows_the_numbers(fits, poor):
    pair = {"poor": poor, "good": fits["wide"]}
    assert pmis.compare(pair)["reliable"].tolist() == [False, False]  # both rest on the first
    table = pmis.compare(pair, prior_probabilities=[1, 1000])
    assert table["reliable"].to_dict() == {"good": True, "poor": False}
    assert "In the fit 'poor'" in table.attrs["problems"]["poor"][0]
    assert "In the fit b" in pmis.log_bayes_factor(fits["wide"], poor).problems[0]


def test_other_data_are_refused(fits):
    for y in [(1.0, 2.0, 0.5001), (1.0, 2.0)]:
        other = importance(normal_mean(y).model)
        with pytest.raises(ValueError, match="'unit' and the fit 'other' saw different observed"):
            pmis.compare({"unit": fits["unit"], "other": other})
        with pytest.raises(ValueError, match="different observed data"):
            pmis.log_bayes_factor(other, fits["unit"])
        assert pmis.log_bayes_factor(other, fits["unit"], check_data=False).reliable
    with pytest.warns(UserWarning, match="records no observed data"):
        pmis.log_bayes_factor(edited(fits["wide"], observed_data=None), fits["unit"])


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 30))
def test_layout_of_the_data_does_not_matter(seed, n):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=n)
    head, tail = np.split(rng.permutation(y), [rng.integers(1, n)])
    other = {"a": np.r_[head, np.nan][:, None], "b": tail.astype("float32")}
    assert data_difference({"y": y}, other) is None
    y[rng.integers(n)] += 1e-3
    assert data_difference({"y": y}, other)


def test_order_tells_binary_data_apart():
    y = np.array([0, 1, 1, 0, 1])
    assert data_difference({"y": y}, {"z": y.astype(float)}) is None
    assert data_difference({"y": y}, {"a": y[::2], "b": y[1::2]}) is None
    assert "order" in data_difference({"y": y}, {"y": np.sort(y)})


def flat_mean(name="x", extra=False, sd=1.0):
    with pm.Model() as model:
        slope = pm.Flat("slope") if extra else 0
        pm.Normal("y", pm.Flat(name) + slope * np.arange(3), sd, observed=np.array(Y))
    return importance(model)


def test_improper_priors():
    a, b = flat_mean(), flat_mean("mu", sd=2.0)
    with pytest.raises(ValueError, match="'x' is improper.*allow_improper"):
        pmis.compare({"a": a, "b": b})
    with pytest.raises(ValueError, match="allow_improper"):
        pmis.log_bayes_factor(a, b)
    exact = 2 * np.log(2) - 3 * np.var(Y) * (1 - 1 / 4) / 2
    assert_close(pmis.log_bayes_factor(a, b, allow_improper=True), exact, 0.05)
    with pytest.warns(pmis.ReliabilityWarning, match="not shared"):
        table = pmis.compare({"a": a, "b": flat_mean(extra=True)}, allow_improper=True)
    assert not table["reliable"].all()


def test_results_of_selection_and_of_sequential_targets():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 3))
    y = X[:, 0] + rng.normal(size=30)
    pair = {
        "all": pmis.select_variables(X, y, random_seed=1, **QUIET),
        "noise": pmis.select_variables(X[:, 1:], y, random_seed=1, **QUIET),
    }
    table = pmis.compare(pair, allow_improper=True)
    assert list(table.index) == ["all", "noise"] and table["reliable"].all()
    with pytest.raises(ValueError, match="different observed data"):
        other = pmis.select_variables(X, y + 1, random_seed=1, **QUIET)
        pmis.log_bayes_factor(pair["all"], other, allow_improper=True)
    walks = [
        pmis.sample_sequential(pmis.SelfAvoidingWalk(n), 500, random_seed=n, **QUIET)
        for n in (10, 5)
    ]
    assert_close(pmis.log_bayes_factor(*walks), np.log(44100 / 284), 0.05)


def test_bad_fits(fits):
    for bad in (fits["unit"], list(fits.values())):
        with pytest.raises(TypeError, match="dict"):
            pmis.compare(bad)
    with pytest.raises(ValueError, match="empty"):
        pmis.compare({})
    with pytest.raises(ValueError, match="'nuts' has no evidence.*sample_bridge"):
        pmis.compare(fits | {"nuts": trace_of(normal_mean(Y))})
    with pytest.raises(TypeError, match="fit b must be"):
        pmis.log_bayes_factor(fits["unit"], -3.2)


def new_axes():
    from matplotlib.figure import Figure

    return Figure().subplots()


def test_plot(fits, poor):
    ax = new_axes()
    table = pmis.compare(fits | {"poor": poor}, prior_probabilities=[1, 1, 1, 0.01])
    assert pmis.plot_compare(table, ax=ax) is ax
    assert [label.get_text().split()[0] for label in ax.get_yticklabels()] == list(table.index)
    good, bad = (container.lines[0].get_xdata() for container in ax.containers)
    np.testing.assert_allclose(np.r_[good, bad].astype(float), table["log_bayes_factor"])
    assert len(pmis.plot_compare(fits, ax=new_axes()).containers) == 1
    with pytest.raises(ValueError, match="no column"):
        pmis.plot_compare(pd.DataFrame({"elpd": [1.0]}))


def test_predictions_from_the_models(fits):
    models = {name: normal_mean(Y, sd).model for name, sd in SCALES.items() if name != "unit"}
    pair = {name: fits[name] for name in models}
    result = pmis.average_predictions(pair, 3000, models=models, random_seed=1)
    y, source = result["posterior_predictive"]["y"].values, result["sample_stats"]["model"].values
    assert y.shape == (1, 3000, 3) and result["observed_data"]["y"].size == 3
    for name, probability in pmis.compare(pair)["probability"].items():
        own = y[source == name][:, 0]
        assert abs(len(own) - 3000 * probability) <= 1
        law = stats.norm(
            normal_mean(Y, SCALES[name]).mean, (1 + 1 / (3 + SCALES[name] ** -2)) ** 0.5
        )
        assert stats.kstest(own, law.cdf).pvalue > 1e-4


def with_predictions(fit, name, value, labels="abc", group="posterior_predictive"):
    array = np.broadcast_to(value, (2, 50, len(labels)))
    draws = xr.Dataset({name: (("chain", "draw", "row"), array)}, {"row": list(labels)})
    return edited(fit, **{group: draws})


def test_stored_predictions(fits, poor, tmp_path):
    pair = {
        "unit": with_predictions(fits["unit"], "y", [1, 2, 3]),
        "tight": with_predictions(fits["tight"], "z", [-3, -2, -1], "cba"),
    }
    result = pmis.average_predictions(pair, 1000, prior_probabilities=[1, 2], random_seed=1)
    result = reloaded(result, tmp_path / "average.nc")
    sign = np.where(result["sample_stats"]["model"] == "unit", 1, -1)
    np.testing.assert_array_equal(result["posterior_predictive"]["y"], sign[..., None] * [1, 2, 3])
    share = pmis.compare(pair, prior_probabilities=[1, 2]).loc["unit", "probability"]
    assert np.mean(sign > 0) == pytest.approx(share, abs=1e-3)
    assert len(set(sign[0, :50])) == 2

    new = {"poor": with_predictions(poor, "y", 0, "ab", "predictions")}
    with pytest.warns(pmis.ReliabilityWarning, match="'poor'"):
        assert "predictions" in to_groups(pmis.average_predictions(new, 1, predictions=True))
    with pytest.raises(ValueError, match="no posterior_predictive group"):
        pmis.average_predictions(fits)
    with pytest.raises(ValueError, match="has no 'y'"):
        pmis.average_predictions(pair, var_names="y")
    with pytest.raises(ValueError, match="shape"):
        pmis.average_predictions(pair | {"tight": with_predictions(fits["tight"], "y", 0, "ab")})
    with pytest.raises(ValueError, match="a model for each"):
        pmis.average_predictions(pair, models={"unit": normal_mean(Y).model})
