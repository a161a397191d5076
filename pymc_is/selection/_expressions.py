"""The Python expressions inside a formula, and their values on a table.

Only those are allowed that work on one row at a time, or that remember what they learnt from the
data. They are interpreted here and never run as code. So a new row is transformed as the old ones
were, and the formula in a loaded result can do nothing but arithmetic.
"""

import ast
import copy
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_is.selection._design_matrix import level_text

_OWN: dict[str, Any] = {
    "offset": lambda x: x,
    "cbind": lambda *x: np.column_stack(x),
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
}
_STATEFUL = {"bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize"}
_FUNCTIONS = {*_OWN, *_STATEFUL, "I", "log", "log2", "log10", "exp", "C"}
_FUNCTIONS |= {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_ATTRIBUTES = {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")}
_ATTRIBUTES |= {"np.where", "np.clip", "np.round", "np.pi"} | {
    f"np.{name}" for name, x in vars(np).items() if isinstance(x, np.ufunc) and not x.signature
}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_PLAIN = ast.BinOp | ast.UnaryOp | ast.Compare | ast.Constant | ast.List | ast.Tuple | ast.keyword
_OPERATORS = {*_ARITHMETIC, *_LOGIC, *_COMPARISONS, ast.Load}
#: A name in backticks, or a string, in which a backtick is only a letter.
_QUOTED = re.compile(r"""`([^`]*)`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")


def renamed(text: str, rename: Callable[[str], str]) -> str:
    """Replace each name in backticks, together with those."""
    return _QUOTED.sub(lambda found: found[0] if found[1] is None else rename(found[1]), text)


class Expression:
    """A checked expression. It `reads` some columns."""

    def __init__(self, text: str) -> None:
        self.text = text
        code = renamed(text, lambda name: f" Q({name!r}) ")
        try:
            self._tree = ast.parse(code.strip(), mode="eval").body
        except SyntaxError as error:
            raise ValueError(
                f"The formula has {text!r}, which cannot be read: {error.msg}."
            ) from None
        self.reads = list(dict.fromkeys(self._checked(self._tree)))

    @property
    def lists_columns(self) -> bool:
        """Whether it is only a column, or several with ``+`` between them."""
        node = self._tree
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add) and _column(node.right):
            node = node.left
        return _column(node) is not None

    def _checked(self, node: ast.AST) -> Iterator[str]:
        below = list(ast.iter_child_nodes(node))
        name = _column(node)
        if name is not None:
            yield name
            return
        if isinstance(node, ast.Attribute) and ast.unparse(node) in _ATTRIBUTES:
            return
        if isinstance(node, ast.BitXor):
            raise ValueError(f"The formula has {self.text!r}. In an expression, a power is **.")
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _FUNCTIONS | _ATTRIBUTES:
            below = below[1:]
        elif not (isinstance(node, _PLAIN) or type(node) in _OPERATORS):
            raise ValueError(
                f"The formula has {self.text!r}, which could not be carried over to new rows. Use "
                "arithmetic, NumPy's elementwise functions, C, center, scale, poly, bs or cr, or "
                "add it to the data as a column. A name with a dot goes in `backticks`."
            )
        for each in below:
            yield from self._checked(each)

    def value(self, columns: Mapping[str, Any], state: dict[str, Any], may_learn: bool) -> Any:
        """Evaluate it on arrays and Categoricals. What transformations learn is kept in `state`."""
        try:
            with np.errstate(all="ignore"):
                return _Interpreter(columns, state, may_learn).value(self._tree)
        except (TypeError, ValueError, ArithmeticError, IndexError, RuntimeError) as error:
            raise ValueError(
                f"The formula cannot be applied to these rows, because of {self.text!r}. {error}"
            ) from None


class _Interpreter:
    def __init__(self, columns: Mapping[str, Any], state: dict[str, Any], may_learn: bool) -> None:
        self._columns, self._state, self._may_learn = columns, state, may_learn

    def value(self, node: ast.AST) -> Any:
        name = _column(node)
        if name is not None:
            return self._columns[name].copy()
        match node:
            case ast.Constant(constant):
                return constant
            case ast.List(elements) | ast.Tuple(elements):
                return [self.value(each) for each in elements]
            case ast.UnaryOp(op, operand):
                return _operated(op, self.value(operand))
            case ast.BinOp(left, op, right):
                return _operated(op, self.value(left), self.value(right))
            case ast.Compare(left, ops, others):
                values = [self.value(each) for each in (left, *others)]
                return np.all(list(map(_compared, ops, values, values[1:])), axis=0)
            case ast.Call():
                return self._called(node)
        return _named(ast.unparse(node))

    def _called(self, node: ast.Call) -> Any:
        name, arguments = ast.unparse(node.func), [self.value(each) for each in node.args]
        options = {str(each.arg): self.value(each.value) for each in node.keywords}
        if name == "C":
            return _factor(*arguments, **options)
        if name in _STATEFUL:
            options["_state"] = self._learnt(node)
        if name == "np.where":
            arguments = [np.asarray(x) if isinstance(x, pd.Categorical) else x for x in arguments]
        elif name != "I" and not name.startswith(("np.bitwise", "np.invert")):
            arguments = list(map(_numbers, arguments))
        # Further arguments would say where to write the result.
        function = _named(name)
        if isinstance(function, np.ufunc) and (options or arguments[function.nin :]):
            raise TypeError(f"{name} takes {function.nin} argument(s).")
        return function(*arguments, **options)

    def _learnt(self, node: ast.Call) -> dict[str, Any]:
        key = ast.unparse(node)
        if self._may_learn:
            return self._state.setdefault(key, {})
        # Formulaic, which made the state of earlier results, spells a quoted name as one word.
        for each in (key, ast.unparse(_Unquoted().visit(copy.deepcopy(node)))):
            if each in self._state:
                return self._state[each]
        raise ValueError("The result does not hold what that learnt from the data. Fit it again.")


class _Unquoted(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = _column(node)
        if name is None:
            return self.generic_visit(node)
        return ast.Name(re.sub(r"\W|^(?=\d)", "_", name))


def _column(node: ast.AST) -> str | None:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def _named(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    first, _, attribute = name.partition(".")
    found = {**TRANSFORMS, **_OWN}[first]
    return getattr(found, attribute) if attribute else found


def _numbers(value: Any) -> Any:
    """Return booleans, integers and a factor of numbers as floats, and all else as it is."""
    if isinstance(value, pd.Categorical):
        levels = [{"False": 0, "True": 1}.get(each, each) for each in value.categories]
        numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
        if numbers.isna().any():
            raise TypeError(f"A factor with the levels {levels[:4]} cannot serve as a number.")
        return numbers.to_numpy(float)[value.codes]
    return value.astype(float) if type(value) is np.ndarray and value.dtype.kind in "biu" else value


def _operated(op: ast.AST, *operands: Any) -> Any:
    numbers = list(map(_numbers, operands))
    if type(op) in _ARITHMETIC:
        return _ARITHMETIC[type(op)](*numbers)
    if not all(np.isin(each, (0, 1)).all() for each in numbers):
        raise TypeError("&, | and ~ take true or false. Put each comparison in parentheses.")
    return _LOGIC[type(op)](*numbers)


def _compared(op: ast.cmpop, *sides: Any) -> Any:
    """Compare two values. A factor equals a level, and has the order of its levels."""
    compare = _COMPARISONS[type(op)]
    factor = next((each for each in sides if isinstance(each, pd.Categorical)), None)
    if factor is None:
        if any(isinstance(x, str) for x in sides) and not all(map(_is_text, sides)):
            raise TypeError("It compares numbers with text.")
        return compare(*sides)
    if isinstance(op, ast.Eq | ast.NotEq):
        return compare(*(np.vectorize(level_text, [object])(np.asarray(x)) for x in sides))
    text = next((each for each in sides if isinstance(each, str)), None)
    if not text:
        return compare(*map(_numbers, sides))
    if text not in factor.categories:
        raise ValueError(f"The factor has no level {text!r}.")
    return compare(*(x.codes if x is factor else factor.categories.get_loc(x) for x in sides))


def _is_text(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "OU"


def _factor(data: Any, contrasts: Any = None, **options: Any) -> Any:
    """Return Formulaic's ``C``. Our factors' levels are text, so those named here become so."""
    if isinstance(data, pd.Categorical):
        base = getattr(contrasts, "base", None)
        if isinstance(base, int | float):
            contrasts = replace(contrasts, base=level_text(base))
        if options.get("levels") is not None:
            options["levels"] = list(map(level_text, options["levels"]))
    if options.get("levels") is not None:
        refuse_unseen(data, options["levels"])
    return _named("C")(data, contrasts, **options)


def refuse_unseen(values: Any, levels: Any) -> None:
    """Refuse values of a factor that are not among its levels."""
    if unseen := set(pd.Series(getattr(values, "__wrapped__", values)).tolist()) - set(levels):
        shown = ", ".join(sorted(map(level_text, unseen))[:6])
        raise ValueError(f"A factor of the formula has levels that it never saw: {shown}.")
