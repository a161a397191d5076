"""Densities that floating point spoils far from the posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is.core.auto._walls import walled
from pymc_is.model._compiled import compile_model
from pymc_is.proposals._prior import prior_proposal
from tests.exact import QUIET, assert_close, model_of

RNG = np.random.default_rng(0)
SPREAD, PLAIN = RNG.binomial(12, RNG.beta(2, 4, 400)), np.full(400, 4)


def by_hand(counts, concentration):
    """A beta-binomial likelihood, as differences of log gamma functions."""
    mean, kappa, g = pm.Uniform("mean"), concentration(), pt.gammaln
    a, b = mean * kappa, (1 - mean) * kappa
    pm.Potential("y", g(a + counts) + g(b + 12 - counts) - g(kappa + 12) + g(kappa) - g(a) - g(b))


@pytest.mark.parametrize("seed", range(3))
def test_a_run_is_not_captured_by_rounding_error(seed):
    model = model_of(lambda: by_hand(SPREAD, lambda: pm.Pareto("kappa", 0.3, 1)))
    mean, log_kappa = np.arange(0.2, 0.5, 0.004)[:, None], np.arange(0.5, 3.5, 0.04)
    a, b = mean * np.exp(log_kappa), (1 - mean) * np.exp(log_kappa)
    rows = sum(special.betaln(a + k, b + 12 - k) - special.betaln(a, b) for k in SPREAD)
    exact = special.logsumexp(rows + stats.expon.logpdf(log_kappa, 0, 1 / 0.3), b=0.004 * 0.04)
    fit = pmis.sample(500, model=model, **QUIET | {"random_seed": seed})
    assert_close(pmis.log_evidence(fit), exact, 0.02)


def test_a_posterior_that_reaches_the_rounding_error_is_flagged():
    model = model_of(lambda: by_hand(PLAIN, lambda: pm.Pareto("kappa", 0.1, 1)))
    with pytest.warns(pmis.ReliabilityWarning, match="'kappa' at which the density is only round"):
        pmis.sample(500, model=model, max_evaluations=300_000, **QUIET)


def test_a_steep_density_gets_no_wall():
    model = model_of(lambda: pm.Normal("y", pm.Normal("x"), pm.HalfNormal("s"), observed=SPREAD))
    target, rng = compile_model(model), np.random.default_rng(0)
    assert walled(target, prior_proposal(target), rng, 1) is None


def test_a_vague_prior_that_is_far_wider_than_where_a_likelihood_underflows():
    def build():
        chance = pm.math.invprobit(pm.Normal("x", 0, 1e4, shape=6))
        pm.Binomial("y", 2, chance, observed=np.ones(6))

    # The integral of Phi(x) (1 - Phi(x)) is one over the root of pi.
    exact = 6 * np.log(2 / np.sqrt(np.pi) * stats.norm.pdf(0, 0, 1e4))
    assert_close(pmis.log_evidence(pmis.sample(500, model=model_of(build), **QUIET)), exact, 0.02)
