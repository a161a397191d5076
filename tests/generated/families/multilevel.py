"""Several normal terms: blocks of intercepts and slopes, and nested or crossed effects."""

import numpy as np
import pymc as pm

from tests.generated import priors as p
from tests.generated.likelihoods import COMMON, Likelihood
from tests.generated.marginals import effect_masses, normal_marginal
from tests.generated.problem import Problem, describe, pick
from tests.generated.quadrature import integrate


def blocks(rng):
    count = pick(rng, 6, 9, 12)
    group = np.repeat(np.arange(count), rng.integers(2, 6, count))
    width = pick(rng, 2, 2, 3)
    covariates = [np.ones(len(group)), *rng.uniform(-1.5, 1.5, (width - 1, len(group)))]
    about = f"{count} blocks of {width}"
    kind = pick(rng, "any", "any", "correlated", "grid") if width == 2 else "any"
    if kind == "correlated":
        return correlated(rng, about, group, covariates[1])
    if kind == "grid":
        return pairs(rng, about, group, covariates[1])
    return additive(rng, about, [(group, x) for x in covariates])


def nested(rng, vague=False):
    schools = pick(rng, 3, 5, 7)
    school_of_class = np.repeat(np.arange(schools), rng.integers(2, 4, schools))
    classes = len(school_of_class)
    room = np.repeat(np.arange(classes), rng.integers(1, 4, classes))
    ones = np.ones(len(room))
    terms = [(school_of_class[room], ones), (room, ones)]
    return additive(rng, f"{classes} nested in {schools}", terms, vague, school_of_class)


def crossed(rng):
    people = pick(rng, 6, 12, 18)
    items = pick(rng, 4, 6, 9)
    cells = rng.permutation(people * items)[: pick(rng, 30, 45)]
    ones = np.ones(len(cells))
    terms = [(index, ones) for index in np.divmod(cells, items)]
    return additive(rng, f"{people} crossed with {items}", terms)


def additive(rng, about, terms, vague=False, parents=None):
    """Each term is the level of every row, with the covariate that its effect multiplies.

    `parents` maps the levels of a nested second term to those of the first.
    """
    outcome = "normal" if rng.random() < 0.45 else pick(rng, *COMMON)
    intercept = p.vague_location(rng) if vague else p.Prior("Normal", mu=0, sigma=pick(rng, 1, 2))
    noise = pick(rng, p.Fixed(0.5), p.firm_scale(rng, 0.5), p.firm_scale(rng, 0.1))
    likelihood = Likelihood(rng, outcome, intercept, noise)
    scale_prior = p.vague_scale if vague else p.weak_scale
    scales = ["tau0", "tau1", "tau1"][: len(terms)]  # two slopes share their scale
    priors = likelihood.priors | {name: scale_prior(rng, 0.7) for name in ("tau0", "tau1")}
    designs = [np.eye(index.max() + 1)[index] * x[:, None] for index, x in terms]
    truth = p.draw(rng, priors)
    effect = sum(
        design @ rng.normal(0, truth[scale], design.shape[1])
        for design, scale in zip(designs, scales, strict=True)
    )
    likelihood.simulate(rng, effect, truth)

    def term(spelling, number, scale):
        index, x = terms[number]
        levels = designs[number].shape[1]
        if spelling == "centred":
            return pm.Normal(f"u{number}", 0, scale, shape=levels)[index] * x
        u = scale * pm.Normal(f"z{number}", shape=levels)
        return pm.math.dot(designs[number], u) if spelling == "matrix" else u[index] * x

    def build(spelling, dropped):
        values = p.declare(priors)
        if spelling == "around-parents":
            outer = pm.Normal("u0", 0, values["tau0"], shape=designs[0].shape[1])
            total = pm.Normal("u1", outer[parents], values["tau1"])[terms[1][0]]
        else:
            total = sum(term(spelling, i, values[scale]) for i, scale in enumerate(scales))
        likelihood.observe(likelihood.predictor(total, values), values, dropped)

    def marginal(values):
        covariance = sum(
            np.minimum(values[scale], 1e4)[..., None, None] ** 2 * (design @ design.T)
            for design, scale in zip(designs, scales, strict=True)
        )
        return normal_marginal(likelihood, values, covariance)

    def reference(fineness):
        return integrate(marginal, priors | {"a": p.Fixed(0.0)}, fineness)

    spellings = ("centred", "non-centred", "matrix")
    if parents is not None:
        spellings += ("around-parents",)
    return Problem(
        describe(f"{about}, {len(effect)} rows", likelihood, priors=priors),
        build,
        spellings,
        reference if outcome == "normal" else None,
        priors,
        truth,
        likelihood.of_draws,
        masked=likelihood.masked,
    )


def pairs(rng, about, group, x):
    """An intercept and a slope of any distribution, with a grid in each block for reference."""
    count = int(group.max()) + 1
    effect_name = pick(rng, "normal", "logistic")
    effect = p.EFFECTS[effect_name]
    outcome = pick(rng, "student", "logit", "binomial", "negative-binomial")
    likelihood = Likelihood(rng, outcome, p.Fixed(0.3), p.Fixed(0.7))
    priors = likelihood.priors | {name: p.firm_scale(rng, 0.6) for name in ("tau0", "tau1")}
    truth = p.draw(rng, priors)
    effects = effect.draw(rng, (count, 2)) * [truth["tau0"], truth["tau1"]]
    likelihood.simulate(rng, effects[group, 0] + effects[group, 1] * x, truth)

    def build(spelling, dropped):
        values = p.declare(priors)
        scales = pm.math.stack([values["tau0"], values["tau1"]])
        if spelling == "centred":
            u = effect.declare("u", 0, scales, (count, 2))
        else:
            u = scales * effect.declare("z", 0, 1, (count, 2))
        eta = likelihood.predictor(u[group, 0] + u[group, 1] * x, values)
        likelihood.observe(eta, values, dropped)

    def reference(fineness):
        even = np.arange(-3.5 - fineness / 2, 3.5 + fineness / 2, 0.1 / fineness)
        nodes = np.sinh(even)

        def marginal(values):
            first, second = (
                effect_masses(effect, values[name], nodes, np.cosh(even))
                for name in ("tau0", "tau1")
            )
            total = 0.0
            for index in range(count):
                rows = group == index
                on_rows = nodes[:, None, None] + nodes[:, None] * x[rows]
                table = np.exp(likelihood.log_density(on_rows, values, rows))
                total = total + np.log(((first @ table) * second).sum(-1))
            return total

        return integrate(marginal, priors, fineness, points=21)

    return Problem(
        describe(about, effect_name, likelihood, priors=priors),
        build,
        ("centred", "non-centred"),
        reference,
        priors,
        truth,
        likelihood.of_draws,
        masked=likelihood.masked,
    )


def correlated(rng, about, group, x):
    """An intercept and a slope whose covariance has an LKJ prior."""
    count = int(group.max()) + 1
    likelihood = Likelihood(rng, pick(rng, *COMMON), p.location(rng), p.firm_scale(rng, 0.5))
    priors = likelihood.priors
    truth = p.draw(rng, priors)
    rho = 2 * rng.beta(2, 2) - 1
    factor = rng.gamma(3, 1 / 4, (2, 1)) * np.array([[1, 0], [rho, np.sqrt(1 - rho**2)]])
    effects = rng.normal(size=(count, 2)) @ factor.T
    likelihood.simulate(rng, effects[group, 0] + effects[group, 1] * x, truth)

    def build(spelling, dropped):
        values = p.declare(priors)
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Gamma.dist(3, 4, shape=2))
        if spelling == "centred":
            u = pm.MvNormal("u", np.zeros(2), chol=chol, shape=(count, 2))
        else:
            u = pm.Normal("z", shape=(count, 2)) @ chol.T
        eta = likelihood.predictor(u[group, 0] + u[group, 1] * x, values)
        likelihood.observe(eta, values, dropped)

    return Problem(
        describe(about, "LKJ", likelihood, priors=priors),
        build,
        ("centred", "non-centred"),
        None,
        priors,
        truth,
        likelihood.of_draws,
        masked=likelihood.masked,
    )
