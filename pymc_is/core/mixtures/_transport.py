"""Proposals in other coordinates than the target's, in which it is closer to normal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Draws, Proposal, Rng


class Transport(Protocol):
    """A change of the coordinates of ``(n, size)`` points."""

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the new coordinates, and the log Jacobian of `inverse` there."""

    def inverse(self, points: Array, /) -> Array:
        """Return the old coordinates."""


class Composition(NamedTuple):
    """The `Transport` that applies one of `maps` after another."""

    maps: Sequence[Transport]

    def forward(self, points: Array) -> tuple[Array, Array]:
        total = np.zeros(len(points))
        for each in self.maps:
            points, log_volume = each.forward(points)
            total += log_volume
        return points, total

    def inverse(self, points: Array) -> Array:
        for each in reversed(self.maps):
            points = each.inverse(points)
        return points


class CholeskyRow(NamedTuple):
    """Takes a row of a covariance's Cholesky factor to its log length and its direction.

    As it stands the row is a funnel: a small standard deviation shrinks all its elements at once.
    These are the coordinates left of the diagonal, and that of the diagonal's log.
    """

    left: slice
    diagonal: int

    def forward(self, points: Array) -> tuple[Array, Array]:
        new, log_diagonal = points.copy(), points[:, self.diagonal]
        ratio = points[:, self.left] * np.exp(-log_diagonal)[:, None]
        new[:, self.left] = np.arcsinh(ratio)
        new[:, self.diagonal] += np.log1p(np.square(ratio).sum(axis=1)) / 2
        return new, (np.log1p(np.square(ratio)) / 2 + log_diagonal[:, None]).sum(axis=1)

    def inverse(self, points: Array) -> Array:
        old, ratio = points.copy(), np.sinh(points[:, self.left])
        old[:, self.diagonal] -= np.log1p(np.square(ratio).sum(axis=1)) / 2
        old[:, self.left] = ratio * np.exp(old[:, self.diagonal])[:, None]
        return old


@dataclass(frozen=True)
class Transported(Proposal):
    """A proposal in the coordinates that `maps` lead to. It may not depend on a target's terms."""

    inner: Proposal
    maps: Sequence[Transport]

    def _back(self, draws: Draws) -> Draws:
        with np.errstate(all="ignore"):
            return Draws(Composition(self.maps).inverse(draws.points))

    def draw(self, rng: Rng, n: int) -> Draws:
        return self._back(self.inner.draw(rng, n))

    def draw_qmc(self, rng: Rng, n: int) -> Draws:
        return self._back(self.inner.draw_qmc(rng, n))

    def log_density(self, points: Array, terms: Array) -> Array:
        with np.errstate(all="ignore"):
            points, log_volume = Composition(self.maps).forward(points)
            return finite_or_zero(self.inner.log_density(points, terms) - log_volume)
