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
    cluster : (size,) ndarray
        Equal for draws that depend on each other, such as copies of one particle.
    place : (size,) ndarray
        The order in which the draws of a cluster came.
    """

    def __init__(self, size: int) -> None:
        self.size, self.log_total = size, -math.inf
        self.cluster, self.place = np.zeros((2, size), dtype=np.int64)
        self._source: Particles | None = None
        self._rows: Array | None = None

    @property
    def particles(self) -> Particles | None:
        """The draws, in no order. None until a block with some weight arrives."""
        if self._source is not None and self._rows is not None:  # most are never asked for
            self._source, self._rows = self._source.take(self._rows), None
        return self._source

    def with_particles(self, particles: Particles) -> "Reservoir":
        """Return one in which each draw has moved on, and is still in its cluster."""
        moved = Reservoir(self.size)
        moved._source, moved.log_total = particles, self.log_total
        moved.cluster, moved.place = self.cluster.copy(), self.place.copy()
        return moved

    def thinned(self, count: int) -> "Reservoir":
        """Return one that is filled with copies of `count` of the draws, evenly spaced."""
        (particles, cluster), thinned = self.ordered(), Reservoir(self.size)
        rows = np.arange(self.size) * count // self.size * self.size // count
        thinned._source, thinned._rows, thinned.log_total = particles, rows, self.log_total
        thinned.cluster, thinned.place = cluster[rows], rows
        return thinned

    @classmethod
    def of_chains(cls, rng: Rng, states: Particles, chains: Array, size: int) -> "Reservoir":
        """Return evenly spaced ``(chain, state, ...)`` states of some Markov chains."""
        reservoir, length = cls(size), states.log_target.shape[1]
        reservoir.place = resample(rng, np.ones(len(chains) * length), size, "systematic")
        reservoir.cluster, state = np.divmod(reservoir.place, length)
        reservoir._source = Particles(*(x.reshape(-1, *x.shape[2:]) for x in states))
        reservoir._rows = chains[reservoir.cluster] * length + state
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
            self._source, self._rows = particles, rows[np.argsort(slots)]
            if len(log_weight) > self.size:  # so as to let go of the block
                self._source, self._rows = particles.take(self._rows), None
        else:
            for kept, new in zip(self.particles, particles, strict=True):
                kept[slots] = new[rows]
        self.cluster[slots] = self.cluster.max() + 1 + (rows if cluster is None else cluster[rows])
        self.place[slots] = rows

    def ordered(self) -> tuple[Particles, Array]:
        """Return the draws, with each cluster in one piece, and their labels from 0."""
        assert self._source is not None
        order = np.lexsort([self.place, self.cluster])
        rows = order if self._rows is None else self._rows[order]
        return self._source.take(rows), np.unique(self.cluster[order], return_inverse=True)[1]
