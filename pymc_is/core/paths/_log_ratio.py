"""Logs of normalising constants that share their draws, and so their errors."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import CLOSURE_Z, MAX_STUCK_MASS
from pymc_is.core.errors._averages import standard_error
from pymc_is.core.errors._estimate import Estimate, difference, with_problems

#: Draws are sorted into so many clusters, which are independent of each other.
CLUSTERS = 32


@dataclass(frozen=True)
class LogRatio:
    """A linear combination of such logs. It can be added and scaled, and shared errors cancel.

    Attributes
    ----------
    own, parts
        What was estimated from draws, and each cluster's part of its error.
    others
        The coefficient of each independent estimate that it holds besides.
    problems
        What is wrong with the draws.
    """

    own: float = 0.0
    parts: Array = field(default_factory=lambda: np.zeros(CLUSTERS))
    others: Mapping[Estimate, float] = field(default_factory=dict)
    problems: tuple[str, ...] = ()

    @classmethod
    def of(cls, estimate: Estimate) -> "LogRatio":
        """Return an independent estimate as one."""
        return cls(others={estimate: 1.0})

    @classmethod
    def unknown(cls, problem: str) -> "LogRatio":
        """Return one that could not be had."""
        return cls(math.nan, np.full(CLUSTERS, np.inf), problems=(problem,))

    @property
    def value(self) -> float:
        """The estimate."""
        return self.own + sum(each.value * times for each, times in self.others.items())

    def __add__(self, other: "LogRatio") -> "LogRatio":
        others = dict(self.others)
        for each, times in other.others.items():
            others[each] = others.get(each, 0.0) + times
        others = {each: times for each, times in others.items() if abs(times) > 1e-12}
        with np.errstate(invalid="ignore"):
            parts = self.parts + other.parts
        problems = tuple(dict.fromkeys(self.problems + other.problems))
        return LogRatio(self.own + other.own, parts, others, problems)

    def __mul__(self, factor: float) -> "LogRatio":
        others = {each: factor * times for each, times in self.others.items()}
        with np.errstate(invalid="ignore"):
            return LogRatio(factor * self.own, factor * self.parts, others, self.problems)

    def __sub__(self, other: "LogRatio") -> "LogRatio":
        return self + other * -1.0

    def at(self, value: float) -> "LogRatio":
        """Return another value with the same errors, as the delta method needs."""
        return replace(self, own=self.own + value - self.value)

    def complement(self) -> "LogRatio":
        """Take it for the log of a probability, and return that of the opposite."""
        probability = math.exp(min(self.value, -1e-9)) if not math.isnan(self.value) else math.nan
        return (self * (-probability / (1 - probability))).at(math.log1p(-probability))

    def flagged(self, problems: Iterable[str]) -> "LogRatio":
        """Return it with further problems."""
        return replace(self, problems=tuple(dict.fromkeys([*self.problems, *problems])))

    def replacing(self, old: Estimate, new: Estimate) -> "LogRatio":
        """Return it with a better estimate in the place of one that it may hold."""
        return replace(self, others={new if x is old else x: k for x, k in self.others.items()})

    def estimate(self) -> Estimate:
        """Return it with its error and verdict."""
        with np.errstate(invalid="ignore"):
            se, dof = standard_error(self.parts)
        found = Estimate(0.0, math.inf if np.isnan(se) else float(se), dof=float(dof))
        for each, times in self.others.items():
            found = difference(found, replace(each, se=abs(times) * each.se))
        return with_problems(replace(found, value=self.value), self.problems)

    @property
    def is_zero(self) -> bool:
        """Whether it is within its error of zero, as the gap between two ways should be."""
        found = self.estimate()
        return abs(found.value) <= max(CLOSURE_Z * found.se, MAX_STUCK_MASS)


def log_sum(terms: Iterable[LogRatio]) -> LogRatio:
    """Return the log of the sum of the exponentials. Its errors are those of the delta method."""
    terms = list(terms)
    values = np.array([each.value for each in terms])
    if np.isnan(values).any():
        return sum(terms, LogRatio())
    total = float(np.logaddexp.reduce(values))
    shares = zip(terms, np.exp(values - total).tolist(), strict=True)
    doubts = [problem for each in terms for problem in each.estimate().problems]
    return sum((x * share for x, share in shares if share), LogRatio()).at(total).flagged(doubts)


def cluster_parts(terms: Array, cluster: Array) -> Array:
    """Return each cluster's part of the error in the log of the mean of positive `terms`."""
    return np.bincount(cluster, terms / terms.sum() - 1 / len(terms), CLUSTERS)
