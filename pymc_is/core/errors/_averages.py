"""Estimates from weighted particles, with errors that respect how the particles depend.

Particles are grouped into *clusters* that are independent of each other, or nearly so: a scrambled
Sobol net, the descendants of one ancestor, one Markov chain. An error comes from the spread of the
cluster totals. With one particle to a cluster that is the usual formula.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MAX_PARETO_K, MIN_TERMS
from pymc_is.core.errors._checks import (
    CHOOSE_PROPOSAL,
    Advice,
    chain_problems,
    heavy_tailed,
    precision_problems,
    weight_problems,
)
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate, plain
from pymc_is.core.weights._log_weights import effective_size, log_mean_exp, normalize
from pymc_is.core.weights._pareto import pareto_k, smooth

_BLOCK = 4_000_000  # elements of values worked on at a time


@dataclass(frozen=True)
class Weighted:
    """The weights of a run, and their dependence.

    Attributes
    ----------
    log_weight : (chain, particle) ndarray
        Not normalised: the mean of its exponential estimates Z.
    cluster : (chain, particle) ndarray of int, optional
        Non-negative labels within each chain. None means that all particles are independent.
    interacting : bool
        Whether a chain's particles were resampled together, so that its clusters are only nearly
        independent. The spread between chains then sets a floor to every error.
    """

    log_weight: Array
    cluster: Array | None = None
    interacting: bool = False

    @property
    def chain_log_z(self) -> Array:
        """Each chain's own log Z."""
        return np.array([log_mean_exp(row) for row in self.log_weight])

    def labels(self) -> Array | None:
        """Return flat cluster labels that differ between chains and run from 0 without gaps."""
        if self.cluster is None:
            return None
        offset = (int(self.cluster.max()) + 1) * np.arange(len(self.cluster))[:, None]
        return np.unique((self.cluster + offset).ravel(), return_inverse=True)[1]


def variance_dof(squares: Array) -> Array:
    """Return Satterthwaite's degrees of freedom for the sum of `squares` along the first axis.

    It is about the number of squares for normal deviations, and near 2 if one dominates.
    """
    n = len(squares)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = squares / squares.sum(axis=0)
        dof = 2 / np.maximum(np.square(shares).sum(axis=0) - 1 / n, 0)
    return np.fmin(dof, max(n - 1, 1))


def _totals(labels: Array | None, terms: Array) -> Array:
    if labels is None:
        return terms
    n = len(labels)
    return sparse.csc_array((np.ones(n), labels, np.arange(n + 1))) @ terms


def standard_error(totals: Array, share: Array | None = None) -> tuple[Array, Array]:
    """Return the error, and its degrees of freedom, of a sum of centred independent `totals`.

    `share` is the part that each had in the centre, if not an equal one. A large part hides as much
    of its own deviation.
    """
    n = len(totals)
    squares = np.square(totals)
    if n < 2:
        return np.full(totals.shape[1:], np.inf), np.ones(totals.shape[1:])
    if share is None:
        return np.sqrt(squares.sum(axis=0) * n / (n - 1)), variance_dof(squares)
    dof = np.minimum(variance_dof(squares), max(1 / (share @ share) - 1, 1))
    return np.sqrt((1 / np.maximum(1 - share, 1e-12)) @ squares), dof


def _tail_verdict(terms: Array, deviations: Array, always: bool = True) -> tuple[float, bool]:
    """Return the Pareto k of `terms`, and whether it condemns their average."""
    size = np.abs(terms)
    n = int(np.count_nonzero(size))
    if not n:
        return math.nan, False
    peak = size.max() * n / size.sum()
    dof = float(variance_dof(np.square(deviations)))
    if not always and not heavy_tailed(math.inf, peak, dof, n):
        return math.nan, False
    k = pareto_k(size)
    return k, heavy_tailed(k, peak, dof, n)


def mean_weight(weighted: Weighted, advice: Advice = CHOOSE_PROPOSAL) -> Estimate:
    """Estimate log Z from importance weights that were never resampled, and judge them."""
    log_weight = weighted.log_weight.ravel()
    weight = normalize(log_weight)
    deviations = weight - 1 / len(weight)
    se, dof = standard_error(_totals(weighted.labels(), deviations))
    ess = effective_size(log_weight)
    k, heavy = _tail_verdict(weight, deviations)
    value, problems = log_mean_exp(log_weight), weight_problems(ess, k, heavy, advice)
    return Estimate(value, float(se), ess, problems, dof=float(dof), pareto_k=k, draws=len(weight))


def pool_chains(log_z: Array, se: Array, dof: float = math.inf) -> Estimate:
    """Average chains' unbiased estimates of Z, given as logs with each chain's own error.

    The error is the larger of what the chains claim and what their spread shows. `dof` is the
    degrees of freedom of all the claimed errors together.
    """
    chains = len(log_z)
    share = normalize(log_z)
    error = math.sqrt(np.mean(np.square(se[share > 0])) / chains)
    if chains > 1:
        between = float(standard_error(share - 1 / chains)[0])
        error, dof = (float(v) for v in larger_se(error, dof, between, chains))
    problems = chain_problems(log_z, se) or precision_problems(error)
    return Estimate(log_mean_exp(log_z), error, problems=problems, dof=dof)


def larger_se(
    within: Array | float, dof: Array | float, between: Array | float, chains: int
) -> tuple[Array, Array]:
    """Take the larger error. The more it rests on the few chains, the fewer degrees it has."""
    se = np.maximum(within, between)
    with np.errstate(invalid="ignore", divide="ignore"):
        known = np.nan_to_num(np.square(within / se), nan=1.0)
        return se, 1 / (known**2 / dof + (1 - known) ** 2 / (chains - 1))


def weighted_mean(
    weighted: Weighted, values: Array, *, self_normalized: bool = True, smoothed: bool = False
) -> Estimate:
    """Estimate the mean of ``(chain, particle, ...)`` values, judged by its own terms alone.

    The plain estimate is ``mean(w h)``, the integral of h times the unnormalised target. The
    self-normalised one divides by ``mean(w)``, and its error comes from the terms ``w (h - mean)``.
    Values at particles of weight zero are ignored, and may be NaN.
    """
    shape, n = values.shape[2:], weighted.log_weight.size
    weight = normalize(weighted.log_weight.ravel())
    if smoothed:
        weight = smooth(weight)
        weight = weight / weight.sum() if self_normalized else weight
    flat, labels = values.reshape(n, math.prod(shape)), weighted.labels()
    width = max(1, _BLOCK // n)
    blocks = [
        _mean_block(weighted, labels, weight, flat[:, i : i + width], self_normalized)
        for i in range(0, max(flat.shape[1], 1), width)
    ]
    value, se, dof, ess, k, heavy, carriers = (
        np.concatenate(part).reshape(shape) for part in zip(*blocks, strict=True)
    )
    problems = []
    if heavy.any():
        problems.append(
            Problem(
                "heavy_tail",
                f"The terms of this average are heavy-tailed (Pareto k = {k[heavy].max():.2f}, "
                f"above {MAX_PARETO_K}), so its standard error is too low. Use a proposal with "
                "more mass where the function is large, and check that the function has a "
                "variance.",
            )
        )
    elif value.size and carriers.max() < MIN_TERMS:
        problems.append(
            Problem(
                "few_terms",
                f"Fewer than {MIN_TERMS} draws carry this average, so its standard error is not "
                "known. Use more draws, or a proposal with more mass where the function matters.",
            )
        )
    value, se, ess, dof, k = map(plain, (value, se, ess, dof, k))
    estimate = Estimate(value, se, ess, tuple(problems), dof=dof, pareto_k=k, draws=n)
    return estimate if self_normalized else _times_mean_weight(estimate, weighted)


def _mean_block(
    weighted: Weighted, labels: Array | None, weight: Array, values: Array, self_normalized: bool
) -> tuple[Array, ...]:
    n, chains = len(weight), len(weighted.log_weight)
    w = weight[:, None]
    values = np.where(w > 0, values, 0.0)
    unit = np.abs(values).max(axis=0)  # squares of tiny or huge values must stay in range
    values = values / np.where(unit > 0, unit, 1)
    mean = weight @ values
    centred = values - mean
    terms = w * (centred if self_normalized else values)
    deviations = terms if self_normalized else terms - mean / n
    share = _totals(labels, weight) if self_normalized else None
    se, dof = standard_error(_totals(labels, deviations), share)
    if weighted.interacting and chains > 1:
        between = standard_error(deviations.reshape(chains, n // chains, -1).sum(axis=1))[0]
        se, dof = larger_se(se, dof, between, chains)
    verdicts = [
        _tail_verdict(terms[:, j], deviations[:, j], always=terms.shape[1] <= 50)
        for j in range(terms.shape[1])
    ]
    k, heavy = np.array(verdicts, dtype=float).reshape(-1, 2).T
    with np.errstate(invalid="ignore", divide="ignore"):
        ess = np.abs(terms).sum(axis=0) ** 2 / np.square(terms).sum(axis=0)
        carriers = np.where(unit > 0, np.fmin(ess, np.count_nonzero(weight)), 0)
        if self_normalized:  # the number of exact draws that would give this error
            ess = np.where(se > 1e-14, weight @ np.square(centred) / se**2, 1 / (weight @ weight))
    return mean * unit, se * unit, dof, np.nan_to_num(ess), k, heavy > 0, carriers


def _times_mean_weight(estimate: Estimate, weighted: Weighted) -> Estimate:
    log_z = log_mean_exp(weighted.log_weight)
    if abs(log_z) > 700:
        raise OverflowError(
            f"The plain estimate is of order exp({log_z:.0f}), beyond floating point. Use "
            "self_normalized=True, and log_normalizer for the scale."
        )
    z = math.exp(log_z)
    return replace(estimate, value=estimate.value * z, se=estimate.se * z)
