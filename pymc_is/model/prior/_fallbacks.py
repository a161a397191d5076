"""Fallback proposals of known density, for variables whose own cannot be drawn from."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array, Rng
from pymc_is.core.mixtures._student_t import log_student

_DEGREES = 3.0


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
        z = np.abs(x - self.location) / self.scale
        with np.errstate(over="ignore", divide="ignore"):
            if self.discrete:
                half = 0.5 / self.scale
                each = np.log(
                    special.stdtr(_DEGREES, half - z) - special.stdtr(_DEGREES, -half - z)
                )
            else:
                each = log_student(z**2, _DEGREES, 1) - np.log(self.scale)
        return each.sum(axis=1)

    def grad_log_density(self, x: Array) -> Array:
        if self.discrete:
            return np.zeros_like(x)
        offset = x - self.location
        return -(_DEGREES + 1) * offset / (_DEGREES * self.scale**2 + offset**2)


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


Fallback = StudentT | Compositions
