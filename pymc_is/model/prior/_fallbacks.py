"""Fallback proposals of known density, for variables whose own cannot be drawn from."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array, Rng
from pymc_is.core.mixtures._student_t import log_student

_DEGREES = 3.0
# The width of a coordinate that is not vague.
_UNIT = 2.0
_EM_STEPS, _LEAST_WEIGHT = 10, 0.002


class StudentT(NamedTuple):
    """Independent Student-t coordinates, rounded to whole numbers if `discrete`."""

    location: Array
    scale: Array
    discrete: bool

    @classmethod
    def around(cls, draws: Array, discrete: bool) -> "StudentT":
        """Return one that is a little wider than ``(n, size)`` draws."""
        low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
        scale = 0.55 * (high - low)
        return cls(middle, np.maximum(scale, 0.5) if discrete else scale + (scale == 0), discrete)

    def draw(self, rng: Rng, n: int) -> Array:
        draws = self.location + self.scale * rng.standard_t(_DEGREES, (n, self.location.size))
        return np.rint(draws) if self.discrete else draws

    def logp(self, x: Array) -> Array:
        return self.each_logp(x).sum(axis=1)

    def each_logp(self, x: Array) -> Array:
        z = np.abs(x - self.location) / self.scale
        with np.errstate(over="ignore", divide="ignore"):
            if self.discrete:
                half = 0.5 / self.scale
                each = np.log(
                    special.stdtr(_DEGREES, half - z) - special.stdtr(_DEGREES, -half - z)
                )
            else:
                each = log_student(z**2, _DEGREES, 1) - np.log(self.scale)
        return each

    def grad_log_density(self, x: Array) -> Array:
        if self.discrete:
            return np.zeros_like(x)
        offset = x - self.location
        return -(_DEGREES + 1) * offset / (_DEGREES * self.scale**2 + offset**2)


class ManyScales(NamedTuple):
    """Independent coordinates, each a mixture of Student-t `parts` with ``(parts, size)`` weights.

    A vague prior has mass at every scale from 1 to its own, and so may its posterior.
    """

    parts: tuple[StudentT, ...]
    weights: Array

    @classmethod
    def around(cls, draws: Array) -> "ManyScales":
        """Return one fitted to ``(n, size)`` draws."""
        main = StudentT.around(draws, False)
        wider = [main._replace(scale=main.scale * factor) for factor in (1, 8, 64)]
        is_wide = main.scale > _UNIT
        centre = np.where(is_wide, 0, main.location)
        ratio = np.where(is_wide, _UNIT / main.scale, 1)
        narrower = [StudentT(centre, main.scale * ratio**power, False) for power in (1, 0.7, 0.35)]
        fit = cls((*wider, *narrower), np.full((6, draws.shape[1]), 1 / 6))
        each = np.array([part.each_logp(draws) for part in fit.parts])
        for _ in range(_EM_STEPS):
            shares = special.softmax(each + np.log(fit.weights)[:, None], axis=0).mean(axis=1)
            fit = fit._replace(weights=(shares + _LEAST_WEIGHT) / (1 + 6 * _LEAST_WEIGHT))
        return fit

    def draw(self, rng: Rng, n: int) -> Array:
        uniform = rng.random((n, self.weights.shape[1]))
        chosen = (uniform > self.weights.cumsum(axis=0)[:-1, None]).sum(axis=0)
        location, scale = (np.choose(chosen, [part[i] for part in self.parts]) for i in (0, 1))
        return location + scale * rng.standard_t(_DEGREES, chosen.shape)

    def _joint(self, x: Array) -> Array:
        return np.array([part.each_logp(x) for part in self.parts]) + np.log(self.weights)[:, None]

    def logp(self, x: Array) -> Array:
        return special.logsumexp(self._joint(x), axis=0).sum(axis=1)

    def grad_log_density(self, x: Array) -> Array:
        slopes = np.array([part.grad_log_density(x) for part in self.parts])
        return (special.softmax(self._joint(x), axis=0) * slopes).sum(axis=0)


class Compositions(NamedTuple):
    """Counts that add up to `totals` within each of `groups`, all ways being equally likely.

    These are the values that the missing cells of a multinomial table can take.
    """

    groups: tuple[Array, ...]
    totals: tuple[int, ...]

    def draw(self, rng: Rng, n: int) -> Array:
        counts = np.empty((n, sum(map(len, self.groups))))
        for group, total in zip(self.groups, self.totals, strict=True):
            counts[:, group] = rng.multinomial(total, rng.dirichlet(np.ones(len(group)), n))
        return counts

    def logp(self, x: Array) -> Array:
        logp = np.where((x >= 0).all(axis=1), 0.0, -np.inf)
        for group, total in zip(self.groups, self.totals, strict=True):
            log_ways = -np.log(total + len(group)) - special.betaln(total + 1, len(group))
            logp = np.where(x[:, group].sum(axis=1) == total, logp - log_ways, -np.inf)
        return logp

    def grad_log_density(self, x: Array) -> Array:
        return np.zeros_like(x)


Fallback = StudentT | ManyScales | Compositions
