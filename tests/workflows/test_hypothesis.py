"""Bayes factors of hypotheses against closed forms, and the reading of their texts."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pymc_is as pmis
from pymc_is.model._compiled import compile_model
from pymc_is.model._hypothesis_text import parse_hypothesis
from pymc_is.model._statements import comparisons
from pymc_is.workflows import _hypothesis

pytestmark = pytest.mark.filterwarnings("error::pymc_is.ReliabilityWarning")
QUIET = {"random_seed": 1, "progressbar": False}


def weighed(model, texts, **options):
    return pmis.hypothesis(
        pmis.sample(model=model, **QUIET), texts, model=model, **QUIET, **options
    )


def assert_column(table, column, exact, most=0.02):
    """Allow 4.5 errors, and 0.001 for the width of a slab."""
    se = table[f"{column}_se"]
    assert (np.abs(table[column] - exact) <= 4.5 * se + 1e-3).all(), (table[column] - exact, se)
    assert table["reliable"].all() and (se <= most).all()


def assert_factors(model, exact):
    table = weighed(model, list(exact))
    assert table.index.tolist() == list(exact)
    assert_column(table, "log_bayes_factor", list(exact.values()))
    return table


def one_mean(y):
    """Return the model, its posterior and its prior."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 1, observed=y)
    return model, stats.norm(y / 2, 0.5**0.5), stats.norm()


def test_directions_intervals_and_points():
    model, after, before = one_mean(1.0)
    inside = [
        np.array([x.sf(0), x.cdf(0.3) - x.cdf(-0.3), x.sf(1) + x.cdf(-1)]) for x in (after, before)
    ]
    table = weighed(model, ["x > 0", "abs(x) < 0.3", "not -1 <= x <= 1", "2 * x == 1"])
    events, point = table.iloc[:3], table.iloc[3:]
    assert_column(events, "log_bayes_factor", np.log(inside[0] / inside[1]))
    assert_column(events, "log_bayes_factor_complement", np.subtract(*special.logit(inside)), 0.04)
    assert_column(events, "posterior_probability", inside[0])
    assert_column(events, "prior_probability", inside[1])
    assert_column(point, "log_bayes_factor", after.logpdf(0.5) - before.logpdf(0.5))
    assert point["prior_probability"].item() == 0
    np.testing.assert_allclose(table["bayes_factor"], np.exp(table["log_bayes_factor"]))
    np.testing.assert_allclose(table["percent_error"], 100 * table["log_bayes_factor_se"])


@pytest.mark.slow
def test_where_no_draw_goes():
    model, after, before = one_mean(14.0)
    exact = {"x < 0": after.logcdf(0) + np.log(2), "x > 0": np.log(2)}
    exact["x == 0"] = after.logpdf(0) - before.logpdf(0)
    exact["x < -1 or x > 14"] = np.log((after.cdf(-1) + after.sf(14)) / before.cdf(-1))
    table = assert_factors(model, exact)
    assert_column(table.iloc[1:2], "log_bayes_factor_complement", -after.logcdf(0), 0.04)


@pytest.mark.slow
def test_an_order_and_equal_elements():
    y = np.array([1.5, 0.2, -1.0, 0.4])
    with pm.Model(coords={"dose": ["none", "low", "mid", "top"]}) as model:
        mu = pm.Normal("mu", dims="dose")
        pm.Deterministic("gap", mu[0] - mu[1])
        pm.Normal("y", mu, 0.5, observed=y, dims="dose")
    mean, variance, steps = 0.8 * y, 0.2, np.diff(np.eye(4), axis=0)
    rising = stats.multivariate_normal(
        -steps @ mean, variance * steps @ steps.T, seed=1, abseps=1e-9, releps=1e-5
    )
    equal = stats.norm.logpdf(mean[0] - mean[1], 0, 0.4**0.5) - stats.norm.logpdf(0, 0, 2**0.5)
    above = stats.norm.logsf(0, mean[3] - mean[:2].mean(), 0.3**0.5) + np.log(2)
    exact = {"mu[0] < mu[1] < mu[2] < mu[-1]": np.log(24 * rising.cdf(np.zeros(3)))}
    exact |= {"gap == 0": equal, "mu['none'] == mu[low] < mu['top']": equal + above}
    assert_factors(model, exact)


@pytest.mark.slow
def test_equality_is_of_the_difference_on_its_own_scale():
    counts = np.array([4, 9])
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 0.5, shape=2), observed=counts)

    def at_zero(a, b, ratio):
        return np.log(integrate.quad(lambda x: a.pdf(ratio * x) * b.pdf(x), 0, 80)[0])

    after, before = [stats.gamma(2 + n, scale=1 / 1.5) for n in counts], stats.gamma(2, scale=2)
    exact = {
        f"rate[0] == {ratio} * rate[1]": at_zero(*after, ratio) - at_zero(before, before, ratio)
        for ratio in (1, 3)
    }
    assert_factors(model, exact)


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
def test_a_scale_on_the_edge_of_its_support(is_centred):
    y = np.random.default_rng(2).normal(0, 1.5, 10)
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        effect = (
            pm.Normal("effect", 0, tau, shape=10) if is_centred else tau * pm.Normal("z", shape=10)
        )
        pm.Normal("y", effect, observed=y)
    tau = np.linspace(0, 8, 4001)
    given = stats.norm.pdf(y, 0, np.hypot(tau, 1)[:, None]).prod(axis=1)
    assert_factors(
        model, {"tau == 0": np.log(given[0] / np.trapezoid(given * stats.halfnorm.pdf(tau), tau))}
    )


@pytest.mark.slow
def test_discrete_variables_and_a_prior_potential():
    with pm.Model() as model:
        k, x = pm.DiscreteUniform("k", 0, 5), pm.Normal("x")
        pm.Potential("tilt", 1 * x)
        pm.Normal("y", k, 1.5, observed=3.6)
        pm.Normal("z", x, observed=0.0)
    fit = pmis.sample(model=model, prior_potentials="tilt", **QUIET)
    table = pmis.hypothesis(fit, ["k == 3", "k != 3", "k >= 4", "x > 0"], model=model, **QUIET)
    p = special.softmax(stats.norm.logpdf(3.6, np.arange(6), 1.5))
    exact = (
        6 * p[3],
        1.2 * (1 - p[3]),
        3 * p[4:].sum(),
        stats.norm.cdf(0.5**0.5) / stats.norm.cdf(1),
    )
    assert_column(table, "log_bayes_factor", np.log(exact))


@pytest.mark.slow
def test_what_the_prior_rules_out_or_leaves_undefined():
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        pm.Normal("y", pm.Flat("mu") + pm.Normal("x"), sigma, observed=[0.3, 1.0, -0.5])
    fit = pmis.sample(model=model, **QUIET)
    for text in ("sigma < 0", "sigma == -1", "x == 0 and x == 1"):
        with pytest.raises(ValueError, match="rules out"):
            pmis.hypothesis(fit, text, model=model, **QUIET)
    with pytest.raises(ValueError, match="'mu' is improper"):
        pmis.hypothesis(fit, "mu > 0", model=model, **QUIET)
    [sure] = pmis.hypothesis(fit, "sigma > 0", model=model, **QUIET).itertuples()
    assert sure.log_bayes_factor == 0 and np.isnan(sure.log_bayes_factor_complement)
    with pytest.warns(pmis.ReliabilityWarning, match="no probability at all"):
        table = pmis.hypothesis(fit, "x > 1 and x < 0", model=model, **QUIET)
    assert not table["reliable"].item()


def test_a_spent_budget_leaves_unknown_rows():
    with pytest.warns(pmis.ReliabilityWarning, match="budget"):
        table = weighed(one_mean(14.0)[0], ["x > 7", "x < 0"], max_evaluations=60_000)
    assert np.isnan(table["log_bayes_factor"].iloc[-1]) and "x < 0" in table.attrs["problems"]


@pytest.fixture(scope="module")
def compiled():
    with pm.Model(coords={"arm": ["a", "b c"], "year": [2001, 2002, 2003]}) as model:
        pm.Normal("delta")
        pm.Normal("table", dims=("arm", "year"))
        pm.HalfNormal("1|g_sigma")
        pm.Normal("µ")
    return compile_model(model)


@pytest.mark.parametrize(
    ("text", "margin"),
    [
        ("table['b c', 2002] > table[0][-1]", 5 - 3),
        ("  `1|g_sigma` <\n exp(delta + 7) ** 2", np.exp(14) - np.exp(7)),
        ("µ / 4 >= -log(abs(-1))", 2),
    ],
)
def test_texts_are_read(compiled, text, margin):
    [only], graph = comparisons(parse_hypothesis(text, compiled).event), compiled.graph
    [found] = graph.point_function(graph.of_values([only.sign * only.margin]))(np.arange(9.0)[None])
    assert found.item() == pytest.approx(margin)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 < detla", r"character 5:\n    0 < detla\n        \^\n.*Did you mean 'delta'"),
        ("delta = 0", "Write == for equality"),
        ("delta", "This is a number"),
        ("", "cannot be read"),
        ("1 > 0", "no free variable"),
        ("table > 0", r"as in table\[0, 0\]"),
        ("table['aa', 0] > 0", "Did you mean 'a'"),
        ("table[2, 0] > 0", "from 0 to 1"),
        ("table[0:1, 0] > 0", "Name one element"),
        ("delta == 0 or delta > 1", "only be joined by `and`"),
        ("delta != 0", "only be joined by `and`"),
        ("delta in delta", "Compare with"),
        ("sqrt(delta) > 0", "no function 'sqrt'"),
        ("__import__('os').getcwd() > 0", "Use comparisons"),
        ("delta.real > 0", "Use comparisons"),
        ("(lambda: delta)() > 0", "Use comparisons"),
        ("delta > 0 # or not", "no meaning here"),
        ("`delta > 0", "no meaning here"),
        ("delta > 1e999", "too large"),
        ("(" * 60 + "delta" + ")" * 60 + " > 0", "nested 50 deep"),
        ("-" * 1500 + "delta > 0", "nested 50 deep"),
        ("delta > 0" + " " * 2000, "may have 2000 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused_with_its_place(compiled, text, message):
    with pytest.raises(ValueError, match=message):
        parse_hypothesis(text, compiled)


@pytest.mark.slow
def test_a_slab_narrows_until_the_factor_settles(monkeypatch):
    """With one zero among large counts, the likelihood still changes within 1e-4 of the edge."""
    y = np.r_[0, np.full(30, 9)]
    with pm.Model() as model:
        pm.ZeroInflatedPoisson("y", pm.Beta("p", 1, 1), pm.Gamma("m", 2, 0.2), observed=y)
    zero = ((0.2 + 30) / (0.2 + 31)) ** (2 + y.sum())
    exact = np.log(zero / (1 / 31 - 1 / 32 + zero / 32))
    assert_factors(model, {"p == 1": exact})
    fit = pmis.sample(model=model, **QUIET)
    curve = pmis.sensitivity(fit, {"m": [1]}, hypothesis="p == 1", model=model, **QUIET)
    assert_column(curve, "log_bayes_factor", exact)
    monkeypatch.setattr(_hypothesis, "_MOST_NARROWINGS", 1)
    with pytest.warns(pmis.ReliabilityWarning, match="no_limit"):
        assert not pmis.hypothesis(fit, "p == 1", model=model, **QUIET)["reliable"].any()
