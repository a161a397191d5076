"""A regression for counts: its checks, its scores, and draws of its coefficients."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from pymc_is.core._protocols import Array, Rng
from pymc_is.core.weights._log_weights import normalize
from pymc_is.core.weights._resampling import resample
from pymc_is.selection._families import (
    UNBOUNDED,
    log_base,
    log_counts,
    log_saturated,
    mean_of,
    slope_of,
)
from pymc_is.selection._observations import Observations
from pymc_is.selection._priors import (
    BIC,
    CoefficientPrior,
    ConjugatePrior,
    EmpiricalBayesPrior,
    GPrior,
    HyperGPrior,
    ZellnerSiowPrior,
)
from pymc_is.selection._summaries import distinct
from pymc_is.selection.generalized._kernel import log_cells, score_subsets
from pymc_is.selection.generalized._newton import MOST_LOG_ALPHA, Glm, Scoring, new_workspace
from pymc_is.selection.linear._regression import (
    Appraisal,
    Names,
    Regression,
    check_prior,
    make_regression,
)
from pymc_is.selection.linear._regression_problem import HyperpriorOnG

#: The g, for each unit of information, at which a prior no longer moves a mode that exists.
_FLAT = 1e10
#: The seconds of one core for appraising subsets, and the fewest estimates for each.
_APPRAISING, _FEWEST_ESTIMATES = 0.3, 4
#: The range in which the log of the null model's shape is sought.
_LOG_ALPHAS = (-10.0, 15.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralizedRegression(Regression):
    """`problem` says only which subsets there are. `glm` works on centred and scaled columns.

    Its log likelihood lacks `log_base`, and would be `log_saturated` for a perfect fit.
    """

    family: str
    glm: Glm
    log_base: float
    log_saturated: float

    @property
    def roles(self) -> list[str]:
        return ["beta", "intercept", *["alpha"] * (self.family == "negativebinomial")]

    @property
    def is_noisy(self) -> bool:
        """Whether a score is an estimate."""
        return self.glm.scoring != Scoring.MAXIMUM

    def using(self, **fields: Any) -> "GeneralizedRegression":
        """Return a copy with other fields in its `glm`."""
        return replace(self, glm=self.glm._replace(**fields))

    def sizes(self, subsets: Array) -> Array:
        """Return the number of columns of each subset."""
        return len(self.problem.always) + subsets @ np.diff(self.problem.starts)

    def seconds(self, size: float) -> float:
        """Guess the time to score a subset of so many columns."""
        glm, rows = self.glm, self.totals.rows
        height = rows * (6e-9 + 2e-10 * size)
        newton = height + rows * 1e-10 * (size + 2) ** 2 + 5e-10 * size**3
        turns = 3 + (glm.scoring >= Scoring.MIXED) * (4 + glm.pairs / 2)
        turns += 7 * (self.family == "negativebinomial")
        return 2e-6 + turns * newton + glm.pairs * (2 * height + 5e-8 * size)

    def fitted(
        self, subsets: Array, keys: Array | None = None, with_draws: bool = False
    ) -> tuple[Array, Array]:
        """Return what `score_subsets` finds, as ``(4, n)``, and the coordinates."""
        subsets, sizes = subsets.astype(np.uint8), self.sizes(subsets)
        possible = self.problem.allows(subsets) & (sizes < len(self.problem.score.by_size))
        rows = np.flatnonzero(possible)
        rows = rows[np.argsort(distinct(subsets[rows])[1], kind="stable")]
        width = len(self.glm.design)
        out, draws = np.zeros((len(rows), 4)), np.zeros((len(rows) * with_draws, width))
        work = new_workspace(self.totals.rows, int(sizes[rows].max(initial=0)) + 1)
        own = np.empty(0) if keys is None else np.array(keys[rows], float)
        score_subsets(self.problem, self.glm, work, subsets[rows], own, out, draws)
        found, coordinates = (
            np.full((len(subsets), 4), -np.inf),
            np.zeros((len(subsets) * with_draws, width)),
        )
        found[rows] = out + [self.log_base, 0, 0, 0]
        if with_draws:
            coordinates[rows] = draws
        return found.T, coordinates

    def log_score(self, subsets: Array, keys: Array | None = None) -> Array:
        """Return the log score: an unbiased estimate with `keys`, and else Laplace's."""
        return self.fitted(subsets, keys)[0][0]

    def without_prior(self) -> "GeneralizedRegression":
        """Return a copy whose fits are those of maximum likelihood."""
        return self.using(scoring=int(Scoring.MAXIMUM), g=_flat_g(self.glm))

    def at_maximum(self, subsets: Array) -> tuple[Array, Array]:
        """Return the supremum of each subset's log likelihood, and whether it is not attained."""
        _, height, last_step, _ = self.without_prior().fitted(subsets)[0]
        return height, last_step > 0.3

    def appraise(self, rng: Rng, subsets: Array, probability: Array) -> Appraisal:
        bare = self.given(*np.zeros((2, self.problem.units), bool))
        bare = replace(bare, problem=bare.problem._replace(always=bare.problem.members))
        assert isinstance(bare, GeneralizedRegression)
        null = self.log_saturated - bare.at_maximum(subsets[:1, :0])[0]
        with np.errstate(all="ignore"):
            explained = 1 - (self.log_saturated - self.at_maximum(subsets)[0]) / null
        (laplace, *_), modes = self.fitted(subsets, with_draws=True)
        beta = modes[:, :-1] / self.norm[:-1]
        if not self.is_noisy:
            return Appraisal(laplace, np.zeros(len(subsets)), explained, beta)
        seconds = self.seconds(float(self.sizes(subsets).mean()))
        counts = (
            np.ceil(min(_APPRAISING / seconds, 4000) * probability).astype(int) + _FEWEST_ESTIMATES
        )
        owner, starts = np.repeat(np.arange(len(subsets)), counts), np.cumsum(counts) - counts
        scores = self.log_score(subsets[owner], rng.random(len(owner)))
        top = np.maximum.reduceat(scores, starts)
        weight = np.exp(scores - top[owner])
        mean = np.bincount(owner, weight) / counts
        variance = np.bincount(owner, np.square(weight / mean[owner] - 1)) / (counts - 1)
        return Appraisal(top + np.log(mean), np.sqrt(variance / counts), explained, beta)

    def draw_given(self, rng: Rng, subset: Array, n: int) -> dict[str, Array] | None:
        subsets, keys = np.tile(subset, (n, 1)), rng.random(n)
        scores = self.log_score(subsets, keys)
        if scores.max() == -np.inf:
            return None
        return self.draw(rng, subsets, keys[resample(rng, normalize(scores), n)])

    def draw(self, rng: Rng, subsets: Array, keys: Array | None = None) -> dict[str, Array]:
        keys = rng.random(len(subsets)) if keys is None else keys
        (*_, log_alpha), coordinates = self.fitted(subsets, keys, with_draws=True)
        beta = coordinates[:, :-1] / self.norm[:-1]
        drawn = {"beta": beta, "intercept": coordinates[:, -1] - beta @ self.mean[:-1]}
        if "alpha" in self.roles:
            drawn["alpha"] = np.exp(np.minimum(log_alpha, MOST_LOG_ALPHA))
        return drawn


def _flat_g(glm: Glm) -> float:
    return _FLAT * max(float(glm.exposure.sum()), float(glm.counts.sum()), 1.0)


def make_generalized(
    data: Observations, prior: Any, always: Names, groups: Mapping[str, Names] | None
) -> GeneralizedRegression:
    """Check the request, and standardise the design under the fit of the intercept alone."""
    check_prior(prior)
    family, rows = data.family, len(data.y)
    if not prior._intercept_variance:
        raise ValueError(f"family={family!r} needs an intercept, which {prior!r} does not have.")
    if rows and (not data.y.any() or (family not in UNBOUNDED and (data.y == data.trials).all())):
        raise ValueError(
            "y is constant, with no event or nothing else: there is nothing to explain."
        )
    counts, exposure = data.weights * data.y, data.weights * data.trials
    level = _level(family, counts, exposure, data.offset) if rows else 0.0
    has_shape, expected = family == "negativebinomial", mean_of(family, level + data.offset)
    log_alpha = _log_alpha(data, level) if has_shape and rows else math.inf
    information = exposure * slope_of(family, expected) / (1 + expected / math.exp(log_alpha))
    is_counted = has_shape & (data.y > 0)
    values, place = np.unique(data.y[is_counted], return_inverse=True)
    # Only the columns of this linear stand-in matter: which are dependent, and how they are scaled.
    stand_in = replace(
        data, y=np.arange(1.0, rows + 1), offset=np.zeros(rows), weights=information + 1e-300
    )
    linear = make_regression(stand_in, prior, always, groups)
    columns, norm, mean = linear.totals.columns, linear.norm[:-1], linear.mean[:-1]
    design = np.ones((columns + 1, rows))
    design[:-1] = (data.design() - mean).T / norm[:, None]
    precision, log_variance = np.zeros((columns + 1, columns + 1)), np.empty(0)
    if isinstance(prior, ConjugatePrior):
        raw = np.append(-mean / norm, 1)  # gives the intercept of the columns as they came
        log_variance = np.log(np.append(prior.variance * norm**2, prior.intercept_variance))
        precision += np.outer(raw, raw) / prior.intercept_variance
        precision[np.diag_indices(columns)] += np.exp(-log_variance[:-1])
    else:
        precision[:-1, :-1] = linear.problem.gram[:columns, :columns]
    scoring, g, mixture = _scoring(prior, rows)
    glm = Glm(
        design,
        counts,
        exposure,
        np.array(data.offset),
        family == "poisson",
        precision,
        log_variance,
        int(scoring),
        g,
        mixture,
        log_cells(mixture),
        math.log(rows) / 2,
        level,
        np.zeros(precision.shape),
        np.zeros(columns + 1),
        values,
        np.bincount(place, data.weights[is_counted]).astype(float),
        log_alpha if has_shape else 0.0,
    )
    base = float(data.weights @ log_base(family, data.y, data.trials))
    return GeneralizedRegression(
        **vars(replace(linear, y=data.y)),
        family=family,
        glm=glm._replace(g=_flat_g(glm)) if isinstance(prior, BIC) else glm,
        log_base=base,
        log_saturated=float(data.weights @ log_saturated(family, data.y, data.trials)) - base,
    )


def _level(family: str, counts: Array, exposure: Array, offset: Array) -> float:
    def excess(level: float) -> float:
        return float(np.log(exposure @ mean_of(family, level + offset) / counts.sum()))

    if np.ptp(offset) > 500:
        raise ValueError(
            "The offset spans more than 500. It is on the log scale, as log(exposure)."
        )
    return optimize.brentq(excess, -offset.max() - 100, -offset.max() + 600)


def _log_alpha(data: Observations, level: float) -> float:
    """Return the log of the shape that fits best beside the intercept alone."""

    def misfit(log_alpha: float) -> float:
        rows = log_counts(
            data.family, data.y, data.trials, level + data.offset, math.exp(log_alpha)
        )
        return -float(data.weights @ rows)

    return float(optimize.minimize_scalar(misfit, bounds=_LOG_ALPHAS, method="bounded").x)


def _scoring(prior: CoefficientPrior, rows: int) -> tuple[Scoring, float, HyperpriorOnG]:
    """Return the kind of score, its first g, and any prior of g."""
    if isinstance(prior, HyperGPrior | ZellnerSiowPrior):
        return Scoring.MIXED, float(rows), prior._mixture(rows)
    if isinstance(prior, GPrior):
        return Scoring.FIXED, float(prior.g or rows), HyperpriorOnG()
    if isinstance(prior, EmpiricalBayesPrior):
        return Scoring.EMPIRICAL, float(rows), HyperpriorOnG()
    return Scoring.MAXIMUM if isinstance(prior, BIC) else Scoring.FIXED, 1.0, HyperpriorOnG()
