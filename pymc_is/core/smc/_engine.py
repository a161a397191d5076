"""The one SMC engine.

A run alternates two things: *select* parents by weight, or skip that, and let a *variant* move or
extend them and say by how much their weights change. Weights are never normalised. Selection keeps
their mean, so at every stage the mean weight is an unbiased estimate of that stage's Z, whether or
not earlier stages resampled.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from pymc_is.core._protocols import Array, Rng
from pymc_is.core.errors._genealogy import Genealogy
from pymc_is.core.weights._log_weights import ZeroWeightsError, scaled
from pymc_is.core.weights._resampling import resample

State = TypeVar("State")

RESAMPLE_MODES = ("never", "always", "adaptive")


@dataclass(frozen=True)
class Step(Generic[State]):
    """What a variant returns for one stage.

    Attributes
    ----------
    state
        The particles, in whatever form the variant likes.
    log_increment : (n,) ndarray
        The log of the factor on each weight: ``-inf`` kills a particle.
    done : bool
        Whether this is the last stage.
    parents : int, optional
        How many parents the next stage wants, if not n. It may return any whole number of children
        for each, with those of one parent together, as waste-free SMC does.
    info : dict
        Figures to report for this stage.
    """

    state: State
    log_increment: Array
    done: bool = False
    parents: int | None = None
    info: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Population(Generic[State]):
    """A run after one of its stages. With the random generator, it is all that resuming needs.

    Attributes
    ----------
    step : Step
        The latest stage.
    log_weight : (n,) ndarray
        Not normalised: the mean of its exponential estimates Z.
    stages : list of dict
        For each stage so far: ``ess``, ``log_normalizer``, ``resampled`` (on the way into the
        stage) and the variant's own figures. The list is shared with later populations.
    """

    step: Step[State]
    log_weight: Array
    stages: list[dict[str, float]]


class Variant(Protocol[State]):
    """How to start, move and weight."""

    def start(self, rng: Rng) -> Step[State]:
        """Draw the first stage."""

    def advance(
        self, rng: Rng, population: Population[State], ancestors: Array | None
    ) -> Step[State]:
        """Make the next stage from the particles `ancestors`, or from all if that is None."""


class Parents(NamedTuple):
    """The sorted indices of the parents, None for all in place, and the parents' log weights."""

    ancestors: Array | None
    log_weight: Array


Select = Callable[[Rng, Population], Parents]


@dataclass(frozen=True)
class Resampling:
    """Select parents never, always, or when the ESS falls below `threshold` times their number."""

    when: str = "always"
    scheme: str = "systematic"
    threshold: float = 0.5

    def __call__(self, rng: Rng, population: Population) -> Parents:
        log_weight, stage = population.log_weight, population.stages[-1]
        healthy = stage["ess"] >= self.threshold * len(log_weight)
        if self.when == "never" or (self.when == "adaptive" and healthy):
            return Parents(None, log_weight)
        n = population.step.parents or len(log_weight)
        ancestors = resample(rng, scaled(log_weight)[0], n, self.scheme)
        return Parents(ancestors, np.full(n, stage["log_normalizer"]))


@dataclass(frozen=True)
class Roulette:
    """Where `select` does not resample, kill light particles at random, without bias.

    A weight w below ``c = threshold * mean weight`` becomes c with probability ``w / c``, and
    otherwise zero, which keeps its expectation.
    """

    select: Select
    threshold: float

    def __call__(self, rng: Rng, population: Population) -> Parents:
        ancestors, log_weight = selection = self.select(rng, population)
        if ancestors is not None:
            return selection
        level = population.stages[-1]["log_normalizer"] + np.log(self.threshold)
        spared = log_weight > level - rng.standard_exponential(len(log_weight))
        return Parents(None, np.where(spared, np.maximum(log_weight, level), -np.inf))


def tracked(select: Select, genealogy: Genealogy) -> Select:
    """Return a rule that selects as `select` does, and tells `genealogy`."""

    def rule(rng: Rng, population: Population) -> Parents:
        parents = select(rng, population)
        if parents.ancestors is not None:
            genealogy.resample(population.log_weight, parents.ancestors)
        return parents

    return rule


def run_smc(
    variant: Variant[State],
    rng: Rng,
    select: Select,
    observe: Callable[[Population[State]], None] = lambda population: None,
    resume: Population[State] | None = None,
) -> Population[State]:
    """Run `variant` to its last stage. `observe` sees each stage, to report or save it."""
    population = resume
    if population is None:
        step = variant.start(rng)
        population = _weigh(step, np.zeros(len(step.log_increment)), [], resampled=False)
        observe(population)
    while not population.step.done:
        ancestors, log_weight = select(rng, population)
        step = variant.advance(rng, population, ancestors)
        population = _weigh(step, log_weight, population.stages, ancestors is not None)
        observe(population)
    return population


def _weigh(
    step: Step[State], log_weight: Array, stages: list[dict], resampled: bool
) -> Population[State]:
    children = len(step.log_increment) // len(log_weight)
    if children > 1:
        log_weight = np.repeat(log_weight, children)
    log_weight = log_weight + step.log_increment
    weight, top = scaled(log_weight)
    if top == -np.inf:
        raise ZeroWeightsError(
            f"Every particle died at step {len(stages)}: all weights are zero. Use more draws, or "
            "a proposal that stays where the target has density."
        )
    total = float(weight.sum())
    stages.append(
        {
            "ess": total**2 / float(weight @ weight),
            "log_normalizer": top + np.log(total / len(weight)),
            "resampled": resampled,
            **step.info,
        }
    )
    return Population(step, log_weight, stages)
