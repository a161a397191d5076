"""Markov moves that keep a tempered density, for a whole batch of walkers at once.

All take their geometry from a fitted mixture, so none depends on the scales of the parameters. The
local moves first draw each walker's component, then work in that component's whitened coordinates:
each mode, and each stretch of a funnel, gets its own metric.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mixtures._noncentring import CENTRED
from pymc_is.core.mixtures._student_t import Location, StudentTMixture
from pymc_is.core.mixtures._transport import Composition, Transport


class _ProposedMove(NamedTuple):
    """Particles, their points and log volume in the mixture's coordinates, and the rise there."""

    particles: Particles
    points: Array
    log_volume: Array
    gain: Array


class Walkers:
    """A batch of Markov chains. Each move updates them and returns its acceptance rate.

    They move in the mixture's coordinates: behind `maps`, if there are any, and non-centred.
    Hamiltonian moves cannot follow `maps`.

    Attributes
    ----------
    particles : Particles
        The walkers, in the target's own coordinates. A move replaces its arrays.
    """

    def __init__(
        self,
        path: GeometricPath,
        temperature: float,
        mixture: StudentTMixture,
        particles: Particles,
        maps: Sequence[Transport] = (),
    ) -> None:
        self.path, self.temperature, self.particles, self._maps = path, temperature, particles, maps
        self.mixture, self._noncentring = replace(mixture, noncentring=CENTRED), mixture.noncentring
        points, log_volume = Composition(maps).forward(particles.points)
        self._points = self._noncentring.forward(points)
        self._log_volume = log_volume + self._noncentring.log_volume(points)
        self._location = mixture.locate(self._points)
        self._rows = np.arange(len(points))

    def _evaluate(self, points: Array, terms: Array | None = None) -> _ProposedMove:
        own = Composition(self._maps).inverse(self._noncentring.inverse(points))
        particles = self.path.particles(own, terms)
        log_volume = Composition(self._maps).forward(own)[1] + self._noncentring.log_volume(points)
        new, old = (each.log_density(self.temperature) for each in (particles, self.particles))
        return _ProposedMove(
            particles, points, log_volume, new + log_volume - old - self._log_volume
        )

    def _accept(
        self,
        rng: Rng,
        proposed: _ProposedMove,
        log_factor: Array | float,
        location: Location | None = None,
    ) -> Array:
        """Take the Metropolis-Hastings step. The rejected rows of the arguments are overwritten."""
        particles, points, log_volume, gain = proposed
        moved = -rng.standard_exponential(len(self._rows)) < gain + log_factor
        moved &= np.isfinite(particles.points.sum(axis=1))
        stayed = np.flatnonzero(~moved)
        location = location or self._location
        for new, old in zip(
            (*particles, points, log_volume, *location),
            (*self.particles, self._points, self._log_volume, *self._location),
            strict=True,
        ):
            if new is not old:
                new[stayed] = old[stayed]
        self.particles, self._points, self._log_volume = particles, points, log_volume
        self._location = location
        return moved

    def _propose_from_mixture(self, rng: Rng, points: Array) -> float:
        """Finish a move whose proposal is reversible with respect to the mixture."""
        location = self.mixture.locate(points)
        log_factor = self._location.log_density - location.log_density
        return float(self._accept(rng, self._evaluate(points), log_factor, location).mean())

    def independent(self, rng: Rng) -> float:
        """Propose fresh draws from the mixture. This is what carries walkers between modes."""
        return self._propose_from_mixture(rng, self.mixture.draw(rng, len(self._rows)).points)

    def autoregressive(self, rng: Rng, step: float) -> float:
        """Propose a Crank-Nicolson step: a random walk if `step` is small, a fresh draw at 1."""
        mixture, label = self.mixture, self._location.draw_component(rng)
        precision = mixture.precision_given(rng, self._location.distance[self._rows, label])
        steps = np.minimum(step * _jitter(rng, len(label)), 1.0)
        x = mixture.continuous(self._points).copy()
        noise = rng.standard_normal(x.shape) * (steps / np.sqrt(precision))[:, None]
        kept = np.sqrt(1 - steps**2)[:, None]
        for index, (mean, shape, _) in enumerate(mixture.components):
            rows = label == index
            x[rows] = mean + kept[rows] * (x[rows] - mean) + shape.color(noise[rows])
        return self._propose_from_mixture(rng, mixture.joined(x, self._points))

    @cached_property
    def _widths(self) -> Array:
        means = np.array([each.mean for each in self.mixture.components])
        eye, shares = np.eye(self.mixture.size), self.mixture.shares
        own = [np.square(each.shape.color(eye)).sum(axis=0) for each in self.mixture.components]
        return np.sqrt(shares @ (own + np.square(means - shares @ means)))

    def along_axis(self, rng: Rng) -> float:
        """Step one coordinate, by any length: that is how the tail towards a bound lies."""
        x = self.mixture.continuous(self._points).copy()
        axis = rng.integers(x.shape[1], size=len(x))
        x[self._rows, axis] += self._widths[axis] * rng.normal(0, 2 ** rng.uniform(-2, 2, len(x)))
        points = self.mixture.joined(x, self._points)
        return float(
            self._accept(rng, self._evaluate(points), 0, self.mixture.locate(points)).mean()
        )

    def hamiltonian(self, rng: Rng, step: float, leaps: int) -> float:
        """Run Hamiltonian Monte Carlo, with each walker's component as its inverse mass."""
        mixture, label = self.mixture, self._location.draw_component(rng)
        order = np.argsort(label, kind="stable")  # so that each component's walkers are one slice
        edges = np.searchsorted(label[order], np.arange(len(mixture.components) + 1))
        parts = [
            (slice(*ends), component.shape)
            for ends, component in zip(pairwise(edges), mixture.components, strict=True)
            if ends[0] < ends[1]
        ]

        def by_component(method: str) -> Callable[[Array], Array]:
            if len(parts) == 1:
                return getattr(parts[0][1], method)
            return lambda rows: np.vstack([getattr(s, method)(rows[part]) for part, s in parts])

        color, pull = by_component("color"), by_component("pull")
        points = self._points[order]
        x = mixture.continuous(points)
        steps = (step * _jitter(rng, len(x)))[:, None]
        momentum = rng.standard_normal(x.shape)
        energy = np.einsum("ij,ij->i", momentum, momentum)
        for leap in range(leaps + 1):
            centred, carry = self._noncentring.inverse_with_pull(points)
            terms, gradient = self.path.gradient(centred, self.temperature)
            gradient = carry(gradient)
            kick = steps if 0 < leap < leaps else steps / 2
            momentum += kick * pull(mixture.continuous(gradient))
            if leap < leaps:
                x = x + color(steps * momentum)
                points = mixture.joined(x, points)
        energy -= np.einsum("ij,ij->i", momentum, momentum)
        back = np.argsort(order)
        proposed = self._evaluate(points[back], terms[back])
        location = mixture.locate(proposed.points)
        odds = location.membership[self._rows, label] / self._location.membership[self._rows, label]
        # Leaving a component is no fault of the step size, so the rate to tune by ignores it.
        rate = _mean_acceptance(proposed.gain + energy[back] / 2)
        self._accept(rng, proposed, energy[back] / 2 + np.log(odds), location)
        return rate

    def discrete(self, rng: Rng, low: Array, high: Array, steps: int) -> float:
        """Make `steps` symmetric changes to discrete coordinates, seen between `low` and `high`.

        A change steps one coordinate round that range, so that an indicator always flips; steps
        one freely; swaps two; or moves a count from one to another, which keeps their sum.
        """
        columns, rows = np.flatnonzero(self.mixture.discrete), self._rows
        shape, count = (steps, len(rows)), len(columns)
        kinds = np.searchsorted([0.6, 0.75, 0.9] if count > 1 else [0.5], rng.random(shape))
        first = rng.integers(count, size=shape)
        second = columns[(first + rng.integers(1, max(count, 2), shape)) % count]
        lows, widths = low[first], (high - low + 1)[first]
        changes = np.floor(np.maximum(widths, 2) ** rng.random(shape)) * rng.choice([-1, 1], shape)
        accepted = 0.0
        for kind, one, two, least, width, change in zip(
            kinds, columns[first], second, lows, widths, changes, strict=True
        ):
            points = self._points.copy()
            old, other = points[rows, one], points[rows, two]
            cell = old - least
            wrapped = np.where((cell >= 0) & (cell < width), least + (cell + change) % width, old)
            points[rows, two] = np.where(kind == 2, old, other - change * (kind == 3))
            points[rows, one] = np.where(
                kind == 0, wrapped, np.where(kind == 2, other, old + change)
            )
            accepted += float(self._accept(rng, self._evaluate(points), 0.0).mean()) / steps
        self._location = self.mixture.locate(self._points)
        return accepted


def _jitter(rng: Rng, n: int) -> Array:
    """Return factors on a step size: most near 1, a tenth far smaller for the necks of funnels."""
    rare = np.where(rng.random(n) < 0.1, 0.02 ** rng.random(n), 1.0)
    return rng.uniform(0.6, 1.3, n) * rare


def _mean_acceptance(log_ratio: Array) -> float:
    return float(np.nan_to_num(np.exp(np.minimum(log_ratio, 0))).mean())
