"""Whole runs of tempered SMC on a target, and what several of them say together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Chain, Proposal, Target
from pymc_is.core.errors._averages import pool_chains
from pymc_is.core.errors._estimate import Estimate, with_problems
from pymc_is.core.smc._engine import Population, Resampling, run_smc
from pymc_is.core.smc._kernel import AdaptiveKernel, TemperingSettings
from pymc_is.core.smc._tempering import Tempered, Tempering

#: With fewer particles in a chain, the moves cannot be tuned and the error is not known.
_FEWEST_PARTICLES = 100
#: The lag-1 correlation of the log likelihood at which a stage's moves have done next to nothing.
_STUCK = 0.97


class TemperedRun(NamedTuple):
    """One finished run: equally weighted particles, each with the Markov chain that it is from."""

    particles: Particles
    cluster: Array
    log_z: float
    se: float
    stages: list[dict[str, float]]
    evaluations: int
    nan_share: float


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
    variant = Tempering(
        AdaptiveKernel(target, start, n_particles, settings, chain), settings.ess_fraction
    )
    population = run_smc(variant, chain.rng, Resampling("always"), observe, resume)
    state, stages = population.step.state, population.stages
    return TemperedRun(
        state.particles,
        state.cluster,
        stages[-1]["log_normalizer"],
        state.se,
        stages,
        state.tuning.evaluations,
        state.tuning.nan_share,
    )


def is_light(target: Target, n_particles: int) -> bool:
    """Say whether a run spends more time in the interpreter than in its arrays."""
    return n_particles * target.size < 35_000


def pool_runs(runs: Sequence[TemperedRun]) -> Estimate:
    """Return log Z from runs of one size, and the verdict on it."""
    n_particles = len(runs[0].cluster)
    markov_chains = sum(int(run.cluster[-1]) + 1 for run in runs)
    log_z, se = np.array([(run.log_z, run.se) for run in runs]).T
    estimate = pool_chains(log_z, se, dof=markov_chains)
    problems = []
    if n_particles < _FEWEST_PARTICLES:
        problems.append(
            f"A chain had only {n_particles} particles, too few to tune its moves or measure its "
            f"standard error. Use at least {_FEWEST_PARTICLES} draws."
        )
    if np.median([_stuck_stages(run) for run in runs]) >= 3:
        problems.append(
            "The moves hardly changed the particles in several stages, so part of the target may "
            "have been missed. Reparametrise the model (for example non-centred), or raise "
            "`max_sweeps` in sample_smc."
        )
    ess = sum(_effective_draws(run) for run in runs)
    return with_problems(replace(estimate, ess=ess, draws=n_particles * len(runs)), problems)


def _stuck_stages(run: TemperedRun) -> int:
    return sum(stage.get("autocorrelation", 0) > _STUCK for stage in run.stages)


def _effective_draws(run: TemperedRun) -> float:
    """The ESS of the log density along the final Markov chains: between their number and all."""
    values = run.particles.log_target - run.particles.log_target.mean()
    totals = np.bincount(run.cluster, values)
    inflation = (totals @ totals + 1e-300) / (values @ values + 1e-300)
    return len(values) / max(float(inflation), 1.0)
