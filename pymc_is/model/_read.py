"""Read a PyMC model into a `Graph`."""

from collections.abc import Container, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_is._compat._pymc import initial_values, is_a, log_densities, model_view
from pymc_is._compat._state import building_graphs
from pymc_is.compiler import copy_if_changed, substitute
from pymc_is.core._protocols import Array
from pymc_is.model import _transforms as transforms
from pymc_is.model._distributions import (
    before_marginalizing,
    components,
    has_builtin_density,
    is_marginal,
    siblings,
)
from pymc_is.model._graph import Graph, Site, own_values, parents_first
from pymc_is.model._graph_utils import Symbol, draws_at_random, evaluate, like, plain
from pymc_is.model._log_scale import term_in_logs
from pymc_is.model._lookups import within_tables
from pymc_is.model._ranges import value_range
from pymc_is.model._refusals import refuse_unordered, refuse_unusable
from pymc_is.model.prior._gamma import may_round_onto_bound, stable_term
from pymc_is.model.prior._vague import held_in_logs


def _observed(model: pm.Model) -> dict[Symbol, Symbol]:
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    return {rv: like(rv, plain(value)) for rv, value in data.items()}


def _own_values(sites: list[Site], model: pm.Model) -> dict[Symbol, Symbol]:
    return own_values(parents_first(sites, set(model.basic_RVs)), _observed(model))


def _misreads_bounds(rv: Symbol, link: Any) -> bool:
    """Return whether `link` was made for a part of `rv`, and would get the inputs of the whole."""
    is_mixture = is_a(rv.owner.op, "MixtureRV")
    if not is_a(link, "IntervalTransform") or not (is_mixture or is_marginal(rv)):
        return False
    if is_mixture and not link.args_fn.__module__.startswith("pymc."):
        return False
    try:
        link.args_fn()
    except Exception:  # a user's `bounds_fn` may fail in any way without its arguments
        return True
    return False


def _with_sound_bounds(model: pm.Model) -> pm.Model:
    """Return `model` with fixed bounds, which hold the support, in place of misread ones."""
    sound = {}
    for rv in model.free_RVs:
        links = transforms.links_of(model.rvs_to_transforms[rv])
        if links and _misreads_bounds(rv, links[0]):
            fixed = transforms.interval(*value_range(before_marginalizing(rv, ())[0]))
            sound[rv] = transforms.chained([*fixed, *links[1:]])
    return model_view(model, sound, {rv: rv.type(model.rvs_to_values[rv].name) for rv in sound})


def initial_arrays(model: pm.Model) -> list[Array]:
    """Return the initial value of each value variable, finite or not."""
    if not model.free_RVs:
        return []
    try:
        with building_graphs():
            sound = _with_sound_bounds(model)
            with suppress(Exception):  # some distributions have draws, but no support point
                return evaluate(initial_values(sound))
            return evaluate(initial_values(sound, "prior"))
    except Exception as error:  # a user's `support_point` or `random` may raise anything
        unsure = ", ".join(repr(rv.name) for rv in model.free_RVs if None in rv.type.shape)
        raise ValueError(
            f"The shapes of {unsure} are not known, as the model has no initial point. Give each "
            f"variable a `shape`, or an `initval` that fits. PyMC says: {_first_line(error)}"
        ) from error


def _first_line(error: Exception) -> str:
    return (str(error).strip() or repr(error)).splitlines()[0]


def read_sites(model: pm.Model) -> list[Site]:
    """Return the free variables of `model`, with the shapes that its present data give them."""
    sites, model = [], _with_sound_bounds(model)
    for rv in model.free_RVs:
        value, links = model.rvs_to_values[rv], transforms.links_of(model.rvs_to_transforms[rv])
        value_shape = rv.type.shape if transforms.keeps_volume(links) else value.type.shape
        sites.append(Site(rv, value, links, value_shape, rv.type.shape))
    if all(None not in site.value_shape + site.shape for site in sites):
        return sites
    arrays = initial_arrays(model)
    sites = [s._replace(value_shape=a.shape) for s, a in zip(sites, arrays, strict=True)]
    shapes = {site.name: site.value_shape for site in sites}
    if reshaped := [site.rv for site in sites if not transforms.keeps_volume(site.links)]:
        own = substitute(reshaped, _own_values(sites, model))
        zeros = {site.value: like(site.value, pt.zeros(site.value_shape)) for site in sites}
        for rv, array in zip(reshaped, evaluate(substitute(own, zeros)), strict=True):
            shapes[rv.name] = array.shape
    return [site._replace(shape=shapes[site.name]) for site in sites]


def _typical_values(sites: list[Site], model: pm.Model) -> dict[Symbol, Symbol]:
    """Return the initial point as constants, with zeros where there is none."""
    arrays = [np.zeros(site.value_shape) for site in sites]
    if len(sites) > 1:
        with suppress(ValueError):
            pairs = zip(initial_arrays(model), arrays, strict=True)
            arrays = [np.where(np.isfinite(x), x, zero).reshape(zero.shape) for x, zero in pairs]
    return {s.value: like(s.value, pt.constant(x)) for s, x in zip(sites, arrays, strict=True)}


def _log_densities(model: pm.Model) -> list[Symbol]:
    """Return PyMC's terms, or an error that names the variable for which it has none."""
    # PyMC cannot always add a Jacobian to a term that several variables share.
    shared = {rv: model.rvs_to_transforms[rv] for rv in model.free_RVs if is_marginal(rv)}
    shared = {rv: transforms.links_of(transform) for rv, transform in shared.items() if transform}
    values = {rv: rv.type(name=rv.name) for rv in shared}
    try:
        logps = log_densities(model_view(model, dict.fromkeys(shared), values))
    except Exception as error:
        culprits = [rv.name for rv in model.basic_RVs if not _has_log_density(rv, model)]
        subject = f"The variable {culprits[0]!r}" if culprits else "The model"
        raise ValueError(
            f"{subject} has no usable density. PyMC says: {_first_line(error)}"
        ) from error
    for rv, links in shared.items():
        place, value = model.free_RVs.index(rv), model.rvs_to_values[rv]
        logps = substitute(logps, {values[rv]: like(rv, transforms.backward(links, value, rv))})
        logps[place] = logps[place].sum() + transforms.log_jacobian(links, value, rv)
    return logps


def _has_log_density(rv: Symbol, model: pm.Model) -> bool:
    try:
        [alone] = substitute([rv], {o: o.type() for o in model.basic_RVs if o is not rv})
        return not draws_at_random(pm.logp(alone, rv.type(), warn_rvs=False))
    except Exception:  # a user's logp may raise anything
        return False


def _mended(
    term: Symbol, site: Site, own: dict[Symbol, Symbol], random: Container[Symbol]
) -> Symbol:
    """Return PyMC's term for a free variable, safe from underflow and kept to one period."""
    if site.links and any(is_a(op, "SkewStudentTRV") for op in components(site.rv, random)):
        # Its density levels off where the square overflows, and the Jacobian then makes it huge.
        return pt.where((abs(plain(own[site.rv])) < np.float64(1e100)).all(), term, -np.inf)
    if site.in_logs:
        return term_in_logs(site, own, random)
    if (
        may_round_onto_bound(site.rv, site.links)
        and (stable := stable_term(site.rv, site.value)) is not None
    ):
        return substitute([stable], own)[0]
    inside = transforms.in_first_period(site.links, site.value, site.rv)
    if inside is not None:
        return pt.where(substitute([inside], own)[0], term, -np.inf)
    return term


def _widened(site: Site, terms: dict[str, Symbol]) -> Site:
    """Give a variable of a narrow type, such as bool, a value that cannot wrap, in `terms` too."""
    dtype = np.dtype(site.value.dtype)
    if dtype.kind == "f" or (dtype.kind == "i" and dtype.itemsize >= 4):
        return site
    wide = site.value.type.clone(dtype="int64")(site.value.name)
    narrow = wide.astype(dtype.name)
    terms.update(zip(terms, substitute(list(terms.values()), {site.value: narrow}), strict=True))
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    fits = (plain(wide) >= low) & (plain(wide) <= min(high, 2**62))
    terms[site.name] = pt.where(fits.all(), terms[site.name], -np.inf)
    return site._replace(value=wide)


def _unchecked(node: Any, inputs: list[Symbol]) -> Sequence[Symbol]:
    if is_a(node.op, "CheckParameterValue"):
        return inputs[:1]
    return copy_if_changed(node, inputs)


def read_model(model: pm.Model, backend: str | None, as_declared: bool = False) -> Graph:
    """Return the graphs of `model`, or raise an error that names a variable with no density.

    With `as_declared`, a vague variable keeps its transform, even if mass is lost to rounding.
    """
    with building_graphs():
        refuse_unusable(model)
        names = [var.name for var in (*model.free_RVs, *model.observed_RVs, *model.potentials)]
        if not names:
            raise ValueError("The model is empty: it has no variables and no Potentials.")
        checked = model.check_bounds
        model, random = _with_sound_bounds(model), set(model.basic_RVs)
        logps = dict(zip(names, _log_densities(model), strict=True))
        for potential in model.potentials:
            if draws_at_random(logps[potential.name]):
                raise ValueError(
                    f"The Potential {potential.name!r} has no usable density: it depends on a "
                    "random variable that is not in the model, such as a `.dist()`."
                )
        read = read_sites(model)
        own = _own_values(read, model)
        refuse_unordered(read, own)
        start = cache(lambda: _typical_values(read, model))
        sites = [held_in_logs(site, own, random, start) for site in read]
        pairs = list(zip(sites, read, strict=True))
        if as_declared:
            sites, pairs = [s if s.links == old.links else old for s, old in pairs], []
        if moved := {s.rv: transforms.chained(s.links) for s, old in pairs if s.links != old.links}:
            logps = dict(zip(names, _log_densities(model_view(model, moved)), strict=True))
            own = _own_values(sites, model)
        if not checked:
            logps = dict(zip(names, substitute(list(logps.values()), {}, _unchecked), strict=True))
        for site in sites:
            if site.discrete and not has_builtin_density(site.rv, random):
                for rv in (site.rv, *siblings(site.rv, random)):
                    logps[rv.name] = within_tables(logps[rv.name], site, sites, own)
        terms = {name: plain(logp).astype("float64").sum() for name, logp in logps.items()}
        for site in sites:
            terms[site.name] = _mended(terms[site.name], site, own, random)
        sites = [_widened(site, terms) for site in sites]
        derived = {var.name: var for var in (*model.deterministics, *model.potentials)}
        graph = Graph(sites, terms, _observed(model), derived, backend)
        graph.own_coordinates = bool(moved)
        return graph
