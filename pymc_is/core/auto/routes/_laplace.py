"""The route from the curvature at a target's only mode."""

from collections.abc import Iterator

from pymc_is.core.auto._route import Route
from pymc_is.core.auto._search import Search
from pymc_is.core.auto._starts import FromMode, Start
from pymc_is.core.auto.routes._hamiltonian import why_no_chains
from pymc_is.core.modes._known_mode import OnlyMode
from pymc_is.core.proposals._adaptive_proposal import EXPENSIVE_SECONDS, pilot_draws


def _refusal(search: Search) -> str | None:
    if reason := search.why_not_climb():
        return reason
    if search.target.seconds <= EXPENSIVE_SECONDS and not why_no_chains(search):
        return "gradient chains are cheap, and give a better fit"
    return None if search.survey.peak else "there is no single smooth mode"


def _locate(search: Search) -> Iterator[Start]:
    assert search.survey.peak is not None
    yield FromMode.at(OnlyMode.of(search.target, search.survey.peak.mixture), search)


LAPLACE = Route("Laplace", _refusal, lambda target: 3 * pilot_draws(target), _locate)
