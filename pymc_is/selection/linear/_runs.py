"""Whole runs of the sampling methods on a linear regression, and what their chains say together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pymc_is.core._protocols import Array, Chain, Runner
from pymc_is.core._thresholds import MIN_PARTICLES
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.errors._genealogy import Genealogy, Lineage, pool_lineages
from pymc_is.core.smc._engine import Population, Resampling, run_smc, tracked
from pymc_is.core.smc._tempering import Tempering
from pymc_is.selection._exploration import pooled
from pymc_is.selection._markov_chains import Exploration, Workload, walk
from pymc_is.selection._summaries import (
    SelectionRun,
    inclusion_problems,
    rank_by_density,
    repeated,
    shares,
    shortfall_problems,
)
from pymc_is.selection.linear._factor import fit_subsets
from pymc_is.selection.linear._regression_problem import RegressionProblem
from pymc_is.selection.linear._stationarity import drift_problems
from pymc_is.selection.linear._stepwise import FlattenedResampling, Stepwise
from pymc_is.selection.linear._subset_prior import SubsetPrior
from pymc_is.selection.linear._target import LinearSubsets
from pymc_is.selection.linear._tempering import (
    SubsetKernel,
    choose_start,
    learn_jumps,
    similar_pairs,
)

_LARGEST_ELIMINATED = 100
#: The share of the ESS that a stage keeps, and the most sweeps between particles.
_QUICK, _THOROUGH = (0.5, 1), (0.85, 2)
#: A quick exploration's fewest particles, and the error of log Z that serves.
_QUICK_PARTICLES, _PRECISE = 500, 0.05


class _StepwiseRun(NamedTuple):
    subsets: Array
    log_target: Array
    lineage: Lineage
    stages: list[dict[str, float]]


def _grow(
    problem: RegressionProblem, prior: SubsetPrior, draws: int, resample: bool, chain: Chain
) -> _StepwiseRun:
    genealogy = Genealogy(draws)
    always = tracked(Resampling("always"), genealogy)
    select = FlattenedResampling(always) if resample else Resampling("never")
    population = run_smc(Stepwise(problem, prior, draws, chain), chain.rng, select)
    subsets, _, scores = population.step.state
    lineage = genealogy.finish(population.log_weight)
    return _StepwiseRun(subsets, prior.log_density(subsets) + scores, lineage, population.stages)


def run_stepwise(
    problem: RegressionProblem, prior: SubsetPrior, draws: int, resample: bool, runner: Runner
) -> SelectionRun:
    """Decide one predictor a step, with resampling or without."""
    rng = runner.rng()
    runs = runner.map(partial(_grow, problem, prior, draws, resample))
    subsets, log_target, lineages, stages = zip(*runs, strict=True)
    normalizer, weighted = pool_lineages(lineages)
    # These weights take few values and are bounded, so a fitted tail says little. What it would
    # warn of, subsets that matter and were never drawn, is what `drift_problems` looks for.
    pairs = zip(normalizer.problems, normalizer.codes, strict=True)
    kept = tuple(text for text, code in pairs if code != "heavy_tail")
    normalizer = replace(normalizer, problems=kept)
    inclusion = shares(weighted, np.stack(subsets), normalizer.ess)
    log_best = _backward_elimination(problem, prior)[1]
    outcome = _judged(subsets, log_target, weighted, normalizer, inclusion, stages, log_best)
    if outcome.problems or not normalizer.reliable:
        return outcome
    return outcome._replace(problems=drift_problems(rng, problem, prior, outcome))


def _temper(kernel: SubsetKernel, ess_fraction: float, chain: Chain) -> Population:
    def report(temperature: float) -> None:
        chain.report(temperature, f"temperature {temperature:.3g}")

    variant = Tempering(replace(kernel, report=report), ess_fraction)
    return run_smc(variant, chain.rng, Resampling("always"))


class Explorer:
    """Tempers a linear problem from its prior, and remembers the best subset that is known."""

    def __init__(self, problem: RegressionProblem, prior: SubsetPrior, runner: Runner) -> None:
        self._problem, self._prior, self._runner = problem, prior, runner
        self._pairs, self._chance = similar_pairs(problem), 0.5
        self._best, self.log_best = _backward_elimination(problem, prior)

    def explore(
        self, particles: int, sweeps: int | None, is_quick: bool, history: list[str]
    ) -> tuple[Exploration, LinearSubsets]:
        """Return what tempering finds, and the target with the moves that this suggests."""
        problem, prior, rng = self._problem, self._prior, self._runner.rng()
        start = choose_start(rng, problem, prior, self._best, self._chance)
        ess_fraction, most_sweeps = _QUICK if is_quick else _THOROUGH
        kernel = SubsetKernel(problem, prior, start, self._pairs, particles, sweeps, most_sweeps)
        runs = self._runner.map(partial(_temper, kernel, ess_fraction), "tempering")
        found = pooled(runs, particles, history)
        subsets = np.concatenate(list(found.points))
        jumps = learn_jumps(rng, subsets, np.full(len(subsets), 1 / len(subsets)), self._pairs)
        return found, LinearSubsets(problem, prior, jumps, subsets.mean(axis=0))

    def lean_towards(self, outcome: SelectionRun) -> None:
        """Make later runs start nearer the best subset, since this one may have met it too late."""
        if outcome.log_target.max() > self.log_best:
            self._best, self.log_best = outcome.ranking.subsets[0], outcome.log_target.max()
        self._chance = float(np.clip(0.05 ** (1 / max(self._best.sum(), 1)), 0.5, 0.8))


def run_tempered(
    problem: RegressionProblem,
    prior: SubsetPrior,
    effort: Workload,
    runner: Runner,
    history: list[str],
) -> SelectionRun:
    """Explore by tempering, and go on by Markov chains.

    A quick exploration serves if bridge sampling then gives log Z. A thorough one that fails, as it
    does if it meets the best subsets too late, is repeated once.
    """
    explorer, draws = Explorer(problem, prior, runner), effort.draws
    may_hurry = draws > _QUICK_PARTICLES
    for is_quick, is_last in [(True, False)] * may_hurry + [(False, False), (False, True)]:
        particles = max(draws // 6, _QUICK_PARTICLES) if is_quick else draws
        found, target = explorer.explore(particles, effort.sweeps, is_quick, history)
        walked = walk(target, found, draws, effort.precision, runner, history)
        estimates = walked.weighted, walked.normalizer, walked.inclusion
        outcome = _judged(
            walked.points, walked.log_target, *estimates, found.stages, explorer.log_best
        )
        outcome = outcome._replace(problems=outcome.problems + walked.problems)
        if is_last or draws < MIN_PARTICLES:
            break
        if outcome.codes:
            history.append(
                repeated(outcome.codes, "with a thorough exploration, from nearer the best subset")
            )
            explorer.lean_towards(outcome)
        elif is_quick and outcome.normalizer.se > _PRECISE:
            history.append("That is too rough, so the run was repeated with a longer exploration.")
        else:
            break
    return outcome


def _judged(
    subsets: Any,
    log_targets: Any,
    weighted: Weighted,
    normalizer: Estimate,
    inclusion: Estimate,
    stages: Sequence[list[dict[str, float]]],
    log_best: float,
) -> SelectionRun:
    stacked, log_target = np.stack(subsets), np.stack(log_targets)
    ranking, log_visited = rank_by_density(stacked, log_target, weighted, normalizer)
    problems = shortfall_problems(normalizer, max(log_visited, log_best))
    problems = problems or inclusion_problems(inclusion)
    return SelectionRun(
        stacked, log_target, weighted, normalizer, inclusion, ranking, problems, stages
    )


def _backward_elimination(problem: RegressionProblem, prior: SubsetPrior) -> tuple[Array, float]:
    """Return the best subset, and its log density, that backward elimination finds if it has room.

    It sees predictors that only matter together, which a search among small subsets can miss.
    """
    inside, path = np.ones(problem.units, bool), []
    owner = np.repeat(np.arange(problem.units), np.diff(problem.starts))
    possible = len(problem.always) + len(problem.members) < len(problem.score.by_size)
    while possible and (count := int(inside.sum())):
        if count <= _LARGEST_ELIMINATED:
            path.append(inside.copy())
        columns = np.append(problem.members[inside[owner]], problem.always)
        gram = problem.gram[np.ix_(columns, columns)] + 1e-11 * np.eye(len(columns))
        inverse = linalg.lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0]
        beta = inverse.T @ (inverse @ problem.gram[-1, columns])
        loss = (beta**2 / np.square(inverse).sum(axis=0))[: len(columns) - len(problem.always)]
        loss = np.bincount(owner[inside[owner]], loss, problem.units)
        weakest = np.argsort(np.where(inside, loss, np.inf))
        inside[weakest[: count // 4 if count > _LARGEST_ELIMINATED else 1]] = False
    subsets = np.array([np.zeros(problem.units), *path], np.uint8)
    log_density = prior.log_density(subsets) + fit_subsets(problem, subsets)[0]
    return subsets[log_density.argmax()], float(log_density.max())
