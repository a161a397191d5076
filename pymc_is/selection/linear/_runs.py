"""Whole runs of the sampling methods on a linear regression, and what their chains say together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_is.core._protocols import Array, Chain, Runner
from pymc_is.core._thresholds import MIN_PARTICLES
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.errors._genealogy import Genealogy, Lineage, pool_lineages
from pymc_is.core.smc._engine import Population, Resampling, run_smc, tracked
from pymc_is.core.smc._runs import pool_tempered
from pymc_is.core.smc._tempering import Tempering
from pymc_is.selection._summaries import (
    SelectionRun,
    inclusion_problems,
    rank_by_density,
    shares,
    shortfall_problems,
)
from pymc_is.selection.linear._factor import fit_subsets
from pymc_is.selection.linear._problem import Problem
from pymc_is.selection.linear._stationarity import drift_problems
from pymc_is.selection.linear._stepwise import FlattenedResampling, Stepwise
from pymc_is.selection.linear._subset_prior import SubsetPrior
from pymc_is.selection.linear._tempering import (
    ESS_FRACTION,
    SubsetKernel,
    choose_start,
    similar_pairs,
)

_LARGEST_ELIMINATED = 100
_FEWEST_FAMILIES = 20


class _StepwiseRun(NamedTuple):
    subsets: Array
    log_target: Array
    lineage: Lineage
    stages: list[dict[str, float]]


def _grow(
    problem: Problem, prior: SubsetPrior, draws: int, resample: bool, chain: Chain
) -> _StepwiseRun:
    genealogy = Genealogy(draws)
    always = tracked(Resampling("always"), genealogy)
    select = FlattenedResampling(always) if resample else Resampling("never")
    population = run_smc(Stepwise(problem, prior, draws, chain), chain.rng, select)
    subsets, _, scores = population.step.state
    lineage = genealogy.finish(population.log_weight)
    return _StepwiseRun(subsets, prior.log_density(subsets) + scores, lineage, population.stages)


def run_stepwise(
    problem: Problem, prior: SubsetPrior, draws: int, resample: bool, runner: Runner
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


def _temper(kernel: SubsetKernel, chain: Chain) -> Population:
    def report(temperature: float) -> None:
        chain.report(0.9 * temperature, f"temperature {temperature:.3g}")

    variant = Tempering(replace(kernel, report=report), ESS_FRACTION)
    return run_smc(variant, chain.rng, Resampling("always"))


def run_tempered(
    problem: Problem, prior: SubsetPrior, draws: int, sweeps: int | None, runner: Runner
) -> SelectionRun:
    """Temper from the prior to the posterior.

    A run that fails, as one does that meets the best subsets too late, is repeated once from a
    start that leans towards the best subset known by then.
    """
    (best, log_best), pairs = _backward_elimination(problem, prior), similar_pairs(problem)
    rng, chance = runner.rng(), 0.5
    for _ in range(2):
        start = choose_start(rng, problem, prior, best, chance)
        kernel = SubsetKernel(problem, prior, start, pairs, draws, sweeps)
        outcome = _pooled(runner.map(partial(_temper, kernel), "tempering"), draws, log_best)
        if draws < MIN_PARTICLES or (outcome.normalizer.reliable and not outcome.problems):
            break
        if outcome.log_target.max() > log_best:
            best, log_best = outcome.ranking.subsets[0], outcome.log_target.max()
        chance = float(np.clip(0.05 ** (1 / max(best.sum(), 1)), 0.5, 0.8))
    return outcome


def _pooled(runs: Sequence[Population], draws: int, log_best: float) -> SelectionRun:
    states, stages = [run.step.state for run in runs], [run.stages for run in runs]
    log_z = np.array([each[-1]["log_normalizer"] for each in stages])
    families = np.stack([state.genealogy.families(_FEWEST_FAMILIES) for state in states])
    ess = sum(draws / max(each[-1]["autocorrelation_time"], 1) for each in stages)
    se = np.array([state.genealogy.se for state in states])
    normalizer = pool_tempered(log_z, se, families.size, draws, ess)

    def weights(cluster: Array) -> Weighted:
        return Weighted(np.repeat(log_z[:, None], cluster.shape[1], axis=1), cluster, True)

    conditional = np.stack([state.tuning.conditional for state in states])
    # Each sweep between two particles is a further look for rare subsets, unless chains were ever
    # slow: there are then modes that only the particles' number gives a chance of meeting.
    slow = any(stage.get("sweeps", 1) > 1 for each in stages for stage in each[:-1])
    looks = 1 if slow else min(each[-1]["sweeps"] for each in stages)
    return _judged(
        [state.particles.points[:draws] for state in states],
        [state.particles.log_target[:draws] for state in states],
        weights(families[:, states[0].cluster[:draws]]),
        normalizer,
        shares(weights(families), conditional, ess * looks),
        stages,
        log_best,
    )


def _judged(
    subsets: Sequence[Array],
    log_targets: Sequence[Array],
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


def _backward_elimination(problem: Problem, prior: SubsetPrior) -> tuple[Array, float]:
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
