"""Selection declared in PyMC: what is recognised, and what goes to the general sampler."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is._compat import _numba
from tests.selection.exact import QUIET, Exact, assert_matches, g_factor, log_null, simulate

X, Y = simulate()
COST = np.array([0.5, -1, 2, 0, 1, 0.3])
UNIFORM = -6 * np.log(2)


def regression(chance=lambda: 0.5, potential=None, name=""):
    with pm.Model(name=name, coords={"predictor": X.columns}) as model:
        z = pm.Bernoulli("z", chance(), dims="predictor")
        pmis.SubsetRegression("y", X, z, observed=Y)
        if potential is not None:
            pm.Potential("extra", potential(z))
    return model


def beta_binomial(a, b):
    return lambda z: special.betaln(a + z.sum(), b + 6 - z.sum()) - special.betaln(a, b)


def independent(p):
    return lambda z: stats.bernoulli.logpmf(z, p).sum()


@pytest.mark.parametrize(
    ("chance", "log_prior"),
    [
        (lambda: pm.Data("p", np.linspace(0.1, 0.6, 6)), independent(np.linspace(0.1, 0.6, 6))),
        (lambda: pm.Beta("rate", 2, 5), beta_binomial(2, 5)),
        (lambda: pm.Deterministic("copy", pm.Uniform("rate", 0, 1)), beta_binomial(1, 1)),
        (lambda: pm.Beta("rate", 1, 3, shape=6), independent(0.25)),
    ],
)
def test_priors_that_the_kernels_take(chance, log_prior):
    exact, model = Exact(X, Y, log_prior=log_prior), regression(chance)
    idata = pmis.sample_selection(5000, method="sis", model=model, **QUIET)
    assert_matches(idata, exact.inclusion, exact.log_z)
    draw = idata["posterior"].isel(chain=0, draw=0)
    point = {"z": draw["z"].values}
    if "rate" in draw:
        point[model.rvs_to_values[model["rate"]].name] = special.logit(draw["rate"].values)
    lp = model.compile_logp(mode="FAST_COMPILE")(point)
    assert idata["sample_stats"]["lp"].values[0, 0] == pytest.approx(lp)


ADDITIVE_OR_BY_COUNT = {
    "square of the count": (lambda z: -0.3 * z.sum() ** 2, None),
    "mean": (lambda z: -4 * z.mean() ** 2, None),
    "at most two": (
        lambda z: pt.switch(z.sum() > 2, -np.inf, 0),
        lambda z: -np.inf if z.sum() > 2 else 0,
    ),
    "exactly three": (
        lambda z: pt.switch(pt.eq(z.sum(), 3), 0, -np.inf),
        lambda z: 0 if z.sum() == 3 else -np.inf,
    ),
    "costs": (lambda z: 1 - z @ COST + z[3] / 2, None),
    "elementwise": (lambda z: pt.switch(z, -COST, 0.1), lambda z: np.where(z, -COST, 0.1).sum()),
}


@pytest.mark.parametrize("name", ADDITIVE_OR_BY_COUNT)
def test_potentials_that_the_kernels_take(name):
    potential, value = ADDITIVE_OR_BY_COUNT[name]
    value = value or potential
    exact = Exact(X, Y, log_prior=lambda z: UNIFORM + value(z))
    log_mass = special.logsumexp([UNIFORM + value(z) for z in exact.subsets])
    with regression(potential=potential):
        for method, draws in (("sis", 5000), ("smc", 400)):
            idata = pmis.sample_selection(draws, method=method, prior_potentials="extra", **QUIET)
            assert_matches(idata, exact.inclusion, exact.log_z - log_mass)


LINKED = {
    "neighbours": lambda z: 1.5 * (z[1:] * z[:-1]).sum(),
    "square of a cost": lambda z: -((z @ COST) ** 2),
    "part of the count": lambda z: -(z[:3].sum() ** 2),
    "count times one": lambda z: -z.sum() * z[0],
    "all six": lambda z: 9.0 * z.prod(),
}


@pytest.mark.parametrize("name", LINKED)
def test_potentials_that_link_indicators_go_the_general_way(name):
    exact = Exact(X, Y, log_prior=lambda z: UNIFORM + LINKED[name](z))
    with regression(potential=LINKED[name]):
        with pytest.raises(ValueError, match="method='sis' needs"):
            pmis.sample_selection(method="sis", **QUIET)
        idata = pmis.sample_selection(50, **QUIET)
    assert_matches(idata, exact.inclusion, exact.log_z)
    assert pmis.top_models(idata)["probability"].iloc[0] == pytest.approx(exact.probability.max())
    assert pmis.predict_selection(idata, X[:2]).shape == (2, 7)
    with pytest.raises(ValueError, match="improper"):
        pmis.log_evidence(idata)


def test_a_rate_that_is_not_beta():
    rate = (np.arange(2000) + 0.5) / 4000
    exact = Exact(
        X, Y, log_prior=lambda z: np.log(np.mean(rate ** z.sum() * (1 - rate) ** (6 - z.sum())))
    )
    model = regression(lambda: pm.Beta("rate", 1, 1) / 2)
    idata = pmis.sample_selection(400, model=model, var_names=["beta"], **QUIET)
    assert_matches(idata, exact.inclusion, exact.log_z)
    assert list(idata["posterior"].data_vars) == ["beta"]
    unused = idata["posterior"]["beta"].sel(column="x4") == 0
    assert abs(float(unused.mean()) - 1 + exact.inclusion[4]) < 0.06


def test_derived_indicators_are_reported_by_predictor():
    with pm.Model():
        main, both = pm.Bernoulli("main", 0.5, shape=2), pm.Bernoulli("both", 0.5)
        z = pt.concatenate([main, [both * main[0] * main[1]]])
        pmis.SubsetRegression("y", X[["x0", "x2", "x1"]], z, observed=Y)
        idata = pmis.sample_selection(20, **QUIET)

    def heredity(z):
        return np.log(1 / 8) if z[0] and z[1] else (-np.inf if z[2] else np.log(1 / 4))

    exact = Exact(X[["x0", "x2", "x1"]], Y, log_prior=heredity)
    assert_matches(idata, exact.inclusion, exact.log_z)
    assert list(pmis.inclusion_probabilities(idata).index) == ["x0", "x2", "x1"]


def test_a_logistic_spike_and_slab():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(50, 2))
    y = rng.random(50) < special.expit(0.7 * design[:, 0])
    with pm.Model(coords={"predictor": ["dose", "age"]}):
        z = pm.Bernoulli("z", 0.5, dims="predictor")
        slab = pm.Normal("slab", dims="predictor")
        pm.Bernoulli("y", logit_p=pm.Normal("level") + design @ (z * slab), observed=y)
        with pytest.raises(ValueError, match="cannot sum over 'slab'"):
            pmis.sample_selection(method="enumerate")
        idata = pmis.sample_selection(1000, **QUIET)
    axis = np.linspace(-3, 3, 41)
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    mass = (
        special.softmax(stats.norm.logpdf(grid).sum(axis=1)) * (1 - 2 * stats.norm.sf(3.075)) ** 3
    )
    subsets, evidence = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), []
    for subset in subsets:
        logit = grid[:, :1] + (grid[:, 1:] * subset) @ design.T
        inside = (1 - 2 * stats.norm.sf(3.075)) ** (2 - subset.sum())
        evidence.append(mass @ special.expit(np.where(y, logit, -logit)).prod(axis=1) / inside)
    inclusion = evidence @ subsets / np.sum(evidence)
    assert_matches(idata, inclusion, np.log(np.mean(evidence) / evidence[0]))
    assert list(pmis.inclusion_probabilities(idata).index) == ["dose", "age"]
    with pytest.raises(ValueError, match="sample_posterior_predictive"):
        pmis.predict_selection(idata, design)


def test_a_prior_that_forbids_the_null_still_has_a_factor_against_it():
    design, y = X[["x0", "x1"]].to_numpy()[:15] / 2, Y.to_numpy()[:15] - 1
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=2)
        pm.Normal("y", design @ (z * pm.Normal("slab", shape=2)), 1, observed=y)
        pm.Potential("some", pt.switch(z.sum() > 0, 0, -np.inf))
        idata = pmis.sample_selection(500, prior_potentials="some", **QUIET)

    def score(X, y):
        return stats.multivariate_normal(cov=np.eye(15) + X @ X.T).logpdf(y)

    exact = Exact(design, y, score, lambda z: -np.log(3) if z.any() else -np.inf)
    assert_matches(idata, exact.inclusion, exact.log_z - score(design[:, :0], y))


def test_pm_sample_runs_the_same_model():
    exact = Exact(X, Y, log_prior=beta_binomial(2, 5))
    with regression(lambda: pm.Beta("rate", 2, 5)):
        trace = pm.sample(1500, tune=100, chains=1, compute_convergence_checks=False, **QUIET)
    drawn = trace["posterior"]["z"].values[0]
    se = drawn.reshape(30, 50, 6).mean(axis=1).std(axis=0) / np.sqrt(30)
    np.testing.assert_array_less(abs(drawn.mean(axis=0) - exact.inclusion), 5 * se + 0.005)


def test_another_sampler_finds_the_same_constants():
    exact = Exact(X, Y)
    idata = pmis.sample_importance(2000, proposal="prior", model=regression(), **QUIET)
    assert_matches(idata, exact.inclusion)
    log_z = pmis.log_normalizer(idata)
    assert abs(log_z.value - exact.log_z - log_null(Y)) < 5 * log_z.se
    with pytest.raises(ValueError, match="improper"):
        pmis.log_evidence(idata)


def test_nested_names_deterministics_and_names_that_clash():
    with regression(name="größe") as model:
        pm.Deterministic("size", model["z"].sum())
    with regression() as clashing:
        pm.Deterministic("beta", clashing["z"][0])
    posterior = pmis.sample_selection(20, model=model, **QUIET)["posterior"]
    np.testing.assert_array_equal(posterior["größe::size"], posterior["größe::z"].sum("predictor"))
    idata = pmis.sample_selection(20, model=clashing, **QUIET)
    assert set(idata["posterior"].data_vars) == {"z", "beta", "y_beta", "y_intercept", "y_sigma"}
    assert len(pmis.predict_selection(idata, X)) == 40


def test_a_float32_model():
    exact = Exact(X, Y)
    with pytensor.config.change_flags(floatX="float32"):
        assert_matches(pmis.sample_selection(5, model=regression(), **QUIET), exact.inclusion)
        assert_matches(pmis.select_variables(X, Y, draws=5, **QUIET), exact.inclusion, exact.log_z)


def test_the_log_density_is_the_marginal_likelihood():
    logp = regression().compile_logp(mode="FAST_COMPILE")
    expected = g_factor(X.values[:, [0, 3]], Y.values) + log_null(Y) + UNIFORM
    assert logp({"z": np.array([1, 0, 0, 1, 0, 0])}) == pytest.approx(expected)


def test_mistakes_in_a_model_are_named():
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=5)
        with pytest.raises(ValueError, match=r"shape \(6,\).*shape \(5,\)"):
            pmis.SubsetRegression("y", X, z, observed=Y)
        with pytest.raises(TypeError, match="not a PyTensor variable or pm.Data"):
            pmis.SubsetRegression("y", pm.Data("X", X), z, observed=Y)
        with pytest.raises(ValueError, match="`indicators` has 'zz'"):
            pmis.sample_selection(indicators="zz")
    with pm.Model(), pytest.raises(ValueError, match="no indicators"):
        pm.Normal("x")
        pmis.sample_selection()
    with regression(potential=lambda z: pt.switch(z.sum() > 9, 0, -np.inf)):
        with pytest.raises(ValueError, match="probability zero to every subset"):
            pmis.sample_selection()
        with pytest.raises(ValueError, match="not a Potential"):
            pmis.sample_selection(prior_potentials="z")
    with pytest.raises(ValueError, match="between 0 and 1"):
        pmis.sample_selection(model=regression(lambda: 1.5))


def test_numba_still_has_the_private_options():
    assert len(_numba.WITHOUT_REFERENCE_COUNTS | _numba.WITHOUT_WRAPPERS) == 3
    assert _numba._known(no_such_option=True) == {}
