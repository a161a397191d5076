"""Series that move between two levels: hidden Markov chains and change points."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

from tests.generated import priors as p
from tests.generated.families.mixtures import COMPONENTS
from tests.generated.likelihoods import LARGEST_DATUM, OUTCOMES
from tests.generated.problem import Implausible, Problem, describe, pick
from tests.generated.quadrature import integrate

NOISE = 0.6


def regimes(rng):
    return pick(rng, hidden_markov, change_point)(rng, pick(rng, *COMPONENTS))


def simulate(rng, outcome, truth, states):
    y = outcome.draw(rng, np.where(states, truth["level1"], truth["level0"]), NOISE)
    if np.abs(y).max() > LARGEST_DATUM:
        raise Implausible
    return y


def emissions(outcome, y, values):
    """The log density of every row, under each of the two levels."""
    return [outcome.log_density(y, values[name][..., None], NOISE) for name in ("level0", "level1")]


def forward(first, second, leave):
    """The log likelihood of a symmetric chain on two states, from the log emissions of each."""
    chance = 0.5
    total = 0.0
    for row in range(first.shape[-1]):
        in_second = np.log(chance) + second[..., row]
        either = np.logaddexp(np.log1p(-chance) + first[..., row], in_second)
        total = total + either
        chance = leave + (1 - 2 * leave) * np.exp(in_second - either)
    return total


def hidden_markov(rng, name):
    outcome = OUTCOMES[name]
    length = pick(rng, 10, 16, 30)
    priors = {
        "level0": pick(rng, p.Fixed(0.0), p.Prior("Normal", mu=0, sigma=1)),
        "level1": p.Prior("Normal", mu=pick(rng, 0, 1.5), sigma=1),
        "leave": pick(rng, p.Fixed(0.1), p.Prior("Beta", alpha=2, beta=8)),
    }
    truth = p.draw(rng, priors)
    flips = np.r_[rng.random() < 0.5, rng.random(length - 1) < truth["leave"]]
    y = simulate(rng, outcome, truth, flips.cumsum() % 2)

    def step(row, log_chances, log_moves):
        return pt.logsumexp(log_chances[:, None] + log_moves, axis=0) + row

    def build(spelling, dropped):
        values = p.declare(priors)
        leave = pt.as_tensor(values["leave"], dtype="float64")
        levels = pt.stack([values["level0"], values["level1"]])
        log_moves = pt.log(pt.stack([1 - leave, leave, leave, 1 - leave]).reshape((2, 2)))
        if spelling == "forward-scan":
            rows = pm.logp(COMPONENTS[name](levels, NOISE), y[:, None])
            start = rows[0] + np.log(0.5)
            steps = pytensor.scan(step, [rows[1:]], [start], [log_moves], return_updates=False)
            pm.Potential("y", pt.logsumexp(steps[-1]))
            return
        if spelling == "potential":
            states = pm.Bernoulli("state", 0.5, shape=length)
            pm.Potential("moves", log_moves[states[:-1], states[1:]] + np.log(2))
        else:
            chain = [pm.Bernoulli("state0", 0.5)]
            for row in range(1, length):
                chain.append(pm.Bernoulli(f"state{row}", pt.switch(chain[-1], 1 - leave, leave)))
            states = pt.stack(chain)
        outcome.declare(levels[states], NOISE, y)

    def log_likelihood(values):
        return forward(*emissions(outcome, y, values), values["leave"])

    spellings = ("forward-scan", "potential")
    if length <= 16:
        spellings += ("variables",)
    return Problem(
        describe(f"hidden Markov chain of {length}", name, priors=priors),
        build,
        spellings,
        lambda fineness: integrate(log_likelihood, priors, fineness, points=35),
        priors,
        truth,
        log_likelihood,
    )


def change_point(rng, name):
    outcome = OUTCOMES[name]
    length = pick(rng, 15, 40, 100)
    time = np.arange(length)
    levels = {"level0": p.location(rng), "level1": p.location(rng)}
    priors = levels | {"change": p.Prior("DiscreteUniform", lower=1, upper=length - 1)}
    truth = p.draw(rng, priors)
    y = simulate(rng, outcome, truth, time >= truth["change"])

    def build(spelling, dropped):
        values = p.declare(priors)
        after = pt.ge(time, values["change"])
        if spelling == "index":
            eta = pt.stack([values["level0"], values["level1"]])[after.astype("int64")]
        else:
            eta = pt.switch(after, values["level1"], values["level0"])
        outcome.declare(eta, NOISE, y)

    def marginal(values):
        first, second = emissions(outcome, y, values)
        before = first.cumsum(-1)[..., :-1]
        after = second[..., ::-1].cumsum(-1)[..., -2::-1]
        return special.logsumexp(before + after, axis=-1) - np.log(length - 1)

    def log_likelihood(values):
        first, second = emissions(outcome, y, values)
        return np.where(time >= values["change"][..., None], second, first).sum(-1)

    return Problem(
        describe(f"change point in {length}", name, priors=levels),
        build,
        ("switch", "index"),
        lambda fineness: integrate(marginal, levels, fineness, points=61),
        priors,
        truth,
        log_likelihood,
    )
