"""Neighbours of a small centred model, whose weights look light while they lose mass."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_is as pmis
from examples.benchmarks import predictive_models as known

pytestmark = [pytest.mark.filterwarnings("error::pymc_is.ReliabilityWarning"), pytest.mark.slow]
GROUPS = np.array([0, 1, 2, 0])


def model_of(y, trials):
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mean", 0, 3), pm.HalfNormal("sd"), shape=3)
        pm.Binomial("y", trials, logit_p=effect[GROUPS], observed=y)
    return model


def log_evidence(y, trials, kept=slice(None), prior_sd=3.0):
    (mean, log_sd), z = known.mesh((-15, 15, 201), (-10, 2, 61)), np.linspace(-7, 7, 141)
    chance = special.expit(mean[:, None] + np.exp(log_sd)[:, None] * z)
    total = stats.norm.logpdf(mean, 0, prior_sd) + known.of_log_scale(log_sd)
    for group in np.unique(GROUPS[kept]):
        rows = [stats.binom.pmf(x, trials, chance) for x in y[kept][GROUPS[kept] == group]]
        total += np.log(np.prod(rows, axis=0) @ stats.norm.pdf(z) * 0.1 + 1e-300)
    return special.logsumexp(total) + np.log(0.15 * 0.2)


def mean_error(ask, model, exact):
    """Return the mean error of four runs, in its own standard errors."""
    options = [{"model": model, "random_seed": seed, "progressbar": False} for seed in range(4)]
    values, ses = np.transpose([ask(pmis.sample(**each), each) for each in options])
    return (values - exact).sum() / np.linalg.norm(ses)


def test_an_effect_that_returns_to_a_long_tail():
    y = np.array([0, 0, 1, 0])
    exact = log_evidence(y, 6) - log_evidence(y, 6, np.arange(4) != 1)

    def ask(fit, options):
        return pmis.cross_validate(fit, **options).folds.loc[1, ["elpd", "se"]].to_numpy(float)

    assert abs(mean_error(ask, model_of(y, 6), exact)) < 3.5


def test_a_narrow_prior_that_moves_the_neck():
    y = np.array([1, 1, 1, 1])

    def ask(fit, options):
        table = pmis.sensitivity(fit, {"mean": [0.2]}, **options)
        return table[["log_evidence", "se"]].to_numpy()[0]

    assert abs(mean_error(ask, model_of(y, 1), log_evidence(y, 1, prior_sd=0.6))) < 3.5
