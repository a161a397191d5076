"""Check the density at draws of the prior and the posterior, and say where it is NaN."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_is._compat._state import silenced
from pymc_is.core._particles import faulty_rows
from pymc_is.core._protocols import Array, Proposal
from pymc_is.core._thresholds import DEEP_FLOOR, FLAT_FLOOR, MAX_NAN_SHARE
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import warn
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._graph_utils import sources
from pymc_is.model._remedy import DensityMismatch
from pymc_is.model.prior._draw_plan import pilot_size
from pymc_is.proposals._prior import prior_proposal

_log = logging.getLogger(__name__)
#: The most draws to evaluate, and the most if each needs a call of Python code.
_DRAWS, _LOOPED_DRAWS = 1000, 8


class _Surveyed(NamedTuple):
    """The share of some draws at which the density is NaN, and the terms that are.

    Also the median of each term there.
    """

    share: float = 0.0
    names: tuple[str, ...] = ()
    medians: tuple[float, ...] = ()


def _affordable(target: CompiledModel) -> int:
    return _LOOPED_DRAWS if target.looped else min(_DRAWS, pilot_size(target.graph))


def _survey(target: CompiledModel, proposal: Callable[[], Proposal], n: int) -> _Surveyed:
    try:
        with silenced():
            points = proposal().draw(np.random.default_rng(0), n).points
        points = points[np.isfinite(points).all(axis=1)]
        terms = target.verify(points)
    except DensityMismatch:
        raise
    except Exception as error:  # the run will meet it too, if it goes where these draws did
        _log.debug("The density could not be checked: %r", error)
        return _Surveyed()
    rows = faulty_rows(target, points, terms, np.flatnonzero(np.isnan(terms).any(axis=1)))
    culprits = np.flatnonzero(np.isnan(terms[rows]).any(axis=0))
    medians = np.sort(terms, axis=0)[len(terms) // 2 :][:1].ravel()
    return _Surveyed(len(rows) / n, tuple(target.term_names[i] for i in culprits), tuple(medians))


def check_at_prior(target: CompiledModel) -> _Surveyed:
    """Check the density at draws of the prior, once for each model and its data."""
    return target.once(
        "prior", lambda: _survey(target, lambda: prior_proposal(target), _affordable(target))
    )


def posterior_problems(target: CompiledModel, draws: Array, threads: int) -> tuple[str, ...]:
    """Check the density at equally weighted draws of the posterior."""
    draws = draws[np.isfinite(draws).all(axis=1)]
    draws = draws[:: max(len(draws) // (2 if target.looped else _affordable(target)), 1)]
    terms = target.verify(draws, threads)
    name = target.cut_off(draws, terms)
    if name is None:
        return _floor_problems(target, terms)
    return (
        Problem(
            "float_range",
            f"The log density of {name!r} overflows or underflows at the edge of the posterior, "
            "which cuts part of it off. Write it on the log scale, as with pm.math.logsumexp or "
            "pm.math.softmax, or rescale the data.",
        ),
    )


def _floor_problems(target: CompiledModel, terms: Array) -> tuple[str, ...]:
    """Describe a term that, at all these draws, has a value which its author meant for zero."""
    highest, graph = terms.max(axis=0, initial=-np.inf), target.graph
    for column in np.flatnonzero((highest < FLAT_FLOOR) & np.isfinite(highest)):
        name, level = target.term_names[column], highest[column]
        usual = check_at_prior(target).medians[column:][:1]
        is_flat = np.allclose([*usual, terms[:, column].min()], level, rtol=1e-12) and len(usual)
        is_deep = level < DEEP_FLOOR and name in graph.derived
        values = [site.value for site in graph.sites.values()]
        if (is_flat or is_deep) and sources([graph.terms[name]], values):
            return (
                Problem(
                    "flat_floor",
                    f"The log density of {name!r} is about {level:.3g} at every draw. That looks "
                    "like a stand-in for zero, and no draw found where it is higher. Write -np.inf "
                    "in its place, or give a prior or proposal that reaches the allowed region.",
                ),
            )
    return ()


def report_nans(target: CompiledModel, share: float, proposal: Proposal | None) -> None:
    """Warn if the density is NaN on part of the prior, or on this `share` of a run's draws."""
    found, where = check_at_prior(target), "the prior"
    if share > MAX_NAN_SHARE:
        names = (*found.names, *target.nan_terms)
        if not names and proposal is not None:  # workers evaluated them
            names = _survey(target, lambda: proposal, min(int(10 / share), _DRAWS)).names
        found, where = _Surveyed(share, names), "the prior" if proposal is None else "the proposal"
    if found.share > MAX_NAN_SHARE:
        names = tuple(dict.fromkeys(found.names))
        subject = f" of {', '.join(map(repr, names[:5]))}" if names else ""
        warn(
            f"The log density{subject} is NaN at {found.share:.1%} of the draws from {where}. "
            "They count as having density zero. If that is meant, say so with -inf."
        )
