"""A model of many rows of data, as it would be with a few of them. It serves searches alone."""

import math
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from pymc_is._budget import spend
from pymc_is.compiler import TapeFunction
from pymc_is.compiler.tape._cost import nanoseconds
from pymc_is.compiler.tape._moves import reshape, stack
from pymc_is.compiler.tape._node import placeholder
from pymc_is.compiler.tape._reverse import NoDerivative, pull_back
from pymc_is.compiler.tape._subsample import longest_sum, subsampled
from pymc_is.core._protocols import Array, Target
from pymc_is.model._term_tape import TermTape

#: A subset has so many rows, and more for each coordinate.
_ROWS, _ROWS_PER_COORDINATE = 500, 25
#: It must be this many times cheaper than the whole.
_LEAST_GAIN = 6


class RowSubset:
    """The `Target` whose likelihood is that of a `share` of the rows of `whole`.

    An evaluation counts as that share of one.
    """

    is_concave, subset = False, None

    def __init__(self, whole: Target, tape: TermTape, share: float, native: bool) -> None:
        self._whole, self._tape, self.share, self._native = whole, tape, share, native
        self.size, self.term_names, self.variables = whole.size, whole.term_names, whole.variables
        self.discrete, self.transformed = whole.discrete, whole.transformed
        self.seconds = 1e-9 * nanoseconds(tape.terms)
        self._stacked = stack([reshape(term, ()) for term in tape.terms])
        self._terms = TapeFunction(tape.inputs, [self._stacked], native)

    def __reduce__(self) -> tuple[Any, ...]:
        return attrgetter("subset"), (self._whole,)

    @cached_property
    def _gradient(self) -> TapeFunction | None:
        inputs, coefficients = self._tape.inputs, placeholder(self._stacked.shape, "f")
        try:
            slopes = pull_back([(self._stacked, coefficients)], inputs)
        except NoDerivative:
            return None
        return TapeFunction([*inputs, coefficients], [self._stacked, *slopes], self._native)

    @property
    def has_gradient(self) -> bool:
        """Whether `gradient` works."""
        return self._gradient is not None

    def _evaluate(
        self, function: TapeFunction, points: Array, threads: int, *more: Array
    ) -> list[Array]:
        spend(math.ceil(self.share * len(points)))
        columns = [points[:, variable.slice] for variable in self.variables]
        return function(len(points), *columns, *more, threads=threads)

    def terms(self, points: Array, threads: int = 1) -> Array:
        """Return the ``(n, terms)`` log-density terms."""
        return self._evaluate(self._terms, points, threads)[0]

    def gradient(self, points: Array, coefficients: Array, threads: int = 1) -> tuple[Array, Array]:
        """Return the terms, and the gradient of ``terms @ coefficients``."""
        assert self._gradient is not None
        terms, *slopes = self._evaluate(self._gradient, points, threads, coefficients)
        return terms, np.hstack(slopes)


def row_subset(whole: Target, tape: TermTape, native: bool) -> RowSubset | None:
    """Return `whole` on few rows, if it has many and its time goes on them."""
    priors, likelihoods = tape.terms[: len(tape.inputs)], tape.terms[len(tape.inputs) :]
    rows, kept = longest_sum(likelihoods), _ROWS + _ROWS_PER_COORDINATE * whole.size
    if rows < _LEAST_GAIN * kept:
        return None
    share = kept / rows
    try:
        few = [x * share for x in subsampled(likelihoods, share, rows // 8)]
    except (NotImplementedError, RecursionError):  # a sum feeds a loop, or the graph is very deep
        return None
    if _LEAST_GAIN * nanoseconds(priors + few) > nanoseconds(tape.terms):
        return None
    return RowSubset(whole, TermTape(tape.inputs, priors + few), share, native)
