"""The route by short gradient chains from the end of a climb."""

from collections.abc import Iterator

import numpy as np

from pymc_is._progress import current_progress
from pymc_is.core._events import EventKind
from pymc_is.core._protocols import Target
from pymc_is.core.auto._route import Route
from pymc_is.core.auto._search import Search
from pymc_is.core.auto._starts import FromDraws, Start
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mcmc._warm_up import warmed_up
from pymc_is.core.modes._survey import all_lead_to
from pymc_is.core.proposals._adaptive_proposal import Explored

#: The share of the prior's draws without density from which chains would keep hitting a wall.
_WALLED = 0.9


def why_no_chains(search: Search) -> str | None:
    """Say why gradient chains do not suit a continuous target, if there is a reason."""
    if search.target.size <= search.policy.max_weighted_size:
        return "weighted draws serve so few coordinates better"
    if not search.target.has_gradient:
        return "there is no gradient"
    if np.mean(search.screen().log_weight == -np.inf) > _WALLED:
        return "most of the prior has no density"
    return None


def _refusal(search: Search) -> str | None:
    if reason := search.why_not_climb() or why_no_chains(search):
        return reason
    return "a spike stands on a broad mode" if search.survey.is_layered else None


def _evaluations(target: Target) -> float:
    """Guess the gradients of 128 chains of 64 steps, whose trajectories grow with the dimension."""
    return 128 * 64 * 6 * target.size**0.25


def _locate(search: Search) -> Iterator[Start]:
    """Yield the states of chains from the highest optimum, if they settle and others join them."""
    found = search.survey
    current_progress().phase("short gradient chains")
    rng, path = search.runner.rng(), GeometricPath(search.target, search.prior, search.runner.cores)
    warmed = warmed_up(path, found.top, rng)
    if not warmed:
        search.history.add(EventKind.CHAINS_UNSETTLED)
        return
    search.best.offer_chains(warmed.by_chain())
    if not (found.peak or all_lead_to(warmed, found.ends, path, rng)):
        search.history.add(EventKind.CHAINS_APART)
        return
    search.history.add(EventKind.CHAINS_SETTLED)
    yield FromDraws(search.target, Explored.of(warmed.particles, warmed.tuning))


HAMILTONIAN = Route("Hamiltonian", _refusal, _evaluations, _locate)
