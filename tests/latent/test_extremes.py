"""Scales at which a change of variables, a factor or a fit breaks down lose no mass."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is.core._events import EventKind
from pymc_is.latent import _efforts
from pymc_is.latent._guards import other_modes
from pymc_is.latent._marginal import MarginalModel, structure_of
from pymc_is.latent._plateaus import is_unresolved, with_plateaus, within_resolution
from pymc_is.model._compiled import compile_model
from tests.events import events
from tests.exact import QUIET, assert_close, model_of

Y = np.random.default_rng(8).normal(size=20)
STEPS = np.minimum.outer(np.arange(20), np.arange(20))


def log_normal(y, covariance):
    return stats.multivariate_normal.logpdf(y, cov=covariance)


@pytest.mark.parametrize("on", [0, 1])
def test_a_walk_whose_scale_is_zero_has_the_density_of_no_walk(on):
    def build():
        steps = 0.3 * pm.Bernoulli("on", 0.5) * pm.Normal("z", shape=20)
        pm.Normal("y", pt.cumsum(steps), observed=Y)

    joint = compile_model(model_of(build))
    marginal, point = MarginalModel(joint, structure_of(joint).plans()[0]), np.full((1, 1), on)
    exact = log_normal(Y, np.eye(20) + on * 0.09 * (STEPS + 1))
    assert marginal.terms(point)[0, -1] == pytest.approx(exact)
    whole, parts = marginal.complete(point, np.full(1, 0.3))
    assert joint.terms(whole).sum() == pytest.approx(parts[0])


def vague_walk():
    sigma = pm.Gamma("g", 0.08, 1)
    level = pm.GaussianRandomWalk("x", sigma=sigma, init_dist=pm.Normal.dist(0, 5), shape=20)
    pm.Normal("y", level, observed=Y + 3)


def vague_groups():
    effect = pm.Normal("x", pm.Normal("mu", 0, 5), pm.Gamma("g", 0.08, 1), shape=20)
    pm.Normal("y", effect, observed=Y + 3)


def under_a_vague_scale(shape):
    """Return the log evidence, and the probability that the scale is below 1e-3."""
    scales = stats.gamma.ppf((np.arange(3000) + 0.5) / 3000, 0.08)
    each = np.array([log_normal(Y + 3, np.eye(20) + 25 + g**2 * shape) for g in scales])
    return special.logsumexp(each, b=1 / 3000), special.softmax(each) @ (scales < 1e-3)


@pytest.mark.parametrize(("build", "shape"), [(vague_walk, STEPS), (vague_groups, np.eye(20))])
def test_mass_at_scales_too_small_for_floating_point(build, shape):
    fit, (exact, share) = pmis.sample(model=model_of(build), **QUIET), under_a_vague_scale(shape)
    assert "'g'" in events(fit, EventKind.INTEGRATED)[-1].figures["limits"]
    assert_close(pmis.log_evidence(fit), exact, 0.005)
    assert_close(pmis.expectation(fit, lambda x: x["g"] < 1e-3), share, 0.02)


def all_successes():
    """The location spans orders of magnitude, and so does the scale at which floats give out."""
    effect = pm.Normal("u", pm.Normal("a", 0, 30), pm.Gamma("g", 0.1, 0.1), shape=8)
    pm.Bernoulli("y", pm.math.invprobit(effect), observed=np.ones(8))


@pytest.mark.slow
def test_a_limit_suits_every_value_of_a_vague_location():
    middles = (np.arange(2000) + 0.5) / 2000
    a, g = stats.norm.ppf(middles, 0, 30)[:, None], stats.gamma.ppf(middles, 0.1, scale=10)
    exact = np.log(np.mean(stats.norm.cdf(a / np.hypot(1, g)) ** 8))
    model = model_of(all_successes)
    for seed in range(5):
        fit = pmis.sample(200, model=model, **QUIET | {"random_seed": seed})
        assert_close(pmis.log_evidence(fit), exact, 0.02)


def test_a_limit_at_which_floats_have_given_out_is_objected_to_and_moved_in():
    joint, rng = compile_model(model_of(all_successes)), np.random.default_rng(0)
    marginal = MarginalModel(joint, structure_of(joint).plan_for(("u",), ()))
    marginal = marginal.using(limits=np.array([[-np.inf, -25], [np.inf, np.inf]]))
    small, large = np.array([[1.0, 0.0]]), np.array([[1000.0, 0.0]])
    assert not is_unresolved(marginal, small, rng, 1)
    assert is_unresolved(marginal, large, rng, 1)
    assert not is_unresolved(within_resolution(marginal, large, rng, 1), large, rng, 1)


def test_rounding_beyond_a_limit_is_not_taken_for_other_modes():
    joint, rng = compile_model(model_of(all_successes)), np.random.default_rng(0)
    marginal = MarginalModel(joint, structure_of(joint).plan_for(("u",), ()))
    marginal = marginal.using(limits=np.array([[-np.inf, -20], [np.inf, np.inf]]))
    for log_scale in range(-30, -60, -5):
        points = np.column_stack([rng.uniform(5, 60, 8), np.full(8, log_scale)])
        assert not other_modes(marginal, points, rng, 1).escape(_efforts.Effort(16))


def test_a_noisy_integral_gets_no_limit_where_it_only_begins_to_fall():
    """Far above zero the data are certain, until the scale grows as large as the location."""
    joint, rng = compile_model(model_of(all_successes)), np.random.default_rng(0)
    marginal = MarginalModel(joint, structure_of(joint).plan_for(("u",), ()))
    marginal = marginal.using(effort=_efforts.Effort(12))
    for location in (10.0, 20.0, 40.0):
        with np.errstate(all="ignore"):
            limits = with_plateaus(marginal, np.array([[location, -9.0]]), rng, 1).limits
        assert limits[0, 1] < -20
        assert limits[1, 1] == np.inf


def test_a_location_that_rounding_cannot_tell_from_its_groups():
    rng = np.random.default_rng(1)
    first = rng.normal(0, 3e4, 10)
    second = first + rng.normal(0, 1e-3, 10)

    def build():
        effect = pm.Normal("mu", 0, 3e4) + 3e4 * pm.Normal("z", shape=10)
        pm.Normal("y", effect, pm.LogNormal("s", -7, 0.3), observed=[first, second])

    z = np.linspace(-7, 7, 281)
    within = stats.norm.logpdf((second - first)[:, None], 0, 2**0.5 * np.exp(0.3 * z - 7)).sum(0)
    exact = special.logsumexp(within, b=stats.norm.pdf(z) * 0.05)
    exact += log_normal((first + second) / 2, 9e8 * (np.eye(10) + 1))
    assert_close(pmis.log_evidence(pmis.sample(500, model=model_of(build), **QUIET)), exact, 0.02)


def test_a_fit_that_gives_out_beyond_the_rim_is_tuned_again(monkeypatch):
    """The limit on a fit's growth is set so low here that it cuts off the scale's upper tail."""
    counts = np.random.default_rng(3).poisson(np.exp(np.linspace(-2.5, 2.5, 22)))

    def build():
        z = pm.Normal("z", shape=22)
        effect = pm.Normal("a") + pm.HalfNormal("tau") * (z - z.mean())
        pm.Poisson("y", pt.exp(effect), observed=counts)

    model = model_of(build)
    free = pmis.log_evidence(pmis.sample(model=model, **QUIET))
    monkeypatch.setattr(_efforts, "_climb", lambda _: _efforts.Effort(newton=10, growth=1.35))
    limited = pmis.log_evidence(pmis.sample(model=model, **QUIET))
    assert_close(limited, free.value, 0.01, slack=4 * free.se)
