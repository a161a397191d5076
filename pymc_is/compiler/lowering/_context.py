"""What the rules that translate Ops have in common."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape._node import Node, const, uniform


class NoRule(Exception):
    """A rule cannot translate this use of its Op, which must be looped over instead."""


class Unshaped(Exception):
    """The shapes of an Op's results are known only once it has run.

    ``rows(n, rng, *arrays)`` runs it on the values of `args`, and returns each row's results, or
    the exception that the row raised.
    """

    def __init__(self, name: str | None, args: list[Node], rows: Callable[..., list[Any]]):
        self.name, self.operands, self.rows = name, args, rows


class Context:
    """The state of one translation: which points have been valid so far."""

    def __init__(self) -> None:
        self.valid = const(True)

    def guard(self, x: Node, ok: Node) -> Node:
        """Make `x` NaN where `ok` fails. An integer cannot be, so it spoils its whole row."""
        if uniform(ok):
            return x
        if x.kind == "f":
            return tape.switch(ok, x, np.nan)
        self.require(ok)
        return x

    def require(self, ok: Node) -> None:
        """Mark the row as bad unless all of `ok` holds."""
        self.valid = tape.apply("and", self.valid, tape.reduce("and", ok))


#: ``rule(context, apply_node, *inputs)`` returns the output, or a list of them.
Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a rule for the library's Ops with these class names."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def known(x: Any) -> Any:
    """Return the value of something that must not depend on the point."""
    if not isinstance(x, Node):
        return x
    if x.op != "const":
        raise NoRule
    return x.attr


def wrap(value: Any) -> Any:
    """Turn a numeric value into a constant; leave slices, None and sparse matrices as they are."""
    numeric = isinstance(value, np.ndarray | np.generic | int | float)
    return const(value) if numeric else value
