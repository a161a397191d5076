"""A mixture of whole proposals, such as a fitted one with the prior as its defence."""

from collections.abc import Sequence

import numpy as np

from pymc_is.core._particles import join_draws
from pymc_is.core._protocols import Array, Draws, Proposal, Rng
from pymc_is.core.weights._resampling import resample


class DefensiveMixture(Proposal):
    """Normalised `parts`, with probabilities `shares`. A draw is weighted by all of them."""

    def __init__(self, parts: Sequence[Proposal], shares: Sequence[float] | Array) -> None:
        self.parts, self.shares = tuple(parts), np.asarray(shares) / np.sum(shares)
        self._main = self.parts[int(self.shares.argmax())]
        self.coefficients = self._main.coefficients
        # One part that covers the target is enough.
        self.problems = self._main.problems if all(part.problems for part in parts) else ()

    def draw(self, rng: Rng, n: int) -> Draws:
        counts = rng.multinomial(n, self.shares)
        pairs = zip(self.parts, counts, strict=True)
        return join_draws([part.draw(rng, int(k)) for part, k in pairs if k], rng.permutation(n))

    def draw_qmc(self, rng: Rng, n: int) -> Draws:
        counts = np.bincount(resample(rng, self.shares, n), minlength=len(self.parts))
        pairs = zip(self.parts, counts, strict=True)
        return join_draws([part.draw_qmc(rng, int(k)) for part, k in pairs if k])

    def log_density(self, points: Array, terms: Array) -> Array:
        each = np.array([part.log_density(points, terms) for part in self.parts])
        return np.logaddexp.reduce(each + np.log(self.shares)[:, None], axis=0)

    def grad_log_density(self, points: Array) -> Array | None:
        return self._main.grad_log_density(points)
