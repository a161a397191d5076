"""Find all the modes of each block or chain, and tabulate them for a `Grid`.

The table depends on where the global variables lie, and that depends on the table. So the two take
turns. No draw made here enters an estimate.
"""

from contextlib import suppress

import numpy as np

from pymc_is.core._particles import draw_weighted, finite_or_zero
from pymc_is.core._protocols import Array, Proposal, Rng
from pymc_is.core._thresholds import MAX_RIM_VARIANCE
from pymc_is.core.mcmc._path import next_temperature
from pymc_is.core.mixtures._covariance import from_root
from pymc_is.core.mixtures._defensive import DefensiveMixture
from pymc_is.core.mixtures._student_t import Component, StudentTMixture
from pymc_is.core.modes._laplace import SmoothPeak
from pymc_is.core.modes._mode_search import TransportedSearch
from pymc_is.core.weights._log_weights import normalize
from pymc_is.core.weights._resampling import resample
from pymc_is.latent._centring import at_peak
from pymc_is.latent._efforts import efforts, scanning_effort, smooth_effort
from pymc_is.latent._guards import TRIED, Probes, inner_variances, scattered_climbs, too_noisy
from pymc_is.latent._marginal import MarginalModel
from pymc_is.latent._nodes import Unsuitable
from pymc_is.latent._table import Table, table_around
from pymc_is.latent._tuning import ModeShape, Prepared, retuned, screened
from pymc_is.model.prior._redraw import redrawn

#: The most turns, and the share of a turn's draws that tempering leaves effective.
_MOST_TURNS, _ESS_FRACTION = 10, 0.25
#: The seconds for one evaluation while the global variables are sought, and for a scan.
_SEEKING, _SCANNING = 3e-4, 0.04
#: How much wider than its draws the next proposal is, and the prior's draws for a first table.
_INFLATION, _SEEDS = 1.4, 64
#: The cells of a table, and the fine scans that first fill it.
_CELLS, _FIRST_SCANS = 192, 2
#: Steps of the log of a scale, and the fall of the log density at which its mass ends.
_ALONG_SCALES, _RIM_FALL = np.array([0.7, 1.4, 2.1, 3.0, 4.0, 6.0]), 5.0


def prepare_grid(
    marginal: MarginalModel, prior: Proposal, rng: Rng, threads: int, leads: Array
) -> Prepared:
    """Tune a marginal model to integrate on a grid, or raise `Unsuitable`.

    `leads` are points of the whole model, where the mass is known to be.
    """
    with np.errstate(all="ignore"):
        marginal, points, peak = _roughly(marginal, prior, rng, threads)
        known = leads[:: 1 + len(leads) // 64]
        points = np.vstack([points, known[:: 1 + len(known) // TRIED, marginal.is_global]])
        first = _first_table(marginal, points, known, rng, threads)
        marginal = marginal.using(table=first, first_table=first, salt=int(rng.integers(2**52)))
        for _ in range(_FIRST_SCANS):
            marginal = _refitted(marginal, points, rng, threads, is_fine=True)
        proposal = DefensiveMixture([peak.mixture, prior], [1, 1]) if peak else prior
        marginal, draws, mixture = _sought(marginal, proposal, rng, threads)
        draws = np.vstack([draws, known[:, marginal.is_global]])
        probes = _probes(draws, marginal)
        far = _far_along_scales(marginal, probes.typical, rng, threads)
        probes = probes._replace(rim=np.vstack([probes.rim, far]))
        ready = retabulated(marginal, (mixture, ()) if mixture else None, probes, rng, threads)
        noise = inner_variances(ready.marginal, Probes(probes.typical, far), rng, threads)[1]
    if noise > MAX_RIM_VARIANCE:
        raise Unsuitable(f"{too_noisy(noise)} where a scale is small")
    return ready


def _far_along_scales(marginal: MarginalModel, typical: Array, rng: Rng, threads: int) -> Array:
    """Return the last point that has mass at each end of each scale, and of all together.

    An estimate that does not suit a scale is too low there. So the higher of two counts: that from
    Laplace's method, which follows a narrow mode, and that of the finest grid, for long tails.
    """
    axes = np.eye(marginal.size)[marginal.transformed]
    if len(axes) > 1:  # the data may fix only their ratios, as for the two shapes of a beta
        axes = np.vstack([axes, axes.sum(axis=0)])
    rays, centre = np.vstack([-axes, axes]), np.median(typical, axis=0)
    points = centre + rays[:, None] * _ALONG_SCALES[:, None]
    if not len(rays):
        return typical[:0]
    rough = marginal.using(table=None)
    rough = rough.using(effort=sorted(efforts(rough), key=rough.seconds_for)[2])
    fine = marginal.using(effort=max(efforts(marginal), key=marginal.seconds_for))
    flat = points.reshape(-1, marginal.size)
    found = np.max([finite_or_zero(x.terms(flat, threads).sum(axis=1)) for x in (rough, fine)], 0)
    level = np.median(marginal.terms(typical, threads).sum(axis=1))
    has_mass = found.reshape(points.shape[:2]) > level - _RIM_FALL
    last = len(_ALONG_SCALES) - 1 - has_mass[:, ::-1].argmax(axis=1)
    return points[np.arange(len(rays)), last][has_mass.any(axis=1)]


def retabulated(
    marginal: MarginalModel, shape: ModeShape | None, probes: Probes, rng: Rng, threads: int
) -> Prepared:
    """Fit the table to `probes`, and choose the number of nodes there."""
    marginal = _refitted(marginal, np.vstack(probes), rng, threads, is_fine=True)
    return retuned(marginal, shape, probes, rng, threads)


def _probes(draws: Array, marginal: MarginalModel) -> Probes:
    probes = Probes.of(draws, marginal.discrete)
    return Probes(probes.typical[:: len(probes.typical) // TRIED], probes.rim[: 2 * TRIED])


def _roughly(
    marginal: MarginalModel, prior: Proposal, rng: Rng, threads: int
) -> tuple[MarginalModel, Array, SmoothPeak | None]:
    """Return the model centred by Laplace's method, a few global points, and any peak it shows."""
    smooth = marginal.using(effort=smooth_effort(marginal))
    search = TransportedSearch(smooth.using(effort=smooth.effort._replace(spread=1)), threads, ())
    drawn, log_ps = screened(search, prior, rng, smooth.seconds)
    best = drawn[np.argsort(-log_ps)]
    points, peak = np.vstack([drawn[: TRIED // 2], best[: TRIED // 2]]), None
    with suppress(Unsuitable):
        smooth, peak = at_peak(smooth, search, best[:3], rng, climbs=3)
    if peak:
        points = np.vstack([points[::2], peak.mixture.draw(rng, TRIED // 2).points])
    return smooth, points, peak


def _first_table(
    marginal: MarginalModel, points: Array, leads: Array, rng: Rng, threads: int
) -> Table:
    """Cover the ends of climbs, draws of the prior and `leads`, at several widths."""
    modes, ends = scattered_climbs(marginal, points, rng, threads)[1:]
    whole = np.zeros((_SEEDS, marginal.joint.size))
    whole[:, marginal.is_global] = np.resize(points, (_SEEDS, marginal.size))
    fresh = redrawn(marginal.joint, whole, marginal.plan.names, rng)
    samples = [modes, np.vstack([modes, ends])]
    for each in (leads, whole[:0] if fresh is None else fresh):
        samples += [marginal.integrator.coordinates(each)] if len(each) else []
    centres, widths = [], []
    for sample in samples:
        sample = sample[np.isfinite(sample).all(axis=1)]
        if len(sample):
            low, middle, high = np.quantile(sample, [0.1, 0.5, 0.9], axis=0)
            centres.append(middle)
            widths.append((high - low) / 2)
    if not centres:
        raise Unsuitable("neither a climb nor the prior gave values of them")
    # Other coordinates, and mirror images, show where else a coordinate may lie.
    overall = np.full(len(centres[0]), np.quantile(np.abs(centres[0] - np.median(centres[0])), 0.9))
    centres += [centres[0], centres[0], -centres[0]]
    widths += [overall, 4 * overall, overall + widths[0]]
    least = 1e-3 * np.median(widths) + 1e-100
    return table_around(np.array(centres), np.maximum(widths, least), _CELLS)


def _refitted(
    marginal: MarginalModel, points: Array, rng: Rng, threads: int, is_fine: bool = False
) -> MarginalModel:
    """Scan with many nodes at as many of `points` as are cheap, and fit the table to the mass."""
    assert marginal.table is not None and marginal.first_table is not None
    scanning = marginal.using(effort=scanning_effort(marginal.integrator.grid, is_fine))
    count = int(np.clip(_SCANNING / scanning.seconds, 6, 48))
    points = np.resize(rng.permutation(points), (count, marginal.size))
    mass = scanning.cell_masses(points, rng.random(count), threads) / count
    return marginal.using(
        table=marginal.table.refitted(mass, scanning.effort.draws, marginal.first_table)
    )


def _sought(
    marginal: MarginalModel, proposal: Proposal, rng: Rng, threads: int
) -> tuple[MarginalModel, Array, StudentTMixture | None]:
    """Find the global variables by population Monte Carlo, and let the table follow them.

    Returns rough draws of them and, unless some are discrete, a Student-t at those.
    """
    affordable = [x for x in efforts(marginal) if marginal.seconds_for(x) < _SEEKING]
    marginal = marginal.using(
        effort=max(affordable, key=lambda x: x.draws, default=next(efforts(marginal)))
    )
    count, mixture = 56 + 8 * marginal.size, None
    for _ in range(_MOST_TURNS):
        drawn = draw_weighted(marginal, proposal, rng, count * (1 if mixture else 2), threads)
        alive = drawn.log_weight > -np.inf
        if alive.sum() < 4:
            raise Unsuitable("their integral on a grid came out as zero at nearly every draw")
        points, log_weight = drawn.particles.points[alive], drawn.log_weight[alive]
        power = next_temperature(log_weight, 0.0, _ESS_FRACTION)
        weight = normalize(power * log_weight)
        draws = points[resample(rng, weight, 256)]
        if marginal.discrete.any():
            return _refitted(marginal, draws, rng, threads), draws, None
        before, mixture = mixture, _student_t(points, weight, marginal.discrete)
        if before and (power == 1 or _is_settled(before, mixture)):
            break
        marginal = _refitted(marginal, draws, rng, threads)
        mean, shape, _ = mixture.components[0]
        wider = (Component(mean, shape.times(_INFLATION)),)
        proposal = StudentTMixture(wider, np.ones(1), 6.0, marginal.discrete)
    assert mixture is not None
    return marginal, mixture.draw(rng, 256).points if power < 1 else draws, mixture


def _student_t(points: Array, weight: Array, discrete: Array) -> StudentTMixture:
    mean = weight @ points
    covariance = np.atleast_2d(np.cov(points.T, aweights=weight, ddof=0))
    covariance += np.diag(0.02 * np.diag(covariance) + 1e-24 * (1 + mean**2))
    component = Component(mean, from_root(np.linalg.cholesky(covariance).T))
    return StudentTMixture((component,), np.ones(1), 12.0, discrete)


def _is_settled(before: StudentTMixture, after: StudentTMixture) -> bool:
    """Say whether a turn has neither moved the fit nor shrunk it, as when noise limits the ESS."""
    (old_mean, old, _), (mean, new, _) = before.components[0], after.components[0]
    shift = np.square(new.whiten(mean - old_mean)).mean()
    return bool(shift < 0.25 and abs(new.log_det - old.log_det) < 0.2 * len(mean))
