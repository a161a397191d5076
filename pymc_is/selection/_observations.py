"""What a regression is fitted to: a table with a response, or a formula with its data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_is._checks import check_choice, check_memory
from pymc_is.core._protocols import Array
from pymc_is.core.errors._estimate import warn
from pymc_is.selection._design_matrix import (
    Encoding,
    aligned,
    as_table,
    factors_of,
    find_encoding,
    first_row,
    numbers_of,
    refuse_missing,
    row_values,
)
from pymc_is.selection._families import FAMILIES, UNBOUNDED, log_counts, log_normal
from pymc_is.selection._formula import FormulaEncoding, parse_formula, response_values
from pymc_is.selection._text_columns import layout_faults

_BLOCK = 2_000_000  # log likelihoods at a time


@dataclass(frozen=True, eq=False)
class Observations:
    """Checked rows. `y` counts successes if there are `trials`, which are otherwise 1.

    `sources` says where any offset, weights and trials came from: a column's name, or else None.
    `notes` tell what was done to the data.
    """

    family: str
    encoding: Encoding
    table: pd.DataFrame
    y: Array
    offset: Array
    weights: Array
    trials: Array
    sources: Mapping[str, str | None]
    notes: list[str]

    def design(self) -> Array:
        """Return a new ``(rows, columns)`` array."""
        columns = len(self.encoding.all_columns)
        check_memory(
            8.0 * columns * (len(self.y) + 4 * columns),
            f"The design of {columns:,} columns and its Gram matrix",
            "Screen the predictors first, or merge the rare levels of factors.",
        )
        return self.encoding.matrix(self.table)

    def log_likelihood(self, draws: Mapping[str, Array]) -> Array:
        """Return the ``(n, rows)`` log likelihood, given ``(n, ...)`` coefficients by role."""
        design, beta = self.design(), draws["beta"]
        found, step = np.empty((len(beta), len(self.y))), max(_BLOCK // len(self.y), 1)
        for first in range(0, len(beta), step):
            rows = slice(first, first + step)
            eta = beta[rows] @ design.T + self.offset
            eta += draws["intercept"][rows, None] if "intercept" in draws else 0
            if self.family == "gaussian":
                found[rows] = log_normal(
                    self.y, eta, draws["sigma"][rows, None] / self.weights**0.5
                )
            else:
                alpha = draws["alpha"][rows, None] if "alpha" in draws else np.inf
                found[rows] = self.weights * log_counts(
                    self.family, self.y, self.trials, eta, alpha
                )
        return found


def read_observations(
    X: Any,
    y: Any,
    data: Any = None,
    family: str | None = "gaussian",
    missing: str = "raise",
    **by_row: Any,
) -> Observations:
    """Check the data. `by_row` may hold an offset, weights and trials. No `family` is gaussian."""
    name = "gaussian" if family is None else check_choice("family", family, FAMILIES)
    by_row = {role: value for role, value in by_row.items() if value is not None}
    sources = {role: value if isinstance(value, str) else None for role, value in by_row.items()}
    if "trials" in by_row and name != "binomial":
        raise ValueError(f"Only family='binomial' has trials, and the family is {name!r}.")
    formula, source = _formula_and_source(X, y, data)
    whole, parsed = as_table(source), None
    given = {role: row_values(role, value, source, whole) for role, value in by_row.items()}
    reserved = [column for column in sources.values() if column]
    if formula is None:
        table, response = whole.drop(columns=reserved), aligned("y", y, source, whole)
    else:
        parsed = parse_formula(formula, whole.columns, reserved)
        table, response = whole[parsed.inputs], whole[parsed.response.reads]

    kept, notes = _kept_rows(table, response, given, missing)
    if not kept.all():
        table, response = table[kept], response[kept]
    values = {role: numbers_of(column[kept], role) for role, column in given.items()}
    # In Formulaic, a + b is two responses: here, successes and failures.
    if parsed and not parsed.response.lists_columns:
        response = response_values(parsed.response, response, factors_of(response))
    for fault in layout_faults(table):
        warn(fault)
    encoding = find_encoding(table, parsed.labels if parsed else ())
    if parsed:
        encoding = FormulaEncoding.of(parsed, table, encoding)
    offset = values.get("offset", 0.0) + encoding.offset(table)
    weights = values.get("weights", np.ones(len(table)))
    if name == "gaussian":
        y, trials = _measurements(response, family is None), np.ones(len(table))
    else:
        y, trials, weights = _counts(name, response, values.get("trials"), weights, notes)
    return Observations(name, encoding, table, y, offset, weights, trials, sources, notes)


def _formula_and_source(X: Any, y: Any, data: Any) -> tuple[str | None, Any]:
    if not isinstance(X, str):
        if data is not None:
            raise TypeError("`data` goes with a formula, as in select_variables('y ~ .', data=df).")
        if y is None or isinstance(y, str):
            raise TypeError(f"y must hold the values of the response, not {y!r}.")
        return None, X
    if (y is None) == (data is None):
        raise TypeError(f"A formula needs one table, as in select_variables({X!r}, data=df).")
    return X, y if data is None else data


def _kept_rows(
    table: pd.DataFrame, response: pd.DataFrame, given: Mapping[str, pd.Series], missing: str
) -> tuple[Array, list[str]]:
    """Mark the rows that count, and say which do not."""
    kept, notes = np.ones(len(table), bool), []
    if check_choice("missing", missing, ("raise", "drop")) == "drop":
        gaps = {**table.isna(), **{role: column.isna() for role, column in given.items()}}
        gaps["the response"] = response.isna().any(axis=1)
        gaps = {name: gap.to_numpy() for name, gap in gaps.items() if gap.any()}
        if gaps:
            kept = ~np.any(list(gaps.values()), axis=0)
            worst = sorted(gaps, key=lambda name: -gaps[name].sum())[:5]
            where = ", ".join(f"{name} ({gaps[name].sum():,})" for name in worst)
            notes.append(
                f"Dropped {(~kept).sum():,} of {len(kept):,} rows for missing values in: {where}"
                + (", ..." if len(gaps) > 5 else ".")
            )
            warn(notes[-1])
    for role in ("weights", "trials"):
        if role in given:
            column = given[role][kept]
            values = numbers_of(column, role)
            _require(column, values >= 0, f"{role} must be 0 or more")
            kept[kept] = values > 0
            if not values.all():
                notes.append(f"Left out {(values == 0).sum():,} row(s) whose {role} are 0.")
    return kept, notes


def _require(column: pd.Series, is_valid: Array, rule: str) -> None:
    if not is_valid.all():
        row, value = first_row(column, ~is_valid)
        raise ValueError(f"{rule}, and row {row!r} has {value!r}.")


def _one_column(response: pd.DataFrame) -> pd.Series:
    if response.shape[1] != 1:
        raise ValueError(
            f"y must be one column of values, and it has shape {response.shape}. In a formula, "
            "write a sum as I(a + b)."
        )
    return response.iloc[:, 0]


def _measurements(response: pd.DataFrame, is_default: bool) -> Array:
    column = _one_column(response)
    try:
        y = np.array(numbers_of(column, "y"))
    except TypeError as error:
        advice = " For two classes, use family='bernoulli'." if column.nunique() == 2 else ""
        raise TypeError(f"{error}{advice}") from None
    if is_default and np.array_equal(np.unique(y), [0, 1]):
        warn(
            "The response is all zeros and ones, and is fitted by least squares. For logistic "
            "regression use family='bernoulli'. To keep this fit, use family='gaussian'."
        )
    return y


def _counts(
    family: str, response: pd.DataFrame, trials: Array | None, weights: Array, notes: list[str]
) -> tuple[Array, Array, Array]:
    """Return the counts, the trials and the weights."""
    if family == "binomial" and response.shape[1] == 2 and trials is None:
        counts = [_whole(response.iloc[:, i], "Successes and failures") for i in (0, 1)]
        trials = np.sum(counts, axis=0)
        _require(response.iloc[:, 0], counts[0] + counts[1] > 0, "A row needs at least one trial")
        response = response.iloc[:, :1]
    column, ones = _one_column(response), np.ones(len(response))
    if family in UNBOUNDED:
        return _whole(column, f"With family={family!r}, y"), ones, weights
    if trials is not None:
        _whole(pd.Series(trials, column.index), "trials")
        y = _whole(column, "y counts successes, so it")
        _require(column, y <= trials, "y cannot exceed the number of trials")
        return y, trials, weights
    y = _classes(column, notes)
    is_share = (
        (y >= 0) & (y <= 1) & (weights % 1 == 0) & (abs((y * weights + 0.5) % 1 - 0.5) < 1e-6)
    )
    if family == "binomial" and is_share.all() and (y % 1).any():
        notes.append("The response is a share of successes, and the weights are the trials.")
        return np.rint(y * weights), weights, ones
    rule = "y must be 0 or 1, unless family='binomial' has `trials`"
    _require(column, (y == 0) | (y == 1), rule)
    return y, ones, weights


def _whole(column: pd.Series, what: str) -> Array:
    values = np.array(numbers_of(column, "y"))
    _require(column, (values >= 0) & (values % 1 == 0), f"{what} must be whole and 0 or more")
    return values


def _classes(column: pd.Series, notes: list[str]) -> Array:
    """Return numbers as they are. Of two labels, the second in order counts as 1."""
    refuse_missing(column, "y")
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if not (is_category or all(isinstance(value, str) for value in column)):
        return np.array(numbers_of(column, "y"))
    levels = list(column.astype("category").cat.remove_unused_categories().cat.categories)
    if len(levels) != 2:
        raise ValueError(f"y must have two classes, and it has {len(levels)}: {levels[:6]}.")
    notes.append(f"The response is 1 for {levels[1]!r}, and 0 for {levels[0]!r}.")
    return (column == levels[1]).to_numpy(float)
