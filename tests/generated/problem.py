"""What a family of models returns."""

from collections.abc import Callable
from dataclasses import dataclass


class Implausible(Exception):
    """The simulated data are absurd, and the family should draw again.

    This must depend on the data alone. A choice by the parameters would spoil the calibration.
    """


@dataclass
class Problem:
    """A model with its data.

    `build(spelling, dropped)` declares the variables in the current PyMC model. Every spelling has
    the same evidence. With `dropped`, the missing rows are left out instead of masked.

    `reference(fineness)` is the log evidence, on grids that grow finer and wider with `fineness`.

    `truth` has the simulating values by name, and `log_likelihood` maps such values, with a leading
    axis of draws, to a number for each draw. They serve the calibration if `from_prior` is true.
    """

    description: str
    build: Callable
    spellings: tuple
    reference: Callable | None
    priors: dict
    truth: dict
    log_likelihood: Callable
    masked: bool = False
    contaminated: bool = False

    @property
    def from_prior(self):
        """Whether the data are a draw from the prior predictive distribution."""
        stand_ins = [prior.stand_in for prior in self.priors.values()]
        return not self.contaminated and all(value is None for value in stand_ins)


def pick(rng, *options):
    return options[rng.integers(len(options))]


def describe(*parts, priors):
    free = [f"{name}~{prior}" for name, prior in priors.items() if prior.free]
    return " ".join(str(part) for part in (*parts, *free) if part)
