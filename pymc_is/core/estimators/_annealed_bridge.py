"""Bridge sampling between Hamiltonian chains and white noise, along annealed trajectories.

A trajectory starts from white noise, and the target's force is switched on as it goes. Leaps keep
volume, so its two ends give an importance weight. The same trajectories run backward from the
chains' states, and Bennett's optimal bridge joins the two kinds of weight. Its terms are bounded.

A trajectory makes whole turns, over which a target's skew and its funnels cancel to first order.
Where they are slight, four well-placed kicks do nearly the same.
Each chain has its own trajectories of both kinds, so the spread of the chains gives the error.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_is.core._particles import Particles, WeightedDraws
from pymc_is.core._protocols import Array, Chain, Rng, Runner
from pymc_is.core.errors._autocorrelation import lag_one_correlation
from pymc_is.core.errors._averages import standard_error
from pymc_is.core.errors._estimate import Estimate
from pymc_is.core.errors._many_chains import chain_verdict, divergence_problems, sides_problems
from pymc_is.core.estimators._bridge import falling_root
from pymc_is.core.mcmc._hamiltonian import Phase, Schedule, WhitenedTarget, jittered, moved, squares
from pymc_is.core.mcmc._warm_up import as_particles
from pymc_is.core.weights._log_weights import log_mean_exp

#: A trajectory's step over that of the chains, as it need not be accepted, and its largest.
_BOLDNESS, _LARGEST_STEP = 1.1, 0.7
#: The angles between the kicks of the shortest trajectory, and their sizes. Along an orbit of the
#: normal, the rest of the log density is a Fourier series. They cancel most of its first 4 terms.
_ANGLES, _KICKS = (-1.6, 0.94, 2.26, -0.94, -0.66), (0.19, 0.36, -0.19, -0.36)
#: Chains are split among threads or workers if one leap of them all takes longer than this.
_LIGHT_SECONDS = 6e-4
#: The least and the greatest correlation that a short run is believed to show.
_CORRELATIONS = 0.2, 0.95
#: The forward trajectories of each chain whose ends are kept.
_SHOWN = 16
#: Trajectories wait until their starts have so many coordinates, and then run as one batch.
_BATCH_VALUES = 2**14


class ChainDesign(NamedTuple):
    """All that is fixed before a run. Numbers are for each chain.

    Attributes
    ----------
    step, length, moves
        The step and the length of a move, and the moves from one state to the next.
    kept, paths
        The states that are kept, and those from which a trajectory runs backward.
    turns, is_kicked
        The turns of a trajectory, or that it only has the kicks. With neither, this is plain
        bridge sampling.
    fineness
        What the step is divided by in a move, but not in a trajectory.
    """

    step: float
    length: float
    moves: int
    kept: int
    paths: int
    turns: int
    fineness: float = 1
    is_kicked: bool = False

    @property
    def states(self) -> int:
        """The length of a chain."""
        return max(self.kept, self.paths)

    @property
    def leaps(self) -> int:
        """The leaps of a trajectory."""
        each = math.ceil(math.tau / min(_BOLDNESS * self.step, _LARGEST_STEP))
        return len(_KICKS) if self.is_kicked else self.turns * each

    def longer(self) -> "ChainDesign":
        """Return the design with the next longer trajectories."""
        if not self.leaps:
            return self._replace(is_kicked=True)
        return self._replace(turns=max(2 * self.turns, 1), is_kicked=False)

    def legs(self, is_forward: bool) -> list[list[Schedule]]:
        """Return a trajectory as the stretches that each have a fresh momentum."""
        if self.is_kicked:
            ahead, back = (
                zip(_ANGLES, (*_KICKS, 0), strict=True),
                zip(_ANGLES[:0:-1], _KICKS[::-1], strict=True),
            )
            return [[Schedule.of_kick(*each) for each in (ahead if is_forward else back)]]
        temperatures = np.linspace(0, 1, self.turns + 1)[:: 1 if is_forward else -1]
        leaps = self.leaps // max(self.turns, 1)
        return [[Schedule(math.tau / leaps, leaps, ends)] for ends in pairwise(temperatures)]

    @property
    def work(self) -> float:
        """About the gradients that a chain takes."""
        walking = self.states * self.moves * (self.fineness * self.length / self.step + 0.5)
        return walking + self.paths * (2 * self.leaps + 1)


class _Course(NamedTuple):
    """By chain: where it ended, its kept states, and the log weights of its trajectories.

    `shown` holds the ends of the first forward ones, and `divergences` counts those of each move.
    """

    last: Phase
    states: Particles
    shown: Particles
    forward: Array
    backward: Array
    divergences: Array


class Spread(NamedTuple):
    """The relative variances of a bridge's terms, and two correlations of successive states.

    Those are of the backward terms, and of the `slowest` coordinate. The terms are taken for noise
    plus an autoregression that is as slow as that.
    """

    forward: float
    backward: float
    correlation: float
    slowest: float

    def variance(self, thinning: float = 1) -> float:
        """Return what a pair of trajectories leaves in log Z, if so many states lie between two."""
        lasting = self.slowest**thinning
        inflation = 2 * self.correlation / self.slowest * lasting / (1 - lasting)
        return self.forward + self.backward * (1 + inflation)

    def states_per_draw(self, thinning: float) -> float:
        """Return the autocorrelation time of the slowest coordinate."""
        return (1 + self.slowest**thinning) / (1 - self.slowest**thinning)


class BridgedChains(NamedTuple):
    """A finished run, with the ``(chain, path)`` terms of the bridge's two sides."""

    design: ChainDesign
    log_z: float
    above: Array
    below: Array
    walk: _Course

    def spread(self, columns: Array) -> Spread:
        """Return what a short run that kept all its states shows. Its slowest are in `columns`."""
        points, _, log_target = self.walk.states
        slow = np.concatenate([points[..., columns], log_target[..., None]], axis=2)
        variance, jump = self.below.var() + 1e-300, np.square(np.diff(self.below)).mean()
        own = float(np.clip(1 - jump / (2 * variance), *_CORRELATIONS))
        slowest = float(np.clip(lag_one_correlation(slow).max(), own, _CORRELATIONS[1]))
        return Spread(float(self.above.var()), float(variance), own, slowest)

    def estimate(self) -> Estimate:
        """Return log Z with its verdict."""
        walk, count = self.walk, len(self.above)
        se, dof = standard_error((self.above.mean(axis=1) - self.below.mean(axis=1)) / count)
        ess, problems = chain_verdict(walk.states)
        problems += divergence_problems(walk.divergences)
        problems += sides_problems(walk.forward - self.log_z, walk.backward - self.log_z)
        draws = walk.forward.size
        return Estimate(self.log_z, float(se), ess, problems, dof=float(dof), draws=draws)

    def extended(self, later: "BridgedChains") -> "BridgedChains":
        """Add the trajectories of a later run of the same chains, at the same tuning."""
        old, new = self.walk, later.walk
        forward, backward = (
            np.hstack([old.forward, new.forward]),
            np.hstack([old.backward, new.backward]),
        )
        divergences = np.hstack([old.divergences, new.divergences])
        walk = old._replace(forward=forward, backward=backward, divergences=divergences)
        return _bridged(self.design._replace(paths=forward.shape[1]), walk)

    def log_z_of(self, chains: Array) -> float:
        """Return the estimate of some chains alone."""
        ratio = (self.above[chains].mean() + 1e-300) / (self.below[chains].mean() + 1e-300)
        return self.log_z + math.log(ratio)

    def drawn(self, chains: Array | slice) -> WeightedDraws:
        """Return ends of these chains' forward trajectories, with their weights."""
        return WeightedDraws(Particles(*(np.concatenate(x[chains]) for x in self.walk.shown)), 0)


@dataclass(frozen=True)
class _Walker:
    """The work of some chains. It is sent to other processes."""

    target: WhitenedTarget
    design: ChainDesign
    starts: list[Phase]

    def __call__(self, chain: Chain) -> _Course:
        design, rng, phase = self.design, chain.rng, self.starts[chain.index]
        target, count = self.target._replace(threads=chain.threads), len(phase.white)
        kept, due, ends, weights, divergences = [], list[Phase](), list[Phase](), [], []
        with np.errstate(all="ignore"):
            for state in range(design.states):
                chain.report(state / design.states, "")
                for _ in range(design.moves):
                    schedule = jittered(rng, design.step / design.fineness, design.length, count)
                    phase, diverged = moved(rng, target, phase, schedule)
                    divergences.append(diverged)
                if _is_due(state, design.kept, design.states):
                    kept.append(_place_of(phase))
                if _is_due(state, design.paths, design.states):
                    due.append(phase)
                if len(due) * phase.white.size >= _BATCH_VALUES or state + 1 == design.states:
                    starts, due = _joined(due), []
                    end, forward = self._forward(rng, target, starts.white.shape)
                    weights.append([forward, self._backward(rng, target, starts)])
                    rows = np.arange(len(forward)).reshape(-1, count)[: _SHOWN - len(ends)]
                    ends += [_place_of(end.take(each)) for each in rows]
            states, shown = (as_particles(target.dynamics.layout, x) for x in (kept, ends))
            forward, backward = (x.reshape(-1, count).T for x in np.hstack(weights))
            shown = _weighted(shown, forward[:, :_SHOWN])
        return _Course(phase, states, shown, forward, backward, np.transpose(divergences))

    def _forward(self, rng: Rng, target: WhitenedTarget, shape: tuple) -> tuple[Phase, Array]:
        white, legs = rng.standard_normal(shape), self.design.legs(is_forward=True)
        # At temperature zero the first force counts for nothing.
        start = Phase(*[white] * len(Phase._fields)) if legs else target.at(white)
        end, loss = _annealed(rng, target, start, legs)
        return end, np.fmax(end.log_density - _log_normal(white) + loss, -np.inf)

    def _backward(self, rng: Rng, target: WhitenedTarget, start: Phase) -> Array:
        end, loss = _annealed(rng, target, start, self.design.legs(is_forward=False))
        return np.fmin(start.log_density - _log_normal(end.white) - loss, np.inf)


def _annealed(
    rng: Rng, target: WhitenedTarget, phase: Phase, legs: list[list[Schedule]]
) -> tuple[Phase, Array]:
    """Return the end of a trajectory, and the kinetic energy that it has lost."""
    loss = np.zeros(len(phase.white))
    for leg in legs:
        momentum = rng.standard_normal(phase.white.shape)
        for schedule in leg:
            phase, momentum, lost = target.flow(phase, momentum, schedule)
            loss += lost
    return phase, loss


def _is_due(state: int, wanted: int, states: int) -> bool:
    """Say whether a state is one of so many that are evenly spread."""
    return (state + 1) * wanted // states > state * wanted // states


def _place_of(phase: Phase) -> Phase:
    """Let go of all but the points and the target's density."""
    nothing = np.empty(0)
    return phase._replace(white=nothing, force=nothing, scores=nothing)


def _log_normal(white: Array) -> Array:
    return -(squares(white) + white.shape[1] * math.log(math.tau)) / 2


def _weighted(ends: Particles, log_weight: Array) -> Particles:
    """Give ends the start's density that yields these weights. Those without any are blank."""
    alive = (log_weight > -np.inf) & np.isfinite(ends.points).all(axis=2)
    log_target = np.where(alive, ends.log_target, -np.inf)
    points = np.where(alive[..., None], ends.points, np.nan)
    return Particles(points, np.where(alive, log_target - log_weight, 0.0), log_target)


def bridged_chains(
    target: WhitenedTarget, starts: Phase, design: ChainDesign, runner: Runner
) -> BridgedChains:
    """Run chains that have settled at `starts`. They are shared evenly among the runner's."""
    count = len(starts.white)
    if count * target.dynamics.seconds < _LIGHT_SECONDS or design.states < runner.chains:
        walk = _Walker(target, design, [starts])(Chain(0, runner.rng(), runner.cores))
    else:
        parts = [starts.take(rows) for rows in np.split(np.arange(count), runner.chains)]
        walk = _joined(runner.map(_Walker(target, design, parts), "Hamiltonian chains"))
    return _bridged(design, walk)


def _bridged(design: ChainDesign, walk: _Course) -> BridgedChains:
    log_z = optimal_bridge(walk.forward, walk.backward)
    above, below = special.expit(walk.forward - log_z), special.expit(log_z - walk.backward)
    above, below = ((x + 1e-300) / (x.mean() + 1e-300) for x in (above, below))
    return BridgedChains(design, log_z, above, below, walk)


def _joined(parts: list[Any]) -> Any:
    """Concatenate the arrays of named tuples, at any depth."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    return type(parts[0])(*(_joined(list(each)) for each in zip(*parts, strict=True)))


def optimal_bridge(forward: Array, backward: Array) -> float:
    """Return the log Z at which the two sides have the same mean term."""

    def surplus(log_z: float) -> float:
        above, below = special.log_expit(forward - log_z), special.log_expit(log_z - backward)
        return float(np.clip(log_mean_exp(above) - log_mean_exp(below), -1e300, 1e300))

    both = np.r_[forward.ravel(), backward.ravel()]
    if not (np.isfinite(forward).any() and np.isfinite(backward).any()):
        return float(np.median(both[np.isfinite(both)])) if np.isfinite(both).any() else 0.0
    low, high = forward[np.isfinite(forward)].max(), backward[np.isfinite(backward)].min()
    return falling_root(surplus, min(low, high), max(low, high))
