"""What the algorithms need from a target, from a proposal, and from whatever runs their chains.

Points are ``(n, size)`` float64 arrays in the target's unconstrained coordinates, with discrete
variables held as whole numbers. A log density is a sum of *terms*, one for each variable and
Potential, so that a single evaluation yields both the target and a proposal built on the prior.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rng: TypeAlias = np.random.Generator
T = TypeVar("T")
_EMPTY: Mapping[str, Any] = MappingProxyType({})


class Coordinates(Protocol):
    """The coordinates of one variable."""

    @property
    def slice(self) -> slice:
        """Where they lie in a point."""


class Target(Protocol):
    """An unnormalised density. Its methods may be called from several threads at once."""

    #: The number of coordinates, and a name for each term.
    size: int
    term_names: tuple[str, ...]
    #: ``(size,)`` masks of the coordinates that hold whole numbers, and that have a transform.
    discrete: Array
    transformed: Array

    @property
    def variables(self) -> Sequence[Coordinates]:
        """The variables, in the order of their coordinates."""

    @property
    def has_gradient(self) -> bool:
        """Whether `gradient` works. Asking may compile it."""

    @property
    def seconds(self) -> float:
        """A guess at the time for one point on one core, which depends on no clock."""

    @property
    def is_concave(self) -> bool:
        """Whether the log density is certainly concave."""

    @property
    def subset(self) -> "Target | None":
        """The same model given a few rows of its data, if that is far cheaper."""

    def terms(self, points: Array, threads: int = 1) -> Array:
        """Return the ``(n, terms)`` log-density terms, Jacobians included and NaN left as it is."""

    def gradient(self, points: Array, coefficients: Array, threads: int = 1) -> tuple[Array, Array]:
        """Return the terms, and the ``(n, size)`` gradient of ``terms @ coefficients``.

        The gradient is zero along discrete coordinates.
        """


class Draws(NamedTuple):
    """Points from a proposal.

    A draw outside the target's support has no unconstrained coordinates: its row of `points` holds
    NaN. `values` then keeps what was drawn, as ``(n, ...)`` arrays on the variables' own scale.
    """

    points: Array
    values: Mapping[str, Array] | None = None


class Proposal(ABC):
    """A distribution to draw from. Instances are picklable and hold no random state."""

    #: Whether `log_density` includes its constant.
    normalized: bool = True
    #: Sentences on faults known before any draw, such as a support that is too small.
    problems: tuple[str, ...] = ()
    #: Coefficients of the target's terms that are part of `log_density`, if any are.
    coefficients: Array | None = None

    @abstractmethod
    def draw(self, rng: Rng, n: int) -> Draws:
        """Draw `n` independent points."""

    def draw_qmc(self, rng: Rng, n: int) -> Draws:
        """Draw `n` points whose average is unbiased, but which need not be independent."""
        return self.draw(rng, n)

    @abstractmethod
    def log_density(self, points: Array, terms: Array) -> Array:
        """Return the ``(n,)`` log density of `draw` at finite `points`, given the target's terms.

        It is in the unconstrained coordinates: ``-inf`` where nothing is drawn, never NaN.
        """

    def grad_log_density(self, points: Array) -> Array | None:
        """Return the gradient of the part of `log_density` that `coefficients` leaves out.

        It only steers gradient moves, so it may be approximate, or None for zero.
        """
        return None


def silent(fraction: float, status: str = "") -> None:
    """Report progress to nobody."""


@dataclass(frozen=True)
class Chain:
    """One independent run. `rng` is its only randomness, and `threads` must not change its result.

    `report` takes the fraction done and a short status. It raises once the run has been
    interrupted, so a chain should call it several times a second.
    """

    index: int
    rng: Rng
    threads: int = 1
    report: Callable[[float, str], None] = silent


class Runner(Protocol):
    """What an algorithm of several phases needs in order to run chains."""

    @property
    def chains(self) -> int:
        """The number of chains."""

    @property
    def cores(self) -> int:
        """The number of threads for work outside the chains."""

    def rng(self) -> Rng:
        """Return a new, independent generator for work outside the chains."""

    def map(self, task: Callable[[Chain], T], title: str = "", light: bool = False) -> list[T]:
        """Run `task` once for each chain, with fresh seeds. `light` tasks run in turn."""


class Labels(NamedTuple):
    """Dimension names by variable, coordinates by dimension, and the model's data by name.

    If paths `may_stop`, a shorter dimension ``step`` takes the first of its labels. Draws have
    the dims `last` after their others.
    """

    dims: Mapping[str, Sequence[str | None]] = _EMPTY
    coords: Mapping[str, Any] = _EMPTY
    observed: Mapping[str, Any] = _EMPTY
    constant: Mapping[str, Any] = _EMPTY
    may_stop: bool = False
    last: tuple[str, ...] = ()
