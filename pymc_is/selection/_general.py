"""Selection in any model with indicators, through its compiled density."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_is._compat._pymc import is_a
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._estimate import Estimate
from pymc_is.model._compiled import CompiledModel, suggest
from pymc_is.model._distributions import family
from pymc_is.model._graph_utils import Symbol
from pymc_is.selection._enumerate import subsets_at
from pymc_is.selection._request import Request
from pymc_is.selection._summaries import Ranking, as_subsets, rank_by_weight

if TYPE_CHECKING:
    from pymc_is.selection._collapsed import Term
    from pymc_is.selection.linear._regression import Regression

_CHEAP, _MOST = 16, 20  # indicators to enumerate by default, and on request


def find_indicators(
    compiled: CompiledModel, term: Term | None, named: Sequence[str] | None
) -> tuple[list[str], list[Symbol], list[str]]:
    """Return the names and the symbols of what to report, and the free variables that switch it.

    There are no names if it is the term's predictors.
    """
    model, graph = compiled.model, compiled.graph
    if named is None and term is not None:
        named, shown = [], [term.indicators]
    else:
        if named is None:
            named = [name for name in bernoullis(compiled) if not name.endswith("_unobserved")]
        if not isinstance(named, list | tuple):
            raise TypeError(f"indicators must be a list of names, not a {type(named).__name__}.")
        if not named:
            raise ValueError(
                "The model has no indicators: declare them with pm.Bernoulli, or name variables "
                "of zeros and ones in `indicators`."
            )
        known = compiled.select_names(None)
        if unknown := [name for name in named if name not in known]:
            raise ValueError(
                f"`indicators` has {unknown[0]!r}, which is not a free variable or Deterministic "
                f"of the model. {suggest(unknown[0], known)}"
            )
        shown = [model.named_vars[name] for name in named]
    parents = graph.parents(shown)
    return list(named), shown, [name for name in graph.sites if name in parents]


def bernoullis(compiled: CompiledModel) -> list[str]:
    """Return the names of the free Bernoulli variables."""
    sites = compiled.graph.sites
    return [name for name, site in sites.items() if is_a(family(site.rv), "BernoulliRV")]


def general_method(compiled: CompiledModel, request: Request) -> str:
    """Return whether to enumerate or to temper."""
    if request.method in ("sis", "sequential"):
        raise ValueError(
            f"method={request.method!r} needs one SubsetRegression whose Bernoulli indicators have "
            "fixed probabilities or a Beta rate, and no Potential that links them but by their "
            "sum. Use method='auto' or 'smc'."
        )
    others = [name for name in compiled.graph.sites if name not in bernoullis(compiled)]
    if others and request.method == "enumerate":
        raise ValueError(
            f"method='enumerate' cannot sum over {others[0]!r}, which is not a Bernoulli variable. "
            "Use method='smc'."
        )
    return "smc" if others else request.choose(compiled.size, _CHEAP, _MOST)


def indicator_values(
    compiled: CompiledModel, symbols: list[Symbol], values: Mapping[Any, Any]
) -> Array:
    """Return ``(chain, n, units)`` indicators, from ``(chain, n, ...)`` free variables."""
    graph = compiled.graph
    names = graph.parents(symbols) or list(graph.sites)
    shape = values[names[0]].shape[:2]
    flat = [np.concatenate(np.asarray(values[name])) for name in names]
    arrays = graph.own_scale_function(symbols, names)(*flat)
    parts = [
        as_subsets(symbol.name or "indicators", np.reshape(array, (*shape, -1)))
        for symbol, array in zip(symbols, arrays, strict=True)
    ]
    return np.concatenate(parts, axis=-1)


def joined(by_variable: Mapping[str, Estimate], names: Sequence[str]) -> Estimate | None:
    """Return the estimates of these variables end to end, if all have one."""
    if not set(names) <= set(by_variable):
        return None
    parts = [by_variable[name] for name in names]
    value, se, dof = np.hstack([[each.value, each.se, each.dof] for each in parts])
    return Estimate(value, se, dof=dof)


def appraised(rng: Rng, regression: Regression, ranking: Ranking) -> Ranking:
    """Add the Bayes factors and the fits that a linear regression gives its subsets."""
    scores, _, explained, beta = regression.appraise(rng, ranking.subsets, ranking.probability)
    null = regression.log_score(np.zeros((1, regression.problem.units), np.uint8))
    return ranking._replace(log_bayes_factor=scores - null, r_squared=explained, beta=beta)


class SubsetTable:
    """The log density, and that of the prior, of every value of a model's Bernoulli variables."""

    def __init__(self, compiled: CompiledModel, prior_potentials: Sequence[str]) -> None:
        self._compiled, self._is_prior = compiled, _is_prior(compiled, prior_potentials)
        self.log_density, self.log_prior = np.empty((2, 2**compiled.size))

    def fill(self, subsets: Array) -> Array:
        """Record and return the log density of ``(n, units)`` subsets."""
        compiled = self._compiled
        terms = compiled.terms(subsets.astype(float))
        if (terms == np.inf).any():
            name = compiled.term_names[(terms == np.inf).any(axis=0).argmax()]
            raise ValueError(f"The log density of {name!r} is +inf for some subsets.")
        terms = np.where(np.isnan(terms), -np.inf, terms)
        rows = subsets @ (1 << np.arange(compiled.size)[::-1])
        self.log_density[rows] = terms.sum(axis=1)
        self.log_prior[rows] = terms[:, self._is_prior].sum(axis=1)
        return self.log_density[rows]

    def summarise(self, shown: list[Symbol], log_z: float) -> tuple[Estimate, Ranking]:
        """Return the exact inclusion probabilities and best subsets of the indicators `shown`."""
        compiled, table = self._compiled, self.log_density
        points = subsets_at(np.arange(len(table)), compiled.size)
        values = {v.name: points[:, v.slice].reshape(1, -1, *v.shape) for v in compiled.variables}
        subsets = indicator_values(compiled, shown, values)
        probability = np.clip(np.exp(table - log_z) @ subsets[0], 0, 1)
        exact = Estimate(probability, 0 * probability, dof=probability + np.inf)
        return exact, rank_by_weight(subsets, Weighted(table[None]), None)


def _is_prior(compiled: CompiledModel, prior_potentials: Sequence[str]) -> Array:
    return np.isin(compiled.term_names, [*compiled.graph.sites, *prior_potentials])


def null_model(
    compiled: CompiledModel, switches: list[str], prior_potentials: list[str]
) -> pm.Model | float:
    """Return the model with all `switches` at 0, or its log evidence if that needs no integral."""
    model, graph = compiled.model, compiled.graph
    if not switches or not all(graph.sites[name].discrete for name in switches):
        return math.nan
    potentials = [each for each in model.potentials if each.name not in prior_potentials]
    inputs = [each for rv in model.observed_RVs for each in rv.owner.inputs]
    if set(graph.parents([*inputs, *potentials])) <= set(switches):
        point = compiled.initial_point()
        for variable in compiled.variables:
            point[variable.slice] *= variable.name not in switches
        return float(compiled.terms(point[None])[0, ~_is_prior(compiled, prior_potentials)].sum())
    null = pm.do(model, {n: np.zeros(graph.sites[n].shape, model[n].dtype) for n in switches})
    # A prior Potential on the switches alone is now a constant, and may be one that forbids zeros.
    idle = [n for n in prior_potentials if set(graph.parents([model[n]])) <= set(switches)]
    null.potentials = [each for each in null.potentials if each.name not in idle]
    return null
