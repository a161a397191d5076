"""Decide, from a pilot sample, how to draw each variable of a prior.

Most priors pass one trial of plain forward draws. The others are taken variable by variable, to
find which needs a fallback proposal and where to put it.
"""

from collections.abc import Mapping
from math import prod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_is._compat._pymc import is_a
from pymc_is.core._protocols import Array, Rng
from pymc_is.model import _transforms as transforms
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._distributions import components, family, is_partly_observed, siblings, unwrap
from pymc_is.model._graph import Graph, Site
from pymc_is.model._graph_utils import evaluate, plain
from pymc_is.model.prior._draw import Source, fill
from pymc_is.model.prior._fallbacks import Compositions, Fallback, StudentT
from pymc_is.model.prior._variable_mass import VariableMass

# Forward draws are kept if this share of them is usable, and this share of the points so far.
_FAIR_SHARE = 0.1
_FAIR_TOTAL = 0.02
# This many draws can locate a fallback.
_ENOUGH_DRAWS = 20
# Draws that round onto a bound are lost although the target has mass there. Allow this share.
_ROUNDING_SHARE = 0.001
# Beyond this unconstrained value a failure is put down to floating point, not to the model.
_EXTREME = 30.0
# What a draw raises if it has no method, or if fixed parameters are invalid.
_CANNOT_DRAW = (NotImplementedError, ValueError)


class DrawPlan(NamedTuple):
    """How to draw each variable.

    `invalid` names those whose parents can give them parameters that are not allowed, such as a
    negative scale, which takes mass from the prior.
    """

    sources: dict[str, Source]
    fallbacks: dict[str, Fallback]
    invalid: tuple[str, ...] = ()


def pilot_size(graph: Graph) -> int:
    """Return the number of pilot draws: fewer for a large model."""
    return int(np.clip(500_000 // max(graph.size, 1), 100, 2000))


def _cold_terms(graph: Graph, points: Array) -> Array:
    """Return the sum of the terms without compiling native code for a small sample."""
    total = graph.cached(
        "total", lambda: graph.point_function([pt.add(0.0, *graph.terms.values())])
    )
    return total(points)[0]


def plan_draws(
    target: CompiledModel,
    masses: Mapping[str, VariableMass],
    rng: Rng,
    given: Mapping[str, Array],
    *,
    check_parameters: bool = False,
) -> DrawPlan:
    """Return a plan for the variables of `masses`, given pilot values of all the others."""
    graph, n = target.graph, pilot_size(target.graph)
    sources = dict.fromkeys(given, Source.VALUE)
    sources |= {name: mass.source for name, mass in masses.items() if mass.source and not mass.cut}
    if not masses:
        return DrawPlan(sources, {})
    if len(sources) == len(graph.sites):
        try:
            points = fill(graph, sources, given, n, rng)[0]
        except _CANNOT_DRAW:
            points = np.full((n, 1), np.nan)
        if np.isfinite(points).all() and (
            not check_parameters
            or np.isfinite(_cold_terms(target.part(graph.sites).graph, points)).all()
        ):
            return DrawPlan(sources, {})
    pilot = _PriorPilot(target, rng, given)
    for site in graph.in_drawing_order():
        pilot.add(site, masses.get(site.name))
    return DrawPlan(pilot.sources, pilot.fallbacks, tuple(pilot.invalid))


class _PriorPilot:
    """A sample of the prior that grows by one variable at a time, and keeps only usable rows."""

    def __init__(self, target: CompiledModel, rng: Rng, given: Mapping[str, Array]) -> None:
        self.target, self.rng, self.n = target, rng, pilot_size(target.graph)
        self.rows = dict(given)  # own-scale values until a variable is added; then coordinates
        start = target.initial_point()
        self.start = {variable.name: start[variable.slice] for variable in target.variables}
        self.sources: dict[str, Source] = {}
        self.fallbacks: dict[str, Fallback] = {}
        self.invalid: list[str] = []
        self.survival = 1.0

    def add(self, site: Site, mass: VariableMass | None) -> None:
        source, draws = self.choose(site, mass)
        self.sources[site.name], self.rows[site.name] = source, draws
        usable = np.isfinite(draws).all(axis=1)
        if source is Source.COORDINATES:
            usable &= self.has_density(site, draws)
        if usable.any():
            keep = np.resize(np.flatnonzero(usable), self.n)
            self.rows = {name: rows[keep] for name, rows in self.rows.items()}
        else:
            self.rows[site.name] = np.tile(self.start[site.name], (self.n, 1))

    def choose(self, site: Site, mass: VariableMass | None) -> tuple[Source, Array]:
        """Return the source of a variable and its pilot coordinates."""
        if mass is None:
            return Source.VALUE, self.draw(site, Source.VALUE)
        survivors = np.empty((0, 0))
        if mass.source is not None:
            draws = self.draw(site, mass.source)
            usable = np.isfinite(draws).all(axis=1)
            ordinary = self.is_ordinary(site)
            self.check_parameters(site, draws, usable, ordinary)
            share = usable[ordinary].mean() if ordinary.any() else 1.0
            if share >= 1 - _ROUNDING_SHARE or (
                mass.cut and share >= _FAIR_SHARE and self.survival * share >= _FAIR_TOTAL
            ):
                self.survival *= share
                return mass.source, draws
            survivors = draws[usable]
        fallback = self.fallbacks[site.name] = self.fallback(site, mass, survivors)
        return Source.COORDINATES, fallback.draw(self.rng, self.n)

    def graph(self, site: Site) -> Graph:
        """Return the part of the model that holds `site` and its ancestors."""
        whole = self.target.graph
        twins = [rv.name for rv in siblings(site.rv, whole.observed) if rv.name in whole.terms]
        return self.target.part([*whole.lineage([site.name]), *twins]).graph

    def points(self, site: Site, draws: Array) -> Array:
        rows = self.rows | {site.name: draws}
        return np.concatenate([rows[name] for name in self.graph(site).sites], axis=1)

    def draw(self, site: Site, source: Source) -> Array:
        graph = self.graph(site)
        sources = dict.fromkeys(graph.sites, Source.COORDINATES) | {site.name: source}
        [where] = [variable.slice for variable in graph.variables if variable.name == site.name]
        try:
            return fill(graph, sources, self.rows, self.n, self.rng)[0][:, where]
        except _CANNOT_DRAW:
            return np.full((self.n, prod(site.value_shape)), np.nan)

    def has_density(self, site: Site, draws: Array) -> Array:
        return np.isfinite(_cold_terms(self.graph(site), self.points(site, draws)))

    def is_ordinary(self, site: Site) -> Array:
        """Return which rows give `site` parameters that have not overflowed or underflowed."""
        graph = self.graph(site)
        ordinary = np.ones(self.n, dtype=bool)
        for parent in graph.sites.values():
            if parent.links and parent.name != site.name:
                ordinary &= (np.abs(self.rows[parent.name]) < _EXTREME).all(axis=1)
        smooth = [
            plain(parameter)
            for parameter in unwrap(site.rv).owner.inputs
            if getattr(parameter.type, "dtype", "").startswith("float")
            and (parameter in graph.random or not components(parameter, graph.random))
            and any(not graph.sites[name].discrete for name in graph.parents([parameter]))
        ]
        if smooth:
            counts = [(pt.isinf(x) | pt.eq(x, 0)).sum() for x in smooth]
            function = graph.cached(
                ("extremes", site.name),
                lambda: graph.point_function(graph.of_values([pt.add(0.0, *counts)])),
            )
            [count] = function(self.points(site, np.tile(self.start[site.name], (self.n, 1))))
            ordinary &= ~(count > np.nan_to_num(count, nan=np.inf).min())
        return ordinary

    def check_parameters(self, site: Site, draws: Array, usable: Array, ordinary: Array) -> None:
        if len(self.graph(site).sites) == 1:
            return
        spare = draws[usable][0] if usable.any() else self.start[site.name]
        valid = self.has_density(site, np.where(usable[:, None], draws, spare))
        if (ordinary & ~valid).any():
            valid |= self.has_density(site, np.tile(spare, (self.n, 1)))
        if (ordinary & ~valid).any():
            self.invalid.append(site.name)

    def fallback(self, site: Site, mass: VariableMass, survivors: Array) -> Fallback:
        if (shares := _missing_counts(site, self.target.graph)) is not None:
            return shares
        draws = survivors if len(survivors) >= _ENOUGH_DRAWS else self.rough_draws(site, mass)
        if len(draws) >= _ENOUGH_DRAWS:
            fallback = StudentT.around(draws, site.discrete)
        else:
            constrained = not all(is_a(link, "ZeroSumTransform") for link in site.links)
            width = 2.0 if constrained else 10.0 if mass.log_mass == np.inf else 3.0
            start = self.start[site.name]
            fallback = StudentT(start, np.full(start.size, width), site.discrete)
        # A support that no transform reveals may be far smaller than the fallback.
        best, best_share = fallback, 0.0
        for _ in range(12):
            share = self.has_density(site, fallback.draw(self.rng, self.n)).mean()
            if share > 1.5 * best_share:
                best, best_share = fallback, share
            if share >= _FAIR_SHARE:
                break
            fallback = fallback._replace(scale=fallback.scale / 2)
        return best

    def rough_draws(self, site: Site, mass: VariableMass) -> Array:
        """Return forward draws that show roughly where a variable lies, if it has any."""
        none = np.empty((0, prod(site.value_shape)))
        if mass.log_mass == np.inf:
            return none
        source = Source.DRAWN
        if is_a(family(site.rv), "CARRV", "ICARRV") and len(site.shape) == 1:
            source = Source.REWRITTEN
        elif site.links and transforms.is_ordering(site.links[-1]):
            source = Source.SORTED
        try:
            draws = self.draw(site, source)
        except Exception:  # a user's `random` may raise anything, and is not needed
            return none
        return draws[np.isfinite(draws).all(axis=1)]


def _missing_counts(site: Site, graph: Graph) -> Compositions | None:
    """Return the values that the missing cells of a multinomial with fixed totals can take."""
    if not is_partly_observed(site.rv):
        return None
    node = site.rv.owner
    joint, mask = node.inputs
    if not is_a(joint.owner.op, "MultinomialRV", "DirichletMultinomialRV"):
        return None
    trials = joint.owner.op.dist_params(joint.owner)[0]
    if graph.parents([trials, mask]):
        return None
    trials, mask, seen = evaluate(graph.of_values([trials, mask, node.outputs[0]]))
    table = np.zeros(mask.shape)
    table[~mask] = seen
    left = np.broadcast_to(trials - table.sum(axis=-1), mask.shape[:-1]).ravel()
    rows = np.nonzero(mask.reshape(len(left), -1))[0]
    groups = {row: np.flatnonzero(rows == row) for row in np.unique(rows)}
    return Compositions(tuple(groups.values()), tuple(max(int(left[row]), 0) for row in groups))
