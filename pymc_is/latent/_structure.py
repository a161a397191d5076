"""Find which variables of a model can be integrated out, and by what method."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_is._compat._state import building_graphs
from pymc_is.compiler.tape._concavity import is_concave
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._dependence import degrees, dependents, opaque_to
from pymc_is.compiler.tape._node import Node, const, ordered
from pymc_is.compiler.tape._reverse import NoDerivative
from pymc_is.core._protocols import Array
from pymc_is.latent._discrete import Enumeration
from pymc_is.latent._estimators import LATTICE_SIZE
from pymc_is.latent._factors import factorized, forms_paths, with_sparse_designs
from pymc_is.latent._linear import centred, is_normal
from pymc_is.latent._nodes import Unsuitable
from pymc_is.latent._parameter_checks import without_idle_checks
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._ranges import finite_states, is_unbounded_count

#: The fewest coordinates worth integrating out: exactly or in blocks, and by annealing.
FEWEST_LATENT, _FEWEST_COUPLED = 8, 20
#: The fewest independent ones that may each have several modes, whose numbers multiply.
FEWEST_RUGGED = 5
#: The most global coordinates. They have no gradient, so with more the joint method does better.
_MOST_GLOBAL = 60
#: Where the sums over unbounded counts may be cut. Each is checked by the next.
CUTS = 32, 96, 320, 1024
#: A method is preferred to another unless it leaves this many more global coordinates.
_HANDICAP = {
    "exact": 0,
    "blocks": 2,
    "few": 2,
    "concave": 20,
    "additive": 25,
    "coupled": 30,
    "chain": 35,
}


class LatentPlan(NamedTuple):
    """The names of the latent variables: those that are summed out, and the continuous ones.

    The sum over an unbounded count ends before the `cut`.
    """

    discrete: tuple[str, ...]
    continuous: tuple[str, ...]
    cut: int = CUTS[0]

    @property
    def names(self) -> tuple[str, ...]:
        """All of them."""
        return self.discrete + self.continuous


class Structure:
    """The tape of a model's terms, with a flat input for each variable.

    Attributes
    ----------
    inputs, terms : dict
        The nodes, by name.
    parents : dict
        The variables that must be global if a variable is, since its prior depends on them.
    states : dict
        The values that each discrete variable can take, if they are known and finite.
    counts : set
        The discrete variables that are unbounded counts.
    """

    def __init__(self, compiled: CompiledModel):
        graph = compiled.graph
        if compiled.remedy.backend:
            raise Unsuitable("the density has to be left to PyTensor's own backend")
        with building_graphs():
            found = {
                n: finite_states(s.rv, graph.random) for n, s in graph.sites.items() if s.discrete
            }
        traced = compiled.tape
        if traced is None:
            raise Unsuitable("the shapes in the model vary from point to point")
        self.inputs = dict(zip(graph.sites, traced[0], strict=True))
        simplified = without_idle_checks(with_sparse_designs(traced[1]))
        self.terms = dict(zip(graph.terms, simplified, strict=True))
        self.states = {name: states for name, states in found.items() if states}
        self.discrete = set(found)
        self.counts = {name for name in found if is_unbounded_count(graph.sites[name].rv)}
        self.unbounded = {name for name, site in graph.sites.items() if not site.links}
        self.parents = {name: set(graph.lineage([name])) - {name} for name in graph.sites}
        self._found: dict[tuple[str, ...], list[tuple[str, LatentPlan, list[str]]]] = {}

    def size(self, names: Collection[str]) -> int:
        """Return the number of coordinates of some variables."""
        return sum(self.inputs[name].size for name in names)

    def nodes(self, names: Sequence[str]) -> list[Node]:
        """Return the inputs of some variables."""
        return [self.inputs[name] for name in names]

    def by_variable(self, values: Array) -> list[Array]:
        """Split the last axis of an array, which runs over the whole model's coordinates."""
        ends = np.cumsum([x.size for x in self.inputs.values()])
        return np.split(values, ends[:-1], axis=-1)

    def columns(self, names: Sequence[str]) -> Array:
        """Return the places of some variables among the whole model's coordinates."""
        every = self.by_variable(np.arange(self.size(self.inputs)))
        by_name = dict(zip(self.inputs, every, strict=True))
        return np.concatenate([by_name[name] for name in names])

    def closed(self, names: Collection[str]) -> tuple[str, ...]:
        """Return those of `names` on which the prior of no other variable depends."""
        needed = set().union(*(each for name, each in self.parents.items() if name not in names))
        return tuple(name for name in self.inputs if name in names and name not in needed)

    def enumeration(
        self, factors: Sequence[Node], names: Sequence[str], cut: int = CUTS[0]
    ) -> Enumeration:
        """Return the sum over some discrete variables."""
        states = {self.inputs[name]: self.states.get(name, range(cut)) for name in names}
        return Enumeration(factors, states)

    def is_summable(self, name: str) -> bool:
        """Say whether a variable is discrete, with values that can be listed."""
        return name in self.states or name in self.counts

    def _visible(self, factors: Sequence[Node], kept: Collection[str]) -> list[str]:
        """List the variables that may be latent, largest first and else in reverse order."""
        hidden = opaque_to(factors)
        names = [n for n, x in self.inputs.items() if x.size and x not in hidden and n not in kept]
        return sorted(names, key=lambda name: self.inputs[name].size)[::-1]

    def plan_for(self, names: Sequence[str], kept: Collection[str]) -> LatentPlan:
        """Return the plan for variables that the user chose, or say why there is none."""
        hidden = opaque_to(self.terms.values())
        for name in names:
            children = [n for n in self.inputs if n not in names and name in self.parents[n]]
            if children:
                raise Unsuitable(
                    f"the prior of {children[0]!r} depends on {name!r}. Name both, or neither"
                )
            if name in kept:
                raise Unsuitable(f"the proposal covers {name!r}. Leave it out of one or the other")
            if name in self.discrete and not self.is_summable(name):
                raise Unsuitable(f"{name!r} is discrete, but has no fixed bounds and is no count")
            if self.inputs[name] in hidden:
                raise Unsuitable(f"{name!r} enters a scan, a black-box Op or a factorised matrix")
        names = [name for name in names if self.inputs[name].size]
        discrete = tuple(name for name in names if name in self.discrete)
        return LatentPlan(discrete, tuple(name for name in names if name not in discrete))

    def coefficients(self, indicators: Collection[str]) -> LatentPlan:
        """Return the plan that leaves little but `indicators` and scales, or say why there is none.

        It takes the unbounded variables: those that are jointly normal if they are the most.
        """
        if others := sorted(self.discrete - set(indicators)):
            raise Unsuitable(f"{others[0]!r} is discrete, and not a Bernoulli variable")
        terms = list(self.terms.values())
        free = [name for name in self._visible(terms, indicators) if name in self.unbounded]
        factors = factorized(terms, self.nodes(free))
        normal, every = (self.closed(x) for x in (next(self._continuous(factors, free))[1], free))
        if not every:
            raise Unsuitable("no unbounded variable enters the density in a way that allows it")
        return LatentPlan((), normal if 2 * self.size(normal) > self.size(every) else every)

    def plans(self, kept: Collection[str] = ()) -> list[LatentPlan]:
        """Return the choices of latent variables that are worth trying, best first."""
        scores: dict[LatentPlan, int] = {}
        for kind, plan, left in self._candidates(tuple(kept)):
            if kind == "exact" or self._has_continuous(left):
                scores.setdefault(plan, self.size(left) + _HANDICAP[kind])
        return sorted(scores, key=scores.__getitem__)

    def lacks_only_a_global(self) -> bool:
        """Say whether blocks or a chain lack only a continuous global to be integrated out."""
        kinds = {kind for kind, _, left in self._candidates(()) if not self._has_continuous(left)}
        return not self.plans() and not kinds.isdisjoint({"blocks", "chain"})

    def kinds(self, plan: LatentPlan) -> set[str]:
        """Return the kinds of method that serve a plan. A mere "chain" is worth only a grid."""
        return {kind for kind, each, _ in self._candidates(()) if each == plan}

    def largest_alone(self, plan: LatentPlan) -> LatentPlan | None:
        """Return the plan for its one large continuous variable alone, if there is just one."""
        large = [name for name in plan.continuous if self.size([name]) >= FEWEST_LATENT]
        names = (*plan.discrete, *large)
        is_proper = len(large) == 1 < len(plan.continuous) and set(self.closed(names)) == set(names)
        return plan._replace(continuous=tuple(large)) if is_proper else None

    def _has_continuous(self, names: Collection[str]) -> bool:
        return self.size(set(names) - self.discrete) > 0

    def _candidates(self, kept: tuple[str, ...]) -> list[tuple[str, LatentPlan, list[str]]]:
        """List each kind of method that would serve, with its plan and the variables left."""
        if kept not in self._found:
            self._found[kept] = [each for each in self._choices(kept) if self._is_worth(*each)]
        return self._found[kept]

    def _choices(self, kept: Collection[str]) -> Iterator[tuple[str, LatentPlan, list[str]]]:
        terms = list(self.terms.values())
        options: list[tuple[tuple[str, ...], list[Node]]] = [((), terms)]
        for name in self._visible(terms, kept):
            if self.is_summable(name) and self.size([name]) >= FEWEST_LATENT:
                with suppress(Unsuitable):
                    names = (*options[-1][0], name)
                    enumeration = self.enumeration(terms, names)
                    options[1:] = [(names, enumeration.summed(const(0.0)).factors)]
        for discrete, factors in options:
            smooth = [name for name in self._visible(factors, kept) if name not in self.discrete]
            factors = factorized(factors, self.nodes(smooth))
            for kind, chosen in self._continuous(factors, smooth):
                latent = self.closed((*discrete, *chosen))
                plan = LatentPlan(discrete, tuple(name for name in latent if name not in discrete))
                yield kind, plan, [name for name in self.inputs if name not in latent]

    def _is_worth(self, kind: str, plan: LatentPlan, left: list[str]) -> bool:
        if self.size(left) > _MOST_GLOBAL or not set(plan.discrete).isdisjoint(left):
            return False
        if kind == "exact":
            return self.size(plan.names) >= FEWEST_LATENT
        fewest = {"blocks": FEWEST_LATENT, "chain": FEWEST_LATENT, "few": FEWEST_RUGGED}
        return self.size(plan.continuous) >= fewest.get(kind, _FEWEST_COUPLED)

    def _continuous(self, factors: list[Node], names: list[str]) -> Iterator[tuple[str, list[str]]]:
        """Yield kinds of method, each with as many of the variables `names` as it can serve."""
        normal: list[str] = []
        for name in names:
            if is_normal(factors, self.nodes([*normal, name])):
                normal.append(name)
        yield "exact", normal
        large = [name for name in names if self.size([name]) >= FEWEST_LATENT]
        for name in [] if large else names[:1]:
            x = self.inputs[name]
            is_rugged = x.size >= FEWEST_RUGGED and not is_concave(factors, [x])
            if is_rugged and Coupling(factors, [x]).count == x.size:
                yield "few", [name]
        if set(large) <= set(normal):
            return
        blocks: list[str] = []
        for name in large:
            sizes = Coupling(factors, self.nodes([*blocks, name])).sizes
            if sizes.max() <= LATTICE_SIZE and len(sizes) >= FEWEST_LATENT:
                blocks.append(name)
        yield "blocks", blocks
        for kind, chosen in (("additive", large[:1]), ("coupled", large)):
            for name in [name for name in names if name not in chosen]:
                is_last = self.size(self.inputs) == self.size([*chosen, name])
                if not is_last and _adds(factors, self.inputs[name], self.nodes(chosen)):
                    chosen = [*chosen, name]
            yield ("concave" if is_concave(factors, self.nodes(chosen)) else kind), chosen
        if not blocks and _is_rugged_chain(factors, self.inputs[large[0]]):
            yield "chain", large[:1]


def _is_rugged_chain(factors: Sequence[Node], x: Node) -> bool:
    """Say whether `x` or its running sums form chains, which may have several modes."""
    if is_concave(factors, [x]):
        return False
    with suppress(NoDerivative):
        if found := centred(factors, [x]):
            factors, x = factorized(found.reduction.factors, [found.sums]), found.sums
    return forms_paths(Coupling(factors, [x]))


def _adds(factors: Sequence[Node], x: Node, others: Sequence[Node]) -> bool:
    """Say whether `x` meets the `others` only by being added to them, as a location does."""
    theirs, degree = dependents(factors, others), degrees(factors, [x])
    meetings = [
        (node, degree[arg])
        for node in ordered(factors)
        if node in theirs
        for arg in node.args
        if degree[arg] and arg not in theirs
    ]
    adding = ("add", "sub", "concat", "scatter")
    return bool(meetings) and all(node.op in adding and own == 1 for node, own in meetings)
