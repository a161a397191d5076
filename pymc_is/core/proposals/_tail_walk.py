"""Find the tails that a proposal lacks, by walking uphill in its weights.

The density ``target ** 2 / proposal`` is where the variance of the weights comes from. Walkers on
it are drawn along a thin tail, however rarely a draw would land there. They only shape a proposal.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_is.core._particles import Particles, by_walker
from pymc_is.core._protocols import Rng
from pymc_is.core.mcmc._move_tuning import MoveTuning, span_of
from pymc_is.core.mcmc._moves import Walkers
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mixtures._fit import Fitter, Sample, best
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.mixtures._transport import Composition, Transport

#: The fewest and the most walkers, and the guessed seconds for them all.
_WALKERS, _SECONDS = (64, 256), 0.06
#: The temperature of each sweep. Walkers first climb steeply, to leave the bulk.
_TEMPERATURES = [4.0] * 8 + [2.0] * 16
#: The weight, over the mean, from which a state is badly covered, and the fewest such states.
_HEAVY, _FEWEST = 6, 40
#: The share of the mixture for the new components, and how much wider than the states they are.
_SHARE, _WIDENING = 0.08, 1.3


def with_walked_tails(
    rng: Rng,
    path: GeometricPath,
    mixture: StudentTMixture,
    tried: Particles,
    log_z: float,
    maps: Sequence[Transport] = (),
) -> StudentTMixture:
    """Add components where walkers from the heaviest of `tried` find heavy weights, if they do.

    `path` starts at the proposal, whose main part is `mixture`, behind `maps`.
    """
    count = int(np.clip(_SECONDS / (2 * len(_TEMPERATURES) * path.target.seconds), *_WALKERS))
    heaviest = tried.take(np.argsort(tried.log_start - tried.log_target)[:count])
    walkers, states = Walkers(path, 2.0, mixture, heaviest, maps), []
    tuning, span = MoveTuning(step=0.5), span_of(tried.points, mixture.discrete)
    for walkers.temperature in _TEMPERATURES:
        tuning = tuning.with_step_for(tuning.local_moves(rng, walkers, span))
        walkers.along_axis(rng)
        states.append(walkers.particles)
    seen = by_walker(states[1::2])
    points = seen.points[seen.log_target - seen.log_start > log_z + np.log(_HEAVY)]
    if len(points) < _FEWEST:
        return mixture
    sample = Sample(
        Composition(maps).forward(points)[0], np.full(len(points), 1 / len(points)), worth=0.3
    )
    fitter = Fitter(sample, sample, mixture.discrete, mixture.noncentring)
    fits = [fitter.fresh(rng, count, 3) for count in (2, 4) if fitter.affords(count)]
    found = best(fitter.single(), *fits).mixture
    added = (each._replace(shape=each.shape.times(_WIDENING)) for each in found.components)
    shares = np.append(
        (1 - _SHARE) * mixture.shares, _SHARE * np.sqrt(found.shares) / np.sqrt(found.shares).sum()
    )
    return replace(mixture, components=(*mixture.components, *added), shares=shares)
