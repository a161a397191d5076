"""Proposals built at modes: the Laplace approximation, and modes that a fit has missed."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array, Target
from pymc_is.core.mixtures._mode_search import ModeSearch
from pymc_is.core.mixtures._student_t import Component, StudentTMixture, lightest_dof

_MOST_NEW_MODES = 12
#: The search is left out above these dimensions, with and without a gradient.
_LARGEST_SEARCH = (300, 20)
#: Shares of the way between two peaks, and the fall in log density there that is no valley.
_WAYPOINTS, _SHALLOW = np.linspace(0, 1, 24) ** 2, 0.5


def _log_mass(log_p: float, component: Component) -> float:
    return log_p + component.shape.log_det + len(component.mean) / 2 * math.log(2 * math.pi)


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


def climbed(search: ModeSearch, point: Array) -> SmoothPeak | None:
    """Return the smooth peak that lies uphill of `point`, if there is one."""
    if search.log_density(point[None])[0] == -np.inf:
        return None
    shape, peak = search.widths(point), None
    for _ in range(6):
        (point,), (log_p,) = search.maximize(point[None], shape, 200)
        shape = peak[0] if peak else search.widths(point)
        settled, peak = peak is not None, search.curvature(point, shape)
        if peak is not None:
            shape = peak[0]
            if settled and peak[1] < 1e-3:
                break
    return None if peak is None or peak[1] > 0.1 else SmoothPeak(Component(point, shape), log_p)


def is_only_peak(
    search: ModeSearch,
    peak: SmoothPeak,
    starts: Array,
    truer: Callable[[Array], Array],
    depth: float = math.inf,
) -> bool:
    """Say whether no start leads higher than `peak`, or to another at most `depth` lower.

    One low peak shows that the density is rugged, and so that a high one may have been missed.
    A peak does not count if the `truer` log density shows it to be an artefact, or if no valley
    parts it from `peak`.
    """
    mean, shape, _ = peak.component
    bulk = special.chdtri(len(mean), 0.05)

    def arrived(points: Array, log_ps: Array) -> Array:
        is_near = np.square(shape.whiten(points - mean)).sum(axis=1) < bulk
        return is_near & (log_ps < peak.log_density + 1)

    points, log_ps = search.maximize(starts, shape, 20 + len(mean), arrived)
    checked = truer(np.vstack([mean, points]))
    strays = ~arrived(points, log_ps) & (checked[1:] - checked[0] > log_ps - peak.log_density - 5)
    strays &= log_ps > peak.log_density - depth
    if (strays & (log_ps > peak.log_density) & (checked[1:] > checked[0] + 1)).any():
        return False
    for point in points[strays][np.argsort(-log_ps[strays])[:3]]:
        way = search.log_density(point + _WAYPOINTS[:, None] * (mean - point))
        if way.min() > min(way[0], way[-1]) - _SHALLOW:
            continue
        if way[0] > way[-1]:
            return False
        if (other := search.curvature(point, search.widths(point))) and other[1] < 0.1:
            return False
    return True


def laplace(target: Target, starts: Array, threads: int = 1) -> StudentTMixture:
    """Return a Student-t at the highest mode reached from `starts`, with the curvature there.

    The mode is that of the unconstrained density, Jacobian included. Other modes that the starts
    lead to get components too.
    """
    search = ModeSearch(target, threads)
    with np.errstate(all="ignore"):
        peak = climbed(search, starts[int(search.log_density(starts).argmax())])
    if peak is None:
        raise ValueError(
            "proposal='laplace' found no smooth peak: the density may grow without bound, as in a "
            "funnel, be flat, or peak at an edge. Use proposal='adaptive' or pymc_is.sample()."
        )
    log_mass = _log_mass(peak.log_density, peak.component)
    return with_missed_modes(target, peak.mixture, log_mass, starts, threads)[0]


def with_missed_modes(
    target: Target, mixture: StudentTMixture, log_z: float, starts: Array, threads: int = 1
) -> tuple[StudentTMixture, float]:
    """Search from `starts`, and give a component to each mode that `mixture` does not cover.

    Tempering loses a narrow mode that has little mass until the very end, but L-BFGS finds it by
    its basin alone. Also returns the mass of those peaks, roughly, relative to ``exp(log_z)``.
    """
    starts = starts[np.isfinite(starts).all(axis=1)]
    if target.discrete.any() or not len(starts) or not 0 < target.size <= _LARGEST_SEARCH[0]:
        return mixture, 0.0
    search = ModeSearch(target, threads, mixture.noncentring)
    if not search.exact and target.size > _LARGEST_SEARCH[1]:
        return mixture, 0.0
    bulk = special.chdtri(target.size, 0.5)

    def covered(points: Array, log_ps: Array) -> Array:
        found = mixture.locate(points)
        return (found.distance.min(axis=1) < bulk) & (log_ps - found.log_density < log_z + 3)

    guess, added = mixture.components[int(mixture.shares.argmax())].shape, 0.0
    with np.errstate(all="ignore"):
        points, log_ps = search.maximize(mixture.noncentring.forward(starts), guess, 80, covered)
        for _ in range(_MOST_NEW_MODES):
            neglected = log_ps - mixture.locate(points).log_density > log_z + math.log1p(added) + 3
            # Even a peak a thousand times wider in volume would not matter below this density.
            lowest = log_z - _log_mass(0.0, Component(starts[0], guess)) - 14 - target.size
            points, log_ps = (a[neglected & (log_ps > lowest)] for a in (points, log_ps))
            if not len(points):
                break
            top = int(log_ps.argmax())
            point, log_p = points[top], log_ps[top]
            peak = search.curvature(point, search.widths(point))
            others = np.linalg.norm(guess.whiten(points - point), axis=1) > 1
            points, log_ps = points[others], log_ps[others]
            if peak is None or peak[1] > 1:
                continue
            component = Component(point, peak[0])
            mass = math.exp(min(_log_mass(log_p, component) - log_z, 300))
            if mass > 1e-4 * (1 + added):
                added += mass
                share = min(max(mass / (1 + added), 0.05), 0.7)
                shares = np.append(mixture.shares * (1 - share), share)
                mixture = replace(
                    mixture, components=(*mixture.components, component), shares=shares
                )
    return mixture, added
