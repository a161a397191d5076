"""Check, after sampling, for mass at values that floating point rounds onto a bound.

No sampler can see it. But take a posterior draw, and draw one variable afresh given its parents.
If the new value has no density, it is such a value, and the ratio of all the other terms, new over
old, has as its mean the integral that was lost over the integral that was found.
"""

import numpy as np

from pymc_is._compat._pymc import is_a
from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MAX_LOST_SHARE
from pymc_is.core.errors._codes import Problem
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._distributions import is_partly_observed, siblings
from pymc_is.model._graph import FreeVariable
from pymc_is.model._transforms import is_ordering
from pymc_is.model.prior._draw import Source, fill
from pymc_is.model.prior._truncated import can_draw_truncated
from pymc_is.model.prior._vague import may_be_rounded
from pymc_is.model.prior._variable_mass import variable_masses

# A coordinate whose exponential is 0 or infinite.
_BEYOND = 800.0
# One that is nowhere near that.
_ORDINARY = 30.0


def _lost_share(compiled: CompiledModel, variable: FreeVariable, points: Array) -> float:
    graph, name = compiled.graph, variable.name
    site, column = graph.sites[name], compiled.term_names.index(name)
    is_smooth = site.links and is_a(site.rv.owner.op, "LogNormalRV", "WeibullBetaRV")
    if is_smooth and (np.abs(points[:, variable.slice]) < _ORDINARY).all():
        return 0.0  # with one mode, mass at a bound would come with mass on the way there
    if is_partly_observed(site.rv) or not can_draw_truncated(site, graph, points):
        return 0.0
    if site.in_logs and any(map(is_ordering, site.links)):
        return 0.0  # the coordinates of a rounded draw do not say where it lay
    mass = variable_masses(graph, [name])[name]
    sources = dict.fromkeys(graph.sites, Source.COORDINATES) | {name: mass.source or Source.DRAWN}
    given = {each.name: points[:, each.slice] for each in compiled.variables}
    try:
        drawn = fill(graph, sources, given, len(points), np.random.default_rng(0))[0]
    except Exception:  # it has no draws, and may say so with any error
        return 0.0
    if not mass.source or mass.cut or site.in_logs:  # NaN may then be outside its transform
        drawn = np.where(np.isnan(drawn), points, drawn)
    unplaced = np.isnan(drawn).any(axis=1)
    drawn[unplaced] = points[unplaced]
    new = compiled.terms(np.nan_to_num(drawn, posinf=_BEYOND, neginf=-_BEYOND))
    if siblings(site.rv, graph.random):  # no term is its own, so take the ratio for 1
        return float(np.mean(np.isinf(drawn).any(axis=1) & ~np.isfinite(new).all(axis=1)))
    is_outside = (new[:, column] == -np.inf) & np.isfinite(drawn).all(axis=1)
    lost = ~np.isfinite(new[:, column]) & ~(is_outside & (mass.source is None))
    with np.errstate(all="ignore"):
        change = np.delete(new - compiled.terms(points), column, axis=1).sum(axis=1)
        return float(np.mean(unplaced + lost * np.exp(np.minimum(finite_or_zero(change), 50))))


def lost_mass_problems(compiled: CompiledModel, points: Array) -> tuple[str, ...]:
    """Describe the mass that is rounded off, from equally weighted `points` of the target."""
    graph = compiled.graph
    suspects = graph.cached(
        "rounded",
        lambda: [v for v in graph.variables if may_be_rounded(graph.sites[v.name], graph.random)],
    )
    points = points[np.isfinite(points).all(axis=1)]
    return tuple(
        Problem(
            "float_range",
            f"Part of the target lies where {variable.name!r} is too near a bound, or too large, "
            "for floating point, and was left out. Give it a less vague prior, or model its "
            "logarithm.",
        )
        for variable in suspects
        if len(points) and _lost_share(compiled, variable, points) > MAX_LOST_SHARE
    )
