"""A model with a quarter of its mass in a spike that no search from the prior finds."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_is as pmis

SPIKE, WIDTH, LOG_HEIGHT = np.array([6.0, -4.5, 3.0, 7.5, -6.0, 3.6]), 0.02, 8.0


def hidden_mode(y, prior_sd=1.0):
    """Return the model, which also has a mean for each row of `y`, and its exact log evidence."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=len(SPIKE))
        broad = pm.logp(pm.Normal.dist(0, 1), x).sum()
        narrow = pm.logp(pm.Normal.dist(SPIKE, WIDTH), x).sum()
        pm.Potential("two modes", pt.logaddexp(broad, narrow + LOG_HEIGHT))
        z = pm.Normal("z", 0, pm.Data("prior_sd", prior_sd), shape=len(y))
        pm.Normal("y", z[:, None], 1, observed=y)
    broad = len(SPIKE) * stats.norm(0, np.hypot(3, 1)).logpdf(0)
    narrow = stats.norm(0, np.hypot(3, WIDTH)).logpdf(SPIKE).sum()
    rows = stats.multivariate_normal(cov=prior_sd**2 + np.eye(y.shape[1])).logpdf(y)
    return model, np.logaddexp(broad, narrow + LOG_HEIGHT) + np.sum(rows)


def fit_with_hidden_mode():
    """Return one such model, and a fit by a proposal that knows of the spike."""
    model, unit = hidden_mode(np.zeros((1, 1)))[0], np.eye(len(SPIKE))
    with pm.Model() as proposal:
        parts = [pm.MvNormal.dist(0 * SPIKE, unit), pm.MvNormal.dist(SPIKE, WIDTH**2 * unit)]
        pm.Mixture("x", [0.75, 0.25], parts)
        pm.Normal("z", 0, 0.8, shape=1)
    options = {"model": model, "proposal": proposal, "random_seed": 1, "progressbar": False}
    return model, pmis.sample_importance(draws=4000, **options)
