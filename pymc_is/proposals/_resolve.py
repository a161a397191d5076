"""From what a user gives as `proposal` to a `Proposal`."""

from typing import Any

import numpy as np

from pymc_is._checks import check_choice
from pymc_is._compat._arviz import is_result
from pymc_is.core._protocols import Proposal, Runner
from pymc_is.core.mixtures._transport import Transported
from pymc_is.core.modes._known_mode import OnlyMode
from pymc_is.core.proposals._iterated_weighting import IteratedWeighting
from pymc_is.model._compiled import CompiledModel
from pymc_is.proposals._approximation import approximation_proposal, is_approximation
from pymc_is.proposals._declared import declared_part, declared_proposal
from pymc_is.proposals._fitted import adaptive_proposal, laplace_proposal, result_proposal
from pymc_is.proposals._mixture import MixtureProposal, mix_proposals
from pymc_is.proposals._prior import prior_proposal


def resolve_proposal(
    spec: Any, compiled: CompiledModel, runner: Runner, mode: OnlyMode | None = None
) -> Proposal:
    """Build the proposal that `spec` stands for. A fit starts from `mode`, if that is known."""
    if isinstance(spec, str):
        check_choice("proposal", spec, ("adaptive", "laplace", "prior"))
        if spec == "prior":
            return prior_proposal(compiled, strict=True)
        if mode and spec == "laplace":
            return Transported(mode.mixture, mode.maps)
        if mode:
            fit = IteratedWeighting(mode.mixture, mode.maps, runner)
            return fit.adapt(*mode.target_for(0), effort=1).proposal
        return (adaptive_proposal if spec == "adaptive" else laplace_proposal)(compiled, runner)
    if is_result(spec):
        return result_proposal(spec, compiled, runner)
    if isinstance(spec, MixtureProposal):
        used = [
            (part, share) for part, share in zip(spec.parts, spec.weights, strict=True) if share
        ]
        parts = [resolve_proposal(part, compiled, runner, mode) for part, _ in used]
        return mix_proposals(parts, [share for _, share in used], compiled, runner.rng())
    if is_approximation(spec):
        return approximation_proposal(spec, compiled, runner)
    return declared_proposal(spec, compiled, runner.rng())


def covered_by(spec: Any, compiled: CompiledModel) -> set[str] | None:
    """Return the variables that a proposal must draw itself, or None if it is just the prior."""
    if isinstance(spec, MixtureProposal):
        parts = [covered_by(part, compiled) for part in spec.parts]
        return set().union(*filter(None, parts)) if any(x is not None for x in parts) else None
    if isinstance(spec, str) or is_result(spec):
        return None if isinstance(spec, str) and spec == "prior" else set()
    if is_approximation(spec):
        return set(compiled.graph.sites)
    return set(declared_part(spec, compiled, np.random.default_rng(0)).names) or None


def is_fitted(spec: Any) -> bool:
    """Say whether `spec` stands for a proposal of ours that can draw Sobol points."""
    if isinstance(spec, MixtureProposal):
        return any(map(is_fitted, spec.parts))
    return is_result(spec) or (isinstance(spec, str) and spec != "prior")
