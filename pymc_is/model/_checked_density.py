"""The terms of a density and their gradient, watched by the check against PyTensor."""

from collections.abc import Callable, Hashable
from itertools import count
from typing import Self, TypeVar

import numpy as np

from pymc_is._budget import spend
from pymc_is.compiler import BatchedFunction
from pymc_is.compiler.tape._concavity import is_concave
from pymc_is.core._protocols import Array
from pymc_is.core.errors._estimate import warn
from pymc_is.model._check import DensityCheck
from pymc_is.model._graph import Graph
from pymc_is.model._remedy import DensityMismatch, Remedy
from pymc_is.model._subset import RowSubset, row_subset
from pymc_is.model._term_tape import TermTape, guessed_seconds, term_tape

T = TypeVar("T")


class CheckedDensity:
    """The `Target` of `graph`, which is the `whole` graph of a model or a `part` of it.

    Attributes
    ----------
    graph : Graph
        The symbolic side, for the modules that reason about priors.
    variables : tuple of Variable
        The free variables, in the order of their coordinates.
    term_names : tuple of str
        The free variables, then the observed ones, then the Potentials.
    """

    def __init__(
        self, graph: Graph, whole: Graph, part: tuple[str, ...] | None, quiet: bool
    ) -> None:
        self.graph, self._whole, self._part, self._quiet = graph, whole, part, quiet
        self.variables, self.size = graph.variables, graph.size
        self.term_names = tuple(graph.terms)
        self.discrete = np.zeros(self.size, dtype=bool)
        self.transformed = np.zeros(self.size, dtype=bool)
        for variable in self.variables:
            self.discrete[variable.slice] = variable.discrete
            self.transformed[variable.slice] = bool(graph.sites[variable.name].links)
        self.remedy, self._told = whole.remedy, quiet
        self._is_watched = True

    def unwatched(self) -> Self:
        """Return a copy that does not hold its zeros against PyTensor, which is slow."""
        twin = object.__new__(type(self))  # `copy.copy` would pack the model, as for pickling
        vars(twin).update(vars(self), _is_watched=False)
        return twin

    def without_model(self) -> "CheckedDensity":
        """Return the density alone, which may be kept with the graph and keeps no model alive."""
        return CheckedDensity(self.graph, self._whole, self._part, quiet=True)

    @property
    def backend(self) -> str:
        """The backend that evaluates the log density."""
        return self._terms().backend

    @property
    def looped(self) -> tuple[str, ...]:
        """The names of the Ops that run in a Python loop over the points."""
        return self._terms().looped

    @property
    def nan_terms(self) -> list[str]:
        """The terms that were seen to be NaN in this process, where no other term was -inf."""
        return list(self._check.nan_terms)

    @property
    def has_gradient(self) -> bool:
        """Whether `gradient` works."""
        return self.graph.gradient_function(self.remedy) is not None

    @property
    def tape(self) -> TermTape | None:
        """The terms on the tape, unless their shapes vary."""
        return self.once("tape", lambda: term_tape(self.graph, self.remedy))

    @property
    def seconds(self) -> float:
        """A guess at the time for one point on one core, which depends on no clock."""
        return self.once("seconds", lambda: guessed_seconds(self.tape))

    @property
    def is_concave(self) -> bool:
        """Whether the log density is certainly concave, and so has one mode and no heavy tail."""
        if self.discrete.any() or (tape := self.tape) is None:
            return False
        return self.once("concave", lambda: is_concave(tape.terms))

    @property
    def subset(self) -> RowSubset | None:
        """The same model given a few rows of its data, if that is far cheaper. It is made anew."""
        if self.discrete.any() or (tape := self.tape) is None:
            return None
        return row_subset(self, tape, self.graph.backend != "numpy")

    def _terms(self) -> BatchedFunction:
        return self.graph.terms_function(self.remedy)

    def once(self, key: Hashable, find: Callable[[], T]) -> T:
        """Return what `find` gives, calling it again only if the data or the remedy change."""
        findings, full_key = self._whole.findings, (key, self._part, self.remedy.step)
        return findings[full_key] if full_key in findings else findings.setdefault(full_key, find())

    @property
    def _check(self) -> DensityCheck:
        return self.once("check", lambda: DensityCheck(self.graph, self.remedy, self.transformed))

    def _adopt(self, remedy: Remedy | None) -> None:
        if remedy:
            self._whole.remedy = max(remedy, self._whole.remedy)
            raise DensityMismatch(tuple(self._whole.terms), remedy)

    def _watched(self, points: Array, terms: Array) -> Array:
        if self._is_watched and not np.isfinite(terms).all():
            self._adopt(self._check.at_zeros(points, terms))
        return terms

    def verify(self, points: Array, threads: int = 1) -> Array:
        """Return the terms at some draws, or raise `DensityMismatch` if PyTensor's differ."""
        terms = self.terms(points, threads)
        self._adopt(self._check.at_draws(points, terms))
        return terms

    def cut_off(self, draws: Array, terms: Array) -> str | None:
        """Name a term that leaves the range of doubles at the edge of these posterior draws."""
        return self._check.cut_off(draws, terms, self.discrete)

    def terms(self, points: Array, threads: int = 1) -> Array:
        """Return the ``(n, terms)`` log-density terms, Jacobians included and NaN left as it is.

        Raises `DensityMismatch` if one that is not finite is found to be finite in PyTensor.
        """
        spend(len(points))
        function = self._terms()
        [terms] = function(points, threads=threads)
        if not self._quiet and function.looped and next(self.graph.cached("calls", count)) == 0:
            warn(
                f"The model uses {', '.join(sorted(function.looped))}, which cannot be batched: "
                "it runs in a Python loop over the points, which is slower."
            )
        if self.remedy.backend and not self._told:
            self._told = True
            warn(
                f"{self.remedy.reason} PyTensor's own backend {self.remedy.backend!r} is used "
                "in its place, which is slower. Please report this model."
            )
        return self._watched(points, terms)

    def gradient(self, points: Array, coefficients: Array, threads: int = 1) -> tuple[Array, Array]:
        """Return the terms, and the ``(n, size)`` gradient of ``terms @ coefficients``."""
        function = self.graph.gradient_function(self.remedy)
        if function is None:
            raise ValueError("The model has no gradient.")
        spend(len(points))
        weights = np.asarray(coefficients, dtype=np.float64)
        terms, gradient = function(points, constants=[weights], threads=threads)
        return self._watched(points, terms), gradient
