"""One independent effect for each group."""

import numpy as np
import pymc as pm
from scipy import stats

from tests.generated import priors as p
from tests.generated.likelihoods import (
    COMMON,
    LARGEST_DATUM,
    ROBUST,
    Likelihood,
    draw_counts,
    with_new_axis,
)
from tests.generated.marginals import effect_masses, log_mean, stretched_grid
from tests.generated.problem import Implausible, Problem, describe, pick
from tests.generated.quadrature import integrate

# The effect on a row, from NumPy or `pm.math`, the group's value and a covariate in (0, 1).
LINKS = {
    "intercept": lambda math, u, x: u,
    "slope": lambda math, u, x: u * (4 * x - 2),
    "saturation": lambda math, u, x: 2 * math.tanh(u / 2 + 2 * x - 1),
    "distance": lambda math, u, x: math.sqrt(0.1 + (2 * u - 0.3 * x) ** 2),
    "frequency": lambda math, u, x: 1.5 * math.sin((3 + u) * 6 * x),
    "phase": lambda math, u, x: 1.5 * math.cos(3 * u + 6 * x),
}


def groups(rng, vague=False, outliers=False):
    outcome = pick(rng, *ROBUST) if outliers else pick(rng, *COMMON)
    effect = pick(rng, "normal", "normal", "student", "laplace", "logistic")
    link = pick(rng, "intercept", "intercept", "intercept", "slope", "saturation")
    tau = p.vague_scale(rng, 0.8) if vague else p.weak_scale(rng, 0.8)
    intercept = p.vague_location(rng) if vague else p.location(rng)
    return grouped(rng, outcome, effect, link, tau, intercept, outliers)


def multimodal(rng):
    """Each group's effect has several modes, through its prior or its link."""
    outcome = pick(rng, "normal", "normal", "student", "binomial", "poisson")
    link = pick(rng, "intercept", "distance", "frequency", "phase")
    effect = "bimodal" if link == "intercept" else "normal"
    return grouped(rng, outcome, effect, link, p.firm_scale(rng, 0.8), p.location(rng))


def grouped(rng, outcome, effect_name, link_name, tau, intercept, outliers=False):
    effect = p.EFFECTS[effect_name]
    link = LINKS[link_name]
    count = pick(rng, 6, 10, 16, 30)
    sizes = rng.integers(1, pick(rng, 1, 4, 8) + 1, count)
    group = np.repeat(np.arange(count), sizes)
    x = rng.random(len(group))
    noise = pick(rng, 0.25, 0.5, 1.0)
    if outcome in ("normal", *ROBUST) and rng.random() < 0.4:
        likelihood = Likelihood(rng, outcome, p.Fixed(0.0), p.firm_scale(rng, noise))
    else:
        likelihood = Likelihood(rng, outcome, intercept, p.Fixed(noise))
    priors = likelihood.priors | {"tau": tau}
    truth = p.draw(rng, priors)
    effects = truth["tau"] * effect.draw(rng, count)
    likelihood.simulate(rng, link(np, effects[group], x), truth, outliers)

    def build(spelling, dropped):
        values = p.declare(priors)
        if spelling == "around-mean":
            eta = effect.declare("u", values["a"], values["tau"], count)[group]
        else:
            if spelling == "centred":
                u = effect.declare("u", 0, values["tau"], count)
            else:
                u = values["tau"] * effect.declare("z", 0, 1, count)
            eta = likelihood.predictor(link(pm.math, u[group], x), values)
        likelihood.observe(eta, values, dropped)

    def reference(fineness):
        step = 0.02 if link_name in ("frequency", "phase") else 0.06
        levels = np.r_[2, effects, likelihood.y] if outliers else np.r_[2, effects]
        nodes, weights = stretched_grid(min(np.abs(levels).max(), 15), step, fineness)

        def marginal(values):
            masses = effect_masses(effect, values["tau"], nodes, weights)
            total = 0.0
            for index in range(count):
                rows = group == index
                on_rows = link(np, nodes[:, None], x[rows])
                terms = likelihood.log_density(on_rows, with_new_axis(values), rows)
                total = total + log_mean(terms, masses)
            return total

        return integrate(marginal, priors, fineness)

    spellings = ("centred", "non-centred")
    if link_name == "intercept" and likelihood.switch in (None, "noise"):
        spellings += ("around-mean",)
    about = f"{count} groups with a {effect_name} {link_name}, {len(group)} rows"
    return Problem(
        describe(about, likelihood, priors=priors),
        build,
        spellings,
        reference,
        priors,
        truth,
        likelihood.of_draws,
        masked=likelihood.masked,
        contaminated=outliers,
    )


def conjugate(rng):
    """Beta rates with binomial data, or gamma rates with Poisson data."""
    count = pick(rng, 8, 20, 50)
    exposure = rng.integers(2, pick(rng, 6, 20), count)
    binomial = rng.random() < 0.5
    priors = {name: p.weak_scale(rng, pick(rng, 0.7, 2, 5)) for name in ("alpha", "beta")}
    truth = p.draw(rng, priors)
    if binomial:
        truth["rate"] = rng.beta(truth["alpha"], truth["beta"], count)
        y = rng.binomial(exposure, truth["rate"])
    else:
        truth["rate"] = rng.gamma(truth["alpha"], 1 / truth["beta"], count)
        y = draw_counts(rng, exposure * truth["rate"])
    if y.max() > LARGEST_DATUM:
        raise Implausible

    def build(spelling, dropped):
        values = p.declare(priors)
        if binomial:
            pm.Binomial("y", exposure, pm.Beta("rate", **values, shape=count), observed=y)
        else:
            pm.Poisson("y", exposure * pm.Gamma("rate", **values, shape=count), observed=y)

    def marginal(values):
        alpha = np.clip(values["alpha"], 1e-30, 1e7)[..., None]
        beta = np.clip(values["beta"], 1e-30, 1e7)[..., None]
        if binomial:
            return stats.betabinom.logpmf(y, exposure, alpha, beta).sum(-1)
        return stats.nbinom.logpmf(y, alpha, beta / (beta + exposure)).sum(-1)

    def log_likelihood(values):
        if binomial:
            return stats.binom.logpmf(y, exposure, values["rate"]).sum(-1)
        return stats.poisson.logpmf(y, exposure * values["rate"]).sum(-1)

    return Problem(
        describe(count, "beta-binomial" if binomial else "gamma-Poisson", priors=priors),
        build,
        ("rates",),
        lambda fineness: integrate(marginal, priors, fineness, points=31),
        priors,
        truth,
        log_likelihood,
    )
