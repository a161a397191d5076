"""A start for a target whose support the prior hardly ever reaches."""

from collections.abc import Callable

import numpy as np

from pymc_is.core._particles import WeightedDraws, batch_size, draw_weighted, finite_or_zero
from pymc_is.core._protocols import Array, Proposal, Rng, Target
from pymc_is.core.mixtures._defensive import DefensiveMixture
from pymc_is.core.mixtures._fit import fit_to_draws

#: The prior serves if it has so many hits within the first so many draws.
_ENOUGH_HITS, _FIRST_DRAWS = 4, 2**15
#: The most draws in search of the support, and the most seconds.
_MOST_DRAWS, _MOST_SECONDS = 2**23, 20.0
#: The walkers that spread out from what was found, and their steps for each coordinate.
_WALKERS, _STEPS = 512, 30
#: A draw is stretched, and a step shrunk, by up to this many powers of 2.
_OCTAVES = 20


def find_support(
    target: Target,
    prior: Proposal,
    rng: Rng,
    threads: int,
    observe: Callable[[WeightedDraws], object] = lambda drawn: None,
) -> Proposal:
    """Return `prior` if its draws have density often enough, or if none can be found.

    Otherwise mix it with a fit to the support, which stretched draws of the prior look for.
    `observe` sees each batch of the prior's own draws.
    """
    most = min(_MOST_DRAWS, _MOST_SECONDS / target.seconds)
    hits, stretched, n, drawn = np.empty((0, target.size)), np.empty((0, target.size)), 8, 0
    with np.errstate(all="ignore"):
        while drawn < _FIRST_DRAWS or not len(hits) + len(stretched):
            batch = draw_weighted(target, prior, rng, n, threads)
            observe(batch)
            points, _, log_target = batch.particles
            hits, drawn = np.vstack([hits, points[log_target > -np.inf]]), drawn + n
            points = points[np.isfinite(points).all(axis=1)]
            if len(hits) >= _ENOUGH_HITS:
                return prior
            if n >= 256 and len(points) > 1:
                wide = _stretched(rng, points[: max(n // 8, 256)], target.discrete)
                stretched = np.vstack([stretched, wide[_heights(target, wide, threads) > -np.inf]])
            if drawn > most:
                break
            n = min(2 * n, batch_size(target.size))
        if not (len(hits) + len(stretched) and len(points)):
            return prior
        points = _spread(rng, target, np.vstack([hits, stretched]), _widths(points), threads)
    fit = fit_to_draws(rng, target, points, np.full(len(points), 1 / len(points)), threads)
    return DefensiveMixture([fit, prior], [3, 1])


def _heights(target: Target, points: Array, threads: int) -> Array:
    return finite_or_zero(target.terms(points, threads).sum(axis=1))


def _widths(points: Array) -> Array:
    widths = np.subtract(*np.quantile(points, [0.84, 0.16], axis=0)) / 2
    return np.where(widths > 0, widths, 1.0)


def _stretched(rng: Rng, points: Array, discrete: Array) -> Array:
    """Move some coordinates of each point: one, a few or all, by any number of widths.

    A quarter of the points shrink instead, since a vague prior can be far wider than the support.
    """
    n, size = points.shape
    chosen = rng.random((n, size)) <= size ** -rng.random((n, 1))
    scale = 2 ** (_OCTAVES * rng.random((n, 1)) ** 2) * _widths(points)
    moved = points + chosen * scale * rng.standard_normal((n, size))
    shrunk = points * np.where(discrete, 1, 2 ** (-_OCTAVES * rng.random((n, 1))))
    points = np.where(np.arange(n)[:, None] % 4, moved, shrunk)
    return np.where(discrete, np.rint(points), points)


def _spread(rng: Rng, target: Target, seeds: Array, widths: Array, threads: int) -> Array:
    """Run Metropolis walkers from `seeds`, with steps of all sizes. They only shape a proposal."""
    points = seeds[np.argsort(-_heights(target, seeds, threads))[np.arange(_WALKERS) % len(seeds)]]
    height = _heights(target, points, threads)
    for step in range(1, min(_STEPS * (target.size + 3), 1000)):
        scale = 2 ** (-_OCTAVES * rng.random((_WALKERS, 1)) ** 3)
        apart = points[rng.permutation(_WALKERS)] - points[rng.permutation(_WALKERS)]
        noise = np.maximum(widths, target.discrete) * rng.standard_normal(points.shape)
        tried = points + scale * np.where(rng.random((_WALKERS, 1)) < 0.5, apart, noise)
        tried = np.where(target.discrete, np.rint(tried), tried)
        new = _heights(target, tried, threads)
        moves = new - height > -rng.standard_exponential(_WALKERS)
        points[moves], height[moves] = tried[moves], new[moves]
        if step % 10 == 0:  # those that lag far behind start again from the others
            lags = height < height.max() - 20 - 2 * target.size
            rows = rng.choice(np.flatnonzero(~lags), lags.sum())
            points[lags], height[lags] = points[rows], height[rows]
    return points
