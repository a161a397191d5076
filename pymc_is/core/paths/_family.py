"""A family of densities on the same coordinates, and the members of which there are draws."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Proposal, Rng, Target
from pymc_is.core.mcmc._hamiltonian import Dynamics
from pymc_is.core.paths._log_ratio import CLUSTERS, LogRatio


@dataclass(eq=False)
class Station:
    """Equally weighted draws of the member at one `setting`, in random order.

    Attributes
    ----------
    cluster
        The cluster of each draw.
    log_z
        The log of the member's normalising constant.
    """

    setting: Array
    points: Array
    cluster: Array
    log_z: LogRatio
    _log_density: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, setting: Array, points: Array, log_z: LogRatio, rng: Rng) -> "Station":
        """Take draws that depend only on those near them in order, as in Markov chains."""
        order = rng.permutation(len(points))
        return cls(setting, points[order], order * CLUSTERS // max(len(points), 1), log_z)

    def extend(self, points: Array, cluster: Array) -> None:
        """Add further draws of the same member."""
        self.points = np.vstack([self.points, points])
        self.cluster = np.concatenate([self.cluster, cluster])

    def log_density(self, family: "DensityFamily", rows: slice, threads: int) -> Array:
        """Return the member's log density at some of the draws. Each is computed once."""
        new = self.points[len(self._log_density) : rows.stop]
        if len(new):
            found = log_density(family.at(self.setting), new, threads)
            self._log_density = np.concatenate([self._log_density, found])
        return self._log_density[rows]


class DensityFamily(Protocol):
    """Densities that differ in a few numbers. Between two settings lies a straight path."""

    @property
    def prior(self) -> Proposal:
        """Where to look for other modes."""

    @property
    def dynamics(self) -> Dynamics | None:
        """The equations of motion of the member that `at` gave last, if there are any."""

    def at(self, setting: Array) -> Target:
        """Return a member, which serves until another is asked for."""

    def guess(self, start: Array, end: Array) -> tuple[Array, Array] | None:
        """Return a shift and a scale for each coordinate that may carry one member to another."""

    def is_sound(self, setting: Array, points: Array) -> bool:
        """Say whether a member's density is computed rightly at equally weighted draws of it."""

    def exact_draws(self, setting: Array, draws: int) -> Station | None:
        """Return about so many independent draws of a member, if it is one that has such."""

    def fitted(self, setting: Array, tolerance: float, draws: int, earlier: Array) -> Station:
        """Fit a member afresh, with every check. It must keep the modes of `earlier` draws."""


def log_density(target: Target, points: Array, threads: int) -> Array:
    """Return the sum of a target's terms: finite or -inf."""
    with np.errstate(all="ignore"):
        return finite_or_zero(target.terms(points, threads).sum(axis=1))
