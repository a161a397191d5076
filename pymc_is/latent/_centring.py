"""Find where the global variables lie, and centre the fit to the latent ones there."""

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.core.mixtures._laplace import SmoothPeak, climbed
from pymc_is.core.mixtures._mode_search import TransportedSearch
from pymc_is.core.mixtures._student_t import Component
from pymc_is.core.mixtures._transport import carried_back
from pymc_is.latent._conditional import Correction
from pymc_is.latent._estimators import Effort
from pymc_is.latent._marginal import MarginalModel

#: The most rounds in a centring, the most centrings, and the steps of L-BFGS between two.
_ROUNDS, _CLIMBS, _STEPS = 8, 16, 12
#: The antithetic pairs over which derivatives are averaged, and the variance of the log weights
#: below which there is no need.
_PAIRS, _GOOD_VARIANCE = 32, 0.2


def _started_at(marginal: MarginalModel, point: Array) -> MarginalModel:
    """Start Newton's method from the mode at `point`. A first climb may need several rounds."""
    for _ in range(0 if marginal.is_exact else _ROUNDS):
        before, patient = marginal.start, marginal.using(effort=Effort(tolerance=1e-6))
        mode = patient.integrated(point[None], np.full(1, 0.5)).mode[0]
        marginal = marginal.using(start=mode if np.isfinite(mode).all() else before)
        if np.allclose(marginal.start, before, 1e-3, 1e-3):
            break
    return marginal


def _centred_at(marginal: MarginalModel, point: Array, rng: Rng) -> MarginalModel:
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
    if (other := log_weights(near)).mean() > first.mean():  # the climb ran off along a ridge
        best, first = near, other
    marginal = best
    bound, step = first.mean(), 0.9
    for _ in range(2 * _ROUNDS):
        if best is marginal:
            aim = best.integrator.averaged(point, best.start, best.correction, white)
        pairs = zip(best.correction, aim, strict=True)
        correction = Correction(*(old + step * (new - old) for old, new in pairs))
        marginal = _started_at(best.using(correction=correction), point)
        if (gain := log_weights(marginal).mean() - bound) > 0:
            best, bound = marginal, bound + gain
        else:
            step /= 3
        if abs(gain) < 0.03 or step < 0.05:
            break
    return best


def at_peak(
    smooth: MarginalModel, search: TransportedSearch, starts: Array, rng: Rng
) -> tuple[MarginalModel, SmoothPeak | None]:
    """Return the model centred at the peak above the first of `starts`, and that peak if any.

    An estimate holds only near its centre, so climbing and centring take turns.
    """

    def centred(point: Array) -> MarginalModel:
        moved = _centred_at(smooth, carried_back(search.maps, point[None])[0], rng)
        # One step has the slope of the evidence lower bound, and is smooth where more are not.
        is_coupled = moved.integrator.method == "annealing"
        search.target = moved.using(effort=moved.effort._replace(newton=1)) if is_coupled else moved
        return moved

    point = starts[0]
    smooth = centred(point)
    if not smooth.size or smooth.discrete.any():
        return smooth, None
    if smooth.is_exact:
        return smooth, next(filter(None, (climbed(search, start) for start in starts)), None)
    shape = search.widths(point)
    for _ in range(_CLIMBS):
        if not len(ends := search.maximize(point[None], shape, _STEPS)[0]):
            return smooth, None
        moved, point = ends[0] - point, ends[0]
        smooth = centred(point)
        found = search.curvature(point, shape, 0.25)
        shape = found[0] if found else search.widths(point)
        if np.linalg.norm(shape.whiten(moved)) < 0.5:
            break
    search.target = smooth
    return smooth, SmoothPeak(Component(point, shape), float(search.log_density(point[None])[0]))
