"""Guess whether Hamiltonian chains on all variables are sooner than integrating some out.

The guesses count work, so that a seeded run stays reproducible.
"""

import math

from pymc_is.core.auto._policy import Policy
from pymc_is.latent._dynamics import dynamics_of
from pymc_is.latent._efforts import efforts
from pymc_is.latent._marginal import MarginalModel, structure_of
from pymc_is.latent._nodes import Unsuitable
from pymc_is.latent._structure import LatentPlan
from pymc_is.model._compiled import CompiledModel


def trial_evaluations(joint: CompiledModel, plan: LatentPlan, policy: Policy) -> float:
    """Return the gradients that chains may take before `plan` gets its turn, which may be none."""
    structure = structure_of(joint)
    kinds, left = structure.kinds(plan), joint.size - structure.size(plan.names)
    if "exact" in kinds and left <= policy.max_weighted_size:
        return 0
    dynamics = dynamics_of(joint) if joint.size > policy.max_weighted_size else None
    if dynamics is None or not dynamics.is_complete:
        return 0
    if dynamics.preconditioner and dynamics.layout.is_centred:  # a scale of so many moves slowly
        return 0
    if kinds.isdisjoint({"exact", "blocks", "concave"}):
        return math.inf
    seconds = policy.chain_evaluations * dynamics.seconds
    if seconds > policy.marginal_seconds and seconds > _marginal_seconds(joint, plan, policy):
        return 0
    if left > policy.max_weighted_size:  # they have no gradient, and may be as hard as the whole
        return max(policy.trial_evaluations, policy.marginal_seconds / dynamics.seconds)
    return policy.trial_evaluations


def _marginal_seconds(joint: CompiledModel, plan: LatentPlan, policy: Policy) -> float:
    least, per_global = policy.marginal_evaluations
    evaluations = least + per_global * (joint.size - structure_of(joint).size(plan.names))
    return policy.marginal_seconds + evaluations * estimate_seconds(joint, plan)


def estimate_seconds(joint: CompiledModel, plan: LatentPlan) -> float:
    """Guess the time for one estimate of a plan's integral, without compiling it."""
    try:
        marginal = MarginalModel(joint, plan)
    except Unsuitable:
        return math.inf
    return marginal.seconds_for(list(efforts(marginal))[:2][-1])  # the least is seldom enough
