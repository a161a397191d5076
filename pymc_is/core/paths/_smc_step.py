"""One step of SMC towards a neighbour: transport, weight, resample and move, and then bridge.

The moved draws reach tails that the weights alone would miss. Bennett's bridge joins them to the
draws from which they came, and its terms are bounded.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._protocols import Array, Rng, Runner
from pymc_is.core._thresholds import MAX_MOVED_CORRELATION, MAX_UNSEEN_FLOW
from pymc_is.core.errors._many_chains import divergence_problems
from pymc_is.core.estimators._annealed_bridge import optimal_bridge
from pymc_is.core.mcmc._hamiltonian import jittered, moved
from pymc_is.core.mcmc._warm_up import QUARTER_TURN, WarmUp
from pymc_is.core.mixtures._transport import Composition
from pymc_is.core.paths._affine import AffineTransport
from pymc_is.core.paths._family import DensityFamily, Station, log_density
from pymc_is.core.paths._log_ratio import LogRatio, cluster_parts
from pymc_is.core.paths._tail_mass import SeenWeights, excess_share, tail_mass
from pymc_is.core.weights._log_weights import effective_size, log_mean_exp, scaled
from pymc_is.core.weights._resampling import resample

#: The share of the draws that the weights must be worth, for the moves to make up the rest.
MIN_KEPT_SHARE = 0.15
#: The draws to which the whitening is fitted, and those on which the step is adapted.
_FITTED, _ADAPTING = 1024, 64
#: The moves in a round, and the most rounds in a step.
_MOVES, _MOST_ROUNDS = 3, 3
#: Times the root of the draws: the mass that a tail may still lack, and the most that moves may
#: have to fill. More may be only the start of a tail that they would not reach.
_UNFILLED, _MOST_TAIL = 0.06, 0.4
#: The least step: for any density, and for one whose leap takes under so many seconds. With a
#: smaller one the moves cost more than a fit would.
_LEAST_STEPS, _CHEAP_SECONDS = (0.06, 0.015), 5e-7


def moves(
    family: DensityFamily, setting: Array, points: Array, rng: Rng, threads: int
) -> Iterator[tuple[Array, Array]]:
    """Yield a member's draws and their log density, after each round of Hamiltonian moves.

    It ends if they diverge, and yields nothing if there are no such moves that are worth making.
    """
    family.at(setting)
    if family.dynamics is None:
        return
    maps = Composition(family.dynamics.layout.maps)
    mapped = maps.forward(points)[0]
    warm = WarmUp(family.dynamics, mapped[:_FITTED], rng, threads)
    warm.tune(_ADAPTING)
    phase = warm.target.at(warm.target.whitening.white(mapped))
    while warm.step >= _LEAST_STEPS[family.dynamics.seconds < _CHEAP_SECONDS]:
        family.at(setting)
        divergences = np.empty((len(points), _MOVES))
        for move in range(_MOVES):
            schedule = jittered(rng, warm.step, QUARTER_TURN, len(points))
            phase, divergences[:, move] = moved(rng, warm.target, phase, schedule)
        if divergence_problems(divergences):
            return
        yield maps.inverse(phase.points), phase.log_target


class _Tail(NamedTuple):
    """The least mean `excess_share` that a neighbour's draws must have, above one weight."""

    log_largest: float
    mass: float


class SmcStep(NamedTuple):
    """The neighbour at one `setting`, and the map that leads there from a station."""

    family: DensityFamily
    start: Station
    setting: Array
    transport: AffineTransport
    runner: Runner

    def taken(self, draws: int, mode_offsets: Array) -> Station | None:
        """Return so many draws of the neighbour, or None if they fail a check."""
        start, transport, threads = self.start, self.transport, self.runner.cores
        rows, rng = slice(transport.frame.used, transport.frame.used + draws), self.runner.rng()
        own, carried = start.log_density(self.family, rows, threads), start.points[rows]
        carried, cluster = transport.forward(carried), start.cluster[rows]
        forward = self._there(carried) + transport.log_jacobian - own
        if not effective_size(forward) > MIN_KEPT_SHARE * len(forward):
            return None
        parents = rng.permutation(resample(rng, scaled(forward)[0], draws))
        seen = SeenWeights(np.r_[log_mean_exp(forward)], np.r_[forward.max()], len(forward))
        [tail] = tail_mass(self.family, start, self._carried_there, seen, self.runner)
        if not tail < _MOST_TAIL / math.sqrt(draws):
            return None
        due = _Tail(forward.max(), tail - _UNFILLED / math.sqrt(draws))
        ended = self._moved(carried[parents], forward[parents], due, rng)
        if ended is None or self._has_other_mode(ended[0], mode_offsets, rng):
            return None
        points, backward = ended

        def bridge(level: float) -> LogRatio:
            above, below = special.expit(forward - level), special.expit(level - backward)
            parts = cluster_parts(above, cluster) - cluster_parts(below, cluster[parents])
            return LogRatio(level + float(np.log(above.mean() / below.mean())), parts)

        level = optimal_bridge(forward, np.resize(backward, forward.shape))
        # The bridge gives the same wherever it is centred, if the draws follow the neighbour.
        if not (bridge(level + 1) - bridge(level - 1)).is_zero:
            return None
        return Station(self.setting, points, cluster[parents], start.log_z + bridge(level))

    def _there(self, points: Array) -> Array:
        return log_density(self.family.at(self.setting), points, self.runner.cores)

    def _carried_there(self, points: Array) -> Array:
        return self._there(self.transport.forward(points))[:, None] + self.transport.log_jacobian

    def _moved(
        self, points: Array, log_weight: Array, due: _Tail, rng: Rng
    ) -> tuple[Array, Array] | None:
        """Move draws until they have forgotten their log weights, and return their new ones.

        They must also give a tail its `due`.
        """
        threads = self.runner.cores
        rounds = moves(self.family, self.setting, points, rng, threads)
        for ends, log_target in islice(rounds, _MOST_ROUNDS):
            origins = self.transport.inverse(ends)
            own = log_density(self.family.at(self.start.setting), origins, threads)
            backward = log_target + self.transport.log_jacobian - own
            if excess_share(backward, due.log_largest).mean() < due.mass:
                continue
            if not _rank_correlation(log_weight, backward) > MAX_MOVED_CORRELATION:
                return ends, backward
        return None

    def _has_other_mode(self, points: Array, mode_offsets: Array, rng: Rng) -> bool:
        """Say whether draws would jump to another mode. Their moves cannot share the mass out."""
        if not len(mode_offsets):
            return False
        starts = points[:_FITTED]
        ends = starts + rng.choice(np.vstack([mode_offsets, -mode_offsets]), len(starts))
        here = self._there(starts)
        is_over_valley = self._there((starts + ends) / 2) < here - 3
        accepted = np.exp(np.minimum(self._there(ends) - here, 0))
        return bool((accepted * is_over_valley).mean() > MAX_UNSEEN_FLOW)


def _rank_correlation(a: Array, b: Array) -> float:
    return float(np.corrcoef(a.argsort().argsort(), b.argsort().argsort())[0, 1])
