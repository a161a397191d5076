"""Small targets with exact answers, built once, and checks against those answers."""

import math
from functools import cache

import numpy as np
import pymc as pm
from scipy import stats

from tests.exact import model_of

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
EXP2 = {"x": stats.expon(scale=0.5)}
HALF_LOG_Z, HALF_MEAN = math.log(math.pi / 2) / 2, math.sqrt(2 / math.pi)
#: The largest value of -x**2 / 2 - log(2 exp(-2 x)), at x = 2.
HALF_BOUND = 2 - math.log(2)


@cache
def half_normal():
    return model_of(lambda: pm.Potential("q", -(pm.HalfFlat("x") ** 2) / 2))


@cache
def normal():
    return model_of(lambda: pm.Normal("x"))


@cache
def exponential():
    return model_of(lambda: pm.Exponential("x", 1))


@cache
def poisson():
    return model_of(lambda: pm.Poisson("x", 5))


@cache
def pair():
    return model_of(lambda: pm.Normal("x", [1, 2], [1, 0.5]))


class Decay:
    """exp(-rate x + shift) for x > 0, which is not normalised."""

    normalized = False

    def __init__(self, rate=2.0, shift=0.0):
        self.rate, self.shift = rate, shift

    def draw(self, rng, n):
        return {"x": rng.exponential(1 / self.rate, n)}

    def logp(self, values):
        return np.where(values["x"] >= 0, self.shift - self.rate * values["x"], -np.inf)


def assert_calibrated(estimates, exact):
    """The mean square of the errors, in standard errors, is one that a chi-square allows."""
    z = np.array([(each.value - exact) / each.se for each in estimates])
    low, high = stats.chi2(len(z)).interval(0.9999)
    assert low < z @ z < high
