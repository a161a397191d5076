"""Importance sampling in its plainest form, to test densities against exact constants."""

import numpy as np


def log_weights(target, proposal, n, seed=1):
    points = proposal.draw(np.random.default_rng(seed), n).points
    inside = ~np.isnan(points).any(axis=1)
    terms = target.terms(points[inside])
    result = np.full(n, -np.inf)
    with np.errstate(invalid="ignore"):
        result[inside] = terms.sum(axis=1) - proposal.log_density(points[inside], terms)
    return np.where(np.isnan(result), -np.inf, result)


def assert_log_normalizer(target, proposal, exact, n=20_000):
    """The mean weight is within 4.5 standard errors of the constant, and the error is small."""
    ratios = np.exp(log_weights(target, proposal, n) - exact)
    error = ratios.std() / np.sqrt(n)
    assert error < 0.05
    assert abs(ratios.mean() - 1) < 4.5 * error + 1e-6
