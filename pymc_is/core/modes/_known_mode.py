"""A mode that was found before sampling began."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymc_is.core._protocols import Target
from pymc_is.core.mixtures._student_t import StudentTMixture
from pymc_is.core.mixtures._transport import Transport


class MeasuredTarget(NamedTuple):
    """A way to evaluate the target, with the variance of its log that was measured on it."""

    target: Target
    noise: float = 0.0


class OnlyMode(NamedTuple):
    """A mixture at the one mode that a search found, and the target for each attempt from it.

    The mixture is in the coordinates that `maps` lead to, where the target is known to be simpler.
    `target_for` takes the number of the attempt, from 0.
    """

    mixture: StudentTMixture
    maps: Sequence[Transport]
    target_for: Callable[[int], MeasuredTarget]
    attempts: int = 1

    @classmethod
    def of(cls, target: Target, mixture: StudentTMixture) -> "OnlyMode":
        """Return the mode of a target that has no noise."""
        return cls(mixture, (), lambda _: MeasuredTarget(target))
