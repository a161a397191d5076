"""A test of whether the draws of Markov chains follow a target."""

from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import batch_size, weigh
from pymc_is.core._protocols import Array, Rng, Target
from pymc_is.core.errors._autocorrelation import mean_se
from pymc_is.core.mcmc._moves import Walkers
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mixtures._student_t import StudentTMixture

_MOST_WALKERS = 8192
_SWEEPS = 3
_STEP = 0.7


class Drift(NamedTuple):
    """The mean of a statistic that lies between -1 and 1, and the mean over its error."""

    size: float
    z: float


def drift(
    rng: Rng,
    target: Target,
    mixture: StudentTMixture,
    points: Array,
    threads: int = 1,
    twin: Target | None = None,
) -> Drift:
    """Test whether ``(chain, draw, size)`` points follow `target`, given a fit to other points.

    A few reversible Metropolis steps are as likely to lower any function as to raise it, if they
    start from the target. From elsewhere they raise the ratio of the target to the mixture. Unlike
    a test of the mean gradient, this holds for bounded, rough and discrete targets too.

    The steps favour the high values of a noisy target, so its ratio is read from a `twin`.
    """
    chains, n, size = points.shape
    room = min(_MOST_WALKERS, 2 * batch_size(size))
    points = points[:, :: max(min(chains * n // room, n // 4), 1)]
    copies = int(np.clip(room // (chains * n), 1, 4))  # these average out the steps' own noise
    points = np.repeat(points.reshape(-1, size), copies, axis=0)
    path = GeometricPath(target, mixture, threads)
    with np.errstate(all="ignore"):
        walkers = Walkers(path, 1.0, mixture, path.particles(points))

        def log_ratio() -> Array:
            now = walkers.particles
            if twin:
                return weigh(twin, mixture, now.points, threads).log_weight
            return now.log_target - now.log_start

        before = log_ratio()
        for _ in range(_SWEEPS):
            walkers.autoregressive(rng, _STEP)
        if target.discrete.any():  # the same steps in reverse order keep the whole reversible
            walkers.independent(rng)
            for _ in range(_SWEEPS):
                walkers.autoregressive(rng, _STEP)
        rise = np.nan_to_num(np.tanh(log_ratio() - before))
    se = mean_se(rise.reshape(chains, -1, copies).mean(axis=2))[0]
    return Drift(float(rise.mean()), float(rise.mean() / se) if se > 0 else 0.0)
