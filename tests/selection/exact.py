"""Answers by brute force, from the textbook formulas and with none of the package's code."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special

import pymc_is as pmis
from tests.exact import assert_close

QUIET = {"progressbar": False, "random_seed": 1}


def simulate(rows=40, columns=6, seed=0):
    """Correlated predictors on odd scales, of which the first and third matter."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) + 0.7 * rng.normal(size=(rows, 1))
    y = 1 + 0.8 * X[:, 0] - 0.45 * X[:, 2] + rng.normal(size=rows)
    X = X * rng.uniform(0.5, 2, columns) + rng.normal(size=columns)
    return pd.DataFrame(X).add_prefix("x"), pd.Series(y)


def rss(X, y, intercept=True):
    X = np.column_stack([np.ones((len(y), int(intercept))), X])
    return float(np.square(y - X @ np.linalg.lstsq(X, y, rcond=None)[0]).sum())


def g_factor(X, y, g=None):
    """The log Bayes factor against the intercept alone, and -inf for a subset ruled out."""
    (n, k), g = X.shape, len(y) if g is None else g
    if k > n - 2 or (k and np.linalg.matrix_rank(X - X.mean(axis=0), tol=1e-8) < k):
        return -np.inf
    left = rss(X, y) / rss(X[:, :0], y)
    return (n - 1 - k) / 2 * np.log1p(g) - (n - 1) / 2 * np.log1p(g * left)


def log_null(y):
    half = (len(y) - 1) / 2
    return special.gammaln(half) - half * np.log(np.pi * np.var(y) * len(y)) - np.log(len(y)) / 2


class Exact:
    """All subsets, scored by ``score(columns, y)`` plus ``log_prior(z)``, by default uniform."""

    def __init__(self, X, y, score=g_factor, log_prior=None, owner=None):
        X, y = np.asarray(X, float), np.asarray(y, float)
        owner = np.arange(X.shape[1]) if owner is None else np.array(owner)  # -1 is always in
        self.subsets = np.array(list(product([0, 1], repeat=owner.max() + 1)))
        log_prior = log_prior or (lambda z: -len(z) * np.log(2))
        self.log_density = np.array(
            [score(X[:, np.append(z, 1)[owner] > 0], y) + log_prior(z) for z in self.subsets]
        )
        self.log_z = special.logsumexp(self.log_density)
        self.probability = np.exp(self.log_density - self.log_z)
        self.inclusion = self.probability @ self.subsets


def log_factor(idata):
    return float(idata["evidence"]["log_bayes_factor_null"])


def assert_matches(idata, inclusion, log_bayes_factor=None, rows=slice(None)):
    """Within five reported errors, which are zero for enumeration."""
    table = pmis.inclusion_probabilities(idata).iloc[rows]
    assert table["reliable"].all()
    found = pmis.Estimate(table["probability"].values, table["se"].values)
    assert_close(found, inclusion, 0.04, errors=5, slack=1e-7)
    if log_bayes_factor is not None:
        se = float(idata["evidence"]["log_bayes_factor_null_se"])
        found = pmis.Estimate(log_factor(idata), se)
        assert_close(found, log_bayes_factor, 0.2, errors=5, slack=1e-7)
