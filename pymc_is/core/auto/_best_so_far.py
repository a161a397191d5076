"""The answer that `sample` would give if it had to end now."""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from itertools import cycle
from typing import NamedTuple

import numpy as np

from pymc_is._budget import current_budget
from pymc_is._progress import current_progress
from pymc_is.core._particles import Particles, WeightedDraws
from pymc_is.core._protocols import Array, Runner, Target
from pymc_is.core._thresholds import MAX_NOISE, MAX_PARETO_K, MAX_SHORTFALL_ODDS, SHORTFALL_Z
from pymc_is.core.errors._averages import Weighted, mean_weight
from pymc_is.core.errors._checks import RAISE_BUDGET
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate, with_problems
from pymc_is.core.estimators._annealed_bridge import BridgedChains
from pymc_is.core.estimators._two_sided import OwnWeights, TwoSided
from pymc_is.core.smc._runs import TemperedRun, pool_runs
from pymc_is.core.weights._log_weights import log_mean_exp
from pymc_is.core.weights._reservoir import Reservoir

#: The standard errors by which a two-sided run must be higher, to have found more mass.
_MORE_MASS_Z = 2.0


class Candidate(NamedTuple):
    """An estimate, the target on which it was made, and each chain's log Z and draws.

    `weights` describes the weights as they were before any truncation, and `kept` holds some or all
    of those for each chain. If the estimate `is_plain`, it is their mean. `stages` are those of the
    exploration, if there was one, and `is_cut` says whether the budget ended the work. `chains`
    holds the ``(chain, state, ...)`` states of any gradient chains that settled on the way.
    """

    method: str
    estimate: Estimate
    weights: Estimate
    target: Target
    chain_log_z: Array
    reservoirs: list[Reservoir]
    kept: Sequence[OwnWeights] = ()
    is_plain: bool = False
    stages: list[list[dict[str, float]]] | None = None
    nan_share: float = 0.0
    is_cut: bool = False
    chains: Particles | None = None

    def is_usable(self, least_ess: float) -> bool:
        """Say whether the draws can stand for the posterior, whatever the error of log Z."""
        return self.estimate.ess >= least_ess and set(self.estimate.codes) <= {
            "budget",
            "imprecise",
        }


class Standing(IntEnum):
    """A by-product of the search; a two-sided pilot; or a run that was planned as the estimate."""

    UNCHECKED = 0
    PILOT = 1
    FINAL = 2


def _is_better(new: Estimate, standing: Standing, old: Estimate, old_standing: Standing) -> bool:
    """Rank by standing, verdict and error, unless the new estimate has found more mass.

    A final run outranks a pilot whatever their verdicts, as it had more draws to see a fault in.
    """
    margin = SHORTFALL_Z * (new.se + old.se)
    rise = _MORE_MASS_Z * math.hypot(new.se, old.se) if standing else margin
    if new.value > old.value + rise:
        return True
    if standing is old_standing is Standing.UNCHECKED:
        return new.se < old.se and new.value >= old.value - margin
    return (standing, new.reliable, -new.se) >= (old_standing, old.reliable, -old.se)


class BestSoFar:
    """Keeps the best of the estimates that it is offered, with `draws` draws for each chain.

    Those that started from the prior also give a floor under log Z: by Markov's inequality, an
    unbiased estimate is seldom far too high. Once some draws are worth `usable_ess`, the budget
    needs no reserve for a posterior.
    """

    def __init__(self, runner: Runner, draws: int, usable_ess: float) -> None:
        self._runner, self._draws, self._log_floor = runner, draws, -math.inf
        self.found: Candidate | None = None
        self.standing = Standing.UNCHECKED
        self.chains: Particles | None = None
        self._usable_ess = usable_ess

    def _offer(self, found: Candidate, standing: Standing = Standing.UNCHECKED) -> None:
        if self.found is None or _is_better(
            found.estimate, standing, self.found.estimate, self.standing
        ):
            self.found, self.standing = found, standing
            current_progress().estimate(found.estimate)
            if found.is_usable(self._usable_ess):
                current_budget().release()

    def demote(self) -> None:
        """Let the next final run take the place of the best so far, whatever their verdicts."""
        self.standing = min(self.standing, Standing.PILOT)

    def offer_chains(self, states: Particles) -> None:
        """Offer the ``(chain, state, ...)`` states of settled chains, which give no log Z."""
        self.chains = states
        current_budget().release()

    def offer_draws(
        self,
        target: Target,
        drawn: WeightedDraws,
        is_prior: bool = False,
        standing: Standing = Standing.UNCHECKED,
    ) -> Estimate:
        """Offer plain importance sampling, and return its estimate."""
        log_weight, rng = drawn.log_weight, self._runner.rng()
        if not (log_weight > -np.inf).any():
            return Estimate(-math.inf, math.inf)
        if is_prior:
            self._raise_floor(log_mean_exp(log_weight) - math.log(MAX_SHORTFALL_ODDS))
        estimate = mean_weight(Weighted(log_weight[None]), RAISE_BUDGET)
        reservoirs = [Reservoir(self._draws) for _ in range(self._runner.chains)]
        for reservoir in reservoirs:
            reservoir.add(rng, drawn.particles, log_weight)
        log_z = np.full(len(reservoirs), estimate.value)
        order, chains = rng.permutation(len(log_weight)), len(reservoirs)
        rows = np.resize(order, (chains, max(len(order) // chains, 1)))
        kept = [OwnWeights(WeightedDraws.joined([drawn], each)) for each in rows]
        found = Candidate("importance", estimate, estimate, target, log_z, reservoirs, kept)
        self._offer(found, standing)
        return estimate

    def offer_tempering(self, target: Target, runs: list[TemperedRun]) -> Estimate:
        """Offer runs from the prior, one for each chain or for all, and return their estimate."""
        pooled, log_z = pool_runs(runs), np.array([run.log_z for run in runs])
        rng, chains = self._runner.rng(), self._runner.chains
        reservoirs = [Reservoir(self._draws) for _ in range(chains)]
        for run, reservoir in zip(cycle(runs), reservoirs):
            reservoir.add(rng, run.particles, np.zeros(len(run.cluster)), run.cluster)
        self._offer(Candidate("smc", pooled, pooled, target, np.resize(log_z, chains), reservoirs))
        self._raise_floor(log_z.max() - math.log(MAX_SHORTFALL_ODDS))
        if spread := max(pooled.se, float(log_z.std()) / math.sqrt(max(len(runs) - 1, 1))):
            self._raise_floor(log_z.mean() - SHORTFALL_Z * spread)
        return pooled

    def _raise_floor(self, log_floor: float) -> None:
        self._log_floor = max(self._log_floor, log_floor)

    def _above_floor(self, estimate: Estimate) -> Estimate:
        """Return an estimate with a further problem if it lies below the floor."""
        if estimate.value + SHORTFALL_Z * estimate.se >= self._log_floor:
            return estimate
        shortfall = (
            f"Two independent estimates of log Z disagree: it is {estimate.value:.6g} by the "
            f"final run, and at least {self._log_floor:.6g} by draws from the prior. Part of "
            "the target has been missed. Remove a symmetry of the model, or reparametrise it."
        )
        return with_problems(estimate, [Problem("missed_mass", shortfall)])

    def offer_bridged(self, target: Target, run: BridgedChains) -> Estimate:
        """Offer a final run of Hamiltonian chains, and return its estimate with its verdict."""
        estimate, states, rng = (
            self._above_floor(run.estimate()),
            run.walk.states,
            self._runner.rng(),
        )
        shares = np.split(np.arange(len(run.above)), self._runner.chains)
        reservoirs = [Reservoir.of_chains(rng, states, rows, self._draws) for rows in shares]
        log_z = np.array([run.log_z_of(rows) for rows in shares])
        kept = [OwnWeights(run.drawn(rows)) for rows in shares]
        weights = mean_weight(Weighted(run.walk.forward), RAISE_BUDGET)
        found = Candidate("bridge", estimate, weights, target, log_z, reservoirs, kept)
        self.chains = states
        self._offer(found, Standing.FINAL)
        return estimate

    def offer_run(self, target: Target, run: TwoSided, noise: float, is_final: bool) -> Estimate:
        """Offer a two-sided run on a target with this variance, and return it with its verdict."""
        estimate, weights = self._above_floor(run.ratio.estimate), run.weights
        if noise > MAX_NOISE:  # chains cannot steer towards rare large values of a noisy target
            estimate = with_problems(estimate, weights.problems)
        is_whole = run.ratio.retained == 1 and math.isclose(weights.value, estimate.value)
        method = "bridge"
        if is_whole and not (run.design.stages or weights.pareto_k > MAX_PARETO_K):
            method, estimate = "importance", replace(estimate, pareto_k=weights.pareto_k)
        is_plain = is_whole and not run.design.stages and weights.reliable
        found = Candidate(
            method, estimate, weights, target, run.chain_log_z, run.reservoirs, run.kept, is_plain
        )
        self._offer(found, Standing.FINAL if is_final else Standing.PILOT)
        return estimate
