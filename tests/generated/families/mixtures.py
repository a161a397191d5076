"""Finite mixtures, with labels or with the labels summed out."""

import numpy as np
import pymc as pm

from tests.generated import priors as p
from tests.generated.likelihoods import LARGEST_DATUM, OUTCOMES, TRIALS
from tests.generated.problem import Implausible, Problem, describe, pick
from tests.generated.quadrature import integrate

COMPONENTS = {
    "normal": lambda eta, s: pm.Normal.dist(eta, s),
    "student": lambda eta, s: pm.StudentT.dist(nu=3, mu=eta, sigma=s),
    "poisson": lambda eta, s: pm.Poisson.dist(pm.math.exp(eta)),
    "binomial": lambda eta, s: pm.Binomial.dist(TRIALS, logit_p=eta),
}


def mixtures(rng):
    name = pick(rng, "normal", *COMPONENTS)
    outcome = OUTCOMES[name]
    count = pick(rng, 2, 2, 3)
    rows = pick(rng, 12, 25, 50)
    noise = pick(rng, 0.4, 0.8)
    apart = pick(rng, 0, 0, 1)  # with equal priors, the labels can switch
    means = {f"mean{i}": p.Prior("Normal", mu=apart * i, sigma=1.5) for i in range(count)}
    concentration = pick(rng, 0.5, 1, 4)
    share = p.Prior("Beta", alpha=concentration, beta=concentration * (count - 1))
    priors = means | {"share": share if rng.random() < 0.6 else p.Fixed(1 / count)}

    def weights_of(values):
        """The first component has its share, and the others divide the rest."""
        return [values["share"], *[(1 - values["share"]) / (count - 1)] * (count - 1)]

    truth = p.draw(rng, priors)
    labels = rng.choice(count, rows, p=weights_of(truth))
    y = outcome.draw(rng, np.array([truth[mean] for mean in means])[labels], noise)
    if np.abs(y).max() > LARGEST_DATUM:
        raise Implausible

    def build(spelling, dropped):
        values = p.declare(priors)
        weights = pm.math.stack(weights_of(values))
        centres = pm.math.stack([values[mean] for mean in means])
        if spelling == "labels":
            outcome.declare(centres[pm.Categorical("label", weights, shape=rows)], noise, y)
        elif spelling == "batched":
            pm.Mixture("y", weights, COMPONENTS[name](centres, noise), observed=y)
        else:
            components = [COMPONENTS[name](values[mean], noise) for mean in means]
            pm.Mixture("y", weights, components, observed=y)

    def log_likelihood(values):
        density = sum(
            weight[..., None] * np.exp(outcome.log_density(y, values[mean][..., None], noise))
            for weight, mean in zip(weights_of(values), means, strict=True)
        )
        return np.log(density).sum(-1)

    def reference(fineness):
        return integrate(log_likelihood, priors, fineness, points=27)

    return Problem(
        describe(f"{count} {name} components, {rows} rows", priors=priors),
        build,
        ("labels", "batched", "listed"),
        reference if sum(prior.free for prior in priors.values()) <= 3 else None,
        priors,
        truth,
        log_likelihood,
    )
