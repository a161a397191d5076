"""Set-ups of `sample_bridge` and `reweight` with exact answers, for the calibration study.

`SETUPS` maps a name to a function of a seed that returns (kind, estimate, exact value) triples.
`BAD` maps a name to a function of a seed that returns an estimate which ought to be flagged.

The traces come from an exact Markov kernel: an autoregression of standard normals, mapped to the
posterior by its conditional quantile functions.
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import signal, special, stats

import pymc_is as pmis
from pymc_is import Estimate

Triples = list[tuple[str, Estimate, float]]
QUIET = {"cores": 1, "progressbar": False}


class Problem(NamedTuple):
    """`from_normals` maps ``(..., size)`` standard normals to exact draws from the posterior."""

    model: pm.Model
    size: int
    from_normals: Callable[[np.ndarray], dict[str, np.ndarray]]
    log_z: float
    variable: str
    mean: float


def as_trace(posterior, **groups):
    """Wrap dicts of ``(chain, draw, ...)`` arrays as what `pm.sample` returns."""
    groups = {"posterior": posterior, **groups}
    if int(az.__version__.partition(".")[0]) >= 1:
        return az.from_dict(groups)
    return az.from_dict(**groups)


def markov_draws(problem, seed, chains=4, draws=500, correlation=0.7):
    noise = np.random.default_rng([seed, 1]).standard_normal((chains, draws, problem.size))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return problem.from_normals(signal.lfilter([1], [1, -correlation], noise, axis=1))


def pick(log_weight, normals):
    """Map standard normals to indices, drawn in proportion to the weights."""
    return np.searchsorted(np.cumsum(special.softmax(log_weight))[:-1], special.ndtr(normals))


@cache
def normal_mean(y=(1.0,), prior_sd=1.0):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, prior_sd), 1, observed=np.array(y))
    variance = 1 / (len(y) + prior_sd**-2)
    mean = variance * sum(y)
    log_z = stats.multivariate_normal(cov=np.eye(len(y)) + prior_sd**2).logpdf(y)
    return Problem(model, 1, lambda z: {"x": mean + variance**0.5 * z[..., 0]}, log_z, "x", mean)


@cache
def positive_mean():
    with pm.Model() as model:
        pm.Normal("y", pm.HalfNormal("x"), 1, observed=np.array([1.0]))
    law = stats.truncnorm(-(0.5**0.5), np.inf, 0.5, 0.5**0.5)
    log_z = normal_mean().log_z + np.log(2 * special.ndtr(0.5**0.5))
    return Problem(
        model, 1, lambda z: {"x": law.ppf(special.ndtr(z[..., 0]))}, log_z, "x", law.mean()
    )


@cache
def regression(columns=2, rows=12, prior_sd=1.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, columns)) + 0.7 * rng.normal(size=(100, 1))
    X, y = X[:rows], (X @ rng.normal(size=columns) + rng.normal(size=100))[:rows]
    with pm.Model() as model:
        tau = pm.Gamma("tau", 2, 2)
        beta = pm.Normal("beta", 0, tau=tau / prior_sd**2, shape=columns)
        pm.Normal("y", X @ beta, tau=tau, observed=y)
    marginal = np.eye(rows) + prior_sd**2 * X @ X.T
    covariance = np.linalg.inv(X.T @ X + np.eye(columns) / prior_sd**2)
    law = stats.gamma(2 + rows / 2, scale=1 / (2 + y @ np.linalg.solve(marginal, y) / 2))

    def from_normals(z):
        tau = law.ppf(special.ndtr(z[..., 0]))
        offset = z[..., 1:] @ np.linalg.cholesky(covariance).T / np.sqrt(tau)[..., None]
        return {"tau": tau, "beta": covariance @ X.T @ y + offset}

    log_z = stats.multivariate_t(shape=marginal, df=4).logpdf(y)
    return Problem(model, columns + 1, from_normals, log_z, "tau", law.mean())


@cache
def sparse_counts():
    y = np.array([0, 0, 1, 0, 3, 0, 2, 0])
    with pm.Model() as model:
        rate = pm.Gamma("rate", 0.7, 1, shape=len(y))
        pm.Deterministic("total", rate.sum())
        pm.Poisson("y", rate, observed=y)

    def from_normals(z):
        rate = special.gammaincinv(0.7 + y, special.ndtr(z)) / 2
        return {"rate": rate, "total": rate.sum(axis=-1)}

    log_z = stats.nbinom(0.7, 0.5).logpmf(y).sum()
    return Problem(model, len(y), from_normals, log_z, "total", (0.7 + y).sum() / 2)


@cache
def funnel():
    y = np.random.default_rng(0).normal(0, 1.2, 10)
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        pm.Normal("y", pm.Normal("theta", 0, tau, shape=len(y)), 1, observed=y)
    step = 2e-4
    grid = np.arange(step / 2, 7, step)
    marginal = stats.norm(0, np.sqrt(1 + grid[:, None] ** 2)).logpdf(y).sum(axis=1)
    log_weight = stats.halfnorm.logpdf(grid) + marginal + np.log(step)
    cumulative = np.r_[0, np.cumsum(special.softmax(log_weight))]

    def from_normals(z):
        tau = np.interp(special.ndtr(z[..., :1]), cumulative, step * np.arange(len(cumulative)))
        kept = tau**2 / (1 + tau**2)
        return {"tau": tau[..., 0], "theta": kept * y + np.sqrt(kept) * z[..., 1:]}

    mean = special.softmax(log_weight) @ grid
    return Problem(model, len(y) + 1, from_normals, special.logsumexp(log_weight), "tau", mean)


@cache
def change_point():
    rng = np.random.default_rng(0)
    y = np.r_[rng.poisson(3, 12), rng.poisson(1, 18)]
    switch = np.arange(len(y) + 1)
    with pm.Model() as model:
        at, rate = pm.DiscreteUniform("switch", 0, len(y)), pm.Exponential("rate", 1, shape=2)
        pm.Poisson("y", pt.where(np.arange(len(y)) < at, rate[0], rate[1]), observed=y)
    before = np.r_[0, np.cumsum(y)]
    shape, rates = 1 + np.c_[before, y.sum() - before], 1 + np.c_[switch, len(y) - switch]
    log_weight = (special.gammaln(shape) - shape * np.log(rates)).sum(axis=1)

    def from_normals(z):
        at = pick(log_weight, z[..., 0])
        rate = special.gammaincinv(shape[at], special.ndtr(z[..., 1:])) / rates[at]
        return {"switch": at, "rate": rate}

    log_z = special.logsumexp(log_weight) - np.log(len(switch)) - special.gammaln(y + 1).sum()
    return Problem(model, 3, from_normals, log_z, "switch", special.softmax(log_weight) @ switch)


@cache
def two_modes(prior_mean=0.0, prior_sd=5.0):
    """The data put x near 4 or near -6, and the prior decides between them."""
    centres, shares = np.array([-6.0, 4.0]), np.array([0.75, 0.25])
    with pm.Model() as model:
        x = pm.Normal("x", prior_mean, prior_sd)
        pm.NormalMixture("y", shares, x - centres, 0.3, observed=0.0)
    variance = 1 / (0.3**-2 + prior_sd**-2)
    means = variance * (centres / 0.3**2 + prior_mean / prior_sd**2)
    log_weight = np.log(shares) + stats.norm(prior_mean, np.hypot(prior_sd, 0.3)).logpdf(centres)

    def from_normals(z):
        return {"x": means[pick(log_weight, z[..., 0])] + variance**0.5 * z[..., 1]}

    mean = special.softmax(log_weight) @ means
    return Problem(model, 2, from_normals, special.logsumexp(log_weight), "x", mean)


def quietly(sampler, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmis.ReliabilityWarning)
        return sampler(*arguments, **options, **QUIET)


def bridged(problem, seed, **options):
    trace = as_trace(markov_draws(problem, seed, **options))
    return quietly(
        pmis.sample_bridge, trace, proposal_draws=8192, model=problem.model, random_seed=seed
    )


def weighted(problem, seed, proposal="laplace", draws=1000):
    options = {"proposal": proposal, "model": problem.model, "random_seed": [seed, 2]}
    return quietly(pmis.sample_importance, draws, **options)


def tempered(problem, seed):
    return quietly(pmis.sample_smc, 500, model=problem.model, random_seed=[seed, 2])


def triples(problem, idata) -> Triples:
    return [
        ("log Z", pmis.log_normalizer(idata), problem.log_z),
        ("expectation", pmis.expectation(idata, problem.variable), problem.mean),
    ]


def bridge_setup(build, **options) -> Callable[[int], Triples]:
    return lambda seed: triples(build(), bridged(build(), seed, **options))


def reweight_setup(fit, old, new) -> Callable[[int], Triples]:
    def run(seed):
        options = {"model": new().model, "random_seed": [seed, 3]}
        return triples(new(), quietly(pmis.reweight, fit(old(), seed), **options))

    return run


SETUPS: dict[str, Callable[[int], Triples]] = {
    "sample_bridge: regression": bridge_setup(regression),
    "sample_bridge: one slow chain": bridge_setup(
        regression, chains=1, draws=6000, correlation=0.9
    ),
    "sample_bridge: 40 coefficients": bridge_setup(lambda: regression(40, 100), correlation=0.4),
    "sample_bridge: skewed rates": bridge_setup(sparse_counts),
    "sample_bridge: funnel": bridge_setup(funnel, correlation=0.5),
    "sample_bridge: change point": bridge_setup(change_point),
    "sample_bridge: two modes": bridge_setup(two_modes),
    "reweight: importance fit to a new prior": reweight_setup(
        weighted, normal_mean, lambda: normal_mean(prior_sd=2.0)
    ),
    "reweight: SMC fit to one more row": reweight_setup(
        tempered, regression, lambda: regression(rows=13)
    ),
    "reweight: trace to a new prior": reweight_setup(
        bridged, regression, lambda: regression(prior_sd=1.5)
    ),
    "reweight: far more data": reweight_setup(weighted, regression, lambda: regression(rows=100)),
    "reweight: wider support": reweight_setup(bridged, positive_mean, normal_mean),
    "reweight: prior that opens a mode": reweight_setup(
        bridged, lambda: two_modes(4.0, 1.0), two_modes
    ),
}


def bad_trace(build, spoil, **options) -> Callable[[int], Estimate]:
    def run(seed):
        draws = markov_draws(build(), seed, **options)
        trace = as_trace(spoil(draws))
        options_ = {"proposal_draws": 8192, "model": build().model, "random_seed": seed}
        return pmis.log_normalizer(quietly(pmis.sample_bridge, trace, **options_))

    return run


def in_minor_mode(chains):
    def spoil(draws):
        x = draws["x"].copy()
        x[:chains] += 10 * (x[:chains] < -1)
        x[chains:] -= 10 * (x[chains:] > -1)
        return {"x": x}

    return spoil


def bad_parent(seed):
    fit = weighted(normal_mean(), seed, {"x": stats.norm(0.5, 0.5**0.5 / 3)})
    model = normal_mean((1.0, 0.0)).model
    return pmis.log_normalizer(quietly(pmis.reweight, fit, model=model, random_seed=seed))


BAD: dict[str, Callable[[int], Estimate]] = {
    "sample_bridge: one chain in the minor mode": bad_trace(two_modes, in_minor_mode(1)),
    "sample_bridge: all chains in the minor mode": bad_trace(two_modes, in_minor_mode(4)),
    "sample_bridge: chains that hardly move": bad_trace(regression, dict, correlation=0.99),
    "sample_bridge: too few draws": bad_trace(lambda: regression(40, 100), dict, draws=20),
    "reweight: a proposal with a third of the spread": bad_parent,
}
