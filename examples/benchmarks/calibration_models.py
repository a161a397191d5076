"""Set-ups of `sample`, `sample_importance` and `sample_smc` for the calibration study."""

from functools import cache, partial

import numpy as np
import pymc as pm
from scipy import stats

import pymc_is as pmis
from examples.benchmarks import applied_models, classic_models, funnel_models


def normal_means():
    """Each problem is a model, its log evidence, and functions with their exact means."""
    y = np.array([1.0, -2.0, 0.5])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 2, shape=3), 1, observed=y)
    means = [(lambda d: d["x"][..., 0], 0.8), (lambda d: d["x"][..., 1] ** 2, 0.8 + 1.6**2)]
    return model, stats.norm.logpdf(y, 0, np.sqrt(5)).sum(), means


def rate_and_share():
    with pm.Model() as model:
        pm.Poisson("count", pm.Gamma("rate", 2, 0.5), observed=1)
        pm.Binomial("hits", 12, pm.Beta("share", 1, 1), observed=2)
    means = [("rate", 2.0), (lambda d: d["share"] > 0.3, stats.beta.sf(0.3, 3, 11))]
    return model, stats.nbinom.logpmf(1, 2, 1 / 3) - np.log(13), means


def two_modes():
    return *classic_models.two_modes(), [(lambda d: d["x"][..., 0] > 0, 0.1)]


def distant_posterior():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=50), 0.5, observed=np.linspace(-2, 2, 50))
    return model, np.nan, []


@cache
def _built(problem):
    model, truth, *means = problem()
    return model, truth, means[0] if means else []


def _run(sampler, problem, seed, **options):
    model, truth, means = _built(problem)
    idata = sampler(model=model, random_seed=seed, cores=1, progressbar=False, **options)
    found = [("expectation", pmis.expectation(idata, what), exact) for what, exact in means]
    return [("log Z", pmis.log_evidence(idata), truth), *found]


def _evidence(sampler, problem, seed, **options):
    return _run(sampler, problem, seed, **options)[0][1]


_importance = partial(_run, pmis.sample_importance, draws=1000)
SETUPS = {
    "sample_importance: Student-t": partial(
        _importance, normal_means, proposal={"x": stats.t(4, 0, 1.5)}
    ),
    "sample_importance: prior": partial(_importance, rate_and_share, proposal="prior"),
    "sample_importance: Laplace": partial(_importance, normal_means, proposal="laplace"),
    "sample_importance: adaptive": partial(_importance, rate_and_share),
    "sample_smc: normal means": partial(_run, pmis.sample_smc, normal_means, draws=500),
    "sample_smc: one chain": partial(_run, pmis.sample_smc, rate_and_share, chains=1),
    "sample: normal means": partial(_run, pmis.sample, normal_means),
    "sample: rate and share": partial(_run, pmis.sample, rate_and_share),
}
_HARDER = [
    two_modes,
    classic_models.eight_schools,
    classic_models.rosenbrock,
    classic_models.conjugate_regression,
    applied_models.unknown_population,
    applied_models.latent_gaussian_process,
]
COSTLY = {
    f"{sampler.__name__}: {problem.__name__.replace('_', ' ')}": partial(_run, sampler, problem)
    for sampler in (pmis.sample, pmis.sample_smc)
    for problem in _HARDER
}
_LARGE = [
    funnel_models.nile_walk,
    funnel_models.horseshoe,
    applied_models.varying_intercepts,
]
COSTLY |= {
    f"sample: {problem.__name__.replace('_', ' ')}{how}": partial(
        _run, pmis.sample, problem, **options
    )
    for how, options, problems in (
        ("", {}, _LARGE),
        (", joint", {"latent": ()}, [classic_models.conjugate_regression, *_LARGE[:1]]),
    )
    for problem in problems
}
SETUPS |= COSTLY

_THIRD = {"x": stats.norm(0.8 * np.array([1.0, -2.0, 0.5]), np.sqrt(0.8) / 3)}
_flawed = partial(_evidence, pmis.sample_importance)
BAD = {
    "sample_importance: a third of the spread": partial(_flawed, normal_means, proposal=_THIRD),
    "sample_importance: the prior in 50 dimensions": partial(
        _flawed, distant_posterior, draws=1000, proposal="prior"
    ),
    "sample_importance: 20 draws a chain": partial(
        _flawed, normal_means, draws=20, proposal="prior"
    ),
    "sample_smc: 20 particles a chain": partial(_evidence, pmis.sample_smc, normal_means, draws=20),
}
