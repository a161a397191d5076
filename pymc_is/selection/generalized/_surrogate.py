"""A linear problem that stands in for a generalized one, so that its kernels can do the searching.

The log likelihood is expanded to second order about one linear predictor, near which the probable
subsets all fit. Markov chains on this *surrogate* only propose, and the true score decides:
these are surrogate transitions.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.selection._families import mean_of, slope_of
from pymc_is.selection._moves import States, SubsetTarget
from pymc_is.selection._network import BayesianNetwork
from pymc_is.selection.generalized._newton import Scoring
from pymc_is.selection.generalized._regression import GeneralizedRegression
from pymc_is.selection.linear._moves import LONGEST_JUMP
from pymc_is.selection.linear._regression_problem import RegressionProblem, Score
from pymc_is.selection.linear._subset_prior import SubsetPrior
from pymc_is.selection.linear._target import LinearSubsets

#: The rounds of centring, those of them that allow for a poor centre, and the chains in each.
_ROUNDS, _CAUTIOUS_ROUNDS, _CHAINS = 5, 2, 16


def centred(
    rng: Rng, regression: GeneralizedRegression, prior: SubsetPrior
) -> tuple[GeneralizedRegression, RegressionProblem]:
    """Return the regression with a start for Newton's method, and its surrogate.

    Each round moves a few chains on the surrogate, and centres the next on their mean true fit.
    """
    subsets = np.zeros((_CHAINS, regression.problem.units), np.uint8)
    modes, size = np.append(np.zeros(regression.totals.columns), regression.glm.level)[None], 0.0
    no_jumps = np.empty((0, LONGEST_JUMP), np.int32)
    for turn in range(_ROUNDS):
        regression, problem, dispersion = _expanded(regression, modes, size)
        target = LinearSubsets(problem, prior, no_jumps, subsets.mean(axis=0))
        states = States(subsets, target.log_density(subsets))
        for _ in range(6 if problem.units else 0):
            target.sweep(
                rng, states, temperature=1 / dispersion if turn < _CAUTIOUS_ROUNDS else 1.0
            )
        (scores, *_, log_alpha), found = regression.fitted(subsets, with_draws=True)
        alive = scores > -np.inf
        if alive.any():
            modes, size = found[alive], float(regression.sizes(subsets).mean())
            regression = regression.using(log_alpha=float(log_alpha[alive].mean()))
    return _expanded(regression, modes, size)[:2]


def _expanded(
    regression: GeneralizedRegression, modes: Array, size: float
) -> tuple[GeneralizedRegression, RegressionProblem, float]:
    """Expand about the mean of some fits. Also return Pearson's dispersion there, at least 1."""
    glm, rows = regression.glm, regression.totals.rows
    eta = modes.mean(axis=0) @ glm.design
    mean = mean_of(regression.family, eta + glm.offset)
    damping = 1 / (1 + mean / math.exp(glm.log_alpha)) if len(glm.values) else 1.0
    weight = glm.exposure * slope_of(regression.family, mean) * damping
    weight += 1e-6 * weight.mean() + 1e-12
    residual = (glm.counts - glm.exposure * mean) * damping
    curvature, pull = (glm.design * weight) @ glm.design.T, glm.design @ (weight * eta + residual)
    g = glm.g
    if glm.scoring >= Scoring.MIXED and size:
        g = max(float(((modes @ glm.precision) * modes).sum(axis=1).mean()) / size, 1.0)
    matrix, total = curvature + glm.precision / g, 1e3 * (rows + weight @ np.square(eta))
    with_level = matrix[-1, :-1] / matrix[-1, -1]
    matrix = matrix[:-1, :-1] - np.outer(with_level, matrix[-1, :-1])
    length = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))

    old, columns = regression.problem, len(length)
    gram = np.zeros(old.gram.shape)
    gram[:-1, :columns] = matrix / length / length[:, None]
    cross = (pull[:-1] - with_level * pull[-1]) / length / math.sqrt(total)
    gram[-1, :columns], gram[:-1, columns], gram[-1, columns] = cross, cross, 1.0
    sizes, log_scale = np.arange(len(old.score.by_size)), np.empty(0)
    if len(glm.log_variance):
        price, log_scale = 0.0, glm.log_variance[:-1] + 2 * np.log(length)
    elif glm.scoring == Scoring.MAXIMUM:
        price = glm.penalty
    else:
        used = np.append(old.always, old.members)
        price = math.log(g) / 2 + float(np.log(length[used]).sum()) / max(len(used), 1)
    score = Score(total / 2 - price * sizes, slope=total / 2)
    problem = old._replace(gram=gram, log_scale=log_scale, score=score)
    dispersion = max(float(np.mean(np.square(residual) / weight)), 1.0)
    return regression.using(curvature=curvature, pull=pull), problem, dispersion


@dataclass
class GeneralizedSubsets(SubsetTarget):
    """The posterior over subsets, which typically have `size` columns."""

    regression: GeneralizedRegression
    prior: SubsetPrior
    size: float
    surrogate: LinearSubsets | None = None

    def __post_init__(self) -> None:
        self.units, self.is_noisy = self.regression.problem.units, self.regression.is_noisy
        self.seconds = self.regression.seconds(self.size)

    @property
    def move_seconds(self) -> float:
        return (
            self.seconds + self.surrogate.move_seconds if self.surrogate else super().move_seconds
        )

    def log_density(self, points: Array) -> Array:
        """Return the log density. That of points without keys is Laplace's approximation."""
        subsets = points[:, : self.units].astype(np.uint8)
        value = self.prior.log_density(subsets)
        rows = np.flatnonzero(value > -np.inf)
        keys = points[rows, -1] if points.shape[1] > self.units else None
        value[rows] += self.regression.log_score(subsets[rows], keys)
        return value

    def move(self, rng: Rng, states: States, fit: BayesianNetwork) -> Array:
        if not self.surrogate:
            return super().move(rng, states, fit)
        subsets = states.points[:, : self.units].astype(np.uint8)
        before = self.surrogate.log_density(subsets)
        moved = States(subsets, before.copy())
        self.surrogate.sweep(rng, moved, share=0.1 if rng.random() < 0.25 else 2.0)
        points = np.column_stack([subsets, rng.random(len(subsets))]) if self.is_noisy else subsets
        with np.errstate(invalid="ignore"):
            states.accept(rng, points, self.log_density(points), before - moved.log_density)
        return states.points[:, : self.units]
