"""Selection in any model with indicators, through its compiled density."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_is._compat._arviz import Result, from_groups, to_groups
from pymc_is._compat._pymc import is_a
from pymc_is.compiler import BatchedFunction
from pymc_is.core._protocols import Array
from pymc_is.core.errors._averages import Weighted
from pymc_is.core.errors._estimate import Estimate, ReliabilityWarning, difference, warn
from pymc_is.model._compiled import CompiledModel, suggest
from pymc_is.model._distributions import family
from pymc_is.model._graph_utils import Symbol, like, plain, substitute
from pymc_is.results._build import dataset
from pymc_is.results._constants import evidence_of
from pymc_is.results._evidence import EstimatedMass, Evidence, read_evidence
from pymc_is.results._particles import read_particles
from pymc_is.results._selection import SelectionSummary, as_subsets, indicator_names
from pymc_is.runtime._run import RandomSeed, seed_sequence, start_run
from pymc_is.samplers._job import start_job
from pymc_is.samplers._selection_linear import DEFAULT_DRAWS, Coefficients, Request, null_factor
from pymc_is.samplers._smc import sample_smc
from pymc_is.selection._collapsed import Term
from pymc_is.selection._enumerate import enumerate_subsets, subsets_at
from pymc_is.selection._summaries import Ranking, rank_by_weight, shares

_CHEAP, _MOST = 16, 20  # indicators to enumerate by default, and on request


def sample_general(
    compiled: CompiledModel,
    terms: Sequence[Term],
    named: Sequence[str] | None,
    request: Request,
    random_seed: RandomSeed,
    shared: Mapping[str, Any],
) -> Result:
    """Enumerate or temper the whole model, and add what `sample_selection` promises."""
    term = terms[0] if len(terms) == 1 else None
    named, shown, switches = _indicators(compiled, term, named)
    method = _method(compiled, request)
    coefficients, others = None, request.var_names
    if term is not None:
        coefficients = Coefficients(compiled, term.name, term.regression)
        wanted, others = coefficients.split(others)
    kept = compiled.select_names(others)
    request = request._replace(
        var_names=list(dict.fromkeys([*kept, *compiled.graph.sites, *named]))
    )
    main, null, rng = map(np.random.default_rng, seed_sequence(random_seed).spawn(3))
    if method == "smc":
        idata, table = _tempered(compiled, compiled.model, request, main, shared), None
    else:
        idata, table = _enumerated(compiled, request, main, shared)

    groups, attrs = to_groups(idata), {"indicators": "\n".join(named or switches)}
    inclusion, ranking = _summarise(compiled, idata, shown, table)
    if named:
        summary = SelectionSummary(indicator_names(groups["particles"], named), inclusion, ranking)
    else:
        regression = terms[0].regression
        summary = SelectionSummary(regression.optional, inclusion, ranking)
        summary = summary.among(regression.predictors, regression.always)
    for name, dim in (("posterior", "draw"), ("particles", "particle")):
        group = groups[name]
        groups[name] = group.drop_vars(set(group.data_vars) - set(kept))
        if coefficients is not None:
            subsets = _evaluate(compiled, [terms[0].indicators], group)
            labels = coefficients.labelled(compiled.labels())
            draws = coefficients.draw(rng, subsets, wanted)
            groups[name] = groups[name].assign(dataset(draws, ("chain", dim), labels))
            attrs |= coefficients.attrs()
    log_null = _null_evidence(compiled, switches, request, null, shared)
    groups["evidence"] = _with_null(groups["evidence"], read_evidence(idata), log_null)
    return from_groups(groups | summary.groups(attrs))


def _summarise(
    compiled: CompiledModel, idata: Result, shown: list[Symbol], table: Array | None
) -> tuple[Estimate, Ranking]:
    """Return the inclusion probabilities and best subsets: exactly, given a `table` of all."""
    z = read_evidence(idata).normalizer
    if table is None:
        particles, weighted = read_particles(idata)
        subsets = _evaluate(compiled, shown, particles)
        return shares(weighted, subsets, z.ess), rank_by_weight(subsets, weighted, z.ess)
    points = subsets_at(np.arange(len(table)), compiled.size)
    values = {v.name: points[:, v.slice].reshape(1, -1, *v.shape) for v in compiled.variables}
    subsets = _evaluate(compiled, shown, values)
    probability = np.clip(np.exp(table - z.value) @ subsets[0], 0, 1)
    exact = Estimate(probability, 0 * probability, dof=probability + np.inf)
    return exact, rank_by_weight(subsets, Weighted(table[None]), None)


def _indicators(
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
            named = [name for name in _bernoullis(compiled) if not name.endswith("_unobserved")]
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


def _bernoullis(compiled: CompiledModel) -> list[str]:
    sites = compiled.graph.sites
    return [name for name, site in sites.items() if is_a(family(site.rv), "BernoulliRV")]


def _method(compiled: CompiledModel, request: Request) -> str:
    if request.method in ("sis", "sequential"):
        raise ValueError(
            f"method={request.method!r} needs one SubsetRegression whose Bernoulli indicators have "
            "fixed probabilities or a Beta rate, and no Potential that links them but by their "
            "sum. Use method='auto' or 'smc'."
        )
    others = [name for name in compiled.graph.sites if name not in _bernoullis(compiled)]
    if others and request.method == "enumerate":
        raise ValueError(
            f"method='enumerate' cannot sum over {others[0]!r}, which is not a Bernoulli variable. "
            "Use method='smc'."
        )
    return "smc" if others else request.choose(compiled.size, _CHEAP, _MOST)


def _evaluate(compiled: CompiledModel, symbols: list[Symbol], values: Mapping[Any, Any]) -> Array:
    """Return ``(chain, n, units)`` indicators, from ``(chain, n, ...)`` free variables."""
    graph = compiled.graph
    sites = [graph.sites[name] for name in graph.parents(symbols) or graph.sites]
    inputs = [pt.tensor(dtype=site.rv.dtype, shape=site.shape) for site in sites]
    memo = {site.rv: like(site.rv, each) for site, each in zip(sites, inputs, strict=True)}
    outputs = substitute([plain(symbol) for symbol in symbols], memo | graph.observed)
    shape = values[sites[0].name].shape[:2]
    flat = [np.asarray(values[s.name], s.rv.dtype).reshape(-1, *s.shape) for s in sites]
    arrays = BatchedFunction(inputs, outputs)(*flat)
    parts = [
        as_subsets(symbol.name or "indicators", np.reshape(array, (*shape, -1)))
        for symbol, array in zip(symbols, arrays, strict=True)
    ]
    return np.concatenate(parts, axis=-1)


def _tempered(
    compiled: CompiledModel,
    model: pm.Model,
    request: Request,
    rng: np.random.Generator,
    shared: Mapping[str, Any],
) -> Result:
    sweeps: dict[str, Any] = {"max_sweeps": request.sweeps} if request.sweeps else {}
    return sample_smc(
        request.draws or DEFAULT_DRAWS,
        prior_potentials=request.prior_potentials,
        random_seed=rng,
        var_names=request.var_names,
        model=model,
        backend=compiled.graph.backend,
        **sweeps,
        **shared,
    )


def _enumerated(
    compiled: CompiledModel, request: Request, rng: np.random.Generator, shared: Mapping[str, Any]
) -> tuple[Result, Array]:
    """Return the result, and the log density of every value of the model's Bernoulli variables."""
    backend, potentials = compiled.graph.backend, request.prior_potentials
    job, units = start_job(compiled.model, backend, request.var_names, potentials), compiled.size
    draws, places = request.draws or DEFAULT_DRAWS, 1 << np.arange(units)[::-1]
    is_prior = np.isin(compiled.term_names, [*compiled.graph.sites, *potentials])
    table, log_prior = np.empty(2**units), np.empty(2**units)

    def log_density(subsets: Array) -> Array:
        terms, rows = compiled.terms(subsets.astype(float)), subsets @ places
        if (terms == np.inf).any():
            name = compiled.term_names[(terms == np.inf).any(axis=0).argmax()]
            raise ValueError(f"The log density of {name!r} is +inf for some subsets.")
        terms = np.where(np.isnan(terms), -np.inf, terms)
        table[rows], log_prior[rows] = terms.sum(axis=1), terms[:, is_prior].sum(axis=1)
        return table[rows]

    with start_run(random_seed=rng, **shared) as run:
        shape = (run.chains, draws)
        job.check_room(run.chains * draws, "Use fewer draws.")
        outcome = enumerate_subsets(log_density, units, shape, run.rng(), run.cores, lambda _: None)
        log_mass = float(np.logaddexp.reduce(log_prior)) if potentials else 0.0
        mass = EstimatedMass(Estimate(log_mass, 0.0), job.prior.improper)
        z = outcome.normalizer
        idata = job.result(
            run,
            Evidence("enumerate", z, np.full(run.chains, z.value), mass=mass),
            outcome.weighted,
            outcome.subsets.astype(float),
            outcome.log_target,
            resampled=True,
        )
    return idata, table


def _null_evidence(
    compiled: CompiledModel,
    switches: list[str],
    request: Request,
    rng: np.random.Generator,
    shared: Mapping[str, Any],
) -> Estimate:
    """Return the log evidence with all `switches` at 0, with improper priors as written."""
    model, graph, missing = compiled.model, compiled.graph, Estimate(math.nan, math.nan)
    if not switches or not all(graph.sites[name].discrete for name in switches):
        return missing
    potentials = [each for each in model.potentials if each.name not in request.prior_potentials]
    inputs = [each for rv in model.observed_RVs for each in rv.owner.inputs]
    if set(graph.parents([*inputs, *potentials])) <= set(switches):
        point = compiled.initial_point()
        for variable in compiled.variables:
            point[variable.slice] *= variable.name not in switches
        is_prior = np.isin(compiled.term_names, [*graph.sites, *request.prior_potentials])
        return Estimate(float(compiled.terms(point[None])[0, ~is_prior].sum()), 0.0)
    zeros = {name: np.zeros(graph.sites[name].shape, model[name].dtype) for name in switches}
    # A prior Potential on the switches alone is now a constant, and may be one that forbids zeros.
    idle = [n for n in request.prior_potentials if set(graph.parents([model[n]])) <= set(switches)]
    null = pm.do(model, zeros)
    null.potentials = [each for each in null.potentials if each.name not in idle]
    kept = [each.name for each in null.potentials if each.name in request.prior_potentials]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            request = request._replace(var_names=[], prior_potentials=kept)
            found = read_evidence(_tempered(compiled, null, request, rng, shared))
        estimate = evidence_of(found, allow_improper=True)
    except ValueError as error:
        estimate = replace(missing, problems=(str(error),))
    if estimate.reliable:
        return estimate
    warn(f"log_bayes_factor_null is NaN, as the null model failed. {' '.join(estimate.problems)}")
    return missing


def _with_null(group: xr.Dataset, found: Evidence, log_null: Estimate) -> xr.Dataset:
    if found.mass.refusal:
        return group.assign(null_factor(Estimate(math.nan, math.nan)))
    return group.assign(null_factor(difference(evidence_of(found, allow_improper=True), log_null)))
