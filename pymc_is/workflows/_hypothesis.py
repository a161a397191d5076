"""The Bayes factors of hypotheses about the parameters of a fitted model."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_is._budget import BudgetExhausted
from pymc_is._compat._arviz import Result
from pymc_is._compat._state import building_graphs
from pymc_is.core._protocols import Array
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.model._hypothesis_text import parse_hypothesis
from pymc_is.model._ranges import value_range
from pymc_is.model._statements import Hypothesis, is_impossible
from pymc_is.results._tables import factor_columns, warn_of_rows, with_verdicts
from pymc_is.runtime._run import RandomSeed
from pymc_is.samplers._display import shows_progress
from pymc_is.workflows._alteration import Alteration
from pymc_is.workflows._inquiry import OUT_OF_BUDGET, Inquiry, Options, answered
from pymc_is.workflows._restricted import WIDER, Masses, Restricted
from pymc_is.workflows._walls import COMPLEMENT_TOLERANCES

#: The least fall of the draws' offsets from an equality, from the wider slab to the usual one.
_LEAST_NARROWING = 1.5
#: How often a slab is narrowed before its factor is said to have no limit.
_MOST_NARROWINGS = 5


class Factors(NamedTuple):
    """The log Bayes factors of a hypothesis over the model and its complement, and its mass."""

    over_model: Estimate
    over_complement: Estimate
    log_prior: Estimate
    log_posterior: Estimate


class Examiner:
    """Weighs some hypotheses, under any `alteration` of the model."""

    def __init__(
        self, inquiry: Inquiry, texts: Sequence[str], alteration: Alteration | None = None
    ) -> None:
        self._inquiry, self._checked = inquiry, set[str]()
        with building_graphs():
            self.hypotheses = [parse_hypothesis(text, inquiry.compiled) for text in texts]
            for each in self.hypotheses:
                ranges = map(value_range, each.zeros)
                if (each.event and is_impossible(each.event)) or any(
                    a > 0 or b < 0 for a, b in ranges
                ):
                    raise _impossible(each)

        @cache
        def sides(has_event: bool) -> list[Restricted]:
            """Those without an event stay apart, as normal latent variables then stay normal."""
            own = [each for each in self.hypotheses if bool(each.event) == has_event]
            return [Restricted(inquiry, own, is_prior, alteration) for is_prior in (True, False)]

        self._sides = sides

    def factors(self, hypothesis: Hypothesis, context: Array | None = None) -> Factors:
        """Return the factors of one of the hypotheses. They are unknown if the budget ends."""
        try:
            if hypothesis.zeros:
                factor = self._limit(hypothesis, context)
            else:
                prior, posterior = self._masses(hypothesis, context, 1.0)
                factor = posterior.inside - prior.inside
        except BudgetExhausted:
            return Factors(*[LogRatio.unknown(OUT_OF_BUDGET).estimate()] * 4)
        judged, factor = self._inquiry.judged, factor.flagged(self._inquiry.problems)
        if hypothesis.zeros:  # the complement of a point is the whole model
            return Factors(judged(factor), judged(factor), *[Estimate(-math.inf, 0.0)] * 2)
        against = factor - (posterior.outside - prior.outside)
        is_certain = prior.outside.value == -math.inf
        over_complement = (
            Estimate(math.nan, math.nan) if is_certain else judged(against, COMPLEMENT_TOLERANCES)
        )
        return Factors(
            judged(factor), over_complement, prior.inside.estimate(), posterior.inside.estimate()
        )

    def _masses(self, hypothesis: Hypothesis, context: Array | None, slab: float) -> list[Masses]:
        """Return those in the prior, and then in the posterior."""
        prior, posterior = self._sides(bool(hypothesis.event))
        before = prior.masses(hypothesis, context, slab)
        return [before, posterior.masses(hypothesis, context, slab, before.inside.estimate().se)]

    def _limit(self, hypothesis: Hypothesis, context: Array | None) -> LogRatio:
        """Narrow a slab until its factor settles."""

        def factor_at(slab: float) -> LogRatio:
            prior, posterior = self._masses(hypothesis, context, slab)
            return posterior.inside - prior.inside

        def is_settled(gap: LogRatio) -> bool:
            return gap.is_zero or not abs(gap.value) > self._inquiry.tolerance

        wider, factor = factor_at(WIDER), factor_at(1.0)
        self._check_zeros(hypothesis)  # on the draws that those have left
        for step in range(1, _MOST_NARROWINGS + 1):
            if not is_settled(factor - wider):
                wider, factor = factor, factor_at(WIDER**-step)
        gap = factor - wider
        if is_settled(gap):
            return factor
        text = (
            f"The factor had not come to a limit near the equality: it still moved by "
            f"{gap.value:.2g}. Fit the restricted model with pymc_is.sample, and compare the two."
        )
        return factor.flagged([Problem("no_limit", text)])

    def _check_zeros(self, hypothesis: Hypothesis) -> None:
        """Check, once, that the prior's draws come to the zeros as the slab narrows."""
        if hypothesis.text in self._checked:
            return
        prior = self._sides(bool(hypothesis.event))[0]
        if prior.offset(hypothesis, WIDER) < _LEAST_NARROWING * prior.offset(hypothesis, 1.0):
            raise _impossible(hypothesis)
        self._checked.add(hypothesis.text)


def _impossible(hypothesis: Hypothesis) -> ValueError:
    return ValueError(
        f"The prior rules out the hypothesis {hypothesis.text!r}, so it has no Bayes factor."
    )


def checked_texts(texts: Any) -> list[str]:
    """Return one hypothesis, or several, as a list."""
    found = list(texts) if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    if not all(isinstance(each, str) for each in found):
        raise TypeError(
            f"A hypothesis must be a text such as 'x > 0', or a list of them, not {texts!r}."
        )
    if not found:
        raise ValueError("Give at least one hypothesis.")
    return found


@shows_progress
def hypothesis(
    fit: Result,
    hypotheses: str | Sequence[str],
    *,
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
    """Return the Bayes factor of each hypothesis, also where no posterior draw satisfies it.

    A hypothesis restricts the model's prior. ``a == b`` conditions it on ``a - b = 0``, and on the
    edge of the support it is the limit.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A result of pymc_is, or a trace, as for `cross_validate`.
    hypotheses : str or sequence of str
        Comparisons and chains of them, joined by ``and``, ``or`` and ``not``. They may hold
        numbers, free variables, Deterministics, ``+ - * / **``, ``abs``, ``exp`` and ``log``. An
        element is ``mu[0]`` or ``p['placebo']``, and backticks quote a name such as ``1|g_sigma``.
        An equality of continuous values may only be joined by ``and``. A text may have 2,000
        characters and 50 levels of nesting. It is parsed, and never executed.
    model : Model, optional
        The PyMC or Bambi model that was fitted, by default that of the context.
    prior_potentials : str or sequence of str, optional
        The Potentials that belong to the prior, by default those that the fit was told of.
    tolerance : float
        The standard error to reach in ``log_bayes_factor``. That over the complement may have twice
        it.
    max_evaluations, max_seconds
        The budget. Hypotheses that it does not reach are NaN, and unreliable.
    cores, random_seed, progressbar, backend, executor
        As in `sample`.

    Returns
    -------
    DataFrame
        A row for each hypothesis, in order:

        - ``log_bayes_factor``: for the restricted model over the model as fitted.
        - ``bayes_factor`` and its ``percent_error``: the same, as papers report it.
        - ``log_bayes_factor_complement``: over the model restricted to the complement.
        - ``prior_probability`` and ``posterior_probability``, which are 0 for an equality.
        - ``reliable``. ``attrs["problems"]`` says what failed.

        A column that ends in ``_se`` has the standard error of the one before it.

    Raises
    ------
    ValueError
        If a text cannot be read, or the prior of its variables is improper or rules it out.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=2.0)
    ...     fit = pmis.sample(random_seed=1, progressbar=False)
    ...     table = pmis.hypothesis(fit, ["x > 0", "x == 0"], random_seed=1, progressbar=False)
    >>> table["bayes_factor"].round(1).to_dict()
    {'x > 0': 1.8, 'x == 0': 0.5}
    """
    texts = checked_texts(hypotheses)

    def question(inquiry: Inquiry) -> list[Factors]:
        examiner, found = Examiner(inquiry, texts), list[Factors]()
        inquiry.warn_of_traps()
        for each in examiner.hypotheses:
            inquiry.run.progress.phase(f"hypothesis {len(found) + 1} of {len(texts)}")
            found.append(examiner.factors(each))
        return found

    options = model, tolerance, max_evaluations, max_seconds, cores, random_seed, backend, executor
    rows = answered(question, fit, Options(*options, prior_potentials))
    over_model, over_complement, *masses = zip(*rows, strict=True)
    columns = factor_columns(over_model)
    columns["log_bayes_factor_complement"] = np.array([each.value for each in over_complement])
    columns["log_bayes_factor_complement_se"] = np.array([each.se for each in over_complement])
    for name, logs in zip(("prior_probability", "posterior_probability"), masses, strict=True):
        columns[name] = np.exp([each.value for each in logs])
        columns[f"{name}_se"] = columns[name] * [each.se for each in logs]
    table = pd.DataFrame(columns, pd.Index(texts, name="hypothesis"))
    problems = [each.over_model.problems + each.over_complement.problems for each in rows]
    warn_of_rows(with_verdicts(table, problems))
    return table
