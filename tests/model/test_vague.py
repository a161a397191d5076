"""Priors that floats round onto a bound, or that PyMC cannot draw, give the right evidence."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms as tr
from scipy import special, stats

import pymc_is as pmis
from pymc_is.model._compiled import compile_model
from pymc_is.proposals._prior import prior_proposal
from tests.exact import QUIET, assert_close, model_of
from tests.model.helpers import assert_log_normalizer

SHAPE, RATE = 0.002, 0.01
#: The log of the mean of exp(-x) under that Gamma.
NO_COUNT = SHAPE * np.log(RATE / (1 + RATE))
BELOW_50 = stats.gamma.logcdf(50 * RATE, SHAPE)


class OwnLog(tr.Transform):
    name, ndim_supp = "own", 0

    def forward(self, value, *inputs):
        return pt.log(value)

    def backward(self, value, *inputs):
        return pt.exp(value)

    def log_jac_det(self, value, *inputs):
        return value


def vague(size=None):
    return pm.Gamma.dist(SHAPE, RATE, size=size)


def gamma(**options):
    return pm.Gamma("x", SHAPE, RATE, **options)


def no_count(prior):
    return lambda: pm.Poisson("y", prior().sum(), observed=0)


def heads(prior):
    return lambda: pm.Bernoulli("y", prior(), observed=1)


def no_count_under(log_density):
    """Integrate over log(x)."""
    u = np.arange(-20_000, 10, 0.05)
    return special.logsumexp(log_density(u) - np.exp(u)) + np.log(0.05)


TRUNCATED = no_count(lambda: pm.Truncated("x", vague(), upper=50))
VAGUE = {
    "truncated": (TRUNCATED, NO_COUNT - BELOW_50),
    "mixture": (
        no_count(lambda: pm.Mixture("x", [0.4, 0.6], [vague(), pm.Exponential.dist(1)])),
        np.log(0.4 * np.exp(NO_COUNT) + 0.3),
    ),
    "shifted": (
        no_count(lambda: pm.CustomDist("x", dist=lambda size: 2 + vague(size))),
        NO_COUNT - 2,
    ),
    "root": (
        no_count(lambda: pm.CustomDist("x", dist=lambda size: pt.sqrt(vague(size))) ** 2),
        NO_COUNT,
    ),
    "dims": (no_count(lambda: pmd.Gamma("x", SHAPE, RATE).values), NO_COUNT),
    "no transform": (no_count(lambda: gamma(default_transform=None)), NO_COUNT),
    "own transform": (no_count(lambda: gamma(default_transform=OwnLog())), NO_COUNT),
    "ordered": (no_count(lambda: gamma(shape=2, transform=tr.ordered)), 2 * NO_COUNT - np.log(2)),
    "beta": (
        heads(lambda: pm.CustomDist("x", dist=lambda size: pm.Beta.dist(0.01, 0.04, size=size))),
        np.log(0.2),
    ),
    "logit-normal": (heads(lambda: pm.LogitNormal("x", 0, 60)), np.log(0.5)),
    "Dirichlet": (
        heads(lambda: pm.Mixture("x", [0.5, 0.5], pm.Dirichlet.dist([[0.002, 0.008], [3, 2]]))[0]),
        np.log(0.4),
    ),
    "Weibull": (
        no_count(lambda: pm.Weibull("x", 0.003, 1)),
        no_count_under(stats.gumbel_l(0, 1 / 0.003).logpdf),
    ),
    "log-normal": (
        no_count(lambda: pm.LogNormal("x", -300, 900)),
        no_count_under(stats.norm(-300, 900).logpdf),
    ),
    "sticks": (
        heads(lambda: pm.StickBreakingWeights("x", pm.Exponential("a", 1), 4)[0]),
        np.log(np.e * special.exp1(1)),
    ),
}


def tail(dist, **options):
    return lambda: pm.Normal("y", pm.Truncated("x", dist(), **options), observed=41.0)


def tail_evidence(frozen, lower):
    x = np.linspace(lower, 60, 20_001)
    return np.log(np.trapezoid(frozen.pdf(x) * stats.norm.pdf(41, x), x) / frozen.sf(lower))


TAILS = {
    "slow rejection": (
        tail(lambda: pm.Gamma.dist(3, 0.5), lower=40),
        tail_evidence(stats.gamma(3, scale=2), 40),
    ),
    "rejection that gives up": (
        tail(lambda: pm.Gamma.dist(100, 2.5), lower=40, max_n_steps=2),
        tail_evidence(stats.gamma(100, scale=0.4), 40),
    ),
    "coarse inverse CDF": (
        tail(lambda: pm.Exponential.dist(0.9), lower=39),
        tail_evidence(stats.expon(scale=1 / 0.9), 39),
    ),
    "Student-t": (tail(lambda: pm.StudentT.dist(4), lower=38), tail_evidence(stats.t(4), 38)),
}


@pytest.mark.parametrize("case", VAGUE | TAILS)
def test_mean_weight_is_the_constant(case):
    build, exact = (VAGUE | TAILS)[case]
    target = compile_model(model_of(build), "numpy")
    assert_log_normalizer(target, prior_proposal(target), exact)


@pytest.mark.parametrize("sampler", [pmis.sample, pmis.sample_smc, pmis.sample_importance])
def test_each_sampler_keeps_the_rounded_mass(sampler):
    fit = sampler(1000, model=model_of(TRUNCATED), **QUIET)
    assert_close(pmis.log_evidence(fit), NO_COUNT - BELOW_50, 0.03)


def test_a_vague_density_of_ones_own_is_proper_but_a_flat_logarithm_is_not():
    def fit(logp):
        model = model_of(no_count(lambda: pm.CustomDist("x", logp=logp, transform=tr.log)))
        return pmis.sample_importance(1000, model=model, **QUIET)

    assert_close(pmis.log_evidence(fit(lambda x: pm.logp(vague(), x))), NO_COUNT, 0.02)
    model = model_of(lambda: pm.CustomDist("x", logp=lambda x: -pt.log(x), transform=tr.log))
    assert not compile_model(model).graph.sites["x"].in_logs


def test_mass_beyond_floating_point_is_flagged_only_if_the_data_allow_it():
    def fit(count):
        with pm.Model():
            x = pm.LogNormal("x", 0, pm.Uniform("s", 900, 901))
            pm.Poisson("y", x, observed=count)
            return pmis.log_evidence(pmis.sample_importance(1000, **QUIET))

    assert any("'x' is too near a bound" in problem for problem in fit(0).problems)
    assert_close(fit(4), stats.norm.logpdf(0, 0, 900.5) - np.log(4), 0.02)


def test_density_keeps_the_coordinates_of_pymc():
    with pm.Model() as model:
        pm.Truncated("rate", pm.Gamma.dist(0.001, 0.001), upper=1000.0)
    expected = model.compile_logp(mode="FAST_COMPILE")({model.value_vars[0].name: 6.0})
    np.testing.assert_allclose(pmis.Density(model).logp([[6.0]]), expected, rtol=1e-6)
