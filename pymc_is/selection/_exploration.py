"""Explore any posterior over subsets by tempering, with nothing but its density.

Each stage moves by a `BayesianNetwork` that was fitted to its own particles. That biases Z, so this
only finds where the mass lies.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_is._progress import current_progress
from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Chain, Rng, Runner
from pymc_is.core.errors._autocorrelation import batch_means_time, lag_one_correlation
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.smc._engine import Population, Resampling, run_smc
from pymc_is.core.smc._runs import pool_tempered
from pymc_is.core.smc._tempering import Moved, Tempered, Tempering
from pymc_is.core.weights._log_weights import ZeroWeightsError
from pymc_is.core.weights._resampling import resample
from pymc_is.selection._markov_chains import Exploration
from pymc_is.selection._moves import States, move_independently, move_locally
from pymc_is.selection._network import BayesianNetwork

_LENGTH, _MOST_SWEEPS, _FEWEST_FAMILIES = 4, 6, 20


@dataclass(frozen=True)
class FittedKernel:
    """The `Kernel` that tempers `n` particles from `draw`. `evaluate` gives both densities."""

    draw: Callable[[Rng, int], Array]
    evaluate: Callable[[Array], Particles]
    units: int
    n: int

    def start(self, rng: Rng) -> Moved:
        points = self.draw(rng, self.n)
        particles = self.evaluate(points[np.isfinite(points).all(axis=1)])
        alive = np.isfinite(particles.log_start + particles.log_target)
        if not alive.any():
            raise ZeroWeightsError(f"The density is zero at all {self.n:,} draws from the prior.")
        return Moved(particles.take(alive), self.n // _LENGTH, 1, {}, self.n)

    def move(self, rng: Rng, state: Tempered, weight: Array, ancestors: Array) -> Moved:
        heat, sweeps, kept = state.temperature, state.tuning, []

        def tempered(points: Array) -> Array:
            return self.evaluate(points).log_density(heat)

        fit = BayesianNetwork.fit(
            state.particles.points[resample(rng, weight, self.n)], self.units, False
        )
        parents, rate = state.particles.take(ancestors), 0.0
        states = States(parents.points, parents.log_density(heat))
        for _ in range(_LENGTH):
            for _ in range(sweeps):
                rate += move_independently(rng, tempered, states, fit, 1)[0] / (sweeps * _LENGTH)
                move_locally(rng, tempered, states, fit)
            kept.append(states.points.copy())
        points = np.stack(kept, axis=1).reshape(_LENGTH * len(ancestors), -1)
        particles = self.evaluate(points)
        ratio = (particles.log_target - particles.log_start).reshape(-1, _LENGTH)
        correlation = float(np.clip(lag_one_correlation(ratio.round(8)), 0.01, 0.99))
        wanted = min(math.ceil(sweeps * math.log(0.6) / math.log(correlation)), _MOST_SWEEPS)
        info = {
            "acceptance_rate": rate,
            "sweeps": sweeps,
            "autocorrelation_time": float(batch_means_time(ratio)),
        }
        return Moved(particles, len(ancestors), wanted, info)


def explore(kernel: FittedKernel, has_key: bool, runner: Runner, history: list[str]) -> Exploration:
    """Temper in each chain. With `has_key`, the points then get keys for a noisy target."""
    found = pooled(runner.map(partial(_temper, kernel), "tempering"), kernel.n, history)
    keys = runner.rng().random((*found.families.shape, int(has_key)))
    points, rough = np.concatenate([found.points, keys], axis=2), found.normalizer
    return found._replace(points=points, normalizer=Estimate(rough.value, rough.se), are_rough=True)


def _temper(kernel: FittedKernel, chain: Chain) -> Population:
    def report(population: Population[Tempered]) -> None:
        chain.report(population.step.state.temperature, f"stage {len(population.stages)}")

    return run_smc(Tempering(kernel), chain.rng, Resampling("always"), report)


def pooled(runs: Sequence[Population], n: int, history: list[str]) -> Exploration:
    """Return what runs of tempering with about `n` particles found together."""
    states, stages = [run.step.state for run in runs], [run.stages for run in runs]
    log_z = np.array([each[-1]["log_normalizer"] for each in stages])
    families = np.stack([state.genealogy.families(_FEWEST_FAMILIES) for state in states])
    ess = sum(n / max(each[-1]["autocorrelation_time"], 1) for each in stages)
    se = np.array([state.genealogy.se for state in states])
    normalizer = pool_tempered(log_z, se, families.size, n, ess)
    current_progress().estimate(normalizer)
    history.append(
        f"Explored by tempering, with {n:,} particles a chain and up to {max(map(len, stages))} "
        f"stages: log Z = {normalizer._rounded()}."
    )
    points = np.stack([state.particles.points for state in states])
    return Exploration(points, families[:, states[0].cluster], normalizer, log_z, stages)
