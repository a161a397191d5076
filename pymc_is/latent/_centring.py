"""Find where the global variables lie, and centre the fit to the latent ones there."""

import numpy as np

from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.mixtures._student_t import Component
from pymc_is.core.mixtures._transport import Composition
from pymc_is.core.modes._laplace import SmoothPeak, find_peak
from pymc_is.core.modes._mode_search import TransportedSearch
from pymc_is.core.proposals._adaptive_proposal import truncated
from pymc_is.latent._conditional import Correction
from pymc_is.latent._estimators import Effort
from pymc_is.latent._marginal import Anchors, MarginalModel
from pymc_is.latent._nodes import Unsuitable

#: The most rounds in a centring, the most centrings, and the steps of L-BFGS between two.
_ROUNDS, _CLIMBS, _STEPS = 8, 16, 12
#: The antithetic pairs over which derivatives are averaged, and the variance of the log weights
#: below which there is no need.
_PAIRS, _GOOD_VARIANCE = 32, 0.2
#: The draws that place anchors, their spread for each point of the rim, and the most axes.
_PILOT, _WIDTH, _MOST_AXES = 512, 0.35, 4
#: The sd of the log weights beyond which a start is not worth improving.
_HOPELESS = 1e4


def _started_at(marginal: MarginalModel, point: Array) -> MarginalModel:
    """Start Newton's method from the mode at `point`. A first climb may need several rounds."""
    for _ in range(0 if marginal.is_exact else _ROUNDS):
        before, patient = marginal.start, marginal.using(effort=Effort(tolerance=1e-6))
        mode = patient.integrated(point[None], np.full(1, 0.5)).mode[0]
        marginal = marginal.using(start=mode if np.isfinite(mode).all() else before)
        if np.allclose(marginal.start, before, 1e-3, 1e-3):
            break
    return marginal


def _centred_at(
    marginal: MarginalModel, point: Array, rng: Rng, is_anchor: bool = False
) -> MarginalModel:
    """Centre the fit at `point`, on the normal that maximises the evidence lower bound if need be.

    That normal's slope and curvature are means over its own draws. In many dimensions the mode can
    be far from the mass, as when abilities shrink and discriminations grow along a ridge.
    """
    climbed_far = _started_at(marginal, point)
    if marginal.integrator.method != "annealing":
        return climbed_far
    white = rng.standard_normal((_PAIRS, len(marginal.start)))
    white, keys = np.vstack([white, -white]), rng.random(_PAIRS)

    def log_weights(tried: MarginalModel) -> Array:
        plain = tried.using(effort=Effort(newton=1))
        return plain.terms(np.tile(point, (_PAIRS, 1)), 1, keys)[:, -1]

    best, first = climbed_far, log_weights(climbed_far)
    if first.var() < _GOOD_VARIANCE:
        return best
    near = marginal.using(start=marginal.integrated(point[None], np.full(1, 0.5)).mode[0])
    other = log_weights(near)
    if other.mean() > first.mean():  # the climb ran off along a ridge
        best, first = near, other
    alive = first[first > -np.inf]
    if not (is_anchor or (len(alive) and alive.std() + 1e-9 * abs(alive.mean()) < _HOPELESS)):
        raise Unsuitable("Newton's method did not find their mode")
    marginal = best
    bound, step = first.mean(), 0.9
    for _ in range(2 * _ROUNDS):
        if best is marginal:
            aim = best.integrator.averaged(point, best.start, best.correction, white)
        pairs = zip(best.correction, aim, strict=True)
        correction = Correction(*(old + step * (new - old) for old, new in pairs))
        marginal = _started_at(best.using(correction=correction), point)
        gain = log_weights(marginal).mean() - bound
        if gain > 0:
            best, bound = marginal, bound + gain
        else:
            step /= 3
        if abs(gain) < 0.03 or step < 0.05:
            break
    return best


def anchored(marginal: MarginalModel, rim: Array, rng: Rng, threads: int) -> MarginalModel:
    """Centre the fit anew in the middle of the posterior, and along its longest axes.

    Those come from weighted draws within the `rim`, as the curvature at the peak misses ridges.
    """
    middle = rim.mean(axis=0)
    root = np.linalg.qr((rim - middle) * _WIDTH, mode="r")
    white = rng.standard_normal((_PILOT, len(root)))
    log_target = marginal.terms(middle + white @ root, threads).sum(axis=1)
    log_weight = finite_or_zero(log_target) + np.square(white).sum(axis=1) / 2
    if not (log_weight > -np.inf).any():
        return marginal
    weight = truncated(log_weight)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(white.T, aweights=weight, ddof=0)))
    steps = (np.sqrt(variances.clip(0)) * axes).T[::-1][:_MOST_AXES]
    offsets = np.vstack([0 * steps[0], 1.2 * steps[0], -1.2 * steps[0], 2.2 * steps, -2.2 * steps])
    points = middle + (weight @ white + offsets) @ root
    fits = [_centred_at(marginal.using(anchors=None), point, rng, True) for point in points]
    parts = zip(*((each.start, *each.correction) for each in fits), strict=True)
    starts, *corrections = (np.array(np.broadcast_arrays(*part)) for part in parts)
    columns = (x.reshape(len(points), -1) for x in corrections)
    return marginal.using(anchors=Anchors(points, starts, Correction(*columns)))


def at_peak(
    smooth: MarginalModel, search: TransportedSearch, starts: Array, rng: Rng, climbs: int = _CLIMBS
) -> tuple[MarginalModel, SmoothPeak | None]:
    """Return the model centred at the peak above the first of `starts`, and that peak if any.

    Far from its centre an estimate can rise without bound, and lead the climb astray. Laplace's
    approximation is less precise, but needs no centre, and so it then takes over.
    """
    try:
        return _climbed_in_turns(smooth, search, starts, rng, climbs)
    except Unsuitable:
        search.target = smooth
        peak, is_smooth = find_peak(search, starts[search.log_density(starts).argmax()])
        if not is_smooth:
            raise
    point = Composition(search.maps).inverse(peak.component.mean[None])[0]
    return _centred_at(smooth, point, rng), peak


def _climbed_in_turns(
    smooth: MarginalModel, search: TransportedSearch, starts: Array, rng: Rng, climbs: int
) -> tuple[MarginalModel, SmoothPeak | None]:
    """Climb and centre in turns, since an estimate holds only near its centre."""

    def centred(point: Array) -> MarginalModel:
        moved = _centred_at(smooth, Composition(search.maps).inverse(point[None])[0], rng)
        # One step has the slope of the evidence lower bound, and is smooth where more are not.
        is_coupled = moved.integrator.method == "annealing"
        search.target = moved.using(effort=moved.effort._replace(newton=1)) if is_coupled else moved
        return moved

    point = starts[0]
    smooth = centred(point)
    if not smooth.size or smooth.discrete.any():
        return smooth, None
    if smooth.is_exact:
        peaks = (find_peak(search, start) for start in starts)
        return smooth, next((peak for peak, is_smooth in peaks if is_smooth), None)
    shape, moved, stretch = search.widths(point), np.zeros(len(point)), 1.0
    for _ in range(climbs):
        ends = search.maximize(point[None], shape, _STEPS)[0]
        if not len(ends):
            return smooth, None
        # Taking turns can creep. While each step is much like the last, go further than it does.
        before, moved = shape.whiten(moved), ends[0] - point
        is_creeping = np.linalg.norm(shape.whiten(moved) - before) < 0.6 * np.linalg.norm(before)
        stretch = min(2 * stretch, 8) if is_creeping else 1
        point = point + stretch * moved
        smooth = centred(point)
        found = search.curvature(point, shape, 0.25)
        shape = found[0] if found else search.widths(point)
        if np.linalg.norm(shape.whiten(moved)) < 0.5:
            break
    search.target = smooth
    return smooth, SmoothPeak(Component(point, shape), float(search.log_density(point[None])[0]))
