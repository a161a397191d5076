"""Carry the integral on to scales that are too small for floating point.

Under a vague prior, much of the posterior can lie where a scale is 1e-20 of the values that it
spreads. No float holds such offsets, and the integral breaks down there. But long before that it
has stopped changing. So beyond a limit on that plateau, it is taken at the limit.
"""

import numpy as np

from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Rng
from pymc_is.core._thresholds import MAX_PLATEAU_SLOPE
from pymc_is.latent._marginal import MarginalModel

#: The distances along an axis that are tried, and the one that shows whether it is worth trying.
_DISTANCES = np.r_[np.arange(0.0, 40, 1.5), np.geomspace(40, 1600, 12)]
_GLANCE = 10.0
#: How far the log density may have fallen there, and where the integral breaks down, to matter.
_GLANCE_FALL, _NEGLIGIBLE_FALL = 7.5, 12.0
#: A change of the log integral that ends a plateau, and the fewest steps in one.
_BREAK, _FEWEST_STEPS = 0.05, 2
#: The distances by which a limit is moved in, and the one that it keeps from a breakdown.
_RETREATS, _CLEARANCE = np.arange(0.0, 30, 1.5), 1.5
#: Floats are strained if this relative step of the latent values bends the log density so much.
#: A factor of the precision squares their ratio to a scale, and so gives out near 1e7.
_NUDGE, _LEAST_BEND = 1e-6, 1e-3
#: Beyond this a transformed coordinate may itself overflow, or be rounded onto its bound.
_EXTREME = 30.0


def with_plateaus(marginal: MarginalModel, points: Array, rng: Rng, threads: int) -> MarginalModel:
    """Return the model with a limit on each axis that needs one.

    A plateau can lie round a bend, as where the steps of a walk take over from its noise. So each
    axis is followed from that one of the typical `points` from which it stays highest.
    """
    axes = np.eye(marginal.size)[marginal.transformed]
    rays = np.vstack([-axes, axes])
    if marginal.integrator.conditional is None or marginal.table or not len(rays):
        return marginal
    origins = np.where(rays[:, None] == 0, points, np.median(points, axis=0))
    falls = _falls(marginal, points, origins + _GLANCE * rays[:, None], threads)
    limits = marginal.joint_limits[:, marginal.is_global]
    for ray, starts, fall in zip(rays, origins, falls, strict=True):
        side, column = int(ray.sum() > 0), np.abs(ray).argmax()
        if np.isfinite(limits[side, column]) or not fall.min() < _GLANCE_FALL:
            continue
        origin = starts[fall.argmin()]
        distance = _plateau_end(marginal, origin, ray, rng, threads)
        if distance is not None:
            limits[side, column] = (origin + distance * ray)[column]
    return marginal.using(limits=limits) if np.isfinite(limits).any() else marginal


def _falls(marginal: MarginalModel, points: Array, ends: Array, threads: int) -> Array:
    """Return how far each of the ``(ray, point)`` `ends` lies below the best of `points`.

    Where the integral has given out, it is taken to be that of the point.
    """
    terms = marginal.terms(np.vstack([points, *ends]), threads)
    terms = terms.reshape(len(ends) + 1, len(points), -1)
    prior, whole = terms[..., :-1].sum(axis=2), terms.sum(axis=2)
    heights = np.where(np.isfinite(whole), whole, prior + terms[0, :, -1])
    return finite_or_zero(heights[0]).max() - finite_or_zero(heights[1:])


def _plateau_end(
    marginal: MarginalModel, point: Array, ray: Array, rng: Rng, threads: int
) -> float | None:
    """Return how far along `ray` the integral is still flat, if rounding then hides some mass."""
    points = point + _DISTANCES[:, None] * ray
    first, second = (
        marginal.terms(points, threads, np.full(len(points), key)) for key in rng.random(2)
    )
    integral, other = finite_or_zero(first[:, -1]), finite_or_zero(second[:, -1])
    is_flat = np.abs(np.diff(integral)) < MAX_PLATEAU_SLOPE
    runs = np.convolve(is_flat, np.ones(_FEWEST_STEPS, int), "valid") == _FEWEST_STEPS
    if not runs.any():
        return None
    start = int(runs.argmax())
    change = np.abs(integral - integral[start])
    is_broken = ~(change < _BREAK) & (np.arange(len(points)) > start)
    if not is_broken.any():
        return None
    broken = int(is_broken.argmax())
    # A real feature of the likelihood is the same under both keys, and rounding is not.
    noise = np.abs(integral - other - (integral - other)[start])[broken : broken + 2]
    if (noise < 0.01 * _BREAK).all():
        return None
    is_extreme = abs(points[broken] @ ray) > _EXTREME
    if not (is_extreme or _strains_floats(marginal, points[broken - 1 : broken + 1], rng)):
        return None
    prior = first[:, :-1].sum(axis=1)
    if (
        prior[broken - 1] + integral[start]
        < finite_or_zero(first.sum(axis=1))[:broken].max() - _NEGLIGIBLE_FALL
    ):
        return None
    last = np.flatnonzero(is_flat[:broken])[-1]
    return float(_DISTANCES[max(last, start + 1)])


def _strains_floats(marginal: MarginalModel, points: Array, rng: Rng) -> bool:
    """Say whether the latent values at some of `points` are far larger than their spread.

    If not, a noisy end of a plateau is a real feature with the estimate's own noise on it.
    """
    joint, drawing = marginal.joint, marginal.using(effort=marginal.effort._replace(spread=1))
    whole = drawing.complete(points, rng.random(len(points)))[0]
    whole = whole[np.isfinite(whole).all(axis=1)]
    is_moved = ~(marginal.is_global | joint.discrete)
    step = _NUDGE * (np.abs(whole) + joint.transformed) * is_moved
    step *= rng.standard_normal(step.shape)
    terms = joint.terms(np.vstack([whole - step, whole, whole + step]))
    below, middle, above = np.split(terms.sum(axis=1), 3)
    return bool((np.abs(below + above - 2 * middle) > _LEAST_BEND).any())


def within_resolution(
    marginal: MarginalModel, points: Array, rng: Rng, threads: int
) -> MarginalModel:
    """Move each limit in, until floats resolve the integral there for all of `points`.

    Where they give out depends on the other variables, such as the size of a location.
    """
    if marginal.limits is None:
        return marginal
    limits = marginal.limits.copy()
    for side, column in np.argwhere(np.isfinite(limits)):
        outward = 1 if side else -1
        for value in limits[side, column] - outward * _RETREATS:
            further = value + outward * _CLEARANCE
            if not _breaks_down(marginal, points, column, further, rng, threads):
                limits[side, column] = value
                break
    return marginal.using(limits=limits)


def is_unresolved(marginal: MarginalModel, points: Array, rng: Rng, threads: int) -> bool:
    """Say whether the integral breaks down when one of `points` is moved to a limit.

    The draws of a run cannot show that, since none is kept there.
    """
    limits = marginal.limits
    return limits is not None and any(
        _breaks_down(marginal, points, column, limits[side, column], rng, threads)
        for side, column in np.argwhere(np.isfinite(limits))
    )


def _breaks_down(
    marginal: MarginalModel, points: Array, column: int, value: float, rng: Rng, threads: int
) -> bool:
    """Say whether the integral is lost at some of `points` if a coordinate takes this `value`."""
    points = marginal.held(points)
    moved, keys = points.copy(), rng.random(len(points))
    moved[:, column] = value
    # Only a draw shows what floats cannot resolve. Laplace's approximation does not.
    unlimited = marginal.using(limits=None, effort=marginal.effort._replace(spread=1))
    before, after = (unlimited.terms(x, threads, keys)[:, -1] for x in (points, moved))
    return bool((np.isfinite(before) & ~np.isfinite(after)).any())


def is_off_plateau(marginal: MarginalModel, points: Array, rng: Rng, threads: int) -> bool:
    """Say whether the integral still changes at the limits, for those of `points` beyond them."""
    held = marginal.held(points)
    is_beyond = (held != points).any(axis=1)
    if not is_beyond.any():
        return False
    held, keys = held[is_beyond], rng.random(is_beyond.sum())
    inward = held + np.sign(held - points[is_beyond])
    at_limit, inside = (marginal.terms(x, threads, keys)[:, -1] for x in (held, inward))
    return not abs(np.sum(at_limit - inside)) < 10 * MAX_PLATEAU_SLOPE * len(points)
