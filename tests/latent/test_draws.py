"""The latent variables of a result have their posterior distribution."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_is as pmis
from tests.exact import QUIET, assert_close, model_of
from tests.latent import families as f


def posterior_mean(log_likelihood, given, span=(-2.4, 2.4)):
    """Average a function of `tau` over its posterior, under the prior of `families.scale`."""
    t = np.linspace(*span, 49)
    logs = [log_likelihood(np.exp(x)) + f.log_normal(x, 0, 0.4) for x in t]
    return special.softmax(logs) @ np.array([given(np.exp(x)) for x in t])


def test_normal_states():
    def build():
        walk = pm.GaussianRandomWalk("a", sigma=f.scale() / 4, init_dist=f.START(), shape=60)
        pm.Normal("y", walk, 0.5, observed=f.SERIES)

    def covariances(tau):
        prior = 1 + tau**2 / 16 * f.EARLIER
        return prior, prior + np.eye(60) / 4

    def moments(tau):
        prior, whole = covariances(tau)
        gain = prior @ np.linalg.inv(whole)
        mean, spread = gain @ f.SERIES, prior - gain @ prior
        return [mean[30], mean[30] * mean[31] + spread[30, 31]]

    exact = posterior_mean(
        lambda tau: stats.multivariate_normal.logpdf(f.SERIES, cov=covariances(tau)[1]), moments
    )
    fit = pmis.sample(model=model_of(build), **QUIET)
    assert_close(pmis.expectation(fit, lambda x: x["a"][..., 30]), exact[0], 0.01)
    pair = pmis.expectation(fit, lambda x: x["a"][..., 30] * x["a"][..., 31])
    assert_close(pair, exact[1], 0.03)


def test_blocks_on_their_own_scale():
    exact = posterior_mean(
        lambda tau: stats.nbinom.logpmf(f.COUNTS, tau, 0.4).sum(),
        lambda tau: special.gammainc(tau + f.COUNTS[:4], 5 / 3),
    )
    fit = pmis.sample(model=f.FAMILIES["gamma_rates"][0](), **QUIET)
    assert_close(pmis.expectation(fit, lambda x: x["a"][..., :4] < 1), exact, 0.01)


def test_labels_and_the_values_that_they_switch_on():
    def given(tau):
        variance = 1 + 9 * tau**2
        chance = 0.2 * stats.norm.pdf(f.SPARSE, 0, variance**0.5) / np.exp(f.slab(tau))
        return [chance.sum(), chance @ f.SPARSE * (1 - 1 / variance)]

    exact = posterior_mean(lambda tau: f.slab(tau).sum(), given)
    fit = pmis.sample(model=f.FAMILIES["spike_and_slab"][0](), **QUIET)
    assert fit["posterior"]["a"].dtype.kind == "i"
    assert_close(pmis.expectation(fit, lambda x: x["a"].sum("a_dim_0")), exact[0], 0.1)
    total = pmis.expectation(fit, lambda x: (x["a"].values * x["b"].values).sum(axis=-1))
    assert_close(total, exact[1], 0.2)


def smoothed(first, move, likelihood, step):
    """The distribution of a chain's state at one step, by the forward and backward passes."""
    later = np.ones(len(first))
    for each in likelihood[:step]:
        first = first * each / (first @ each) @ move
    for each in likelihood[:step:-1]:
        later = move @ (later * each / (later @ each))
    chances = first * likelihood[step] * later
    return chances / chances.sum()


def test_hidden_states():
    def given(tau):
        likelihood = stats.norm.pdf(f.SERIES[:, None], f.MEANS, tau / 2)
        return [smoothed(np.full(3, 1 / 3), f.MOVES, likelihood, t) @ [0, 1, 2] for t in (0, 20)]

    fit = pmis.sample(model=f.FAMILIES["hidden_markov"][0](), **QUIET)
    exact = posterior_mean(f.regimes, given, (-0.6, 1.6))
    assert_close(pmis.expectation(fit, lambda x: x["a"][..., [0, 20]]), exact, 0.01)


def test_coupled_states():
    likelihood = stats.binom.pmf(f.FLIPS[:, None], 3, special.expit(f.COARSE))

    def given(tau):
        chances = smoothed(f.kernel(1)[len(f.COARSE) // 2], f.kernel(tau / 4), likelihood, 40)
        return chances @ f.COARSE[:, None] ** [1, 2]

    fit = pmis.sample(model=f.FAMILIES["binomial_walk"][0](), **QUIET)
    for power, exact in enumerate(posterior_mean(f.wandering, given), 1):
        assert_close(pmis.expectation(fit, lambda x, p=power: x["a"][..., 40] ** p), exact, 0.05)


@pytest.mark.parametrize("name", ["noncentred_with_data", "lognormal_rates", "outlier_labels"])
def test_the_result_is_laid_out_as_the_joint_one(name):
    model = f.FAMILIES[name][0]()
    fit = pmis.sample(200, model=model, **QUIET)
    with pytest.warns(pmis.ReliabilityWarning):
        joint = pmis.sample_importance(200, proposal="prior", latent=(), model=model, **QUIET)
    assert list(fit["posterior"].data_vars) == list(joint["posterior"].data_vars)
    for variable, draws in joint["posterior"].data_vars.items():
        own = fit["posterior"][variable]
        assert (own.shape, own.dtype) == (draws.shape, draws.dtype)
        assert own.coords.equals(draws.coords)
    draw = {x.name: fit["posterior"][x.name].values[1, 7] for x in model.free_RVs}
    point = {
        value.name: np.log(draw[rv.name]) if model.rvs_to_transforms[rv] else draw[rv.name]
        for rv, value in model.rvs_to_values.items()
        if rv.name in draw
    }
    lp = model.compile_logp(mode="FAST_COMPILE")(point)
    assert float(fit["sample_stats"]["lp"][1, 7]) == pytest.approx(lp, abs=1e-5)


def test_var_names_may_keep_either_kind():
    model = f.FAMILIES["noncentred_with_data"][0]()
    whole = pmis.sample(100, model=model, **QUIET)["posterior"]
    for name in ("a", "tau"):
        kept = pmis.sample(100, var_names=[name], model=model, **QUIET)["posterior"]
        assert list(kept.data_vars) == [name]
        np.testing.assert_array_equal(kept[name], whole[name])
