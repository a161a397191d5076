"""Running one of the methods on a linear regression, and completing its subsets to draws."""

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.core.errors._estimate import warn
from pymc_is.model._compiled import CompiledModel
from pymc_is.runtime._run import Run
from pymc_is.selection._enumerate import enumerate_subsets
from pymc_is.selection._request import DEFAULT_DRAWS, Request
from pymc_is.selection._summaries import SelectionRun
from pymc_is.selection.linear._factor import fit_subsets
from pymc_is.selection.linear._recognize import LinearSelection
from pymc_is.selection.linear._regression import Regression
from pymc_is.selection.linear._runs import run_stepwise, run_tempered

_CHEAP, _MOST = 22, 30  # indicators to enumerate by default, and on request


def method_and_draws(request: Request, units: int) -> tuple[str, int]:
    """Fill in the defaults. The work for a particle grows fast with `units`, so many get fewer."""
    method = request.choose(units, _CHEAP, _MOST)
    if request.draws or method == "enumerate":
        return method, request.draws or DEFAULT_DRAWS
    if method == "smc":
        return method, min(max(6000 // units, 6), 30) * 100
    return method, min(max(2_000_000 // units, 2000), 20_000)


def search(
    linear: LinearSelection, method: str, draws: int, sweeps: int | None, run: Run
) -> SelectionRun:
    """Return the subsets that `method` finds."""
    problem, prior = linear.regression.problem, linear.density

    def log_density(subsets: Array) -> Array:
        return prior.log_density(subsets) + fit_subsets(problem, subsets)[0]

    if method == "enumerate":
        outcome = enumerate_subsets(log_density, problem.units, draws, run)
    elif method == "smc":
        outcome = run_tempered(problem, prior, draws, sweeps, run)
    else:
        outcome = run_stepwise(problem, prior, draws, method == "sequential", run)
    _warn_if_crowded(linear.regression, outcome)
    return outcome


def model_values(
    compiled: CompiledModel,
    linear: LinearSelection,
    rng: Rng,
    outcome: SelectionRun,
    names: list[str],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the model's own variables, and its log density and log Jacobian at them."""
    shape, n = outcome.log_target.shape, outcome.log_target.size
    indicators = np.tile(linear.chosen.astype(np.int64), (n, 1))
    indicators[:, linear.free] = outcome.subsets.reshape(n, linear.free.sum())
    values, log_density, log_jacobian = {linear.name: indicators}, np.zeros(n), np.zeros(n)
    if linear.rate is not None:
        values[linear.rate.name], log_density, log_jacobian = linear.rate.draw(rng, indicators)
    if derived := [name for name in names if name not in values]:
        values |= compiled.constrain(compiled.unconstrain(values), derived)
    stats = {
        "lp": outcome.log_target + (log_density + log_jacobian).reshape(shape),
        "log_jacobian": log_jacobian.reshape(shape),
    }
    return {name: values[name].reshape(*shape, *values[name].shape[1:]) for name in names}, stats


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
