"""The part of selection that runs a regression on the Numba kernels."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_is._checks import check_memory
from pymc_is._compat._arviz import Result
from pymc_is.core._protocols import Array, Labels, Rng
from pymc_is.core.errors._estimate import Estimate, difference, warn
from pymc_is.model._compiled import CompiledModel, suggest
from pymc_is.results._build import build_result
from pymc_is.results._dataset import check_names, dataset
from pymc_is.results._evidence import Evidence, LogMass
from pymc_is.results._selection import SelectionSummary, null_factor, single_models
from pymc_is.results._selection_prior import prior_group
from pymc_is.runtime._run import Run
from pymc_is.selection._model_prior import Selection
from pymc_is.selection._observations import Observations
from pymc_is.selection._request import Coefficients, Request
from pymc_is.selection._search import method_and_workload, search
from pymc_is.selection._summaries import SelectionRun
from pymc_is.selection.generalized._overdispersion import overdispersion
from pymc_is.selection.generalized._regression import GeneralizedRegression

_UNCOUNTED = "Heredity allows subsets in too many ways for their prior mass to be summed."


class Variables(NamedTuple):
    """What a result holds beside the coefficients.

    `select` checks a user's names for those, and `derive` makes any from the free ones.
    """

    term: str
    taken: set[str]
    labels: Labels
    select: Callable[[Any], list[str]]
    derive: Callable[[dict[str, Array], list[str]], dict[str, Array]] = lambda values, names: {}

    @classmethod
    def of_model(cls, compiled: CompiledModel, term: str) -> "Variables":
        """Return those of a PyMC model."""

        def derive(values: dict[str, Array], names: list[str]) -> dict[str, Array]:
            return compiled.constrain(compiled.unconstrain(values), names)

        taken = {*compiled.model.named_vars, *compiled.model.coords}
        return cls(term, taken, compiled.labels(), compiled.select_names, derive)

    @classmethod
    def of_table(cls, selection: Selection) -> "Variables":
        """Return those of `select_variables`."""
        regression, known = selection.regression, ["rate"] * bool(selection.rate) + ["included"]

        def select(names: Any) -> list[str]:
            if not isinstance(names, list | None):
                raise TypeError(f"`var_names` must be a list of names, not {type(names).__name__}.")
            if unknown := [name for name in names or () if name not in known]:
                advice = suggest(unknown[0], [*known, *regression.roles])
                raise ValueError(
                    f"`var_names` has {unknown[0]!r}, which is not a variable. {advice}"
                )
            return known if names is None else list(dict.fromkeys(names))

        coords = {"predictor": regression.optional}
        return cls(
            "y",
            set(),
            Labels({"included": ["predictor"]}, coords, {"y": regression.y.copy()}),
            select,
        )


def sample_regression(
    selection: Selection,
    variables: Variables,
    request: Request,
    run: Run,
    data: Observations | None = None,
    log_likelihood: bool = False,
) -> Result:
    """Run the search, draw all that was integrated out, and build the result."""
    method, work = method_and_workload(request, selection.regression)
    coefficients = Coefficients(variables.taken, variables.term, selection.regression)
    wanted, others = coefficients.split(request.var_names)
    names, labels = variables.select(others), coefficients.labelled(variables.labels)
    check_names([*names, *wanted], labels)
    totals, n = selection.regression.totals, run.chains * work.draws
    check_memory(
        n
        * (
            40.0 * len(selection.free)
            + 24 * totals.columns
            + 16 * totals.rows * log_likelihood
            + 200
        ),
        f"Keeping {n:,} draws of {totals.columns:,} coefficients"
        + (f" and {totals.rows:,} log likelihoods" if log_likelihood else ""),
        "Use fewer draws.",
    )
    regression, outcome, log_null, history = search(selection, method, work, run)

    if data and isinstance(regression, GeneralizedRegression):
        excess = overdispersion(regression, data, outcome.ranking.subsets[0])
        if excess:
            history.append(excess)
            warn(excess)

    rng, coefficients = run.rng(), coefficients.of(regression)
    values, stats = _model_values(selection, variables, rng, outcome, names)
    needed = list(coefficients.names.values()) if log_likelihood else wanted
    drawn = coefficients.draw(rng, outcome.subsets, needed, outcome.keys, run.cores)
    values |= {name: drawn[name] for name in wanted}
    z, log_mass = outcome.normalizer, selection.log_mass
    mass = LogMass(Estimate(log_mass or 0.0, 0.0), _improper(regression, data))
    shift = selection.log_null + (np.nan if log_mass is None else log_mass)
    evidence = Evidence(
        method,
        z,
        outcome.weighted.chain_log_z,
        outcome.problems,
        replace(mass, refusal=_UNCOUNTED) if log_mass is None else mass,
        extra=null_factor(difference(z, replace(log_null, value=log_null.value + shift))),
        attrs={"history": "\n".join([*(data.notes if data else ()), *history])},
    )
    summary = SelectionSummary(regression.optional, outcome.inclusion, outcome.ranking)
    attrs: dict[str, Any] = {"indicators": selection.name, **coefficients.attrs()}
    attrs["without_indicator"] = len(regression.always) - int(selection.chosen.sum())
    attrs |= {"family": data.family, "sources": json.dumps(data.sources)} if data else {}
    beta, log_weight = drawn.get(coefficients.names["beta"]), outcome.weighted.log_weight
    singles, noted = coefficients.singles(
        outcome.inclusion.value, outcome.ranking, beta, log_weight
    )
    summary = summary.among(regression.predictors, regression.always)
    groups = summary.groups(attrs | noted, regression.owners)
    groups |= single_models(coefficients.draw_single(rng, singles, wanted, work.draws), labels)
    if selection.model_prior:
        groups |= prior_group(regression.optional, selection.model_prior, regression.problem.edges)

    def pointwise(pick: Callable[[Array], Array]) -> dict[str, Any]:
        assert data is not None
        by_role = {role: np.concatenate(pick(drawn[x])) for role, x in coefficients.names.items()}
        found = data.log_likelihood(by_role).reshape(*outcome.log_target.shape, -1)
        return {"log_likelihood": dataset({"y": found}, ("chain", "draw"))}

    return build_result(
        evidence,
        outcome.weighted,
        values,
        labels,
        rng=rng,
        particle_stats=stats,
        stages=outcome.stages,
        resampled=method == "smc" or (method == "enumerate" and outcome.keys is None),
        groups=groups,
        of_posterior=pointwise if log_likelihood else None,
    )


def _improper(regression: Any, data: Observations | None) -> tuple[str, ...]:
    has_sigma = data is None or data.family == "gaussian"
    return tuple(name for name in regression.prior._improper if has_sigma or name != "sigma")


def _model_values(
    selection: Selection,
    variables: Variables,
    rng: Rng,
    outcome: SelectionRun,
    names: Sequence[str],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the model's own variables, and its log density and log Jacobian at them."""
    shape, n = outcome.log_target.shape, outcome.log_target.size
    indicators = np.tile(selection.chosen.astype(np.int64), (n, 1))
    indicators[:, selection.free] = outcome.subsets.reshape(n, selection.free.sum())
    values, log_density, log_jacobian = {selection.name: indicators}, np.zeros(n), np.zeros(n)
    if rate := selection.rate:
        values[rate.name], log_density, log_jacobian = rate.draw(rng, indicators)
    if derived := [name for name in names if name not in values]:
        values |= variables.derive(values, derived)
    stats = {
        "lp": outcome.log_target + (log_density + log_jacobian).reshape(shape),
        "log_jacobian": log_jacobian.reshape(shape),
    }
    return {name: values[name].reshape(*shape, *values[name].shape[1:]) for name in names}, stats
