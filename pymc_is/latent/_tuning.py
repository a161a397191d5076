"""Make a plan ready: find where the global variables lie, and how hard to work on the rest.

No draw made here enters an estimate.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.core._events import Event, EventKind
from pymc_is.core._protocols import Array, Proposal, Rng
from pymc_is.core._thresholds import (
    MAX_NOISE,
)
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.mixtures._transport import Composition, Transport
from pymc_is.core.modes._known_mode import MeasuredTarget, OnlyMode
from pymc_is.core.modes._laplace import SmoothPeak, is_only_peak, least_explained, other_optima
from pymc_is.core.modes._mode_search import ModeSearch, TransportedSearch
from pymc_is.core.modes._survey import is_layered
from pymc_is.latent._centring import at_peak
from pymc_is.latent._efforts import efforts, smooth_effort
from pymc_is.latent._guards import (
    SEVERAL_MODES,
    TRIED,
    Probes,
    inner_variances,
    other_modes,
)
from pymc_is.latent._layers import cholesky_rows
from pymc_is.latent._marginal import MarginalModel
from pymc_is.latent._nodes import Unsuitable, listed
from pymc_is.latent._noise import has_long_tails, with_best_effort
from pymc_is.latent._plateaus import with_plateaus

#: So far below its peak, a fit to coupled values is too poor to tell a bump from a mode.
_DEPTH = 50.0
#: The attempts from the only mode, before tempering takes over.
_ATTEMPTS = 3
#: The seconds for screening the prior, and for searching for other modes.
_SCREENING, _SEARCHING = 0.02, 0.2


#: A mixture at a mode, and the maps to its coordinates.
ModeShape = tuple[StudentTMixture, Sequence[Transport]]


class Prepared(NamedTuple):
    """A marginal model that is ready, its mode if it has just one, and what was done."""

    marginal: MarginalModel
    mode: OnlyMode | None
    events: list[Event]

    @property
    def shape(self) -> ModeShape | None:
        """The shape of the mode."""
        return self.mode and (self.mode.mixture, self.mode.maps)


def prepare(
    marginal: MarginalModel,
    prior: Proposal,
    rng: Rng,
    threads: int,
    has_grid: bool = False,
) -> Prepared:
    """Tune a marginal model, or raise `Unsuitable` if its conditionals are poor.

    If it `has_grid` in reserve, any sign of several modes or of long tails is enough to leave the
    work to that.
    """
    if not marginal.is_exact and marginal.discrete.all():
        raise Unsuitable(
            "unless they are normal or discrete, a continuous variable must stay global"
        )
    smooth = marginal.using(effort=smooth_effort(marginal))
    with np.errstate(all="ignore"):
        maps = cholesky_rows(marginal)
        # Laplace's approximation can be far too high where it fails, and a draw from it cannot.
        search = TransportedSearch(
            smooth.using(effort=smooth.effort._replace(spread=1)), threads, maps
        )
        drawn, log_ps = screened(search, prior, rng, smooth.seconds)
        best = drawn[np.argsort(-log_ps)]
        smooth, peak = at_peak(smooth, search, best[:3], rng)
        near = _around(peak, search, rng) if peak else Probes(best[:TRIED], best[:0])
        probes = Probes(*(Composition(maps).inverse(points) for points in near))
        glances = math.ceil(_SCREENING / (2 * (marginal.size + 1) * smooth.seconds))
        smooth = with_plateaus(smooth, probes.typical[:glances], rng, threads)
        if smooth.limits is not None:
            search.target = smooth
        salted = smooth.using(salt=int(rng.integers(2**52)))
        is_doubtful = has_grid and not marginal.integrator.is_proved
        if is_doubtful and other_modes(salted, probes.typical, rng, threads).exist:
            raise Unsuitable(SEVERAL_MODES)
        count = int(np.clip(_SEARCHING / (50 * (marginal.size + 1) * smooth.seconds), 3, 16))
        promising = least_explained(peak, drawn, log_ps) if peak else best
        starts = np.vstack([promising[:count], drawn[:count]])
        marginal, variance = with_best_effort(salted, probes, rng, threads)
        if has_grid and has_long_tails(marginal, variance):
            raise Unsuitable("given the other variables, they reach far beyond their mode")
        is_alone = peak and _is_alone(search, peak, starts, marginal, rng)
    events = [_described(marginal, variance)]
    mode = None
    if peak and is_alone:
        events.append(Event(EventKind.ONE_GLOBAL_MODE, {"starts": 2 * count}))
        mode = OnlyMode(
            peak.mixture, maps, _attempts(marginal, variance, probes, rng, threads), _ATTEMPTS
        )
    return Prepared(marginal, mode, events)


def _is_alone(
    search: TransportedSearch, peak: SmoothPeak, starts: Array, marginal: MarginalModel, rng: Rng
) -> bool:
    """Say whether the climbs lead to no other peak, but for artefacts of the smooth target."""
    points, log_ps = other_optima(search, peak, starts, 20 + marginal.size)
    truer = TransportedSearch(marginal, 1, search.maps)
    checked = truer.log_density(np.vstack([peak.component.mean, points]))
    rise, true_rise = log_ps - peak.log_density, checked[1:] - checked[0]
    is_real = true_rise > rise - 5
    is_real &= rise > (-_DEPTH if marginal.method == "annealing" else -math.inf)
    if (is_real & (rise > 0) & (true_rise > 1)).any():
        return False
    if marginal.is_exact and is_layered(search, peak.component, rng):
        return False
    return is_only_peak(search, peak, points[is_real], log_ps[is_real])


def smooth_start(marginal: MarginalModel) -> MarginalModel:
    """Return Laplace's approximation, for global values that share no start for Newton's method."""
    marginal = marginal.using(starts_afresh=True, start=1e-6 * marginal.start)
    return marginal.using(effort=smooth_effort(marginal)._replace(tolerance=0.01))


def tuned(
    marginal: MarginalModel, probes: Probes, rng: Rng, threads: int
) -> tuple[MarginalModel, str]:
    """Return the model with the effort that suits `probes`, and a line for the history."""
    marginal, variance = with_best_effort(marginal, probes, rng, threads)
    return marginal, str(_described(marginal, variance))


def retuned(
    marginal: MarginalModel, shape: ModeShape | None, probes: Probes, rng: Rng, threads: int
) -> Prepared:
    """Tune at `probes`, such as the draws of a run. `shape` is that of the only mode, if known."""
    marginal, variance = with_best_effort(marginal, probes, rng, threads)
    mode = None
    if shape:
        mode = OnlyMode(*shape, _attempts(marginal, variance, probes, rng, threads), _ATTEMPTS)
    return Prepared(marginal, mode, [_described(marginal, variance)])


def _attempts(
    marginal: MarginalModel, variance: float, probes: Probes, rng: Rng, threads: int
) -> Callable[[int], MeasuredTarget]:
    """Return the marginal model for each attempt. If it is noisy, later ones work harder."""
    ladder, own_rng = [marginal], rng.spawn(1)[0]
    for effort in sorted(efforts(marginal), key=marginal.seconds_for):
        shaped = effort._replace(width=marginal.effort.width, growth=marginal.effort.growth)
        harder = marginal.using(effort=shaped)
        if variance > MAX_NOISE and harder.seconds > 2 * ladder[-1].seconds:
            ladder.append(harder)
    bulk = probes._replace(rim=probes.rim[:0])

    @functools.cache
    def measured(rung: int) -> MeasuredTarget:
        own = inner_variances(ladder[rung], bulk, own_rng, threads)[0] if rung else variance
        return MeasuredTarget(ladder[rung], own)

    return lambda attempt: measured(min(attempt, len(ladder) - 1))


def _described(marginal: MarginalModel, variance: float) -> Event:
    """Say what is integrated out, and how."""
    how, effort = marginal.integrator.described(marginal.method), marginal.effort
    limits = noise = ""
    if marginal.limits is not None:
        is_held = np.isfinite(marginal.limits).any(axis=0)
        held = listed(each.name for each in marginal.variables if is_held[each.slice].any())
        limits = f" Draws of {held} too extreme for floating point are stored at a limit."
    if not marginal.is_exact:
        work = f"{effort.draws} {'nodes' if marginal.table else 'draw(s)'}"
        if effort.stages:
            work += f", annealed in {effort.stages * effort.steps} steps"
        noise = f" With {work}, the log of that integral has an sd of {variance**0.5:.2g}."
    figures = {"names": marginal.names, "method": marginal.method, "size": marginal.size}
    phrases = {"how": how[0].upper() + how[1:], "limits": limits, "noise": noise}
    return Event(EventKind.INTEGRATED, figures | phrases)


def screened(
    search: TransportedSearch, prior: Proposal, rng: Rng, seconds: float
) -> tuple[Array, Array]:
    """Return points of the prior that have some density, and its log."""
    count = int(np.clip(_SCREENING / seconds, 15, 1023))
    points = np.vstack([prior.draw(rng, count).points, np.zeros(search.target.size)])
    points = Composition(search.maps).forward(points)[0]
    points = points[np.isfinite(points).all(axis=1)]
    log_p = search.log_density(points)
    alive = log_p > -np.inf
    if not alive.any():
        raise Unsuitable("their integral came out as zero at every draw from the prior")
    return points[alive], log_p[alive]


def _around(peak: SmoothPeak, search: ModeSearch, rng: Rng) -> Probes:
    """Return probes from a normal at the peak, pulled in where the target falls faster."""
    mean, shape, _ = peak.component
    root = shape.color(np.eye(len(mean)))
    axes = (root.T @ root / np.linalg.norm(root, axis=0)[:, None])[rng.permutation(len(mean))[:4]]
    offsets = np.vstack([rng.standard_normal((TRIED, len(mean))) @ root, 2.8 * axes, -2.8 * axes])
    lowest = peak.log_density - np.where(np.arange(len(offsets)) < TRIED, len(mean) + 3, 6)
    for _ in range(4):
        offsets[search.log_density(mean + offsets) < lowest] *= 0.7
    return Probes(*np.split(mean + offsets, [TRIED]))
