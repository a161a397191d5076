"""The standard error of log Z after resampling, from the particles' genealogy.

Call the descendants of one particle a *family*. Families are nearly independent, so the variance of
log Z is the sum of the squares of the shares of the weight that they gain or lose (Chan and Lai
2013; Lee and Whiteley 2018). On a long run few of the first families survive, and their squares say
little, so families are founded again after a lag (Olsson and Douc 2019). The module
``variance_estimators`` of Chopin's ``particles`` describes all three.

`Genealogy` follows a fixed number of particles. It counts only the changes made by *weighting*:
those made by resampling leave Z as it is, and without them one formula serves every scheme and
schedule. Its lag adapts. The run is cut into *blocks*, each as long as it takes the families
founded at its start to dwindle to `_FAMILIES`. A block's part of the variance is the sum of squares
of its families over this block and the next, less that of the next block's families over the next.
That drops only dependence which outlasts a whole block. The estimate is a sum of nearly independent
terms u, so it has Satterthwaite's ``2 sum(u)**2 / sum(u**2)`` degrees of freedom.

`ChainGenealogy` follows the Markov chains of waste-free SMC, with a fixed lag: moves soon forget.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MAX_PARETO_K, MIN_ANCESTORS, MIN_CHAIN_ANCESTORS, MIN_ESS
from pymc_is.core.errors._averages import Weighted, mean_weight, pool_chains
from pymc_is.core.errors._checks import heavy_tailed
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.weights._log_weights import normalize
from pymc_is.core.weights._pareto import pareto_k

_FAMILIES = 16
_TAIL = 500
#: The generations of Markov chains whose covariance counts, and whose labels are kept.
_LAGS, _GENERATIONS = 4, 31


class _Families:
    """The families founded at one time, and the share of the weight that each has gained since."""

    def __init__(self, n: int) -> None:
        self.label = np.arange(n)
        self.share = np.full(n, 1 / n)
        self.gain = np.zeros(n)

    def weigh(self, weight: Array) -> None:
        change = np.bincount(self.label, weight, len(self.gain)) - self.share
        # A large family pulls the total along with it, which hides part of its own change.
        self.gain += change / math.sqrt(max(1 - self.share @ self.share, 0.25))

    def resample(self, ancestors: Array) -> None:
        self.label = self.label[ancestors]
        self.share = np.bincount(self.label, minlength=len(self.gain)) / len(ancestors)


class _Extremes:
    """The worst of the weights that were resampled or ended the run, in units of their mean."""

    def __init__(self) -> None:
        self.least_ess = math.inf
        self.tail = np.empty(0)
        self.count = 0
        self.squares = self.quartics = 0.0

    def add(self, weight: Array) -> None:
        self.least_ess = min(self.least_ess, 1 / float(weight @ weight))
        count = int(np.count_nonzero(weight))
        size = weight * count
        squares = np.square(weight * len(weight) - 1)
        self.count += count
        self.squares += float(squares.sum())
        self.quartics += float(squares @ squares)
        floor = self.tail[0] if len(self.tail) == _TAIL else 0
        self.tail = _largest(np.concatenate([self.tail, size[size > floor]]))


def _largest(values: Array) -> Array:
    """Return at most `_TAIL` of the largest values; if that many, the least comes first."""
    return values if len(values) < _TAIL else np.partition(values, -_TAIL)[-_TAIL:].copy()


@dataclass(frozen=True)
class Lineage:
    """One finished chain.

    Attributes
    ----------
    log_weight : (n,) ndarray
        Not normalised: the mean of its exponential estimates Z.
    root : (n,) ndarray
        Each particle's ancestor in the first stage.
    resampled : bool
        Whether the chain ever resampled.
    variance, noise : float
        The estimated variance of its log Z, and the variance of that estimate.
    ancestors : float
        The effective number of first ancestors: one over the sum of their squared shares.
    """

    log_weight: Array
    root: Array
    resampled: bool
    variance: float
    noise: float
    ancestors: float
    extremes: _Extremes


class Genealogy:
    """The families of one run of `n` particles. Memory does not grow with the number of stages."""

    def __init__(self, n: int) -> None:
        self._root = np.arange(n)
        self._resampled = False
        self._extremes = _Extremes()
        self._young = _Families(n)
        self._old: _Families | None = None
        self._founders = self._root  # the old family of each young family
        self._variance = self._noise = 0.0

    def resample(self, log_weight: Array, ancestors: Array) -> None:
        """Note that `ancestors` were picked from particles with these weights."""
        self._weigh(normalize(log_weight))
        self._root, self._resampled = self._root[ancestors], True
        self._young.resample(ancestors)
        if self._old is not None:
            self._old.resample(ancestors)
        if self._young.share @ self._young.share > 1 / _FAMILIES:
            self._close_block()
            self._old, self._young = self._young, _Families(len(ancestors))
            self._founders = self._old.label

    def clusters(self, most: int) -> Array:
        """Split the present particles into about `most` runs, or fewer, of whole families.

        Returns the index at which each run starts. The families are at least one block old, so
        the runs are nearly independent in all that the target forgets within a block.
        """
        label = (self._old or self._young).label
        return np.unique(np.searchsorted(label, label[:: -(-len(label) // most)]))

    def finish(self, log_weight: Array) -> Lineage:
        """Sum up the chain from its last weights, which are all ``-inf`` if it died out."""
        ancestors = 0.0
        if log_weight.max() > -np.inf:
            weight = normalize(log_weight)
            self._weigh(weight)
            self._close_block()
            self._add(np.square(self._young.gain))
            ancestors = 1 / float(np.square(np.bincount(self._root, weight)).sum())
        # Blocks can cancel by chance, but a variance is no smaller than its own uncertainty.
        variance = max(self._variance, math.sqrt(self._noise)) if len(log_weight) > 1 else math.inf
        return Lineage(
            log_weight,
            self._root,
            self._resampled,
            variance,
            self._noise,
            ancestors,
            self._extremes,
        )

    def _weigh(self, weight: Array) -> None:
        self._extremes.add(weight)
        self._young.weigh(weight)
        if self._old is not None:
            self._old.weigh(weight)

    def _close_block(self) -> None:
        if self._old is not None:
            later = np.bincount(self._founders, np.square(self._young.gain), len(self._root))
            self._add(np.square(self._old.gain) - later)

    def _add(self, terms: Array) -> None:
        self._variance += float(terms.sum())
        self._noise += float(terms @ terms)


class ChainGenealogy(NamedTuple):
    """The latest ancestors of the Markov chains of one stage, and the variance of log Z so far."""

    #: ``(chains, generation)``: each chain, and then those of earlier stages that it descends from.
    labels: Array
    #: ``(chains, _LAGS)``: by how much each of those outweighed an average chain.
    excess: Array
    #: The variance of log Z, with and without the covariances between stages.
    variances: tuple[float, float]

    @classmethod
    def founded(cls, n: int, variance: float) -> "ChainGenealogy":
        """Return that of `n` independent draws, before they are weighted."""
        return cls(np.empty((n, 0), np.intp), np.zeros((n, _LAGS)), (variance, variance))

    def weigh(self, parents: Array, weight: Array) -> "ChainGenealogy":
        """Add a stage whose chains start from the chains `parents`. `weight` sums to 1."""
        chains, before = len(parents), self.excess[parents]
        excess = weight.reshape(chains, -1).sum(axis=1) - 1 / chains
        own = float(excess @ excess) * chains / max(chains - 1, 1)
        shared = 2 * float(excess @ before.sum(axis=1))
        return ChainGenealogy(
            np.column_stack([np.arange(chains), self.labels[parents, : _GENERATIONS - 1]]),
            np.column_stack([excess, before[:, :-1]]),
            (self.variances[0] + own + shared, self.variances[1] + own),
        )

    @property
    def se(self) -> float:
        """The standard error of log Z."""
        return math.sqrt(max(self.variances))

    def families(self, fewest: int) -> Array:
        """Label each chain by its earliest ancestor that leaves `fewest` effective families."""
        for labels in self.labels.T[::-1]:
            sizes = np.bincount(labels)
            if len(labels) ** 2 >= fewest * (sizes @ sizes):
                return labels
        return self.labels[:, 0]


def pool_lineages(lineages: Sequence[Lineage]) -> tuple[Estimate, Weighted]:
    """Return log Z with its verdict, and the weights clustered by first ancestor.

    If no chain resampled, the particles are independent and are judged as importance weights.
    Otherwise ``ess`` is that of independent weights that would give the same error.
    """
    log_weight = np.stack([lineage.log_weight for lineage in lineages])
    if not any(lineage.resampled for lineage in lineages):
        weighted = Weighted(log_weight)
        return mean_weight(weighted), weighted
    variance = np.array([lineage.variance for lineage in lineages])
    noise = sum(lineage.noise for lineage in lineages)
    dof = max(2 * float(variance.sum()) ** 2 / noise, 1.0) if noise > 0 else math.inf
    pooled = pool_chains(
        Weighted(log_weight).chain_log_z, np.sqrt(variance), min(dof, log_weight.size)
    )
    k, problems = _weight_verdict([lineage.extremes for lineage in lineages])
    estimate = replace(
        pooled,
        ess=1 / (pooled.se**2 + 1 / log_weight.size),
        problems=_ancestor_problems(lineages) + problems + pooled.problems,
        pareto_k=k,
        draws=log_weight.size,
    )
    roots = np.stack([lineage.root for lineage in lineages])
    return estimate, Weighted(log_weight, roots, interacting=True)


def _ancestor_problems(lineages: Sequence[Lineage]) -> tuple[str, ...]:
    total = sum(lineage.ancestors for lineage in lineages)
    if total >= max(MIN_ANCESTORS, MIN_CHAIN_ANCESTORS * len(lineages)):
        return ()
    return (
        Problem(
            "few_ancestors",
            "Few ancestors survive: the particles of a chain descend from only "
            f"{total / len(lineages):.1f} of its first ones, in effect. The early steps are barely "
            "sampled, and the standard errors hold only if the target forgets them. Use more "
            "draws, a better proposal, or adaptive systematic resampling.",
        ),
    )


def _weight_verdict(chains: Sequence[_Extremes]) -> tuple[float, tuple[str, ...]]:
    """Return the Pareto k of all weights that were resampled, and their problems."""
    problems = []
    tail = _largest(np.concatenate([chain.tail for chain in chains]))
    count = sum(chain.count for chain in chains)
    quartics = sum(chain.quartics for chain in chains)
    dof = 2 * sum(chain.squares for chain in chains) ** 2 / quartics if quartics else math.inf
    k = pareto_k(tail, count)
    if heavy_tailed(k, tail.max(), dof, count):
        problems.append(
            Problem(
                "heavy_tail",
                f"The weights between resamplings are heavy-tailed (Pareto k = {k:.2f}, above "
                f"{MAX_PARETO_K}), so the standard error is too low. Use a wider proposal.",
            )
        )
    least = sum(chain.least_ess for chain in chains if chain.count)
    if least < MIN_ESS:
        problems.append(
            Problem(
                "low_ess",
                f"The effective sample size fell to {least:.1f} over all chains, below {MIN_ESS}, "
                "so the later particles have few ancestors. Use more draws, or a proposal closer "
                "to the target at the step where the ESS is least (see the stages group).",
            )
        )
    return k, tuple(problems)
