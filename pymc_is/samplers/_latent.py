"""From what a user gives as `latent` to a marginal model that is ready, if one can be had."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from pymc_is.core._protocols import Runner
from pymc_is.latent._marginal import MarginalModel, structure_of
from pymc_is.latent._nodes import Unsuitable
from pymc_is.latent._structure import FEWEST_LATENT, LatentPlan
from pymc_is.latent._tuning import Prepared, prepare
from pymc_is.model._compiled import CompiledModel, suggest
from pymc_is.proposals._prior import prior_proposal

Latent: TypeAlias = str | Sequence[str] | None
_MOST_PLANS = 2


def latent_names(latent: Any, compiled: CompiledModel) -> tuple[str, ...] | None:
    """Return the checked names in `latent`, or None if the choice is ours."""
    if latent is None:
        return None
    if isinstance(latent, str) or hasattr(latent, "owner"):
        latent = [latent]
    if not isinstance(latent, Iterable):
        raise TypeError(
            "`latent` must be a list of names, None to have them found, or () for none, not "
            f"{latent!r}."
        )
    graph, names = compiled.graph, list[Any](getattr(each, "name", each) for each in latent)
    for name in names:
        if not isinstance(name, str) or name not in graph.sites:
            behind = graph.parents([graph.derived[name]]) if str(name) in graph.derived else ()
            advice = f"It is made from {', '.join(map(repr, behind))}."
            raise ValueError(
                f"`latent` has {name!r}, which is not a free variable of the model. "
                + (advice if behind else suggest(name, graph.sites))
            )
    return tuple(name for name in graph.sites if name in names)


def refusal(names: Sequence[str], reason: object) -> str:
    """Return the sentence that says why some variables were not integrated out."""
    return f"Could not integrate out {', '.join(map(repr, names))}: {reason}."


def _plans(
    compiled: CompiledModel, names: tuple[str, ...] | None, kept: Collection[str]
) -> list[LatentPlan]:
    if names:
        return [structure_of(compiled).plan_for(names, kept)]
    large = compiled.size >= FEWEST_LATENT
    if names == () or not large or compiled.backend != "native":
        return []
    return structure_of(compiled).plans(kept)[:_MOST_PLANS]


def marginals(
    compiled: CompiledModel,
    names: tuple[str, ...] | None,
    runner: Runner,
    history: list[str],
    *,
    kept: Collection[str] = (),
    exact: bool = False,
) -> Iterator[Prepared]:
    """Yield ready marginal models, best first, and say in `history` which were set aside.

    The variables `kept` stay global, and with `exact` an estimate must have no noise. Where the
    user gave the `names`, a failure is an error.
    """
    plans: list[LatentPlan] = []
    try:
        plans = _plans(compiled, names, kept)
    except Unsuitable as reason:
        if names:
            raise ValueError(refusal(names, reason)) from None
    for plan in plans:
        try:
            marginal = MarginalModel(compiled, plan)
            if exact and not marginal.is_exact:
                raise Unsuitable("this sampler needs them to be normal or discrete")
            rng = runner.rng()
            yield prepare(marginal, prior_proposal(marginal, rng), rng, runner.cores)
        except Unsuitable as reason:
            if names:
                advice = " Name others in `latent`, or none with latent=()."
                raise ValueError(refusal(names, reason) + advice) from None
            history.append(refusal(plan.names, reason))
