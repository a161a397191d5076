"""The probability of an event, however rare.

A common one is counted. A rare one is split into conjunctions, so that no branch of an `or` can be
lost. Each gets soft walls, which SMC steepens until many draws lie within them. The weights from
soft walls to hard ones are at most 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MIN_ESS, NEGLIGIBLE_STRATUM
from pymc_is.core.errors._codes import Problem
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.paths._family import Station
from pymc_is.core.paths._follow import ErrorGoal, Neighbour
from pymc_is.core.paths._log_ratio import LogRatio, cluster_parts, log_sum
from pymc_is.core.weights._log_weights import effective_size, log_mean_exp, scaled
from pymc_is.model._graph_utils import Symbol
from pymc_is.model._statements import (
    Comparison,
    Junction,
    Statement,
    conjunctions,
    folded,
    is_impossible,
    negated,
)
from pymc_is.workflows._neighbourhood import Neighbourhood

#: Walls are steep enough once the draws within are worth this share. They steepen by such steps.
_WITHIN, _STEEPENING, _STEEPEST = 0.35, 3.0, 3000.0
#: The draws that scout that path, and about the variance that one draw leaves along it.
_SCOUTS, _PATH_VARIANCE = 3000, 1.2
#: The draws of a prior that are counted at a time.
_BATCH = 8192
#: How many times the error of an event's log probability that of its complement may be.
COMPLEMENT_TOLERANCES = 2.0

_NOT_REACHED = Problem(
    "few_terms",
    "No draws could be brought to where the hypothesis, or its complement, holds. It may have no "
    "probability at all.",
)


def soft_walls(margins: Symbol, steepness: Symbol) -> Symbol:
    """Return the log of a factor that is at least 1 where each margin has its steepness's sign."""
    return pt.sum(
        pt.where(pt.eq(steepness, 0), 0.0, math.log(2) - pt.softplus(-steepness * margins))
    )


@dataclass(frozen=True)
class Walls:
    """The member at a `setting`, in which the steepness of each of `margins` lies from `first` on.

    `values` gives the ``(point, margin)`` values on which the walls stand.
    """

    near: Neighbourhood
    setting: Array
    first: int
    margins: list[Symbol]
    values: Callable[[Array], Array]

    @property
    def _knobs(self) -> slice:
        return slice(self.first, self.first + len(self.margins))

    def shares(self, event: Statement, found: Neighbour, precision: ErrorGoal) -> list[LogRatio]:
        """Return the log probability of an event and of its complement. The rarer gives both."""
        if is_impossible(negated(event)):
            return [LogRatio(), LogRatio(-math.inf)]
        if not len(found.points):
            return [found.log_z] * 2
        counted = self._counted(event, self.setting, found)
        share = math.exp(counted.value)
        if share <= 0.5:
            rare = self._probability(event, found, precision)
            return [rare, rare.complement()]
        slack = min(COMPLEMENT_TOLERANCES, share / max(1 - share, 1e-9))
        rare = self._probability(negated(event), found, precision.times(slack))
        return [counted if math.isnan(rare.value) else rare.complement(), rare]

    def _log_weights(self, event: Statement, setting: Array, points: Array) -> Array:
        """Return the weights from the walls of a setting to where an event holds."""
        values = self.values(points)
        steepness = setting[self._knobs]

        def holds(each: Comparison) -> Array:
            own = each.sign * values[:, self.margins.index(each.margin)]
            return own > 0 if each.is_strict else own >= 0

        inside = folded(event, holds, np.logical_and.reduce, np.logical_or.reduce)
        walls = math.log(2) + special.log_expit((values * steepness)[:, steepness != 0])
        return np.where(inside, -walls.sum(axis=1), -np.inf)

    def _counted(self, event: Statement, setting: Array, found: Neighbour) -> LogRatio:
        log_weight = found.log_weight + self._log_weights(event, setting, found.points)
        value = log_mean_exp(log_weight) - log_mean_exp(found.log_weight)
        if effective_size(log_weight) < MIN_ESS:
            return replace(LogRatio.unknown(_NOT_REACHED), own=value)
        inside, every = (
            cluster_parts(scaled(x)[0], found.cluster) for x in (log_weight, found.log_weight)
        )
        return LogRatio(value, inside - every, problems=found.log_z.problems)

    def _recounted(self, event: Statement, station: Station, draws: float) -> LogRatio | None:
        """Count among so many draws, if they can be had. Those of a prior are not kept."""
        inside, total = 0, 0
        while total < draws and (fresh := self.near.family.exact_draws(self.setting, _BATCH)):
            inside += int((self._log_weights(event, self.setting, fresh.points) == 0).sum())
            total += len(fresh.points)
        if inside:
            se = math.sqrt(1 / inside - 1 / total)
            return LogRatio.of(Estimate(math.log(inside / total), se))
        if self.near.whole.grow(station, draws):
            return self._counted(event, self.setting, Neighbour.at(station, ""))
        return None

    def _probability(self, event: Statement, found: Neighbour, precision: ErrorGoal) -> LogRatio:
        """Count draws, and more of them if that costs less than walls would."""
        counted, station = self._counted(event, self.setting, found), found.station
        if station and precision.aim < counted.estimate().se < math.inf:
            wanted = 1.2 * len(station.points) * (counted.estimate().se / precision.aim) ** 2
            if wanted <= self.near.affordable_draws(station):
                counted = self._recounted(event, station, wanted) or counted
        parts = conjunctions(event)
        if counted.estimate().se <= min(1.3 * precision.aim, precision.tolerance) or not parts:
            return counted
        known, bounds = list[LogRatio](), [-math.inf]
        middle = np.median(self.values(found.points), axis=0)

        def shortfall(part: Junction) -> float:
            return sum(
                min(x.sign * middle[self.margins.index(x.margin)], 0) ** 2 for x in part.parts
            )

        for part in sorted(parts, key=shortfall):
            negligible = log_sum(known).value + math.log(NEGLIGIBLE_STRATUM) if known else -math.inf
            own = self._within_walls(part, found, precision, negligible)
            if isinstance(own, LogRatio):
                known.append(own)
            else:
                bounds.append(own)
        if not known or max(bounds) > log_sum(known).value + math.log(NEGLIGIBLE_STRATUM):
            return LogRatio.unknown(_NOT_REACHED)
        return log_sum(known)

    def _within_walls(
        self, part: Junction, found: Neighbour, precision: ErrorGoal, negligible: float
    ) -> LogRatio | float:
        """Return a conjunction's log probability, or a bound if it is negligible or not reached.

        A few draws find how steep its walls must be, and then as many as it needs follow them.
        """
        follower, signs = self.near.whole, np.zeros(len(self.setting))
        for each in part.parts:
            signs[self.first + self.margins.index(each.margin)] = each.sign
        station = start = found.station or found.as_station(self.setting, follower.runner.rng())
        steepness, share, stops = 1.0, 0.0, list[tuple[Station, bool]]()
        # A normal tail falls as steeply as it is far, and a transport leads there.
        if len(part.parts) == 1:
            distance = -np.median(self.values(start.points) @ signs[self._knobs])
            steepness = max(2 * distance / _STEEPENING, 1.0)
        while share < _WITHIN:
            steepness *= _STEEPENING
            stops.append(self._step(self.setting + steepness * signs, station, _SCOUTS, precision))
            station = stops[-1][0]
            bound = (station.log_z - found.log_z).estimate()
            if not bound.reliable:
                return station.log_z - found.log_z
            log_weight = self._log_weights(part, station.setting, station.points)
            share = effective_size(log_weight) / len(log_weight)
            if bound.value < negligible or (steepness > _STEEPEST and share < _WITHIN):
                return bound.value
        draws = int(np.clip(_PATH_VARIANCE / precision.aim**2, _SCOUTS, follower.most_draws))
        kept = [place for place, (_, is_refit) in enumerate(stops) if is_refit or draws == _SCOUTS]
        station = stops[kept[-1]][0] if kept else start
        ahead = stops[kept[-1] + 1 :] if kept else stops
        if ahead and draws > 1.5 * len(station.points):
            follower.grow(station, draws)
        for scouted, _ in ahead:
            station = self._step(scouted.setting, station, draws, precision)[0]
        if not len(station.points):
            return station.log_z
        wanted = 1.5 * (1 / share - 1) / precision.aim**2
        if wanted > len(station.points):
            follower.grow(station, wanted)
        counted, log_z = (
            self._counted(part, station.setting, Neighbour.at(station, "")),
            station.log_z,
        )
        if not stops[-1][1] and (log_z + counted - found.log_z).estimate().se > precision.tolerance:
            log_z = follower.refitted(station.setting, precision.tolerance / 2, station).log_z
        return log_z + counted - found.log_z

    def _step(
        self, setting: Array, start: Station, draws: int, precision: ErrorGoal
    ) -> tuple[Station, bool]:
        """Return the member with steeper walls, and whether it took a fit of its own."""
        follower = self.near.whole
        moved = follower.moved_to(setting, start, draws)
        return moved or follower.refitted(setting, precision.tolerance / 2, start), moved is None
