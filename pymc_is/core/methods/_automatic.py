"""The strategy behind `sample`: explore, fit, estimate, and check one against the other.

Tempering from the prior finds where the mass is. A mixture fitted to it gives a precise estimate,
by importance sampling if its weights are sound and by a second tempering if not. That
estimate cannot see what the mixture missed, so it must agree with the exploration's own,
independent one. If it does not, the exploration is repeated with more particles.

A target whose only mode is known starts there instead, and is explored only if that fails.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Proposal, Runner, Target
from pymc_is.core._thresholds import (
    CROSS_CHECK_BEST_GAP,
    CROSS_CHECK_GAP,
    CROSS_CHECK_Z,
    MAX_LOG_SE,
    MAX_PARETO_K,
    SHORTFALL_Z,
)
from pymc_is.core.errors._estimate import Estimate, with_problems
from pymc_is.core.methods._adaptive_proposal import Adapted, adapt, explore
from pymc_is.core.methods._estimators import Estimator, ImportanceEstimator, TemperingEstimator
from pymc_is.core.methods._iterated_weighting import IteratedWeighting
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.mixtures._transport import Bijection
from pymc_is.core.smc._runs import TemperedRun, pool_runs
from pymc_is.core.weights._log_weights import log_mean_exp

_EFFORTS = (1, 4, 16)
_LEAST_EFFICIENCY = 0.004
#: Tempering from the prior may cost this many first explorations.
_AFFORDABLE = 25
#: The seconds of one core that may go on more distinct draws than the tolerance needs.
_LEISURE = 0.3


@dataclass
class Budget:
    """How much work may still be started. A phase that has begun is always finished."""

    evaluations: float
    seconds: float
    spent: int = 0
    _start: float = field(default_factory=time.monotonic)

    @property
    def left(self) -> float:
        """The evaluations left."""
        return self.evaluations - self.spent

    def allows(self, evaluations: float) -> bool:
        """Say whether so many more evaluations fit, in number and at the pace so far."""
        elapsed = time.monotonic() - self._start
        expected = elapsed * (1 + evaluations / max(self.spent, 1))
        return evaluations <= self.left and expected <= self.seconds


class CostedTarget(NamedTuple):
    """A way to evaluate the target, with its seconds for a point and the variance of its log."""

    target: Target
    seconds: float
    noise: float = 0.0


class OnlyMode(NamedTuple):
    """A mixture at the one mode that a search found, and the target for each attempt from it.

    The mixture is in the coordinates that `maps` lead to, where the target is known to be simpler.
    """

    mixture: StudentTMixture
    maps: Sequence[Bijection]
    targets: Sequence[CostedTarget]


class AutomaticRun(NamedTuple):
    """The estimate, the estimator that holds its draws, and what ran and why.

    `stages` and `nan_share` are those of the exploration.
    """

    estimate: Estimate
    estimator: Estimator
    stages: list[list[dict[str, float]]]
    nan_share: float
    history: list[str]


def automatic(
    target: Target,
    prior: Proposal,
    runner: Runner,
    draws: int,
    tolerance: float,
    budget: Budget,
    mode: OnlyMode | None = None,
) -> AutomaticRun:
    """Estimate log Z to within `tolerance`, and keep `draws` draws for each chain."""
    strategy = _Strategy(target, prior, runner, draws, tolerance, budget)
    return (mode and strategy.run_at(mode)) or strategy.run()


@dataclass
class _Strategy:
    target: Target
    prior: Proposal
    runner: Runner
    draws: int
    tolerance: float
    budget: Budget
    history: list[str] = field(default_factory=list)

    def run_at(self, mode: OnlyMode) -> AutomaticRun | None:
        """Return importance sampling from a fit at the mode, unless it cannot be trusted."""
        fit, estimator = IteratedWeighting(mode.mixture, mode.maps, self.runner), None
        for effort, (target, seconds, noise) in enumerate(mode.targets, 1):
            is_harder = effort > 1 and seconds > mode.targets[effort - 2].seconds
            if effort > 1:
                how = "a more precise integral" if is_harder else "more draws"
                self.history.append(f"Tried again, with {how}.")
            adapted = fit.adapt(target, seconds, noise, effort)
            self.budget.spent += adapted.evaluations
            self.history.append(_fitted(adapted))
            kept = self.draws * self.runner.chains / max(adapted.efficiency, 0.05)
            wanted = max(min(4 * kept, _LEISURE / seconds), kept / 4, 1024)
            wanted *= 1 if is_harder else effort
            # Far below what the usual noise allows, rare large weights have come with it.
            is_spoilt = effort == 1 and noise > 0.1 and adapted.efficiency < 0.3 / math.exp(noise)
            if adapted.efficiency > 0 and not is_spoilt:
                estimator = self._importance(target, adapted, None, wanted)
            if estimator or not self.budget.allows(self.budget.spent):
                break
        if not estimator:
            return None
        estimate = estimator.estimate()
        self.history.append(f"It gave log Z = {_shown(estimate)}.")
        ess = estimate.ess / self.runner.chains
        stages = [
            [{"temperature": 1.0, "ess": ess, "acceptance_rate": math.nan, "log_normalizer": each}]
            for each in estimator.chain_log_z
        ]
        return AutomaticRun(estimate, estimator, stages, 0.0, self.history)

    def run(self) -> AutomaticRun:
        seen: list[TemperedRun] = []
        for effort in _EFFORTS:
            runs = explore(self.target, self.prior, self.runner, effort)
            cost = sum(run.evaluations for run in runs)
            self.history.append(
                f"Explored by tempering from the prior, with {len(runs[0].cluster):,} particles a "
                f"chain and up to {max(len(run.stages) for run in runs)} stages: log Z = "
                f"{_shown(pool_runs(runs))}."
            )
            seen += runs
            adapted = adapt(self.target, self.prior, seen, self.runner)
            self.budget.spent += cost + adapted.evaluations
            self.history.append(_fitted(adapted))
            explored = np.concatenate([run.particles.points for run in runs])
            # A share of what exploring cost buys much precision for little more time.
            generous = min(max(cost, 2**16), 2**20, 2**27 / max(self.target.size, 1))
            for_draws = 4 * self.draws * self.runner.chains / max(adapted.efficiency, 0.05)
            importance = self._importance(self.target, adapted, explored, max(generous, for_draws))
            estimator = importance or self._tempering(adapted, runs, effort)
            doubts = _doubts(runs, estimator.estimate(), adapted.added_mass)
            last = effort == _EFFORTS[-1] or not self.budget.allows(6 * cost)
            if last or not doubts:
                self._refine(estimator)
                doubts = _doubts(runs, estimator.estimate(), adapted.added_mass)
            self.history.append(f"It gave log Z = {_shown(estimator.estimate())}.")
            if not doubts or effort == _EFFORTS[-1] or not self.budget.allows(6 * cost):
                break
            self.history.append("That did not pass the checks, so the exploration was repeated.")
        estimate, stages = with_problems(estimator.estimate(), doubts), [run.stages for run in runs]
        nan_share = float(np.mean([run.nan_share for run in runs]))
        return AutomaticRun(estimate, estimator, stages, nan_share, self.history)

    def _extend(self, estimator: Estimator, evaluations: float) -> None:
        before = estimator.evaluations
        estimator.extend(evaluations)
        self.budget.spent += estimator.evaluations - before

    def _refine(self, estimator: Estimator) -> None:
        """Extend until the tolerance or the budget is reached, at most quadrupling in a round."""
        while (estimate := estimator.estimate()).se > self.tolerance:
            if isinstance(estimator, ImportanceEstimator) and self._unsound(estimator):
                return
            growth = min(1.3 * min(estimate.se / self.tolerance, 10) ** 2 - 1, 3)
            more = min(growth * estimator.evaluations, self.budget.left)
            while more > 0.1 * estimator.evaluations and not self.budget.allows(more):
                more /= 2
            if more <= 0.1 * estimator.evaluations:
                return
            self._extend(estimator, more)

    def _importance(
        self, target: Target, adapted: Adapted, explored: Array | None, evaluations: float
    ) -> Estimator | None:
        """Return importance sampling, taken to the tolerance, unless it cannot be trusted."""
        if adapted.efficiency < _LEAST_EFFICIENCY:
            self.history.append("That is too low for importance sampling.")
            return None
        estimator = ImportanceEstimator(target, self.runner, self.draws, adapted, explored)
        self._extend(estimator, min(evaluations, self.budget.left))
        self._refine(estimator)
        if reason := self._unsound(estimator):
            self.history.append(f"Importance sampling was set aside: {reason}.")
            return None
        self.history.append(f"Ran importance sampling on {estimator.evaluations:,} draws.")
        return estimator

    def _unsound(self, estimator: ImportanceEstimator) -> str | None:
        """Say why importance sampling cannot be trusted, if it cannot."""
        estimate = estimator.estimate()
        slow = estimate.pareto_k > MAX_PARETO_K and estimate.ess < 0.05 * estimate.draws
        if estimate.problems or (slow and estimate.se > self.tolerance):
            return f"its weights had Pareto k {estimate.pareto_k:.2f} and ESS {estimate.ess:.0f}"
        if estimator.unseen_share > max(self.tolerance / 2, 0.001):
            return f"it never reached {estimator.unseen_share:.1%} of the explored particles"
        return None

    def _tempering(self, adapted: Adapted, runs: Sequence[TemperedRun], effort: int) -> Estimator:
        """Return a first round of tempering.

        The path from the prior is the safer, since it only narrows: one from the fit has to find
        whatever the fit missed, such as the neck of a funnel. So it is taken if it is affordable.
        """
        se = math.sqrt(np.mean([run.se**2 for run in runs]) / len(runs))
        from_prior = effort * (se / self.tolerance) ** 2 <= _AFFORDABLE
        start, name = (
            (self.prior, "the prior") if from_prior else (adapted.proposal, "that proposal")
        )
        roomy = min(4096 * math.sqrt(effort), 2**21 / max(self.target.size, 1))
        n_particles = int(max(self.draws, roomy, 1024))
        estimator = TemperingEstimator(self.target, self.runner, self.draws, start, n_particles)
        self._extend(estimator, 0)
        self.history.append(f"Ran tempering from {name}, with {n_particles:,} particles a run.")
        return estimator


def _doubts(runs: Sequence[TemperedRun], estimate: Estimate, added_mass: float) -> list[str]:
    """Check the estimate against the exploration, on the log scale where its errors are even."""
    log_z, se = np.array([(run.log_z, run.se) for run in runs]).T
    variance = float(np.mean(se**2))
    spread = max(variance, float(np.var(log_z, ddof=1)) if len(runs) > 1 else 0.0)
    margin = CROSS_CHECK_Z * math.sqrt(spread / len(runs) + estimate.se**2) + CROSS_CHECK_GAP
    # An unbiased estimate of Z has a log that is low by half its variance.
    highest = log_mean_exp(log_z) + spread / 2 + margin + math.log1p(3 * added_mass)
    below_best = SHORTFALL_Z * math.sqrt(variance + estimate.se**2) + CROSS_CHECK_BEST_GAP
    lowest = max(log_z.mean() - margin, log_z.max() - below_best)
    doubts = []
    if not lowest <= estimate.value <= highest:
        doubts.append(
            f"Two independent estimates of log Z disagree: {_shown(estimate)} from the final "
            f"run, and {_shown(pool_runs(runs))} by tempering from the prior. Part of the "
            "target may have been missed, or it may have no finite integral. Raise "
            "`max_evaluations`, or reparametrise the model."
        )
    if estimate.problems and estimate.se < MAX_LOG_SE:
        doubts += estimate.problems
    return doubts


def _fitted(adapted: Adapted) -> str:
    return (
        f"Fitted a proposal of {adapted.components} component(s), with an efficiency of "
        f"{adapted.efficiency:.2g}."
    ) + " A mode search from the prior added one." * (adapted.added_mass > 0)


def _shown(estimate: Estimate) -> str:
    return repr(Estimate(estimate.value, estimate.se))
