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
from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Rng
from pymc_is.model import _transforms as transforms
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._distributions import components, family, is_partly_observed, siblings, unwrap
from pymc_is.model._graph import Graph, Site
from pymc_is.model._graph_utils import evaluate, plain
from pymc_is.model.prior._draw import Source, fill
from pymc_is.model.prior._fallbacks import Compositions, Fallback, ManyScales, StudentT
from pymc_is.model.prior._truncated import can_draw_truncated, truncations
from pymc_is.model.prior._vague import may_be_rounded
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
# Steps of the random walk that spreads a pilot over a variable with no usable draws.
_SPREADING_STEPS = 120
# The coordinate at which its exponential underflows.
_UNDERFLOW = 745.0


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


def _is_delicate(graph: Graph, name: str) -> bool:
    """Return whether finite draws of a variable do not show that they are sound."""
    site = graph.sites[name]
    is_plain = not site.links and not site.discrete  # nothing then turns a bound into infinity
    return graph.cached(
        ("delicate", name),
        lambda: bool(truncations(site, graph)) or (is_plain and may_be_rounded(site, graph.random)),
    )


def prior_plan(
    target: CompiledModel, masses: Mapping[str, VariableMass], check_parameters: bool = False
) -> DrawPlan:
    """Return the plan for variables that need no others, which is made once for a model's data."""
    plans = target.once(("plans", target.graph, *masses), dict[bool, DrawPlan])
    if True in plans and not plans[True].invalid:
        return plans[True]
    if check_parameters not in plans:
        rng = np.random.default_rng(0)
        plans[check_parameters] = plan_draws(
            target, masses, rng, {}, check_parameters=check_parameters
        )
    return plans[check_parameters]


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
    delicate = any(_is_delicate(graph, name) for name in masses)
    if len(sources) == len(graph.sites) and not delicate:
        try:
            points = fill(graph, sources, given, n, rng)[0]
        except Exception:  # a draw that has no method, or fails, may say so with any error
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
        draws = survivors = np.empty((0, 0))
        if mass.source is not None:
            draws = self.draw(site, mass.source)
            usable = np.isfinite(draws).all(axis=1)
            rounded = np.isinf(draws).any(axis=1)
            if usable.any() and _is_delicate(self.target.graph, site.name):
                rounded |= usable & ~self.has_density(site, np.where(usable[:, None], draws, 0))
            ordinary = self.is_ordinary(site)
            self.check_parameters(site, draws, usable, ordinary)
            usable &= ~rounded
            share = usable[ordinary].mean() if ordinary.any() else 1.0
            if share >= 1 - _ROUNDING_SHARE or (
                mass.cut
                and rounded[ordinary].mean() <= _ROUNDING_SHARE
                and share >= _FAIR_SHARE
                and self.survival * share >= _FAIR_TOTAL
            ):
                self.survival *= share
                return mass.source, draws
            survivors = draws[usable]
        fallback = self.fallbacks[site.name] = self.fallback(site, mass, survivors, draws)
        return Source.COORDINATES, fallback.draw(self.rng, self.n)

    def graph(self, site: Site) -> Graph:
        """Return the part of the model that holds `site` and its ancestors."""
        whole = self.target.graph
        twins = [rv.name for rv in siblings(site.rv, whole.observed) if rv.name in whole.terms]
        return self.target.part([*whole.lineage([site.name]), *twins]).graph

    def points(self, site: Site, draws: Array) -> Array:
        return np.concatenate(list((self.inputs(site) | {site.name: draws}).values()), axis=1)

    def inputs(self, site: Site) -> dict[str, Array]:
        """Return the coordinates of the lineage of `site`: the start, for any not yet added."""
        return {
            name: self.rows[name]
            if name in self.sources
            else np.tile(self.start[name], (self.n, 1))
            for name in self.graph(site).sites
        }

    def draw(self, site: Site, source: Source) -> Array:
        graph = self.graph(site)
        sources = dict.fromkeys(graph.sites, Source.COORDINATES) | {site.name: source}
        [where] = [variable.slice for variable in graph.variables if variable.name == site.name]
        rows = self.inputs(site)
        failed = np.full((self.n, prod(site.value_shape)), np.nan)
        if source is Source.VALUE:
            rows[site.name] = self.rows[site.name]
        elif not can_draw_truncated(site, graph, self.points(site, rows[site.name])):
            return failed
        try:
            return fill(graph, sources, rows, self.n, self.rng)[0][:, where]
        except Exception:  # a draw that has no method, or fails, may say so with any error
            return failed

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

    def fallback(self, site: Site, mass: VariableMass, survivors: Array, tried: Array) -> Fallback:
        shares = _missing_counts(site, self.target.graph)
        if shares is not None:
            return shares
        draws = survivors if len(survivors) >= _ENOUGH_DRAWS else self.rough_draws(site, mass)
        if len(draws) >= _ENOUGH_DRAWS:
            fallback = StudentT.around(draws, site.discrete)
        else:
            constrained = not all(is_a(link, "ZeroSumTransform") for link in site.links)
            width = 2.0 if constrained else 10.0 if mass.log_mass == np.inf else 3.0
            start = self.start[site.name]
            fallback = StudentT(start, np.full(start.size, width), site.discrete)
        is_proper = site.in_logs or (mass.source and not mass.cut)
        if is_proper and not site.discrete and (spread := self.spread(site, fallback, tried)):
            return spread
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

    def spread(self, site: Site, rough: StudentT, tried: Array) -> Fallback | None:
        """Return a fallback for a proper prior, from a random walk that starts at failed draws.

        Those that survive rounding may cover little of the prior, and there may be none.
        """
        graph, rng = self.graph(site), self.rng

        def density(x: Array) -> Array:
            return finite_or_zero(_cold_terms(graph, self.points(site, x)))

        x = rough.draw(rng, self.n)
        if tried.size:
            tried = np.where(np.isinf(tried), np.sign(tried) * _UNDERFLOW, tried)
            x = np.where(density(tried)[:, None] > -np.inf, tried, x)
        logp = density(x)
        for step in range(_SPREADING_STEPS):
            alive = logp > -np.inf
            if alive.sum() < _ENOUGH_DRAWS:
                return None
            jumps = np.exp(rng.normal(0, 1.5, (self.n, 1))) * rng.normal(size=x.shape)
            jumps /= np.sqrt(x.shape[1])
            if step % 2:
                moved, log_jacobian = (
                    x + StudentT.around(x[alive], False).scale * jumps,
                    np.zeros(1),
                )
            else:
                jumps = np.clip(jumps, -5, 5)
                moved, log_jacobian = x * np.exp(jumps), jumps.sum(axis=1)
            new = density(moved)
            accepted = new + log_jacobian > logp - rng.exponential(size=self.n)
            x[accepted], logp[accepted] = moved[accepted], new[accepted]
        x = x[logp > -np.inf]
        return ManyScales.around(x) if site.in_logs else StudentT.around(x, False)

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
        draws = self.draw(site, source)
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
