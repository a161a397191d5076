"""Markov moves that keep a tempered density, for a whole batch of walkers at once.

All take their geometry from a fitted mixture, so none depends on the scales of the parameters. The
local moves first draw each walker's component, then work in that component's whitened coordinates:
each mode, and each stretch of a funnel, gets its own metric.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.mixtures._noncentring import CENTRED
from pymc_is.core.mixtures._student_t import Location, StudentTMixture
from pymc_is.core.smc._path import GeometricPath


class Walkers:
    """A batch of Markov chains. Each move updates them and returns its acceptance rate.

    Their points are non-centred as the mixture's are, while their densities are the target's own.
    """

    def __init__(
        self,
        path: GeometricPath,
        temperature: float,
        mixture: StudentTMixture,
        particles: Particles,
    ) -> None:
        self.path, self.temperature = path, temperature
        self.mixture, self._noncentring = replace(mixture, noncentring=CENTRED), mixture.noncentring
        self.particles = particles._replace(points=self._noncentring.forward(particles.points))
        self._location = mixture.locate(self.particles.points)
        self._rows = np.arange(len(particles.points))

    def centred(self) -> Particles:
        """Return the walkers in the target's coordinates."""
        return self.particles._replace(points=self._noncentring.backward(self.particles.points))

    def _evaluate(self, points: Array, terms: Array | None = None) -> Particles:
        return self.path.particles(self._noncentring.backward(points), terms)._replace(
            points=points
        )

    def _gain(self, particles: Particles) -> Array:
        """Return the rise in non-centred, tempered log density from the walkers to these."""
        new, old = (
            each.log_density(self.temperature) + self._noncentring.log_volume(each.points)
            for each in (particles, self.particles)
        )
        return new - old

    def _accept(
        self,
        rng: Rng,
        particles: Particles,
        log_factor: Array | float,
        location: Location | None = None,
    ) -> Array:
        """Take the Metropolis-Hastings step. The rejected rows of the arguments are overwritten."""
        moved = -rng.standard_exponential(len(self._rows)) < self._gain(particles) + log_factor
        moved &= np.isfinite(particles.points.sum(axis=1))
        stayed = np.flatnonzero(~moved)
        location = location or self._location
        for new, old in zip(
            (*particles, *location), (*self.particles, *self._location), strict=True
        ):
            if new is not old:
                new[stayed] = old[stayed]
        self.particles, self._location = particles, location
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
        x = mixture.continuous(self.particles.points).copy()
        noise = rng.standard_normal(x.shape) * (steps / np.sqrt(precision))[:, None]
        kept = np.sqrt(1 - steps**2)[:, None]
        for index, (mean, shape, _) in enumerate(mixture.components):
            rows = label == index
            x[rows] = mean + kept[rows] * (x[rows] - mean) + shape.color(noise[rows])
        return self._propose_from_mixture(rng, mixture.joined(x, self.particles.points))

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
        points = self.particles.points[order]
        x = mixture.continuous(points)
        steps = (step * _jitter(rng, len(x)))[:, None]
        momentum = rng.standard_normal(x.shape)
        energy = np.einsum("ij,ij->i", momentum, momentum)
        for leap in range(leaps + 1):
            centred = self._noncentring.backward(points)
            terms, gradient = self.path.gradient(centred, self.temperature)
            gradient = self._noncentring.carry(centred, gradient)
            kick = steps if 0 < leap < leaps else steps / 2
            momentum += kick * pull(mixture.continuous(gradient))
            if leap < leaps:
                x = x + color(steps * momentum)
                points = mixture.joined(x, points)
        energy -= np.einsum("ij,ij->i", momentum, momentum)
        back = np.argsort(order)
        particles = self._evaluate(points[back], terms[back])
        location = mixture.locate(particles.points)
        odds = location.membership[self._rows, label] / self._location.membership[self._rows, label]
        # Leaving a component is no fault of the step size, so the rate to tune by ignores it.
        rate = _mean_acceptance(self._gain(particles) + energy[back] / 2)
        self._accept(rng, particles, energy[back] / 2 + np.log(odds), location)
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
            points = self.particles.points.copy()
            old, other = points[rows, one], points[rows, two]
            cell = old - least
            wrapped = np.where((cell >= 0) & (cell < width), least + (cell + change) % width, old)
            points[rows, two] = np.where(kind == 2, old, other - change * (kind == 3))
            points[rows, one] = np.where(
                kind == 0, wrapped, np.where(kind == 2, other, old + change)
            )
            accepted += float(self._accept(rng, self._evaluate(points), 0.0).mean()) / steps
        self._location = self.mixture.locate(self.particles.points)
        return accepted


def _jitter(rng: Rng, n: int) -> Array:
    """Return factors on a step size: most near 1, a tenth far smaller for the necks of funnels."""
    rare = np.where(rng.random(n) < 0.1, 0.02 ** rng.random(n), 1.0)
    return rng.uniform(0.6, 1.3, n) * rare


def _mean_acceptance(log_ratio: Array) -> float:
    return float(np.nan_to_num(np.exp(np.minimum(log_ratio, 0))).mean())
