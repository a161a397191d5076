"""What every method of selection finds, and the summaries that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MAX_INCLUSION_SE, SHORTFALL_Z
from pymc_is.core.errors._averages import Weighted, weighted_mean
from pymc_is.core.errors._codes import Problem, codes_of
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.weights._log_weights import normalize

#: The number of the most probable subsets that a result keeps.
KEPT_MODELS = 1000

_SURE_VISITS = 20  # a subset that is expected this often has been visited


class Ranking(NamedTuple):
    """The most probable ``(models, units)`` subsets, best first, with probabilities and errors.

    Those of a regression also have their Bayes factors against the null model, their fit, and
    their coefficients.
    """

    subsets: Array
    probability: Array
    se: Array
    log_bayes_factor: Array | None = None
    r_squared: Array | None = None
    beta: Array | None = None


class SelectionRun(NamedTuple):
    """A finished search. `subsets` is ``(chain, particle, units)`` and `inclusion` ``(units,)``.

    A noisy score has `keys`, which give the coefficients that each particle's estimate stood for.
    """

    subsets: Array
    log_target: Array
    weighted: Weighted
    normalizer: Estimate
    inclusion: Estimate
    ranking: Ranking
    problems: tuple[str, ...] = ()
    stages: Sequence[Sequence[Mapping[str, float]]] | None = None
    keys: Array | None = None

    @property
    def codes(self) -> tuple[str, ...]:
        """The codes of all its problems."""
        return codes_of(self.normalizer.problems + self.problems)


def repeated(codes: Sequence[str], how: str) -> str:
    """Return the line of a history for a run that failed."""
    failed = ", ".join(dict.fromkeys(codes))
    return f"That failed the check(s) {failed}, so the run was repeated {how}."


def as_subsets(name: str, values: Array) -> Array:
    """Return ``(chain, particle, ...)`` values as ``(chain, particle, n)`` zeros and ones."""
    if not ((values == 0) | (values == 1)).all():
        raise ValueError(f"{name!r} cannot be an indicator: it has values other than 0 and 1.")
    return values.reshape(*values.shape[:2], -1).astype(np.uint8)


def distinct(subsets: Array) -> tuple[Array, Array]:
    """Return the first row of each distinct subset, in lexical order, and each row's place."""
    if not subsets.shape[1]:
        return np.arange(min(len(subsets), 1)), np.zeros(len(subsets), np.intp)
    packed = np.ascontiguousarray(np.packbits(subsets, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def largest(values: Array) -> Array:
    """Return the places of the `KEPT_MODELS` largest values above ``-inf``, largest first."""
    floor = np.partition(values, -KEPT_MODELS)[-KEPT_MODELS] if len(values) > KEPT_MODELS else None
    kept = np.flatnonzero((values > -np.inf) & (floor is None or values >= floor))
    return kept[np.argsort(-values[kept], kind="stable")[:KEPT_MODELS]]


def shares(weighted: Weighted, values: Array, ess: float) -> Estimate:
    """Estimate probabilities from ``(chain, particle, n)`` indicators or conditional probabilities.

    A run of effective size `ess` may have missed a region of mass ``3 / ess`` altogether, which no
    spread between its particles shows. So errors have a floor, at which intervals reach so far.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = weighted_mean(weighted, values.astype(float, copy=False))
        se = np.fmin(np.maximum(mean.se, 1.5 / max(ess, 1.0)), 1.0)
        dof = np.fmax(np.fmin(mean.dof * np.minimum(se / mean.se, 1e3) ** 4, 1e6), 1)
    return replace(mean, value=np.clip(mean.value, 0, 1), se=se, dof=dof, problems=())


def in_median_model(probability: Array) -> Array:
    """Mark the predictors that are more likely in than out, by more than rounding."""
    return probability > 0.5 + 1e-9


def inclusion_problems(inclusion: Estimate) -> tuple[str, ...]:
    """Describe inclusion probabilities that are too rough for their errors to hold."""
    se = np.max(inclusion.se, initial=0)
    if se <= MAX_INCLUSION_SE:
        return ()
    return (
        Problem(
            "imprecise",
            f"An inclusion probability has a standard error of {se:.2g}: the particles are too "
            "few, or the chains settled on different subsets. Use more draws.",
        ),
    )


def rank_by_weight(subsets: Array, weighted: Weighted, ess: float | None) -> Ranking:
    """Rank ``(chain, particle, units)`` subsets by their total weight, exact if `ess` is None."""
    flat = subsets.reshape(weighted.log_weight.size, -1)
    first, place = distinct(flat)
    total = np.bincount(place, normalize(weighted.log_weight.ravel()))
    best = largest(np.where(total > 0, total, -np.inf))
    se = np.zeros(len(best))
    if ess is not None:
        place = place.reshape(*weighted.log_weight.shape, 1)
        blocks = (best[i : i + 100] for i in range(0, len(best), 100))
        se = np.concatenate([shares(weighted, place == block, ess).se for block in blocks])
    return Ranking(flat[first[best]], total[best], se)


def rank_by_density(
    subsets: Array, log_target: Array, weighted: Weighted, normalizer: Estimate
) -> tuple[Ranking, float]:
    """Rank the subsets visited by their exact densities. Also return the log of their sum.

    Only the divisor Z is estimated. If a few subsets hold much of the posterior, their sum over
    their share of the weight estimates it better than the run did.
    """
    flat = subsets.reshape(log_target.size, -1)
    first, place = distinct(flat)
    log_density = log_target.ravel()[first]
    log_visited = float(special.logsumexp(log_density))
    log_z, error = normalizer.value, normalizer.se
    sure = log_density - log_z > np.log(_SURE_VISITS / max(normalizer.ess, 1))
    if sure.any():
        share = shares(weighted, sure[place].reshape(*log_target.shape, 1), normalizer.ess)
        if share.se[0] < error * share.value[0]:
            log_z = special.logsumexp(log_density[sure]) - np.log(share.value[0])
            error = share.se[0] / share.value[0]
    best = largest(log_density)
    probability = np.exp(log_density[best] - max(log_z, log_visited))
    return Ranking(flat[first[best]], probability, probability * error), log_visited


def shortfall_problems(normalizer: Estimate, log_bound: float) -> tuple[str, ...]:
    """Describe an estimate of log Z that lies below what some known subsets sum to."""
    rounding = 1e-6 + 1e-9 * abs(log_bound)
    if normalizer.value + max(SHORTFALL_Z * normalizer.se, rounding) >= log_bound:
        return ()
    return (
        Problem(
            "missed_mass",
            f"The log normaliser is too low by at least {log_bound - normalizer.value:.3g}, as "
            "some subsets alone sum to more: the run found them late, or not at all. They may hold "
            "predictors that only matter together. Use method='smc' with more draws or sweeps, or "
            "make such predictors a group.",
        ),
    )
