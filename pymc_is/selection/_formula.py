"""Formulas, in a form that a saved result can carry to new rows.

Formulaic splits a formula into terms, and codes their factors as columns. The values of the factors
come from `Expression`.
"""

import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_is.core._protocols import Array
from pymc_is.selection._design_matrix import Encoding, level_codes, numbers_of
from pymc_is.selection._expressions import Expression, refuse_unseen, renamed

#: An expression, and whether it is Python and not simply the name of a column.
Factors = Sequence[tuple[str, bool]]

#: Marks a column named by a number, which Formulaic would take for the intercept or a constant.
_MARK = "\N{NUMERO SIGN}\N{WORD JOINER}"
#: Integers beyond this are not all distinct as floats.
_LARGEST_EXACT = 2**53


class ParsedFormula(NamedTuple):
    """The parts of a formula. `inputs` are the columns that its terms and offsets read."""

    response: Expression
    terms: list[Factors]
    offsets: Factors
    inputs: list[str]
    #: The columns that appear only inside ``C(...)``, and so are meant as labels.
    labels: set[str]


def parse_formula(text: str, columns: Collection[str], reserved: Collection[str]) -> ParsedFormula:
    """Read a formula. A dot stands for all `columns` but the response's and those `reserved`."""
    sides = re.fullmatch(r"((?:`[^`]*`|\([^()]*\)|[^~`])*)~(.*)", text, re.DOTALL)
    if not (sides and sides[1].strip() and sides[2].strip()):
        raise ValueError(f"A formula has the form 'y ~ a + b', unlike {text!r}.")
    response = _response(sides[1].strip(), columns)
    is_offset = re.compile(r"offset\(").match
    named = _terms(text, sides[2], columns, [])
    offsets = [t[0] for t in named if len(t) == 1 and t[0][1] and is_offset(t[0][0])]
    taken = {*response.reads, *reserved, *_inputs(offsets, columns)}
    terms = _terms(text, sides[2], columns, [name for name in columns if name not in taken])
    terms = [term for term in terms if not (len(term) == 1 and term[0] in offsets)]
    factors = [factor for term in terms for factor in term]
    if inner := [x for x, is_python in factors if is_python and "offset(" in x]:
        raise ValueError(f"An offset must be a term by itself, and {inner[0]!r} is part of one.")
    if both := [name for name in response.reads if name in _inputs(factors, columns)]:
        raise ValueError(f"The formula {text!r} has {both[0]!r} on both sides.")
    plain = _inputs([x for x in factors if not (x[1] and x[0].startswith("C("))], columns)
    inputs = _inputs([*factors, *offsets], columns)
    return ParsedFormula(response, terms, offsets, inputs, set(inputs) - set(plain))


def _response(text: str, columns: Collection[str]) -> Expression:
    """Read the left side as one expression, in which signs are arithmetic."""
    text = f"I({text[1:-1]})" if text[0] + text[-1] == "{}" else text
    is_name = text in columns and re.fullmatch(r"[\w.]+", text)
    try:
        response = Expression(f"Q({text!r})" if is_name else text)
    except ValueError as error:
        raise ValueError(f"The response must be a column, or one expression. {error}") from None
    _inputs([(name, False) for name in response.reads], columns)
    if not response.reads:
        raise ValueError(f"The response {text!r} names no column.")
    return response


def _terms(text: str, right: str, columns: Collection[str], in_dot: list[str]) -> list[Factors]:
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.tokenize import tokenize

    context = {"__formulaic_variables_available__": list(map(_marked, in_dot))}
    try:
        tokens = [(each.token, each.kind.value) for each in tokenize(right)]
        # Formulaic garbles an expression in which a quoted name is part of another word.
        for code in sorted((x for x, kind in tokens if kind == "python"), key=len, reverse=True):
            right = right.replace(code, renamed(code, lambda name: f"_q{name.encode().hex()}_"))
        right = renamed(right, lambda name: f"`{_marked(name)}`")
        if any("|" in token and kind == "operator" for token, kind in tokens):
            raise ValueError(
                f"The formula {text!r} has a '|'. Group effects are not supported. Write each "
                "model in Bambi, fit it with pymc_is.sample, and use pymc_is.compare."
            )
        found = Formula.from_spec(f"`{_MARK}` ~ {right}", context=context).rhs
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"The formula {text!r} cannot be read. {reason}") from None
    if "1" not in found:
        raise ValueError(
            f"The formula {text!r} removes the intercept, which is for the prior to decide. "
            "ConjugatePrior(intercept_variance=0) has none."
        )
    # A term that is removed leaves no trace in the result, so its names are checked here.
    named = [(x, kind == "python") for x, kind in tokens if kind in ("name", "python") and x != "."]
    _inputs(named, columns)
    return [
        [(_restored(x.expr), x.eval_method.value != "lookup") for x in term.factors]
        for term in found
        if term.degree
    ]


def _restored(text: str) -> str:
    text = re.sub(r"\b_q((?:[0-9a-f]{2})+)_\b", lambda x: f"`{bytes.fromhex(x[1]).decode()}`", text)
    return text.replace(_MARK, "")


def _marked(name: str) -> str:
    return _MARK + name if re.fullmatch(r"[\d.]+", name) else name


def _inputs(factors: Factors, columns: Collection[str]) -> list[str]:
    """List the columns that some factors read, and refuse any expression that is not allowed."""
    names = [
        name for x, is_python in factors for name in (Expression(x).reads if is_python else [x])
    ]
    known = set(columns)
    if unknown := [name for name in names if name not in known]:
        shown = ", ".join(map(repr, list(columns)[:20])) + (", ..." if len(columns) > 20 else "")
        raise ValueError(
            f"The formula has {unknown[0]!r}, which is not a column of the data. They have: "
            f"{shown}. A name with spaces or signs goes in `backticks`."
        )
    return list(dict.fromkeys(names))


def _materialized(
    terms: Sequence[Factors], frame: pd.DataFrame, state: dict[str, Any], may_learn: bool
) -> Any:
    """Return Formulaic's matrix of the intercept and these terms. It may add to the `state`."""
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser.types import Factor, Term

    columns = {name: x.values for name, x in frame.items()}
    values, levels = {}, state["levels"]
    for x, is_python in dict.fromkeys((x, py) for term in terms for x, py in term):
        value = Expression(x).value(columns, state["transforms"], may_learn) if is_python else None
        values[key := _marked(x)] = _by_row(columns[x] if value is None else value, len(frame), x)
        if key in levels:
            refuse_unseen(values[key], levels[key])
    listed = [Term([Factor("1", eval_method="literal")])]
    listed += [Term(Factor(_marked(x), eval_method="lookup") for x, _ in term) for term in terms]
    spec = ModelSpec(
        SimpleFormula(listed, _ordering="none"),
        na_action="ignore",
        output="numpy",
        encoder_state={x: (Factor.Kind.CATEGORICAL, {"categories": v}) for x, v in levels.items()},
    )
    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(len(frame))), context=values)
    except (FormulaicError, TypeError, ValueError) as error:
        raise ValueError(f"The formula cannot be applied to these rows. {error}") from None
    levels |= {
        x: own["categories"] for x, (_, own) in matrix.model_spec.encoder_state.items() if own
    }
    return matrix


def _by_row(value: Any, rows: int, text: str) -> Any:
    """Return the value of a factor in a form that Formulaic takes."""
    if isinstance(value, int | float):
        return np.full(rows, float(value))
    if not isinstance(value, Mapping) and np.shape(value)[:1] != (rows,):
        raise ValueError(f"The formula has {text!r}, which gives no value for each row.")
    is_text = type(value) is np.ndarray and value.dtype.kind in "OU"
    return pd.Series(pd.Categorical(value)) if is_text or type(value) is pd.Categorical else value


def _checked(matrix: Any, index: pd.Index) -> Array:
    """Return the numbers after the intercept, which must be finite."""
    values = np.array(np.asarray(matrix)[:, 1:], dtype=float, order="F")
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        name = matrix.model_spec.column_names[column + 1].replace(_MARK, "")
        raise ValueError(f"{name!r} is {values[row, column]} in row {index[[row]].tolist()[0]!r}.")
    return values


def response_values(response: Expression, table: pd.DataFrame, plain: Encoding) -> pd.DataFrame:
    """Return the columns of a response, whose inputs have the encoding `plain`."""
    columns = {name: x.values for name, x in _typed(table, plain.names, plain.levels).items()}
    value = _by_row(response.value(columns, {}, may_learn=True), len(table), response.text)
    value = getattr(value, "__wrapped__", value)
    frame = pd.DataFrame(value).set_axis(table.index)
    lacking = frame.isna().any(axis=1)
    if lacking.any():
        raise ValueError(f"{response.text!r} is nan in row {frame.index[lacking].tolist()[0]!r}.")
    return frame


def _packed(value: Any) -> Any:
    """Return what JSON can hold, with the types of keys and of arrays kept."""
    if isinstance(value, Mapping):
        return {"items": [[_packed(key), _packed(each)] for key, each in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_packed(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | None):
        raise TypeError(f"A factor of the formula has the level {value!r}. Convert it to text.")
    return value


def _unpacked(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return [_unpacked(each) for each in value] if isinstance(value, list) else value
    if "array" in value:
        return np.array(value["array"])
    return {key: _unpacked(each) for key, each in value["items"]}


@dataclass(frozen=True)
class FormulaEncoding(Encoding):
    """The terms of a formula, by `names`, and all that its transformations learnt.

    `levels` belongs to the columns that it `reads`. `made` names the columns of each term.
    """

    reads: tuple[str, ...]
    terms: Sequence[Factors]
    offsets: Factors
    made: Mapping[str, list[str]]
    state: Mapping[str, Any]

    @classmethod
    def of(cls, parsed: ParsedFormula, table: pd.DataFrame, plain: Encoding) -> "FormulaEncoding":
        """Learn from a table, whose columns that the formula reads have the encoding `plain`."""
        frame = _typed(table, plain.names, plain.levels)
        state: dict[str, Any] = {"transforms": {}, "levels": {}}
        spec = _materialized(parsed.terms, frame, state, may_learn=True).model_spec
        _materialized([[each] for each in parsed.offsets], frame, state, may_learn=True)
        names = tuple(":".join(x for x, _ in term) for term in parsed.terms)
        shown = [
            re.sub(r"(\[-?\d+)\.0\]", r"\1]", x.replace("[T.", "[").replace(_MARK, ""))
            for x in spec.column_names
        ]
        places = list(spec.term_indices.values())[1:]
        made = {name: [shown[i] for i in own] for name, own in zip(names, places, strict=True)}
        packed = _packed(state)
        return cls(names, plain.levels, plain.names, parsed.terms, parsed.offsets, made, packed)

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.reads)

    def columns(self, name: str) -> list[str]:
        return self.made[name]

    def factors(self, name: str) -> frozenset[str]:
        return frozenset(x for x, _ in self.terms[self.names.index(name)])

    def matrix(self, table: pd.DataFrame) -> Array:
        if not len(table):
            return np.zeros((0, sum(map(len, self.made.values()))))
        return self._values(self.terms, table)

    def offset(self, table: pd.DataFrame) -> Array:
        if not (self.offsets and len(table)):
            return np.zeros(len(table))
        return self._values([[each] for each in self.offsets], table).sum(axis=1)

    def _values(self, terms: Sequence[Factors], table: pd.DataFrame) -> Array:
        read = _inputs([factor for term in terms for factor in term], table.columns)
        frame = _typed(table, read, self.levels)
        matrix = _materialized(terms, frame, _unpacked(self.state), may_learn=False)
        return _checked(matrix, table.index)

    def to_json(self) -> str:
        return json.dumps(asdict(self))


def _typed(
    table: pd.DataFrame, names: Iterable[str], levels: Mapping[str, list[str]]
) -> pd.DataFrame:
    """Return checked columns, as floats or as categories with these levels."""
    columns = {
        name: pd.Categorical.from_codes(level_codes(table[name], levels[name]), levels[name])
        if name in levels
        else _exact_numbers(table[name])
        for name in names
    }
    return pd.DataFrame(columns, index=table.index)


def _exact_numbers(column: pd.Series) -> Array:
    """Return floats, unless the column has integers too long for them, as labels may be."""
    values = numbers_of(column, f"Column {column.name!r} of the data")
    is_long = np.abs(values).max(initial=0) >= _LARGEST_EXACT
    is_whole = is_long and pd.api.types.infer_dtype(column) == "integer"
    return np.array(column.tolist()) if is_whole else values


def read_encoding(text: str) -> Encoding:
    """Read what `to_json` wrote, of either kind."""
    fields = json.loads(text)
    fields["names"] = tuple(fields["names"])
    return FormulaEncoding(**fields) if "terms" in fields else Encoding(**fields)
