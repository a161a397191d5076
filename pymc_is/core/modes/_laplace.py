"""The peak above a point, whether it is the only one, and the Laplace approximation there."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array, Target
from pymc_is.core.mixtures._student_t import Component, StudentTMixture, lightest_dof
from pymc_is.core.modes._missed_modes import with_missed_modes
from pymc_is.core.modes._mode_search import ModeSearch

#: Shares of the way between two peaks, and the fall in log density there that is no valley.
_WAYPOINTS, _SHALLOW = np.linspace(0, 1, 24) ** 2, 0.5


class SmoothPeak(NamedTuple):
    """A mode with its curvature, and the log density there."""

    component: Component
    log_density: float

    @property
    def mixture(self) -> StudentTMixture:
        """A Student-t at the mode."""
        size = len(self.component.mean)
        return StudentTMixture(
            (self.component,), np.ones(1), lightest_dof(size), np.zeros(size, bool)
        )


def find_peak(search: ModeSearch, point: Array) -> tuple[SmoothPeak, bool]:
    """Return the end of a climb from `point`, and whether it is a smooth peak.

    If it is not, its shape is only a guess.
    """
    shape, peak, log_p = search.widths(point), None, search.log_density(point[None])[0]
    for attempt in range(6 if log_p > -np.inf else 0):
        (point,), (log_p,) = search.maximize(point[None], shape, 200)
        shape = peak[0] if peak else search.widths(point)
        settled, peak = peak is not None, search.curvature(point, shape)
        if peak is not None:
            shape = peak[0]
            if settled and peak[1] < 1e-3:
                break
        elif attempt and not settled:
            break
    return SmoothPeak(Component(point, shape), log_p), peak is not None and peak[1] <= 0.1


def least_explained(peak: SmoothPeak, points: Array, log_ps: Array) -> Array:
    """Sort `points` by how far their density exceeds that of the fit at `peak`, most first.

    The highest draws nearly all lie by the peak itself, and so would lead to no other mode.
    """
    return points[np.argsort(peak.mixture.locate(points).log_density - log_ps)]


def other_optima(
    search: ModeSearch, peak: SmoothPeak, starts: Array, rounds: int
) -> tuple[Array, Array]:
    """Climb from `starts`, and return the ends that are not at `peak`, with their log density."""
    mean, shape, _ = peak.component
    bulk = special.chdtri(len(mean), 0.05)

    def arrived(points: Array, log_ps: Array) -> Array:
        is_near = np.square(shape.whiten(points - mean)).sum(axis=1) < bulk
        return is_near & (log_ps < peak.log_density + 1)

    points, log_ps = search.maximize(starts, shape, rounds, arrived)
    is_apart = ~arrived(points, log_ps)
    return points[is_apart], log_ps[is_apart]


def is_only_peak(
    search: ModeSearch, peak: SmoothPeak, points: Array, log_ps: Array, rough: float = 0.0
) -> bool:
    """Say whether none of these ends of climbs is another peak, with a valley before `peak`.

    One low peak shows that the density is rugged, and so that a high one may have been missed. An
    end that is at most `rough` lower than `peak` counts even if it is not smooth.
    """
    for point in points[np.argsort(-log_ps)[:3]]:
        way = search.log_density(point + _WAYPOINTS[:, None] * (peak.component.mean - point))
        if way.min() > min(way[0], way[-1]) - _SHALLOW:
            continue
        if way[0] > way[-1] - rough:
            return False
        other = search.curvature(point, search.widths(point))
        if other and other[1] < 0.1:
            return False
    return True


def laplace(target: Target, starts: Array, threads: int = 1) -> StudentTMixture:
    """Return a Student-t at the highest mode reached from `starts`, with the curvature there.

    The mode is that of the unconstrained density, Jacobian included. Other modes that the starts
    lead to get components too.
    """
    search = ModeSearch(target, threads)
    with np.errstate(all="ignore"):
        peak, is_smooth = find_peak(search, starts[int(search.log_density(starts).argmax())])
    if not is_smooth:
        raise ValueError(
            "proposal='laplace' found no smooth peak: the density may grow without bound, as in a "
            "funnel, be flat, or peak at an edge. Use proposal='adaptive' or pymc_is.sample()."
        )
    log_mass = (
        peak.log_density + peak.component.shape.log_det + target.size / 2 * math.log(math.tau)
    )
    return with_missed_modes(target, peak.mixture, log_mass, starts, threads)[0]
