"""Censored and truncated data."""

import numpy as np
import pymc as pm
from scipy import stats

from tests.generated import priors as p
from tests.generated.problem import Implausible, Problem, describe, pick
from tests.generated.quadrature import integrate

# The PyMC distribution and the SciPy one, given a location and a scale.
LAWS = {
    "normal": (pm.Normal.dist, stats.norm),
    "logistic": (pm.Logistic.dist, stats.logistic),
    "lognormal": (pm.LogNormal.dist, lambda eta, s: stats.lognorm(s, 0, np.exp(eta))),
    "weibull": (
        lambda eta, s: pm.Weibull.dist(1 / s, pm.math.exp(eta)),
        lambda eta, s: stats.weibull_min(1 / s, 0, np.exp(eta)),
    ),
}


def censoring(rng):
    """Data that are censored above a limit, or seen only below it."""
    name = pick(rng, *LAWS)
    in_pymc, in_scipy = LAWS[name]
    truncated = rng.random() < 0.4
    rows = pick(rng, 10, 25, 50)
    treated = np.arange(rows) % 2
    limit = pick(rng, 0.0, 0.5, 1.5) if name in ("normal", "logistic") else pick(rng, 1.0, 2.0, 4.0)
    priors = {
        "a": p.Prior("Normal", mu=0, sigma=pick(rng, 0.5, 1)),
        "b": pick(rng, p.Fixed(0.0), p.Prior("Normal", mu=0, sigma=0.7)),
        "noise": p.firm_scale(rng, 0.8),
    }
    truth = p.draw(rng, priors)
    law = in_scipy(truth["a"] + truth["b"] * treated, truth["noise"])
    quantiles = rng.random(rows)
    y = np.minimum(law.ppf(quantiles * law.cdf(limit) if truncated else quantiles), limit)
    below = np.flatnonzero(y < limit)
    beyond = np.flatnonzero(y == limit)
    if len(below) < 2:
        raise Implausible

    def build(spelling, dropped):
        values = p.declare(priors)
        eta = values["a"] + values["b"] * treated
        noise = values["noise"]
        if spelling == "distribution":
            wrapper = pm.Truncated if truncated else pm.Censored
            wrapper("y", in_pymc(eta, noise), lower=None, upper=limit, observed=y)
            return
        pm.Potential("y", pm.logp(in_pymc(eta[below], noise), y[below]))
        if truncated:
            pm.Potential("limit", -pm.logcdf(in_pymc(eta, noise), limit))
        elif spelling == "imputed":
            unseen = pm.Normal("unseen", eta[beyond], noise, initval=y[beyond] + 1)
            pm.Potential("limit", pm.math.switch(unseen > limit, 0, -np.inf))
        elif len(beyond):
            pm.Potential("limit", pm.math.log1mexp(pm.logcdf(in_pymc(eta[beyond], noise), limit)))

    def log_likelihood(values):
        total = 0.0
        for arm in (0, 1):
            law = in_scipy((values["a"] + values["b"] * arm)[..., None], values["noise"][..., None])
            data = y[treated == arm]
            total = total + law.logpdf(data[data < limit]).sum(-1)
            if truncated:
                total = total - len(data) * np.maximum(law.logcdf(limit)[..., 0], -1e200)
            elif np.any(data == limit):
                total = total + np.sum(data == limit) * law.logsf(limit)[..., 0]
        return total

    spellings = ("distribution", "potentials")
    if name == "normal" and 0 < len(beyond) <= 12:
        spellings += ("imputed",)
    kind = "truncated" if truncated else f"{len(beyond)} censored"
    return Problem(
        describe(f"{rows} {name} rows,", kind, priors=priors),
        build,
        spellings,
        lambda fineness: integrate(log_likelihood, priors, fineness),
        priors,
        truth,
        log_likelihood,
    )
