"""Routes from what the caller knows: the only mode, or that there is nothing to sample."""

from collections.abc import Iterator

from pymc_is.core._events import EventKind
from pymc_is.core.auto._best_so_far import Standing
from pymc_is.core.auto._route import Route
from pymc_is.core.auto._search import Ending, Search
from pymc_is.core.auto._starts import FromMode, Start


def _from_mode(search: Search) -> Iterator[Start]:
    assert search.hints.mode is not None
    yield FromMode.at(search.hints.mode, search)


def _exactly(search: Search) -> tuple[()]:
    search.screen()
    if search.best.found:
        search.history.add(EventKind.EXACT)
        search.best.standing, search.ending = Standing.FINAL, Ending.EXACT
    return ()


GIVEN_MODE = Route(
    "given mode",
    lambda search: None if search.hints.mode else "no mode is known",
    lambda target: 0,
    _from_mode,
)
EXACT = Route(
    "exact",
    lambda search: "some variables are left to sample" if search.target.size else None,
    lambda target: 128,
    _exactly,
)
