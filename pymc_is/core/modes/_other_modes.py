"""The modes to which some starts lead, apart from that of some draws."""

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.core.mixtures._covariance import ShapeMatrix, diagonal
from pymc_is.core.modes._mode_search import ModeSearch

#: The guessed seconds for the climbs, their steps, and the fewest and most of them.
_CLIMBING, _STEPS, _CLIMBS = 0.1, 40, (4, 24)
#: The most other modes. One is apart if it is so many sds away in some coordinate.
_MOST_MODES, _APART = 4, 4.0
#: The probes of the curvature at a point, their length in sds, and the most that they can tell.
_PROBES, _PROBE_STEP, _SHARPEST = 3, 1e-3, 1e8


def affordable_climbs(search: ModeSearch) -> int:
    """Return from how many starts to climb."""
    seconds = _STEPS * (3 if search.exact else 2 * search.size + 1) * search.target.seconds
    return int(np.clip(_CLIMBING / seconds, *_CLIMBS))


def far_apart(points: Array, count: int) -> Array:
    """Choose points by farthest-first traversal, so that each cluster has one however small."""
    scaled = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-150)
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distance = np.minimum(distance, np.abs(scaled - scaled[chosen[-1]]).max(axis=1))
        chosen.append(int(distance.argmax()))
    return points[chosen]


def least_widths(search: ModeSearch, points: Array, spread: Array, rng: Rng) -> ShapeMatrix:
    """Narrow a `spread` to the sharpest curvature at any of the points, by random probes.

    A climb in wider units could leave a narrow mode, and make up for that in other coordinates.
    """
    free, shape = ~search.target.discrete, diagonal(spread[~search.target.discrete])
    probes = np.repeat(points, _PROBES, axis=0)
    probes[:, free] += shape.color(_PROBE_STEP * rng.choice([-1, 1], (len(probes), search.size)))
    with np.errstate(all="ignore"):
        slopes = search.gradient(probes, shape)[1].reshape(len(points), _PROBES, -1)
        changes = slopes - search.gradient(points, shape)[1][:, None]
    curvature = np.abs(changes).mean(axis=1).max(axis=0) / _PROBE_STEP
    return diagonal(spread[free] / np.sqrt(curvature.clip(1, _SHARPEST)))


def other_modes(
    search: ModeSearch, draws: Array, starts: Array, units: ShapeMatrix | None = None
) -> tuple[Array, Array]:
    """Return the end of a climb from the first draw, and the highest that lie apart from it.

    Their mass is not judged, and they need not be peaks. The default `units` are the draws' sds.
    """
    target, sd = search.target, draws.std(axis=0) + 1e-150
    starts = np.vstack([draws[0], starts[np.isfinite(starts).all(axis=1)]])
    with np.errstate(all="ignore"):
        units = units or diagonal(sd[~target.discrete])
        ends, heights = search.maximize(starts, units, _STEPS + target.size // 4)
    found = ends[:1]
    for end in ends[np.argsort(-heights)]:
        if (np.abs(found - end) / sd).max(axis=1).min() > _APART and len(found) <= _MOST_MODES:
            found = np.vstack([found, end])
    return ends[0] if len(ends) else draws[0], found[1:]
