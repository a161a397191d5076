"""Hamiltonian chains in whitened coordinates, all moved as one batch.

The motion under a standard normal is a rotation, which is exact. Only what the target adds to that
is integrated in steps, so a good whitening needs two or three gradients for a fresh draw.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.core._thresholds import MAX_TRIES
from pymc_is.core.mixtures._whitening import Layout, Whitening

#: A trajectory has diverged if its energy changed by more than this.
_DIVERGENT = 12.0
#: It is then tried again with so many times the steps.
_REFINEMENT = 4
#: The most steps of a first try.
_MOST_LEAPS = 64


class Phase(NamedTuple):
    """Chains at `white` coordinates, and what the target is there.

    Attributes
    ----------
    log_density, force
        The white log density, which is finite or -inf, and its gradient less a standard normal's.
    points, scores
        The coordinates that the layout's maps lead to, and the gradient of the log density in them.
    log_target
        The target's own log density.
    """

    white: Array
    force: Array
    points: Array
    scores: Array
    log_density: Array
    log_target: Array

    def take(self, rows: Array | slice) -> "Phase":
        """Return these chains."""
        return Phase(*(each[rows] for each in self))

    def put(self, rows: Array, other: "Phase") -> None:
        """Overwrite these chains."""
        for own, new in zip(self, other, strict=True):
            own[rows] = new

    def undo_all_but(self, rows: Array, start: "Phase") -> None:
        """Put the other chains back where they were at the `start`."""
        others = np.delete(np.arange(len(self.white)), rows)
        self.put(others, start.take(others))


class Schedule(NamedTuple):
    """So many `leaps` of one `step`, or of one for each chain.

    Meanwhile the weight of the force goes from the first of `temperatures` to the second.
    """

    step: Array | float
    leaps: int
    temperatures: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def of_kick(cls, angle: float, size: float) -> "Schedule":
        """Return a rotation, after which the momentum gains so many times the force."""
        return cls(angle, 1, (0.0, 2 * size / angle))


class Preconditioner(Protocol):
    """A change of many coupled coordinates, which some arrays of numbers define."""

    def fitted(
        self, points: Array, scores: Array, is_linear: bool, threads: int
    ) -> Sequence[Array]:
        """Return the numbers that suit some draws."""

    def forward(
        self, numbers: Sequence[Array], points: Array, scores: Array, threads: int
    ) -> Sequence[Array]:
        """Return points and their scores in the coordinates that some `numbers` decorrelate."""


class Dynamics(Protocol):
    """A target's equations of motion. It can be pickled, and called from several threads."""

    @property
    def layout(self) -> Layout:
        """The layers of its coordinates."""

    @property
    def preconditioner(self) -> Preconditioner | None:
        """What comes between those coordinates and the layers of a whitening, if anything."""

    @property
    def seconds(self) -> float:
        """A guess at the time for one leap of one chain on one core, which depends on no clock."""

    def flow(
        self,
        whitening: Whitening,
        start: tuple[Array, Array, Array],
        schedule: Schedule,
        threads: int,
    ) -> tuple[Phase, Array]:
        """Return the end and its momentum, from the white coordinates, force and momentum."""


class WhitenedTarget(NamedTuple):
    """A target in the coordinates of one whitening."""

    dynamics: Dynamics
    whitening: Whitening
    threads: int

    def at(self, white: Array) -> Phase:
        """Evaluate it."""
        still = np.zeros_like(white)
        start = white, still, still
        return self.dynamics.flow(self.whitening, start, Schedule(0.0, 1), self.threads)[0]

    def flow(self, phase: Phase, momentum: Array, schedule: Schedule) -> tuple[Phase, Array, Array]:
        """Return the end of a trajectory, its momentum, and the kinetic energy that it has lost."""
        start = phase.white, phase.force, momentum
        end, final = self.dynamics.flow(self.whitening, start, schedule, self.threads)
        return end, final, (squares(momentum) - squares(final)) / 2

    def proposed(
        self, phase: Phase, momentum: Array, schedule: Schedule
    ) -> tuple[Phase, Array, Array]:
        """Do the same, but return the log of the Metropolis ratio last. That is never NaN."""
        end, final, loss = self.flow(phase, momentum, schedule)
        return end, final, np.fmax(end.log_density - phase.log_density + loss, -np.inf)


def squares(rows: Array) -> Array:
    """Return the squared length of each row."""
    return np.einsum("ij,ij->i", rows, rows)


def jittered(rng: Rng, step: float, length: float, chains: int) -> Schedule:
    """Return trajectories of about this `length`. It varies, so that no orbit closes on itself."""
    leaps = min(math.ceil(rng.uniform(0.7, 1.2) * length / step), _MOST_LEAPS)
    return Schedule(step * rng.uniform(0.7, 1.2, chains), leaps)


def accepted(rng: Rng, log_ratio: Array) -> Array:
    """Return the chains whose proposals are accepted."""
    return np.flatnonzero(-rng.standard_exponential(len(log_ratio)) < log_ratio)


def moved(
    rng: Rng, target: WhitenedTarget, phase: Phase, schedule: Schedule
) -> tuple[Phase, Array]:
    """Make a move with delayed rejection, and count each chain's tries that diverged.

    A trajectory that diverges is tried again with finer steps, which take it into the neck of a
    funnel. That is reversible if the coarser steps diverge on the way back too.
    """
    momentum, steps = rng.standard_normal(phase.white.shape), np.asarray(schedule.step)
    result, _, log_ratio = target.proposed(phase, momentum, schedule)
    has_diverged = np.abs(log_ratio) > _DIVERGENT
    result.undo_all_but(accepted(rng, np.where(has_diverged, -np.inf, log_ratio)), phase)
    rows, divergences = np.flatnonzero(has_diverged), has_diverged.astype(np.int8)

    def refined(level: int, rows: Array) -> Schedule:
        return Schedule(steps[rows] / _REFINEMENT**level, schedule.leaps * _REFINEMENT**level)

    for level in range(1, MAX_TRIES):
        if not len(rows):
            break
        start = phase.take(rows)
        end, final, log_ratio = target.proposed(start, momentum[rows], refined(level, rows))
        has_diverged = np.abs(log_ratio) > _DIVERGENT
        chosen = accepted(rng, np.where(has_diverged, -np.inf, log_ratio))
        for coarser in range(level):
            if len(chosen):
                back = end.take(chosen), -final[chosen], refined(coarser, rows[chosen])
                chosen = chosen[np.abs(target.proposed(*back)[2]) > _DIVERGENT]
        result.put(rows[chosen], end.take(chosen))
        rows = rows[has_diverged]
        divergences[rows] += 1
    return result, divergences
