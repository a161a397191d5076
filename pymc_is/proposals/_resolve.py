"""From what a user gives as `proposal` to a `Proposal`."""

from typing import Any

from pymc_is._checks import check_choice
from pymc_is._compat._arviz import is_result
from pymc_is.core._protocols import Proposal, Runner
from pymc_is.model._compiled import CompiledModel
from pymc_is.proposals._approximation import approximation_proposal, is_approximation
from pymc_is.proposals._declared import declared_proposal
from pymc_is.proposals._fitted import adaptive_proposal, laplace_proposal, result_proposal
from pymc_is.proposals._mixture import MixtureProposal, mix_proposals
from pymc_is.proposals._prior import prior_proposal


def resolve_proposal(spec: Any, compiled: CompiledModel, runner: Runner) -> Proposal:
    """Build, and if need be fit, the proposal that `spec` stands for."""
    if isinstance(spec, str):
        check_choice("proposal", spec, ("adaptive", "laplace", "prior"))
        if spec == "prior":
            return prior_proposal(compiled, runner.rng(), strict=True)
        return (adaptive_proposal if spec == "adaptive" else laplace_proposal)(compiled, runner)
    if is_result(spec):
        return result_proposal(spec, compiled, runner)
    if isinstance(spec, MixtureProposal):
        used = [
            (part, share) for part, share in zip(spec.parts, spec.weights, strict=True) if share
        ]
        parts = [resolve_proposal(part, compiled, runner) for part, _ in used]
        return mix_proposals(parts, [share for _, share in used], compiled, runner.rng())
    if is_approximation(spec):
        return approximation_proposal(spec, compiled, runner)
    return declared_proposal(spec, compiled, runner.rng())


def is_fitted(spec: Any) -> bool:
    """Say whether `spec` stands for a proposal of ours that can draw Sobol points."""
    if isinstance(spec, MixtureProposal):
        return any(map(is_fitted, spec.parts))
    return is_result(spec) or (isinstance(spec, str) and spec != "prior")
