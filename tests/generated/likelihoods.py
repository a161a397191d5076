"""Rows of data around a linear predictor, perhaps with gaps, outliers and a discrete switch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special

from tests.generated.priors import Fixed, Prior, log_normal, log_student
from tests.generated.problem import Implausible, pick

LARGEST_DATUM = 100
TRIALS = 6
DISPERSION = 3.0


@dataclass
class Outcome:
    """A distribution of data given a predictor `eta` and, if `noisy`, a scale `s`."""

    declare: Callable
    log_density: Callable
    draw: Callable
    noisy: bool = False


def bounded_exp(eta):
    return np.exp(np.clip(eta, -300, 300))


def draw_counts(rng, mean):
    return rng.poisson(np.minimum(mean, 1e9))


def log_binomial(y, eta, trials):
    return np.log(special.comb(trials, y)) + y * eta - trials * np.logaddexp(0, eta)


def log_negative_binomial(y, eta, s):
    odds = eta - np.log(DISPERSION)
    ways = np.log(special.comb(y + DISPERSION - 1, y))
    return ways + y * odds - (y + DISPERSION) * np.logaddexp(0, odds)


def log_poisson(y, eta, s=None):
    return y * eta - bounded_exp(eta) - special.gammaln(y + 1)


def declare_contaminated(eta, s, y):
    components = [pm.Normal.dist(eta, s), pm.Normal.dist(eta, 10 * s)]
    return pm.Mixture("y", [0.9, 0.1], components, observed=y)


OUTCOMES = {
    "normal": Outcome(
        lambda eta, s, y: pm.Normal("y", eta, s, observed=y),
        log_normal,
        lambda rng, eta, s: rng.normal(eta, s),
        noisy=True,
    ),
    "student": Outcome(
        lambda eta, s, y: pm.StudentT("y", nu=3, mu=eta, sigma=s, observed=y),
        log_student,
        lambda rng, eta, s: eta + s * rng.standard_t(3, eta.shape),
        noisy=True,
    ),
    "cauchy": Outcome(
        lambda eta, s, y: pm.Cauchy("y", eta, s, observed=y),
        lambda y, eta, s: log_student(y, eta, s, nu=1),
        lambda rng, eta, s: eta + s * rng.standard_cauchy(eta.shape),
        noisy=True,
    ),
    "contaminated": Outcome(
        declare_contaminated,
        lambda y, eta, s: np.logaddexp(
            np.log(0.9) + log_normal(y, eta, s), np.log(0.1) + log_normal(y, eta, 10 * s)
        ),
        lambda rng, eta, s: rng.normal(eta, np.where(rng.random(eta.shape) < 0.1, 10 * s, s)),
        noisy=True,
    ),
    "logit": Outcome(
        lambda eta, s, y: pm.Bernoulli("y", logit_p=eta, observed=y),
        lambda y, eta, s: log_binomial(y, eta, 1),
        lambda rng, eta, s: rng.binomial(1, special.expit(eta)),
    ),
    "probit": Outcome(
        lambda eta, s, y: pm.Bernoulli("y", pm.math.invprobit(eta), observed=y),
        lambda y, eta, s: special.log_ndtr((2 * y - 1) * eta),
        lambda rng, eta, s: rng.binomial(1, special.ndtr(eta)),
    ),
    "binomial": Outcome(
        lambda eta, s, y: pm.Binomial("y", TRIALS, logit_p=eta, observed=y),
        lambda y, eta, s: log_binomial(y, eta, TRIALS),
        lambda rng, eta, s: rng.binomial(TRIALS, special.expit(eta)),
    ),
    "poisson": Outcome(
        lambda eta, s, y: pm.Poisson("y", pm.math.exp(eta), observed=y),
        log_poisson,
        lambda rng, eta, s: draw_counts(rng, bounded_exp(eta)),
    ),
    "negative-binomial": Outcome(
        lambda eta, s, y: pm.NegativeBinomial("y", pm.math.exp(eta), DISPERSION, observed=y),
        log_negative_binomial,
        lambda rng, eta, s: draw_counts(rng, rng.gamma(DISPERSION, bounded_exp(eta) / DISPERSION)),
    ),
    "exponential": Outcome(
        lambda eta, s, y: pm.Exponential("y", pm.math.exp(-eta), observed=y),
        lambda y, eta, s: -eta - y * bounded_exp(-eta),
        lambda rng, eta, s: rng.exponential(bounded_exp(eta)),
    ),
    "volatility": Outcome(
        lambda eta, s, y: pm.Normal("y", 0, pm.math.exp(eta / 2), observed=y),
        lambda y, eta, s: log_normal(y, 0, bounded_exp(eta / 2)),
        lambda rng, eta, s: rng.normal(0, bounded_exp(eta / 2)),
    ),
}
ROBUST = ("student", "cauchy", "contaminated")
COMMON = (
    *("normal", "student", "logit", "probit"),
    *("binomial", "poisson", "negative-binomial", "exponential"),
)


class Likelihood:
    """Data whose predictor is an intercept `a` plus an effect, with a scale `noise`.

    The discrete global `k` turns the effect off, shifts the predictor, or chooses the noise.
    """

    def __init__(self, rng, outcome, intercept, noise):
        self.name = outcome
        self.outcome = OUTCOMES[outcome]
        switches = ("off", "shift", "noise") if self.outcome.noisy else ("off", "shift")
        self.switch = pick(rng, *switches) if rng.random() < 0.35 else None
        if self.switch is None:
            k = Fixed(0)
        elif self.switch == "shift":
            k = Prior("DiscreteUniform", lower=0, upper=pick(rng, 1, 2))
        else:
            k = Prior("Bernoulli", p=pick(rng, 0.2, 0.5, 0.8))
        self.priors = {"a": intercept, "noise": noise if self.outcome.noisy else Fixed(1.0), "k": k}

    def __str__(self):
        words = [self.name]
        if self.switch:
            words.append(f"switch:{self.switch}")
        if self.masked:
            words.append("masked")
        return " ".join(words)

    @property
    def masked(self):
        return not self.seen.all()

    def predictor(self, effect, values):
        if self.switch == "off":
            return values["a"] + values["k"] * effect
        if self.switch == "shift":
            return values["a"] + 0.7 * values["k"] + effect
        return values["a"] + effect

    def noise(self, values):
        if self.switch == "noise":
            return values["noise"] * (1 + values["k"])
        return values["noise"]

    def simulate(self, rng, effect, truth, outliers=False):
        """Draw the data and their gaps, and add the predictor to `truth`."""
        truth["eta"] = self.predictor(effect, truth)
        self.y = self.outcome.draw(rng, truth["eta"], self.noise(truth))
        if np.abs(self.y).max() > LARGEST_DATUM:
            raise Implausible
        rows = len(self.y)
        if outliers:
            for start in rng.integers(rows, size=pick(rng, 1, 2, 3)):
                length = pick(rng, 1, 2, 3)
                self.y[start : start + length] += rng.choice([-1, 1]) * rng.uniform(3, 7)
        self.seen = np.ones(rows, bool)
        # PyMC cannot impute a mixture of a list of components.
        if rng.random() < 0.25 and self.name != "contaminated":
            self.seen[rng.choice(rows, rng.integers(1, min(rows // 4, 8) + 1))] = False

    def observe(self, eta, values, dropped):
        eta = pm.Deterministic("eta", eta)
        noise = self.noise(values)
        if not self.masked:
            self.outcome.declare(eta, noise, self.y)
        elif dropped:
            self.outcome.declare(eta[np.flatnonzero(self.seen)], noise, self.y[self.seen])
        else:
            self.outcome.declare(eta, noise, np.ma.masked_array(self.y, ~self.seen))

    def log_density(self, effect, values, rows=slice(None)):
        """Sum over `rows`, the last axis of `effect`. The values broadcast with its other axes."""
        values = with_new_axis(values)
        return self._total(self.predictor(effect, values), self.noise(values), rows)

    def of_draws(self, values):
        return self._total(values["eta"], self.noise(with_new_axis(values)), slice(None))

    def _total(self, eta, noise, rows):
        terms = self.outcome.log_density(self.y[rows], eta, noise)
        return terms[..., self.seen[rows]].sum(-1)


def with_new_axis(values):
    return {name: np.asarray(value)[..., None] for name, value in values.items()}
