"""The number of particles of a target that a filter estimates without bias.

Weights and Metropolis steps stay exact if each evaluation has noise of its own. But the noise costs
draws, and where it is large the estimate is nearly always far too low, so that mass goes unseen. So
the number of particles follows the noise that is measured, in the posterior's bulk and at its edge.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from pymc_is._budget import BudgetExhausted, current_budget
from pymc_is._progress import current_progress
from pymc_is.core._events import EventKind, History
from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import MAX_INNER_VARIANCE
from pymc_is.core.auto._allocation import BULK_AIM, Noise, NoisyTarget, measure_noise
from pymc_is.core.auto._best_so_far import Candidate

#: The most changes of the particles in one tuning.
_MOST_CHANGES = 10


@dataclass
class ParticleControl:
    """Keeps the `target` with its present particles, and each noise with those that it had.

    An estimate gets at least `fewest` particles, and no more than leave time for so many
    `evaluations`.
    """

    target: NoisyTarget
    fewest: int
    evaluations: float
    tolerance: float
    threads: int
    history: History
    _noises: list[Noise] = field(default_factory=list)

    @property
    def latest(self) -> Noise:
        """The noise that was measured last."""
        return self._noises[-1]

    def measure(self, draws: Array, se: float | None = None) -> Noise:
        """Measure so far out that the mass beyond is small beside an error, or the tolerance."""
        current_progress().phase("measuring the likelihood's noise")
        beyond = min((self.tolerance if se is None else se) / 4, 0.02)
        self._noises.append(measure_noise(self.target, draws, beyond, self.threads))
        return self.latest

    def noise_of(self, found: Candidate) -> Noise | None:
        """Return the noise by which to judge an answer, unless there was no time to measure it."""
        self.target = cast(NoisyTarget, found.target)
        if self._noises and not self.latest.is_tolerable:
            return self.latest
        own = [each for each in self._noises if each.allocation is self.target.allocation]
        with suppress(BudgetExhausted):
            return own[-1] if own else self.measure(found.reservoirs[0].ordered()[0].points)
        return None

    def affordable(self, seconds: float) -> int:
        """Return the most particles of so many `seconds` each, for a short run in the time left."""
        most = current_budget().seconds_left / seconds / self.evaluations
        return int(np.clip(most, self.fewest, self.target.allocation.most))

    def set_base(self, particles: int) -> None:
        """Change the number of particles in the bulk."""
        self.target = self.target.using(self.target.allocation._replace(base=particles))

    def tune(self, draws: Array, noise: Noise, aim: float | None = None) -> Noise:
        """Change the particles until the `noise` at `draws` is right, or can be no less.

        With an `aim`, it is for the bulk, and the edges do not count.
        """
        fewest = self.fewest
        for _ in range(_MOST_CHANGES):
            old = noise.allocation
            most = max(self.affordable(noise.seconds), old.base)
            new = noise.rescaled(aim or BULK_AIM, fewest, most)
            if new is None and not aim and noise.bulk <= MAX_INNER_VARIANCE:
                new = noise.boosted()
                if new and new.at(draws).mean() > most:
                    new = None
            if new is None:
                break
            if new.base >= old.base:
                fewest = max(fewest, new.base)
            self.target = self.target.using(new)
            noise = self.measure(draws)
        figures = {
            "particles": noise.allocation.base,
            "sd": math.sqrt(noise.bulk),
            "most": noise.allocation.at(noise.extremes.reshape(-1, self.target.size)).max(),
            "edge_sd": math.sqrt(noise.edge),
        }
        if self.history.events[-1].figures != figures:
            self.history.add(EventKind.PARTICLES, **figures)
        return noise
