"""A mean over a proposal's draws divided by a mean over Markov chains: its error and checks."""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import (
    MAX_STUCK_CORRELATION,
    MAX_STUCK_MASS,
    MIN_ESS,
    MIN_OVERLAP,
    TAIL_DRIFT_Z,
)
from pymc_is.core.errors._averages import standard_error
from pymc_is.core.errors._checks import precision_problems
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.weights._log_weights import log_mean_exp, normalize


class Ratio(NamedTuple):
    """The log of the ratio, its denominator, and the error that each side alone would give."""

    estimate: Estimate
    retained: float
    draws_se: float
    chains_se: float


def ratio_of_sides(log_means: Array, drawn: Estimate, halves: Array, group: Array) -> Ratio:
    """Divide the mean of independent groups of draws by the mean term of Markov chains.

    `drawn` describes all the draws. `halves` holds each chain's mean term, at most 1, over the
    first and the second half of its states, and `group` the group from which it started.
    """
    retained, groups = float(halves.mean()), len(log_means)
    relative = halves / retained

    def by_group(values: Array) -> Array:
        return np.bincount(group, values - values.mean(), groups) / len(values)

    above, below = normalize(log_means) - 1 / groups, by_group(relative.mean(axis=1))
    se, dof = map(float, standard_error(above - below))
    problems = precision_problems(se)
    overlap = len(halves) / np.square(relative.mean(axis=1)).mean()
    if drawn.ess < MIN_ESS or overlap < min(MIN_OVERLAP, len(halves) / 2):
        problems += (
            Problem(
                "poor_overlap",
                f"The posterior and the proposal fitted to it overlap poorly: in effect only "
                f"{min(drawn.ess, overlap):.0f} draws lie in both. Reparametrise the model.",
            ),
        )
    change = relative[:, 0] - relative[:, 1]
    is_drifting = abs(change.mean()) > TAIL_DRIFT_Z * standard_error(by_group(change))[0] + 1e-9
    (first, lasting), (_, second) = np.cov(relative.T)
    is_stuck = lasting > max(MAX_STUCK_CORRELATION * math.sqrt(first * second), MAX_STUCK_MASS, se)
    if is_drifting or is_stuck:
        problems += (
            Problem(
                "poor_mixing",
                f"Markov chains put {1 - retained:.1%} of the posterior beyond the proposal's "
                "reach, but move there too slowly to measure it. Reparametrise the model.",
            ),
        )
    # The draws are a blend of both sides' own, in these proportions.
    excess = 1 - halves.mean(axis=1)
    ess = 1 / (retained**2 / drawn.ess + float(excess @ excess) / len(excess) ** 2)
    value = log_mean_exp(log_means) - math.log(retained)
    estimate = Estimate(value, se, ess, problems, dof=dof, draws=drawn.draws)
    return Ratio(estimate, retained, *(float(standard_error(each)[0]) for each in (above, below)))
