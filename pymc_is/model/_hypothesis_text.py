"""Read a hypothesis into graphs of a model's variables. The text is parsed, and never executed."""

import ast
import operator
import re
import warnings
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt

from pymc_is._compat._labels import texts_of
from pymc_is.model._compiled import CompiledModel, suggest
from pymc_is.model._graph_utils import Symbol, plain
from pymc_is.model._statements import Comparison, Hypothesis, Junction, Statement, negated

#: The most characters in a hypothesis, and the most levels of brackets or of operations.
MAX_LENGTH, MAX_DEPTH = 2000, 50

_FUNCTIONS = {"abs": pt.abs, "exp": pt.exp, "log": pt.log}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`""")
_ALLOWED = "Use comparisons, and, or, not, + - * / **, abs, exp, log, numbers and variables."


def parse_hypothesis(text: str, compiled: CompiledModel) -> Hypothesis:
    """Return what a text says, or raise an error that shows where it cannot be read."""
    return _Parser(text, compiled).hypothesis()


class _Parser:
    def __init__(self, text: str, compiled: CompiledModel) -> None:
        self._text, self._compiled, self._quoted = text, compiled, dict[int, str]()
        if len(text) > MAX_LENGTH:
            raise ValueError(f"A hypothesis may have {MAX_LENGTH} characters, not {len(text):,}.")
        self._shown = re.sub(r"\s", " ", text)
        self._indent = len(self._shown) - len(self._shown.lstrip())
        self._source = _QUOTED.sub(self._unquoted, self._shown).strip()
        self._points: list[tuple[Comparison, ast.AST]] = []

    def _unquoted(self, match: re.Match[str]) -> str:
        """Put a plain name of the same length in the place of one in backticks."""
        if match[1] is None:
            return match[0]
        self._quoted[match.start()] = match[1]
        return "_" * len(match[0])

    def _column(self, node: Any) -> int:
        return self._indent + len(self._source.encode()[: node.col_offset].decode())

    def _refuse(self, place: Any, reason: str) -> NoReturn:
        column = place if isinstance(place, int) else self._column(place)
        first = max(column - 50, 0)
        shown = f"    {self._shown[first : first + 100]}\n    {' ' * (column - first)}^"
        raise ValueError(
            f"The hypothesis cannot be read at character {column + 1}:\n{shown}\n{reason}"
        )

    def _tree(self) -> ast.expr:
        bare, depth = _QUOTED.sub(lambda match: " " * len(match[0]), self._shown), 0
        for column, character in enumerate(bare):
            depth += (character in "([{") - (character in ")]}")
            if depth > MAX_DEPTH:
                self._refuse(column, f"Brackets may be nested {MAX_DEPTH} deep.")
            if character in "#\\`" or not character.isprintable():
                self._refuse(column, f"{character!r} has no meaning here. {_ALLOWED}")
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(self._source, mode="eval").body
        except SyntaxError as error:
            column = min(max((error.offset or len(self._source) + 1) - 1, 0), len(self._source))
            hint = "Write == for equality. " if re.search(r"(?<![=<>!])=(?!=)", bare) else ""
            self._refuse(self._indent + column, f"{hint}{_ALLOWED} Put an odd name in backticks.")
        except (RecursionError, MemoryError, ValueError):
            self._refuse(0, f"Operations may be nested {MAX_DEPTH} deep. {_ALLOWED}")

    def hypothesis(self) -> Hypothesis:
        parts = [self._event(self._tree(), 0)]
        while any(isinstance(part, Junction) and part.is_all for part in parts):
            parts = [
                x for p in parts for x in (p.parts if isinstance(p, Junction) and p.is_all else [p])
            ]
        zeros = []
        for point, node in self._points:
            if not any(point is part for part in parts):
                self._refuse(node, "An equality of continuous values may only be joined by `and`.")
            zeros.append(point.margin)
            parts = [part for part in parts if part is not point]
        return Hypothesis(self._text, tuple(zeros), Junction(True, tuple(parts)) if parts else None)

    def _event(self, node: ast.expr, depth: int) -> Statement:
        self._check_depth(node, depth)
        if isinstance(node, ast.BoolOp):
            parts = tuple(self._event(each, depth + 1) for each in node.values)
            return Junction(isinstance(node.op, ast.And), parts)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return negated(self._event(node.operand, depth + 1))
        if not isinstance(node, ast.Compare):
            self._number(node, depth)
            self._refuse(node, "This is a number. Compare it with another, as in `x > 0`.")
        sides = [self._number(each, depth + 1) for each in (node.left, *node.comparators)]
        links = zip(node.ops, node.comparators, pairwise(sides), strict=True)
        return Junction(True, tuple(self._compared(op, at, *pair) for op, at, pair in links))

    def _compared(self, op: ast.cmpop, node: ast.expr, left: Symbol, right: Symbol) -> Statement:
        graph, margin = self._compiled.graph, (left - right).astype("float64")
        parents = graph.parents([margin])
        if not parents:
            self._refuse(node, "This comparison has no free variable of the model in it.")
        sides = [x for x in (left, right) if x.dtype.startswith("float")]
        is_smooth = any(not graph.sites[name].discrete for name in graph.parents(sides))
        if isinstance(op, ast.Gt | ast.GtE | ast.Lt | ast.LtE):
            sign = 1 if isinstance(op, ast.Gt | ast.GtE) else -1
            return Comparison(margin, sign, isinstance(op, ast.Gt | ast.Lt), is_smooth)
        if not isinstance(op, ast.Eq | ast.NotEq):
            self._refuse(node, "Compare with <, <=, >, >=, == or !=.")
        equal: Statement = Comparison(margin, 1, False, is_smooth)
        if is_smooth:
            self._points.append((Comparison(margin, 1, False, True), node))
            equal = self._points[-1][0]
        else:  # each side gets a margin, and so a wall, of its own
            equal = Junction(True, (equal, Comparison(-margin, 1, False, False)))
        return equal if isinstance(op, ast.Eq) else negated(equal)

    def _check_depth(self, node: ast.expr, depth: int) -> None:
        if depth > MAX_DEPTH:
            self._refuse(node, f"Operations may be nested {MAX_DEPTH} deep.")

    def _number(self, node: ast.expr, depth: int) -> Symbol:
        self._check_depth(node, depth)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            if not abs(node.value) < 1e300:  # type: ignore[arg-type]
                self._refuse(node, "This number is too large.")
            return pt.constant(np.float64(node.value))  # type: ignore[arg-type]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            value = self._number(node.operand, depth + 1)
            return -value if isinstance(node.op, ast.USub) else value
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            left, right = (self._number(each, depth + 1) for each in (node.left, node.right))
            return _ARITHMETIC[type(node.op)](left, right)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id not in _FUNCTIONS:
                self._refuse(
                    node,
                    f"There is no function {node.func.id!r}. {suggest(node.func.id, _FUNCTIONS)}",
                )
            if len(node.args) != 1 or node.keywords:
                self._refuse(node, f"{node.func.id} takes one number.")
            return _FUNCTIONS[node.func.id](self._number(node.args[0], depth + 1))
        indices, variable = list[ast.expr](), node
        while isinstance(variable, ast.Subscript):
            own = variable.slice
            indices = [*(own.elts if isinstance(own, ast.Tuple) else [own]), *indices]
            variable = variable.value
        if not isinstance(variable, ast.Name):
            self._refuse(node, f"{_ALLOWED} Put an odd name in backticks.")
        return self._element(variable, indices)

    def _name(self, node: ast.Name) -> str:
        column = self._column(node)  # Python would make one name of letters that look alike
        own = self._source.encode()[node.col_offset : node.end_col_offset].decode()
        return self._quoted.get(column, own)

    def _element(self, node: ast.Name, indices: list[ast.expr]) -> Symbol:
        name, compiled = self._name(node), self._compiled
        known = compiled.select_names(None)
        if name not in known:
            self._refuse(
                node,
                f"The model has no free variable or Deterministic {name!r}. {suggest(name, known)}",
            )
        shape, value = compiled.shapes([name])[name], plain(compiled.model[name])
        if not indices and int(np.prod(shape)) == 1:
            indices = [ast.Constant(0)] * len(shape)
        if len(indices) != len(shape):
            example = f"{name}[{', '.join('0' * len(shape))}]" if shape else name
            self._refuse(
                node, f"{name!r} has the shape {shape}. Name one element, as in {example}."
            )
        dims = [*(compiled.model.named_vars_to_dims.get(name) or ()), *[None] * len(shape)]
        axes = zip(indices, dims, shape, strict=False)
        value = value[tuple(self._position(*axis) for axis in axes)] if shape else value
        return value if value.dtype.startswith("float") else value.astype("int64")

    def _position(self, node: ast.expr, dim: str | None, length: int) -> int:
        """Return the place that an index names. A whole number is a position, if it can be one."""
        coords = self._compiled.model.coords.get(dim)
        labels = texts_of(coords) if coords is not None else []
        is_negative = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
        own = node.operand if isinstance(node, ast.UnaryOp) and is_negative else node
        if isinstance(own, ast.Constant) and type(own.value) is int:
            position = -own.value if is_negative else own.value
            if -length <= position < length:
                return position % length
            if str(position) not in labels:
                self._refuse(node, f"The positions here run from 0 to {length - 1}.")
            return labels.index(str(position))
        if not (
            isinstance(node, ast.Name) or isinstance(getattr(node, "value", None), str | float)
        ):
            self._refuse(node, "Name one element, by its position or by its label in quotes.")
        label = self._name(node) if isinstance(node, ast.Name) else str(node.value)  # type: ignore[attr-defined]
        if labels.count(label) != 1:
            self._refuse(node, f"There is no one label {label!r} here. {suggest(label, labels)}")
        return labels.index(label)
