"""Summaries of a stream of weighted draws, in memory that does not grow with its length."""

import math

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core.errors._checks import CHOOSE_PROPOSAL, Advice, heavy_tailed, weight_problems
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.weights._log_weights import normalize, scaled
from pymc_is.core.weights._pareto import pareto_k

_LONGEST_TAIL, _POWERS = 20_000, np.arange(1, 5)


class WeightMoments:
    """The first four power sums of a stream of weights over the largest, and its largest logs."""

    def __init__(self, log_weight: Array | None = None) -> None:
        log_weight = np.empty(0) if log_weight is None else log_weight
        weight, top = scaled(log_weight)
        self.count, self.alive = len(log_weight), int(np.count_nonzero(log_weight > -np.inf))
        square = weight * weight
        sums = [weight.sum(), square.sum(), square @ weight, square @ square]
        self._sums, self._top = np.array(sums), top
        self._largest = log_weight

    def absorb(self, other: "WeightMoments") -> None:
        """Add the weights of `other`."""
        self.count, self.alive = self.count + other.count, self.alive + other.alive
        top = max(self._top, other._top)
        if top > -np.inf:
            own, added = (x._sums * np.exp((x._top - top) * _POWERS) for x in (self, other))
            self._sums, self._top = own + added, top
        largest = np.concatenate([self._largest, other._largest])
        if len(largest) > 2 * _LONGEST_TAIL:
            largest = np.partition(largest, -_LONGEST_TAIL)[-_LONGEST_TAIL:].copy()
        self._largest = largest

    @property
    def log_mean(self) -> float:
        """The log of the mean weight."""
        return self._top + math.log(self._sums[0] / self.count) if self.alive else -math.inf

    @property
    def log_largest(self) -> float:
        """The log of the largest weight."""
        return float(self._largest.max())

    def estimate(self, advice: Advice = CHOOSE_PROPOSAL) -> Estimate:
        """Return log Z and the verdict on the weights, with the error of independent draws."""
        normalize(self._largest)  # raises if every weight is zero
        n = self.count
        _, m2, m3, m4 = self._sums / n / (self._sums[0] / n) ** _POWERS
        variance, fourth = max(m2 - 1, 0.0), m4 - 4 * m3 + 6 * m2 - 3
        dof = max(n - 1.0, 1.0)
        if variance > 1e-5 and fourth > variance**2:
            dof = min(dof, 2 * n * variance**2 / (fourth - variance**2))
        tail = np.sort(self._largest)[-_LONGEST_TAIL:]
        k = pareto_k(scaled(tail)[0], self.alive)
        peak = self.alive / self._sums[0]
        ess, se = float(n / m2), math.sqrt(variance / (n - 1)) if n > 1 else math.inf
        problems = weight_problems(ess, k, heavy_tailed(k, peak, dof, self.alive), advice)
        return Estimate(self.log_mean, se, ess, problems, dof=float(dof), pareto_k=k, draws=n)


def running_sizes(n: int, count: int = 60) -> Array:
    """Return about `count` sample sizes up to `n`, evenly spaced on a log scale."""
    return np.unique(np.geomspace(min(10, n), n, count).round().astype(np.int64))


class RunningMean:
    """The mean of `draws` independent terms that arrive in batches, with its error as it goes."""

    def __init__(self, draws: int) -> None:
        self.count, self.mean = 0, 0.0
        self._norm = 0.0  # the root of the sum of squared deviations, which cannot overflow
        self._marks = running_sizes(draws)
        self._path: list[tuple[float, float, float]] = []

    @property
    def se(self) -> float:
        """The standard error, from the sample variance."""
        n = self.count
        return self._norm / math.sqrt(n * (n - 1)) if n > 1 else math.inf

    @property
    def path(self) -> Array:
        """Rows of sample size, mean and error."""
        return np.array(self._path)

    def add(self, terms: Array) -> None:
        """Take in a batch of finite terms."""
        cuts = self._marks - self.count
        for part in np.split(terms, cuts[(cuts > 0) & (cuts < len(terms))]):
            unit = float(np.abs(part).max()) or 1.0
            part, count = part / unit, self.count + len(part)
            shift = float(part.mean()) * unit - self.mean
            between = shift * math.sqrt(self.count * len(part) / count)
            within = float(part.std()) * math.sqrt(len(part)) * unit
            self._norm = math.hypot(self._norm, within, between)
            self.count, self.mean = count, self.mean + shift * (len(part) / count)
            if count == self._marks[len(self._path)]:
                self._path.append((count, self.mean, self.se))
