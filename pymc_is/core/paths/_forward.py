"""Follow a long path whose stops each add data, with one station for many stops.

Weights for added data are bounded, but a mode that had no mass may gain it all. So wherever the
path meets a fit of its own, as it does at its end, the two must agree.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core.paths._family import Station
from pymc_is.core.paths._follow import (
    FEWEST_WEIGHTED,
    ErrorGoal,
    Follower,
    Neighbour,
)
from pymc_is.core.paths._log_ratio import LogRatio
from pymc_is.core.paths._weighing import Weigher, Weighing
from pymc_is.core.paths._weight_sums import MeanWeights

#: The stops that are weighed from the first station. Later ones get twice what the last served.
_FIRST_WINDOW = 16


class PathLeg(NamedTuple):
    """Successive stops from the `first`: the log Z of each, over that of the path's start.

    All were reached by one `method`, and the draws of `station`, weighted, stand for all but the
    last of them. The station is at the stop before the `first`.
    """

    first: int
    log_z: list[LogRatio]
    method: str
    station: Station


def follow_forward(
    follower: Follower,
    settings: Array,
    weigher_of: Callable[[Array], Weigher],
    precision: ErrorGoal,
    draws: int,
) -> Iterator[PathLeg]:
    """Yield legs from the first of `settings` to the last, which is that of the base.

    Each station has so many `draws`. A leg that starts at an earlier stop than the last one ended
    on replaces all from there on.
    """
    anchor = station = follower.fitted(settings[0], precision, follower.base, draws).station
    assert anchor is not None and station is not None
    anchored = at = 0
    at_anchor = level = LogRatio()
    window, may_move, last = _FIRST_WINDOW, True, len(settings) - 1
    while at < last:
        stops = settings[at + 1 : at + 1 + window]
        ratios = _served(follower, station, stops, weigher_of, precision)
        stop = at + max(len(ratios), 1)
        reached = Neighbour.at(follower.base, "refit") if stop == last else None
        if may_move and not reached:
            moved = follower.moved_to(settings[stop], station, draws)
            if moved and (moved.log_z - station.log_z).estimate().se <= precision.tolerance:
                reached = Neighbour.at(moved, "smc")
        reached = reached or follower.fitted(settings[stop], precision, station, draws)
        ratios, method = (ratios, "weights") if ratios else ([reached.log_z - station.log_z], "")
        values = [(level + each).flagged(station.log_z.problems) for each in ratios]
        yield PathLeg(at + 1, values, method or reached.method, station)
        at, level, window = stop, values[-1], max(2 * len(ratios), window // 2, 1)
        assert reached.station is not None
        station = reached.station
        if reached.method != "refit":
            continue
        gap = station.log_z - anchor.log_z - (level - at_anchor)
        if gap.is_zero or not gap.estimate().reliable:
            anchor, anchored, at_anchor = station, at, level
        else:
            station, at, level, window = anchor, anchored, at_anchor, (at - anchored) // 2
            may_move = False


def _served(
    follower: Follower,
    station: Station,
    stops: Array,
    weigher_of: Callable[[Array], Weigher],
    precision: ErrorGoal,
) -> list[LogRatio]:
    """Return the log ratios of the next stops, while weights serve. Near ones need few draws."""

    def weighed(some: Array, draws: float) -> MeanWeights:
        return Weighing(follower.family, station, weigher_of(some), follower.runner).up_to(draws)

    def leading(means: MeanWeights, se: float) -> int:
        return int(np.logical_and.accumulate(means.is_light & (means.se <= se)).sum())

    if not (len(stops) and len(station.points) and follower.may_weigh):
        return []
    first = weighed(stops, FEWEST_WEIGHTED)
    near = leading(first, precision.aim)
    far = leading(first, precision.tolerance * math.sqrt(len(station.points) / first.draws))
    ratios = [first.of(stop) for stop in range(near)]
    if far > near:
        second = weighed(stops[near:far], math.inf)
        ratios += [second.of(stop) for stop in range(leading(second, precision.tolerance))]
    return ratios
