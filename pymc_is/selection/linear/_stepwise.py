"""Subsets that grow by one decision a step, as a variant of the SMC engine.

Step t draws indicator t from the prior, given the earlier ones. The target after it is the prior of
those t indicators times the likelihood with all later predictors left out, so the step's weight is
the ratio of the likelihoods after and before. The first weight also holds the two constants that
those ratios leave out: the prior's mass, and the likelihood of the empty subset.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Chain, Rng
from pymc_is.core.smc._engine import Parents, Population, Select, Step
from pymc_is.core.weights._log_weights import normalize
from pymc_is.selection._summaries import distinct
from pymc_is.selection.linear._factor import fit_subsets
from pymc_is.selection.linear._regression_problem import RegressionProblem
from pymc_is.selection.linear._subset_prior import SubsetPrior

_THRESHOLD = 0.25  # the share of the draws below which the ESS calls for resampling
_POWERS = (1.0, 0.5, 0.0)


@dataclass(frozen=True)
class FlattenedResampling:
    """Select parents when the ESS is low: a third by weight, a third by its root, a third evenly.

    A subset that lacks a strong predictor has next to no weight until a later one stands in for it.
    Selection by weight alone would lose all such subsets, and leave no sign of it. The weights
    make up for the way parents are chosen. `select` must always resample.
    """

    select: Select

    def __call__(self, rng: Rng, population: Population) -> Parents:
        log_weight = population.log_weight
        if population.stages[-1]["ess"] >= _THRESHOLD * len(log_weight):
            return Parents(None, log_weight)
        alive, chance = log_weight > -np.inf, np.zeros(len(log_weight))
        chance[alive] = np.mean([normalize(power * log_weight[alive]) for power in _POWERS], axis=0)
        with np.errstate(divide="ignore"):
            log_copies = np.log(chance * len(chance))
        ancestors = self.select(rng, replace(population, log_weight=log_copies)).ancestors
        return Parents(ancestors, log_weight[ancestors] - log_copies[ancestors])


class PartialSubsets(NamedTuple):
    """``(n, units)`` subsets that are zero where undecided, with their counts and log scores."""

    subsets: Array
    counts: Array
    scores: Array


@dataclass(frozen=True)
class Stepwise:
    """The variant. It needs at least one unit."""

    problem: RegressionProblem
    prior: SubsetPrior
    draws: int
    chain: Chain

    def start(self, rng: Rng) -> Step[PartialSubsets]:
        subsets = np.zeros((self.draws, self.problem.units), np.uint8)
        empty = fit_subsets(self.problem, subsets[:1])[0, 0]
        partial = PartialSubsets(subsets, np.zeros(self.draws, np.intp), np.full(self.draws, empty))
        return self._decide(rng, partial, 0, self.prior.log_mass + empty)

    def advance(
        self, rng: Rng, population: Population[PartialSubsets], ancestors: Array | None
    ) -> Step[PartialSubsets]:
        partial = population.step.state
        if ancestors is not None:
            partial = PartialSubsets(*(part[ancestors] for part in partial))
        return self._decide(rng, partial, len(population.stages), 0.0)

    def _decide(
        self, rng: Rng, partial: PartialSubsets, unit: int, log_z: float
    ) -> Step[PartialSubsets]:
        """Decide one unit, in place."""
        self.chain.report(unit / self.problem.units, f"predictor {unit + 1}")
        subsets, counts, scores = partial
        enters = rng.random(self.draws) < self.prior.chance(unit, counts)
        subsets[:, unit] = enters
        counts += enters
        rows = np.flatnonzero(enters & (scores > -np.inf))
        first, place = distinct(subsets[rows, : unit + 1])
        after = fit_subsets(self.problem, subsets[rows[first]])[0, place]
        log_increment = np.full(self.draws, log_z)
        log_increment[rows] += after - scores[rows]
        scores[rows] = after
        return Step(partial, log_increment, unit + 1 == self.problem.units, info={"step": unit + 1})
