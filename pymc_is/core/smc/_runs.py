"""Whole runs of tempered SMC on a target, and what several of them say together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Chain, Proposal, Target
from pymc_is.core._thresholds import MIN_PARTICLES, STUCK_CORRELATION, STUCK_STAGES
from pymc_is.core.errors._autocorrelation import batch_means_time
from pymc_is.core.errors._averages import pool_chains
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate, with_problems
from pymc_is.core.mcmc._move_tuning import MoveTuning, TemperingSettings
from pymc_is.core.smc._engine import Population, Resampling, run_smc
from pymc_is.core.smc._kernel import AdaptiveKernel
from pymc_is.core.smc._tempering import Tempered, Tempering


class TemperedRun(NamedTuple):
    """One finished run: equally weighted particles, each with the Markov chain that it is from."""

    particles: Particles
    cluster: Array
    log_z: float
    se: float
    stages: list[dict[str, float]]
    tuning: MoveTuning


def temper(
    target: Target,
    start: Proposal,
    n_particles: int,
    chain: Chain,
    *,
    settings: TemperingSettings = TemperingSettings(),  # noqa: B008
    observe: Callable[[Population[Tempered]], None] = lambda population: None,
    resume: Population[Tempered] | None = None,
) -> TemperedRun:
    """Run tempered SMC from `start` to `target`."""
    kernel = AdaptiveKernel(target, start, n_particles, settings, chain)
    variant = Tempering(kernel, settings.ess_fraction)
    population = run_smc(variant, chain.rng, Resampling("always"), observe, resume)
    state, stages = population.step.state, population.stages
    log_z, se = stages[-1]["log_normalizer"], state.genealogy.se
    return TemperedRun(state.particles, state.cluster, log_z, se, stages, state.tuning)


def is_light(target: Target, n_particles: int) -> bool:
    """Say whether a run spends more time in the interpreter than in its arrays."""
    return n_particles * target.size < 35_000


def pool_tempered(log_z: Array, se: Array, dof: float, n_particles: int, ess: float) -> Estimate:
    """Return log Z from that of each run, with any kernel. `dof` is that of all of `se`."""
    estimate = replace(pool_chains(log_z, se, dof), ess=ess, draws=n_particles * len(log_z))
    too_few = Problem(
        "few_particles",
        f"A chain had only {n_particles} particles, too few to tune its moves or measure its "
        f"standard error. Use at least {MIN_PARTICLES} draws.",
    )
    return with_problems(estimate, [too_few] * (n_particles < MIN_PARTICLES))


def pool_runs(runs: Sequence[TemperedRun]) -> Estimate:
    """Return log Z from runs of one size, and the verdict on it."""
    log_z, se = np.array([(run.log_z, run.se) for run in runs]).T
    chains = [run.particles.log_target.reshape(run.cluster[-1] + 1, -1) for run in runs]
    ess = sum(each.size / max(float(batch_means_time(each)), 1.0) for each in chains)
    estimate = pool_tempered(log_z, se, sum(map(len, chains)), len(runs[0].cluster), ess)
    stuck = [sum(s.get("autocorrelation", 0) > STUCK_CORRELATION for s in r.stages) for r in runs]
    problem = Problem(
        "poor_mixing",
        "The moves hardly changed the particles in several stages, so part of the target may have "
        "been missed. Reparametrise the model (for example non-centred), or raise `max_sweeps` in "
        "sample_smc.",
    )
    return with_problems(estimate, [problem] * bool(np.median(stuck) >= STUCK_STAGES))
