"""Adaptive, waste-free tempering, as a variant of the SMC engine.

The path runs through ``start ** (1 - t) * target ** t``, from a normalised start at temperature 0
to the target at 1. Each step of t is as large as the ESS allows. A few parents are then selected,
each runs a Markov chain, and *every* state of every chain becomes a particle (Dau and Chopin 2022).
What the particles are, and how they move, is up to a `Kernel`.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.errors._genealogy import ChainGenealogy
from pymc_is.core.mcmc._path import next_temperature
from pymc_is.core.smc._engine import Population, Step
from pymc_is.core.weights._log_weights import normalize


class Moved(NamedTuple):
    """What a kernel returns.

    `particles` holds Markov chains of one length, each in one piece. `parents` is the number wanted
    next, `tuning` whatever the kernel needs then, and `info` figures to report. `drawn` is for the
    first stage alone: the number of draws made, if those of weight zero were left out.
    `guide` holds other particles of the same law, from which to choose the next temperature: one
    chosen from the particles that it then weights lowers log Z by a few times its variance.
    """

    particles: Particles
    parents: int
    tuning: Any
    info: dict[str, float]
    drawn: int = 0
    guide: Particles | None = None


@dataclass(frozen=True)
class Tempered:
    """The state of a run. The engine's weights take `particles` to `temperature`."""

    particles: Particles
    temperature: float
    chain_length: int
    tuning: Any
    genealogy: ChainGenealogy

    @property
    def cluster(self) -> Array:
        """The Markov chain that each particle belongs to."""
        return np.arange(len(self.particles.points)) // self.chain_length


class Kernel(Protocol):
    """How to draw and move particles."""

    def start(self, rng: Rng) -> Moved:
        """Draw independent particles from the start."""

    def move(self, rng: Rng, state: Tempered, weight: Array, ancestors: Array) -> Moved:
        """Run a chain from each of `ancestors` that keeps the density at ``state.temperature``.

        `weight` is the normalised weight of each particle of `state`, to tune by. The move
        at temperature 1 is the last.
        """


@dataclass(frozen=True)
class Tempering:
    """The SMC variant. Each step keeps `ess_fraction` of the living particles' ESS.

    Run it with resampling at every stage. The last stage has equal weights.
    """

    kernel: Kernel
    ess_fraction: float = 0.5

    def start(self, rng: Rng) -> Step[Tempered]:
        moved = self.kernel.start(rng)
        n = len(moved.particles.points)
        drawn = moved.drawn or n
        founders = ChainGenealogy.founded(n, 1 / n - 1 / drawn if n else 0.0)
        return self._heat(moved, 0.0, founders, np.arange(n), math.log(max(n, 1) / drawn))

    def advance(
        self, rng: Rng, population: Population[Tempered], ancestors: Array | None
    ) -> Step[Tempered]:
        assert ancestors is not None
        state = population.step.state
        moved = self.kernel.move(rng, state, normalize(population.log_weight), ancestors)
        parents = ancestors // state.chain_length
        return self._heat(moved, state.temperature, state.genealogy, parents, 0.0)

    def _hotter(self, log_ratio: Array, guide: Particles | None, temperature: float) -> float:
        if guide is None:
            return next_temperature(log_ratio, temperature, self.ess_fraction)
        return min(
            next_temperature(guide.log_target - guide.log_start, temperature, self.ess_fraction),
            next_temperature(log_ratio, temperature, 0.6 * self.ess_fraction),  # if it misled
        )

    def _heat(
        self,
        moved: Moved,
        temperature: float,
        genealogy: ChainGenealogy,
        parents: Array,
        log_share: float,
    ) -> Step[Tempered]:
        particles, n = moved.particles, len(moved.particles.points)
        if temperature == 1:
            hotter, log_increment = 1.0, np.zeros(n)
        else:
            log_ratio = particles.log_target - particles.log_start
            hotter = self._hotter(log_ratio, moved.guide, temperature)
            log_increment = (hotter - temperature) * log_ratio + log_share
        genealogy = genealogy.weigh(parents, normalize(log_increment))
        state = Tempered(particles, hotter, n // len(parents), moved.tuning, genealogy)
        info = {"temperature": hotter, **moved.info}
        return Step(state, log_increment, temperature == 1, moved.parents, info)
