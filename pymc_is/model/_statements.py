"""Comparisons of a model's variables, joined by logic."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

from pymc_is.model._graph_utils import Symbol
from pymc_is.model._ranges import value_range

#: The most conjunctions into which a statement is split.
MOST_CONJUNCTIONS = 64


class Comparison(NamedTuple):
    """That `sign` times a scalar `margin` is above zero or, unless it `is_strict`, zero.

    A margin that `is_smooth` is zero with no probability.
    """

    margin: Symbol
    sign: int
    is_strict: bool
    is_smooth: bool


class Junction(NamedTuple):
    """That all of some `parts` hold, or any of them."""

    is_all: bool
    parts: tuple[Any, ...]


Statement: TypeAlias = Comparison | Junction


class Hypothesis(NamedTuple):
    """That some continuous quantities are `zeros`, and that an `event` happens, if there is one."""

    text: str
    zeros: tuple[Symbol, ...]
    event: Statement | None

    @property
    def margins(self) -> list[Symbol]:
        """The margin of each comparison in the event, once."""
        return [*dict.fromkeys(each.margin for each in comparisons(self.event))]


def negated(statement: Statement) -> Statement:
    """Return the opposite of a statement."""
    if isinstance(statement, Junction):
        return Junction(not statement.is_all, tuple(map(negated, statement.parts)))
    return statement._replace(sign=-statement.sign, is_strict=not statement.is_strict)


def comparisons(statement: Statement | None) -> Iterator[Comparison]:
    """Yield those that a statement is made of."""
    if isinstance(statement, Junction):
        for part in statement.parts:
            yield from comparisons(part)
    elif statement:
        yield statement


def folded(statement: Statement, of_one: Callable, of_all: Callable, of_any: Callable) -> Any:
    """Return a value for a statement, from those of its comparisons."""
    if isinstance(statement, Comparison):
        return of_one(statement)
    parts = [folded(part, of_one, of_all, of_any) for part in statement.parts]
    return (of_all if statement.is_all else of_any)(parts)


def is_impossible(statement: Statement) -> bool:
    """Say whether the supports of the variables rule a statement out."""

    def of_one(each: Comparison) -> bool:
        highest = max(each.sign * end for end in value_range(each.margin))
        return highest < 0 or (highest == 0 and (each.is_strict or each.is_smooth))

    return folded(statement, of_one, any, all)


def conjunctions(statement: Statement) -> list[Junction] | None:
    """Split a statement into conjunctions that exclude each other, unless they are too many."""
    found = list(itertools.islice(_split(statement), MOST_CONJUNCTIONS + 1))
    joined = (Junction(True, each) for each in found)
    return None if len(found) > MOST_CONJUNCTIONS else [x for x in joined if not is_impossible(x)]


def _split(statement: Statement) -> Iterator[tuple[Comparison, ...]]:
    if isinstance(statement, Comparison):
        yield (statement,)
    elif statement.is_all:
        choices = (itertools.islice(_split(x), MOST_CONJUNCTIONS + 1) for x in statement.parts)
        yield from (sum(each, ()) for each in itertools.product(*choices))
    else:
        for place, part in enumerate(statement.parts):
            yield from _split(Junction(True, (*map(negated, statement.parts[:place]), part)))
