"""The geometric path from a start to a target, and how far to step along it."""

import math

import numpy as np
from scipy import optimize

from pymc_is.core._particles import Particles, particles_at
from pymc_is.core._protocols import Array, Proposal, Target
from pymc_is.core.weights._log_weights import effective_size


class GeometricPath:
    """The densities ``start ** (1 - temperature) * target ** temperature``. It counts its work."""

    def __init__(self, target: Target, start: Proposal, threads: int) -> None:
        self.target, self.start, self.threads = target, start, threads
        self.evaluations = 0

    def particles(self, points: Array, terms: Array | None = None) -> Particles:
        """Evaluate both ends of the path, from the target's `terms` if they are at hand."""
        if terms is None:
            self.evaluations += len(points)
            terms = self.target.terms(points, self.threads)
        return particles_at(self.start, points, terms)

    def gradient(self, points: Array, temperature: float) -> tuple[Array, Array]:
        """Return the target's terms, and the tempered gradient with zero where it is not finite."""
        self.evaluations += len(points)
        coefficients = np.full(len(self.target.term_names), temperature)
        if self.start.coefficients is not None:
            coefficients += (1 - temperature) * self.start.coefficients
        terms, gradient = self.target.gradient(points, coefficients, self.threads)
        if (
            temperature < 1
            and (grad_log_density := self.start.grad_log_density(points)) is not None
        ):
            gradient = gradient + (1 - temperature) * grad_log_density
        if not np.isfinite(gradient.sum()):
            gradient = np.where(np.isfinite(gradient), gradient, 0.0)
        return terms, gradient


def next_temperature(log_ratio: Array, temperature: float, ess_fraction: float) -> float:
    """Return the highest temperature that keeps `ess_fraction` of the ESS of the living.

    The search is on the log of the step, so a step may be as small as floating point allows.
    """
    alive = log_ratio[np.isfinite(log_ratio)]
    if not len(alive):
        return 1.0
    with np.errstate(over="ignore"):
        alive = alive - alive.max()

    def surplus(log_step: float) -> float:
        return effective_size(math.exp(log_step) * alive) / len(alive) - ess_fraction

    high, low = math.log1p(-temperature), math.log(max(math.ulp(temperature), 1e-308))
    if surplus(high) >= 0:
        return 1.0
    log_step = low if surplus(low) <= 0 else optimize.brentq(surplus, low, high, xtol=0.01)
    return min(1.0, max(temperature + math.exp(log_step), math.nextafter(temperature, 1)))
