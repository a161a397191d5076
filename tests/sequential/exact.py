"""Exact answers for sequential targets, and the ways to run and compare with them."""

import warnings

import numpy as np
from scipy import stats

import pymc_is as pmis


def run(target, draws=2000, **options):
    """Run a target that ought to be reliable."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", pmis.ReliabilityWarning)
        defaults = {"random_seed": 1, "progressbar": False, "cores": 1}
        return pmis.sample_sequential(target, draws, **defaults | options)


def run_small(target, draws=10, **options):
    """Run a target with too few particles for a verdict."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmis.ReliabilityWarning)
        defaults = {"random_seed": 1, "progressbar": False, "cores": 1}
        return pmis.sample_sequential(target, draws, **defaults | options)


def kalman(y, mean, cov, transition, step_cov, design, noise_cov):
    """Return the running log likelihood, and the filtered means and variances. NaN is missing."""
    mean, y = np.atleast_1d(mean), np.asarray(y, float).reshape(len(y), -1)
    cov, transition, step_cov, design, noise_cov = map(
        np.atleast_2d, (cov, transition, step_cov, design, noise_cov)
    )
    terms, means, variances = [], [], []
    for row in y:
        mean, cov = transition @ mean, transition @ cov @ transition.T + step_cov
        terms.append(0.0)
        if (seen := ~np.isnan(row)).any():
            part = design[seen]
            total = part @ cov @ part.T + noise_cov[np.ix_(seen, seen)]
            terms[-1] = stats.multivariate_normal.logpdf(row[seen], part @ mean, total)
            gain = cov @ part.T @ np.linalg.inv(total)
            mean, cov = mean + gain @ (row[seen] - part @ mean), cov - gain @ part @ cov
        means.append(mean)
        variances.append(np.diag(cov))
    return np.cumsum(terms), np.squeeze(means), np.squeeze(variances)


def enumerate_walks(steps, dim):
    """Return every self-avoiding walk, as a (walk, site, axis) array."""
    moves = np.concatenate([np.eye(dim, dtype=np.int8), -np.eye(dim, dtype=np.int8)])
    walks = np.zeros((1, 1, dim), np.int8)
    for _ in range(steps):
        ends = (walks[:, None, -1] + moves).reshape(-1, 1, dim)
        walks = np.repeat(walks, len(moves), axis=0)
        walks = np.concatenate([walks, ends], axis=1)[(walks != ends).any(axis=2).all(axis=1)]
    return walks
