"""The route that needs nothing: tempered SMC from the prior, with ever more particles."""

from collections.abc import Iterator

import numpy as np

from pymc_is.core._protocols import Target
from pymc_is.core.auto._route import Route
from pymc_is.core.auto._search import Search
from pymc_is.core.auto._starts import FromDraws, Start
from pymc_is.core.proposals._adaptive_proposal import Explored, explore

#: The draws of the prior from which a fit looks for modes that tempering has lost.
_CLIMBS = 64


def _evaluations(target: Target) -> float:
    """Guess the work of 4,096 particles. The stages and their moves grow with the dimension."""
    return 4096 * 16 * max(target.size, 1) ** 0.75


def _locate(search: Search) -> Iterator[Start]:
    search.screen()
    for effort in search.policy.tempering_efforts:
        search.afford(effort * _evaluations(search.target))
        search.offer_tempering(explore(search.target, search.prior, search.runner, effort))
        fresh = search.prior.draw(search.runner.rng(), _CLIMBS).points
        climb_from = np.vstack([search.optima, fresh])
        yield FromDraws(search.target, Explored.from_runs(search.tempered), climb_from)


TEMPERING = Route("tempering", lambda search: None, _evaluations, _locate)
