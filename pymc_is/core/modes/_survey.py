"""The cheap first look at a target: climbs from draws of the prior, as many as it needs."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._particles import WeightedDraws
from pymc_is.core._protocols import Array, Rng, Target
from pymc_is.core.mixtures._student_t import Component
from pymc_is.core.modes._laplace import (
    SmoothPeak,
    find_peak,
    is_only_peak,
    least_explained,
    other_optima,
)
from pymc_is.core.modes._mode_search import ModeSearch

#: The seconds that the climbs may take, and the fewest and most starts of each kind.
_SEARCHING, _FEWEST_STARTS, _MOST_STARTS = 0.2, 4, 24
_ROUNDS = 60
#: What lies this far below in log density, plus twice the dimension below a peak, has no mass.
_DEPTH = 20
#: The rays along which to look for a broad mode under the peak, and the distances on them.
_RAYS, _DISTANCES = 8, 2.5 ** np.arange(16)


class Survey(NamedTuple):
    """What the climbs found.

    Attributes
    ----------
    top : Component
        The highest point, with its curvature or, if it is no smooth peak, its widths.
    peak : SmoothPeak or None
        The same, if it is smooth and the only mode that was seen.
    ends : ndarray
        That point, and the other ends of climbs that are not far lower.
    is_layered : bool
        Whether the mass rises again far from the top, as where a spike stands on a broad mode.
    starts : int
        The number of climbs.
    """

    top: Component
    peak: SmoothPeak | None
    ends: Array
    is_layered: bool
    starts: int


def survey(target: Target, screened: WeightedDraws, rng: Rng, threads: int) -> Survey:
    """Climb from the origin, and from some of these draws: the most promising, and any."""
    search, (points, _, log_ps) = ModeSearch(target, threads), screened.particles
    points = np.vstack([points, np.zeros(target.size)])
    with np.errstate(all="ignore"):
        log_ps = np.append(log_ps, search.log_density(points[-1:]))
        points, log_ps = points[log_ps > -np.inf], log_ps[log_ps > -np.inf]
        slope = 3 if search.exact else 2 * target.size + 1
        peak, is_smooth = find_peak(search, points[log_ps.argmax()])
        if target.is_concave and is_smooth:
            return Survey(peak.component, peak, peak.component.mean[None], False, 1)
        affordable = _SEARCHING / (_ROUNDS * slope * target.seconds)
        count = int(np.clip(affordable, _FEWEST_STARTS, _MOST_STARTS))
        promising = least_explained(peak, points, log_ps)
        starts = np.vstack([promising[: count - 1], points[: count - 1], points[-1]])
        ends, heights = other_optima(search, peak, starts, _ROUNDS + target.size)
        depth = _DEPTH + 2 * target.size
        is_alone = is_smooth and is_only_peak(search, peak, ends, heights, rough=depth)
        if is_smooth and heights.max(initial=-np.inf) > peak.log_density:
            ends, heights = (
                np.vstack([ends, peak.component.mean]),
                np.append(heights, peak.log_density),
            )
            peak = find_peak(search, ends[heights.argmax()])[0]
        ends = np.vstack([peak.component.mean, ends[heights > peak.log_density - depth]])
        layered = is_layered(search, peak.component, rng)
    only = peak if is_alone and not layered else None
    return Survey(peak.component, only, ends, layered, len(starts) + 1)


def is_layered(search: ModeSearch, top: Component, rng: Rng) -> bool:
    """Say whether the mass in shells around `top` falls, and then rises to a level that counts."""
    size = len(top.mean)
    white = rng.standard_normal((_RAYS, size))
    rays = top.shape.color(white * math.sqrt(size) / np.linalg.norm(white, axis=1, keepdims=True))
    points = top.mean + _DISTANCES[:, None, None] * rays
    log_ps = search.log_density(points.reshape(-1, size)).reshape(len(_DISTANCES), _RAYS)
    shells = special.logsumexp(log_ps, axis=1) + size * np.log(_DISTANCES)
    floors = np.minimum.accumulate(shells)
    has_risen = (shells > floors + 1) & (floors < shells[0] - 1)
    return bool((has_risen & (shells > shells[0] - _DEPTH - 2 * size)).any())
