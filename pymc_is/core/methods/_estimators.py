"""Two estimators of log Z that can be extended round by round, in bounded memory."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_is.core._particles import batch_size, weigh, weighted_batches
from pymc_is.core._protocols import Array, Chain, Proposal, Runner, Target
from pymc_is.core._thresholds import MAX_EXTRAPOLATED_K, MIN_EXTRAPOLATED_ESS
from pymc_is.core.errors._averages import Weighted, mean_weight
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.errors._streaming import WeightMoments
from pymc_is.core.methods._adaptive_proposal import Adapted
from pymc_is.core.methods._importance import SOBOL_BLOCKS
from pymc_is.core.smc._runs import TemperedRun, is_light, pool_runs, temper
from pymc_is.core.weights._log_weights import log_mean_exp
from pymc_is.core.weights._reservoir import Reservoir

#: A Pareto tail hides ``k / (1 - k)`` times its largest weight. Thin tails of real posteriors hide
#: more, as k still rises beyond the draws, so that is multiplied by k and by this.
_TAIL_MARGIN = 8


class Estimator(ABC):
    """Keeps `draws` equally weighted draws for each chain, and counts its evaluations."""

    method: str
    #: Whether a chain's draws were resampled together.
    interacting: bool

    def __init__(self, target: Target, runner: Runner, draws: int) -> None:
        self.target, self.runner = target, runner
        self.reservoirs = [Reservoir(draws) for _ in range(runner.chains)]
        self.evaluations = 0
        #: For each chain, independent estimates of log Z of equal worth.
        self._log_z: list[list[float]] = [[] for _ in range(runner.chains)]

    @abstractmethod
    def extend(self, evaluations: float) -> None:
        """Add about this many evaluations of the target."""

    @abstractmethod
    def estimate(self) -> Estimate:
        """Return log Z so far."""

    @property
    def chain_log_z(self) -> Array:
        """Each chain's log Z."""
        return np.array([log_mean_exp(np.array(each)) for each in self._log_z])


def _stream(
    target: Target, proposal: Proposal, blocks: int, size: int, draws: int, chain: Chain
) -> tuple[list[float], WeightMoments, Reservoir]:
    log_z, tally, reservoir = [], WeightMoments(), Reservoir(draws)
    for batch in weighted_batches(target, proposal, [size] * blocks, chain, qmc=True):
        tally.absorb(block := WeightMoments(batch.log_weight))
        log_z.append(block.log_mean)
        reservoir.add(chain.rng, batch.particles, batch.log_weight)
    return log_z, tally, reservoir


class ImportanceEstimator(Estimator):
    """Importance sampling in blocks of scrambled Sobol points, whose spread gives the error.

    `explored` holds draws from the target that were made by other means, if there are any.
    """

    method, interacting = "importance", False

    def __init__(
        self, target: Target, runner: Runner, draws: int, adapted: Adapted, explored: Array | None
    ) -> None:
        super().__init__(target, runner, draws)
        self._explored = None
        if explored is not None:
            self._explored = weigh(target, adapted.proposal, explored, runner.cores).log_weight
        self._adapted, self._block, self.tally = adapted, 0, WeightMoments()

    def extend(self, evaluations: float) -> None:
        if not self._block:
            whole = 1 + self._adapted.defence_ratio
            wanted = 2 ** math.floor(math.log2(max(evaluations / SOBOL_BLOCKS / whole, 32)))
            self._block = round(min(wanted, batch_size(self.target.size)) * whole)
            evaluations = max(evaluations, SOBOL_BLOCKS * self._block)
        blocks = max(round(evaluations / self._block / self.runner.chains), 1)
        draws, rng = self.reservoirs[0].size, self.runner.rng()
        task = partial(_stream, self.target, self._adapted.proposal, blocks, self._block, draws)
        found = self.runner.map(task, "importance sampling")
        for index, (log_z, tally, reservoir) in enumerate(found):
            self._log_z[index] += log_z
            self.tally.absorb(tally)
            self.reservoirs[index].absorb(rng, reservoir)
        self.evaluations = self.tally.count

    @property
    def unseen_share(self) -> float:
        """The share of explored points that outweigh every draw, and so lie where none has been."""
        if self._explored is None:
            return 0.0
        return float(np.mean(self._explored > self.tally.log_largest + 1e-9))

    def estimate(self) -> Estimate:
        """Return log Z. Given `explored`, the error includes unseen mass and a heavy tail's."""
        weights = self.tally.estimate()
        blocks = mean_weight(Weighted(np.array(self._log_z)))
        se = math.hypot(blocks.se, self.unseen_share)
        k = weights.pareto_k
        problems = weights.problems
        is_mild = 0 < k < MAX_EXTRAPOLATED_K and weights.ess > MIN_EXTRAPOLATED_ESS
        if is_mild and self._explored is not None:
            largest = math.exp(self.tally.log_largest - weights.value) / weights.draws
            se, problems = math.hypot(se, _TAIL_MARGIN * largest * k**2 / (1 - k)), ()
        return replace(weights, se=se, dof=blocks.dof, problems=problems)


class TemperingEstimator(Estimator):
    """Tempered SMC from `start`, run again and again with `n_particles` particles."""

    method, interacting = "smc", True

    def __init__(
        self, target: Target, runner: Runner, draws: int, start: Proposal, n_particles: int
    ) -> None:
        super().__init__(target, runner, draws)
        self._task = partial(temper, target, start, n_particles)
        self._light = is_light(target, n_particles)
        self.runs: list[TemperedRun] = []
        self._ess = 0.0

    def extend(self, evaluations: float) -> None:
        rng, goal = self.runner.rng(), self.evaluations + evaluations
        while True:
            runs = self.runner.map(self._task, "tempering", self._light)
            self._ess += pool_runs(runs).ess
            for index, run in enumerate(runs):
                self._log_z[index].append(run.log_z)
                log_weight = np.full(len(run.cluster), run.log_z)
                self.reservoirs[index].add(rng, run.particles, log_weight, run.cluster)
                self.evaluations += run.evaluations
            # Only the first round's particles are kept: `pool_runs` needs just their number.
            self.runs += [
                run._replace(particles=self.runs[0].particles, cluster=self.runs[0].cluster)
                if self.runs
                else run
                for run in runs
            ]
            if self.evaluations + sum(run.evaluations for run in runs) / 2 > goal:
                return

    def estimate(self) -> Estimate:
        return replace(pool_runs(self.runs), ess=self._ess)
