"""Jumps to the modes that the fit of a nearby model had. A search from the prior may miss them."""

from collections.abc import Iterator

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.core.audit._jumps import Jump, translation
from pymc_is.core.audit._subject import AuditedModel, Panel
from pymc_is.core.mixtures._covariance import ShapeMatrix, diagonal
from pymc_is.core.modes._mode_search import LARGEST_SEARCH, ModeSearch, is_searchable
from pymc_is.core.modes._other_modes import affordable_climbs, far_apart, least_widths, other_modes


def to_earlier_modes(
    model: AuditedModel, panel: Panel, earlier: Array, rng: Rng, threads: int
) -> Iterator[Jump]:
    """Yield a jump to each other mode that a climb from the `earlier` draws leads to.

    Coordinates that they lack are NaN, and start from draws of the `panel`.
    """
    target, spread = model.target, panel.spread()
    is_known = ~np.isnan(earlier).any(axis=0)
    if not (is_known.any() and (is_searchable(target) or target.has_gradient)):
        return
    search = ModeSearch(target, threads, free=~target.discrete)
    chosen = far_apart(earlier[:, is_known], affordable_climbs(search))
    starts = rng.choice(panel.points, len(chosen))
    starts[:, is_known] = chosen
    units = least_widths(search, starts, spread, rng)
    home, others = other_modes(search, panel.points, starts, units)
    own = _shape_at(search, home, spread) if len(others) else None
    for other in others:
        is_far = np.abs(other - home) / spread >= 0.5 * np.max(np.abs(other - home) / spread)
        names = tuple(each.name for each in model.variables if is_far[each.columns].any())
        shifted = translation(names, other - home, spread)
        yield shifted
        if own and (theirs := _shape_at(search, other, spread)):
            yield _reshaped(shifted, ~target.discrete, home, own, theirs)


def _shape_at(search: ModeSearch, point: Array, spread: Array) -> ShapeMatrix | None:
    """Return the inverse Hessian at a peak, if it is one and is not too large."""
    if not 0 < search.size <= LARGEST_SEARCH:
        return None
    guess = diagonal(spread[~search.target.discrete]) if search.exact else search.widths(point)
    peak = search.curvature(point, guess)
    return peak and peak[0]


def _reshaped(
    shifted: Jump, free: Array, home: Array, own: ShapeMatrix, theirs: ShapeMatrix
) -> Jump:
    """Return the jump that first gives the draws about `home` the shape of the other mode."""

    def move(rng: Rng, points: Array) -> tuple[Array, float]:
        reshaped = points.copy()
        reshaped[:, free] = home[free] + theirs.color(own.whiten((points - home)[:, free]))
        return shifted.move(rng, reshaped)[0], theirs.log_det - own.log_det

    return shifted._replace(move=move)
