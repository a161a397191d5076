"""The part of `sample_selection` that runs any model with indicators."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_is._compat._arviz import Result, from_groups, to_groups
from pymc_is._compat._state import silenced
from pymc_is._progress import current_progress
from pymc_is.core._protocols import Rng
from pymc_is.core.errors._estimate import Estimate, ReliabilityWarning, difference, warn
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._pointwise import PointwiseDensity
from pymc_is.results._constants import evidence_of
from pymc_is.results._dataset import check_names, dataset
from pymc_is.results._evidence import Evidence, LogMass, read_evidence
from pymc_is.results._particles import read_particles
from pymc_is.results._selection import SelectionSummary, indicator_names, null_factor, single_models
from pymc_is.runtime._run import RandomSeed, seed_sequence, start_run
from pymc_is.samplers._job import start_job
from pymc_is.samplers._selection_latent import CollapsedRun, sample_collapsed
from pymc_is.samplers._smc import sample_smc
from pymc_is.selection import _general as general
from pymc_is.selection._enumerate import enumerate_subsets
from pymc_is.selection._request import DEFAULT_DRAWS, Coefficients, Request
from pymc_is.selection._summaries import rank_by_weight, shares

if TYPE_CHECKING:
    from pymc_is.selection._collapsed import Term

_MISSING = Estimate(math.nan, math.nan)


def sample_general(
    compiled: CompiledModel,
    terms: Sequence[Term],
    named: Sequence[str] | None,
    request: Request,
    random_seed: RandomSeed,
    shared: Mapping[str, Any],
    likelihood: PointwiseDensity | None = None,
) -> Result:
    """Enumerate or temper the whole model, and add what `sample_selection` promises."""
    term = terms[0] if len(terms) == 1 else None
    named, shown, switches = general.find_indicators(compiled, term, named)
    method = general.general_method(compiled, request)
    coefficients, others = None, request.var_names
    if term is not None:
        coefficients = Coefficients(
            {*compiled.model.named_vars, *compiled.model.coords}, term.name, term.regression
        )
        wanted, others = coefficients.split(others)
        check_names(wanted, coefficients.labelled(compiled.labels()))
    kept = compiled.select_names(others)
    request = request._replace(
        var_names=list(dict.fromkeys([*kept, *compiled.graph.sites, *named]))
    )
    main, null, rng = map(np.random.default_rng, seed_sequence(random_seed).spawn(3))
    log_null, history, work = None, list[str](), request.workload(DEFAULT_DRAWS)
    if method == "smc":
        collapsed = (
            None if terms else _collapsed(compiled, switches, request, main, shared, history)
        )
        idata = (
            collapsed.idata
            if collapsed
            else _tempered(compiled, compiled.model, request, main, shared)
        )
        found, (particles, weighted) = read_evidence(idata), read_particles(idata)
        subsets, ess = general.indicator_values(compiled, shown, particles), found.normalizer.ess
        inclusion, ranking = shares(weighted, subsets, ess), rank_by_weight(subsets, weighted, ess)
        if collapsed:
            log_null = collapsed.log_null
            inclusion = general.joined(collapsed.inclusion, named) or inclusion
        else:
            history.append("Tempered the whole model.")
    else:
        table = general.SubsetTable(compiled, request.prior_potentials)
        idata = _enumerated(compiled, table, request, main, shared)
        found = read_evidence(idata)
        inclusion, ranking = table.summarise(shown, found.normalizer.value)
        history.append(f"Enumerated the values of {compiled.size} indicator(s).")
    work.precision.warn_if_missed(inclusion)

    groups = to_groups(idata)
    if likelihood:
        drawn = {name: groups["posterior"][name].values for name in compiled.graph.sites}
        by_row = likelihood(drawn, groups["sample_stats"]["lp"].shape)
        groups["log_likelihood"] = dataset(by_row, ("chain", "draw"), likelihood.labels)
    attrs: dict[str, Any] = {"indicators": "\n".join(named or switches)}
    owners: Sequence[str] = ()
    if named:
        summary = SelectionSummary(indicator_names(groups["particles"], named), inclusion, ranking)
    else:
        regression = terms[0].regression
        ranking, owners = general.appraised(rng, regression, ranking), regression.owners
        summary = SelectionSummary(regression.optional, inclusion, ranking)
        attrs["without_indicator"] = len(regression.always)
        summary = summary.among(regression.predictors, regression.always)
    for name, dim in (("posterior", "draw"), ("particles", "particle")):
        group = groups[name]
        groups[name] = group.drop_vars(set(group.data_vars) - set(kept))
        if coefficients is not None:
            subsets = general.indicator_values(compiled, [terms[0].indicators], group)
            labels = coefficients.labelled(compiled.labels())
            draws = coefficients.draw(rng, subsets, wanted)
            groups[name] = groups[name].assign(dataset(draws, ("chain", dim), labels))
            attrs |= coefficients.attrs()
    if coefficients is not None and not named:
        beta, log_weight = (
            groups["particles"].get(coefficients.names["beta"]),
            groups["particle_stats"]["log_weight"],
        )
        singles, noted = coefficients.singles(inclusion.value, ranking, beta, log_weight.values)
        drawn_alone = coefficients.draw_single(rng, singles, wanted, work.draws)
        groups |= single_models(drawn_alone, coefficients.labelled(compiled.labels()))
        attrs |= noted
    if log_null is not None:  # the priors of both have the same mass
        factor = difference(found.normalizer, log_null)
    else:
        log_z = _MISSING if found.mass.refusal else evidence_of(found, allow_improper=True)
        factor = difference(log_z, _null_evidence(compiled, switches, request, null, shared))
    groups["evidence"] = (
        groups["evidence"].assign(null_factor(factor)).assign_attrs(history="\n".join(history))
    )
    return from_groups(groups | summary.groups(attrs, owners))


def _collapsed(
    compiled: CompiledModel,
    switches: list[str],
    request: Request,
    rng: Rng,
    shared: Mapping[str, Any],
    history: list[str],
) -> CollapsedRun | None:
    if compiled.backend != "native":
        return None
    job = start_job(
        compiled.model, compiled.graph.backend, request.var_names, request.prior_potentials
    )
    # The quick way to the null model knows nothing of a prior's Potentials.
    switches = [] if request.prior_potentials else switches
    with start_run(random_seed=rng, **shared) as run:
        work = request.workload(DEFAULT_DRAWS)
        return sample_collapsed(job, general.bernoullis(compiled), switches, work, run, history)


def _tempered(
    compiled: CompiledModel, model: pm.Model, request: Request, rng: Rng, shared: Mapping[str, Any]
) -> Result:
    sweeps: dict[str, Any] = {"max_sweeps": request.sweeps} if request.sweeps else {}
    return sample_smc(
        request.draws or DEFAULT_DRAWS,
        latent=(),
        prior_potentials=request.prior_potentials,
        random_seed=rng,
        var_names=request.var_names,
        model=model,
        backend=compiled.graph.backend,
        **sweeps,
        **shared,
    )


def _enumerated(
    compiled: CompiledModel,
    table: general.SubsetTable,
    request: Request,
    rng: Rng,
    shared: Mapping[str, Any],
) -> Result:
    potentials, draws = request.prior_potentials, request.draws or DEFAULT_DRAWS
    job = start_job(compiled.model, compiled.graph.backend, request.var_names, potentials)
    with start_run(random_seed=rng, **shared) as run:
        job.check_room(run.chains * draws, "Use fewer draws.")
        subsets, log_target, weighted, z, *_ = enumerate_subsets(
            table.fill, compiled.size, draws, run
        )
        log_mass = float(np.logaddexp.reduce(table.log_prior)) if potentials else 0.0
        mass = LogMass(Estimate(log_mass, 0.0), job.prior.improper)
        evidence = Evidence("enumerate", z, np.full(run.chains, z.value), mass=mass)
        return job.result(run, evidence, weighted, subsets * 1.0, log_target, resampled=True)


def _null_evidence(
    compiled: CompiledModel,
    switches: list[str],
    request: Request,
    rng: Rng,
    shared: Mapping[str, Any],
) -> Estimate:
    """Return the log evidence with all `switches` at 0, with improper priors as written."""
    null = general.null_model(compiled, switches, request.prior_potentials)
    if isinstance(null, float):
        return _MISSING if math.isnan(null) else Estimate(null, 0.0)
    kept = [each.name for each in null.potentials if each.name in request.prior_potentials]
    try:
        with silenced(ReliabilityWarning), current_progress().aside("the null model"):
            request = request._replace(var_names=[], prior_potentials=kept)
            found = read_evidence(_tempered(compiled, null, request, rng, shared))
        estimate = evidence_of(found, allow_improper=True)
    except ValueError as error:
        estimate = replace(_MISSING, problems=(str(error),))
    if estimate.reliable:
        return estimate
    warn(f"log_bayes_factor_null is NaN, as the null model failed. {' '.join(estimate.problems)}")
    return _MISSING
