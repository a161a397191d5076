"""What the rules that translate Ops have in common."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape._node import Node, const, uniform

TRUE = const(True)


class NoRule(Exception):
    """A rule cannot translate this use of its Op, which must be looped over instead."""


class Unshaped(Exception):
    """The shapes of an Op's results are known only once it has run.

    ``rows(n, rng, *arrays)`` runs it on the values of `args`, and returns each row's results, or
    the exception that the row raised.
    """

    def __init__(self, name: str | None, args: list[Node], rows: Callable[..., list[Any]]):
        self.name, self.operands, self.rows = name, args, rows


class Failed(NamedTuple):
    """In place of a value that no point can have. It is an error only if something needs it."""

    error: Exception


class Context:
    """The state of translating one Op.

    Attributes
    ----------
    needed : Node
        Whether the point uses the Op's results: false in a branch of ``ifelse`` that is not taken.
    valid : Node
        Whether the Op succeeds at the point, or at each element of its result.
    """

    def __init__(self, needed: Node = TRUE) -> None:
        self.needed, self.valid = needed, TRUE

    def guard(self, x: Node, ok: Node) -> Node:
        """Record that the Op fails where `ok` does not hold, and make a float `x` NaN there."""
        if uniform(ok):
            return x
        self.valid = ok if self.valid is TRUE else both(everywhere(self.valid), everywhere(ok))
        return tape.switch(ok, x, np.nan) if x.kind == "f" else x

    def require(self, ok: Node) -> None:
        """Record that the Op fails unless all of `ok` holds."""
        self.valid = both(self.valid, everywhere(ok))


def both(*conditions: Node) -> Node:
    """Return where all the conditions hold."""
    open_ones = [each for each in conditions if each is not TRUE]
    return functools.reduce(functools.partial(tape.apply, "and"), open_ones or [TRUE])


def everywhere(ok: Node) -> Node:
    """Return whether a condition holds at all its elements."""
    return tape.reduce("and", ok) if ok.ndim else ok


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
