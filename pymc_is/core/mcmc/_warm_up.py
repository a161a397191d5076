"""Bring Hamiltonian chains from scattered starts to a target's mass, and learn its whitening.

No state made here enters an estimate, so the chains may be tuned, and replaced, as they go.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.mcmc._hamiltonian import (
    Dynamics,
    Phase,
    Schedule,
    WhitenedTarget,
    accepted,
    jittered,
)
from pymc_is.core.mixtures._transport import Composition
from pymc_is.core.mixtures._whitening import Layout, Whitening
from pymc_is.core.mixtures._whitening_fit import fit_whitening

#: The moves in a window, the windows that only scale each coordinate, and the most that follow.
_MOVES, _SCALING_WINDOWS, _MOST_WINDOWS = 6, 4, 20
#: The leaps of a move while the chains are scaled, and the most that one makes later.
_FIRST_LEAPS, _MOST_LEAPS = 6, 16
#: The acceptance rate to aim for, and the largest step. Beyond that one, leaps resonate.
_ACCEPTANCE, _LARGEST_STEP = 0.85, 0.8
#: A quarter of a turn, which gives a fresh draw of a standard normal.
QUARTER_TURN = math.pi / 2
#: A chain lags if the log mass about it is below the median by so many sds, and by so much.
_LAGGING_SDS, _LEAST_LAG = 8, 15.0
#: The share of the chains that may be replaced. If more lag, the target is too rugged for them.
_MOST_REPLACED = 0.5
#: The chains have settled once no mean has moved by so many sds in a window.
_STEADY = 1.0
#: They stay apart if a coordinate remains this correlated over the steady windows.
_LASTING = 0.9
#: The states of each chain to which a whitening is fitted, by the steady windows before it, and
#: the multiple of the last for a refined one.
_FITTED_STATES, _REFINING_WINDOWS = (4, 6, 12, 18), 4
#: The most states of each chain to which a preconditioner is fitted.
_CONDITIONING_STATES = 12
#: A state is left out of a fit if it lies, or slopes, so many times as much as most do.
_EXTREME = 4.0
#: A prior this wide, in a transformed coordinate, says nothing of where to start.
_VAGUE = 10.0
#: A start is wild if its log density is so many times that of the centre, plus the dimension.
_WILD, _MOST_HALVINGS = 1e3, 10


def scattered_starts(
    dynamics: Dynamics, prior: Array, others: Array, count: int, rng: Rng
) -> Array:
    """Return starts near the middle of the `prior`'s draws, but an eighth at `others`.

    Starts are in the coordinates that the layout's maps lead to.
    """
    layout = dynamics.layout
    prior, others = (Composition(layout.maps).forward(x)[0] for x in (prior, others))
    places = (np.array([0.1, 0.25, 0.5, 0.75, 0.9]) * len(prior[:256])).astype(int)
    least, low, middle, high, most = np.sort(np.nan_to_num(prior[:256]), axis=0)[places]
    is_vague = layout.transformed & (high - low > _VAGUE)
    centre = np.where(is_vague | ((least <= 0) & (most >= 0)), 0.0, middle)
    spread = np.where(high > low, np.minimum(high - low, 1.5), 1.0)
    starts = centre + spread * rng.uniform(-1, 1, (count, len(centre)))
    others = others[np.isfinite(others).all(axis=1)][: count // 8]
    starts[: len(others)] = others
    return _drawn_in(_unwhitened(dynamics, len(centre), 1), centre, starts)


def _unwhitened(dynamics: Dynamics, size: int, threads: int) -> WhitenedTarget:
    unit = Whitening.diagonal(dynamics.layout, np.zeros(size), np.ones(size))
    return WhitenedTarget(dynamics, unit, threads)


def _drawn_in(target: WhitenedTarget, centre: Array, starts: Array) -> Array:
    """Move starts towards a centre, while their density is so far below its that no step works."""
    [level] = target.at(centre[None]).log_density
    for _ in range(_MOST_HALVINGS):
        is_wild = target.at(starts).log_density < level - _WILD * (abs(level) + len(centre))
        if not is_wild.any():
            break
        starts[is_wild] = (starts[is_wild] + centre) / 2
    return starts


class _ScoredPoints(NamedTuple):
    """Points, and the gradient of the log density at each."""

    points: Array
    scores: Array


class WarmUp:
    """Chains, with the `target` in its latest whitening and the `step` that suits that.

    Attributes
    ----------
    phase : Phase
        Where the chains are.
    recent : deque of Phase
        Where they were after the latest moves.
    """

    def __init__(self, dynamics: Dynamics, starts: Array, rng: Rng, threads: int) -> None:
        self._rng, self.step, self._replaced = rng, 0.05, 0
        self.target = _unwhitened(dynamics, starts.shape[1], threads)
        self.phase = self.target.at(starts)
        self.recent = deque[Phase](maxlen=_FITTED_STATES[-1])
        self.has_density = self._replace(self.phase.log_density == -np.inf) < len(starts)

    def run(self) -> bool:
        """Warm up, and say whether the chains have settled together."""
        if not self.has_density:
            return False
        self._scale()
        steady = list[Array]()
        for _ in range(_MOST_WINDOWS):
            before = self.phase.points
            self.adapt(_MOVES)
            lags = self._lags()
            is_steady = lags.mean() < 0.05 and _is_steady(before[~lags], self.phase.points[~lags])
            steady = [*steady, before] if is_steady or len(steady) > 1 else []
            sample = self._latest(_FITTED_STATES[len(steady)], ~lags)
            self._replaced += self._replace(lags)
            if self._replaced > _MOST_REPLACED * len(lags):
                return False
            self._refit(sample, is_linear=len(steady) < 2)
            if len(steady) + 1 == len(_FITTED_STATES):
                self.adapt(_MOVES)
                return bool(_correlations(steady[0], self.phase.points).max() < _LASTING)
        return False

    def tune(self, chains: int) -> None:
        """Take the starts for draws of the target: fit to them, and adapt on so many of them."""
        self._refit([_ScoredPoints(self.phase.points, self.phase.scores)], is_linear=False)
        self.phase, self.step = self.phase.take(slice(chains)), _LARGEST_STEP / 2
        self.adapt(_MOVES)

    def _move(self, schedule: Schedule) -> Array:
        """Make a Metropolis move, and return the log of its ratios."""
        momentum = self._rng.standard_normal(self.phase.white.shape)
        end, _, log_ratio = self.target.proposed(self.phase, momentum, schedule)
        end.undo_all_but(accepted(self._rng, log_ratio), self.phase)
        self.phase = end
        self.recent.append(end)
        return log_ratio

    def _scale(self) -> None:
        """Leave the starts, each chain with a step of its own. Medians ignore the wild ones."""
        steps = np.full(len(self.phase.white), self.step)
        for _ in range(_SCALING_WINDOWS):
            points, scores = self.phase.points, self.phase.scores
            centre, spread = _median_and_spread(points)
            spread = np.where(spread > 0, spread, 1e-3)
            sd = np.sqrt(spread / np.maximum(_median_and_spread(scores)[1], 1e-4 / spread))
            self._whiten(Whitening.diagonal(self.target.dynamics.layout, centre, sd))
            for _ in range(_MOVES):
                is_smooth = self._move(Schedule(steps, _FIRST_LEAPS)) > -1
                steps = np.minimum(steps * np.where(is_smooth, 1.5, 0.4), _LARGEST_STEP)
        self.step = float(np.median(steps))

    def adapt(self, moves: int) -> None:
        """Move, and adapt the common step. A tenth of the trajectories take far smaller ones."""
        count = len(self.phase.white)
        for _ in range(moves):
            length = min(QUARTER_TURN, _MOST_LEAPS * self.step)
            steps, leaps, _ = jittered(self._rng, self.step, length, count)
            is_small = self._rng.random(count) < 0.1
            log_ratio = self._move(Schedule(np.where(is_small, 0.2, 1) * steps, leaps))
            rate = np.exp(np.minimum(log_ratio, 0)).mean()
            self.step = min(self.step * math.exp(1.5 * (rate - _ACCEPTANCE)), _LARGEST_STEP)

    def _window(self, states: int) -> Phase:
        """Return the latest states, as ``(state, chain, ...)`` arrays."""
        return Phase(*map(np.stack, zip(*list(self.recent)[-states:], strict=True)))

    def _latest(self, states: int, rows: Array | slice = slice(None)) -> list[_ScoredPoints]:
        return [_ScoredPoints(x.points[rows], x.scores[rows]) for x in list(self.recent)[-states:]]

    def _lags(self) -> Array:
        """Mark the chains that are stuck, or have far less mass about them than most.

        Density alone would condemn a broad mode. So each chain gets a normal, fitted to its own
        states and scores in the last window, and the mass is that of Laplace's approximation.
        """
        window = self._window(_MOVES)
        is_stuck = (window.log_density == window.log_density[0]).all(axis=0)
        if is_stuck.mean() > 0.25:  # the step is to blame
            return np.zeros(len(is_stuck), bool)
        log_mass = _local_log_mass(window)
        middle, upper = np.quantile(log_mass[~is_stuck], [0.5, 0.84], method="lower")
        lowest = middle - max(_LAGGING_SDS * (upper - middle), _LEAST_LAG)
        return is_stuck | (log_mass < lowest)

    def _replace(self, is_replaced: Array) -> int:
        """Put copies of other chains in the place of these, if there are any. Count these."""
        rows = np.arange(len(is_replaced))
        if is_replaced.any() and not is_replaced.all():
            rows[is_replaced] = self._rng.choice(rows[~is_replaced], is_replaced.sum())
            self.phase = self.phase.take(rows)
            self.recent = deque((x.take(rows) for x in self.recent), self.recent.maxlen)
        return int(is_replaced.sum())

    @property
    def refining_work(self) -> float:
        """About the gradients that `refine` takes for each chain."""
        return _REFINING_WINDOWS * _FITTED_STATES[-1] * QUARTER_TURN / self.step

    def refine(self) -> None:
        """Fit the whitening to many more states. That pays if its own noise is costly."""
        sample = []
        for _ in range(_REFINING_WINDOWS):
            self.adapt(_FITTED_STATES[-1])
            sample += self._latest(_FITTED_STATES[-1])
        self._refit(sample, is_linear=False)
        self.adapt(_MOVES)

    def _refit(self, sample: list[_ScoredPoints], is_linear: bool) -> None:
        """Whiten by a fit to some states, but for the few with extreme values or scores."""
        dynamics, last, threads = self.target
        usual = _are_usual(sample)
        conditioning: Sequence[Array] = ()
        if dynamics.preconditioner:
            latest = _stacked(sample[-_CONDITIONING_STATES:], usual[-_CONDITIONING_STATES:])
            conditioning = dynamics.preconditioner.fitted(*latest, is_linear, threads)
        points, scores = _stacked((self._decorrelated(x, conditioning) for x in sample), usual)
        with suppress(np.linalg.LinAlgError):
            layers = fit_whitening(dynamics.layout, points, scores, is_linear, threads, last).layers
            self._whiten(Whitening(dynamics.layout, layers, conditioning))

    def _decorrelated(self, states: _ScoredPoints, conditioning: Sequence[Array]) -> _ScoredPoints:
        dynamics, _, threads = self.target
        if not (dynamics.preconditioner and conditioning):
            return states
        return _ScoredPoints(*dynamics.preconditioner.forward(conditioning, *states, threads))

    def _whiten(self, whitening: Whitening) -> None:
        """Change the coordinates, unless rounding then loses a chain."""
        target = self.target._replace(whitening=whitening)
        present = _ScoredPoints(self.phase.points, self.phase.scores)
        points, _ = self._decorrelated(present, whitening.conditioning)
        phase = target.at(whitening.white(points))
        if np.isfinite(phase.log_density).all():
            self.target, self.phase = target, phase

    def states(self) -> Particles:
        """Return the recent states as ``(chain, state, ...)`` arrays."""
        return as_particles(self.target.dynamics.layout, list(self.recent))


def as_particles(layout: Layout, states: list[Phase]) -> Particles:
    """Return successive states as ``(chain, state, ...)`` arrays in the target's coordinates."""
    points = np.empty((len(states[0].points), len(states), states[0].points.shape[1]))
    for place, each in enumerate(states):
        points[:, place] = Composition(layout.maps).inverse(each.points)
    log_target = np.stack([each.log_target for each in states], axis=1)
    return Particles(points, np.zeros_like(log_target), log_target)


def _stacked(sample: Iterable[_ScoredPoints], is_kept: Array) -> _ScoredPoints:
    """Join the states that a ``(state, chain)`` mask keeps, making only one copy of them."""
    whole = None
    for each, rows, end in zip(sample, is_kept, is_kept.sum(axis=1).cumsum(), strict=True):
        whole = whole or _ScoredPoints(*np.empty((2, is_kept.sum(), each.points.shape[1])))
        for joined, part in zip(whole, each, strict=True):
            joined[end - rows.sum() : end] = part[rows]
    assert whole is not None
    return whole


def _are_usual(sample: list[_ScoredPoints]) -> Array:
    """Mark the ``(state, chain)`` states that neither lie nor slope far more than most do."""
    some = np.vstack([each.points for each in sample[:: 1 + len(sample) // 2]])
    centre, spread = _median_and_spread(some[:: 1 + len(some) // 256])
    steepness = np.array([np.abs(each.scores * spread).max(axis=1) for each in sample])
    distance = np.array(
        [np.abs((x.points - centre) / (spread + 1e-300)).max(axis=1) for x in sample]
    )
    is_near = distance <= _EXTREME * np.median(distance)
    return is_near & (steepness <= _EXTREME * np.median(steepness))


def _local_log_mass(window: Phase) -> Array:
    """Return the log mass of a normal for each chain, from ``(state, chain, ...)`` states."""
    states, _, size = window.white.shape
    white, score = window.white - window.white.mean(axis=0), window.force - window.white
    slope = score.mean(axis=0)
    score -= slope
    variance = np.sqrt(np.square(white).sum(axis=0) / np.square(score).sum(axis=0))
    level = window.log_density.mean(axis=0) - np.einsum("scd,scd->c", white, score) / (2 * states)
    # A chain that is still far away promises a rise that it has not shown.
    rise = np.minimum((variance * slope * slope).sum(axis=1) / 2, size)
    return np.fmax(level + rise + np.log(variance).sum(axis=1) / 2, -np.inf)


def _median_and_spread(rows: Array) -> tuple[Array, Array]:
    low, middle, high = np.sort(rows, axis=0)[np.arange(1, 4) * len(rows) // 4]
    return middle, (high - low) / 2


def _is_steady(then: Array, now: Array) -> bool:
    shift = np.abs(now.mean(axis=0) - then.mean(axis=0))
    return bool((shift <= _STEADY * now.std(axis=0) * (64 / len(now)) ** 0.5).all())


def _correlations(then: Array, now: Array) -> Array:
    """Return each coordinate's correlation over the chains. Squashing tames the outliers."""
    centre, spread = _median_and_spread(now)
    then, now = (np.tanh((each - centre) / (4 * spread + 1e-300)) for each in (then, now))
    lasting = ((then - then.mean(axis=0)) * now).mean(axis=0)
    return lasting / (then.std(axis=0) * now.std(axis=0) + 1e-300)
