"""Priors on subsets that can be summed and drawn from exactly."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array, Rng


@dataclass(frozen=True)
class SubsetPrior:
    """The unnormalised log density ``log_odds @ subset + by_count[subset.sum()]``.

    Independent indicators, a Beta prior on their common rate and any penalty on their number all
    have this form. `log_odds` is finite. `by_count` has one more entry, and may hold ``-inf``.
    """

    log_odds: Array
    by_count: Array

    def __add__(self, other: "SubsetPrior") -> "SubsetPrior":
        return SubsetPrior(self.log_odds + other.log_odds, self.by_count + other.by_count)

    def log_density(self, subsets: Array) -> Array:
        """Return the ``(n,)`` log density of ``(n, units)`` subsets, not normalised."""
        counts = subsets.sum(axis=1, dtype=np.intp)
        return np.einsum("ij,j->i", subsets, self.log_odds) + self.by_count[counts]

    def tilted(self, penalty: float) -> "SubsetPrior":
        """Return the density times ``exp(-penalty * count)``."""
        return SubsetPrior(self.log_odds - penalty, self.by_count)

    def capped(self, count: int) -> "SubsetPrior":
        """Return the density without the subsets of more than `count` units."""
        kept = np.arange(len(self.by_count)) <= count
        return SubsetPrior(self.log_odds, np.where(kept, self.by_count, -np.inf))

    def given(self, free: Array, chosen: Array) -> "SubsetPrior":
        """Return the density of the units `free`, with those `chosen` in and the rest out."""
        by_count = self.by_count[chosen.sum() :][: free.sum() + 1]
        return SubsetPrior(self.log_odds[free], by_count + self.log_odds[chosen].sum())

    @cached_property
    def log_count_mass(self) -> Array:
        """The log of the total density of the subsets of each count."""
        total = np.full(self._most + 1, -np.inf)
        total[0] = 0.0
        for log_odds in self.log_odds:
            total[1:] = np.logaddexp(total[1:], total[:-1] + log_odds)
        return total + self.by_count[: len(total)]

    @cached_property
    def log_mass(self) -> float:
        """The log of the sum over all subsets."""
        return float(special.logsumexp(self.log_count_mass))

    @property
    def inclusion(self) -> Array:
        """The probability that each unit is in."""
        found, by_count = np.zeros(len(self.log_odds)), np.eye(1, self._most + 1)[0]
        for unit in range(len(found)):
            counts, entering = np.flatnonzero(by_count), np.zeros(len(by_count))
            entering[counts] = by_count[counts] * self.chance(unit, counts)
            found[unit], by_count = entering.sum(), by_count - entering + np.roll(entering, 1)
        return found

    def chance(self, unit: int, counts: Array) -> Array:
        """Return the probability that `unit` is in, given that `counts` earlier units are."""
        log_in = self.log_odds[unit] + self._ahead[unit + 1, counts + 1]
        return special.expit(log_in - self._ahead[unit + 1, counts])

    def draw(self, rng: Rng, n: int) -> Array:
        """Draw ``(n, units)`` independent subsets."""
        subsets, counts = np.empty((n, len(self.log_odds)), np.uint8), np.zeros(n, np.intp)
        for unit in range(subsets.shape[1]):
            subsets[:, unit] = rng.random(n) < self.chance(unit, counts)
            counts += subsets[:, unit]
        return subsets

    @property
    def _most(self) -> int:
        return int(np.flatnonzero(self.by_count > -math.inf).max(initial=0))

    @cached_property
    def _ahead(self) -> Array:
        """``[j, m]``: the log of the sum over the units from j on, if m earlier ones are in."""
        table = np.full((len(self.by_count), self._most + 2), -np.inf)
        table[-1, :-1] = self.by_count[: self._most + 1]
        for unit in reversed(range(len(self.log_odds))):
            later = table[unit + 1]
            table[unit, :-1] = np.logaddexp(later[:-1], later[1:] + self.log_odds[unit])
        return table
