"""Look for mass that a finished run has missed."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_is.core._particles import draw_weighted
from pymc_is.core._protocols import Array, Proposal, Rng, Target
from pymc_is.core._thresholds import MAX_MISSED_MASS, MIN_MISSED_DRAWS, MIN_TERMS
from pymc_is.core.errors._codes import Problem
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.modes._missed_modes import with_missed_modes
from pymc_is.core.smc._runs import TemperedRun, pool_runs
from pymc_is.core.weights._log_weights import effective_size, log_mean_exp

_STARTS, _DRAWS = 32, 512


def mass_at_missed_modes(
    target: Target,
    fit: StudentTMixture,
    log_z: float,
    log_ceiling: float,
    starts: Array,
    rng: Rng,
    threads: int,
) -> float:
    """Return the mass, over ``exp(log_z)``, of modes that climbs from `starts` add to `fit`.

    Importance sampling there counts only what outweighs the `log_ceiling` of target over fit that
    the draws have reached.
    """
    wider, added = with_missed_modes(target, fit, log_z, starts, threads)
    if not added:
        return 0.0
    new = replace(wider, components=wider.components[-added:], shares=np.full(added, 1 / added))
    drawn = draw_weighted(target, new, rng, _DRAWS * added, threads)
    with np.errstate(all="ignore"):
        is_beyond = (
            drawn.particles.log_target - fit.log_density(drawn.particles.points) > log_ceiling
        )
    log_weight = np.where(is_beyond, drawn.log_weight, -np.inf)
    mass = math.exp(min(log_mean_exp(log_weight) - log_z, 300))
    return mass if mass > 1 or effective_size(log_weight) >= MIN_TERMS else 0.0


def missed_mass_problems(
    target: Target, prior: Proposal, runs: Sequence[TemperedRun], rng: Rng, threads: int
) -> tuple[str, ...]:
    """Describe modes that a search finds, and in which `runs` should have had particles."""
    if not runs[0].tuning.fits:
        return ()
    fit, found = runs[0].tuning.fits[0].mixture, pool_runs(runs)
    ends = [run.particles for run in runs]
    ceiling = max(np.max(each.log_target - fit.log_density(each.points)) for each in ends)
    starts = prior.draw(rng, _STARTS).points
    mass = mass_at_missed_modes(target, fit, found.value, ceiling, starts, rng, threads)
    if mass < max(MAX_MISSED_MASS, MIN_MISSED_DRAWS / found.ess):
        return ()
    return (
        Problem(
            "missed_mass",
            f"A mode search found a part of the target that no particle reached, with roughly "
            f'{mass:.2g} times their mass. Use pymc_is.sample(), or proposal="adaptive".',
        ),
    )
