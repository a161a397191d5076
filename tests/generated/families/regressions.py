"""Linear and generalised linear models without latent variables."""

import numpy as np
import pymc as pm

from tests.generated import priors as p
from tests.generated.likelihoods import COMMON, ROBUST, Likelihood
from tests.generated.marginals import normal_marginal
from tests.generated.problem import Problem, describe, pick
from tests.generated.quadrature import integrate


def regressions(rng, vague=False, outliers=False):
    outcome = pick(rng, *ROBUST) if outliers else pick(rng, "normal", *COMMON)
    linear = outcome == "normal"
    rows = pick(rng, 10, 25, 60)
    columns = pick(rng, 1, 3, 8, 20) if linear else pick(rng, 1, 1, 1, 2, 6)
    correlation = pick(rng, 0, 0.5, 0.9)
    shared = np.sqrt(correlation) * rng.normal(size=(rows, 1))
    x = shared + np.sqrt(1 - correlation) * rng.normal(size=(rows, columns))

    def coefficient(spread):
        if vague:
            return p.vague_location(rng)
        return p.Prior("Normal", mu=0, sigma=spread) if linear else p.location(rng, spread)

    noise = p.vague_scale(rng, 0.5, may_vanish=False) if vague else p.firm_scale(rng, 0.5)
    likelihood = Likelihood(rng, outcome, coefficient(1), noise)
    slopes = {f"b{column}": coefficient(columns**-0.5) for column in range(columns)}
    priors = likelihood.priors | slopes
    truth = p.draw(rng, priors)
    likelihood.simulate(rng, x @ [truth[name] for name in slopes], truth, outliers)

    def build(spelling, dropped):
        values = p.declare(priors)
        if spelling == "matrix":
            effect = pm.math.dot(x, pm.math.stack([values[name] for name in slopes]))
        else:
            effect = sum(values[name] * column for name, column in zip(slopes, x.T, strict=True))
        likelihood.observe(likelihood.predictor(effect, values), values, dropped)

    def in_closed_form(fineness):
        covariance = (x * [prior.law.var() for prior in slopes.values()]) @ x.T
        rest = likelihood.priors | {"a": p.Fixed(0.0)}
        return integrate(lambda v: normal_marginal(likelihood, v, covariance), rest, fineness, 41)

    def on_mesh(values):
        pairs = zip(slopes, x.T, strict=True)
        effect = sum(values[name][..., None] * column for name, column in pairs)
        return likelihood.log_density(effect, values)

    def by_quadrature(fineness):
        return integrate(on_mesh, priors, fineness)

    reference = None
    if linear:
        reference = in_closed_form
    elif sum(prior.continuous for prior in priors.values()) <= 3:
        reference = by_quadrature
    shown = likelihood.priors | {"b0": slopes["b0"]}
    return Problem(
        describe(f"{rows} rows by {columns}", likelihood, priors=shown),
        build,
        ("matrix", "terms"),
        reference,
        priors,
        truth,
        likelihood.of_draws,
        masked=likelihood.masked,
        contaminated=outliers,
    )
