"""The grid is unbiased under any table, and `sample` gets conditionals with many modes right."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is.latent._estimators import Effort
from pymc_is.latent._forward import forward_backward
from pymc_is.latent._marginal import MarginalModel, structure_of
from pymc_is.latent._table import table_around
from pymc_is.model._compiled import compile_model
from tests.events import integrals
from tests.exact import QUIET, assert_close, model_of
from tests.latent import families as f


@pytest.mark.parametrize("seed", range(3))
def test_a_table_has_no_cliff_beyond_the_mass_that_it_was_fitted_to(seed):
    """A tail twenty times as long as any that was seen must still have bounded weights."""
    width = np.random.default_rng(seed).lognormal(0, 2)
    table = first = table_around(np.zeros((2, 1)), np.array([[width], [1e6 * width]]), 192)
    for _ in range(6):
        mass = np.diff(stats.norm.cdf(table.knots, 0, width), axis=0)
        table = table.refitted(mass, 192, first)
    values, stretch = table.at((np.arange(100_000)[:, None] + 0.5) / 100_000)
    weight = stats.laplace.pdf(values, 0, 20 * width) * stretch
    assert weight.mean() == pytest.approx(1, abs=0.005) and weight.max() < 30


@pytest.mark.parametrize("seed", range(3))
def test_a_table_integrates_a_density_to_one(seed):
    rng = np.random.default_rng(seed)
    table = first = table_around(rng.normal(0, 3, (2, 4)), rng.lognormal(size=(2, 4)), 32)
    table = table.refitted(rng.dirichlet(np.ones(32) / 2, 4).T, 32, first)
    values, stretch = table.at(np.tile((np.arange(400_000)[:, None] + 0.5) / 400_000, 4))
    assert (np.diff(values, axis=0) > 0).all()
    assert (stats.t.pdf(values, 3, 1, 2) * stretch).mean(axis=0) == pytest.approx(1, abs=0.005)


def test_the_forward_algorithm_against_all_paths():
    rng = np.random.default_rng(0)
    unary, pair = rng.normal(size=(3, 4)), rng.normal(size=(3, 3, 4))
    pair[..., 0] = pair[:, :1, 0]
    paths = np.array(list(itertools.product(range(3), repeat=4)))
    a, b, c, d = paths.T
    pairs = pair[a, 0, 0] + pair[a, b, 1] + pair[c, b, 2] + pair[c, d, 3]
    logs = pairs + unary[paths, np.arange(4)].sum(axis=1)
    exact = np.einsum("p,pkt->kt", special.softmax(logs), paths[:, None] == np.arange(3)[:, None])
    marginal, counts = np.zeros((3, 4)), np.zeros(len(paths))
    for uniform in rng.random((4000, 4)):
        log_sum, path, log_pairs = forward_backward(unary, pair, uniform, marginal)
        counts[path @ [27, 9, 3, 1]] += 1
    assert log_sum == pytest.approx(special.logsumexp(logs))
    assert log_pairs == pytest.approx(pairs[path @ [27, 9, 3, 1]])
    assert marginal == pytest.approx(exact)
    assert (
        np.abs(stats.binom.cdf(counts, 4000, special.softmax(logs)) - 0.5) < 0.49999
    ).mean() > 0.95


@pytest.mark.parametrize(
    ("name", "exact", "effort"),
    [
        ("binomial_walk", f.wandering, Effort(48)),
        ("binary_slopes", f.with_slopes, Effort(89, generator=34)),
    ],
)
def test_a_table_that_was_never_fitted_costs_only_noise(name, exact, effort):
    joint = compile_model(f.FAMILIES[name][0]())
    marginal = MarginalModel(joint, structure_of(joint).plans()[0])
    centres = np.full((1, marginal.integrator.start_size), 0.3)
    marginal = marginal.using(table=table_around(centres, 4 * centres, 64), effort=effort)
    keys = np.random.default_rng(0).random(600)
    ratio = np.exp(marginal.terms(np.full((600, 1), 0.5), 1, keys)[:, -1] - exact(np.exp(0.5)))
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) < 0.2


def rhythms(known_mean=False):
    """Return a model with a frequency for each of nine subjects, and its log evidence."""
    rng = np.random.default_rng(5)
    times = rng.uniform(0, 20, (9, 12))
    y = rng.normal(np.cos(rng.normal(2, 0.4, (9, 1)) * times), 0.15)
    with pm.Model() as model:
        centre = 2.0 if known_mean else pm.Normal("centre", 2, 0.3)
        pm.Normal(
            "y", pt.cos(pm.Normal("w", centre, 0.4, shape=9)[:, None] * times), 0.15, observed=y
        )
    w, centres = np.arange(-1, 5, 0.001), np.linspace(1, 3, 101)
    likelihood = np.exp(stats.norm.logpdf(y[..., None], np.cos(times[..., None] * w), 0.15).sum(1))
    given = np.log(likelihood @ stats.norm.pdf(w[:, None], centres, 0.4) * 0.001).sum(axis=0)
    mixed = special.logsumexp(given, b=stats.norm.pdf(centres, 2, 0.3) * 0.02)
    return model, given[50] if known_mean else mixed


@pytest.mark.parametrize("known_mean", [False, True])
def test_a_frequency_in_each_block(known_mean):
    model, exact = rhythms(known_mean)
    fit = pmis.sample(500, model=model, **QUIET)
    assert "grid" in integrals(fit)
    assert_close(pmis.log_evidence(fit), exact, 0.02)


@pytest.mark.slow
def test_blocks_of_two_whose_signs_can_flip_together():
    rng = np.random.default_rng(2)
    product, square = rng.normal(1.5, 0.3, 10), rng.normal(2, 0.3, 10)

    def build():
        a = pm.Normal("a", pm.Normal("mu", 0.3, 0.2), 1, shape=(10, 2))
        pm.Normal("product", a[:, 0] * a[:, 1], 0.3, observed=product)
        pm.Normal("square", a[:, 0] ** 2, 0.3, observed=square)

    x, mu = np.arange(-4, 4, 0.02), np.linspace(-0.8, 1.4, 56)
    likelihood = stats.norm.pdf(product[:, None, None], np.outer(x, x), 0.3)
    likelihood *= stats.norm.pdf(square[:, None, None], x[:, None] ** 2, 0.3)
    prior = stats.norm.pdf(x[:, None], mu) * 0.02
    given = np.log((likelihood @ prior * prior).sum(axis=1)).sum(axis=0)
    fit = pmis.sample(500, model=model_of(build), **QUIET)
    assert "grid" in integrals(fit)
    exact = special.logsumexp(given, b=stats.norm.pdf(mu, 0.3, 0.2) * 0.04)
    assert_close(pmis.log_evidence(fit), exact, 0.02)


def bumped_walk():
    """Return a heavy-tailed walk with a run that is a jump or outliers, and its log evidence."""
    y = np.random.default_rng(4).normal(0, 0.1, 24).cumsum()
    y[9:13] += 4
    with pm.Model() as model:
        level = pm.StudentT("steps", nu=3, sigma=0.1, shape=24).cumsum()
        pm.StudentT("y", nu=3, mu=level, sigma=pm.LogNormal("s", -2, 0.2), observed=y)
    x, z = np.arange(-8, 10, 0.02), np.linspace(-5, 5, 21)
    move, belief = stats.t.pdf(x[:, None] - x, 3, 0, 0.1) * 0.02, 1.0 * (np.abs(x) < 1e-6)
    for value in y:
        belief = belief @ move * stats.t.pdf(value, 3, x, np.exp(0.2 * z - 2)[:, None])
    return model, np.log(belief.sum(axis=1) @ stats.norm.pdf(z) * 0.5)


def test_a_chain_with_a_mode_for_each_reading_of_a_run():
    model, exact = bumped_walk()
    fit = pmis.sample(500, model=model, **QUIET)
    assert "grid" in integrals(fit)
    assert_close(pmis.log_evidence(fit), exact, 0.02)


@pytest.mark.slow
def test_rates_whose_logits_have_long_one_sided_tails():
    counts = np.repeat([0, 2, 4], [22, 1, 17])

    def build():
        rate = pm.Beta("p", pm.HalfNormal("a"), pm.HalfNormal("b"), shape=40)
        pm.Binomial("y", 4, rate, observed=counts)

    a = np.exp(np.arange(-18, 2, 0.1))
    rows = sum(stats.betabinom.logpmf(k, 4, a[:, None], a) for k in counts)
    prior = stats.halfnorm.pdf(a) * a * 0.1
    fit = pmis.sample(model=model_of(build), **QUIET)
    assert_close(pmis.log_evidence(fit), special.logsumexp(rows, b=np.outer(prior, prior)), 0.02)


@pytest.mark.slow
def test_pairs_whose_logs_have_long_one_sided_tails():
    first = np.r_[5, 1, 12, np.zeros(27, int)]

    def build():
        shape = pm.HalfNormal("a")
        u, v = (pm.Gamma(name, shape, 1, shape=30) for name in "uv")
        pm.Poisson("both", u + v, observed=first)
        pm.Binomial("first", first, u / (u + v), observed=first)

    a = np.exp(np.arange(-18, 3, 0.02))
    rows = sum(stats.nbinom.logpmf(k, a, 0.5) + a * np.log(0.5) for k in first)
    exact = special.logsumexp(rows, b=stats.halfnorm.pdf(a) * a * 0.02)
    fit = pmis.sample(model=model_of(build), **QUIET)
    assert integrals(fit)[-1] == "grid"
    assert_close(pmis.log_evidence(fit), exact, 0.02)
