"""The route by short gradient chains from the end of a climb, or from a typical point."""

from collections.abc import Iterator

import numpy as np

from pymc_is._progress import current_progress
from pymc_is.core._events import EventKind
from pymc_is.core._protocols import Array, Target
from pymc_is.core.auto._route import Route
from pymc_is.core.auto._search import Search
from pymc_is.core.auto._starts import FromDraws, Start
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mcmc._warm_up import warmed_up
from pymc_is.core.mixtures._student_t import Component
from pymc_is.core.modes._mode_search import ModeSearch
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
    if search.hints.start is not None:
        return why_no_chains(search)
    if reason := search.why_not_climb() or why_no_chains(search):
        return reason
    return "a spike stands on a broad mode" if search.survey.is_layered else None


def _evaluations(target: Target) -> float:
    """Guess the gradients of 128 chains of 64 steps, whose trajectories grow with the dimension."""
    return 128 * 64 * 6 * target.size**0.25


def _top_and_ends(search: Search) -> tuple[Component, Array | None]:
    """Return where chains start, and the ends of climbs unless there is surely one mode."""
    start = search.hints.start
    if start is None:
        found = search.survey
        return found.top, None if found.peak else found.ends
    with np.errstate(all="ignore"):
        return Component(start, ModeSearch(search.target, search.runner.cores).widths(start)), None


def _locate(search: Search) -> Iterator[Start]:
    """Yield the states of chains from the top, if they settle and those from other ends join."""
    top, ends = _top_and_ends(search)
    current_progress().phase("short gradient chains")
    rng, path = search.runner.rng(), GeometricPath(search.target, search.prior, search.runner.cores)
    warmed = warmed_up(path, top, rng)
    if not warmed:
        search.history.add(EventKind.CHAINS_UNSETTLED)
        return
    search.best.offer_chains(warmed.by_chain())
    if ends is not None and not all_lead_to(warmed, ends, path, rng):
        search.history.add(EventKind.CHAINS_APART)
        return
    search.history.add(EventKind.CHAINS_SETTLED)
    yield FromDraws(search.target, Explored.of(warmed.particles, warmed.tuning))


HAMILTONIAN = Route("Hamiltonian", _refusal, _evaluations, _locate)
