"""Reach a neighbour by the cheapest method that meets the tolerance.

That is weights, then a fitted transport, then SMC along the path between the settings, and last a
fit of its own. Each method is judged by its own checks, and a failure only leads to the next.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_is._budget import BudgetExhausted, current_budget
from pymc_is.core._protocols import Array, Rng, Runner
from pymc_is.core._thresholds import (
    MAX_FUNNEL_VARIANCE,
    MAX_MISSED_MASS,
    MAX_SHORTFALL_ODDS,
    MAX_WEIGHT_VARIANCE,
    MAX_WEIGHTED_DISCRETE,
    SHORTFALL_Z,
)
from pymc_is.core.errors._codes import Problem
from pymc_is.core.paths._affine import (
    AffineTransport,
    FittedTransport,
    Frame,
    fit_frame,
    fit_transport,
)
from pymc_is.core.paths._family import DensityFamily, Station, log_density
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.core.paths._smc_step import MIN_KEPT_SHARE, SmcStep, moves
from pymc_is.core.paths._weighing import Weighing, mode_offsets
from pymc_is.core.weights._log_weights import effective_size, scaled
from pymc_is.core.weights._resampling import resample

#: The draws of a pilot, the fewest on which weights are accepted, and those of a new station.
_PILOT, FEWEST_WEIGHTED, STATION_DRAWS = 256, 2000, 8000
#: Plain weights are tried if a pilot's are worth this share of its draws, and transported ones.
_PLAIN_SHARE, _TRANSPORTED_SHARE = 0.7, 0.55
#: How many times its draws a station may gain at once, and the most draws and values it may hold.
_MOST_GROWTH, _MOST_DRAWS, _MOST_VALUES = 4, 2**18, 2**24
#: The guessed seconds that a step of SMC takes anyway and its leaps for each draw, and the same for
#: a whole fit. A path is halved at most so often.
_STEP_COST, _FIT_COST, _MOST_HALVINGS = (0.02, 25), (0.5, 100_000), 2
#: A station has half the draws if a point takes longer than this.
_COSTLY_SECONDS = 5e-6
#: The tolerance of a fit of which only the draws are wanted, and its most evaluations for each.
ROUGH, _GROWING_EVALUATIONS = 0.05, 200

_MISSED = Problem(
    "missed_mass",
    "A refit found less mass than the draws of a nearby model show, so it missed a mode.",
)


class ErrorGoal(NamedTuple):
    """The standard error that a method must reach, and that which it reaches for while it can."""

    tolerance: float
    aim: float

    def times(self, factor: float) -> "ErrorGoal":
        """Return both errors multiplied by a factor."""
        return ErrorGoal(factor * self.tolerance, factor * self.aim)


class Neighbour(NamedTuple):
    """A member's log Z, how it was found, and weighted draws of it. Some have a `station` too."""

    log_z: LogRatio
    method: str
    points: Array
    log_weight: Array
    cluster: Array
    station: Station | None = None

    @classmethod
    def at(cls, station: Station, method: str) -> "Neighbour":
        """Return the member of a station."""
        even = np.zeros(len(station.points))
        return cls(station.log_z, method, station.points, even, station.cluster, station)

    def draws(self, rng: Rng, count: int) -> Array:
        """Return so many equally weighted draws."""
        return self.resampled(rng, count).points

    def as_station(self, setting: Array, rng: Rng) -> Station:
        """Return a station with as many draws, of which some are copies."""
        drawn, order = self.resampled(rng, len(self.points)), rng.permutation(len(self.points))
        return Station(setting, drawn.points[order], drawn.cluster[order], self.log_z)

    def resampled(self, rng: Rng, count: int) -> "Neighbour":
        """Return the member with so many equally weighted draws, each in its parent's cluster."""
        rows = resample(rng, scaled(self.log_weight)[0], count)
        return Neighbour(
            self.log_z, self.method, self.points[rows], np.zeros(count), self.cluster[rows]
        )


@dataclass
class _Carried:
    """The `Weigher` of one member, through any `transport`. It keeps what it has weighed."""

    family: DensityFamily
    setting: Array
    transport: AffineTransport | None = None
    count, is_stateless = 1, False

    @property
    def seconds(self) -> float:
        return self.family.at(self.setting).seconds

    def __post_init__(self) -> None:
        self.seen: list[tuple[Array, Array]] = []

    def __call__(self, points: Array, rng: Rng, threads: int) -> Array:
        carried, log_jacobian = points, 0.0
        if self.transport:
            carried, log_jacobian = self.transport.forward(points), self.transport.log_jacobian
        found = log_density(self.family.at(self.setting), carried, threads) + log_jacobian
        self.seen.append((carried, found))
        return found[:, None]


class Follower:
    """Reaches members of a family, from its `base` or from the `stations` made on the way."""

    def __init__(self, family: DensityFamily, base: Station, runner: Runner) -> None:
        self.family, self.base, self.stations, self.runner = family, base, [base], runner
        self._frames: dict[Station, Frame | None] = {}
        target = family.at(base.setting)
        self.may_weigh = int(target.discrete.sum()) <= MAX_WEIGHTED_DISCRETE
        self._draws = STATION_DRAWS // (1 + (target.seconds > _COSTLY_SECONDS))
        self.most_draws = int(np.clip(_MOST_VALUES / target.size, STATION_DRAWS, _MOST_DRAWS))

    @cached_property
    def mode_offsets(self) -> Array:
        """The ways from the mode of the base to its other modes."""
        target, rng = self.family.at(self.base.setting), self.runner.rng()
        draws = self.base.points[:FEWEST_WEIGHTED]
        return mode_offsets(target, self.family.prior, draws, rng, self.runner.cores)

    def reach(
        self, setting: Array, precision: ErrorGoal, start: Station | None = None
    ) -> Neighbour:
        """Return a member, from `start` or else from the nearest station."""
        start = start or min(self.stations, key=lambda x: np.abs(x.setting - setting).sum())
        if np.array_equal(start.setting, setting):
            return Neighbour.at(start, "weights")
        # The errors along a path add up, until a fit starts it afresh.
        spent = LogRatio(0.0, start.log_z.parts).estimate().se
        is_near = self.may_weigh and spent < min(1.5 * precision.aim, 0.8 * precision.tolerance)
        tolerance = math.sqrt(max(precision.tolerance**2 - spent**2, 0))
        left = ErrorGoal(tolerance, min(precision.aim, tolerance))
        with np.errstate(all="ignore"):
            found = self._from(start, setting, left) if is_near else None
        return found or self.fitted(setting, precision, start, self._draws)

    def moved_to(self, setting: Array, start: Station, draws: int) -> Station | None:
        """Return so many equally weighted draws of a member near `start`, if SMC can give them."""
        with np.errstate(all="ignore"):
            if not (self.family.dynamics and len(start.points) and self._frame(start)):
                return None
            fit = self._transport(start, setting)
            return self._by_smc(start, setting, fit, draws, max(self._halvings(draws), 0))

    def fitted(
        self, setting: Array, precision: ErrorGoal, start: Station, draws: int = STATION_DRAWS
    ) -> Neighbour:
        """Return a member by a fit of its own, which may serve as a station."""
        return self._kept(self.refitted(setting, precision.aim, start, draws), "refit")

    def refitted(
        self, setting: Array, tolerance: float, start: Station, draws: int = STATION_DRAWS
    ) -> Station:
        """Fit a member, which must have at least the mass that weights from `start` show."""
        station = self.family.fitted(setting, tolerance, draws, start.points)
        if not (len(start.points) and station.log_z.estimate().reliable):
            return station
        with np.errstate(all="ignore"):
            weighing = Weighing(self.family, start, _Carried(self.family, setting), self.runner)
            means = weighing.up_to(FEWEST_WEIGHTED)
        gap = (start.log_z + means.of(0) - station.log_z).estimate()
        margin = SHORTFALL_Z * gap.se if means.is_light[0] else math.log(MAX_SHORTFALL_ODDS)
        if gap.reliable and gap.value > max(margin, MAX_MISSED_MASS):
            station.log_z = station.log_z.flagged([_MISSED])
        return station

    def grow(self, station: Station, draws: float, may_fit: bool = True) -> bool:
        """Give a station about so many draws, as far as memory allows. Say whether it gained.

        They come from Hamiltonian moves or else, if it `may_fit`, from a new fit.
        """
        had = len(station.points)
        wanted = math.ceil(min(max(draws, 1.5 * had), self.most_draws))
        if wanted - had < FEWEST_WEIGHTED:
            return False
        if exact := self.family.exact_draws(station.setting, wanted - had):
            station.extend(exact.points, exact.cluster)
            return True
        if not len(self.mode_offsets):  # moves would keep each mode's share as it is
            some, count = slice(-STATION_DRAWS, None), (wanted - had) / min(had, STATION_DRAWS)
            rng, threads = self.runner.rng(), self.runner.cores
            rounds = moves(self.family, station.setting, station.points[some], rng, threads)
            with np.errstate(all="ignore"):
                parts = [points for points, _ in islice(rounds, math.ceil(count))]
            if parts:
                station.extend(np.vstack(parts), np.tile(station.cluster[some], len(parts)))
                return True
        if not may_fit:
            return False
        budget = current_budget()
        allowed = min(_GROWING_EVALUATIONS * (wanted - had), budget.left / 2)
        # More draws are never worth a hard fit, nor the whole budget.
        with suppress(BudgetExhausted), budget.within(allowed, budget.seconds_left / 2):
            fresh = self.family.fitted(station.setting, ROUGH, wanted - had, station.points)
            if fresh.log_z.estimate().reliable:
                station.extend(fresh.points, fresh.cluster)
        return len(station.points) > had

    def _kept(self, station: Station, method: str) -> Neighbour:
        if station.log_z.estimate().reliable:
            self.stations.append(station)
        while sum(x.points.size for x in self.stations[1:]) > 2 * _MOST_VALUES:
            self._frames.pop(self.stations.pop(1), None)
        return Neighbour.at(station, method)

    def _frame(self, station: Station) -> Frame | None:
        if station not in self._frames:
            target = self.family.at(station.setting)
            self._frames = {x: frame for x, frame in self._frames.items() if x in self.stations}
            self._frames[station] = fit_frame(target, station.points, self.runner.cores)
        return self._frames[station]

    def _from(self, start: Station, setting: Array, precision: ErrorGoal) -> Neighbour | None:
        rows, threads = slice(0, _PILOT), self.runner.cores
        own = start.log_density(self.family, rows, threads)
        pilot = log_density(self.family.at(setting), start.points[rows], threads) - own
        if _share(pilot) > _PLAIN_SHARE or self._frame(start) is None:
            found = self._weighted(start, _Carried(self.family, setting), precision)
            if found or self._frame(start) is None:
                return found
        fit = self._transport(start, setting)
        if _share(fit.log_weight) > _TRANSPORTED_SHARE:
            found = self._weighted(start, _Carried(self.family, setting, fit.transport), precision)
            if found:
                return found
        if self.family.dynamics is None:
            return None
        wanted = (1 / max(_share(fit.log_weight), 0.01) - 1) / precision.aim**2
        draws = int(np.clip(wanted, FEWEST_WEIGHTED, STATION_DRAWS))
        station = self._by_smc(start, setting, fit, draws, self._halvings(draws))
        if station and (station.log_z - start.log_z).estimate().se <= precision.tolerance:
            return self._kept(station, "smc")
        return None

    def _transport(self, start: Station, setting: Array) -> FittedTransport:
        frame, guess = self._frame(start), self.family.guess(start.setting, setting)
        assert frame is not None
        starts = [AffineTransport(frame), *([AffineTransport(frame, *guess)] if guess else [])]
        return fit_transport(self.family.at(setting), starts, self.runner.rng(), self.runner.cores)

    def _weighted(
        self, start: Station, weigher: _Carried, precision: ErrorGoal
    ) -> Neighbour | None:
        first = weigher.transport.frame.used if weigher.transport else 0
        weighing = Weighing(self.family, start, weigher, self.runner, first)
        weigher.seen.clear()
        means = weighing.up_to(FEWEST_WEIGHTED)
        most_variance = self._most_variance(bool(weigher.transport))
        while not means.meets(precision.aim)[0] and means.variance[0] <= most_variance:
            needed, wanted = (1.2 * means.needs(se)[0] for se in precision)
            if needed > _MOST_GROWTH * max(weighing.available, STATION_DRAWS):
                return None
            if weighing.used == weighing.available:
                # More draws lower an error. A tail is better met by moves.
                is_short, draws = means.se[0] > precision.tolerance, first + min(wanted, 2 * needed)
                if not (is_short and self.grow(start, draws, self.family.dynamics is None)):
                    break
            means = weighing.up_to(max(wanted, 1.5 * weighing.used))
        if not (means.meets(precision.tolerance)[0] and means.variance[0] <= most_variance):
            return None
        points, there = map(np.concatenate, zip(*weigher.seen, strict=True))
        rows = slice(first, first + len(there))
        log_weight = there - start.log_density(self.family, rows, self.runner.cores)
        method = "transport" if weigher.transport else "weights"
        found = Neighbour(
            start.log_z + means.of(0), method, points, log_weight, start.cluster[rows]
        )
        if weighing.misses_mass(means, self.mode_offsets, precision.aim)[0]:
            return None
        typical = found.draws(self.runner.rng(), FEWEST_WEIGHTED)
        return found if self.family.is_sound(weigher.setting, typical) else None

    def _most_variance(self, is_transported: bool) -> float:
        """Return the variance of weights from which SMC, if there is any, is the safer way."""
        dynamics = self.family.dynamics
        if dynamics is None:
            return math.inf
        is_in_funnel = is_transported and dynamics.layout.is_centred
        return MAX_FUNNEL_VARIANCE if is_in_funnel else MAX_WEIGHT_VARIANCE

    def _halvings(self, draws: int) -> int:
        """Return how often a path may be halved before it costs more than a fit."""
        assert self.family.dynamics is not None
        seconds = self.family.dynamics.seconds
        step, fit = _STEP_COST[0] + _STEP_COST[1] * draws * seconds, guessed_fit_seconds(seconds)
        return min(math.floor(math.log2(fit / step)), _MOST_HALVINGS)

    def _by_smc(
        self, start: Station, setting: Array, fit: FittedTransport, draws: int, halvings: int
    ) -> Station | None:
        """Take one step, or else two halves of it. With fewer `halvings` than none, take none."""
        if halvings < 0:
            return None
        if _share(fit.log_weight) > 1.5 * MIN_KEPT_SHARE:
            step = SmcStep(self.family, start, setting, fit.transport, self.runner)
            return step.taken(draws, self.mode_offsets)
        # Halving a path takes the variance of the log weights to about a quarter.
        if not (halvings and fit.log_weight.var() < 1.5 * 4**halvings):
            return None
        station: Station | None = start
        for stop in ((start.setting + setting) / 2, setting):
            if station:
                fit = self._transport(station, stop)
                station = self._by_smc(station, stop, fit, max(draws, STATION_DRAWS), halvings - 1)
        return station


def guessed_fit_seconds(seconds: float) -> float:
    """Guess the time for a fit, from that for one gradient."""
    return _FIT_COST[0] + _FIT_COST[1] * seconds


def _share(log_weight: Array) -> float:
    """Return the share of some draws that their weights are worth."""
    return 0.0 if not (log_weight < np.inf).all() else effective_size(log_weight) / len(log_weight)
