"""Move resampled copies apart, by Markov moves that keep the target."""

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Rng
from pymc_is.core.mcmc._move_tuning import USELESS_FIT, MoveTuning, span_of
from pymc_is.core.mcmc._moves import Walkers

#: The share of the draws that are to have moved.
_MOVED = 0.9


def rejuvenated(rng: Rng, walkers: Walkers, tuning: MoveTuning, moves: int) -> Particles:
    """Make up to so many moves: fresh draws from the mixture if they serve, or else local ones.

    All the draws take part. The further copies alone do not follow the target.
    """
    first, rate = walkers.particles.points, tuning.independence
    span = span_of(first, walkers.path.target.discrete)
    for _ in range(moves):
        if rate > 20 * USELESS_FIT:
            rate = walkers.independent(rng)
        else:
            tuning.local_moves(rng, walkers, span)
        if np.mean((walkers.particles.points != first).any(axis=1)) >= _MOVED:
            break
    return walkers.particles
