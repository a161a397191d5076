"""From the tables that users bring to a matrix of numbers, with errors that name the place."""

import json
import numbers
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_is.core._protocols import Array
from pymc_is.core.errors._estimate import warn
from pymc_is.selection._text_columns import disguise, level_faults

_NUMBERS = (numbers.Real, np.bool_, Decimal)


@dataclass(frozen=True)
class Encoding:
    """The names of a table's columns, and the levels of those that are factors.

    A factor becomes one dummy for each level but its first. Names and levels are held as text.
    """

    names: tuple[str, ...]
    levels: Mapping[str, list[str]]

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns of a table that it reads."""
        return self.names

    @property
    def all_columns(self) -> list[str]:
        """The names of the columns of the design."""
        return [column for name in self.names for column in self.columns(name)]

    def factors(self, name: str) -> frozenset[str]:
        """Return what `name` is the interaction of: in a table, the parts between its colons."""
        return frozenset(name.split(":"))

    def lower_terms(self) -> dict[str, list[str]]:
        """Return for each name those whose factors are some of its own."""
        factors = {name: self.factors(name) for name in self.names}
        by_first = defaultdict(list)
        for name, own in factors.items():
            by_first[min(own)].append(name)
        return {
            name: [x for first in sorted(own) for x in by_first[first] if factors[x] < own]
            for name, own in factors.items()
        }

    def offset(self, table: pd.DataFrame) -> Array:
        """Return the part of the linear predictor that has no coefficient."""
        return np.zeros(len(table))

    def columns(self, name: str) -> list[str]:
        """Return the names of the columns of the design that the table's column `name` gives."""
        if name not in self.levels:
            return [name]
        return [f"{name}[{level}]" for level in self.levels[name][1:]]

    def matrix(self, table: pd.DataFrame) -> Array:
        """Return the design of a table from `as_table`, as a new ``(rows, columns)`` array."""
        design, at = np.zeros((len(table), len(self.all_columns)), order="F"), 0
        for name in self.names:
            if name in self.levels:
                codes = level_codes(table[name], self.levels[name])
                rows = np.flatnonzero(codes)
                design[rows, at + codes[rows] - 1] = 1
            else:
                design[:, at] = numbers_of(table[name], f"Column {name!r} of X")
            at += len(self.columns(name))
        return design

    def to_json(self) -> str:
        """Return text that a result can keep."""
        return json.dumps({"names": self.names, "levels": self.levels})


def as_table(X: Any) -> pd.DataFrame:
    """Return `X` as a DataFrame with distinct names of text. Unnamed columns are x0, x1, ..."""
    _refuse_symbolic(X, "X")
    if isinstance(X, pd.Series):
        X = X.to_frame("x0" if X.name is None else X.name)
    elif isinstance(X, Mapping):
        X = _from_columns(X)
    elif not isinstance(X, pd.DataFrame) and hasattr(X, "to_pandas"):
        return as_table(_converted(X))
    elif not isinstance(X, pd.DataFrame):
        X = _from_rows(X)
    names = pd.Index([str(name) for name in X.columns])
    if names.has_duplicates:
        raise ValueError(f"X has more than one column named {names[names.duplicated()][0]!r}.")
    X = X.set_axis(names, axis=1)
    for name in names[list(map(_is_dictionary, X.dtypes))]:
        X[name] = _as_pandas(X[name]).array
    return X


def _is_dictionary(dtype: Any) -> bool:
    return hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type")


def _converted(values: Any) -> Any:
    """Return a column or a table of another library in pandas.

    The levels of a polars Categorical have no order of their own, so they are sorted, as text is.
    """
    found = values.to_pandas()
    if not type(values).__module__.startswith("polars"):
        return found

    def in_order(column: pd.Series) -> pd.Series:
        if not isinstance(column.dtype, pd.CategoricalDtype) or column.cat.ordered:
            return column
        return column.cat.reorder_categories(sorted(column.cat.categories))

    if isinstance(found, pd.Series):
        return in_order(found)
    return pd.DataFrame({name: in_order(column) for name, column in found.items()})


def _as_pandas(values: Any) -> Any:
    """Return a column of Arrow or polars as a pandas array, with any levels in their order."""
    if isinstance(values, pd.Series):
        if not _is_dictionary(values.dtype):
            return values
        return pd.Series(values.array.__arrow_array__().to_pandas().array, values.index)
    if hasattr(values, "to_pandas"):
        values = _converted(values)
        return values.array if isinstance(values, pd.Series) else values.reset_index(drop=True)
    return values.array if isinstance(values, pd.Index) else values


def factors_of(table: pd.DataFrame) -> Encoding:
    """Take the categorical columns and those of text as factors, whatever they look like."""
    levels = {}
    for name, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels[name] = list(
                map(level_text, column.cat.remove_unused_categories().cat.categories)
            )
        elif column.dtype.kind in "OSUT" and all(isinstance(v, str) for v in column.dropna()):
            refuse_missing(column, f"Column {name!r} of X")
            levels[name] = sorted(set(column))
    return Encoding(tuple(table.columns), levels)


def find_encoding(table: pd.DataFrame, labels: Collection[str] = ()) -> Encoding:
    """Find the factors: categorical columns, and text. That of `labels` may look like anything."""
    encoding = factors_of(table)
    levels = encoding.levels
    for name in levels:
        what, column, looks = f"Column {name!r} of X", table[name], None
        if not (isinstance(column.dtype, pd.CategoricalDtype) or name in labels):
            _refuse_numeric_text(column, what)
            looks = disguise(levels[name])
        if len(set(levels[name])) < len(levels[name]):
            raise ValueError(f"{what} has levels that read the same: {levels[name]}.")
        if len(levels[name]) == len(table) > 2:
            advice = "If it identifies the rows, drop it or make it the index."
            raise ValueError(
                f"{what} has a different value in every row, so it would fit any response "
                f"perfectly. {f'It {looks}' if looks else advice}"
            )
        if looks:
            warn(f"{what} is taken as a factor of {len(levels[name]):,} levels, but {looks}")
        for fault in level_faults(levels[name]):
            warn(f"{what} {fault}")
    return encoding


def aligned(name: str, values: Any, X: Any, table: pd.DataFrame) -> pd.DataFrame:
    """Return `values` with the rows of `table`, made from `X`: by index if both have one."""
    _refuse_symbolic(values, name)
    labelled, values = isinstance(values, pd.Series | pd.DataFrame), _as_pandas(values)
    is_typed = isinstance(values, pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray)
    frame = as_table(pd.DataFrame(values)) if is_typed else _from_rows(values, name)
    if len(frame) != len(table):
        raise ValueError(f"X has {len(table)} rows, and {name} has {len(frame)} values.")
    if not (labelled and isinstance(X, pd.Series | pd.DataFrame)):
        return frame.set_axis(table.index)
    if frame.index.tolist() == table.index.tolist() or frame.index.equals(table.index):
        return frame.set_axis(table.index)
    disagree = f"The indexes of X and {name} disagree"
    lacking = ~table.index.isin(frame.index)
    if lacking.any():
        raise ValueError(
            f"{disagree}: X has row {table.index[lacking].tolist()[0]!r}, and {name} has none of "
            "that name. Give both the same index."
        )
    if table.index.has_duplicates:
        raise ValueError(
            f"{disagree} in their order, and row {table.index[table.index.duplicated()][0]!r} is "
            "there more than once. Give both the same index, with a name for each row."
        )
    return frame.reindex(table.index)


def row_values(name: str, values: Any, X: Any, table: pd.DataFrame) -> pd.Series:
    """Return a value for each row, given as a column's name, one number or one for each row."""
    if isinstance(values, str):
        if values not in table.columns:
            raise ValueError(f"{name} names {values!r}, which is not a column of the data.")
        return table[values]
    if isinstance(values, numbers.Real):
        return pd.Series(float(values), table.index)
    frame = aligned(name, values, X, table)
    if frame.shape[1] != 1:
        raise ValueError(f"{name} must be one column of values, and it has shape {frame.shape}.")
    return frame.iloc[:, 0]


def new_rows(X: Any, encoding: Encoding) -> pd.DataFrame:
    """Return new rows as a table. Columns go by name, or else by position."""
    names = list(encoding.inputs)
    if isinstance(X, pd.Series) and set(names) <= set(map(str, X.index)):
        X = X.to_frame().T
    if isinstance(X, Mapping) and all(np.ndim(value) == 0 for value in X.values()):
        X = {name: [value] for name, value in X.items()}
    table = as_table(X)
    if not (isinstance(X, pd.DataFrame | pd.Series | Mapping) or hasattr(X, "to_pandas")):
        if table.shape == (len(names), 1) and np.ndim(X) == 1:
            table = table.T.reset_index(drop=True)
        if table.shape[1] != len(names):
            raise ValueError(f"X has {table.shape[1]} columns, and the fit had {len(names)}.")
        table = table.set_axis(names, axis=1)
    if missing := [name for name in names if name not in table.columns]:
        raise ValueError(f"X lacks the column {missing[0]!r}, which the fit had.")
    return table


def _refuse_symbolic(value: Any, name: str) -> None:
    if hasattr(value, "owner") and hasattr(value, "type") and not isinstance(value, pd.DataFrame):
        raise TypeError(
            f"{name} must be fixed data, such as an array or a DataFrame, not a PyTensor variable "
            "or pm.Data: it is reduced to a Gram matrix once."
        )


def _from_columns(X: Mapping[Any, Any]) -> pd.DataFrame:
    X = {name: _as_pandas(column) for name, column in X.items()}
    lengths = {name: np.size(column) for name, column in X.items()}
    first = next(iter(lengths), None)
    for name, length in lengths.items():
        if length != lengths[first]:
            raise ValueError(
                f"Column {name!r} of X has {length} values, and {first!r} has {lengths[first]}."
            )
    return pd.DataFrame(dict(X))


def _from_rows(X: Any, name: str = "X") -> pd.DataFrame:
    if hasattr(X, "collect"):
        raise ValueError(f"{name} is a lazy query, and not yet a table. Call its collect().")
    if hasattr(X, "toarray"):
        X = X.toarray()
    if isinstance(X, list | tuple):
        lengths = [np.size(row) for row in X]
        odd = next((i for i, n in enumerate(lengths) if n != lengths[0]), None)
        if odd is not None:
            raise ValueError(
                f"Row {odd} of {name} has {lengths[odd]} values, and row 0 has {lengths[0]}."
            )
        X = np.array(X, dtype=object)
    array = X if np.ma.isMaskedArray(X) else np.asarray(X)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must be a table of rows, and it has {array.ndim} dimensions.")
    if array.dtype.names:
        return pd.DataFrame(array)
    return pd.DataFrame(array, copy=False).infer_objects().add_prefix("x")


def level_text(value: Any) -> str:
    """Return a level as the text that an encoding holds."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value)


def first_row(column: pd.Series, mask: Any) -> tuple[Any, Any]:
    """Return the label and the value of the first row in `mask`, as plain Python objects."""
    row = column.iloc[[int(np.argmax(mask))]]
    return row.index.tolist()[0], row.tolist()[0]


def refuse_missing(column: pd.Series, what: str) -> None:
    """Refuse a column, which errors call `what`, that has missing values."""
    missing = column.isna()
    if missing.any():
        raise ValueError(
            f"{what} has {missing.sum()} missing value(s), the first in row "
            f"{first_row(column, missing)[0]!r}. Drop or fill them. To fit without them, "
            "select_variables has missing='drop'."
        )


def _refuse_numeric_text(column: pd.Series, what: str) -> None:
    """Text that is mostly numbers is a column that was read wrongly, such as one with a "?"."""
    digits = column.astype(str).str.replace(r"[\s,%$€£]", "", regex=True)
    numeric = pd.to_numeric(digits, errors="coerce").notna().to_numpy()
    if column[numeric].nunique() > column[~numeric].nunique():
        row, value = first_row(column, numeric if numeric.all() else ~numeric)
        raise TypeError(
            f"{what} holds numbers stored as text (row {row!r} has {value!r}). Convert it with "
            "pd.to_numeric, or with .astype('category') if they are labels."
        )


def numbers_of(column: pd.Series, what: str) -> Array:
    """Return a column, which errors call `what`, as finite floats."""
    refuse_missing(column, what)
    if column.dtype.kind in "mMc":
        raise TypeError(f"{what} has type {column.dtype}. Convert it to real numbers.")
    if column.dtype.kind not in "biuf":
        other = np.array([not isinstance(value, _NUMBERS) for value in column], dtype=bool)
        if other.any():
            # Text that reads as a number is seldom what made the column text.
            is_number = pd.to_numeric(column.astype(str), errors="coerce").notna().to_numpy()
            row, value = first_row(
                column, other & ~is_number if (other & ~is_number).any() else other
            )
            kind = "text" if isinstance(value, str) else f"a {type(value).__name__}"
            raise TypeError(f"{what} must hold numbers, and row {row!r} has {kind}: {value!r}.")
    values = column.to_numpy(dtype=float)
    if not np.isfinite(values).all():
        row, value = first_row(column, ~np.isfinite(values))
        raise ValueError(f"{what} is infinite: row {row!r} has {value}.")
    return values


def level_codes(column: pd.Series, levels: list[str]) -> Array:
    """Return the place of each value among the `levels`."""
    what = f"Column {column.name!r} of X"
    refuse_missing(column, what)
    codes, values = pd.factorize(column)
    codes = pd.Index(levels).get_indexer([level_text(value) for value in values])[codes]
    if (codes < 0).any():
        row, value = first_row(column, codes < 0)
        raise ValueError(f"{what} has the level {value!r} in row {row!r}, which the fit never saw.")
    return codes
