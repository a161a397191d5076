"""Curves over priors, the factors of terms and averaged posteriors, against normal models."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is.workflows import _compare_terms
from tests.hidden_mode import fit_with_hidden_mode, hidden_mode

pytestmark = pytest.mark.filterwarnings("error::pymc_is.ReliabilityWarning")
QUIET = {"random_seed": 1, "progressbar": False}
Y = np.array([1.3, 0.2, 2.1, 1.0])


def assert_close(table, column, exact, se=None):
    se = table[se or f"{column}_se"]
    assert (np.abs(table[column] - exact) <= 4.5 * se + 1e-3).all(), (table[column] - exact, se)
    assert table["reliable"].all() and (se <= 0.04).all()


def about(centre, sd):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", pm.Data("centre", centre), sd), observed=Y)
    return model


def evidence(centre, sd):
    return stats.multivariate_normal(np.full(4, centre), sd**2 + np.eye(4)).logpdf(Y)


def posterior(centre, sd):
    precision = 4 + sd**-2.0
    return stats.norm((Y.sum() + centre / sd**2) / precision, precision**-0.5)


@pytest.fixture(scope="module")
def fitted():
    model = about(0.5, 1.0)
    return {"fit": pmis.sample(model=model, **QUIET), "model": model, **QUIET}


def test_a_stretched_prior_and_other_data(fitted):
    factors, centres = np.array([100, 0.01, 1, 3]), np.array([-8.0, 2.0])
    table = pmis.sensitivity(changes={"x": factors, "centre": centres}, prob=0.8, **fitted)
    priors = [(0.5, sd) for sd in factors] + [(centre, 1.0) for centre in centres]
    laws = [posterior(*each) for each in priors]
    assert table.index.tolist()[3:5] == [("x", 3), ("centre", -8)]
    assert_close(table, "log_evidence", [evidence(*each) for each in priors], "se")
    assert_close(table, "x_mean", [law.mean() for law in laws])
    # A tenth of 1,500 effective draws has an error of 0.008.
    shares = [law.cdf(x) for law, x in zip(laws, table["x_lower"], strict=True)]
    np.testing.assert_allclose(shares, 0.1, atol=0.035)
    assert fitted["model"]["centre"].get_value() == 0.5
    assert len(pmis.plot_sensitivity(table).containers) == 2


@pytest.mark.slow
@pytest.mark.parametrize("text", ["x == 0", "x < 0"])
def test_a_curve_of_a_hypothesis(fitted, text):
    sds = np.geomspace(0.1, 30, 6)
    table = pmis.sensitivity(changes={"x": sds}, hypothesis=text, **fitted)
    figure = "logpdf" if "==" in text else "logcdf"
    after, before = (getattr(x, figure)(0) for x in (posterior(0.5, sds), stats.norm(0.5, sds)))
    assert_close(table, "log_bayes_factor", after - before)
    axes = pmis.plot_sensitivity(table)
    assert axes.get_xscale() == "log" and text in axes.get_ylabel()
    assert "1/3" in [label.get_text() for label in axes.child_axes[0].get_yticklabels()]


@pytest.mark.slow
def test_other_models_and_a_rival(fitted):
    rival = pmis.sample(model=about(0.0, 0.1), **QUIET)
    models = {"wide": about(0.0, 5.0), "far": about(9.0, 1.0)}
    table = pmis.sensitivity(models=models, against=rival, **fitted)
    exact = np.array([evidence(0, 5), evidence(9, 1)])
    assert_close(table, "log_bayes_factor", exact - evidence(0, 0.1))
    assert_close(table, "x_mean", [posterior(0, 5).mean(), posterior(9, 1).mean()])
    table = pmis.sensitivity(models={"wide": models["wide"]}, hypothesis="x > 0", **fitted)
    assert_close(table, "log_bayes_factor", posterior(0, 5).logsf(0) + np.log(2))
    assert pmis.plot_sensitivity(table).get_xticklabels()[0].get_text() == "wide"


@pytest.mark.slow
def test_a_scale_is_stretched_about_zero_and_the_mass_follows_the_data():
    with pm.Model() as model:
        x = pm.Normal(
            "x",
            pm.Data("centre", 0.0),
            default_transform=pm.distributions.transforms.log,
            initval=1,
        )
        pm.Normal("y", x, pm.HalfNormal("sigma"), observed=Y)
    fit = pmis.sample(model=model, **QUIET)
    table = pmis.sensitivity(fit, {"sigma": [0.2, 20], "centre": [-1.0]}, model=model, **QUIET)
    x, sigma = np.linspace(0, 7, 701)[:, None], np.geomspace(0.02, 200, 900)
    given = np.prod([stats.norm.pdf(y, x, sigma) for y in Y], axis=0)

    def exact(width, centre):
        prior = (
            stats.halfnorm.pdf(sigma, 0, width) * stats.norm.pdf(x, centre) / stats.norm.cdf(centre)
        )
        return np.log(np.trapezoid(np.trapezoid(given * prior, sigma), x[:, 0]))

    assert_close(table, "log_evidence", [exact(0.2, 0), exact(20, 0), exact(1, -1)], "se")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give either"),
        ({"changes": {"xx": [1]}}, "Did you mean 'x'"),
        ({"changes": {"x": [0, 1]}}, "above 0"),
        ({"changes": {"x": 2}}, "a sequence of numbers"),
        ({"changes": {"x": []}}, "at least one"),
        ({"changes": {"centre": [[1, 2]]}}, "must have its shape"),
        ({"changes": {"x": [1]}, "hypothesis": "x > 0", "against": 1}, "not both"),
    ],
)
def test_bad_changes(fitted, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pmis.sensitivity(**options, **fitted)


def regression(names, seed=3):
    """Return a model with these terms, and the log evidence of any subset of them."""
    rng = np.random.default_rng(seed)
    columns = {name: rng.normal(size=30) for name in names}
    y = 0.9 * columns[names[0]] + 0.3 * columns[names[1]] + rng.normal(size=30)
    with pm.Model() as model:
        pm.Normal("y", sum(pm.Normal(k, 0, 0.7) * x for k, x in columns.items()), observed=y)

    def log_evidence(subset):
        covariance = np.eye(30) + sum(0.49 * np.outer(columns[k], columns[k]) for k in subset)
        return stats.multivariate_normal(cov=covariance).logpdf(y)

    return {"fit": pmis.sample(model=model, **QUIET), "model": model, **QUIET}, log_evidence


def inclusion(log_evidence, within, without):
    a, b = ([log_evidence(each) for each in side] for side in (within, without))
    return special.logsumexp(a) - special.logsumexp(b) - np.log(len(a) / len(b))


def test_terms_with_an_interaction():
    fitted, log_evidence = regression(["a", "b", "a:b"])
    subsets = {"none": (), "a": "a", "b": "b", "a + b": "ab", "a + b + a:b": ("a", "b", "a:b")}
    models, terms = pmis.compare_terms(**fitted)
    exact = np.array([log_evidence(subsets[name]) for name in models.index])
    assert len(models) == 5 and models["probability"].is_monotonic_decreasing
    assert_close(models, "log_evidence", exact, "se")
    assert_close(models, "log_bayes_factor", exact - exact[0])
    sides = [
        [[x for x in subsets.values() if (k in x) == on] for on in (1, 0)] for k in terms.index
    ]
    assert_close(terms, "log_bayes_factor", [inclusion(log_evidence, *each) for each in sides])
    np.testing.assert_allclose(terms["prior_probability"], [0.6, 0.6, 0.2])
    shares = [special.softmax(exact) @ [k in subsets[x] for x in models.index] for k in terms.index]
    assert_close(terms, "posterior_probability", shares)
    assert pmis.plot_compare(models).get_xlabel().endswith(models.index[0])
    matched = [(["a", "ab"], ["", "b"]), (["b", "ab"], ["", "a"]), ([("a", "b", "a:b")], ["ab"])]
    terms = pmis.compare_terms(matched=True, **fitted).terms
    assert_close(terms, "log_bayes_factor", [inclusion(log_evidence, *each) for each in matched])
    models, terms = pmis.compare_terms(always="a", prior_inclusion={"b": 0.2}, **fitted)
    assert set(models.index) == {"a", "a + b", "a + b + a:b"}
    np.testing.assert_allclose(terms["prior_probability"], [1 / 3, 1 / 6])
    with pytest.raises(ValueError, match="Did you mean 'a:b'"):
        pmis.compare_terms(terms=["a*b"], **fitted)
    with pytest.raises(ValueError, match="No term is left"):
        pmis.compare_terms(always="a:b", **fitted)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_many_terms_are_sampled(monkeypatch):
    monkeypatch.setattr(_compare_terms, "MOST_ENUMERATED", 8)
    names = ["a", "b", "c", "d", "b:c"]
    fitted, log_evidence = regression(names)
    every = (x for n in range(6) for x in itertools.combinations(names, n))
    subsets = [x for x in every if "b:c" not in x or {"b", "c"} <= set(x)]
    models, terms = pmis.compare_terms(**fitted)
    sides = [[[x for x in subsets if (k in x) == on] for on in (1, 0)] for k in names]
    assert_close(terms, "log_bayes_factor", [inclusion(log_evidence, *each) for each in sides])
    best = models.iloc[:6]
    assert_close(best, "log_evidence", [log_evidence(x.split(" + ")) for x in best.index], "se")


@pytest.mark.slow
@pytest.mark.parametrize("term", ["effect", "tau"])
def test_group_effects_or_their_scale_as_a_term(term):
    y = np.random.default_rng(2).normal(0, 1.5, 10)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=10), observed=y)
    tau = np.linspace(0, 8, 4001)
    given = stats.norm.pdf(y, 0, np.hypot(tau, 1)[:, None]).prod(axis=1)
    exact = np.log(np.trapezoid(given * stats.halfnorm.pdf(tau), tau) / given[0])
    found = pmis.compare_terms(pmis.sample(model=model, **QUIET), term, model=model, **QUIET)
    assert_close(found.terms, "log_bayes_factor", exact)


@pytest.mark.slow
def test_a_bambi_model():
    bmb, rng = pytest.importorskip("bambi"), np.random.default_rng(4)
    data = pd.DataFrame({"x": rng.normal(1, 1, 36), "g": np.repeat(list("abcdefghi"), 4)})
    data["y"] = 0.4 * data.x + np.repeat(rng.normal(0, 0.6, 9), 4) + rng.normal(size=36)
    unit, tau = bmb.Prior("Normal", mu=0, sigma=1), np.linspace(0, 12, 1201)
    effects = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1))
    priors = {"Intercept": unit, "x": unit, "1|g": effects, "sigma": 1}
    model = bmb.Model("y ~ x + (1|g)", data, priors=priors)
    fitted = {"fit": pmis.sample(model=model, **QUIET), "model": model, **QUIET}
    x, same = (data.x - data.x.mean()).to_numpy(), np.equal.outer(*[data.g.to_numpy()] * 2)

    def exact(slope, width, kept=slice(None)):
        fixed = 1 + slope**2 * np.outer(x, x) + np.eye(36)
        laws = (
            stats.multivariate_normal(cov=(fixed + t * t * same)[kept][:, kept])
            for t in width * tau[:600:6]
        )
        given = np.array([law.pdf(data.y[kept]) for law in laws])
        return np.log(np.trapezoid(given * stats.halfnorm.pdf(tau[:600:6]), tau[:600:6]))

    models = pmis.compare_terms(**fitted).models.loc[["x + 1|g", "x", "1|g", "none"]]
    assert_close(models, "log_evidence", [exact(1, 1), exact(1, 0), exact(0, 1), exact(0, 0)], "se")
    curve = pmis.sensitivity(changes={"1|g": [0.3], "x": [4]}, **fitted)
    assert_close(curve, "log_evidence", [exact(1, 0.3), exact(4, 1)], "se")
    null = pmis.hypothesis(hypotheses="`1|g_sigma` == 0", **fitted)
    assert_close(null, "log_bayes_factor", exact(1, 0) - exact(1, 1))
    folds = pmis.cross_validate(groups="g", **fitted).folds.iloc[:2]
    assert_close(folds, "elpd", [exact(1, 1) - exact(1, 1, data.g != g) for g in "ab"], "se")
    with pytest.raises(ValueError, match="no column 'h'"):
        pmis.cross_validate(groups="h", **fitted)


def test_an_averaged_posterior_is_zero_where_a_term_is_absent(fitted):
    fits = {"x": fitted["fit"]}
    for name, labels in {"one": ["u"], "two": ["v", "u"]}.items():
        with pm.Model(coords={"kind": labels}):
            pm.Normal("y", pm.Normal("beta", 0.6, 0.2, dims="kind").sum(), observed=Y)
            fits[name] = pmis.sample(**QUIET)
    averaged = pmis.average_posterior(fits, 2000, random_seed=1)
    source, draws = averaged["sample_stats"]["model"], averaged["posterior"]
    assert ((draws["x"] != 0) == (source == "x")).all()
    assert ((draws["beta"].sel(kind="v") != 0) == (source == "two")).all()
    assert ((draws["beta"].sel(kind="u") != 0) == (source != "x")).all()
    assert abs((source == "x").mean() - pmis.compare(fits)["probability"]["x"]) <= 1 / 2000
    with pytest.raises(ValueError, match="Did you mean 'beta'"):
        pmis.average_posterior(fits, var_names="bet")


def test_estimates_are_compared_rounded_shifted_and_scaled():
    x = pmis.Estimate(2.46, 0.1, problems=("A doubt.",))
    assert 2 < x <= pmis.Estimate(3.0, 1.0) and round(x, 1) == 2.5 and round(x) == 2
    for found, value, se in [
        (x + 1, 3.46, 0.1),
        (1 - x, -1.46, 0.1),
        (-2 * x, -4.92, 0.2),
        (x / 2, 1.23, 0.05),
    ]:
        assert (found.value, found.se) == pytest.approx((value, se)) and not found.reliable
    assert isinstance(np.float64(2) * x, pmis.Estimate)
    with pytest.raises(TypeError, match="log_bayes_factor"):
        x - x


def test_traps_are_warned_of(fitted):
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("penalty", -(x**2))
        pm.Normal("y", x, observed=Y)
        fit, named = (pmis.sample(prior_potentials=names, **QUIET) for names in ((), "penalty"))
    with pytest.warns(UserWarning, match="'penalty' has no data in it"):
        pmis.log_bayes_factor(fit, fitted["fit"])
    assert not named["evidence"].attrs["prior_cautions"]
    with pm.Model():
        pm.Normal("y", pm.Normal("x"), observed=np.log(Y))
        with pytest.raises(ValueError, match="Jacobian"):
            pmis.log_bayes_factor(pmis.sample(**QUIET), fitted["fit"])


@pytest.mark.slow
def test_a_prior_whose_mass_depends_on_its_parent_is_warned_of(fitted):
    with pm.Model(), pytest.warns(UserWarning, match="prior of 'field' depends on 's'"):
        field = pm.ICAR("field", np.eye(4, k=1) + np.eye(4, k=-1), sigma=pm.HalfNormal("s"))
        pm.Normal("y", field, observed=Y)
        fit = pmis.sample(**QUIET)
    with pytest.warns(UserWarning, match="prior of 'field' depends on 's'"):
        pmis.log_bayes_factor(fit, fitted["fit"])


def test_the_log_prior_is_stored_on_each_variables_own_scale():
    with pm.Model(coords={"k": ["a", "b"]}):
        x = pm.Normal("x", 0, pm.HalfNormal("s"), dims="k")
        pm.Normal("y", x, observed=Y[:2])
        fit = pmis.sample(100, log_prior=True, log_likelihood=True, **QUIET)
    draws, found = fit["posterior"], fit["log_prior"]
    np.testing.assert_allclose(found["s"], stats.halfnorm.logpdf(draws["s"]))
    np.testing.assert_allclose(
        found["x"], stats.norm.logpdf(draws["x"], 0, draws["s"].values[..., None])
    )
    assert found["x"].dims == draws["x"].dims and "y" in fit["log_likelihood"]


@pytest.mark.slow
def test_a_narrow_prior_that_grows_a_tail_towards_its_bound():
    """On the log scale the new posterior has an exponential tail, which transported draws lack."""
    with pm.Model() as model:
        pm.Normal("y", pm.HalfNormal("b"), 0.08, observed=1.0)
    variance = 0.015**2 + 0.08**2
    exact = np.log(2) + stats.norm.logpdf(1, 0, variance**0.5)
    exact += stats.norm.logcdf(0.015 / 0.08 / variance**0.5)
    rows = []
    for seed in range(10):
        options = {"model": model, "random_seed": seed, "progressbar": False}
        rows.append(pmis.sensitivity(pmis.sample(**options), {"b": [0.015]}, **options))
    table = pd.concat(rows)
    errors = (table["log_evidence"] - exact) / table["se"]
    assert table["reliable"].all() and abs(errors.mean()) < 4 / np.sqrt(len(errors))


@pytest.mark.slow
def test_neighbours_keep_a_mode_that_only_the_fit_knew():
    (model, fit), y = fit_with_hidden_mode(), np.zeros((1, 1))
    options = {"model": model, "random_seed": 1, "progressbar": False}
    curve = pmis.sensitivity(fit, {"prior_sd": [0.01, 100]}, **options)
    other = pmis.sensitivity(fit, models={30: hidden_mode(y, 30.0)[0]}, **options)
    for sd, row in [*curve.iterrows(), *other.iterrows()]:
        assert row.reliable and abs(row.log_evidence - hidden_mode(y, sd)[1]) < 4 * row.se
