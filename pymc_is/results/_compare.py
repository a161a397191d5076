"""Bayes factors and posterior model probabilities."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_is._compat._alignment import as_drawn, layout, lined_up
from pymc_is._compat._arviz import Result, is_result, to_groups
from pymc_is.core._protocols import Array
from pymc_is.core._same_data import arrays_of, data_difference
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate, difference, warn, warn_unreliable, with_problems
from pymc_is.results._constants import evidence_of
from pymc_is.results._evidence import read_evidence
from pymc_is.results._tables import as_papers_report

ModelPrior: TypeAlias = Mapping[Any, float] | pd.Series | Sequence[float] | Array | None


class _ComparedFit(NamedTuple):
    """What a comparison needs of a result. `improper` has the size of each improper variable."""

    label: str
    evidence: Estimate
    observed: dict[str, Array]
    labelled: xr.Dataset
    improper: dict[str, int | None]


def log_bayes_factor(
    a: Result, b: Result, *, allow_improper: bool = False, check_data: bool = True
) -> Estimate:
    """Return the log of the Bayes factor for `a` over `b`: positive if the data favour `a`.

    Parameters
    ----------
    a, b : InferenceData or DataTree
        Results of pymc_is samplers, fresh or loaded.
    allow_improper, check_data : bool
        As in `compare`.

    Returns
    -------
    Estimate
        A natural logarithm. It is unreliable if either fit is.

    Raises
    ------
    ValueError
        If the fits saw different observed data, or a prior is improper.

    Examples
    --------
    >>> models, fits = {}, {}
    >>> for name, sd in {"narrow": 1, "wide": 10}.items():
    ...     with pm.Model() as models[name]:
    ...         y = pm.Normal("y", pm.Normal("x", 0, sd), 1, observed=1.0)
    ...         fits[name] = pmis.sample(random_seed=1, progressbar=False)
    >>> round(pmis.log_bayes_factor(fits["narrow"], fits["wide"]).value, 1)
    1.7
    """
    fits = [_read("fit a", a, allow_improper), _read("fit b", b, allow_improper)]
    if check_data:
        _check_same_data(fits)
    warn_unreliable(_unshared(*fits))
    return _log_ratio(*fits)


def compare(
    fits: Mapping[Any, Result],
    *,
    reference: Hashable = None,
    prior_probabilities: ModelPrior = None,
    allow_improper: bool = False,
    check_data: bool = True,
) -> pd.DataFrame:
    """Rank models of the same data by their posterior probability.

    Parameters
    ----------
    fits : dict
        A result of any pymc_is sampler for each model's name. For a ``pm.sample`` trace, call
        `sample_bridge` first.
    reference : optional
        The name of the model against which Bayes factors are taken. By default the most probable.
    prior_probabilities : dict or sequence of float, optional
        For each model, by name or in the order of `fits`. They need not sum to 1. Equal by default.
    allow_improper : bool
        Whether improper priors count as they are written. That is right only for nuisance
        parameters that every model has, with the same prior and meaning, so that the arbitrary
        constant cancels. ``log_evidence`` then holds that constant.
    check_data : bool
        Whether to refuse fits to different observed data. Turn it off if the data differ only in
        form, such as a model of ``log(y)`` with the Jacobian in a Potential.

    Returns
    -------
    DataFrame
        A row for each model, the most probable first:

        - ``log_evidence`` and its ``se``.
        - ``log_bayes_factor`` for this model over the reference, and its ``log_bayes_factor_se``.
        - ``probability``: the posterior probability, among these models.
        - ``reliable``: False if this fit or the reference, on which its Bayes factor rests, is not.
        - ``bayes_factor``: the Bayes factor itself. ``percent_error`` is its standard error, in
          percent.

        Its ``attrs`` hold the name of the ``reference`` and, by name, the ``problems``, each
        ``probability_se``, and the ``dof`` of each Bayes factor's error.

    Raises
    ------
    ValueError
        If the fits saw different observed data, or a prior is improper.

    References
    ----------
    F. Llorente, L. Martino, D. Delgado and J. Lopez-Santiago, *Marginal likelihood computation for
    model selection and hypothesis testing: an extensive review*, https://arxiv.org/abs/2005.08334

    Examples
    --------
    >>> models, fits = {}, {}
    >>> for name, sd in {"narrow": 1, "wide": 10}.items():
    ...     with pm.Model() as models[name]:
    ...         y = pm.Normal("y", pm.Normal("x", 0, sd), 1, observed=1.0)
    ...         fits[name] = pmis.sample(random_seed=1, progressbar=False)
    >>> table = pmis.compare(fits, reference="wide")
    >>> print(table[["bayes_factor", "probability"]].round(1))
            bayes_factor  probability
    narrow           5.6          0.8
    wide             1.0          0.2
    """
    if is_result(fits) or not isinstance(fits, Mapping):
        raise TypeError(
            f"fits must be a dict from each model's name to its result, not a "
            f"{type(fits).__name__}."
        )
    if not fits:
        raise ValueError("fits is empty: give at least one result.")
    names = list(fits)
    if reference is not None and reference not in names:
        raise ValueError(f"reference must be the name of a fit, one of {names}, not {reference!r}.")
    log_prior = _log_prior(prior_probabilities, names)
    read = [_read(f"fit {name!r}", fits[name], allow_improper) for name in names]
    if check_data:
        _check_same_data(read)
    value, se = np.array([(fit.evidence.value, fit.evidence.se) for fit in read]).T
    score = np.where(np.isfinite(value), value + log_prior, -np.inf)
    if not np.isfinite(score).any():
        raise ValueError("No model has both a finite log evidence and a prior probability above 0.")
    order, probability = np.argsort(-score, kind="stable"), special.softmax(score)
    base = order[0] if reference is None else names.index(reference)
    warn_unreliable(problem for fit in read for problem in _unshared(fit, read[base]))
    factors = [_log_ratio(fit, read[base]) for fit in read]
    factors[base] = replace(factors[base], se=0.0)
    slopes = np.diag(probability) - np.outer(probability, probability)
    probability_se = np.linalg.norm(
        slopes * np.where(probability > 0, se.clip(0, 1e100), 0), axis=1
    )
    table = pd.DataFrame(
        {
            "log_evidence": value,
            "se": se,
            "log_bayes_factor": [factor.value for factor in factors],
            "log_bayes_factor_se": [factor.se for factor in factors],
            "probability": probability,
            "reliable": [factor.reliable for factor in factors],
        },
        index=pd.Index(names, tupleize_cols=False),
    ).iloc[order]
    table = table.assign(
        **as_papers_report(table["log_bayes_factor"], table["log_bayes_factor_se"])
    )
    table.attrs = {
        "reference": names[base],
        "problems": {names[i]: factors[i].problems for i in order if factors[i].problems},
        "probability_se": {names[i]: float(probability_se[i]) for i in order},
        "dof": {names[i]: float(factors[i].dof) for i in order},
    }
    return table


def _read(label: str, result: Result, allow_improper: bool) -> _ComparedFit:
    found = read_evidence(result, f"The {label}")
    if found.mass.improper and not allow_improper:
        raise ValueError(
            f"In the {label} the prior of {', '.join(map(repr, found.mass.improper))} is improper, "
            "so its evidence has an arbitrary constant. Give a proper prior, or, if it is a "
            "nuisance prior that all the models share, pass allow_improper=True."
        )
    try:
        evidence = evidence_of(found, allow_improper)
    except ValueError as error:
        raise ValueError(f"The {label} has no evidence. {error}") from None
    for caution in found.mass.cautions:
        warn(f"In the {label}: {caution}")
    groups = to_groups(result)
    draws = as_drawn(groups.get("particles", xr.Dataset()), ("chain", "particle"))
    improper = {
        name: math.prod(draws[name].shape[2:]) if name in draws else None
        for name in found.mass.improper
    }
    problems = tuple(f"In the {label}: {problem}" for problem in evidence.problems)
    data = groups.get("observed_data", xr.Dataset())
    return _ComparedFit(
        label, replace(evidence, problems=problems), arrays_of(data), data, improper
    )


def _log_ratio(a: _ComparedFit, b: _ComparedFit) -> Estimate:
    ratio = with_problems(difference(a.evidence, b.evidence), _unshared(a, b))
    k = float(np.fmax(a.evidence.pareto_k, b.evidence.pareto_k))
    return replace(ratio, pareto_k=k, draws=max(a.evidence.draws, b.evidence.draws), details={})


def _unshared(a: _ComparedFit, b: _ComparedFit) -> tuple[str, ...]:
    """Describe improper priors that cannot cancel, as one fit has more. Names may differ."""
    counts = [sum(1 if size is None else size for size in fit.improper.values()) for fit in (a, b)]
    unsized = None in (*a.improper.values(), *b.improper.values())
    if counts[0] == counts[1] or (unsized and a.improper.keys() == b.improper.keys()):
        return ()
    first, second = (", ".join(map(repr, fit.improper)) or "none" for fit in (a, b))
    return (
        Problem(
            "improper_prior",
            f"The improper priors are not shared, so the Bayes factor is arbitrary: the {a.label} "
            f"has {counts[0]} ({first}) and the {b.label} has {counts[1]} ({second}). Give a "
            "proper prior to every parameter that the models do not share.",
        ),
    )


def _check_same_data(fits: Sequence[_ComparedFit]) -> None:
    seen = [fit for fit in fits if fit.observed]
    for a, b in pairwise(seen):
        reason = data_difference(a.observed, b.observed)
        if reason and data_difference(
            a.observed, arrays_of(lined_up(b.labelled, *layout(a.labelled)))
        ):
            raise ValueError(
                f"The {a.label} and the {b.label} saw different observed data: {reason}. Evidences "
                "compare only models of the same data. A model of a transformed response, such as "
                "log(y), needs the Jacobian of that transform in a Potential, or its evidence is "
                "in other units. Once the densities allow for that, pass check_data=False."
            )
    if seen and (blind := [fit.label for fit in fits if not fit.observed]):
        warn(
            f"The {blind[0]} records no observed data, so it cannot be checked that it saw the "
            f"same as the {seen[0].label}. If it did, pass check_data=False."
        )


def _log_prior(given: ModelPrior, names: list[Hashable]) -> Array:
    if given is None:
        return np.zeros(len(names))
    if isinstance(given, Mapping | pd.Series):
        if set(given.keys()) != set(names):
            raise ValueError(
                f"prior_probabilities must have the names of the fits, {names}, not "
                f"{list(given.keys())}."
            )
        given = [given[name] for name in names]
    try:
        prior = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("prior_probabilities must be a dict or a sequence of numbers.") from None
    if prior.shape != (len(names),):
        raise ValueError(
            f"prior_probabilities must have a number for each of the {len(names)} fits, not shape "
            f"{prior.shape}."
        )
    if not (np.isfinite(prior).all() and (prior >= 0).all() and prior.any()):
        raise ValueError(
            f"prior_probabilities must be finite, not negative and not all 0, not {prior.tolist()}."
        )
    with np.errstate(divide="ignore"):
        return np.log(prior)
