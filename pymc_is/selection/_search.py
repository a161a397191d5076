"""Running one of the methods on a regression, and what is then said of its best subsets."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.core.errors._estimate import Estimate, warn
from pymc_is.runtime._run import Run
from pymc_is.selection._enumerate import enumerate_subsets
from pymc_is.selection._markov_chains import Workload
from pymc_is.selection._model_prior import Selection
from pymc_is.selection._request import DEFAULT_DRAWS, Request
from pymc_is.selection._summaries import Ranking, SelectionRun
from pymc_is.selection.generalized._regression import GeneralizedRegression
from pymc_is.selection.generalized._runs import run_generalized
from pymc_is.selection.linear._factor import fit_subsets
from pymc_is.selection.linear._regression import Regression
from pymc_is.selection.linear._runs import run_stepwise, run_tempered

#: Indicators to enumerate by default and on request: in a linear regression, and in any other.
_LINEAR_LIMITS, _GENERALIZED_LIMITS = (22, 30), (14, 22)
#: The seconds of one core for the fits that a default number of draws, or of top models, needs.
_DRAWING, _RANKING = 4.0, 1.0


class Found(NamedTuple):
    """The regression as it was tuned, the run, the null model's log score, and what was done."""

    regression: Regression
    outcome: SelectionRun
    log_null: Estimate
    history: list[str]


def method_and_workload(request: Request, regression: Regression) -> tuple[str, Workload]:
    """Fill in the defaults. A draw costs more in a large problem, so that gets fewer."""
    units, edges = regression.problem.units, regression.problem.edges
    is_linear = not isinstance(regression, GeneralizedRegression)
    method = request.choose(units, *(_LINEAR_LIMITS if is_linear else _GENERALIZED_LIMITS))
    usual = DEFAULT_DRAWS if method == "enumerate" else min(max(6000 // units, 6), 30) * 100
    if method in ("sis", "sequential"):
        if not is_linear or (edges[:, 0] < edges[:, 1]).any() or request.tolerance:
            raise ValueError(
                f"method={method!r} needs family='gaussian', no tolerance, and under heredity each "
                "interaction after its parents. Use method='auto'."
            )
        usual = min(max(2_000_000 // units, 2000), 20_000)
    if isinstance(regression, GeneralizedRegression):
        seconds = 4 * regression.seconds(min(units / 2, 10))
        usual = min(usual, 100 * max(int(_DRAWING / seconds / 100), 3))
    return method, request.workload(usual)


def search(selection: Selection, method: str, work: Workload, run: Run) -> Found:
    """Return what `method` finds."""
    regression, prior, history = selection.regression, selection.density, list[str]()
    problem = regression.problem

    def log_density(subsets: Array) -> Array:
        return prior.log_density(subsets) + fit_subsets(problem, subsets)[0]

    if method == "enumerate":
        history.append(f"Enumerated the subsets of {problem.units} predictor(s).")
    if isinstance(regression, GeneralizedRegression):
        regression, outcome = run_generalized(regression, prior, method, work, run, history)
    elif method == "enumerate":
        outcome = enumerate_subsets(log_density, problem.units, work.draws, run)
    elif method == "smc":
        outcome = run_tempered(problem, prior, work, run, history)
    else:
        history.append("Decided one predictor a step.")
        outcome = run_stepwise(problem, prior, work.draws, method == "sequential", run)
    work.precision.warn_if_missed(outcome.inclusion)
    _warn_if_crowded(regression, outcome)
    rng = run.rng()
    null = regression.appraise(rng, np.zeros((1, problem.units), np.uint8), np.ones(1))
    log_null = Estimate(float(null.log_score[0]), float(null.se[0]))
    ranking = _appraised(rng, replace(selection, regression=regression), outcome, log_null)
    return Found(regression, outcome._replace(ranking=ranking), log_null, history)


def _appraised(
    rng: Rng, selection: Selection, outcome: SelectionRun, log_null: Estimate
) -> Ranking:
    """Add Bayes factors and fits. Where scores are estimates, rank by new and better ones."""
    regression, z, (subsets, probability, se, *_) = (
        selection.regression,
        outcome.normalizer,
        outcome.ranking,
    )
    if isinstance(regression, GeneralizedRegression):
        seconds = 3 * regression.seconds(float(regression.sizes(subsets).mean()))
        subsets, probability, se = (
            x[: max(int(_RANKING / seconds), 20)] for x in (subsets, probability, se)
        )
    found = regression.appraise(rng, subsets, probability)
    if outcome.keys is not None:
        probability = np.exp(selection.density.log_density(subsets) + found.log_score - z.value)
        probability /= max(probability.sum(), 1)
        se = probability * np.hypot(found.se, z.se)
    log_factor = np.where(subsets.any(axis=1), found.log_score - log_null.value, 0.0)
    order = np.argsort(-probability, kind="stable")
    columns = subsets, probability, se, log_factor, found.r_squared, found.beta
    return Ranking(*(x[order] for x in columns))


def _warn_if_crowded(regression: Regression, outcome: SelectionRun) -> None:
    """Subsets with almost a column for each row fit anything, and can win by their number alone."""
    problem, rows = regression.problem, regression.totals.rows
    size = len(problem.always) + outcome.inclusion.value @ np.diff(problem.starts)
    if not len(problem.log_scale) and problem.units and size > 0.75 * (rows - 2) > 5:
        warn(
            f"The probable subsets have about {size:.0f} columns for {rows} rows, so they fit "
            "almost any response, and the result mostly reflects the prior on subsets. Use a "
            "smaller prior probability for each predictor."
        )
