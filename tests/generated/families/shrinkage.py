"""Coefficients under spiky priors: spike and slab, the horseshoe and mixtures."""

import itertools

import numpy as np
import pymc as pm

from tests.generated import priors as p
from tests.generated.families.groups import grouped
from tests.generated.likelihoods import Likelihood
from tests.generated.marginals import log_mean, normal_marginal
from tests.generated.problem import Implausible, Problem, describe, pick
from tests.generated.quadrature import integrate


def spiky(rng):
    return pick(rng, spike_and_slab, horseshoe, spiked_effects)(rng)


def spiked_effects(rng):
    outcome = pick(rng, "normal", "student", "binomial", "poisson")
    return grouped(rng, outcome, "spiked", "intercept", p.firm_scale(rng, 1), p.location(rng))


def spike_and_slab(rng):
    """A regression, with a sum over all subsets for reference if the noise is normal."""
    rows = pick(rng, 15, 30)
    columns = pick(rng, 3, 5, 6)
    x = rng.normal(size=(rows, columns)) + pick(rng, 0, 1) * rng.normal(size=(rows, 1))
    spike = pick(rng, 0, 0.003, 0.05)
    outcome = pick(rng, "normal", "normal", "normal", "logit", "poisson")
    intercept = p.Prior("Normal", mu=0, sigma=1)
    likelihood = Likelihood(rng, outcome, intercept, p.firm_scale(rng, pick(rng, 0.3, 1)))
    share = pick(rng, p.Fixed(0.3), p.Prior("Beta", alpha=1, beta=pick(rng, 1, 3)))
    priors = likelihood.priors | {"share": share}
    truth = p.draw(rng, priors)
    scales = np.where(rng.random(columns) < truth["share"], 1, spike)
    likelihood.simulate(rng, x @ rng.normal(0, scales), truth)

    def build(spelling, dropped):
        values = p.declare(priors)
        if spelling == "mixture":
            weights = pm.math.stack([1 - values["share"], values["share"]])
            b = pm.NormalMixture("b", weights, np.zeros(2), np.array([spike, 1]), shape=columns)
        else:
            included = pm.Bernoulli("included", values["share"], shape=columns)
            scale = spike + (1 - spike) * included
            if spelling == "centred":
                b = pm.Normal("b", 0, scale)
            else:
                b = scale * pm.Normal("z", shape=columns)
        likelihood.observe(likelihood.predictor(pm.math.dot(x, b), values), values, dropped)

    def reference(fineness):
        subsets = np.array(list(itertools.product([0, 1], repeat=columns)))
        sizes = subsets.sum(1)
        covariances = (x * np.where(subsets, 1, spike**2)[:, None]) @ x.T

        def marginal(values):
            chance = values["share"][..., None]
            masses = chance**sizes * (1 - chance) ** (columns - sizes)
            given = values | {"noise": values["noise"][..., None]}
            return log_mean(normal_marginal(likelihood, given, covariances), masses)

        return integrate(marginal, priors | {"a": p.Fixed(0.0)}, fineness, points=25)

    return Problem(
        describe(f"spike {spike} and slab, {rows} rows by {columns}", likelihood, priors=priors),
        build,
        ("non-centred", "centred", "mixture") if spike else ("non-centred",),
        reference if outcome == "normal" else None,
        priors,
        truth,
        likelihood.of_draws,
        masked=likelihood.masked,
    )


def horseshoe(rng):
    """Sparse normal means, which are independent given the global scale."""
    count = pick(rng, 5, 10, 20)
    errors = rng.uniform(0.3, 1.2, count)
    priors = {"tau": pick(rng, p.Prior("HalfCauchy", beta=0.3), p.weak_scale(rng, 0.3))}
    truth = p.draw(rng, priors)
    truth["b"] = rng.normal(0, truth["tau"] * np.abs(rng.standard_cauchy(count)))
    y = rng.normal(truth["b"], errors)
    if np.abs(y).max() > 100:
        raise Implausible

    def build(spelling, dropped):
        tau = p.declare(priors)["tau"]
        if spelling == "local-around-global":
            scale = pm.HalfCauchy("local", tau, shape=count)
        else:
            scale = tau * pm.HalfCauchy("local", 1, shape=count)
        if spelling == "centred":
            b = pm.Normal("b", 0, scale)
        else:
            b = pm.Deterministic("b", scale * pm.Normal("z", shape=count))
        pm.Normal("y", b, errors, observed=y)

    def reference(fineness):
        step = 0.3 / fineness
        logs = np.arange(-20 * fineness, 20 * fineness, step)
        masses = step / (np.pi * np.cosh(logs))

        def marginal(values):
            spread = np.hypot(values["tau"][..., None, None] * np.exp(logs), errors[:, None])
            return log_mean(p.log_normal(y[:, None], 0, spread), masses).sum(-1)

        return integrate(marginal, priors, fineness, points=31)

    return Problem(
        describe(f"horseshoe of {count}", priors=priors),
        build,
        ("centred", "non-centred", "local-around-global"),
        reference,
        priors,
        truth,
        lambda values: p.log_normal(y, values["b"], errors).sum(-1),
    )
