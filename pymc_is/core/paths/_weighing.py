"""Weight a station's draws for its neighbours, and look for mass that the draws have not seen.

Weights say nothing of places where no draw went: a wider support, another mode, or another state of
a discrete variable. So draws are made to jump, by symmetric Metropolis proposals. Under a
neighbour, what flows into a place flows out again, and so its mass is at least the flow.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from pymc_is._budget import heed
from pymc_is.core._protocols import Array, Chain, Proposal, Rng, Runner, Target
from pymc_is.core._thresholds import MAX_TAIL_ERRORS, MAX_UNSEEN_FLOW, UNSEEN_WEIGHT
from pymc_is.core.modes._mode_search import ModeSearch, is_searchable
from pymc_is.core.modes._other_modes import affordable_climbs, far_apart, other_modes
from pymc_is.core.paths._family import DensityFamily, Station, log_density
from pymc_is.core.paths._tail_mass import SeenWeights, owners, tail_mass
from pymc_is.core.paths._weight_sums import MeanWeights, WeightSums, pieces

#: The draws that show how large each neighbour's weights usually are.
_FEW = 16
#: A tail is judged by at least this share of the error aimed at, however small the error is.
_NEGLIGIBLE = 0.1
#: The draws that jump, and the lengths of their jumps, over the distance between two draws.
_JUMPING, _LENGTHS = 512, (0.3, 1.0, 3.0)


class Weigher(Protocol):
    """The densities of so many neighbours, or unbiased stand-ins for them."""

    @property
    def count(self) -> int:
        """The number of neighbours."""

    @property
    def seconds(self) -> float:
        """A guess at the time for one point on one core."""

    @property
    def is_stateless(self) -> bool:
        """Whether it keeps the station's setting, so that chains may call it at once."""

    def __call__(self, points: Array, rng: Rng, threads: int) -> Array:
        """Return the ``(point, neighbour)`` log densities."""


@dataclass(frozen=True)
class MemberWeigher:
    """The `Weigher` of some members of a family, which are evaluated in turn."""

    family: DensityFamily
    settings: Array
    is_stateless = False

    @property
    def count(self) -> int:
        return len(self.settings)

    @property
    def seconds(self) -> float:
        return self.count * self.family.at(self.settings[0]).seconds

    def __call__(self, points: Array, rng: Rng, threads: int) -> Array:
        each = [log_density(self.family.at(setting), points, threads) for setting in self.settings]
        return np.column_stack(each)


class Weighing:
    """The weights of a station's draws from the `first` on, of which more can be taken in."""

    def __init__(
        self,
        family: DensityFamily,
        station: Station,
        weigher: Weigher,
        runner: Runner,
        first: int = 0,
    ) -> None:
        self._family, self._station, self._weigher, self._runner = family, station, weigher, runner
        self._first = first
        few = slice(first, first + _FEW)
        family.at(station.setting)
        with np.errstate(all="ignore"):
            log_weight = weigher(station.points[few], runner.rng(), runner.cores) - self._own(few)
            level = np.logaddexp.reduce(log_weight, axis=0) - math.log(len(log_weight))
        self._sums = WeightSums(level)

    @property
    def used(self) -> int:
        """The draws that have been taken in."""
        return self._sums.count

    @property
    def available(self) -> int:
        """The draws that the station has to give."""
        return len(self._station.points) - self._first

    def _own(self, rows: slice) -> Array:
        return self._station.log_density(self._family, rows, self._runner.cores)[:, None]

    def up_to(self, draws: float) -> MeanWeights:
        """Take in draws until there are so many, or all that the station has."""
        rows = slice(self._first + self.used, self._first + int(min(draws, self.available)))
        if rows.stop > rows.start:
            station, runner = self._station, self._runner
            arrays = station.points[rows], self._own(rows), station.cluster[rows]
            if self._weigher.is_stateless:
                self._family.at(station.setting)
                shares = list(zip(*(np.array_split(x, runner.chains) for x in arrays), strict=True))
                task = partial(_summed, self._weigher, self._sums, shares)
                parts = runner.map(task, "weighting the draws")
            else:
                alone = Chain(0, runner.rng(), runner.cores)
                parts = [_summed(self._weigher, self._sums, [arrays], alone)]
            while parts:
                self._sums.merge(parts.pop())
        return self._sums.means()

    def misses_mass(self, means: MeanWeights, mode_offsets: Array, aim: float) -> Array:
        """Say of each neighbour whether it has mass in a tail, or a place, that no draw reached.

        `aim` is the standard error that is wanted.
        """
        runner, rng = self._runner, self._runner.rng()
        there = partial(self._weigher, rng=rng, threads=runner.cores)
        seen = SeenWeights(means.value, means.log_largest, means.draws)
        tail = tail_mass(self._family, self._station, there, seen, runner)
        is_heavy = tail > MAX_TAIL_ERRORS * np.maximum(means.se, _NEGLIGIBLE * aim)
        return is_heavy if is_heavy.all() else is_heavy | self._jumps_away(means, mode_offsets)

    def _jumps_away(self, means: MeanWeights, mode_offsets: Array) -> Array:
        """Say of each neighbour whether its draws would jump to places that these have not seen."""
        station, rng, threads = self._station, self._runner.rng(), self._runner.cores
        rows = slice(self._first, self._first + min(_JUMPING, self.used))
        starts, own = station.points[rows], self._own(rows)
        target = self._family.at(station.setting)
        ends = jumped(target, starts, mode_offsets, rng)
        own_there, flow = log_density(target, ends, threads)[:, None], np.zeros(len(means.value))
        with np.errstate(all="ignore"):
            for piece in pieces(len(ends), len(flow)):
                there = self._weigher(ends[piece], rng, threads)
                is_unseen = there - own_there[piece] > means.log_largest + math.log(UNSEEN_WEIGHT)
                is_unseen &= there - own[piece] > means.value + math.log(MAX_UNSEEN_FLOW)
                if len(some := np.flatnonzero(is_unseen.any(axis=1))):
                    here = self._weigher(starts[piece][some], rng, threads)
                    log_flow = np.minimum(here, there[some]) - own[piece][some] - means.value
                    flow += np.where(is_unseen[some], np.exp(log_flow), 0).sum(axis=0)
        return flow > MAX_UNSEEN_FLOW * len(starts)


def _summed(
    weigher: Weigher, like: WeightSums, shares: list[tuple[Array, ...]], chain: Chain
) -> WeightSums:
    (points, own, cluster), sums = shares[chain.index], like.emptied()
    with np.errstate(all="ignore"):
        for piece in pieces(len(points), weigher.count):
            heed()
            chain.report(piece.start / len(points), "")
            sums.add(weigher(points[piece], chain.rng, chain.threads) - own[piece], cluster[piece])
    return sums


def jumped(target: Target, points: Array, mode_offsets: Array, rng: Rng) -> Array:
    """Propose jumps: a step or a change of sign in one variable, or one to another mode."""
    count, owner = len(points), owners(target)
    is_moved = owner == rng.choice(np.unique(owner), count)[:, None]
    apart = points[rng.permutation(count)] - points[rng.permutation(count)]
    steps = apart * rng.choice(_LENGTHS, count)[:, None]
    if target.discrete.any():  # draws that all agree give no steps
        whole = np.rint(steps + rng.standard_normal(steps.shape))
        steps = np.where(target.discrete, whole, steps)
    kind = rng.random(count)[:, None]
    ends = np.where(is_moved, np.where(kind < 0.15, -points, points + steps), points)
    if len(mode_offsets):
        across = rng.choice(np.vstack([mode_offsets, -mode_offsets]), count)
        ends = np.where(kind > 0.6, points + across, ends)
    return ends


def mode_offsets(target: Target, prior: Proposal, draws: Array, rng: Rng, threads: int) -> Array:
    """Return the ways from the mode of some draws to other modes, however little mass they have."""
    if target.is_concave or target.discrete.any() or not is_searchable(target):
        return np.empty((0, target.size))
    search = ModeSearch(target, threads)
    count = affordable_climbs(search)
    starts = np.vstack([prior.draw(rng, count).points, far_apart(draws, count // 2)[1:]])
    home, others = other_modes(search, draws, starts)
    return others - home
