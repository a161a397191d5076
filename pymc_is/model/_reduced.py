"""A model without its unobserved leaves, and with small discrete variables pinned to values."""

from collections.abc import Collection
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_is._compat._state import building_graphs
from pymc_is.compiler import substitute
from pymc_is.core._protocols import Array, Rng
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._distributions import siblings
from pymc_is.model._graph import Graph, Site
from pymc_is.model._graph_utils import like, sources
from pymc_is.model._ranges import finite_states
from pymc_is.model._remedy import Remedy
from pymc_is.model.prior._redraw import exact_sources, redrawn
from pymc_is.model.prior._truncated import truncations
from pymc_is.model.prior._vague import may_be_rounded

#: The most combinations of discrete values that each get a fit of their own.
MOST_STRATA = 8
_AUXILIARY = "the seed of the noise"

#: Some variables, each with the values of its coordinates.
Pinned = tuple[tuple[str, tuple[int, ...]], ...]


class Restriction(NamedTuple):
    """The `leaves` to drop and the values to pin.

    An estimate with noise needs a continuous coordinate to vary over. Where none would be left, a
    model `is_padded` with a standard normal one, on which nothing depends.
    """

    leaves: tuple[str, ...] = ()
    pinned: Pinned = ()
    is_padded: bool = False

    @property
    def label(self) -> str:
        """The pinned values, as messages show them."""
        return ", ".join(
            f"{name} = {values[0] if len(values) == 1 else list(values)}"
            for name, values in self.pinned
        )


def unobserved_leaves(compiled: CompiledModel, kept: Collection[str]) -> tuple[str, ...]:
    """Return the variables, other than `kept`, that integrate to 1 as no data depend on them."""
    graph = compiled.graph
    evidence = [term for name, term in graph.terms.items() if name not in graph.sites]
    by_value = {site.value: name for name, site in graph.sites.items()}
    needed = {by_value[value] for value in sources(evidence, by_value)}
    if not needed:
        return ()
    free = [name for name in graph.sites if name not in graph.lineage(needed | set(kept))]
    drawn = exact_sources(compiled, free) if free else {}
    for name in free:
        site = graph.sites[name]
        is_delicate = truncations(site, graph) or (
            site.links and may_be_rounded(site, graph.random)
        )
        if name not in drawn or is_delicate or siblings(site.rv, graph.random):
            needed.add(name)
    staying = graph.lineage(needed | set(kept))
    return tuple(name for name in graph.sites if name not in staying)


def pinned_values(
    compiled: CompiledModel, left_out: Collection[str] = (), most: int = MOST_STRATA
) -> list[Pinned]:
    """List the joint values of the smallest discrete variables, up to `most` of them."""
    graph, options = compiled.graph, {}
    for variable in compiled.variables:
        site, size = graph.sites[variable.name], variable.slice.stop - variable.slice.start
        if not site.discrete or variable.name in left_out or siblings(site.rv, graph.random):
            continue
        if not 0 < size < most:
            continue
        with building_graphs():
            states = finite_states(site.rv, graph.random)
        if states and len(states) ** size <= most:
            options[variable.name] = list(product(states, repeat=size))
    strata: list[Pinned] = [()]
    for name in sorted(options, key=lambda name: len(options[name])):
        if len(strata) * len(options[name]) <= most:
            strata = [(*each, (name, values)) for each in strata for values in options[name]]
    return strata


class ReducedModel(CompiledModel):
    """The `whole` model under a `restriction`. The terms of pinned variables count as data."""

    def __init__(self, whole: CompiledModel, restriction: Restriction) -> None:
        self.whole, self.restriction = whole, restriction
        graph = whole.once(restriction, lambda: _reduced(whole, restriction))
        super().__init__(whole.model, graph, quiet=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return ReducedModel, (self.whole, self.restriction)

    def _adopt(self, remedy: Remedy | None) -> None:
        self.whole._adopt(remedy)

    def placed(self, points: Array) -> Array:
        """Return points of the whole model, with zeros for its leaves."""
        placed, pinned = np.zeros((len(points), self.whole.size)), dict(self.restriction.pinned)
        own = {each.name: points[:, each.slice] for each in self.variables}
        for variable in self.whole.variables:
            placed[:, variable.slice] = own.get(variable.name, pinned.get(variable.name, 0))
        return placed

    def restored(self, points: Array, log_density: Array, rng: Rng) -> tuple[Array, Array]:
        """Draw the leaves. Return points of the whole model, and the log density with theirs."""
        placed, leaves = self.placed(points), self.restriction.leaves
        if self.restriction.is_padded:
            log_density = log_density + (points[:, -1] ** 2 + np.log(2 * np.pi)) / 2
        alive = log_density > -np.inf
        if not (leaves and alive.any()):
            return placed, log_density
        drawn = redrawn(self.whole, placed[alive], leaves, rng)
        placed[alive] = np.nan if drawn is None else drawn
        alive &= np.isfinite(placed).all(axis=1)
        own = self.whole.terms(placed[alive])[:, np.isin(self.whole.term_names, leaves)]
        log_density = np.where(alive, log_density, -np.inf)
        log_density[alive] += own.sum(axis=1)
        return placed, log_density


def _reduced(whole: CompiledModel, restriction: Restriction) -> Graph:
    graph, pinned = whole.graph, dict(restriction.pinned)
    with building_graphs():
        values, observed = {}, dict(graph.observed)
        for name, numbers in pinned.items():
            site = graph.sites[name]
            constant = pt.constant(np.reshape(numbers, site.value_shape))
            values[site.value] = like(site.value, constant)
            observed[site.rv] = like(site.rv, constant)
        gone = {*pinned, *restriction.leaves}
        sites = [site for name, site in graph.sites.items() if name not in gone]
        terms = dict(zip(graph.terms, substitute(list(graph.terms.values()), values), strict=True))
        if restriction.is_padded:
            rv, value = pm.Normal.dist(np.float64(0), np.float64(1)), pt.dscalar()
            rv.name = _AUXILIARY
            sites.append(Site(rv, value, [], (), ()))
            terms[_AUXILIARY] = -(value**2 + np.log(2 * np.pi)) / 2
    free = {site.name: terms[site.name] for site in sites}
    terms = free | {name: x for name, x in terms.items() if name not in restriction.leaves}
    reduced = Graph(sites, terms, observed, {}, graph.backend)
    reduced.remedy = whole.remedy
    return reduced
