"""Resampling a stream of weighted draws, in memory that does not grow with its length."""

import math

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.weights._log_weights import log_mean_exp, scaled
from pymc_is.core.weights._resampling import resample


class Reservoir:
    """`size` draws from all the weighted blocks seen so far, each in proportion to its weight.

    Attributes
    ----------
    particles : Particles
        The draws, in no order. None until a block with some weight arrives.
    cluster : (size,) ndarray
        Equal for draws that depend on each other, such as copies of one particle.
    place : (size,) ndarray
        The order in which the draws of a cluster came.
    """

    def __init__(self, size: int) -> None:
        self.size, self.log_total = size, -math.inf
        self.particles: Particles | None = None
        self.cluster, self.place = np.zeros((2, size), dtype=np.int64)

    @classmethod
    def of_chains(cls, rng: Rng, states: Particles, chains: Array, size: int) -> "Reservoir":
        """Return evenly spaced ``(chain, state, ...)`` states of some Markov chains."""
        reservoir, length = cls(size), states.log_target.shape[1]
        reservoir.place = resample(rng, np.ones(len(chains) * length), size, "systematic")
        reservoir.cluster, state = np.divmod(reservoir.place, length)
        reservoir.particles = Particles(*(x[chains[reservoir.cluster], state] for x in states))
        reservoir.log_total = math.log(len(chains) * length)
        return reservoir

    def add(
        self, rng: Rng, particles: Particles, log_weight: Array, cluster: Array | None = None
    ) -> None:
        """Offer a block. One with `cluster` labels is thinned evenly, and others at random."""
        log_block = log_mean_exp(log_weight) + math.log(len(log_weight))
        if log_block == -math.inf:
            return
        self.log_total = float(np.logaddexp(self.log_total, log_block))
        count = int(rng.binomial(self.size, min(math.exp(log_block - self.log_total), 1.0)))
        if not count:
            return
        scheme = "multinomial" if cluster is None else "systematic"
        rows = resample(rng, scaled(log_weight)[0], count, scheme)
        slots = rng.choice(self.size, count, replace=False)
        if self.particles is None:
            self.particles = particles.take(rows)
        for kept, new in zip(self.particles, particles, strict=True):
            kept[slots] = new[rows]
        self.cluster[slots] = self.cluster.max() + 1 + (rows if cluster is None else cluster[rows])
        self.place[slots] = rows

    def ordered(self) -> tuple[Particles, Array]:
        """Return the draws, with each cluster in one piece, and their labels from 0."""
        assert self.particles is not None
        order = np.lexsort([self.place, self.cluster])
        return self.particles.take(order), np.unique(self.cluster[order], return_inverse=True)[1]
