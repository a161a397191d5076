"""The prior as a proposal, alone or after some variables have been drawn in another way."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from pymc_is.core._protocols import Array, Draws, Proposal, Rng
from pymc_is.model._compiled import CompiledModel
from pymc_is.model.prior._draw import Source, blank_outside, fill
from pymc_is.model.prior._draw_plan import pilot_size, plan_draws, prior_plan
from pymc_is.model.prior._variable_mass import variable_masses


class DeclaredPart(Protocol):
    """A joint distribution of the variables in `names`, on their own scale."""

    names: tuple[str, ...]
    normalized: bool

    def draw(self, rng: Rng, n: int) -> Mapping[str, Array]:
        """Return an ``(n, ...)`` array for each variable."""

    def logp(self, values: Mapping[str, Array]) -> Array:
        """Return the ``(n,)`` log density."""


class ForwardProposal(Proposal):
    """Draws the variables of `declared_part`, then each other variable given its parents.

    Attributes
    ----------
    fallbacks : tuple of str
        The variables drawn from a fallback, as their own density cannot be drawn from exactly.
    """

    coefficients: Array

    def __init__(
        self,
        target: CompiledModel,
        *,
        strict: bool,
        declared_part: DeclaredPart | None = None,
    ) -> None:
        self._target, self._declared_part = target, declared_part
        declared = declared_part.names if declared_part else ()
        masses = variable_masses(
            target.graph, [v.name for v in target.variables if v.name not in declared]
        )
        improper = [name for name, mass in masses.items() if mass.log_mass == np.inf]
        if strict and improper:
            raise ValueError(
                f"The variable {improper[0]!r} has an improper (Flat) prior, which cannot be "
                f"drawn from. Give it a proposal, as in proposal={{{improper[0]!r}: ...}}, or use "
                'proposal="adaptive".'
            )
        if declared_part and masses:
            rng = np.random.default_rng(0)
            plan = plan_draws(
                target, masses, rng, declared_part.draw(rng, pilot_size(target.graph))
            )
        else:
            plan = prior_plan(target, masses)
        self._sources = dict.fromkeys(declared, Source.VALUE) | plan.sources
        self._fallbacks = [
            (variable, plan.fallbacks[variable.name])
            for variable in target.variables
            if variable.name in plan.fallbacks
        ]
        self.fallbacks = tuple(variable.name for variable, _ in self._fallbacks)
        drawn = [name for name in masses if name not in plan.fallbacks]
        self._log_offset = sum(masses[name].log_offset for name in drawn)
        self._keeps_values = declared_part is not None or any(masses[name].cut for name in drawn)
        self.coefficients = np.array([float(name in drawn) for name in target.term_names])
        self.normalized = declared_part is None or declared_part.normalized

    def draw(self, rng: Rng, n: int) -> Draws:
        """Draw `n` independent points."""
        declared = self._declared_part.draw(rng, n) if self._declared_part else {}
        given = {variable.name: fallback.draw(rng, n) for variable, fallback in self._fallbacks}
        points, values = fill(
            self._target.graph,
            self._sources,
            {**declared, **given},
            n,
            rng,
            with_values=self._keeps_values,
        )
        points = blank_outside(points)
        if self._keeps_values and np.isnan(points[:, :1]).any():
            return Draws(points, {**values, **declared})
        return Draws(points)

    def log_density(self, points: Array, terms: Array) -> Array:
        """Return the ``(n,)`` log density of `draw` at finite `points`, given the terms."""
        log_density = np.full(len(points), self._log_offset, dtype=np.float64)
        with np.errstate(invalid="ignore"):
            for column in np.flatnonzero(self.coefficients):
                log_density += terms[:, column]
            for variable, fallback in self._fallbacks:
                log_density += fallback.logp(points[:, variable.slice])
            if self._declared_part and len(points):
                log_density += self._declared_log_density(self._declared_part, points)
        log_density[np.isnan(log_density)] = -np.inf
        return log_density

    def _declared_log_density(self, declared_part: DeclaredPart, points: Array) -> Array:
        target = self._target
        log_density = declared_part.logp(target.constrain(points, declared_part.names, double=True))
        columns = [i for i, v in enumerate(target.variables) if v.name in declared_part.names]
        return log_density + target.log_jacobian(points)[:, columns].sum(axis=1)

    def grad_log_density(self, points: Array) -> Array | None:
        """Return the gradient of the fallbacks' log density, if there are any."""
        if not self._fallbacks:
            return None
        grad_log_density = np.zeros_like(points)
        for variable, fallback in self._fallbacks:
            grad_log_density[:, variable.slice] = fallback.grad_log_density(
                points[:, variable.slice]
            )
        return grad_log_density


class OwnScale:
    """A whole proposal as a function of the variables' own values."""

    normalized = True

    def __init__(self, proposal: Proposal, target: CompiledModel) -> None:
        self._proposal, self._target = proposal, target
        self.names = tuple(variable.name for variable in target.variables)

    def draw(self, rng: Rng, n: int) -> Mapping[str, Array]:
        return self._target.constrain(self._proposal.draw(rng, n).points, self.names, double=True)

    def logp(self, values: Mapping[str, Array]) -> Array:
        points = self._target.unconstrain(values)
        inside = np.isfinite(points).all(axis=1)
        points, logp = points[inside], np.full(len(inside), -np.inf)
        logp[inside] = self._proposal.log_density(points, self._target.terms(points))
        logp[inside] -= self._target.log_jacobian(points).sum(axis=1)
        return logp


def prior_proposal(compiled: CompiledModel, *, strict: bool = False) -> ForwardProposal:
    """Return the prior as a proposal. A Flat variable gets a fallback, unless `strict`."""
    return ForwardProposal(compiled, strict=strict)
