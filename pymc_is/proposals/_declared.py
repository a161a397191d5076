"""Proposals that the user writes down: a dict of distributions, a second model, or an object."""

from collections.abc import Mapping
from math import lgamma, prod
from typing import Any

import numpy as np
import pymc as pm

from pymc_is._compat._pymc import is_a, is_model
from pymc_is.core._protocols import Array, Rng
from pymc_is.model._compiled import CompiledModel, compile_model
from pymc_is.model._graph import Site
from pymc_is.model._transforms import is_ordering
from pymc_is.model.prior._variable_mass import variable_masses
from pymc_is.proposals import _matching as matching
from pymc_is.proposals._custom import CustomPart
from pymc_is.proposals._distribution import as_distribution
from pymc_is.proposals._prior import DeclaredPart, ForwardProposal, OwnScale
from pymc_is.proposals._support import support_problems


class _Marginal:
    """The distribution of one variable. Copies of a scalar are sorted if it is ordered."""

    def __init__(self, site: Site, dist: Any) -> None:
        base = as_distribution(dist, f"The proposal for {site.name!r}")
        matching.check_discrete(site, base.discrete)
        matching.check_surface(site, base.surface)
        if base.surface and base.shape[-1:] != site.shape[-1:]:
            raise matching.shape_error(site, base.shape)
        try:
            self._dist = base.broadcast_to(site.shape)
        except ValueError:
            raise matching.shape_error(site, base.shape) from None
        self._direction, self._log_orders = 0, 0.0
        if (
            prod(base.shape[-1:]) == 1
            and site.links
            and is_ordering(site.links[-1])
            and all(is_a(link, "LogTransform", "LogOddsTransform") for link in site.links[:-1])
        ):
            self._direction = 1 if site.links[-1].ascending else -1
            self._log_orders = prod(site.shape[:-1]) * lgamma(site.shape[-1] + 1)

    def draw(self, rng: Rng, n: int) -> Array:
        draws = self._dist.draw(rng, n)
        return np.sort(draws, axis=-1)[..., :: self._direction] if self._direction else draws

    def logp(self, x: Array) -> Array:
        return self._dist.logp(x) + self._log_orders


class _Independent:
    """A dict from variable name to distribution."""

    normalized = True

    def __init__(self, spec: Mapping[Any, Any], target: CompiledModel) -> None:
        sites = [matching.free_site(target, getattr(key, "name", key)) for key in spec]
        given = {s.name: _Marginal(s, dist) for s, dist in zip(sites, spec.values(), strict=True)}
        self._marginals = {name: given[name] for name in target.graph.sites if name in given}
        self.names = tuple(self._marginals)

    def draw(self, rng: Rng, n: int) -> Mapping[str, Array]:
        return {name: marginal.draw(rng, n) for name, marginal in self._marginals.items()}

    def logp(self, values: Mapping[str, Array]) -> Array:
        return np.sum([each.logp(values[name]) for name, each in self._marginals.items()], axis=0)


class _SecondModel(OwnScale):
    """The prior of another model."""

    def __init__(self, model: pm.Model, target: CompiledModel) -> None:
        for extra in (*model.observed_RVs, *model.potentials):
            raise ValueError(
                f"The proposal model has an observed variable or Potential, {extra.name!r}, which "
                'its draws would ignore. Remove it; for the target\'s prior use proposal="prior".'
            )
        for derived in model.deterministics:
            if derived.name in target.graph.sites:
                raise ValueError(
                    f"In the proposal model {derived.name!r} is a Deterministic, whose density is "
                    "not known. Make it a random variable."
                )
        second = compile_model(model, target.graph.backend)
        for name, mass in variable_masses(second.graph).items():
            site, own = matching.free_site(target, name), second.graph.sites[name]
            if mass.log_mass == np.inf:
                raise ValueError(
                    f"In the proposal model {name!r} is improper (Flat), and cannot be drawn from."
                )
            matching.check_discrete(site, own.discrete)
            if own.shape != site.shape:
                raise matching.shape_error(site, own.shape)
            matching.check_surface(site, matching.surface_of(own))
        super().__init__(ForwardProposal(second, strict=True), second)


def _check_on_surfaces(
    proposal: ForwardProposal, part: DeclaredPart, target: CompiledModel, rng: Rng
) -> None:
    """Refuse a user's object whose draws all miss the surface on which a variable lies."""
    curved = [site for name in part.names if matching.surface_of(site := target.graph.sites[name])]
    if curved and np.isnan(proposal.draw(rng, 200).points[:, 0]).all():
        matching.check_surface(curved[0], None)


def declared_part(spec: Any, compiled: CompiledModel, rng: Rng) -> DeclaredPart:
    """Read a dict of distributions, a second model or a `CustomProposal`."""
    if isinstance(spec, Mapping):
        return _Independent(spec, compiled)
    if is_model(spec):
        return _SecondModel(spec, compiled)
    if hasattr(spec, "draw") or (hasattr(spec, "logp") and not hasattr(spec, "sample")):
        return CustomPart(spec, compiled, rng)
    example = next(iter(compiled.graph.sites), "x")
    raise TypeError(
        f"`proposal` cannot be a {type(spec).__name__}. Pass a dict such as "
        f"{{{example!r}: distribution}}, a second pm.Model, the name of a method, an earlier "
        "result, or an object with `draw`, `logp` and `normalized`."
    )


def declared_proposal(spec: Any, compiled: CompiledModel, rng: Rng) -> ForwardProposal:
    """Return the proposal that draws a `declared_part`, and then the rest from its prior."""
    part = declared_part(spec, compiled, rng)
    if not part.names:
        return ForwardProposal(compiled, strict=True)
    proposal = ForwardProposal(compiled, strict=True, declared_part=part)
    if isinstance(part, CustomPart):
        _check_on_surfaces(proposal, part, compiled, rng)
    proposal.problems = tuple(support_problems(proposal, part, compiled, rng))
    return proposal
