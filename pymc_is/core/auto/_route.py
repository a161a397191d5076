"""What a route is."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from pymc_is.core._protocols import Target
from pymc_is.core.auto._search import Search
from pymc_is.core.auto._starts import Start


class Route(NamedTuple):
    """One way to find the mass of a target. It neither fits a proposal nor judges an estimate.

    Attributes
    ----------
    refusal
        Says what the route needs and the search lacks, or returns None. It is asked only when the
        route's turn has come, since an answer may take a gradient to be compiled.
    evaluations
        A guess at its work, from the target's size alone. So the order of routes needs no clock.
    locate
        Gives starts, each of which is asked for only if the one before has failed.
    """

    name: str
    refusal: Callable[[Search], str | None]
    evaluations: Callable[[Target], float]
    locate: Callable[[Search], Iterable[Start]]
