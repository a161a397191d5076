"""Selection in a linear regression, on the compiled kernels."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_is._checks import check_memory
from pymc_is._compat._arviz import Result
from pymc_is.core._protocols import Array, Labels
from pymc_is.core.errors._estimate import Estimate, warn
from pymc_is.model._compiled import CompiledModel
from pymc_is.results._build import build_result, check_names
from pymc_is.results._evidence import EstimatedMass, Evidence
from pymc_is.results._selection import SelectionSummary
from pymc_is.results._selection_predict import regression_attrs
from pymc_is.runtime._run import Run
from pymc_is.selection._enumerate import enumerate_subsets
from pymc_is.selection._summaries import SelectionRun
from pymc_is.selection.linear._factor import fit_subsets
from pymc_is.selection.linear._recognize import LinearSelection
from pymc_is.selection.linear._regression import Regression
from pymc_is.selection.linear._runs import run_stepwise, run_tempered

DEFAULT_DRAWS = 2000

_CHEAP, _MOST = 22, 30  # indicators to enumerate by default, and on request


class Request(NamedTuple):
    """The options of `sample_selection` that say what to run and keep."""

    method: str
    draws: int | None
    sweeps: int | None
    var_names: str | Sequence[str] | None
    prior_potentials: list[str]

    def choose(self, units: int, cheap: int, most: int) -> str:
        """Return the method for this many indicators."""
        if self.method == "enumerate" and units > most:
            raise ValueError(
                f"Enumerating {units} indicators means 2^{units} subsets, and the limit for this "
                f"model is 2^{most}. Use method='smc'."
            )
        if self.method == "auto" or not units:
            return "enumerate" if units <= cheap else "smc"
        return self.method


class Coefficients:
    """The draws that a regression term adds to a result, under names that the model leaves free."""

    def __init__(self, compiled: CompiledModel, term: str, regression: Regression) -> None:
        roles = ["beta", "intercept", "sigma"]
        if not regression.prior._intercept_variance:
            roles.remove("intercept")
        taken = {*compiled.model.named_vars, *compiled.model.coords}
        prefix = f"{term}_" if taken & {*roles, "column"} else ""
        self.names = {role: prefix + role for role in roles}
        self._regression, self._dim = regression, prefix + "column"

    def split(self, var_names: str | Iterable[str] | None) -> tuple[list[str], list[str] | None]:
        """Return the coefficients that are wanted, and the names left for the model to check."""
        ours = list(self.names.values())
        if not isinstance(var_names, Iterable):
            return ours, var_names
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        return [n for n in ours if n in names], [n for n in names if n not in ours]

    def draw(self, rng: np.random.Generator, subsets: Array, wanted: list[str]) -> dict[str, Array]:
        """Draw ``(chain, n, ...)`` values given ``(chain, n, units)`` subsets."""
        draws = self._regression.draw(rng, np.concatenate(list(subsets))) if wanted else {}
        return {
            name: draws[role].reshape(*subsets.shape[:2], *draws[role].shape[1:])
            for role, name in self.names.items()
            if name in wanted
        }

    def labelled(self, labels: Labels) -> Labels:
        """Return `labels` with the dimension of the coefficients."""
        return labels._replace(
            dims={**labels.dims, self.names["beta"]: [self._dim]},
            coords={**labels.coords, self._dim: self._regression.columns},
        )

    def attrs(self) -> dict[str, str]:
        """Return what predictions need."""
        return regression_attrs(self._regression.encoding, self.names)


def null_factor(estimate: Estimate) -> dict[str, float]:
    """Return the entries of the evidence group for the log Bayes factor against the null."""
    return {"log_bayes_factor_null": estimate.value, "log_bayes_factor_null_se": estimate.se}


def sample_linear(
    compiled: CompiledModel, term: str, linear: LinearSelection, request: Request, run: Run
) -> Result:
    """Run the search, draw all that was integrated out, and build the result."""
    regression, units = linear.regression, linear.regression.problem.units
    method = request.choose(units, _CHEAP, _MOST)
    draws = request.draws or _default_draws(method, units)
    coefficients = Coefficients(compiled, term, regression)
    wanted, others = coefficients.split(request.var_names)
    names, labels = compiled.select_names(others), coefficients.labelled(compiled.labels())
    check_names(names, labels)
    check_memory(
        run.chains * draws * (40.0 * len(linear.free) + 24 * regression.totals.columns + 200),
        f"Keeping {run.chains * draws:,} draws of {regression.totals.columns:,} coefficients",
        "Use fewer draws.",
    )
    outcome = _search(linear, method, draws, request.sweeps, run)

    rng = run.rng()
    values, stats = _model_values(compiled, linear, rng, outcome, names)
    values |= coefficients.draw(rng, outcome.subsets, wanted)
    _warn_if_crowded(regression, outcome)
    z = outcome.normalizer
    evidence = Evidence(
        method,
        z,
        outcome.weighted.chain_log_z,
        outcome.problems,
        EstimatedMass(Estimate(linear.log_mass, 0.0), regression.prior._improper),
        extra=null_factor(Estimate(z.value - linear.log_mass - linear.log_null, z.se)),
    )
    summary = SelectionSummary(regression.optional, outcome.inclusion, outcome.ranking)
    summary = summary.among(regression.predictors, regression.always)
    equal = method in ("enumerate", "smc")
    return build_result(
        evidence,
        outcome.weighted,
        values,
        labels,
        rng=rng,
        particle_stats=stats,
        stages=outcome.stages,
        resampled=equal,
        groups=summary.groups({"indicators": linear.name, **coefficients.attrs()}),
    )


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


def _default_draws(method: str, units: int) -> int:
    """The work for a particle grows faster than the number of predictors, so many get fewer."""
    if method == "enumerate":
        return DEFAULT_DRAWS
    if method == "smc":
        return min(max(6000 // units, 6), 30) * 100
    return min(max(2_000_000 // units, 2000), 20_000)


def _search(
    linear: LinearSelection, method: str, draws: int, sweeps: int | None, run: Run
) -> SelectionRun:
    problem, density, map_chains = linear.regression.problem, linear.density, run.map
    if method == "smc":
        map_chains = partial(run.map, title="tempering")
        return run_tempered(problem, density, draws, sweeps, run.rng(), map_chains)
    if method != "enumerate":
        return run_stepwise(problem, density, draws, method == "sequential", run.rng(), map_chains)

    def report(fraction: float) -> None:
        for chain in range(run.chains):
            run.bars.update(chain, fraction, "enumerating")

    def log_density(subsets: Array) -> Array:
        return density.log_density(subsets) + fit_subsets(problem, subsets)[0]

    shape = (run.chains, draws)
    outcome = enumerate_subsets(log_density, problem.units, shape, run.rng(), run.cores, report)
    report(1.0)
    return outcome


def _model_values(
    compiled: CompiledModel,
    linear: LinearSelection,
    rng: np.random.Generator,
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
