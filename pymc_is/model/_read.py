"""Read a PyMC model into a `Graph`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_is._compat._pymc import initial_values
from pymc_is._compat._state import building_graphs
from pymc_is.core._protocols import Array
from pymc_is.model import _transforms as transforms
from pymc_is.model._distributions import refuse_unusable
from pymc_is.model._graph import Graph, Site, own_values, parents_first
from pymc_is.model._graph_utils import Symbol, draws_at_random, evaluate, like, plain, substitute
from pymc_is.model.prior._gamma import may_round_onto_bound, stable_term


def _observed(model: pm.Model) -> dict[Symbol, Symbol]:
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    return {rv: like(rv, plain(value)) for rv, value in data.items()}


def _own_values(sites: list[Site], model: pm.Model) -> dict[Symbol, Symbol]:
    return own_values(parents_first(sites, set(model.basic_RVs)), _observed(model))


def initial_arrays(model: pm.Model) -> list[Array]:
    """Return the initial value of each value variable, finite or not."""
    if not model.free_RVs:
        return []
    try:
        with building_graphs():
            return evaluate(initial_values(model))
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
    sites = []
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


def _log_densities(model: pm.Model) -> list[Symbol]:
    """Return PyMC's terms, or an error that names the variable for which it has none."""
    try:
        return model.logp(sum=False)
    except Exception as error:
        culprits = [rv.name for rv in model.basic_RVs if not _has_log_density(rv, model)]
        subject = f"The variable {culprits[0]!r}" if culprits else "The model"
        raise ValueError(
            f"{subject} has no usable density. PyMC says: {_first_line(error)}"
        ) from error


def _has_log_density(rv: Symbol, model: pm.Model) -> bool:
    try:
        [alone] = substitute([rv], {o: o.type() for o in model.basic_RVs if o is not rv})
        return not draws_at_random(pm.logp(alone, rv.type(), warn_rvs=False))
    except Exception:  # a user's logp may raise anything
        return False


def _mended(term: Symbol, site: Site, own: dict[Symbol, Symbol]) -> Symbol:
    """Return PyMC's term for a free variable, safe from underflow and kept to one period."""
    if (
        may_round_onto_bound(site.rv, site.links)
        and (stable := stable_term(site.rv, site.value)) is not None
    ):
        return substitute([stable], own)[0]
    if (inside := transforms.in_first_period(site.links, site.value, site.rv)) is not None:
        return pt.where(substitute([inside], own)[0], term, -np.inf)
    return term


def read_model(model: pm.Model, backend: str | None) -> Graph:
    """Return the graphs of `model`, or raise an error that names a variable with no density."""
    with building_graphs():
        refuse_unusable(model)
        names = [var.name for var in (*model.free_RVs, *model.observed_RVs, *model.potentials)]
        if not names:
            raise ValueError("The model is empty: it has no variables and no Potentials.")
        terms = {
            name: plain(term).astype("float64").sum()
            for name, term in zip(names, _log_densities(model), strict=True)
        }
        for potential in model.potentials:
            if draws_at_random(terms[potential.name]):
                raise ValueError(
                    f"The Potential {potential.name!r} has no usable density: it depends on a "
                    "random variable that is not in the model, such as a `.dist()`."
                )
        sites = read_sites(model)
        own = _own_values(sites, model)
        for site in sites:
            terms[site.name] = _mended(terms[site.name], site, own)
        derived = {var.name: var for var in (*model.deterministics, *model.potentials)}
        return Graph(sites, terms, _observed(model), derived, backend)
