"""Models whose evidence is known for any subset of their rows, and so is every fold's score.

Each is a sum over a grid of its few global parameters. Anything else is integrated out by linear
algebra, by quadrature or by the forward algorithm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats


class Known(NamedTuple):
    """A model of so many rows, and its log evidence, up to a constant, for a mask of them."""

    model: pm.Model
    rows: int
    log_evidence: Callable[[np.ndarray], float]
    options: dict = {}

    def scores(self, groups=None, future=None, horizon=1, **_):
        """Return what `cross_validate` should, with these options."""
        places = np.arange(self.rows)
        if future is not None:
            seen = np.array([self.log_evidence(places < n) for n in range(future, self.rows + 1)])
            return seen[horizon:] - seen[:-horizon]
        labels = places if groups is None else np.asarray(groups)
        whole = self.log_evidence(places >= 0)
        return np.array([whole - self.log_evidence(labels != x) for x in np.unique(labels)])


def mesh(*axes):
    """Return a flat array for each axis of a grid, from its (low, high, count)."""
    return [each.ravel() for each in np.meshgrid(*(np.linspace(*axis) for axis in axes))]


def of_log_scale(log_scale, sd=1.0):
    """Return the log density of the log of a half-normal scale."""
    return stats.halfnorm.logpdf(np.exp(log_scale), scale=sd) + log_scale


def independent(model, log_prior, by_row, **options):
    """Return a model whose rows are independent at each point of a grid."""

    def log_evidence(kept):
        return special.logsumexp(log_prior + by_row[:, kept].sum(axis=1))

    return Known(model, by_row.shape[1], log_evidence, options)


def gaussian(model, y, log_prior, covariances, **options):
    """Return a model whose rows are jointly normal, about zero, at each point of a grid."""

    def log_evidence(kept):
        roots = np.linalg.cholesky(covariances[:, kept][:, :, kept])
        white = np.linalg.solve(roots, y[kept, None])[..., 0]
        each = stats.norm.logpdf(white) - np.log(np.diagonal(roots, axis1=1, axis2=2))
        return special.logsumexp(log_prior + each.sum(axis=1))

    return Known(model, len(y), log_evidence, options)


def far_outlier():
    """A line, with one point that decides its slope."""
    rng = np.random.default_rng(1)
    x = np.r_[rng.normal(size=15), 9.0]
    y = np.r_[0.8 * x[:15] + rng.normal(0, 0.3, 15), -1.0]
    with pm.Model() as model:
        line = pm.Normal("level", 0, 2) + pm.Normal("slope", 0, 2) * x
        pm.Normal("y", line, pm.HalfNormal("sigma"), observed=y)
    [h] = mesh((-4, 2, 300))
    covariances = 4 * (1 + np.outer(x, x)) + np.exp(2 * h)[:, None, None] * np.eye(16)
    return gaussian(model, y, of_log_scale(h), covariances)


def many_predictors(rows=24, predictors=20):
    """Every row has a high leverage."""
    rng = np.random.default_rng(2)
    design = rng.normal(size=(rows, predictors))
    y = design @ rng.normal(0, 0.6, predictors) + rng.normal(0, 0.4, rows)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 0.6, shape=predictors)
        pm.Normal("y", design @ beta, pm.HalfNormal("sigma"), observed=y)
    [h] = mesh((-9, 2, 220))
    covariances = 0.36 * design @ design.T + np.exp(2 * h)[:, None, None] * np.eye(rows)
    return gaussian(model, y, of_log_scale(h), covariances)


def nearly_separated():
    """A logistic regression that is separated without one row, in five folds."""
    x = np.linspace(-2, 2, 20)
    y = (x > 0) ^ (np.arange(20) == 15)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 2) + pm.Normal("b", 0, 5) * x, observed=y)
    a, b = mesh((-10, 10, 161), (-8, 28, 241))
    by_row = special.log_expit(np.where(y, 1, -1) * (a[:, None] + b[:, None] * x))
    log_prior = stats.norm.logpdf(a, 0, 2) + stats.norm.logpdf(b, 0, 5)
    return independent(model, log_prior, by_row, groups=np.arange(20) % 5)


def largest_of_uniform():
    """Without the largest row the support is wider, and no weight shows that."""
    y = np.array([0.3, 0.9, 0.5, 0.7, 1.0, 0.2, 0.8, 1.4])
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.LogNormal("top"), observed=y)
    [h] = mesh((-1, 6, 70_001))
    by_row = np.where(np.exp(h)[:, None] >= y, -h[:, None], -np.inf)
    return independent(model, stats.norm.logpdf(h), by_row)


def one_row_knows_the_sign():
    """Without the first row there is a second mode, and no weight shows that."""
    y, power = np.array([2.3, 4.2, 3.7, 4.1, 3.9, 4.3]), np.array([1, 2, 2, 2, 2, 2])
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3)
        pm.Normal("y", pt.where(power == 1, x, x * x), 0.5, observed=y)
    [x] = mesh((-4, 4, 4001))
    by_row = stats.norm.logpdf(y, x[:, None] ** power, 0.5)
    return independent(model, stats.norm.logpdf(x, 0, 3), by_row)


def labelled_mixture(rows=30):
    """No draw gives a row its other label, which it needs once it is left out."""
    rng = np.random.default_rng(3)
    y = np.where(rng.random(rows) < 0.4, 8.0, 0.0) + rng.normal(size=rows)
    with pm.Model() as model:
        label = pm.Bernoulli("label", pm.Beta("share", 2, 2), shape=rows)
        pm.Normal("y", label * pm.Normal("gap", 8, 1), 1, observed=y)
    share, gap = (x[:, None] for x in mesh((0.005, 0.995, 100), (5, 11, 121)))
    by_row = np.log(share * stats.norm.pdf(y, gap) + (1 - share) * stats.norm.pdf(y))
    log_prior = stats.beta.logpdf(share, 2, 2) + stats.norm.logpdf(gap, 8)
    return independent(model, log_prior[:, 0], by_row)


def counts_in_groups(groups=12, each=3, is_centred=False):
    """Poisson counts with an effect for each group, which is left out as a whole."""
    rng = np.random.default_rng(4)
    group = np.repeat(np.arange(groups), each)
    y = rng.poisson(np.exp(1.5 + 0.8 * rng.normal(size=groups))[group])
    with pm.Model() as model:
        mu, sd = pm.Normal("mu", 0, 2), pm.HalfNormal("sd")
        if is_centred:
            effect = pm.Normal("effect", mu, sd, shape=groups)
        else:
            effect = mu + sd * pm.Normal("z", shape=groups)
        pm.Poisson("y", pt.exp(effect[group]), observed=y)
    (mu, h), eta = mesh((-0.5, 3.5, 61), (-2.2, 1.3, 51)), np.linspace(-6, 7, 521)
    given = stats.norm.pdf(eta, mu[:, None], np.exp(h)[:, None]) * (eta[1] - eta[0])
    by_row = stats.poisson.logpmf(y[:, None], np.exp(eta))
    log_prior = stats.norm.logpdf(mu, 0, 2) + of_log_scale(h)

    def log_evidence(kept):
        by_group = np.exp((group == np.unique(group[kept])[:, None]) * kept @ by_row)
        return special.logsumexp(log_prior + np.log(given @ by_group.T + 1e-300).sum(axis=1))

    return Known(model, len(y), log_evidence, {"groups": group} if each > 1 else {})


def count_for_each_row():
    """The same with one row to a group, so that leaving it out returns its effect to the prior."""
    return counts_in_groups(30, 1)


def varying_slopes(groups=10, each=6):
    """Each group has a level and a slope of its own, and is left out as a whole."""
    rng = np.random.default_rng(5)
    group, x = np.repeat(np.arange(groups), each), np.tile(np.linspace(-1, 1, each), groups)
    y = rng.normal(size=groups)[group] + rng.normal(0, 0.7, groups)[group] * x
    y += rng.normal(0, 0.3, len(y))
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("level_sd"), shape=groups)
        slope = pm.Normal("slope", 0, pm.HalfNormal("slope_sd"), shape=groups)
        pm.Normal("y", pm.Normal("mu") + level[group] + slope[group] * x, 0.3, observed=y)
    (a, b), same = mesh((-1.5, 1.4, 24), (-2.4, 1.2, 24)), group[:, None] == group
    variances = np.exp(2 * a)[:, None, None] + np.exp(2 * b)[:, None, None] * np.outer(x, x)
    covariances = 1 + same * variances + 0.09 * np.eye(len(y))
    return gaussian(model, y, of_log_scale(a) + of_log_scale(b), covariances, groups=group)


def noisy_walk(steps=30):
    """A random walk under normal noise, three steps ahead."""
    rng = np.random.default_rng(6)
    y = np.cumsum(rng.normal(0, 0.5, steps)) + rng.normal(0, 0.5, steps)
    with pm.Model() as model:
        walk = pm.HalfNormal("drift") * pm.Normal("step", shape=steps).cumsum()
        pm.Normal("y", walk, pm.LogNormal("noise", -0.7, 0.5), observed=y)
    (a, b), time = mesh((-6, 1.4, 50), (-3, 1.3, 36)), np.arange(1, steps + 1)
    covariances = np.exp(2 * a)[:, None, None] * np.minimum.outer(time, time)
    covariances = covariances + np.exp(2 * b)[:, None, None] * np.eye(steps)
    log_prior = of_log_scale(a) + stats.norm.logpdf(b, -0.7, 0.5)
    return gaussian(model, y, log_prior, covariances, future=8, horizon=3)


def walk_of_counts(steps=24):
    """A random walk under Poisson counts, one step ahead. Nothing is normal given the rest."""
    rng = np.random.default_rng(7)
    y = rng.poisson(np.exp(1.2 + np.cumsum(rng.normal(0, 0.25, steps))))
    with pm.Model() as model:
        walk = pm.LogNormal("drift", -1.5, 0.4) * pm.Normal("step", shape=steps).cumsum()
        pm.Poisson("y", pt.exp(pm.Normal("start", 1, 0.5) + walk), observed=y)
    [h], eta = mesh((-3.1, 0.1, 25)), np.linspace(-9, 6, 400)
    moves = stats.norm.pdf(eta[:, None] - eta, 0, np.exp(h)[:, None, None]) * (eta[1] - eta[0])
    by_row = stats.poisson.pmf(y[:, None], np.exp(eta))

    def log_evidence(kept):
        state = np.tile(stats.norm.pdf(eta, 1, 0.5), (len(h), 1))
        for row, is_kept in zip(by_row, kept, strict=True):
            state = (moves @ state[..., None])[..., 0] * (row if is_kept else 1)
        return special.logsumexp(stats.norm.logpdf(h, -1.5, 0.4), b=state.sum(axis=1))

    return Known(model, steps, log_evidence, {"future": steps // 2})


def autoregression(steps=25):
    """An observed autoregression, two steps ahead."""
    rng, y = np.random.default_rng(8), np.zeros(steps)
    for step in range(steps):
        y[step] = 0.6 * y[step - 1] + rng.normal(0, 0.7)
    with pm.Model() as model:
        rho, sigma = pm.Normal("rho", 0, 0.5, shape=1), pm.HalfNormal("sigma")
        pm.AR("y", rho, sigma, init_dist=pm.Normal.dist(0, 1), observed=y)
    rho, h = (x[:, None] for x in mesh((-2.5, 2.5, 151), (-2.5, 1.6, 101)))
    by_row = np.c_[np.zeros(len(h)), stats.norm.logpdf(y[1:], rho * y[:-1], np.exp(h))]
    log_prior = stats.norm.logpdf(rho, 0, 0.5) + of_log_scale(h)
    return independent(model, log_prior[:, 0], by_row, future=6, horizon=2)


def smooth_curve(rows=16):
    """A marginal Gaussian process, whose rows are conditionals of one multivariate normal."""
    rng = np.random.default_rng(9)
    x = np.sort(rng.uniform(0, 4, rows))
    y = np.sin(2 * x) + rng.normal(0, 0.2, rows)
    with pm.Model() as model:
        kernel = pm.gp.cov.ExpQuad(1, pm.LogNormal("length", -0.5, 0.5))
        noise = pm.LogNormal("noise", -1.5, 0.5)
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x[:, None], y, sigma=noise)
    a, b = mesh((-3, 2, 41), (-4, 1, 41))
    covariances = np.exp(-np.square(x[:, None] - x) / (2 * np.exp(2 * a))[:, None, None])
    covariances += (np.exp(2 * b)[:, None, None] + 1e-6) * np.eye(rows)
    log_prior = stats.norm.logpdf(a, -0.5, 0.5) + stats.norm.logpdf(b, -1.5, 0.5)
    return gaussian(model, y, log_prior, covariances)


KNOWN = {
    build.__name__: build
    for build in (
        far_outlier,
        many_predictors,
        nearly_separated,
        largest_of_uniform,
        one_row_knows_the_sign,
        labelled_mixture,
        counts_in_groups,
        count_for_each_row,
        varying_slopes,
        noisy_walk,
        walk_of_counts,
        autoregression,
        smooth_curve,
    )
}
