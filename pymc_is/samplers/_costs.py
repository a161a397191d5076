"""Guess whether Hamiltonian chains on all variables are sooner than integrating some out.

The guesses count work, so that a seeded run stays reproducible.
"""

import math

from pymc_is.core.auto._policy import Policy
from pymc_is.latent._dynamics import dynamics_of
from pymc_is.latent._marginal import structure_of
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
    is_benign = not kinds.isdisjoint({"exact", "blocks", "concave"})
    return policy.trial_evaluations if is_benign else math.inf
