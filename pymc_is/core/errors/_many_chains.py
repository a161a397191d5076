"""The checks of many short, independent Markov chains, and of a bridge that starts from them."""

import math

import numpy as np
from scipy import special

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import (
    CHAIN_TEST_LEVEL,
    DRIFT_Z,
    MAX_STUCK_MASS,
    MAX_TRIES,
    MIN_ESS_PER_CHAIN,
    MIN_OVERLAP,
)
from pymc_is.core.errors._averages import standard_error
from pymc_is.core.errors._codes import Problem

_ADVICE = "Reparametrise the model."
#: Values count as at most so many interquartile ranges from the median, which is four normal sds.
#: A visit to a long tail then weighs less than a chain that stays away.
_REACH = 3.0


def chain_verdict(states: Particles) -> tuple[float, tuple[str, ...]]:
    """Return the least ESS of ``(chain, state, ...)`` states, and what is wrong with them.

    The ESS is that which the spread of the chains' means shows. One chain that stays elsewhere, in
    any coordinate or in its density, makes it low.
    """
    chains, length = states.log_target.shape
    columns = (
        _halves_and_variance(states.points),
        _halves_and_variance(states.log_target[..., None]),
    )
    early, late, variance = (np.concatenate(each, axis=-1) for each in zip(*columns, strict=True))
    between = ((early + late) / 2).var(axis=0, ddof=1)
    ess = min(chains / float((between / (variance + 1e-300)).max() + 1e-300), chains * length)
    problems = []
    if ess < MIN_ESS_PER_CHAIN * chains:
        text = f"{chains} Hamiltonian chains are together worth only {ess:.0f} draws."
        problems.append(Problem("poor_mixing", f"{text} {_ADVICE}"))
    change = late - early
    limit = -special.stdtrit(chains - 1, CHAIN_TEST_LEVEL / 2 / len(variance))
    if (np.abs(change.mean(axis=0)) > limit * change.std(axis=0, ddof=1) / chains**0.5).any():
        text = "The Hamiltonian chains were still drifting."
        problems.append(Problem("not_stationary", f"{text} {_ADVICE}"))
    return ess, tuple(problems)


def lingering_share(divergences: Array) -> float:
    """Return the share of the ``(chain, move)`` moves that diverged after another that did."""
    return float(((divergences[:, 1:] > 0) & (divergences[:, :-1] > 0)).mean())


def divergence_problems(divergences: Array) -> tuple[str, ...]:
    """Judge the ``(chain, move)`` numbers of tries that diverged.

    A chain whose moves diverge again and again is in the neck of a funnel. Chains enter a neck too
    seldom, so several times the mass that they show there may lie beyond.
    """
    lingering = lingering_share(divergences)
    if count := np.count_nonzero(divergences == MAX_TRIES):
        text = f"{count} trajectories diverged even with tiny steps"
    elif lingering > MAX_STUCK_MASS:
        text = f"The chains spent {lingering:.1%} of their time where move after move diverged"
    else:
        return ()
    return (Problem("divergences", f"{text}, so mass may be missing. {_ADVICE}"),)


def _halves_and_variance(values: Array) -> tuple[Array, Array, Array]:
    """Return each chain's mean over each half of its states, and the variance of them all."""
    half, some = values.shape[1] // 2, np.concatenate(values[:, :: max(values.shape[1] // 4, 1)])
    low, middle, high = np.sort(some, axis=0)[np.arange(1, 4) * len(some) // 4]
    reach = np.where(high > low, _REACH * (high - low), np.inf)
    means, squares = np.empty((2, len(values), values.shape[2])), np.zeros(values.shape[2])
    for chain, own in enumerate(values):
        offsets = np.clip(own[-2 * half :] - middle, -reach, reach)
        means[:, chain] = offsets.reshape(2, half, -1).mean(axis=1)
        squares += np.einsum("ij,ij->j", offsets, offsets)
    variance = squares / (2 * half * len(values)) - np.square(means.mean(axis=(0, 1)))
    return means[0], means[1], variance


def sides_problems(forward: Array, backward: Array) -> tuple[str, ...]:
    """Judge the ``(chain, path)`` log weights of a bridge's two sides, taken relative to log Z.

    A bridge gives the same Z whatever weight it is centred on, if the chains follow the target.
    """
    overlap = min(special.expit(forward).sum(), special.expit(-backward).sum())
    if overlap < MIN_OVERLAP:
        text = f"In effect only {overlap:.0f} trajectories join the posterior to the fit to it."
        return (Problem("poor_overlap", f"{text} {_ADVICE}"),)
    (low, low_parts), (high, high_parts) = (_bridge(forward - x, backward - x) for x in (-1, 1))
    gap, se = high - low + 2, float(standard_error(high_parts - low_parts)[0])
    if abs(gap) > max(DRIFT_Z * se, MAX_STUCK_MASS):
        text = f"Two bridges from the same Hamiltonian chains differ by {abs(gap):.2g} in log Z."
        return (Problem("not_stationary", f"{text} {_ADVICE}"),)
    return ()


def _bridge(forward: Array, backward: Array) -> tuple[float, Array]:
    """Return the log Z of the bridge that is centred on a weight of 1, and each chain's part."""
    above, below = special.expit(forward).mean(axis=1), special.expit(-backward).mean(axis=1)
    return math.log(above.sum() / below.sum()), above / above.sum() - below / below.sum()
