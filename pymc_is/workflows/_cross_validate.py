"""Cross-validation by rows, by groups and into the future, from one fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_is._budget import Budget
from pymc_is._compat._arviz import Result
from pymc_is._compat._state import building_graphs
from pymc_is.core.errors._estimate import warn_unreliable
from pymc_is.results._cross_validation import cross_validation
from pymc_is.runtime._run import RandomSeed
from pymc_is.samplers._display import shows_progress
from pymc_is.workflows._folds import folds_of, row_index, scored_rows, steps_of
from pymc_is.workflows._inquiry import Inquiry, Options, answered
from pymc_is.workflows._scores import Scores


@shows_progress
def cross_validate(
    fit: Result,
    *,
    model: Any = None,
    groups: Any = None,
    future: int | None = None,
    horizon: int = 1,
    var_name: str | Sequence[str] | None = None,
    tolerance: float = 0.02,
    max_evaluations: int = 50_000_000,
    max_seconds: float | None = 300,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    backend: str | None = None,
    executor: Any = None,
) -> Any:
    """Score how well a model predicts rows, groups or a future that it has not seen.

    Each fold gets the cheapest method that meets the tolerance and passes its checks: weights with
    the latent variables that it informs integrated out, a fitted transport, SMC along a path that
    takes its rows out, or a fit of its own. No weight is smoothed, and no fold compiles anything.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A result of pymc_is, or a trace from ``pm.sample``, nutpie or Bambi. A trace is checked as
        `sample_bridge` checks it.
    model : Model, optional
        The PyMC or Bambi model that was fitted, by default that of the context.
    groups : array_like, dict or str, optional
        A label for each row. Rows with one label are left out, and predicted, together. Labels may
        run along the first axis alone, and a dict has those of each variable. For a Bambi model it
        may name a column. By default a fold is one row.
    future : int, optional
        Predict from the first so many rows, then from one more, and so on.
    horizon : int
        How many rows each such forecast predicts jointly.
    var_name : str or sequence of str, optional
        The observed variables to score, by default all. The others are never left out.
    tolerance : float
        The Monte Carlo error to reach in each fold. The total aims at three times that.
    max_evaluations, max_seconds
        The budget. Folds that it does not reach are marked unreliable.
    cores, random_seed, progressbar, backend, executor
        As in `sample`.

    Returns
    -------
    ELPDData
        The installed ArviZ's own type, for ``az.compare``. Its ``se`` is the spread over the folds.
        It also has:

        - ``folds``: a DataFrame of each fold's ``elpd``, Monte Carlo ``se``, ``method`` and whether
          it is ``reliable``. Rows and forecasts are in the order of the data, and groups are
          sorted.
        - ``estimate``: an `Estimate` of the total, with its Monte Carlo error and the verdict.
        - ``rows``: a DataFrame of each row's ``observed`` value, and its predictive ``mean`` and
          ``pit`` without its fold, or given the rows before it. They are NaN where PyMC has none.

    Raises
    ------
    ValueError
        If the fit is from another model, or the rows cannot be left out.

    Warns
    -----
    ReliabilityWarning
        If the fit or any fold failed a check.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x"), 1, observed=[1.0, 2.0, 0.0])
    ...     fit = pmis.sample(random_seed=1, progressbar=False)
    ...     scores = pmis.cross_validate(fit, random_seed=1, progressbar=False)
    >>> scores.folds["elpd"].round(1).tolist()
    [-1.1, -2.1, -1.4]
    """
    if future is None and horizon != 1:
        raise ValueError("horizon is the length of a forecast, so it needs future=.")
    if future is not None and groups is not None:
        raise ValueError("Give groups or future, not both.")

    def question(inquiry: Inquiry) -> Any:
        labels = inquiry.job.labels
        with building_graphs():
            rows = scored_rows(inquiry.compiled, var_name, inquiry.points[0])
        index = row_index(rows, labels)
        if future is None:
            folds = folds_of(rows, index, groups, model)
        else:
            folds = steps_of(rows, labels, future, horizon)
        scores = Scores(inquiry, rows, folds)
        total = scores.total().estimate()
        with Budget():  # a few draws, which a spent budget must not cost the result
            p = scores.in_sample() - total.value
        details = {
            "p": p,
            "future": math.nan if future is None else int(future),
            "horizon": folds.horizon,
        }
        estimate = replace(total, draws=len(inquiry.points), details=details)
        columns = {"elpd": scores.value, "se": scores.se, "method": scores.method.astype(str)}
        table = pd.DataFrame(columns | {"reliable": scores.reliable}, folds.index)
        observed = np.concatenate([each.by_row for each in rows])
        mean, pit = scores.left_out.statistics
        by_row = {"observed": observed, "mean": mean, "pit": pit}
        is_whole = (
            folds.index is index and len(rows) == 1 and len(index) == math.prod(rows[0].shape)
        )
        shape = rows[0].shape if is_whole else ()
        return cross_validation(table, pd.DataFrame(by_row, index), estimate, shape)

    options = model, tolerance, max_evaluations, max_seconds, cores, random_seed, backend, executor
    found = answered(question, fit, Options(*options))
    warn_unreliable(found.estimate.problems)
    return found
