"""The prior as a proposal, alone or after some variables have been drawn in another way."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from pymc_is.core._protocols import Array, Draws, Proposal
from pymc_is.model._compiled import CompiledModel
from pymc_is.model.prior._draw import Source, blank_outside, fill
from pymc_is.model.prior._draw_plan import pilot_size, survey
from pymc_is.model.prior._variable_mass import laws_of


class Head(Protocol):
    """A joint distribution of the variables in `names`, on their own scale."""

    names: tuple[str, ...]
    normalized: bool

    def draw(self, rng: np.random.Generator, n: int) -> Mapping[str, Array]:
        """Return an ``(n, ...)`` array for each variable."""

    def logp(self, values: Mapping[str, Array]) -> Array:
        """Return the ``(n,)`` log density."""


class ForwardProposal(Proposal):
    """Draws the variables of `head`, then each other variable given its parents.

    Attributes
    ----------
    stand_ins : tuple of str
        The variables drawn from a stand-in, as their own density cannot be drawn from exactly.
    """

    coefficients: Array

    def __init__(
        self,
        target: CompiledModel,
        rng: np.random.Generator,
        *,
        strict: bool,
        head: Head | None = None,
    ) -> None:
        self._target, self._head = target, head
        declared = head.names if head else ()
        laws = laws_of(target.graph, [v.name for v in target.variables if v.name not in declared])
        improper = [name for name, law in laws.items() if law.log_mass == np.inf]
        if strict and improper:
            raise ValueError(
                f"The variable {improper[0]!r} has an improper (Flat) prior, which cannot be "
                f"drawn from. Give it a proposal, as in proposal={{{improper[0]!r}: ...}}, or use "
                'proposal="adaptive".'
            )
        given = head.draw(rng, pilot_size(target.graph)) if head and laws else {}
        plan = survey(target, laws, rng, given)
        self._sources = dict.fromkeys(declared, Source.VALUE) | plan.sources
        self._stand_ins = [
            (variable, plan.stand_ins[variable.name])
            for variable in target.variables
            if variable.name in plan.stand_ins
        ]
        self.stand_ins = tuple(variable.name for variable, _ in self._stand_ins)
        drawn = [name for name in laws if name not in plan.stand_ins]
        self._log_offset = sum(laws[name].log_offset for name in drawn)
        self._keeps_values = head is not None or any(laws[name].cut for name in drawn)
        self.coefficients = np.array([float(name in drawn) for name in target.term_names])
        self.normalized = head is None or head.normalized

    def draw(self, rng: np.random.Generator, n: int) -> Draws:
        """Draw `n` independent points."""
        declared = self._head.draw(rng, n) if self._head else {}
        given = {variable.name: stand_in.draw(rng, n) for variable, stand_in in self._stand_ins}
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
            for variable, stand_in in self._stand_ins:
                log_density += stand_in.logp(points[:, variable.slice])
            if self._head and len(points):
                log_density += self._head_log_density(self._head, points)
        log_density[np.isnan(log_density)] = -np.inf
        return log_density

    def _head_log_density(self, head: Head, points: Array) -> Array:
        target = self._target
        log_density = head.logp(target.constrain(points, head.names, double=True))
        columns = [i for i, v in enumerate(target.variables) if v.name in head.names]
        return log_density + target.log_jacobian(points)[:, columns].sum(axis=1)

    def force(self, points: Array) -> Array | None:
        """Return the gradient of the stand-ins' log density, if there are any."""
        if not self._stand_ins:
            return None
        force = np.zeros_like(points)
        for variable, stand_in in self._stand_ins:
            force[:, variable.slice] = stand_in.force(points[:, variable.slice])
        return force


def prior_proposal(
    compiled: CompiledModel, rng: np.random.Generator, *, strict: bool
) -> ForwardProposal:
    """Return the prior as a proposal. A Flat variable gets a stand-in, unless `strict`."""
    return ForwardProposal(compiled, rng, strict=strict)
