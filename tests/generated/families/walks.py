"""Random walks and first-order autoregressions."""

import numpy as np
import pymc as pm
import pytensor
from scipy import signal

from tests.generated import priors as p
from tests.generated.likelihoods import COMMON, ROBUST, Likelihood
from tests.generated.marginals import grid_filter, kalman_filter
from tests.generated.problem import Problem, describe, pick
from tests.generated.quadrature import integrate


def walks(rng, vague=False, outliers=False):
    length = pick(rng, 12, 24, 32, 45)
    first_scale = pick(rng, 0.5, 1.0, 2.0)
    typical = pick(rng, 0.2, 0.35)
    if outliers:
        outcome = pick(rng, *ROBUST)
    elif rng.random() < (0.7 if vague else 0.25):
        outcome = "normal"
    else:
        outcome = pick(rng, "volatility", *COMMON)
    effect_name = "normal" if vague else pick(rng, "normal", "normal", "student", "logistic")
    effect = p.EFFECTS[effect_name]
    linear = outcome == "normal" and effect_name == "normal"
    # The grid of states needs a fixed coefficient, and steps that are not tiny.
    on_grid = not linear and not vague and rng.random() < 0.75
    is_walk = rng.random() < 0.6
    rho = p.Fixed(1.0 if is_walk else pick(rng, -0.5, 0.6, 0.9))
    noise = p.Fixed(pick(rng, 0.3, 0.6))
    if on_grid:
        tau = p.firm_scale(rng, typical)
    else:
        tau = p.vague_scale(rng, typical) if vague else p.weak_scale(rng, typical)
        noise = pick(rng, noise, p.firm_scale(rng, 0.5))
        if not is_walk:
            rho = pick(rng, p.Prior("Uniform", lower=-1, upper=1), p.Prior("Beta", alpha=5, beta=2))
    likelihood = Likelihood(rng, outcome, p.Fixed(0.0), noise)
    priors = likelihood.priors | {"tau": tau, "rho": rho}
    truth = p.draw(rng, priors)
    shocks = np.r_[rng.normal(0, first_scale), truth["tau"] * effect.draw(rng, length - 1)]
    path = signal.lfilter([1], [1, -truth["rho"]], shocks)
    likelihood.simulate(rng, path, truth, outliers)

    def distribution(values):
        common = {"init_dist": pm.Normal.dist(0, first_scale), "steps": length - 1}
        if not is_walk:
            coefficients = pm.math.stack([values["rho"]])
            return pm.AR("x", coefficients, sigma=values["tau"], ar_order=1, **common)
        if effect_name == "normal":
            return pm.GaussianRandomWalk("x", sigma=values["tau"], **common)
        step = effect.distribution.dist(**effect.parameters(0, values["tau"]))
        return pm.RandomWalk("x", innovation_dist=step, **common)

    def from_steps(spelling, values):
        first = pm.Normal("first", 0, first_scale)
        if spelling == "centred-sum":
            steps = effect.declare("steps", 0, values["tau"], length - 1)
        else:
            steps = values["tau"] * effect.declare("z", 0, 1, length - 1)
        if spelling == "scan":
            later = pytensor.scan(
                lambda step, state, coefficient: coefficient * state + step,
                sequences=[steps],
                outputs_info=[first],
                non_sequences=[values["rho"]],
                return_updates=False,
            )
            return pm.math.concatenate([first[None], later])
        inputs = pm.math.concatenate([first[None], steps])
        if is_walk:
            return inputs.cumsum()
        lags = np.subtract.outer(np.arange(length), np.arange(length))
        return pm.math.dot(np.tri(length) * values["rho"] ** np.abs(lags), inputs)

    def build(spelling, dropped):
        values = p.declare(priors)
        x = distribution(values) if spelling == "series" else from_steps(spelling, values)
        likelihood.observe(likelihood.predictor(x, values), values, dropped)

    def by_kalman(fineness):
        return integrate(lambda v: kalman_filter(likelihood, v, first_scale), priors, fineness, 21)

    def by_grid(fineness):
        levels = np.r_[0, path, likelihood.y] if outliers else np.r_[0, path]
        margin = (3 + 2 * first_scale) * np.sqrt(fineness)
        lower, upper = levels.min() - margin, levels.max() + margin
        step = max(0.45 * typical, (upper - lower) / 300) / fineness
        nodes = np.arange(lower, upper, step)
        return integrate(
            lambda v: grid_filter(likelihood, v, first_scale, effect, nodes), priors, fineness
        )

    spellings = ("centred-sum", "non-centred-sum", "scan")
    if is_walk or effect_name == "normal":
        spellings += ("series",)
    reference = None
    if linear or on_grid:
        reference = by_kalman if linear else by_grid
    about = f"{effect_name} {'walk' if is_walk else 'AR'} of {length}"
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
