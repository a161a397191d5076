"""Bambi's group terms, against linear algebra and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is.core._events import EventKind
from tests.events import events
from tests.exact import QUIET, assert_close
from tests.latent import families as f

bmb = pytest.importorskip("bambi")

OTHER = np.random.default_rng(1).permutation(96) % 12
TABLE = pd.DataFrame(
    {"y": f.Y, "x": f.X, "coin": f.COINS, "count": f.COUNTS}
    | {"g": pd.Categorical(f.GROUP), "h": pd.Categorical(OTHER)}
)


def normal(sigma):
    return bmb.Prior("Normal", mu=0, sigma=sigma)


def assert_exact(model, answer, phrase):
    fit = pmis.sample(1000, model=model, **QUIET)
    assert phrase in fit["evidence"].attrs["history"]
    assert not events(fit, EventKind.NOT_INTEGRATED)
    assert_close(pmis.log_evidence(fit), answer.log_z, 0.02)
    assert_close(pmis.expectation(fit, "1|g_sigma"), answer.mean, 0.03 * answer.mean)
    assert_close(pmis.expectation(fit, lambda x: x["1|g_sigma"] < answer.quantile), 0.025, 0.005)
    assert fit["posterior"]["1|g"].shape == (4, 1000, f.GROUPS)


@pytest.mark.parametrize("noncentered", [True, False])
def test_varying_intercepts(noncentered):
    half = bmb.Prior("HalfNormal", sigma=1)
    priors = {"Intercept": normal(2), "1|g": normal(half), "sigma": half}
    model = bmb.Model("y ~ 1 + (1|g)", TABLE, priors=priors, noncentered=noncentered)
    assert_exact(model, f.INTERCEPTS(), f.NORMAL)


@pytest.mark.parametrize(
    ("terms", "name", "design"),
    [("(x|g)", "x|g", f.DUMMIES * f.X[:, None]), ("(1|g) + (1|h)", "1|h", np.eye(12)[OTHER])],
)
def test_varying_slopes_and_crossed_terms(terms, name, design):
    half = bmb.Prior("HalfNormal", sigma=1)
    priors = {"Intercept": normal(2), "x": normal(1), "sigma": 0.6}
    priors |= {"1|g": normal(half), name: normal(half)}
    centred = f.X - f.X.mean()
    fixed = 4 + np.outer(centred, centred) + 0.36 * np.eye(96)
    both = np.hstack([f.DUMMIES, design])
    inner = both.T @ np.linalg.solve(fixed, np.c_[both, f.Y])
    plain = stats.multivariate_normal.logpdf(f.Y, cov=fixed)

    def log_joint(t, s):
        sd = np.exp(np.where(np.arange(both.shape[1]) < f.GROUPS, t, s))
        precision, pull = np.eye(len(sd)) + inner[:, :-1] * np.outer(sd, sd), sd * inner[:, -1]
        gain = pull @ np.linalg.solve(precision, pull) - np.linalg.slogdet(precision)[1]
        return plain + gain / 2 + f.half_normal(t) + f.half_normal(s)

    model = bmb.Model(f"y ~ x + {terms}", TABLE, priors=priors)
    assert_exact(model, f.on_grid(log_joint, (-14, 1.5), (-14, 1.5), 129), f.NORMAL)


@pytest.mark.parametrize(
    ("response", "family", "exact"),
    [
        ("count", "poisson", f.POISSON),
        ("coin", "bernoulli", f.by_group(lambda a: special.log_expit((2 * f.COINS - 1) * a))),
    ],
)
def test_generalised_responses(no_trial, response, family, exact):
    priors = {"Intercept": normal(1), "1|g": normal(bmb.Prior("LogNormal", mu=0, sigma=0.4))}
    model = bmb.Model(f"{response} ~ 1 + (1|g)", TABLE, family=family, priors=priors)
    assert_exact(model, exact(), f.BLOCKS)
