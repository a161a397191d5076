"""The evidence of a model without some of its terms: for each subset, or by SMC over them."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_is._budget import BudgetExhausted
from pymc_is._compat._state import building_graphs, silenced
from pymc_is.compiler import Setting, substitute
from pymc_is.core._protocols import Array
from pymc_is.core.errors._estimate import Estimate, ReliabilityWarning
from pymc_is.core.paths._log_ratio import LogRatio, log_sum
from pymc_is.model._graph_utils import Symbol
from pymc_is.model._variant import Change, ModelVariant
from pymc_is.results._constants import log_normalizer
from pymc_is.results._selection import inclusion_probabilities, top_models
from pymc_is.samplers._selection import sample_selection
from pymc_is.workflows._inquiry import OUT_OF_BUDGET, Inquiry
from pymc_is.workflows._neighbourhood import Neighbourhood
from pymc_is.workflows._terms import Terms

#: What is left of a scale that is off, if others are drawn with it. They have no density at zero.
_LEAST_SCALE = 1e-4
#: The most values of a term that keep their place while it is off.
_MOST_HELD = 16
#: The most subsets that SMC reports.
_REPORTED = 20
_INDICATORS = "the terms that are in"


class Subsets(NamedTuple):
    """Some models, as rows of flags, with the log evidence of each.

    `whole` is the log of the mean evidence of all models under their prior. For each term, `sides`
    has the logs of the parts of that sum which are for it and against it, and `log_odds` their
    prior odds.
    """

    subsets: Array
    evidences: list[LogRatio]
    whole: LogRatio
    sides: list[tuple[LogRatio, LogRatio]]
    inclusion: list[LogRatio]
    log_odds: list[float]


def _switched(inquiry: Inquiry, terms: Terms, switches: Symbol) -> ModelVariant:
    """Return the model in which each term is multiplied by its switch."""
    graph, changes = inquiry.compiled.graph, dict[Symbol, Change]()
    parents = {x for name in graph.sites for x in graph.lineage([name]) if x != name}
    for place, name in enumerate(terms.variables):
        least = _LEAST_SCALE if graph.sites[name].links and name in parents else 0.0
        factor = least + (1 - least) * switches[place].astype("float64")
        changes[graph.sites[name].rv] = lambda x, factor=factor: factor * x  # type: ignore[misc]
    return ModelVariant(inquiry.compiled.model, changes, inquiry.leaves(terms.variables))


def _hold(inquiry: Inquiry, variant: ModelVariant, name: str, switch: Symbol) -> None:
    """While a small term is off, give it a normal at its posterior in place of its prior.

    Both integrate to 1. With this pseudo-prior, a transport need not widen it.
    """
    graph = inquiry.compiled.graph
    site, [own] = graph.sites[name], (x for x in graph.variables if x.name == name)
    is_small = own.slice.stop - own.slice.start <= _MOST_HELD and hasattr(site.rv.type, "shape")
    if (
        site.links
        or not is_small
        or graph.lineage([name]) != [name]
        or hasattr(site.rv.type, "dims")
    ):
        return
    draws, value = inquiry.points[:, own.slice].reshape(-1, *site.shape), variant.declared(site.rv)
    mean, sd = draws.mean(axis=0), draws.std(axis=0) + 1e-150
    held = pt.sum(-(((value - mean) / sd) ** 2) / 2 - np.log(sd * math.sqrt(math.tau)))
    [prior] = substitute([graph.terms[name]], {site.value: value})
    variant.add(f"the place of {name}", (1 - switch) * (held - prior), is_potential=True)


def _evidences(
    inquiry: Inquiry, terms: Terms, subsets: Array, allow_improper: bool
) -> list[LogRatio]:
    """Reach some models, each from the nearest that has draws."""
    setting = Setting.of(np.ones(len(terms.names)))
    with building_graphs():
        variant = _switched(inquiry, terms, setting)
        for place, name in enumerate(terms.variables if inquiry.has_plain_prior else ()):
            _hold(inquiry, variant, name, setting[place])
        built = variant.built()
    near = Neighbourhood(inquiry, built, setting)
    sizes = {each.name: each.slice.stop - each.slice.start for each in near.joint.variables}
    weights = np.array([sizes[name] for name in terms.variables])
    evidences = [LogRatio.unknown(OUT_OF_BUDGET)] * len(subsets)
    with suppress(BudgetExhausted):
        follower, precision = near.reduced, inquiry.precision(near.reduced_family.target.seconds)
        for done, place in enumerate(np.argsort(~subsets @ weights, kind="stable").tolist()):
            inquiry.run.progress.phase(f"model {done + 1} of {len(subsets)}")
            own = subsets[place].astype(float)
            start = min(follower.stations, key=lambda x: np.abs(x.setting - own) @ weights)
            found = follower.reach(own, precision, start)
            evidences[place] = found.log_z - near.log_mass(own, allow_improper)
    return near.sharpened([x.flagged(inquiry.problems) for x in evidences], inquiry.tolerance)


def enumerated(inquiry: Inquiry, terms: Terms, matched: bool, allow_improper: bool) -> Subsets:
    """Reach every model."""
    subsets = terms.models()
    evidences = _evidences(inquiry, terms, subsets, allow_improper)
    log_prior = terms.log_prior(subsets)

    def mass(chosen: Array) -> LogRatio:
        return log_sum(evidences[i] + LogRatio(log_prior[i]) for i in np.flatnonzero(chosen))

    marks = [terms.sides(subsets, term, matched) for term in range(len(terms.names))]
    sides = [(mass(within), mass(without)) for within, without in marks]
    odds = [np.logaddexp.reduce(log_prior[a]) - np.logaddexp.reduce(log_prior[b]) for a, b in marks]
    whole = mass(np.ones(len(subsets), bool))
    return Subsets(subsets, evidences, whole, sides, [mass(x) - whole for x in subsets.T], odds)


def sampled(inquiry: Inquiry, terms: Terms, allow_improper: bool) -> Subsets:
    """Run SMC over the subsets, and again on the rare side of each term that it leaves unsure."""
    if not inquiry.has_plain_prior:
        raise ValueError(
            "With so many terms the prior must have a known mass. Keep some with always=."
        )
    run, offset = inquiry.run, LogRatio(-terms.log_mass - inquiry.job.prior.log_mass)

    def selection(is_fixed: Array, is_in: bool) -> tuple[LogRatio, object]:
        with building_graphs():
            flags = pm.Bernoulli.dist(terms.prior)
            flags.name = _INDICATORS
            switches = pt.where(is_fixed, int(is_in), flags) if is_fixed.any() else flags
            variant = _switched(inquiry, terms, switches)
            if rules := [switches[a] <= switches[b] for a, b in np.argwhere(terms.needs)]:
                allowed = pt.where(pt.all(pt.stack(rules)), 0.0, -np.inf)
                variant.add("the models that count", allowed, is_potential=True)
            built = variant.built([flags])
        shared = {
            "cores": run.cores,
            "executor": run.executor,
            "backend": inquiry.compiled.graph.backend,
        }
        with silenced(ReliabilityWarning):
            fit = sample_selection(
                model=built, var_names=[_INDICATORS], random_seed=run.rng(), **shared
            )
        log_fixed = np.log(terms.prior if is_in else 1 - terms.prior)[is_fixed].sum()
        return LogRatio.of(log_normalizer(fit)) + LogRatio(log_fixed) + offset, fit

    def share(probability: float, se: float) -> LogRatio:
        if not probability > 0:
            return LogRatio.of(Estimate(-math.inf, math.inf))
        return LogRatio.of(Estimate(math.log(probability), se / probability))

    whole, fit = selection(np.zeros(len(terms.names), bool), False)
    table, best, sides = inclusion_probabilities(fit), top_models(fit, _REPORTED), []
    subsets = np.array([table.index.isin(each) for each in best["predictors"]])
    evidences = _evidences(inquiry, terms, subsets, allow_improper)
    for term, (probability, se) in enumerate(zip(table["probability"], table["se"], strict=True)):
        is_rarely_in = probability < 0.5
        rare = share(min(probability, 1 - probability), se)
        if not rare.estimate().se <= 2 * inquiry.tolerance or not se > 0:
            try:
                rare = selection(terms.implied(term, is_rarely_in), is_rarely_in)[0] - whole
            except BudgetExhausted:
                rare = LogRatio.unknown(OUT_OF_BUDGET)
        pair = whole + rare, whole + rare.complement()
        sides.append(pair if is_rarely_in else pair[::-1])
    odds = np.log(terms.inclusion / (1 - terms.inclusion)).tolist()
    return Subsets(subsets, evidences, whole, sides, [within - whole for within, _ in sides], odds)
