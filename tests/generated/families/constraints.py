"""Ordered vectors, simplexes, effects that sum to zero, and constraints by a Potential."""

import numpy as np
import pymc as pm
from scipy import integrate as rules
from scipy import special, stats

from tests.generated import priors as p
from tests.generated.likelihoods import COMMON, OUTCOMES, Likelihood
from tests.generated.marginals import normal_marginal
from tests.generated.problem import Problem, describe, pick
from tests.generated.quadrature import GridError, integrate


def constraints(rng):
    return pick(rng, ordered, ordered, simplex, zero_sum)(rng)


def draw_increasing(rng, centres):
    """Normal values around these centres, given that they increase."""
    if not centres.any():
        return np.sort(rng.normal(size=len(centres)))
    while True:
        candidates = rng.normal(centres, 1, (5000, len(centres)))
        increasing = candidates[(np.diff(candidates) > 0).all(1)]
        if len(increasing):
            return increasing[0]


def ordered(rng):
    """Increasing means, by the `ordered` transform or by a Potential.

    The transform's prior is normalised, but a Potential counts as likelihood. So the Potential
    takes off the log probability of the order, to give the same evidence.
    """
    name = pick(rng, "normal", "student", "binomial", "poisson")
    outcome = OUTCOMES[name]
    count = pick(rng, 2, 3, 4, 6, 9)
    centres = pick(rng, 0, 0, 1) * np.linspace(-1, 1, count)
    group = np.repeat(np.arange(count), pick(rng, 1, 3, 8))
    priors = {"noise": p.firm_scale(rng, 0.6) if outcome.noisy else p.Fixed(1.0)}
    truth = p.draw(rng, priors)
    truth["means"] = draw_increasing(rng, centres)
    y = outcome.draw(rng, truth["means"][group], truth["noise"])

    def log_ordered_mass(log_terms, fineness):
        """Integrate the prior times a term for each mean, over increasing means."""
        nodes = np.linspace(-9, 9, int(1500 * fineness))
        below = 1.0
        total = 0.0
        for index, centre in enumerate(centres):
            terms = p.log_normal(nodes, centre) + log_terms(index, nodes)
            peak = terms.max(-1, keepdims=True)
            if np.any(terms[..., [0, -1]] > peak - 12):
                raise GridError("There is mass at the edge of the grid.")
            below = rules.cumulative_trapezoid(below * np.exp(terms - peak), nodes, initial=0)
            total = total + peak[..., 0]
        return total + np.log(below[..., -1])

    log_prior_mass = log_ordered_mass(lambda index, nodes: 0.0, 4)

    def build(spelling, dropped):
        noise = p.declare(priors)["noise"]
        start = np.linspace(-1, 1, count)
        if spelling == "transform":
            order = pm.distributions.transforms.ordered
            means = pm.Normal("means", centres, 1, transform=order, initval=start)
        else:
            means = pm.Normal("means", centres, 1, initval=start)
            increasing = (means[1:] > means[:-1]).all()
            pm.Potential("order", pm.math.switch(increasing, -log_prior_mass, -np.inf))
        outcome.declare(means[group], noise, y)

    def reference(fineness):
        def marginal(values):
            def log_terms(index, nodes):
                noise = values["noise"][..., None, None]
                return outcome.log_density(y[group == index], nodes[:, None], noise).sum(-1)

            return log_ordered_mass(log_terms, fineness)

        return integrate(marginal, priors, fineness) - log_prior_mass

    def log_likelihood(values):
        noise = values["noise"][..., None]
        return outcome.log_density(y, values["means"][..., group], noise).sum(-1)

    about = f"{count} ordered {'unequal' if centres.any() else 'exchangeable'} means"
    return Problem(
        describe(about, name, priors=priors),
        build,
        ("transform", "potential") if count <= 4 else ("transform",),
        reference,
        priors,
        truth,
        log_likelihood,
    )


def simplex(rng):
    """Counts in a few groups, each with its own Dirichlet shares."""
    shape = (pick(rng, 1, 4, 10), pick(rng, 3, 4, 6))
    total = pick(rng, 5, 20, 80)
    priors = {"alpha": pick(rng, p.firm_scale(rng, pick(rng, 0.4, 2)), p.weak_scale(rng, 2))}
    truth = p.draw(rng, priors)
    truth["shares"] = rng.dirichlet(np.full(shape[1], truth["alpha"]), shape[0])
    y = rng.multinomial(total, truth["shares"])
    log_ways = np.sum(special.gammaln(total + 1) - special.gammaln(y + 1).sum(1))

    def build(spelling, dropped):
        alpha = p.declare(priors)["alpha"]
        if spelling == "dirichlet":
            shares = pm.Dirichlet("shares", alpha * np.ones(shape))
        else:
            sizes = pm.Gamma("sizes", alpha, 1, shape=shape)
            shares = pm.Deterministic("shares", sizes / sizes.sum(1, keepdims=True))
        pm.Multinomial("y", total, shares, observed=y)

    def marginal(values):
        alpha = np.clip(values["alpha"], 1e-30, 1e7)[:, None, None] * np.ones(shape)
        return stats.dirichlet_multinomial.logpmf(y, alpha, total).sum(-1)

    return Problem(
        describe(f"{shape[0]} simplexes of {shape[1]}", priors=priors),
        build,
        ("dirichlet", "gammas"),
        lambda fineness: integrate(marginal, priors, fineness, points=31),
        priors,
        truth,
        lambda values: log_ways + special.xlogy(y, values["shares"]).sum((-2, -1)),
    )


def zero_sum(rng):
    count = pick(rng, 3, 6, 12, 22)
    group = np.repeat(np.arange(count), rng.integers(1, 5, count) + (count < 6))
    outcome = pick(rng, "normal", pick(rng, *COMMON))
    intercept = p.Prior("Normal", mu=0, sigma=1)
    likelihood = Likelihood(rng, outcome, intercept, p.firm_scale(rng, 0.5))
    priors = likelihood.priors | {"tau": p.weak_scale(rng, 0.8)}
    truth = p.draw(rng, priors)
    design = (np.eye(count) - 1 / count)[group]
    likelihood.simulate(rng, design @ rng.normal(0, truth["tau"], count), truth)

    def build(spelling, dropped):
        values = p.declare(priors)
        if spelling == "centred":
            u = pm.ZeroSumNormal("u", values["tau"], shape=count)
        elif spelling == "non-centred":
            u = values["tau"] * pm.ZeroSumNormal("z", shape=count)
        else:
            z = pm.Normal("z", shape=count)
            u = values["tau"] * (z - z.mean())
        likelihood.observe(likelihood.predictor(u[group], values), values, dropped)

    def marginal(values):
        variance = np.minimum(values["tau"], 1e4)[..., None, None] ** 2
        return normal_marginal(likelihood, values, variance * (design @ design.T))

    def reference(fineness):
        return integrate(marginal, priors | {"a": p.Fixed(0.0)}, fineness, points=21)

    return Problem(
        describe(f"{count} effects that sum to zero", likelihood, priors=priors),
        build,
        ("centred", "non-centred", "less-mean"),
        reference if outcome == "normal" else None,
        priors,
        truth,
        likelihood.of_draws,
        masked=likelihood.masked,
    )
