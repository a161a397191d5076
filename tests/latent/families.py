"""Latent models in many spellings, with exact answers by linear algebra and by quadrature.

A family has one or two global values, the first being ``log tau``. `Exact` integrates over them.
"""

import functools
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, interpolate, special, stats

from tests.exact import model_of

#: By name: a function that fills a model, its exact answer, and a phrase of the history.
FAMILIES = {}
NORMAL, BLOCKS, COUPLED, SUMMED = "jointly normal", "lattice rule", "coupled values", "Summed out"


class Exact(NamedTuple):
    """The log evidence, and the posterior mean and 2.5% quantile of `tau`."""

    log_z: float
    mean: float
    quantile: float


def on_grid(log_joint, first, second=None, count=49):
    """Integrate by the trapezoid rule, whose error on a smooth peak falls exponentially."""
    axes = [np.linspace(*each, count) for each in (first, second) if each]
    logs = np.vectorize(log_joint)(*np.meshgrid(*axes, indexing="ij")).reshape(count, -1)
    edges = [logs[0], logs[-1], *([logs[:, 0], logs[:, -1]] if second else [])]
    assert max(map(np.max, edges)) < logs.max() - 9, "the grid cuts the posterior off"
    logs = special.logsumexp(logs, axis=1) + sum(np.log(x[1] - x[0]) for x in axes)
    fine = np.linspace(*first, 4001)
    density = np.exp(interpolate.CubicSpline(axes[0], logs - logs.max())(fine))
    cdf = integrate.cumulative_trapezoid(density, initial=0)
    quantile = np.exp(np.interp(0.025 * cdf[-1], cdf, fine))
    return Exact(special.logsumexp(logs), special.softmax(logs) @ np.exp(axes[0]), quantile)


def family(exact, phrase):
    def register(build):
        FAMILIES[build.__name__] = (functools.partial(model_of, build), exact, phrase)
        return build

    return register


def log_normal(x, mean=0.0, sd=1.0):
    return -(((x - mean) / sd) ** 2 + np.log(2 * np.pi)) / 2 - np.log(sd)


def half_normal(log_x):
    return log_normal(np.exp(log_x)) + np.log(2) + log_x


def gaussian(y, fixed, scaled):
    """The answer for ``y ~ N(0, fixed + tau^2 scaled + sigma^2)``, with half-normal scales."""

    @functools.cache
    def spectrum(t):
        values, vectors = np.linalg.eigh(fixed + np.exp(2 * t) * scaled)
        return np.maximum(values, 0), y @ vectors

    def log_joint(t, s):
        values, rotated = spectrum(t)
        likelihood = log_normal(rotated, 0, np.sqrt(values + np.exp(2 * s))).sum()
        return likelihood + half_normal(t) + half_normal(s)

    return functools.cache(lambda: on_grid(log_joint, (-14, 2), (-2, 0.6), 129))


def observe(mean, y):
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)


# Normal given the scales. The groups are weak, so that the neck of the funnel holds real mass.

RNG = np.random.default_rng(0)
GROUPS, GROUP = 24, np.arange(96) % 24
DUMMIES, X = np.eye(GROUPS)[GROUP], RNG.normal(size=96)
Y = 1 + 0.25 * RNG.normal(size=GROUPS)[GROUP] + 0.6 * RNG.normal(size=96)
INTERCEPTS = gaussian(Y, 4, DUMMIES @ DUMMIES.T)


def mean_and_scale():
    return pm.Normal("mu", 0, 2), pm.HalfNormal("tau")


@family(INTERCEPTS, NORMAL)
def centred():
    observe(pm.Normal("a", *mean_and_scale(), shape=GROUPS)[GROUP], Y)


@family(INTERCEPTS, NORMAL)
def noncentred_with_data():
    pm.modelcontext(None).add_coord("group", [f"g{i}" for i in range(GROUPS)])
    mu, tau = mean_and_scale()
    a = pm.Deterministic("a", mu + tau * pm.Normal("z", dims="group"), dims="group")
    observe(a[pm.Data("index", GROUP)], pm.Data("outcome", Y))


@family(INTERCEPTS, NORMAL)
def design_matrix():
    mu, tau = mean_and_scale()
    observe(mu + DUMMIES @ pm.Normal("a", 0, tau=tau**-2, shape=GROUPS), Y)


@family(INTERCEPTS, NORMAL)
def multivariate():
    mu, tau = mean_and_scale()
    a = pm.MvNormal("a", mu * np.ones(GROUPS), tau**2 * np.eye(GROUPS))
    observe(a, Y.reshape(4, GROUPS))


@family(INTERCEPTS, NORMAL)
def one_variable_for_each_group():
    mu, tau = mean_and_scale()
    observe(pt.stack([pm.Normal(f"a{i}", mu, tau) for i in range(GROUPS)])[GROUP], Y)


@family(INTERCEPTS, NORMAL)
def potential_likelihood():
    a, sigma = pm.Normal("a", *mean_and_scale(), shape=GROUPS), pm.HalfNormal("sigma")
    squares = pt.sum((Y - a[GROUP]) ** 2)
    pm.Potential("y", -squares / (2 * sigma**2) - len(Y) * pt.log(np.sqrt(2 * np.pi) * sigma))


@family(gaussian(Y[9:], 4, DUMMIES[9:] @ DUMMIES[9:].T), NORMAL)
def imputed():
    a = pm.Normal("a", *mean_and_scale(), shape=GROUPS)
    observe(a[GROUP], np.where(np.arange(len(Y)) < 9, np.nan, Y))


@family(gaussian(Y, 4, DUMMIES @ DUMMIES.T - 1 / GROUPS), "Integrated out 'mu', 'a'")
def zero_sum():
    mu, tau = mean_and_scale()
    observe(mu + pm.ZeroSumNormal("a", tau, shape=GROUPS)[GROUP], Y)


RING = np.roll(np.eye(GROUPS, dtype=int), 1, 0) + np.roll(np.eye(GROUPS, dtype=int), -1, 0)


@family(
    gaussian(Y, 4, DUMMIES @ np.linalg.inv(2 * np.eye(GROUPS) - 0.9 * RING) @ DUMMIES.T), NORMAL
)
def conditional_autoregression():
    mu, tau = mean_and_scale()
    observe(mu + tau * pm.CAR("a", np.zeros(GROUPS), RING, 0.9, 1)[GROUP], Y)


STEPS = np.arange(60)
PATH = np.cumsum(0.2 * RNG.normal(size=60))
SERIES, EARLIER = PATH + 0.5 * RNG.normal(size=60), np.minimum.outer(STEPS, STEPS)
LEVEL, START = gaussian(SERIES, 1, EARLIER), functools.partial(pm.Normal.dist, 0, 1)


def walk_from_steps(tau):
    steps = pt.concatenate([pm.Normal("first", shape=1), tau * pm.Normal("e", shape=59)])
    return steps.cumsum()


@family(LEVEL, NORMAL)
def random_walk():
    tau = pm.HalfNormal("tau")
    observe(pm.GaussianRandomWalk("a", sigma=tau, init_dist=START(), shape=60), SERIES)


@family(LEVEL, NORMAL)
def running_sum():
    observe(walk_from_steps(pm.HalfNormal("tau")), SERIES)


@family(LEVEL, NORMAL)
def autoregression():
    observe(pm.AR("a", [1.0], pm.HalfNormal("tau"), init_dist=START(), shape=60), SERIES)


@family(LEVEL, NORMAL)
def walk_by_covariance():
    observe(pm.MvNormal("a", np.zeros(60), 1 + pm.HalfNormal("tau") ** 2 * EARLIER), SERIES)


# Sums that join every pair.

MANY = np.arange(96) % 50
DEVIATIONS = gaussian(Y, 4, (MANY[:, None] == MANY) - 1 / 50)


@family(DEVIATIONS, "Integrated out 'mu', 'a'")
def long_zero_sum():
    mu, tau = mean_and_scale()
    observe(mu + pm.ZeroSumNormal("a", tau, shape=50)[MANY], Y)


@family(DEVIATIONS, NORMAL)
def less_their_mean():
    mu, tau = mean_and_scale()
    a = pm.Normal("a", 0, tau, shape=50)
    observe(mu + (a - a.mean())[MANY], Y)


LOOP = np.roll(np.eye(50, dtype=int), 1, 0) + np.roll(np.eye(50, dtype=int), -1, 0)
FIELD = np.linalg.inv(2 * np.eye(50) - LOOP + 1 / 0.05**2)


@family(gaussian(Y, 4, FIELD[np.ix_(MANY, MANY)]), NORMAL)
def intrinsic_autoregression():
    mu, tau = mean_and_scale()
    observe(mu + tau * pm.ICAR("a", LOOP)[MANY], Y)


# Independent blocks, by quadrature over each group's effect.

NODES = 4 * np.sinh(np.linspace(-4.5, 4.5, 3601))
EFFECT = RNG.normal(size=GROUPS)[GROUP]
COUNTS, COINS = RNG.poisson(np.exp(EFFECT)), RNG.binomial(1, special.expit(1.5 * EFFECT))
TIMES, LIMIT = RNG.weibull(1.5, 96) * np.exp(EFFECT), 3.0


def wide():
    return pm.Normal("mu"), pm.LogNormal("tau", 0, 0.4)


def by_group(log_likelihood, log_prior=log_normal):
    """The answer for effects of location mu and scale tau, given each row's likelihood of them."""

    @functools.cache
    def exact():
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_likelihood(NODES[:, None]), nan=-1e9, neginf=-1e9)
        likelihood = np.exp(DUMMIES.T @ logs.T) * np.gradient(NODES)

        def log_joint(t, mu):
            each = likelihood @ np.exp(log_prior(NODES, mu, np.exp(t)))
            return np.log(each).sum() + log_normal(t, 0, 0.4) + log_normal(mu)

        return on_grid(log_joint, (-2.2, 1.8), (-3, 3), 65)

    return exact


POISSON = by_group(lambda a: stats.poisson.logpmf(COUNTS, np.exp(a)))


@family(POISSON, BLOCKS)
def poisson_groups():
    pm.Poisson("y", pt.exp(pm.Normal("a", *wide(), shape=GROUPS))[GROUP], observed=COUNTS)


@family(POISSON, BLOCKS)
def lognormal_rates():
    pm.Poisson("y", DUMMIES @ pm.LogNormal("a", *wide(), shape=GROUPS), observed=COUNTS)


@family(by_group(lambda a: special.log_ndtr((2 * COINS - 1) * a)), BLOCKS)
def probit_groups():
    mu, tau = wide()
    a = mu + tau * pm.Normal("z", shape=GROUPS)
    pm.Bernoulli("y", pm.math.invprobit(a[GROUP]), observed=COINS)


def overdispersed(a):
    return stats.nbinom.logpmf(COUNTS, 3, 3 / (3 + np.exp(a)))


@family(by_group(overdispersed, lambda *args: stats.t.logpdf(args[0], 3, *args[1:])), BLOCKS)
def student_effects():
    mu, tau = wide()
    a = pm.StudentT("a", nu=3, mu=mu, sigma=tau, shape=GROUPS)
    pm.NegativeBinomial("y", mu=pt.exp(a[GROUP]), alpha=3, observed=COUNTS)


@family(by_group(lambda a: log_normal(EFFECT + X, a), stats.laplace.logpdf), "on a grid")
def laplace_effects():
    pm.Normal("y", pm.Laplace("a", *wide(), shape=GROUPS)[GROUP], 1, observed=EFFECT + X)


def survival(a):
    times = stats.weibull_min(1.5, scale=np.exp(a))
    return np.where(TIMES < LIMIT, times.logpdf(TIMES), times.logsf(LIMIT))


@family(by_group(survival), BLOCKS)
def censored_frailty():
    times = pm.Weibull.dist(1.5, pt.exp(pm.Normal("a", *wide(), shape=GROUPS))[GROUP])
    pm.Censored("y", times, None, LIMIT, observed=np.minimum(TIMES, LIMIT))


def inflated(a):
    return np.log(0.2 * (COUNTS == 0) + 0.8 * stats.poisson.pmf(COUNTS, np.exp(a)))


@family(by_group(inflated), BLOCKS)
def zero_inflated():
    rate = pt.exp(pm.Normal("a", *wide(), shape=GROUPS)[GROUP])
    pm.ZeroInflatedPoisson("y", 0.8, rate, observed=COUNTS)


def one_scale(log_likelihood, span=(-2.4, 2.4)):
    """The answer when `tau` is the only global value, with the prior of `wide`."""

    def log_joint(t):
        return log_likelihood(np.exp(t)) + log_normal(t, 0, 0.4)

    return functools.cache(lambda: on_grid(log_joint, span))


def scale():
    return pm.LogNormal("tau", 0, 0.4)


@family(one_scale(lambda tau: stats.nbinom.logpmf(COUNTS, tau, 0.4).sum()), BLOCKS)
def gamma_rates():
    pm.Poisson("y", pm.Gamma("a", scale(), 2 / 3, shape=96), observed=COUNTS)


WILD = 2 * EFFECT + 0.1 * RNG.standard_cauchy(96) + 3 * (np.arange(96) < 48) * (GROUP < 8)


def with_outliers(tau):
    likelihood = np.exp(DUMMIES.T @ stats.cauchy.logpdf(WILD[:, None], NODES, 0.1))
    return np.log(likelihood @ (stats.norm.pdf(NODES, 0, 2 * tau) * np.gradient(NODES))).sum()


@family(one_scale(with_outliers), "on a grid")
def two_modes_in_some_groups():
    pm.Cauchy("y", pm.Normal("a", 0, 2 * scale(), shape=GROUPS)[GROUP], 0.1, observed=WILD)


HEADS = DUMMIES.T @ COINS


@family(one_scale(lambda tau: stats.betabinom.logpmf(HEADS, 4, tau, tau).sum()), BLOCKS)
def beta_chances():
    tau = scale()
    pm.Binomial("y", 4, pm.Beta("a", tau, tau, shape=GROUPS), observed=HEADS)


VOTES = RNG.multinomial(6, RNG.dirichlet([2, 2, 2], GROUPS))


@family(
    one_scale(lambda tau: stats.dirichlet_multinomial.logpmf(VOTES, [2 * tau] * 3, 6).sum()), BLOCKS
)
def dirichlet_shares():
    shares = pm.Dirichlet("a", 2 * scale() * np.ones(3), shape=(GROUPS, 3))
    pm.Multinomial("y", 6, shares, observed=VOTES)


def with_slopes(tau):
    z, weight = special.roots_hermitenorm(60)
    eta = tau * z[:, None, None] + 0.8 * z[:, None] * X
    each = np.exp(special.log_expit((2 * COINS - 1) * eta) @ DUMMIES)
    return np.log(np.einsum("i,j,ijg", weight, weight, each) / (2 * np.pi)).sum()


@family(one_scale(with_slopes), BLOCKS)
def binary_slopes():
    a, b = pm.Normal("a", 0, scale(), shape=GROUPS), pm.Normal("b", 0, 0.8, shape=GROUPS)
    pm.Bernoulli("y", logit_p=a[GROUP] + b[GROUP] * X, observed=COINS)


# Coupled: groups within regions, and a chain, by a filter on a grid.

COARSE = np.linspace(-7, 7, 561)


def kernel(sd):
    return np.exp(log_normal(COARSE[:, None], COARSE, sd)) * (COARSE[1] - COARSE[0])


def in_regions(tau):
    likelihood = np.exp(DUMMIES.T @ stats.poisson.logpmf(COUNTS[:, None], np.exp(COARSE)))
    regions = (likelihood @ kernel(tau)).reshape(4, 6, -1).prod(axis=1)
    return np.log(regions @ kernel(0.5)[len(COARSE) // 2]).sum()


@family(one_scale(in_regions), BLOCKS)
def nested_counts():
    region = pm.Normal("region", 0, 0.5, shape=4)
    a = pm.Normal("a", region[np.arange(GROUPS) // 6], scale())
    pm.Poisson("y", pt.exp(a[GROUP]), observed=COUNTS)


def forward(first, move, likelihood):
    total = 0.0
    for each in likelihood:
        total += np.log(first @ each)
        first = first * each / (first @ each) @ move
    return total


FLIPS = RNG.binomial(3, special.expit(PATH))


def wandering(tau):
    likelihood = stats.binom.pmf(FLIPS[:, None], 3, special.expit(COARSE))
    return forward(kernel(1)[len(COARSE) // 2], kernel(tau / 4), likelihood)


WANDERING = one_scale(wandering)


@family(WANDERING, COUPLED)
def binomial_walk():
    a = pm.GaussianRandomWalk("a", sigma=scale() / 4, init_dist=START(), shape=60)
    pm.Binomial("y", 3, logit_p=a, observed=FLIPS)


@family(WANDERING, COUPLED)
def binomial_running_sum():
    pm.Binomial("y", 3, logit_p=walk_from_steps(scale() / 4), observed=FLIPS)


# Discrete

SPARSE = np.where(RNG.random(60) < 0.2, 3 * RNG.normal(size=60), 0) + RNG.normal(size=60)


def slab(tau):
    return np.log(
        0.8 * stats.norm.pdf(SPARSE) + 0.2 * stats.norm.pdf(SPARSE, 0, np.hypot(1, 3 * tau))
    )


SLAB = one_scale(lambda tau: slab(tau).sum())


@family(SLAB, SUMMED)
def outlier_labels():
    spread = pt.stack([1.0, pt.sqrt(1 + 9 * scale() ** 2)])
    pm.Normal("y", 0, spread[pm.Categorical("a", [0.8, 0.2], shape=60)], observed=SPARSE)


@family(SLAB, SUMMED)
def spike_and_slab():
    effect = pm.Bernoulli("a", 0.2, shape=60) * pm.Normal("b", 0, 3 * scale(), shape=60)
    pm.Normal("y", effect, observed=SPARSE)


def seen_twice(tau):
    animals, chance = np.arange(11)[:, None], tau / (1 + tau)
    each = stats.binom.pmf(animals, 10, 0.4) * stats.binom.pmf(HEADS, animals, chance)
    return np.log(each.sum(axis=0)).sum()


@family(one_scale(seen_twice), SUMMED)
def bounded_abundance():
    tau = scale()
    pm.Binomial("y", pm.Binomial("a", 10, 0.4, shape=GROUPS), tau / (1 + tau), observed=HEADS)


MOVES = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.2, 0.1, 0.7]])
MEANS = np.array([-1.0, 0.0, 1.5])


def regimes(tau):
    return forward(np.full(3, 1 / 3), MOVES, stats.norm.pdf(SERIES[:, None], MEANS, tau / 2))


@family(one_scale(regimes, (-0.6, 1.6)), "1 chain(s)")
def hidden_markov():
    state = pm.Categorical("a", np.full(3, 1 / 3), shape=60)
    pm.Potential("moves", pt.log(3 * pt.constant(MOVES)[state[:-1], state[1:]]))
    pm.Normal("y", pt.constant(MEANS)[state], scale() / 2, observed=SERIES)


# So small that the joint method is quick too.


@family(one_scale(lambda tau: log_normal(Y[:8], 0, np.hypot(1, tau)).sum()), NORMAL)
def eight_means():
    pm.Normal("y", scale() * pm.Normal("a", shape=8), observed=Y[:8])
