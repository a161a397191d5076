"""The part of `sample_selection` that runs a linear regression on the Numba kernels."""

from pymc_is._checks import check_memory
from pymc_is._compat._arviz import Result
from pymc_is.core.errors._estimate import Estimate
from pymc_is.model._compiled import CompiledModel
from pymc_is.results._build import build_result
from pymc_is.results._dataset import check_names
from pymc_is.results._evidence import Evidence, LogMass
from pymc_is.results._selection import SelectionSummary, null_factor
from pymc_is.runtime._run import Run
from pymc_is.selection._request import Coefficients, Request
from pymc_is.selection.linear._recognize import LinearSelection
from pymc_is.selection.linear._search import method_and_draws, model_values, search


def sample_linear(
    compiled: CompiledModel, term: str, linear: LinearSelection, request: Request, run: Run
) -> Result:
    """Run the search, draw all that was integrated out, and build the result."""
    regression = linear.regression
    method, draws = method_and_draws(request, regression.problem.units)
    coefficients = Coefficients(compiled, term, regression)
    wanted, others = coefficients.split(request.var_names)
    names, labels = compiled.select_names(others), coefficients.labelled(compiled.labels())
    check_names([*names, *wanted], labels)
    check_memory(
        run.chains * draws * (40.0 * len(linear.free) + 24 * regression.totals.columns + 200),
        f"Keeping {run.chains * draws:,} draws of {regression.totals.columns:,} coefficients",
        "Use fewer draws.",
    )
    outcome = search(linear, method, draws, request.sweeps, run)

    rng = run.rng()
    values, stats = model_values(compiled, linear, rng, outcome, names)
    values |= coefficients.draw(rng, outcome.subsets, wanted)
    z = outcome.normalizer
    evidence = Evidence(
        method,
        z,
        outcome.weighted.chain_log_z,
        outcome.problems,
        LogMass(Estimate(linear.log_mass, 0.0), regression.prior._improper),
        extra=null_factor(Estimate(z.value - linear.log_mass - linear.log_null, z.se)),
    )
    summary = SelectionSummary(regression.optional, outcome.inclusion, outcome.ranking)
    summary = summary.among(regression.predictors, regression.always)
    return build_result(
        evidence,
        outcome.weighted,
        values,
        labels,
        rng=rng,
        particle_stats=stats,
        stages=outcome.stages,
        resampled=method in ("enumerate", "smc"),
        groups=summary.groups({"indicators": linear.name, **coefficients.attrs()}),
    )
