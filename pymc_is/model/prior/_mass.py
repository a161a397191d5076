"""The mass of a prior: the integral of the free variables' terms and of any prior Potentials."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from pymc_is._compat._pymc import is_a
from pymc_is._compat._state import building_graphs
from pymc_is.core._protocols import Array
from pymc_is.model._compiled import CompiledModel, compile_model, suggest
from pymc_is.model._distributions import family, is_marginal, siblings, unwrap
from pymc_is.model._graph import Graph
from pymc_is.model._marginal import unmarginalized
from pymc_is.model._potentials import holds_data
from pymc_is.model.prior._car import field_log_mass, field_parameters, is_connected
from pymc_is.model.prior._draw_plan import prior_plan
from pymc_is.model.prior._variable_mass import VariableMass, variable_masses

# Every moment of these is finite.
_LIGHT_TAILED = (
    "BetaRV",
    "ExponentialRV",
    "GammaRV",
    "HalfNormalRV",
    "LogNormalRV",
    "TruncatedNormalRV",
    "UniformRV",
)


class PriorMass(NamedTuple):
    """The log mass of a prior is `log_mass` plus the log normaliser of `remainder`.

    Attributes
    ----------
    log_mass
        The part that has a closed form.
    remainder
        A target that holds the variables whose mass has none, the prior Potentials, and their
        ancestors. It is None if there are none, or if its normaliser is infinite or refused.
    improper
        The variables of infinite mass that no prior Potential involves.
    refusal
        A sentence that names the variable whose mass cannot be had.
    potentials
        The Potentials that belong to the prior.
    reweighting, dataless
        Sentences on priors whose mass depends on their parents, and on Potentials that count as
        likelihood but hold no data.
    """

    log_mass: float = 0.0
    remainder: CompiledModel | None = None
    improper: tuple[str, ...] = ()
    refusal: str | None = None
    potentials: tuple[str, ...] = ()
    reweighting: tuple[str, ...] = ()
    dataless: tuple[str, ...] = ()

    @property
    def cautions(self) -> tuple[str, ...]:
        """All that may mislead in a Bayes factor."""
        return self.reweighting + self.dataless


def potential_names(compiled: CompiledModel, chosen: object) -> list[str]:
    """Return the checked names in a user's `prior_potentials`."""
    if chosen is None:
        return []
    if isinstance(chosen, str) or hasattr(chosen, "owner"):
        chosen = [chosen]
    if not isinstance(chosen, Iterable):
        raise TypeError(f"`prior_potentials` must be a list of names, not {type(chosen).__name__}.")
    known = [potential.name for potential in compiled.model.potentials]
    names = [getattr(each, "name", each) for each in chosen]
    for name in names:
        if name not in known:
            raise ValueError(
                f"`prior_potentials` has {name!r}, which is not a Potential of the model. "
                + suggest(name, known)
            )
    return [name for name in known if name in names]


def _invalid_parameters(
    compiled: CompiledModel, masses: Mapping[str, VariableMass]
) -> tuple[str, ...]:
    graph = compiled.graph
    if not any(
        mass.source and graph.parents(graph.sites[name].rv.owner.inputs)
        for name, mass in masses.items()
    ):
        return ()
    return prior_plan(compiled, masses, check_parameters=True).invalid


def _is_scaled_icar(graph: Graph, name: str) -> bool:
    """Return whether the mass of a variable is a constant times a power of its free sigma."""
    site = graph.sites[name]
    if site.links or not is_a(family(site.rv), "ICARRV"):
        return False
    return not graph.parents([field_parameters(site.rv)["W"]]) and is_connected(site.rv)


def _has_every_moment(graph: Graph, name: str) -> bool:
    sigma = unwrap(field_parameters(graph.sites[name].rv)["sigma"])
    return (
        sigma in graph.random
        and is_a(family(sigma), *_LIGHT_TAILED)
        and not graph.parents(sigma.owner.inputs)
    )


def _refusal(graph: Graph, needed: list[str], fields: list[str]) -> str | None:
    for name in needed:
        if siblings(graph.sites[name].rv, graph.observed):
            return (
                f"The mass of the prior is not known: it depends on {name!r}, which shares one "
                "density with observed data, so that prior and likelihood cannot be told apart."
            )
    for name in fields:
        if not _has_every_moment(graph, name):
            return (
                f"The mass of the prior may be infinite: that of the ICAR variable {name!r} grows "
                f"as sigma^{graph.sites[name].shape[-1] - 1}. Give it sigma=1, and multiply it by "
                "its scale."
            )
    return None


def maybe_improper(remainder: CompiledModel) -> Array:
    """Return the coordinates along which a remainder is not yet known to decay."""
    graph, unknown = remainder.graph, ~remainder.discrete
    for variable in graph.variables:
        if graph.sites[variable.name].in_logs and len(graph.terms) == len(graph.sites):
            unknown[variable.slice] = False
    return np.flatnonzero(unknown)


def prior_mass(compiled: CompiledModel, prior_potentials: object = ()) -> PriorMass:
    """Return the mass of the prior, counting the named Potentials as part of it."""
    graph = compiled.graph
    potentials = potential_names(compiled, prior_potentials)
    if any(map(is_marginal, graph.random)):  # one term then holds both prior and likelihood
        with building_graphs():
            whole = compile_model(unmarginalized(compiled.model), graph.backend)
        return prior_mass(whole, potentials)
    masses = variable_masses(graph)
    involved = graph.lineage(graph.parents([graph.derived[name] for name in potentials]))
    improper = [n for n, mass in masses.items() if mass.log_mass == np.inf and n not in involved]
    unknown = [name for name, mass in masses.items() if mass.log_mass is None]
    if not improper:
        unknown += _invalid_parameters(compiled, masses)

    # An ICAR is integrated out, unless something else in the remainder depends on it.
    fields = [name for name in unknown if _is_scaled_icar(graph, name)]
    roots = [*involved, *(name for name in unknown if name not in fields)]
    roots += graph.parents([x for name in fields for x in graph.sites[name].rv.owner.inputs])
    needed = graph.lineage(roots)
    integrated = [name for name in fields if name not in needed]

    closed = [mass.log_mass for name, mass in masses.items() if name not in needed]
    closed += [field_log_mass(graph.sites[n].rv, graph.sites[n].shape) for n in integrated]
    log_mass = float(sum(each for each in closed if each is not None and each < np.inf))
    refusal = _refusal(graph, needed, fields)
    names = [*needed, *potentials, *(f"{name}/mass" for name in integrated)]
    can_estimate = names and refusal is None and not set(improper) & set(needed)
    for rv in graph.observed:  # a likelihood may have integrated out variables of its own
        improper += getattr(rv.owner.op, "improper_priors", lambda node: ())(rv.owner)
    remainder = compiled.part(names) if can_estimate else None
    cautions = _reweighting(graph, fields), _dataless(compiled, potentials)
    return PriorMass(log_mass, remainder, tuple(improper), refusal, tuple(potentials), *cautions)


def _reweighting(graph: Graph, fields: list[str]) -> tuple[str, ...]:
    found = []
    for name in fields:
        if parents := graph.parents(graph.sites[name].rv.owner.inputs):
            found.append(
                f"The mass of the prior of {name!r} depends on {parents[0]!r}, so that has another "
                f"prior than the one written. Give {name!r} a fixed scale, and multiply it "
                "afterwards."
            )
    return tuple(found)


def _dataless(compiled: CompiledModel, potentials: list[str]) -> tuple[str, ...]:
    graph, found = compiled.graph, []
    # Without an observed variable, a Potential is the only likelihood that there can be.
    for each in compiled.model.potentials if graph.observed else ():
        if each.name in graph.terms and each.name not in potentials and not holds_data(each, graph):
            found.append(
                f"The Potential {each.name!r} has no data in it, yet counts as likelihood, and so "
                "moves the Bayes factor. If it belongs to the prior, name it in prior_potentials."
            )
    return tuple(found)
