"""Short Hamiltonian chains from the end of a climb, which learn one metric from each other.

They only supply points to fit to, so they may be tuned, and replaced, as they go.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_is.core._particles import Particles
from pymc_is.core._protocols import Array, Rng, Target
from pymc_is.core.mcmc._move_tuning import MoveTuning, span_of
from pymc_is.core.mcmc._moves import Walkers
from pymc_is.core.mcmc._path import GeometricPath
from pymc_is.core.mixtures._fit import Sample, best, fitters, halves
from pymc_is.core.mixtures._student_t import Component, StudentTMixture, lightest_dof

#: The walkers, the sweeps between two fits of the metric, and the most such windows.
_WALKERS, _SWEEPS, _MOST_WINDOWS = 128, 8, 20
#: The walkers have settled once no coordinate is more correlated than this with its value a few
#: windows ago, and neither its mean nor its log spread has moved by so many standard errors.
_FORGOTTEN, _WINDOWS_AGO, _STEADY_Z = 0.5, 2, 4.0
#: The windows that then supply draws, unless the target is concave and so has no long tail.
_SUPPLYING = 4


class Warmed(NamedTuple):
    """The last states, walker by walker, and the tuning and the metric of their moves."""

    particles: Particles
    tuning: MoveTuning
    metric: StudentTMixture

    def by_chain(self, count: int = _WALKERS) -> Particles:
        """Return the states of so many walkers as ``(walker, state, ...)`` arrays."""
        return Particles(*(x.reshape(count, -1, *x.shape[1:]) for x in self.particles))

    def holds(self, points: Array) -> Array:
        """Mark the points that lie within the bulk of these walkers."""
        both = np.vstack([self.particles.points[:: 1 + len(self.particles.points) // 1024], points])
        distance = self.metric.locate(self.metric.noncentring.forward(both)).distance[:, 0]
        own, other = np.split(distance, [len(both) - len(points)])
        return other < np.quantile(own, 0.95)


def warmed_up(path: GeometricPath, top: Component, rng: Rng) -> Warmed | None:
    """Return draws of the target from around `top`, unless the walkers never settle."""
    windows = adaptation_windows(path, top, _WALKERS, rng)
    with np.errstate(all="ignore"):
        for warmed, is_settled in islice(windows, _MOST_WINDOWS):
            if is_settled:
                rest = islice(windows, 0 if path.target.is_concave else _SUPPLYING - 1)
                return _joined([warmed, *(each for each, _ in rest)])
    return None


def comes_to(warmed: Warmed, path: GeometricPath, start: Component, rng: Rng) -> bool:
    """Say whether walkers from `start` end up among those of `warmed`, and not somewhere else."""
    with np.errstate(all="ignore"):
        for other, is_settled in islice(
            adaptation_windows(path, start, _WALKERS // 2, rng), _MOST_WINDOWS
        ):
            has_come = warmed.holds(other.particles.points).mean() > 0.5
            if has_come or is_settled:
                return bool(has_come)
    return False


def adaptation_windows(
    path: GeometricPath, top: Component, count: int, rng: Rng
) -> Iterator[tuple[Warmed, bool]]:
    """Yield the states of one window after another, and whether the walkers have settled."""
    target, starts = path.target, np.tile(top.mean, (count, 1))
    metric = StudentTMixture((top,), np.ones(1), lightest_dof(target.size), target.discrete)
    tuning = MoveTuning(use_gradient=True, step=0.5 * target.size**-0.25)
    past, span = [path.particles(starts)], span_of(starts, target.discrete)
    while True:
        walkers, states = Walkers(path, 1.0, metric, past[-1]), []
        for _ in range(_SWEEPS):
            tuning = tuning.with_step_for(tuning.local_moves(rng, walkers, span))
            states.append(walkers.particles)
        rows, is_stuck = np.arange(count), states[-1].log_target == past[-1].log_target
        if not is_stuck.all():
            rows[is_stuck] = rng.choice(rows[~is_stuck], is_stuck.sum())
        past = [each.take(rows) for each in (*past[-_WINDOWS_AGO:], walkers.particles)]
        particles = by_walker([each.take(rows) for each in states])
        metric = _metric(target, particles.points, path.threads)
        yield Warmed(particles, tuning, metric), _have_settled(past[0].points, past[-1].points)


def _joined(windows: list[Warmed]) -> Warmed:
    particles = Particles.joined([each.particles for each in windows])
    walker = np.arange(len(particles.points)) // _SWEEPS % _WALKERS
    return windows[-1]._replace(particles=particles.take(np.argsort(walker, kind="stable")))


def by_walker(states: list[Particles]) -> Particles:
    """Join successive states of the same walkers, with those of each walker together."""
    joined = (np.stack(history, axis=1) for history in zip(*states, strict=True))
    return Particles(*(each.reshape(-1, *each.shape[2:]) for each in joined))


def _have_settled(then: Array, now: Array) -> bool:
    error = _STEADY_Z / len(now) ** 0.5
    centre, spread = np.median(now, axis=0), 3 * now.std(axis=0)
    then, now = (np.tanh((each - centre) / spread) for each in (then, now))
    old, new = then.std(axis=0), now.std(axis=0)
    shift = now.mean(axis=0) - then.mean(axis=0)
    lasting = ((then - then.mean(axis=0)) * now).mean(axis=0)
    is_steady = (np.abs(shift) < 2**0.5 * error * new) & (np.abs(np.log(new / old)) < error)
    return bool((is_steady & (lasting < _FORGOTTEN * old * new)).all())


def _metric(target: Target, points: Array, threads: int) -> StudentTMixture:
    whole = Sample(points, np.full(len(points), 1 / len(points)), worth=0.5)
    whole = whole.with_scores(target, threads)
    choices = fitters(whole, whole.take(halves(len(points)) == 1), target, from_zero=True)
    return best(*(fitter.single(scored=True) for fitter in choices)).mixture
