"""The limits on a run, which every loop over points obeys without being handed them.

A budget is current within its ``with`` block. Targets call `spend` for each batch, and whatever
works through a batch calls `heed` between its pieces.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar, Token
from typing import Any

#: Work is planned to end within the limits, and is broken off this far beyond them.
_GRACE_SECONDS, _GRACE_SHARE = 1.0, 0.05


class BudgetExhausted(BaseException):
    """The work was broken off. Like an interrupt, it must pass the handlers of errors."""


class TooCostly(Exception):
    """The work was given up, as it was going to cost more than another way that is at hand."""


class Stopped(BaseException):
    """Ends a chain because the user interrupted the run, or another chain failed."""


class Budget:
    """So many evaluations of a density or its gradient, and so many seconds from now."""

    def __init__(
        self, evaluations: float = math.inf, seconds: float = math.inf, grace: float = 1.0
    ) -> None:
        self.evaluations, self.seconds, self._grace = evaluations, seconds, grace
        self._deadline = time.monotonic() + seconds
        self.spent, self.stopped = 0, False
        self._whole: Budget | None = None
        self._reserve = 0.0, 0.0
        self._tokens: list[Token[Budget | None]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Budget, (self.left, self.seconds_left, self._grace)  # another machine, another clock

    def __enter__(self) -> "Budget":
        self._tokens.append(_current.set(self))
        return self

    def __exit__(self, *error: object) -> None:
        _current.reset(self._tokens.pop())

    @property
    def spent_in_all(self) -> int:
        """The evaluations spent here, and by the budgets that this lies `within`."""
        return self.spent + (self._whole.spent_in_all if self._whole else 0)

    @property
    def left(self) -> float:
        """The evaluations left."""
        return self.evaluations - self.spent

    @property
    def left_with_grace(self) -> float:
        """The evaluations after which work is broken off."""
        return self.left + self._grace * _GRACE_SHARE * min(self.evaluations, 1e300)

    @property
    def seconds_left(self) -> float:
        """The time left."""
        return self._deadline - time.monotonic()

    def part(self, evaluations: float, seconds: float, grace: bool = True) -> "Budget":
        """Return a budget for one of several chains. The caller adds up what they spend."""
        return Budget(evaluations, seconds, self._grace * grace)

    @contextmanager
    def within(self, evaluations: float, seconds: float, grace: bool = True) -> Iterator[None]:
        """Put other limits on a block of work, whose evaluations count here too."""
        with self.part(evaluations, seconds, grace) as own:
            own._whole = self
            try:
                yield
            finally:
                self.spent += own.spent

    @contextmanager
    def reserving(self, share: float) -> Iterator[None]:
        """Keep a share of what is left from a block of work, unless that calls `release`."""
        amounts = share * max(self.left, 0), share * max(self.seconds_left, 0)
        evaluations, seconds = (each if each < math.inf else 0.0 for each in amounts)
        self._reserve = evaluations, seconds
        self._extend(-evaluations, -seconds)
        try:
            yield
        finally:
            self._extend(*self._reserve)
            self._reserve = 0.0, 0.0

    def release(self) -> tuple[float, float]:
        """Add any reserve of the budgets that this lies `within` to them and to this."""
        reserve = self._reserve
        if self._whole and not any(reserve):
            reserve = self._whole.release()
        self._extend(*reserve)
        self._reserve = 0.0, 0.0
        return reserve

    def _extend(self, evaluations: float, seconds: float) -> None:
        self.evaluations += evaluations
        self._deadline += seconds

    def heed(self) -> None:
        """Raise if the work must stop now."""
        if self.stopped:
            raise Stopped
        if self.seconds_left < -self._grace * _GRACE_SECONDS:
            raise BudgetExhausted("max_seconds")

    def spend(self, evaluations: int) -> None:
        """Count evaluations that are about to be made, or raise if they may not be."""
        self.heed()
        if evaluations > self.left_with_grace:
            raise BudgetExhausted("max_evaluations")
        self.spent += evaluations


_current: ContextVar[Budget | None] = ContextVar("pymc_is_budget", default=None)


def current_budget() -> Budget:
    """Return the current budget, or one without limits."""
    return _current.get() or Budget()


def heed() -> None:
    """Do as `Budget.heed`, if a budget is current."""
    if budget := _current.get():
        budget.heed()


def spend(evaluations: int) -> None:
    """Do as `Budget.spend`, if a budget is current."""
    if budget := _current.get():
        budget.spend(evaluations)
