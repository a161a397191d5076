"""The evidence and the posterior across a range of priors."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_is._budget import BudgetExhausted
from pymc_is._checks import check_number
from pymc_is._compat._arviz import Result, to_groups
from pymc_is._compat._state import building_graphs
from pymc_is.compiler import Setting
from pymc_is.core._protocols import Array, Labels
from pymc_is.core._same_data import arrays_of, data_difference
from pymc_is.core.errors._averages import standard_error
from pymc_is.core.errors._codes import prefixed
from pymc_is.core.errors._estimate import Estimate, difference
from pymc_is.core.paths._log_ratio import CLUSTERS, LogRatio
from pymc_is.model._variant import ModelVariant
from pymc_is.results._constants import evidence_of
from pymc_is.results._dataset import dataset
from pymc_is.results._evidence import read_evidence
from pymc_is.results._particles import element_labels
from pymc_is.results._tables import factor_columns, warn_of_rows, with_verdicts
from pymc_is.runtime._run import RandomSeed
from pymc_is.samplers._display import shows_progress
from pymc_is.workflows._alteration import Alteration, alteration_of
from pymc_is.workflows._hypothesis import Examiner, checked_texts
from pymc_is.workflows._inquiry import OUT_OF_BUDGET, Inquiry, Options, answered
from pymc_is.workflows._neighbourhood import Neighbourhood, refitted

#: The draws from which a posterior is summarised.
_SUMMARISED = 4000


class _Row(NamedTuple):
    """What is known under one prior: its evidence, any hypothesis's factor, and the summaries."""

    evidence: Estimate
    factor: Estimate | None
    summaries: dict[str, float]


class _Columns(NamedTuple):
    """What each row is to hold."""

    names: list[str]
    prob: float
    texts: list[str]
    allow_improper: bool


@shows_progress
def sensitivity(
    fit: Result,
    changes: Mapping[str, Any] | None = None,
    *,
    models: Mapping[Any, Any] | None = None,
    against: Result | None = None,
    hypothesis: str | None = None,
    var_names: str | Sequence[str] | None = None,
    prob: float = 0.95,
    allow_improper: bool = False,
    model: Any = None,
    prior_potentials: str | Sequence[str] | None = None,
    tolerance: float = 0.02,
    max_evaluations: int = 50_000_000,
    max_seconds: float | None = 300,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    backend: str | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """Return the evidence and the posterior under each of a range of priors.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A result of pymc_is, or a trace, as for `cross_validate`.
    changes : dict, optional
        The values for each name, which are tried one name at a time. A ``pm.Data`` takes each
        value. For a free variable or a Bambi term, each is a factor that stretches its prior about
        its location, or about zero if it is a scale.
    models : dict, optional
        In place of `changes`, a model for each label. Each gets a fit of its own.
    against : InferenceData or DataTree, optional
        A result for another model of the same data, over which Bayes factors are taken.
    hypothesis : str, optional
        In place of `against`, a text as for `pymc_is.hypothesis`. The Bayes factor is then for the
        restricted model over the whole one, with the prior changed in both.
    var_names : str or sequence of str, optional
        The variables to summarise, by default the free ones that are scalars.
    prob : float
        The probability of their central intervals.
    allow_improper : bool
        As in `compare`.
    model, prior_potentials, max_evaluations, max_seconds
        As in `pymc_is.hypothesis`.
    tolerance : float
        The standard error to reach in each row.
    cores, random_seed, progressbar, backend, executor
        As in `sample`.

    Returns
    -------
    DataFrame
        A row for each value, in order, for `plot_sensitivity`. With several names the index has
        those too. It has ``log_evidence``, its ``se`` and ``reliable``; for each element ``x`` of
        the variables ``x_mean``, ``x_mean_se``, ``x_lower`` and ``x_upper``; and if asked for,
        ``log_bayes_factor``, ``log_bayes_factor_se``, ``bayes_factor`` and ``percent_error``.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=1.0)
    ...     fit = pmis.sample(random_seed=1, progressbar=False)
    ...     table = pmis.sensitivity(fit, {"x": [1, 100]}, random_seed=1, progressbar=False)
    >>> table["log_evidence"].round(1).to_dict()
    {1.0: -1.5, 100.0: -5.5}
    """
    given = changes if models is None else models
    if (changes is None) == (models is None) or not isinstance(given, Mapping) or not given:
        raise ValueError("Give either a dict from a name to its values, or models= with a dict.")
    if against is not None and hypothesis is not None:
        raise ValueError("Give against or hypothesis, not both.")
    prob = check_number("prob", prob, 0, 1)
    texts = [] if hypothesis is None else checked_texts(hypothesis)
    if len(texts) > 1:
        raise ValueError("A curve has one hypothesis.")
    rival = (
        None if against is None else evidence_of(read_evidence(against, "against"), allow_improper)
    )

    def question(inquiry: Inquiry) -> tuple[pd.Index, list[_Row]]:
        compiled = inquiry.compiled
        evidence_of(inquiry.evidence, allow_improper)
        if against is not None:
            _check_same_data(inquiry.job.labels, to_groups(against).get("observed_data"), "against")
        scalars = [each.name for each in compiled.variables if not each.shape]
        names = scalars if var_names is None else compiled.select_names(var_names)
        request = _Columns(names, prob, texts, allow_improper)
        inquiry.warn_of_traps()
        if models is not None:
            index = pd.Index(list(models), name="model", tupleize_cols=False)
            return index, [_of_model(inquiry, each, request) for each in models.values()]
        with building_graphs():
            altered = {
                name: alteration_of(compiled, name, values) for name, values in given.items()
            }
        rows = [row for each in altered.values() for row in _curve(inquiry, each, request)]
        return _index(altered, given), rows

    options = model, tolerance, max_evaluations, max_seconds, cores, random_seed, backend, executor
    index, rows = answered(question, fit, Options(*options, prior_potentials))
    table = pd.DataFrame(
        [(x.evidence.value, x.evidence.se) for x in rows], index, ["log_evidence", "se"]
    )
    factors = [each.factor for each in rows if each.factor]
    if rival:
        doubts = tuple(prefixed("In the fit to compare against: ", x) for x in rival.problems)
        rival = Estimate(rival.value, rival.se, problems=doubts, dof=rival.dof)
        factors = [difference(each.evidence, rival) for each in rows]
    table = table.assign(**factor_columns(factors)) if factors else table
    table = pd.concat([table, pd.DataFrame([each.summaries for each in rows], index)], axis=1)
    table.attrs["hypothesis"] = texts[0] if texts else None
    problems = [each.evidence.problems for each in rows]
    problems = [a + b.problems for a, b in zip(problems, factors, strict=False)] or problems
    warn_of_rows(with_verdicts(table, problems))
    return table


def _check_same_data(labels: Labels, observed: Any, what: str) -> None:
    theirs = arrays_of(observed)
    if not (theirs and labels.observed):
        return
    if reason := data_difference(arrays_of(labels.observed), theirs):
        raise ValueError(f"The fit and {what} saw different observed data: {reason}.")


def _index(altered: Mapping[Any, Alteration], given: Mapping[Any, Any]) -> pd.Index:
    """Label the rows by their values, or by their places if those are arrays."""
    labels = {}
    for name, each in altered.items():
        values = np.exp(each.settings[:, 0]) if each.location else each.settings[:, 0]
        is_scalar = (each.settings == each.settings[:, :1]).all()
        # The user's own numbers are free of the rounding of a log.
        with suppress(TypeError, ValueError):
            values = np.array(given[name], float).reshape(values.shape)
        labels[getattr(name, "name", name)] = values if is_scalar else np.arange(len(values))
    if len(labels) == 1:
        return pd.Index(*labels.values(), name=next(iter(labels)))
    pairs = [(name, value) for name, values in labels.items() for value in values]
    return pd.MultiIndex.from_tuples(pairs, names=["name", "value"])


def _variant(inquiry: Inquiry, alteration: Alteration, names: list[str]) -> Neighbourhood:
    compiled, setting = inquiry.compiled, Setting.of(alteration.home)
    with building_graphs():
        shown = [compiled.model[name] for name in names]
        without = inquiry.leaves(compiled.graph.parents(shown))
        variant = ModelVariant(compiled.model, alteration.changes(setting), without)
        for name, symbol in zip(names, shown, strict=True):
            variant.add(f"{name}, as used", variant.used(symbol))
        built = variant.built()
    near = Neighbourhood(inquiry, built, setting)
    near.family.joint_guess = alteration.guess(near.joint, inquiry)
    return near


def _outwards(alteration: Alteration) -> Iterator[list[int]]:
    """Yield the places of the settings on each side of the fit's, the nearest first."""
    offsets = alteration.settings - alteration.home
    order = np.argsort(np.abs(offsets).sum(axis=1), kind="stable")
    for is_above in (True, False):
        yield [place for place in order.tolist() if (offsets[place].sum() >= 0) == is_above]


def _curve(inquiry: Inquiry, alteration: Alteration, request: _Columns) -> list[_Row]:
    near, count = _variant(inquiry, alteration, request.names), len(alteration.settings)
    examiner = Examiner(inquiry, request.texts, alteration) if request.texts else None
    unknown = LogRatio.unknown(OUT_OF_BUDGET)
    evidences, summaries = [unknown] * count, [dict[str, float]()] * count
    factors = [unknown.estimate() if examiner else None] * count
    with suppress(BudgetExhausted):
        follower = near.reduced
        precision = inquiry.precision(near.reduced_family.target.seconds)
        for side in _outwards(alteration):
            start = follower.base
            for place in side:
                setting = alteration.settings[place]
                inquiry.run.progress.phase(
                    f"{alteration.variable.name}, value {place + 1} of {count}"
                )
                found = follower.reach(setting, precision, start)
                start = found.station if found.station in follower.stations else start
                evidences[place] = found.log_z - near.log_mass(setting, request.allow_improper)
                if len(found.points) and request.names:
                    drawn = found.resampled(inquiry.run.rng(), _SUMMARISED)
                    points = near.completed(follower, setting, drawn.points)
                    shown = near.joint.constrain(points, [f"{x}, as used" for x in request.names])
                    values = dict(zip(request.names, shown.values(), strict=True))
                    summaries[place] = _summaries(
                        values, drawn.cluster, inquiry.job.labels, request.prob
                    )
                if examiner:
                    factors[place] = examiner.factors(examiner.hypotheses[0], setting).over_model
    evidences = near.sharpened(evidences, inquiry.tolerance)
    judged = (inquiry.judged(each.flagged(inquiry.problems)) for each in evidences)
    return [_Row(*each) for each in zip(judged, factors, summaries, strict=True)]


def _of_model(inquiry: Inquiry, model: Any, request: _Columns) -> _Row:
    """Fit another model, as a family of one."""
    unknown = LogRatio.unknown(OUT_OF_BUDGET).estimate()
    try:
        other, station = refitted(inquiry, model)
        _check_same_data(inquiry.job.labels, other.job.labels.observed, "one of models")
    except BudgetExhausted:
        return _Row(unknown, unknown if request.texts else None, {})
    names = [name for name in request.names if name in other.compiled.select_names(None)]
    values = other.compiled.constrain(station.points, names) if len(station.points) else {}
    summaries, factor = _summaries(values, station.cluster, other.job.labels, request.prob), None
    if request.texts:
        examiner = Examiner(other, request.texts)
        factor = examiner.factors(examiner.hypotheses[0]).over_model
    return _Row(evidence_of(other.evidence, request.allow_improper), factor, summaries)


def _summaries(
    values: Mapping[str, Array], cluster: Array, labels: Labels, prob: float
) -> dict[str, float]:
    """Return the mean of each element, its error, and its central interval."""
    first = {name: x[None, :1] for name, x in values.items()}
    labelled = dataset(first, ("chain", "draw"), labels._replace(last=()))
    found: dict[str, float] = {}
    for name, draws in values.items():
        columns = draws.reshape(len(draws), -1).astype(float).T
        for label, x in zip(element_labels(name, labelled[name]), columns, strict=True):
            se = standard_error(np.bincount(cluster, x - x.mean(), CLUSTERS) / len(x))[0]
            figures = x.mean(), se, *np.quantile(x, [(1 - prob) / 2, (1 + prob) / 2])
            kinds = zip(("mean", "mean_se", "lower", "upper"), figures, strict=True)
            found |= {f"{label}_{kind}": float(figure) for kind, figure in kinds}
    return found
