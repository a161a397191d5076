"""Inclusion Bayes factors, single subsets, and the plots that show them."""

from itertools import compress, product

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is.selection._heredity import prior_inclusion
from pymc_is.selection.linear._subset_prior import SubsetPrior
from tests.selection.exact import QUIET, Exact, simulate
from tests.selection.test_formulas import CROSSED, DATA, Y, restricted

X, RESPONSE = simulate(seed=3)
X = X * [1, 1, 1000, 1, 1, 1]
EXACT = Exact(X, RESPONSE)


@pytest.fixture(scope="module")
def idata():
    yield pmis.select_variables(X, RESPONSE, **QUIET)
    plt.close("all")


def fitted_values(subset):
    """The posterior mean under the g-prior."""
    centred = (X - X.mean()).to_numpy()[:, np.asarray(subset) > 0]
    slopes = np.linalg.lstsq(centred, RESPONSE, rcond=None)[0]
    return RESPONSE.mean() + 40 / 41 * centred @ slopes


def test_inclusion_bayes_factors_under_heredity_after_loading(tmp_path):
    log_prior = restricted(lambda z: special.betaln(1 + z.sum(), 8 - z.sum()), 5)
    options = {"model_prior": pmis.BetaBinomialPrior(), "max_size": 5, "heredity": True}
    fit = pmis.select_variables("y ~ a * b * c", data=DATA, **options, **QUIET)
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    table = pmis.inclusion_bayes_factors(az.from_netcdf(str(tmp_path / "fit.nc")))
    before = Exact(CROSSED, Y, lambda *_: 0.0, log_prior).inclusion
    after = Exact(CROSSED, Y, log_prior=log_prior).inclusion
    np.testing.assert_allclose(table["prior_probability"], before, atol=1e-12)
    factors = np.exp(special.logit(after[:6]) - special.logit(before[:6]))
    np.testing.assert_allclose(table["bayes_factor"][:6], factors, rtol=1e-6)
    assert np.isnan(table.loc["a:b:c", "bayes_factor"])  # it needs seven predictors


@pytest.mark.parametrize("seed", range(6))
def test_prior_probabilities_against_all_subsets(seed):
    rng = np.random.default_rng(seed)
    pairs = np.array([(j, parent) for j in range(4, 10) for parent in rng.permutation(4)[:2]])
    edges = pairs[: len(pairs) * (seed > 1)]
    prior = SubsetPrior(rng.choice([-1.0, 0.5][: 1 + seed % 2], 10), rng.normal(size=11)).capped(7)
    every = np.array(list(product([0, 1], repeat=10)))
    allowed = every[(every[:, edges[:, 0]] <= every[:, edges[:, 1]]).all(axis=1)]
    exact = special.softmax(prior.log_density(allowed)) @ allowed
    np.testing.assert_allclose(prior_inclusion(prior, edges), exact)


@pytest.mark.parametrize("seed", range(4))
def test_the_best_predictive_model_is_nearest_to_the_average(seed):
    X, y = simulate(seed=seed)
    X["x1"] = X["x0"] + 0.3 * X["x1"]
    exact, centred = Exact(X, y), (X - X.mean()).to_numpy()
    parts = (centred[:, subset > 0] for subset in exact.subsets)
    fits = np.array([x @ np.linalg.lstsq(x, y, rcond=None)[0] for x in parts])
    best = exact.subsets[np.square(fits - exact.probability @ fits).sum(axis=1).argmin()]
    fit = pmis.select_variables(X, y, draws=100, **QUIET)
    assert pmis.best_predictive_model(fit) == list(compress(X.columns, best))
    beta = fit["predictive_model"]["beta"].values[0]
    assert ((beta != 0) == best).all()


def test_a_prediction_from_a_chosen_subset(idata):
    chosen = pmis.top_models(idata, 3).loc[3]
    found = pmis.predict_selection(idata, X, subset=chosen["predictors"])
    sd = (found["mean_upper"] - found["mean_lower"]) / 3.9
    error = found["mean"] - fitted_values(X.columns.isin(chosen["predictors"]))
    assert (abs(error) < 4.5 * sd / (8000 * chosen["probability"]) ** 0.5).all()
    with pytest.raises(ValueError, match=r"Only \d+ draws have the subset \['x5'\]"):
        pmis.predict_selection(idata, X, subset=["x5"])
    with pytest.raises(ValueError, match="'x9', which is not a predictor"):
        pmis.predict_selection(idata, X, subset=["x9"])


def test_a_chosen_subset_need_not_name_those_always_in():
    fit = pmis.select_variables(X[["x0", "x1"]], RESPONSE, always="x0", **QUIET)
    pd.testing.assert_frame_equal(*(pmis.predict_selection(fit, X, subset=x) for x in ([], ["x0"])))


def test_an_averaged_interval_includes_the_spike(idata):
    table, draws = pmis.coefficients(idata, prob=0.8)[1:], idata["posterior"]["beta"]
    below, up_to = (
        side(draws, table["upper"].to_numpy()).mean(("chain", "draw"))
        for side in (np.less, np.less_equal)
    )
    assert (below < 0.901).all() and (up_to > 0.899).all() and (table["lower"] == 0).any()


def test_the_map_shows_the_signs(idata):
    ax = pmis.plot_top_models(idata, 5)
    names = [each.get_text() for each in ax.get_yticklabels()]
    shown = pd.DataFrame(ax.collections[0].get_array().reshape(len(names), 5), names)
    for rank, chosen in enumerate(map(list, pmis.top_models(idata, 5)["predictors"])):
        slopes = np.linalg.lstsq(X[chosen] - X[chosen].mean(), RESPONSE, rcond=None)[0]
        assert list(shown.loc[chosen, rank]) == list(np.where(slopes > 0, 1, 2))


def test_plots_show_the_prior(idata):
    assert (pmis.plot_inclusion(idata).collections[-1].get_offsets()[:, 0] == 0.5).all()
    sizes, chances = pmis.plot_model_size(idata).lines[-1].get_data()
    np.testing.assert_allclose(chances, stats.binom.pmf(sizes, 6, 0.5))


def test_coefficients_in_unlike_units_are_standardised(idata):
    table = pmis.coefficients(idata)[1:].sort_values("probability", ascending=False, kind="stable")
    for standardize, unit in ((None, X.std(ddof=0)[table.index]), (False, 1)):
        ax = pmis.plot_coefficients(idata, standardize=standardize)
        np.testing.assert_allclose(ax.lines[-1].get_xdata(), table["mean"] * unit)
        assert ("standard deviation" in ax.get_xlabel()) == (standardize is None)


def test_the_spike_and_the_slab_have_their_probabilities(idata):
    spike, slab = pmis.plot_spike_and_slab(idata, "x1").collections
    assert spike.get_segments()[0][1, 1] == pytest.approx(1 - EXACT.inclusion[1])
    assert slab.get_paths()[0].vertices[:, 1].max() == pytest.approx(EXACT.inclusion[1])


@pytest.mark.parametrize("name", ["inclusion", "top_models", "coefficients", "model_size"])
def test_a_legend_hides_nothing(idata, name):
    ax = getattr(pmis, f"plot_{name}")(idata)
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert box.y0 >= 0 and box.y1 <= ax.xaxis.label.get_window_extent().y0
