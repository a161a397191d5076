"""Guess whether latent variables are integrated out sooner than all are sampled jointly.

The guesses count work, so that a seeded run stays reproducible. The clock only rules out a joint
run for which the budget has no time.
"""

import math
from typing import NamedTuple

from pymc_is._budget import current_budget
from pymc_is.core.auto._policy import Policy
from pymc_is.core.modes._mode_search import LARGEST_SEARCH
from pymc_is.latent._marginal import MarginalModel
from pymc_is.model._compiled import CompiledModel

#: In a joint run, an evaluation takes so many times the density's seconds, as it has a gradient,
#: and then so many for each coordinate. To compile that gradient takes about a second.
_JOINT_FACTOR, _JOINT_COORDINATE, _COMPILING = 8, 7e-8, 1.0
#: The same for an estimate of the integral, and for each global coordinate.
_MARGINAL_FACTOR, _MARGINAL_COORDINATE = 2, 1e-6


class Allowance(NamedTuple):
    """The seconds that a marginal model may cost, before a joint run is the better bet."""

    seconds: float = math.inf
    expected_evaluations: float = 1.0
    patience: float = 1.0

    def estimate_seconds(self, marginal: MarginalModel) -> float:
        """Return the most seconds that one estimate of the integral may take."""
        each = self.seconds / self.expected_evaluations
        return (each - _MARGINAL_COORDINATE * marginal.size) / _MARGINAL_FACTOR

    def evaluations(self, marginal: MarginalModel) -> float:
        """Return the evaluations of a tuned model at which its run is given up."""
        each = _MARGINAL_FACTOR * marginal.seconds + _MARGINAL_COORDINATE * max(marginal.size, 1)
        return self.patience * self.seconds / each


def allowance_for(marginal: MarginalModel, policy: Policy) -> Allowance:
    """Return the guessed cost of a joint run, or an infinite one if it is not to be tried."""
    joint = marginal.joint
    if not _may_suit_chains(joint, policy):
        return Allowance()
    each = _JOINT_FACTOR * joint.seconds + _JOINT_COORDINATE * joint.size
    least, per_global = policy.marginal_evaluations
    seconds = policy.joint_evaluations * each + _COMPILING
    if seconds > current_budget().seconds_left:
        return Allowance()
    return Allowance(seconds, least + per_global * marginal.size, policy.patience)


def _may_suit_chains(joint: CompiledModel, policy: Policy) -> bool:
    is_continuous = not (joint.discrete.any() or joint.looped)
    return is_continuous and policy.max_weighted_size < joint.size <= LARGEST_SEARCH
