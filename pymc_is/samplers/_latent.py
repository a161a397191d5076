"""The keyword `latent`, and the ways to integrate variables out that follow from it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from pymc_is.core._protocols import Proposal
from pymc_is.core.modes._known_mode import OnlyMode
from pymc_is.latent._marginal import MarginalModel, structure_of
from pymc_is.latent._nodes import Unsuitable, refusal
from pymc_is.latent._structure import CUTS, FEWEST_LATENT, FEWEST_RUGGED, LatentPlan
from pymc_is.model._compiled import CompiledModel, suggest
from pymc_is.proposals._resolve import covered_by, resolve_proposal
from pymc_is.runtime._run import Run

Latent: TypeAlias = str | Sequence[str] | None
Names: TypeAlias = tuple[str, ...] | None
#: A second plan is tried only if it leaves so few global coordinates. They have no gradient.
_MOST_GLOBAL_LATER = 30
#: A chain that may have several modes goes on a grid first, unless it has more values than this.
_LONGEST_GRID_FIRST = 128


class Way(NamedTuple):
    """A marginal model to try: on a grid, or about the mode. A grid may be `in_reserve`."""

    marginal: MarginalModel
    on_grid: bool = False
    in_reserve: bool = False


def latent_names(latent: Any, compiled: CompiledModel) -> Names:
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


def latent_plans(
    compiled: CompiledModel, names: Names, proposal: Any, sums_counts: bool = False
) -> list[LatentPlan]:
    """List the choices of latent variables. Those that `proposal` covers stay global.

    So do unbounded counts that are not named, unless the caller `sums_counts`.
    """
    is_promising = compiled.size > FEWEST_RUGGED and compiled.backend == "native"
    if names == () or not (names or is_promising):
        return []
    kept = covered_by(proposal, compiled)
    if names:
        try:
            return [structure_of(compiled).plan_for(names, kept or ())]
        except Unsuitable as reason:
            raise ValueError(refusal(names, reason)) from None
    if kept is None:
        return []
    sizes = [x.slice.stop - x.slice.start for x in compiled.variables if x.name not in kept]
    if sum(sizes) >= FEWEST_RUGGED:
        with suppress(Unsuitable):
            structure = structure_of(compiled)
            plans = structure.plans(kept if sums_counts else [*kept, *sorted(structure.counts)])
            fewest = compiled.size - _MOST_GLOBAL_LATER
            return plans[:1] + [plan for plan in plans[1:2] if structure.size(plan.names) >= fewest]
    return []


def ways_of(compiled: CompiledModel, plan: LatentPlan, is_given: bool) -> Iterator[Way]:
    """Yield the ways to carry out a plan, in the order in which to try them.

    Unless the plan `is_given` by the user, a grid may leave its small variables global.
    """
    if not structure_of(compiled).counts.isdisjoint(plan.discrete):
        yield from (
            Way(MarginalModel(compiled, plan._replace(cut=x))) for x in _cuts(compiled, plan)
        )
        return
    own = MarginalModel(compiled, plan)
    integrator = own.integrator
    if own.is_exact:
        yield Way(own)
        # Rounding can spoil the factor of a location together with the values that it shifts.
        if not is_given and (alone := structure_of(compiled).largest_alone(plan)):
            yield Way(MarginalModel(compiled, alone))
        return
    is_short = integrator.method == "annealing" and integrator.start_size <= _LONGEST_GRID_FIRST
    is_kinked = integrator.method == "lattice" and integrator.has_kinks
    is_doubtful = is_kinked or (is_short and not integrator.is_proved)
    if is_doubtful and (gridded := _for_grid(own, is_given)):
        yield Way(gridded, on_grid=True)
        yield Way(own)
        return
    if structure_of(compiled).kinds(plan) != {"chain"} or is_given:
        yield Way(own, in_reserve=integrator.suits_grid)
        if gridded := _for_grid(own, is_given):
            yield Way(gridded, on_grid=True)


def _cuts(compiled: CompiledModel, plan: LatentPlan) -> list[int]:
    """List the cuts of a sum over counts that lie above their initial values."""
    start, counts = compiled.initial_point(), structure_of(compiled).counts & set(plan.discrete)
    largest = max(start[each.slice].max() for each in compiled.variables if each.name in counts)
    if largest >= CUTS[-2]:
        raise Unsuitable(f"the counts are too large to sum, as they start above {CUTS[-2] - 1}")
    return [cut for cut in CUTS[:-1] if cut > min(2 * largest, CUTS[-2] - 1)]


def _for_grid(marginal: MarginalModel, is_given: bool) -> MarginalModel | None:
    if marginal.integrator.suits_grid:
        return marginal
    plan = None if is_given else structure_of(marginal.joint).largest_alone(marginal.plan)
    with suppress(Unsuitable):
        if plan and (alone := MarginalModel(marginal.joint, plan)).integrator.suits_grid:
            return alone
    return None


def needs_padding(compiled: CompiledModel) -> bool:
    """Say whether a model is all blocks or chains, which may have several modes, and no more."""
    if compiled.size < FEWEST_LATENT or compiled.backend != "native" or compiled.is_concave:
        return False
    try:
        return structure_of(compiled).lacks_only_a_global()
    except Unsuitable:
        return False


def proposal_on(spec: Any, target: CompiledModel, mode: OnlyMode | None, run: Run) -> Proposal:
    """Resolve a proposal for one attempt."""
    is_laplace = isinstance(spec, str) and spec == "laplace"
    if is_laplace and not mode and isinstance(target, MarginalModel) and not target.plan.discrete:
        raise Unsuitable("the other variables then have no single peak for proposal='laplace'")
    return resolve_proposal(spec, target, run, mode)
