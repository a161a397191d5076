"""The route that repairs an answer: Markov chains spread out from its draws and the audit's."""

from collections.abc import Iterator

import numpy as np

from pymc_is.core.auto._route import Route
from pymc_is.core.auto._search import Search
from pymc_is.core.auto._starts import FromDraws, Start
from pymc_is.core.proposals._adaptive_proposal import spread_out

#: The chains from each of the two, their evaluations, and the most leads from which to climb.
_CHAINS, _STEPS, _MOST_CLIMBS = 768, 12, 32


def _locate(search: Search) -> Iterator[Start]:
    assert search.hints.leads is not None
    draws, leads = search.hints.leads
    search.screen()
    rng = search.runner.rng()
    old = draws[rng.integers(len(draws), size=_CHAINS)]
    new = np.resize(leads, old.shape)
    distinct = np.unique(leads, axis=0)
    search.optima = distinct[:: 1 + len(distinct) // _MOST_CLIMBS]
    seeds = rng.permutation(np.vstack([old, new]))
    spread = spread_out(search.target, search.prior, seeds, rng, search.runner.cores)
    yield FromDraws(search.target, spread, search.optima)


LEADS = Route(
    "leads",
    lambda search: None if search.hints.leads else "no audit has found missing mass",
    lambda target: 2 * _CHAINS * _STEPS,
    _locate,
)
