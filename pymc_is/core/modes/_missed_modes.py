"""Modes that a fit has missed.

Tempering loses a mode that has little mass until the very end: a narrow one, or a discrete state
whose continuous variables have vague priors. L-BFGS finds such a mode by its basin alone.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array, Target
from pymc_is.core.mixtures._categorical import fit_categorical
from pymc_is.core.mixtures._student_t import Component, StudentTMixture
from pymc_is.core.modes._mode_search import ModeSearch, is_searchable

_MOST_NEW_MODES, _MOST_CENTRES, _ROUNDS = 12, 8, 80
#: The most steps from one discrete state to a better one, and the most neighbours tried in each.
_MOST_STEPS, _MOST_NEIGHBOURS = 12, 128
#: The least share of the mass for which a mode gets a component.
_LEAST_MASS = 1e-4


class _Mode(NamedTuple):
    """A peak, a component there, and its log mass by Laplace's approximation, over the fit's."""

    point: Array
    component: Component
    log_mass: float


def with_missed_modes(
    target: Target, mixture: StudentTMixture, log_z: float, starts: Array, threads: int = 1
) -> tuple[StudentTMixture, int]:
    """Give a component to each mode that `mixture`, of mass ``exp(log_z)``, does not cover.

    The search is from `starts`, from the mixture's own centres, where a spike may stand, and from
    the neighbours of the best discrete states. Also returns how many components come last.
    """
    if not (target.size and math.isfinite(log_z) and is_searchable(target)):
        return mixture, 0
    with np.errstate(all="ignore"):
        modes = _Hunt(target, mixture, log_z, threads).run(starts[np.isfinite(starts).all(axis=1)])
    log_masses = np.array([0.0, *(mode.log_mass for mode in modes)])
    masses = special.softmax(log_masses)
    kept = [i for i in np.argsort(-masses[1:])[:_MOST_NEW_MODES] if masses[i + 1] > _LEAST_MASS]
    if not kept:
        return mixture, 0
    shares = np.append(mixture.shares * max(masses[0], 0.3), masses[1:][kept].clip(0.05))
    components = (*mixture.components, *(modes[i].component for i in kept))
    return replace(mixture, components=components, shares=shares / shares.sum()), len(kept)


class _Hunt:
    """One search. Its points are in the coordinates of the mixture's components."""

    def __init__(self, target: Target, mixture: StudentTMixture, log_z: float, threads: int):
        self._search = ModeSearch(target, threads, mixture.noncentring, ~target.discrete)
        self._mixture, self._log_z, self._discrete = mixture, log_z, target.discrete
        self._largest = [mixture.components[i] for i in np.argsort(-mixture.shares)[:_MOST_CENTRES]]
        self._guess = self._largest[0].shape
        self._bulk = special.chdtri(max(mixture.size, 1), 0.5)
        self._modes: list[_Mode] = []

    def run(self, starts: Array) -> list[_Mode]:
        centres = np.empty((len(self._largest), len(self._discrete)))
        for centre, (mean, _, categorical) in zip(centres, self._largest, strict=True):
            centre[~self._discrete] = mean
            centre[self._discrete] = np.rint(categorical.centre) if categorical else ()
        self._measure(*self._search.maximize(centres, self._guess, _ROUNDS))
        self._climb(self._mixture.noncentring.forward(starts))
        point, height = centres[0], -math.inf
        for _ in range(_MOST_STEPS if self._discrete.any() else 0):
            self._climb(self._neighbours(point))
            best = max(self._modes, key=lambda mode: mode.log_mass, default=None)
            if best is None or best.log_mass <= height:
                break
            point, height = best.point, best.log_mass
        return self._modes

    def _neighbours(self, point: Array) -> Array:
        columns = np.flatnonzero(self._discrete)
        columns = columns[:: math.ceil(2 * len(columns) / _MOST_NEIGHBOURS)]
        points = np.tile(point, (2 * len(columns), 1))
        points[np.arange(len(points)), np.repeat(columns, 2)] += np.tile([-1, 1], len(columns))
        return points

    def _climb(self, starts: Array) -> None:
        def is_covered(points: Array, log_ps: Array) -> Array:
            found = self._mixture.locate(points)
            is_near = found.distance.min(axis=1) < self._bulk
            return is_near & (log_ps - found.log_density < self._log_z + 3) & self._is_usual(points)

        if len(starts):
            self._measure(*self._search.maximize(starts, self._guess, _ROUNDS, is_covered))

    def _is_usual(self, points: Array) -> Array:
        """Mark the discrete states that the fit expects. In others, a poor start proves nothing."""
        tables = [each.categorical for each in self._mixture.components if each.categorical]
        each = [table.log_density(points[:, self._discrete]) for table in tables]
        return np.max(each, axis=0) > -3 if each else np.ones(len(points), bool)

    def _is_near(self, points: Array, point: Array, component: Component) -> Array:
        white = component.shape.whiten(self._mixture.continuous(points) - component.mean)
        is_same = (points[:, self._discrete] == point[self._discrete]).all(axis=1)
        return is_same & (np.square(white).sum(axis=1) <= self._bulk)

    def _measure(self, points: Array, log_ps: Array) -> None:
        """Add the highest of these ends of climbs that are smooth peaks, and not yet covered."""
        mixture, size = self._mixture, self._mixture.size
        log_root = size / 2 * math.log(2 * math.pi) - self._log_z
        is_new = log_ps - mixture.locate(points).log_density > self._log_z + 3
        # Even a peak a thousand times wider in volume would not matter below this density.
        is_new &= log_ps + self._guess.log_det + log_root > -14 - size
        for mode in self._modes:
            is_new &= ~self._is_near(points, mode.point, mode.component)
        for _ in range(2 * _MOST_NEW_MODES if self._discrete.any() else _MOST_NEW_MODES):
            if not is_new.any():
                break
            top = int(np.where(is_new, log_ps, -np.inf).argmax())
            point, mean = points[top], points[top, ~self._discrete]
            peak = self._search.curvature(point, self._search.widths(point))
            is_smooth = peak is not None and peak[1] < 1
            state = point[None, self._discrete]
            table = fit_categorical(state, np.ones(1), 100) if state.size else None
            component = Component(mean, peak[0] if peak and is_smooth else self._guess, table)
            is_new &= ~self._is_near(points, point, component)
            if is_smooth:
                log_mass = log_ps[top] + component.shape.log_det + log_root
                self._modes.append(_Mode(point, component, log_mass))
