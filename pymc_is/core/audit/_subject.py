"""All that an audit sees: the joint density, the prior and the answer."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Proposal, Rng, Target
from pymc_is.core.errors._estimate import Estimate


class AuditedVariable(NamedTuple):
    """A free variable: its coordinates, its own shape, and the variables whose prior it enters.

    Those are given by their places, which are also the places of their terms.
    """

    name: str
    columns: Array
    shape: tuple[int, ...]
    descendants: tuple[int, ...]


class AuditedModel(Protocol):
    """A joint density, with its prior."""

    @property
    def target(self) -> Target:
        """The density of all the free variables."""

    @property
    def variables(self) -> Sequence[AuditedVariable]:
        """Those variables, in order."""

    @property
    def prior(self) -> Proposal:
        """Their prior."""

    def for_jumps(self) -> "AuditedModel":
        """Return the same model, spared any costly check of its zeros: jumps meet very many."""

    def redrawn(self, rng: Rng, points: Array, places: Sequence[int]) -> Array | None:
        """Draw these variables afresh given their parents, or return None if that cannot be."""


class Answer(NamedTuple):
    """Equally weighted draws with copies next to each other, their stored log density, and log Z.

    A draw at one of the ``(2, size)`` `limits` stands for all beyond, where floats give out.
    """

    points: Array
    log_density: Array
    estimate: Estimate
    limits: Array | None = None


class Panel(NamedTuple):
    """Some of an answer's draws, their terms, and how many independent draws they are worth.

    They stand for the posterior within the answer's `limits`.
    """

    points: Array
    terms: Array
    worth: float
    limits: Array | None = None

    def admits(self, points: Array) -> Array:
        """Say which points are finite, and within the limits."""
        if self.limits is None:
            return np.isfinite(points).all(axis=1)
        return ((points > self.limits[0]) & (points < self.limits[1])).all(axis=1)

    @property
    def log_density(self) -> Array:
        """The ``(n,)`` log density."""
        return finite_or_zero(self.terms.sum(axis=1))

    def some(self, count: int) -> "Panel":
        """Return at most `count` of the draws, evenly spread."""
        total = len(self.points)
        return self.take(np.arange(min(count, total)) * total // min(count, total))

    def take(self, rows: Array) -> "Panel":
        """Return these of the draws."""
        return self._replace(points=self.points[rows], terms=self.terms[rows])

    def spread(self) -> Array:
        """Return the standard deviation of each coordinate, or 1 where all the draws agree."""
        deviation = self.points.std(axis=0)
        return np.where(deviation > 0, deviation, 1.0)
