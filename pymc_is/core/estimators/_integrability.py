"""A check that a target with an improper prior has a finite integral.

No sampler can tell: it reports the mass that it has seen. So the density is followed outwards along
rays from the particles. If it falls no faster than one over the distance, the integral is infinite.
"""

import numpy as np

from pymc_is.core._protocols import Array, Target
from pymc_is.core._rounding import resolved_log_density
from pymc_is.core._thresholds import MIN_DECAY_POWER
from pymc_is.core.mixtures._covariance import diagonal
from pymc_is.core.modes._mode_search import ModeSearch

_RAYS = 8
_MOST_RIDGED = 500
#: The farthest a transformed coordinate is taken: its exponential must still square.
_FARTHEST_LOG = 150.0


def non_integrable(target: Target, points: Array, suspect: Array, threads: int = 1) -> Array:
    """Return the `suspect` coordinates along which the density does not decay.

    `points` are equally weighted draws from the target, and `suspect` holds indices.
    """
    size, centre = target.size, np.median(points, axis=0)
    with np.errstate(all="ignore"):
        spread = np.maximum(np.median(np.abs(points - centre), axis=0), 1e-12)
        reach = np.abs(points[:, suspect]).max(axis=0)
        found = reach > np.where(target.transformed[suspect], 2 * _FARTHEST_LOG, 1e100)
        starts = points[:: max(len(points) // _RAYS, 1)][:_RAYS]
        far = np.where(target.transformed, _FARTHEST_LOG, 1e9 * spread)
        for index, column in enumerate(suspect):
            ray = np.zeros(size)
            ray[column] = far[column]
            found[index] |= _persists(target, starts, ray, threads)
        if 1 < len(suspect) <= _MOST_RIDGED and not found.any():
            line, widths = _ridge(target, points, suspect, threads)
            ray = np.zeros(size)
            ray[suspect] = line * widths
            ray *= min(1e5, 40 / np.abs(ray[target.transformed]).max(initial=1e-300))
            if _persists(target, starts, ray, threads):
                found = np.abs(line) > 0.01
    return suspect[found]


def _ridge(target: Target, points: Array, suspect: Array, threads: int) -> tuple[Array, Array]:
    """Return the direction that no gradient has a part in, and the widths that are its units."""
    search = ModeSearch(target, threads)
    near = np.argsort(np.abs(points).max(axis=1))[: 20 + 2 * len(suspect)]  # least rounding
    widths = np.minimum(search.widths(points[near[0]]).color(np.ones((1, target.size)))[0], 1e6)
    slopes = search.gradient(points[near], diagonal(widths), 1e-2)[1][:, suspect]
    return np.linalg.svd(slopes)[2][-1], widths[suspect]


def _persists(target: Target, starts: Array, ray: Array, threads: int) -> bool:
    """Say whether density times distance fails to fall, far out along either end of `ray`."""
    lengths = np.array([0, 0.25, 1, -0.25, -1])
    points = starts + lengths[:, None, None] * ray
    log_p = resolved_log_density(target, points.reshape(-1, len(ray)), threads)
    log_p = log_p.reshape(len(lengths), -1)
    near, far = log_p[1::2], log_p[2::2]
    steady = (far > log_p[0] - 1e4) & (far - near > -MIN_DECAY_POWER * np.log(4))
    return bool((steady.mean(axis=1) > 0.5).any())
