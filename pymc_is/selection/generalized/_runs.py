"""Whole runs on a regression for counts."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Chain, Rng
from pymc_is.core._thresholds import MAX_SEPARATED_SHARE, MIN_PARTICLES
from pymc_is.core.errors._averages import Weighted, mean_weight
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate, difference
from pymc_is.core.estimators._bridge import solve
from pymc_is.core.weights._log_weights import log_mean_exp, normalize
from pymc_is.core.weights._resampling import resample
from pymc_is.runtime._run import Run
from pymc_is.selection._enumerate import enumerate_subsets
from pymc_is.selection._exploration import FittedKernel, explore
from pymc_is.selection._markov_chains import Exploration, Walk, Workload, walk
from pymc_is.selection._summaries import (
    SelectionRun,
    inclusion_problems,
    rank_by_density,
    repeated,
    shortfall_problems,
)
from pymc_is.selection.generalized._newton import Scoring
from pymc_is.selection.generalized._regression import GeneralizedRegression
from pymc_is.selection.generalized._surrogate import GeneralizedSubsets, centred
from pymc_is.selection.linear._regression_problem import RegressionProblem
from pymc_is.selection.linear._runs import Explorer
from pymc_is.selection.linear._subset_prior import SubsetPrior
from pymc_is.selection.linear._tempering import choose_start

#: The variance of the log of an estimate to aim at, in Markov chains and in importance sampling.
_CHAINS_NOISE, _WEIGHTS_NOISE, _MOST_PAIRS = 0.2, 0.03, 64
#: The particles of an exploration, and the most indicators for one on the true score.
_PARTICLES, _MOST_EXPLORED = 600, 150


def run_generalized(
    regression: GeneralizedRegression,
    prior: SubsetPrior,
    method: str,
    work: Workload,
    run: Run,
    history: list[str],
) -> tuple[GeneralizedRegression, SelectionRun]:
    """Return the regression as it was tuned, and what `method` finds."""
    rng = run.rng()
    regression, surrogate = centred(rng, regression, prior)
    if method == "enumerate":
        regression, outcome = _enumerated(regression, prior, work, run, history)
    else:
        regression, outcome = _sampled(regression, surrogate, prior, work, run, history)
    problems = _separation_problems(rng, regression, outcome, history)
    return regression, outcome._replace(problems=problems + outcome.problems)


def _tuned(
    rng: Rng, regression: GeneralizedRegression, subsets: Array, noise: float, history: list[str]
) -> GeneralizedRegression:
    """Choose the tails and the number of the draws that estimate a score, on typical subsets."""
    if not regression.is_noisy:
        return regression
    tried = subsets.reshape(math.prod(subsets.shape[:-1]), -1 if subsets.size else 0)
    tried = np.repeat(tried[rng.integers(len(tried), size=16)], 16, axis=0)

    def variance(is_bold: bool) -> float:
        scores = regression.using(pairs=1, is_bold=is_bold).log_score(tried, rng.random(len(tried)))
        scores = np.maximum(scores, -1e300).reshape(16, 16)
        weight = np.exp(scores - scores.max(axis=1, keepdims=True))
        return float((weight.var(axis=1, ddof=1) / weight.mean(axis=1) ** 2).mean())

    light, bold = variance(False), variance(True)
    # Sixteen draws understate a variance that comes from the tails.
    is_bold = bold < 2 * light
    pairs = int(np.clip(math.ceil((bold if is_bold else light) / noise), 1, _MOST_PAIRS))
    history.append(
        f"Each subset's integral is estimated from {2 * pairs} draws about its Laplace "
        "approximation."
    )
    return regression.using(pairs=pairs, is_bold=is_bold)


def _log_ratios(regression: GeneralizedRegression, subsets: Array, chain: Chain) -> Array:
    own = subsets[chain.index]
    keys, scores = chain.rng.random(len(own)), np.empty(len(own))
    for first in range(0, len(own), 500):
        chain.report(first / len(own), "")
        rows = slice(first, first + 500)
        scores[rows] = regression.log_score(own[rows], keys[rows])
    return np.stack([keys, scores])


def _enumerated(
    regression: GeneralizedRegression,
    prior: SubsetPrior,
    work: Workload,
    run: Run,
    history: list[str],
) -> tuple[GeneralizedRegression, SelectionRun]:
    """Sum Laplace's approximations, draw subsets by them, and correct by importance weights."""
    units, tolerance = regression.problem.units, work.precision.tolerance
    laplace = GeneralizedSubsets(regression, prior, 0.0).log_density
    rough = enumerate_subsets(laplace, units, work.draws, run, max(min(units - 3, 10), 0))
    if not regression.is_noisy:
        return regression, rough
    noise = min(_WEIGHTS_NOISE, rough.log_target.size * tolerance**2)
    regression = _tuned(run.rng(), regression, rough.subsets, noise, history)
    outcome = _weighted(regression, prior, rough, run)
    if outcome.codes and work.draws >= MIN_PARTICLES:
        history.append(repeated(outcome.codes, "with more draws for each, and heavier tails"))
        regression = regression.using(pairs=6 * regression.glm.pairs, is_bold=True)
        outcome = _weighted(regression, prior, rough, run)
    return regression, outcome


def _weighted(
    regression: GeneralizedRegression, prior: SubsetPrior, rough: SelectionRun, run: Run
) -> SelectionRun:
    n, units = rough.log_target.size, regression.problem.units
    found = run.map(partial(_log_ratios, regression, rough.subsets), "importance sampling")
    keys, scores = np.stack(found, axis=1)
    subsets = rough.subsets.reshape(n, units)
    log_target = prior.log_density(subsets).reshape(scores.shape) + scores
    weighted = Weighted(rough.normalizer.value + log_target - rough.log_target)

    # Laplace's own probabilities are known, so the unweighted draws are a control variate.
    known, weight = rough.inclusion.value, normalize(weighted.log_weight.ravel())
    value = known + (weight - 1 / n) @ subsets
    terms = weight[:, None] * (subsets - value) - (subsets - known) / n
    # A state that is too rare to have been drawn keeps the error of Laplace's approximation.
    unseen = np.minimum(np.minimum(known, 1 - known), 1.5 / n)
    se = np.maximum(np.sqrt(np.square(terms).sum(axis=0)), unseen)
    inclusion = Estimate(value.clip(0, 1), se, dof=np.full(units, max(n - 1.0, 1)))
    return rough._replace(
        log_target=log_target,
        weighted=weighted,
        normalizer=mean_weight(weighted),
        inclusion=inclusion,
        problems=inclusion_problems(inclusion),
        keys=keys,
    )


def _sampled(
    regression: GeneralizedRegression,
    surrogate: RegressionProblem,
    prior: SubsetPrior,
    work: Workload,
    run: Run,
    history: list[str],
) -> tuple[GeneralizedRegression, SelectionRun]:
    """Explore the surrogate, and go on by Markov chains. If that fails, explore the true score."""
    rng, units = run.rng(), surrogate.units
    particles = min(work.draws, max(work.draws // 5, _PARTICLES))
    history.append("The search began on a quadratic approximation of the log likelihood.")
    found, linear = Explorer(surrogate, prior, run).explore(particles, work.sweeps, False, history)
    size = float(regression.sizes(found.points[0]).mean())
    regression = _tuned(rng, regression, found.points, _CHAINS_NOISE, history)
    target = GeneralizedSubsets(regression, prior, size, linear)
    corrected, ratios = _corrected(target, found, run)
    walked = walk(target, corrected, work.draws, work.precision, run, history)
    if not walked.is_bridged:
        inner = walked.log_target - np.stack([linear.log_density(x) for x in walked.points])
        ratio = solve(inner, ratios.reshape(-1, min(ratios.shape[1], 32)))[0]
        both = difference(ratio, replace(found.normalizer, value=-found.normalizer.value))
        both = replace(both, ess=walked.normalizer.ess, draws=walked.normalizer.draws)
        walked = walked._replace(
            normalizer=both if math.isfinite(both.value) else corrected.normalizer
        )
        history.append(f"A bridge from the approximation gave {both._rounded()}.")
    outcome = _judged(target, walked)
    if not outcome.codes or units > _MOST_EXPLORED or work.draws < MIN_PARTICLES:
        return regression, outcome

    history.append(repeated(outcome.codes, "on the true score throughout"))
    start = choose_start(rng, surrogate, prior, outcome.ranking.subsets[0], 0.5)
    target = replace(target, surrogate=None)
    kernel = FittedKernel(start.draw, partial(_evaluate, start, target), units, 2 * particles)
    found = explore(kernel, target.is_noisy, run, history)
    regression = _tuned(rng, regression, found.points[..., :units], _CHAINS_NOISE, history)
    target = replace(target, regression=regression)
    walked = walk(target, found, work.draws, work.precision, run, history)
    return regression, _judged(target, walked)


def _evaluate(start: SubsetPrior, target: GeneralizedSubsets, subsets: Array) -> Particles:
    log_start = start.log_density(subsets) - start.log_mass
    return Particles(subsets, log_start, target.log_density(subsets))


def _corrected(
    target: GeneralizedSubsets, found: Exploration, run: Run
) -> tuple[Exploration, Array]:
    """Resample some of the surrogate's particles by the true score. Also return the weights."""
    assert target.surrogate
    rng, n = run.rng(), found.points.shape[1]
    count = min(n, 32 * int(np.clip(0.01 / target.seconds, 2, 16)))
    count = count - count % 32 * (count > 32)
    rows = np.arange(count) * n // count
    subsets = found.points[:, rows]
    keys, scores = np.stack(run.map(partial(_log_ratios, target.regression, subsets)), axis=1)
    ratios = scores + [
        target.prior.log_density(x) - target.surrogate.log_density(x) for x in subsets
    ]
    points = np.dstack([subsets, keys]) if target.is_noisy else subsets
    picked = np.array([resample(rng, normalize(row), count) for row in ratios])
    weights = mean_weight(Weighted(ratios, found.families[:, rows]))
    first = replace(found.normalizer, value=-found.normalizer.value)
    return Exploration(
        np.take_along_axis(points, picked[..., None], axis=1),
        np.take_along_axis(found.families[:, rows], picked, axis=1),
        difference(replace(weights, problems=()), first),
        found.chain_log_z + [log_mean_exp(row) for row in ratios],
        found.stages,
    ), ratios


def _judged(target: GeneralizedSubsets, walked: Walk) -> SelectionRun:
    subsets, normalizer = walked.points[..., : target.units].astype(np.uint8), walked.normalizer
    ranking, log_visited = rank_by_density(subsets, walked.log_target, walked.weighted, normalizer)
    # The estimates that chains stay at are too high, so their sum is no bound.
    problems = () if target.is_noisy else shortfall_problems(normalizer, log_visited)
    return SelectionRun(
        subsets,
        walked.log_target,
        walked.weighted,
        normalizer,
        walked.inclusion,
        ranking,
        (problems or inclusion_problems(walked.inclusion)) + walked.problems,
        walked.stages,
        walked.points[..., -1] if target.is_noisy else None,
    )


def _separation_problems(
    rng: Rng, regression: GeneralizedRegression, outcome: SelectionRun, history: list[str]
) -> tuple[str, ...]:
    """Name predictors that fit some rows perfectly, and object unless the prior can cope."""
    weight = normalize(outcome.weighted.log_weight.ravel())
    subsets = np.concatenate(list(outcome.subsets))[resample(rng, weight, 200)]
    is_separated = regression.at_maximum(subsets)[1]
    share = is_separated.mean()
    if share <= MAX_SEPARATED_SHARE:
        return ()
    least = subsets[is_separated][subsets[is_separated].sum(axis=1).argmin()]
    free = replace(
        regression, problem=regression.problem._replace(edges=np.zeros((0, 2), np.int64))
    )
    for unit in sorted(np.flatnonzero(least), key=lambda unit: outcome.inclusion.value[unit]):
        least[unit] = 0
        least[unit] = not free.at_maximum(least[None])[1][0]
    names = [regression.optional[unit] for unit in np.flatnonzero(least)] or regression.always
    history.append(
        f"The data are separated: with {', '.join(map(repr, names))}, some rows are fitted "
        f"perfectly. About {share:.0%} of the posterior has no maximum-likelihood estimate."
    )
    if regression.glm.scoring == Scoring.FIXED:
        return ()
    advice = "Use GPrior or ConjugatePrior, which keep the coefficients finite."
    return (Problem("separation", f"{history[-1]} {advice}"),)
