"""The evidence for each term of a model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_is._compat._arviz import Result
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.results._constants import evidence_of
from pymc_is.results._tables import factor_columns, warn_of_rows, with_verdicts
from pymc_is.runtime._run import RandomSeed
from pymc_is.samplers._display import shows_progress
from pymc_is.workflows._inquiry import Inquiry, Options, answered
from pymc_is.workflows._subsets import Subsets, enumerated, sampled
from pymc_is.workflows._terms import Terms

#: The most models that are reached one by one.
MOST_ENUMERATED = 512


class TermComparison(NamedTuple):
    """What `compare_terms` returns.

    Attributes
    ----------
    models : DataFrame
        A table as from `compare`, which `plot_compare` draws. A model is named by its terms. After
        SMC it has only the 20 most probable.
    terms : DataFrame
        For each term, its ``prior_probability`` and ``posterior_probability`` of being in the model
        with the error ``posterior_probability_se``; the inclusion ``log_bayes_factor`` with its
        ``log_bayes_factor_se``; the ``bayes_factor`` with its ``percent_error``; and ``reliable``.

    Examples
    --------
    >>> pmis.TermComparison._fields
    ('models', 'terms')
    """

    models: pd.DataFrame
    terms: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.models!r}\n\n{self.terms!r}"

    def _repr_html_(self) -> str:
        return self.models.to_html() + self.terms.to_html()


@shows_progress
def compare_terms(
    fit: Result,
    terms: str | Sequence[str] | None = None,
    *,
    always: str | Sequence[str] = (),
    matched: bool = False,
    prior_inclusion: float | Mapping[str, float] = 0.5,
    allow_improper: bool = False,
    model: Any = None,
    prior_potentials: str | Sequence[str] | None = None,
    tolerance: float = 0.02,
    max_evaluations: int = 500_000_000,
    max_seconds: float | None = 300,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    backend: str | None = None,
    executor: Any = None,
) -> TermComparison:
    """Compare the models that lack some terms of a fitted one, and give each term's Bayes factor.

    A term that is left out is fixed at zero, and the other priors stay as they are. ``a:b`` is only
    in a model with ``a`` and ``b``. Up to 512 models are enumerated, and more are sampled by SMC.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A result of pymc_is, or a trace, for the model with all the terms.
    terms : sequence of str, optional
        Free variables, or the common and group-specific terms of a Bambi model. By default all of
        the latter but the intercept, or the unbounded free variables on which no other's prior
        depends.
    always : sequence of str
        Terms that every model has, and with them all that they need.
    matched : bool
        Whether a term's factor compares only models that differ in it alone, and so have no
        interaction of it.
    prior_inclusion : float or dict
        The probability of each term, before the models that lack what a term needs are ruled out.
        By default the others are equally probable.
    allow_improper : bool
        As in `compare`. A term itself needs a proper prior.
    model, prior_potentials, max_evaluations, max_seconds
        As in `hypothesis`. SMC over subsets makes many cheap evaluations, so more are allowed.
    tolerance : float
        The standard error to reach for each model.
    cores, random_seed, progressbar, backend, executor
        As in `sample`.

    Returns
    -------
    TermComparison

    Examples
    --------
    >>> x = np.linspace(-1, 1, 20)
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x, 1, observed=2 * x)
    ...     fit = pmis.sample(random_seed=1, progressbar=False)
    ...     found = pmis.compare_terms(fit, random_seed=1, progressbar=False)
    >>> found.terms["posterior_probability"].round(1).to_dict()
    {'a': 0.2, 'b': 1.0}
    """

    def question(inquiry: Inquiry) -> TermComparison:
        own = Terms(inquiry.compiled, model, terms, always, prior_inclusion)
        if flat := [name for name in own.variables if name in inquiry.job.prior.improper]:
            raise ValueError(f"The term {flat[0]!r} has an improper prior, and so no Bayes factor.")
        evidence_of(inquiry.evidence, allow_improper)
        inquiry.warn_of_traps()
        if own.count <= MOST_ENUMERATED:
            found = enumerated(inquiry, own, bool(matched), allow_improper)
        elif matched and own.needs.any():
            raise ValueError(
                f"matched=True takes up to {MOST_ENUMERATED} models. Keep some terms with always=."
            )
        else:
            found = sampled(inquiry, own, allow_improper)
        return TermComparison(_of_models(inquiry, own, found), _of_terms(inquiry, own, found))

    options = model, tolerance, max_evaluations, max_seconds, cores, random_seed, backend, executor
    found = answered(question, fit, Options(*options, prior_potentials))
    warn_of_rows(found.models, found.terms)
    return found


def _of_models(inquiry: Inquiry, terms: Terms, found: Subsets) -> pd.DataFrame:
    log_prior = terms.log_prior(found.subsets)
    scores = np.nan_to_num([x.value for x in found.evidences] + log_prior, nan=-np.inf)
    order = np.argsort(-scores, kind="stable").tolist()
    evidences = [found.evidences[place].estimate() for place in order]
    factors = [(found.evidences[place] - found.evidences[order[0]]).estimate() for place in order]
    shares = [(found.evidences[i] + LogRatio(log_prior[i]) - found.whole).estimate() for i in order]
    names = [terms.label(found.subsets[i]) for i in order]
    probability = np.exp([x.value for x in shares])
    columns = {"log_evidence": [x.value for x in evidences], "se": [x.se for x in evidences]}
    table = pd.DataFrame(columns | factor_columns(factors) | {"probability": probability}, names)
    problems = [
        inquiry.judged(found.evidences[i]).problems + x.problems
        for i, x in zip(order, factors, strict=True)
    ]
    table = with_verdicts(table, problems)
    table.attrs |= {
        "reference": names[0],
        "probability_se": {
            name: p * x.se for name, p, x in zip(names, probability.tolist(), shares, strict=True)
        },
        "dof": {name: float(x.dof) for name, x in zip(names, factors, strict=True)},
    }
    first = [
        "log_evidence",
        "se",
        "log_bayes_factor",
        "log_bayes_factor_se",
        "probability",
        "reliable",
    ]
    return table[[*first, "bayes_factor", "percent_error"]]


def _of_terms(inquiry: Inquiry, terms: Terms, found: Subsets) -> pd.DataFrame:
    pairs = zip(found.sides, found.log_odds, strict=True)
    factors = [
        inquiry.judged(within - without - LogRatio(odds)) for (within, without), odds in pairs
    ]
    shares = [each.estimate() for each in found.inclusion]
    probability = np.exp([each.value for each in shares]).clip(0, 1)
    columns = {
        "prior_probability": terms.inclusion,
        "posterior_probability": probability,
        "posterior_probability_se": probability * [each.se for each in shares],
    }
    table = pd.DataFrame(columns | factor_columns(factors), pd.Index(terms.names, name="term"))
    return with_verdicts(table, [each.problems for each in factors])
