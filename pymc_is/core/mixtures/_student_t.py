"""The mixture that stands in for a target: as a proposal, and as the geometry of moves.

A component is a Student-t over the continuous coordinates, times a categorical over the rest.
A small share of its draws has only two degrees of freedom, so that its tails outlast the target's.
A Student-t draw is a normal one divided by the root of a gamma *precision*; moves use that too.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_is.core._protocols import Array, Draws, Proposal, Rng
from pymc_is.core.mixtures._categorical import Categorical
from pymc_is.core.mixtures._covariance import ShapeMatrix
from pymc_is.core.mixtures._noncentring import CENTRED, Noncentring

_TAIL_SHARE = 0.04
_TAIL_DOF = 2.0
_SOBOL_BITS = 30
#: Further coordinates are plain random numbers: scrambling them costs more than it gains.
_MOST_SOBOL_COORDINATES = 128
#: The normal scores at which quantiles of the precision are tabulated. Between them the error is
#: below 1e-6, and a direct quantile would cost as much as the rest of a draw.
_SCORES = np.linspace(-7.1, 7.1, 4001)
#: The elements of points that are worked on at a time, so that they stay in the cache.
_CACHED = 2**15


class Component(NamedTuple):
    """The centre and shape of the continuous coordinates, and the law of any discrete ones."""

    mean: Array
    shape: ShapeMatrix
    categorical: Categorical | None = None


class Location(NamedTuple):
    """Where ``n`` points lie in a mixture of ``k`` components."""

    #: The ``(n,)`` log density.
    log_density: Array
    #: The ``(n, k)`` probabilities of each component, given the point.
    membership: Array
    #: The ``(n, k)`` squared Mahalanobis distances.
    distance: Array

    def draw_component(self, rng: Rng) -> Array:
        """Draw the component that each point came from."""
        edges = np.cumsum(self.membership[:, :-1], axis=1)
        return (edges < rng.random((len(edges), 1))).sum(axis=1)


def sobol(rng: Rng, n: int, size: int) -> Array:
    """Return ``(n, size)`` scrambled Sobol points, each uniform on the open unit cube.

    They are most even if `n` is a power of 2, and unbiased for any `n`.
    """
    even = min(size, _MOST_SOBOL_COORDINATES)
    engine = qmc.Sobol(even, bits=_SOBOL_BITS, rng=int(rng.integers(2**63)))
    points = engine.random_base2(max(n - 1, 0).bit_length())[:n] + 0.5 ** (_SOBOL_BITS + 1)
    if size > even:
        points = np.hstack([points, rng.random((n, size - even)).clip(1e-16)])
    return points


@lru_cache(64)
def _log_precisions(dof: float) -> Array:
    return np.log(special.gammaincinv(dof / 2, special.ndtr(_SCORES)) * 2 / dof)


def lightest_dof(size: int) -> float:
    """Return the most degrees of freedom worth having: more would gain only a few percent."""
    return max(12.0, 4.0 * size)


def log_student(distance: Array | float, dof: Array | float, size: int) -> Array:
    """Return the log density of a standard Student-t at a squared `distance` from its centre."""
    constant = special.gammaln((dof + size) / 2) - special.gammaln(dof / 2)
    return constant - size / 2 * np.log(dof * np.pi) - (dof + size) / 2 * np.log(1 + distance / dof)


@dataclass(frozen=True)
class StudentTMixture(Proposal):
    """Components with probabilities `shares`. `discrete` masks the whole-number coordinates.

    The components, and so `locate`, live in the coordinates that `noncentring` maps to. The methods
    of a `Proposal` take and give the target's own.
    """

    components: tuple[Component, ...]
    shares: Array
    dof: float
    discrete: Array
    noncentring: Noncentring = CENTRED

    def __post_init__(self) -> None:
        continuous = len(self.discrete) - np.count_nonzero(self.discrete)
        if any(len(each.mean) != continuous for each in self.components):
            raise TypeError("A component must span the continuous coordinates, and no others.")

    @property
    def size(self) -> int:
        """The number of continuous coordinates."""
        return len(self.components[0].mean)

    def continuous(self, points: Array) -> Array:
        """Return the continuous coordinates of `points`."""
        return points if self.size == len(self.discrete) else points[:, ~self.discrete]

    def joined(self, continuous: Array, points: Array) -> Array:
        """Return new continuous coordinates together with the discrete ones of `points`."""
        if self.size == len(self.discrete):
            return continuous
        points = points.copy()
        points[:, ~self.discrete] = continuous
        return points

    def _radial(self, distance: Array) -> Array:
        """Return the log density of the body and of the tail at `distance`, with their shares."""
        parts = np.empty((2, *distance.shape))
        shares, dofs = (1 - _TAIL_SHARE, _TAIL_SHARE), (self.dof, _TAIL_DOF)
        for part, share, dof in zip(parts, shares, dofs, strict=True):
            np.log(np.add(distance, dof, out=part), out=part)
            part *= -(dof + self.size) / 2
            peak = log_student(0.0, dof, self.size) + (dof + self.size) / 2 * math.log(dof)
            part += math.log(share) + peak
        return parts

    def locate(self, points: Array) -> Location:
        """Evaluate the mixture at finite ``(n, coordinates)`` points."""
        x, distance = self.continuous(points), np.empty((len(self.components), len(points)))
        for row, component in zip(distance, self.components, strict=True):
            white = component.shape.whiten(x - component.mean)
            np.einsum("ij,ij->i", white, white, out=row)
        np.fmin(distance, 1e300, out=distance)
        joint = self._radial(distance)
        joint += self._log_heights
        for index, (_, _, categorical) in enumerate(self.components):
            if categorical is not None:
                joint[:, index] += categorical.log_density(points[:, self.discrete])
        top = joint.max(axis=(0, 1))
        joint -= top
        np.maximum(joint, -500, out=joint)  # an exponential that underflows is many times slower
        membership = np.add(*np.exp(joint, out=joint))
        total = membership.sum(axis=0)
        membership /= total
        return Location(top + np.log(total), membership.T, distance.T)

    @cached_property
    def _log_heights(self) -> Array:
        return (np.log(self.shares) - [each.shape.log_det for each in self.components])[:, None]

    def _pieces(self, n: int) -> list[slice]:
        piece = max(_CACHED // max(self.size, 2 * len(self.components)), 256)
        return [slice(start, start + piece) for start in range(0, n, piece)]

    def log_density(self, points: Array, terms: Array | None = None) -> Array:
        log_density = np.empty(len(points))
        with np.errstate(all="ignore"):
            for rows in self._pieces(len(points)):
                log_density[rows] = self.locate(self.noncentring.forward(points[rows])).log_density
        return log_density - self.noncentring.log_volume(points)

    def grad_log_density(self, points: Array) -> Array:
        points = self.noncentring.forward(points)
        x, found = self.continuous(points), self.locate(points)
        pull = found.membership * (self.dof + self.size) / (self.dof + found.distance)
        total = np.zeros_like(x)
        for weight, (mean, shape, _) in zip(pull.T, self.components, strict=True):
            total -= weight[:, None] * shape.push(shape.whiten(x - mean))
        return self.noncentring.carry(points, self.joined(total, np.zeros_like(points)), -1)

    def precision_given(self, rng: Rng, distance: Array) -> Array:
        """Draw the precision of points at a squared `distance` from their component's centre."""
        body, tail = self._radial(distance)
        dof = np.where(rng.random(len(distance)) < special.expit(tail - body), _TAIL_DOF, self.dof)
        return rng.gamma((dof + self.size) / 2) * 2 / (dof + distance)

    def draw(self, rng: Rng, n: int) -> Draws:
        dof = np.where(rng.random(n) < _TAIL_SHARE, _TAIL_DOF, self.dof)
        noise = rng.standard_normal((n, self.size))
        return self._assemble(rng, rng.random(n), rng.gamma(dof / 2) * 2 / dof, noise)

    def draw_qmc(self, rng: Rng, n: int) -> Draws:
        uniform = sobol(rng, n, self.size + 2)
        tail = uniform[:, 1] < _TAIL_SHARE
        body = (uniform[:, 1] - _TAIL_SHARE).clip(1e-12) / (1 - _TAIL_SHARE)
        precision = np.exp(np.interp(special.ndtri(body), _SCORES, _log_precisions(self.dof)))
        precision[tail] = -np.log(uniform[tail, 1] / _TAIL_SHARE)  # two degrees: an exponential
        return self._assemble(rng, uniform[:, 0], precision, special.ndtri(uniform[:, 2:]))

    def _assemble(self, rng: Rng, choice: Array, precision: Array, noise: Array) -> Draws:
        noise /= np.sqrt(precision)[:, None]
        label = np.searchsorted(np.cumsum(self.shares)[:-1], choice, side="right")
        points = np.empty((len(noise), len(self.discrete)))
        for index, (mean, shape, categorical) in enumerate(self.components):
            own = np.flatnonzero(label == index)
            if categorical is not None:
                points[np.ix_(own, ~self.discrete)] = mean + shape.color(noise[own])
                points[np.ix_(own, self.discrete)] = categorical.draw(rng, len(own))
                points[own] = self.noncentring.inverse(points[own])
                continue
            for piece in self._pieces(len(own)):
                rows = piece if len(own) == len(noise) else own[piece]
                points[rows] = self.noncentring.inverse(shape.color(noise[rows]) + mean)
        return Draws(points)
