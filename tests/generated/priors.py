"""Priors of global variables and distributions of effects, each in both PyMC and SciPy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special, stats

from tests.generated.problem import pick

IN_SCIPY = {
    "Bernoulli": lambda p: stats.bernoulli(p),
    "Beta": lambda alpha, beta: stats.beta(alpha, beta),
    "Cauchy": lambda alpha, beta: stats.cauchy(alpha, beta),
    "DiscreteUniform": lambda lower, upper: stats.randint(lower, upper + 1),
    "Exponential": lambda lam: stats.expon(0, 1 / lam),
    "Gamma": lambda alpha, beta: stats.gamma(alpha, 0, 1 / beta),
    "HalfCauchy": lambda beta: stats.halfcauchy(0, beta),
    "HalfNormal": lambda sigma: stats.halfnorm(0, sigma),
    "InverseGamma": lambda alpha, beta: stats.invgamma(alpha, 0, beta),
    "Laplace": lambda mu, b: stats.laplace(mu, b),
    "LogNormal": lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
    "Normal": lambda mu, sigma: stats.norm(mu, sigma),
    "StudentT": lambda nu, mu, sigma: stats.t(nu, mu, sigma),
    "Uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
}


class Prior:
    """A PyMC distribution by name.

    The model uses the variable to the given `power`, such as -1/2 for a precision. Where a draw
    would give absurd data, they are simulated from `stand_in`.
    """

    free = True

    def __init__(self, family, power=1, stand_in=None, **parameters):
        self.family = family
        self.power = power
        self.stand_in = stand_in
        self.parameters = parameters
        self.law = IN_SCIPY[family](**parameters)
        self.continuous = hasattr(self.law.dist, "pdf")

    def __str__(self):
        text = f"{self.family}({','.join(f'{value:.3g}' for value in self.parameters.values())})"
        return text if self.power == 1 else f"{text}^{self.power}"

    def declare(self, name, **options):
        variable = getattr(pm, self.family)(name, **self.parameters, **options)
        return variable if self.power == 1 else variable**self.power

    def draw(self, rng):
        if self.stand_in is not None:
            return self.stand_in
        return self.law.rvs(random_state=rng) ** self.power

    def at_scores(self, scores):
        """The values at the quantiles of these standard normal scores."""
        tail = special.ndtr(-np.abs(scores))
        values = np.where(scores < 0, self.law.ppf(tail), self.law.isf(tail))
        return values if self.power == 1 else np.clip(values, 1e-16, 1e16) ** self.power

    def atoms(self):
        """The values of a discrete variable, each with its log probability."""
        lower, upper = self.law.support()
        return [(value, self.law.logpmf(value)) for value in range(lower, upper + 1)]


@dataclass
class Fixed:
    """A known value in the place of a prior."""

    value: float
    free = False
    continuous = False
    stand_in = None

    def declare(self, name):
        return self.value

    def draw(self, rng):
        return self.value

    def atoms(self):
        return [(self.value, 0.0)]


def declare(priors):
    return {name: prior.declare(name) for name, prior in priors.items()}


def draw(rng, priors):
    return {name: prior.draw(rng) for name, prior in priors.items()}


def firm_scale(rng, typical):
    """A prior that keeps a scale away from zero."""
    return pick(
        rng,
        Prior("LogNormal", mu=np.log(typical), sigma=0.4),
        Prior("Gamma", alpha=8, beta=8 / typical),
        Prior("InverseGamma", alpha=8, beta=7 * typical),
    )


def weak_scale(rng, typical):
    return pick(
        rng,
        Prior("HalfNormal", sigma=1.2 * typical),
        Prior("Exponential", lam=1 / typical),
        Prior("HalfCauchy", beta=0.6 * typical),
        Prior("Gamma", alpha=2, beta=2 / typical),
        Prior("Uniform", lower=0, upper=2 * typical),
        firm_scale(rng, typical),
    )


def vague_scale(rng, typical, may_vanish=True):
    """A vague prior. With `may_vanish`, the data often come from a scale of nearly zero."""
    value = typical * pick(rng, 0.02, 0.5, 1) if may_vanish else typical
    small = pick(rng, 0.1, 0.01, 0.001)
    return pick(
        rng,
        Prior("Gamma", alpha=0.1, beta=1, stand_in=None if may_vanish else value),
        Prior("Gamma", alpha=0.1, beta=0.1, stand_in=value),
        Prior("Gamma", alpha=small, beta=small, power=-0.5, stand_in=value),
        Prior("InverseGamma", alpha=0.1, beta=0.1, power=0.5, stand_in=value),
        Prior("LogNormal", mu=0, sigma=5, stand_in=value),
        Prior("HalfCauchy", beta=25, stand_in=value),
        Prior("HalfNormal", sigma=100, stand_in=value),
        Prior("Uniform", lower=0, upper=100, stand_in=value),
    )


def location(rng, spread=1.0):
    return pick(
        rng,
        Prior("Normal", mu=0, sigma=spread),
        Prior("Normal", mu=0.5, sigma=1.5 * spread),
        Prior("StudentT", nu=4, mu=0, sigma=spread),
        Prior("Cauchy", alpha=0, beta=0.5 * spread),
        Prior("Uniform", lower=-2 * spread, upper=2 * spread),
    )


def vague_location(rng):
    return Prior("Normal", mu=0, sigma=pick(rng, 30, 100, 1000), stand_in=rng.normal())


def log_normal(x, mean=0.0, scale=1.0):
    return -0.5 * ((x - mean) / scale) ** 2 - np.log(scale) - 0.5 * np.log(2 * np.pi)


def log_student(x, mean=0.0, scale=1.0, nu=3):
    kernel = np.log1p(((x - mean) / scale) ** 2 / nu)
    return -(nu + 1) / 2 * kernel - np.log(scale * np.sqrt(nu)) - special.betaln(0.5, nu / 2)


@dataclass
class Effect:
    """A location and scale family. `log_density` and `draw` are of its standard member."""

    distribution: type
    parameters: Callable
    log_density: Callable
    draw: Callable

    def declare(self, name, mean, scale, shape):
        return self.distribution(name, **self.parameters(mean, scale), shape=shape)


def normal_mixture(weights, means, scales):
    weights, means, scales = np.array([weights, means, scales])

    def parameters(mean, scale):
        return {"w": weights, "mu": mean + scale * means, "sigma": scale * scales}

    def log_density(x):
        return np.logaddexp.reduce(np.log(weights) + log_normal(x[..., None], means, scales), -1)

    def sample(rng, size):
        labels = rng.choice(len(weights), size, p=weights)
        return rng.normal(means[labels], scales[labels])

    return Effect(pm.NormalMixture, parameters, log_density, sample)


EFFECTS = {
    "normal": Effect(
        pm.Normal,
        lambda mean, scale: {"mu": mean, "sigma": scale},
        log_normal,
        lambda rng, size: rng.normal(size=size),
    ),
    "student": Effect(
        pm.StudentT,
        lambda mean, scale: {"nu": 3, "mu": mean, "sigma": scale},
        log_student,
        lambda rng, size: rng.standard_t(3, size),
    ),
    "laplace": Effect(
        pm.Laplace,
        lambda mean, scale: {"mu": mean, "b": scale},
        lambda x: -np.abs(x) - np.log(2),
        lambda rng, size: rng.laplace(size=size),
    ),
    "logistic": Effect(
        pm.Logistic,
        lambda mean, scale: {"mu": mean, "s": scale},
        lambda x: -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x))),
        lambda rng, size: rng.logistic(size=size),
    ),
    "bimodal": normal_mixture([0.8, 0.2], [0, 3], [0.5, 0.5]),
    "spiked": normal_mixture([0.75, 0.25], [0, 0], [0.03, 2]),
}
