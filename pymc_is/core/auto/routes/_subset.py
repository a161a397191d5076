"""The route for a target of many rows: a subset of the rows shows where to climb from.

The subset's posterior is broad, and may merge modes that the whole has apart. So climbs start from
its draws and not from its modes. It may also rank the modes wrongly, so others start from its lower
peaks. They go on until each mode that matters has been met often.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_is._progress import current_progress
from pymc_is.core._events import EventKind
from pymc_is.core._particles import draw_weighted
from pymc_is.core._protocols import Array, Proposal, Runner, Target
from pymc_is.core.auto._route import Route
from pymc_is.core.auto._search import Search
from pymc_is.core.auto._starts import FromMode, FromModes, Start
from pymc_is.core.mixtures._covariance import ShapeMatrix
from pymc_is.core.mixtures._fit import MOST_COMPONENTS
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.modes._known_mode import OnlyMode
from pymc_is.core.modes._laplace import SmoothPeak, find_peak
from pymc_is.core.modes._mode_search import ModeSearch
from pymc_is.core.modes._survey import is_layered, survey
from pymc_is.core.proposals._adaptive_proposal import explore

#: The draws of the prior that are screened, and the most coordinates for tempering.
_SCREENED, _MOST_TEMPERED = 2048, 30
#: The climbs from draws in a batch, their rounds, the most of them, and the starts from the prior.
_BATCH, _ROUNDS, _MOST_CLIMBS, _PRIOR_STARTS = 16, 80, 512, 48
#: The climbs on all rows straight from the prior, for a mode that the subset does not have.
_UNGUIDED = 8
#: The climbs for each mode that matters, and the fewest that must end in any one. A further mode
#: with a basin like theirs is then missed with a chance of exp(-12).
_CLIMBS_PER_MODE, _FEWEST_ENDS = 12, 2
#: A mode does not matter if its log mass is this far below the largest.
_NEGLIGIBLE = 15


def _refusal(search: Search) -> str | None:
    target = search.target
    if reason := search.why_not_climb():
        return reason
    if target.is_concave:
        return "one climb finds the mode of a concave log density"
    if target.seconds < search.policy.many_rows_seconds or not target.subset:
        return "no subset of the rows is far cheaper"
    return None


def _locate(search: Search) -> Iterator[Start]:
    target = search.target
    assert target.subset is not None
    current_progress().phase("searching for modes")
    modes = _modes_by_subset(target, target.subset, search.prior, search.runner)
    if not modes:
        search.history.add(EventKind.SUBSET_FAILED)
        return
    search.history.add(EventKind.SUBSET_MODES, modes=len(modes.shares))
    is_alone = len(modes.shares) == 1
    yield FromMode.at(OnlyMode.of(target, modes), search) if is_alone else FromModes(modes)


SUBSET = Route("subset", _refusal, lambda target: 4 * _BATCH * _ROUNDS, _locate)


def _modes_by_subset(
    target: Target, subset: Target, prior: Proposal, runner: Runner
) -> StudentTMixture | None:
    """Return a component at each mode that matters, unless they are not few and smooth."""
    rng, search = runner.rng(), ModeSearch(target, runner.cores)
    search.exact = target.has_gradient
    screened = draw_weighted(subset, prior, rng, _SCREENED, runner.cores)
    if not (screened.log_weight > -np.inf).any():
        return None
    found = survey(subset, screened, rng, runner.cores)
    if found.peak:
        starts = found.peak.mixture.draw(rng, _MOST_CLIMBS).points
    elif target.size <= _MOST_TEMPERED:
        runs = explore(subset, prior, runner)
        starts = rng.permutation(np.vstack([run.particles.points for run in runs]))
    else:
        return None
    cheap = ModeSearch(subset, runner.cores)

    def batches() -> Iterator[Array]:
        top = cheap.log_density(found.top.mean[None])[0]
        for index, batch in enumerate(starts[:_MOST_CLIMBS].reshape(-1, _BATCH, target.size)):
            fresh = prior.draw(rng, _PRIOR_STARTS).points
            fresh = fresh[np.isfinite(fresh).all(axis=1)]
            ends, log_ps = cheap.maximize(fresh, found.top.shape, _ROUNDS)
            lower = ends[log_ps < top - 1]
            if len(lower):
                lower = lower[np.argsort(-search.log_density(lower))[:_BATCH]]
            yield np.vstack([batch, lower, fresh[: 0 if index else _UNGUIDED]])

    with np.errstate(all="ignore"):
        mixture = _all_modes(search, batches(), search.widths(found.top.mean))
        if mixture and len(mixture.shares) == 1 and is_layered(search, mixture.components[0], rng):
            return None
    return mixture


def _all_modes(
    search: ModeSearch, batches: Iterator[Array], shape: ShapeMatrix
) -> StudentTMixture | None:
    peaks, ends = list[SmoothPeak](), list[int]()
    for starts in batches:
        points, log_ps = search.maximize(starts, shape, _ROUNDS)
        for point, log_p in zip(points[np.argsort(-log_ps)], -np.sort(-log_ps), strict=True):
            top = max((peak.log_density for peak in peaks), default=-math.inf)
            if log_p < top - 2 * _NEGLIGIBLE - 10 * search.size:
                continue
            index = _index_of(point, peaks)
            if index == len(peaks):
                peak, is_smooth = find_peak(search, point)
                if not is_smooth or len(peaks) == MOST_COMPONENTS:
                    return None
                index = _index_of(peak.component.mean, peaks)
                if index == len(peaks):
                    peaks.append(peak)
            ends.append(index)
        if not peaks:
            return None
        log_mass = np.array([peak.log_density + peak.component.shape.log_det for peak in peaks])
        kept = np.flatnonzero(log_mass > log_mass.max() - _NEGLIGIBLE)
        counts = np.bincount(ends)[kept]
        if counts.sum() >= _CLIMBS_PER_MODE * len(kept) and counts.min() >= _FEWEST_ENDS:
            shares = special.softmax(log_mass[kept]) + 0.01 / len(kept)
            components = tuple(peaks[index].component for index in kept)
            return replace(peaks[0].mixture, components=components, shares=shares / shares.sum())
    return None


def _index_of(point: Array, peaks: list[SmoothPeak]) -> int:
    """Return the index of the peak within a standard deviation of `point`, or else their number."""
    offsets = (peak.component.shape.whiten(point - peak.component.mean) for peak in peaks)
    return next((index for index, x in enumerate(offsets) if x @ x < 1), len(peaks))
