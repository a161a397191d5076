"""Particles, and their log weights under a target, with the rules for NaN and infinity."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Chain, Draws, Proposal, Rng, Target

#: Beyond this a transformed coordinate is within rounding of its bound, and a density may overflow.
_SATURATED = 15.0
#: So may a density at a draw this many log units, plus the dimension, below the proposal's median.
_REMOTE = 10.0
#: And so may one term where the others are this far below their median: PyMC's LKJ priors do.
_HOPELESS = 100.0


class NoIntegralError(ValueError):
    """The target seems to have no finite integral."""


class Particles(NamedTuple):
    """Particles with their ``(n,)`` log densities at both ends of the path: finite or -inf."""

    points: Array
    log_start: Array
    log_target: Array

    def take(self, rows: Array | slice) -> "Particles":
        """Return the particles `rows`."""
        return Particles(self.points[rows], self.log_start[rows], self.log_target[rows])

    @staticmethod
    def joined(batches: Sequence["Particles"]) -> "Particles":
        """Return all the particles of `batches`, in order."""
        return Particles(*map(np.concatenate, zip(*batches, strict=True)))

    def log_density(self, temperature: float) -> Array:
        """Return the tempered log density, for a temperature above 0."""
        if temperature == 1:
            return self.log_target
        return (1 - temperature) * self.log_start + temperature * self.log_target


def by_walker(states: Sequence[Particles]) -> Particles:
    """Join successive states of the same walkers, with those of each walker together."""
    joined = (np.stack(history, axis=1) for history in zip(*states, strict=True))
    return Particles(*(each.reshape(-1, *each.shape[2:]) for each in joined))


class WeightedDraws(NamedTuple):
    """Draws with both log densities, and the number at which the target was NaN.

    `values` are the own-scale values of `Draws`, if the proposal gave any.
    """

    particles: Particles
    nans: int
    values: Mapping[str, Array] | None = None

    @property
    def log_weight(self) -> Array:
        """The ``(n,)`` log of target over proposal."""
        alive = self.particles.log_target > -np.inf
        return self.particles.log_target - np.where(alive, self.particles.log_start, 0.0)

    @staticmethod
    def joined(batches: Sequence["WeightedDraws"], rows: Array | slice) -> "WeightedDraws":
        """Return a copy of these `rows` of all the batches. `nans` still counts every row."""
        particles = Particles.joined([each.particles for each in batches]).take(rows)
        drawn = [Draws(each.particles.points, each.values) for each in batches]
        return WeightedDraws(particles, sum(b.nans for b in batches), _joined_values(drawn, rows))


def join_draws(draws: Sequence[Draws], order: Array | slice = slice(None)) -> Draws:
    """Concatenate draws and put them in `order`. Own-scale values that some lack become NaN."""
    return Draws(np.concatenate([d.points for d in draws])[order], _joined_values(draws, order))


def _joined_values(draws: Sequence[Draws], order: Array | slice) -> dict[str, Array] | None:
    like = {name: value for each in draws for name, value in (each.values or {}).items()}

    def values_of(each: Draws, name: str) -> Array:
        if each.values and name in each.values:
            return each.values[name]
        return np.full((len(each.points), *like[name].shape[1:]), np.nan)

    return {
        name: np.concatenate([values_of(d, name) for d in draws])[order] for name in like
    } or None


def batch_size(size: int) -> int:
    """Return a power of 2: how many points of `size` coordinates to work on at a time."""
    return 2 ** int(np.clip(np.log2(2**20 / max(size, 1)), 8, 15))


def finite_or_zero(log_density: Array) -> Array:
    """Return a log density with NaN and +inf turned into a density of zero."""
    return np.where(log_density < np.inf, log_density, -np.inf)


def particles_at(proposal: Proposal, points: Array, terms: Array) -> Particles:
    """Return both log densities at finite points that a move has reached."""
    log_start = finite_or_zero(proposal.log_density(points, terms))
    return Particles(points, log_start, finite_or_zero(terms.sum(axis=1)))


def faulty_rows(target: Target, points: Array, terms: Array, dead: Array) -> Array:
    """Return those of the rows `dead` that no term rules out, and no transform has saturated."""
    faulty = dead[~(terms[dead] == -np.inf).any(axis=1)]
    return faulty[~(np.abs(points[faulty][:, target.transformed]) > _SATURATED).any(axis=1)]


def weigh(target: Target, proposal: Proposal, points: Array, threads: int = 1) -> WeightedDraws:
    """Evaluate draws from `proposal`. NaN counts as zero density, and +inf is an error."""
    valid = np.isfinite(points).all(axis=1)
    inside = points if valid.all() else points[valid]
    log_start, log_target = np.full((2, len(points)), -np.inf)
    if not len(inside):
        return WeightedDraws(Particles(points, log_start, log_target), 0)
    with np.errstate(all="ignore"):
        terms = target.terms(inside, threads)
        particles = particles_at(proposal, inside, terms)
    faulty = faulty_rows(target, inside, terms, np.flatnonzero(particles.log_target == -np.inf))
    suspect = faulty[~np.isnan(terms[faulty]).any(axis=1)]
    if len(suspect):
        lowest = np.median(particles.log_start) - _REMOTE - target.size
        suspect = suspect[particles.log_start[suspect] >= lowest]
    if len(suspect) and (alive := particles.log_target > -np.inf).any():
        fall = np.median(terms[alive], axis=0) - terms[suspect]
        suspect = suspect[
            np.where(np.isfinite(fall), fall, 0).sum(axis=1) < _HOPELESS + target.size
        ]
    infinite = terms[suspect] == np.inf
    if infinite.any():
        name = target.term_names[int(infinite.any(axis=0).argmax())]
        raise NoIntegralError(
            f"The log density of {name!r} is +inf at {infinite.any(axis=1).sum()} of "
            f"{len(points)} draws, so the target has no finite integral."
        )
    log_start[valid] = particles.log_start
    # A proposal's density can round to zero at its own draw, where no weight can be formed.
    log_target[valid] = np.where(particles.log_start > -np.inf, particles.log_target, -np.inf)
    return WeightedDraws(Particles(points, log_start, log_target), len(faulty))


def draw_weighted(
    target: Target, proposal: Proposal, rng: Rng, n: int, threads: int = 1, qmc: bool = False
) -> WeightedDraws:
    """Draw `n` points, independent or by randomised quasi-Monte Carlo, and `weigh` them."""
    points, values = (proposal.draw_qmc if qmc else proposal.draw)(rng, n)
    return weigh(target, proposal, points, threads)._replace(values=values)


def weighted_batches(
    target: Target, proposal: Proposal, sizes: Sequence[int], chain: Chain, qmc: bool = False
) -> Iterator[WeightedDraws]:
    """Yield a batch of each of these sizes, and report the chain's progress."""
    for index, size in enumerate(sizes):
        chain.report(index / len(sizes), "")
        yield draw_weighted(target, proposal, chain.rng, size, chain.threads, qmc)
