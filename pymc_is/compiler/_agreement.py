"""Decide whether a computed log density contradicts PyTensor's.

The two may differ, and both be right. One may overflow where the other is stable, and a difference
of large numbers has few digits in either. So PyTensor's value is worked out several times with an
error added at each step, and only a gap far beyond their spread counts.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_is._compat._pytensor import lower_labelled
from pymc_is._compat._state import building_graphs
from pymc_is.compiler._reference import Loss, Reference, Value
from pymc_is.compiler._rewrites import stabilised, to_double

_ABSOLUTE, _RELATIVE = 1e-6, 1e-9
_RERUNS, _SPREADS = 4, 20
#: A log density below this is a density of zero, whichever way it is written.
_NOTHING = -1e15


def _as_density(value: float) -> float:
    return value if _NOTHING < value < np.inf else -np.inf


def _number(value: Value) -> float | None:
    return None if isinstance(value.data, Exception) else _as_density(float(value.data))


def _is_close(a: float, b: float | None, slack: float = 0.0) -> bool:
    if b is None or -np.inf in (a, b):
        return a == b
    return abs(a - b) <= _ABSOLUTE + _RELATIVE * abs(b) + slack


class Judge:
    """Scalar log densities, of which it can say whether a computed value is wrong.

    Attributes
    ----------
    loss_of_zeros : Loss
        What rounding did to the terms without density, at the latest point that was judged.
    """

    def __init__(self, terms: Sequence[Any]):
        self._terms = list(terms)
        with building_graphs():
            self._as_written = Reference(to_double(lower_labelled(terms, [])))
        self._stable: dict[int, Reference] = {}
        self.loss_of_zeros = Loss.NONE

    @property
    def cost(self) -> float:
        """Roughly, the microseconds that one point takes, once one has been judged."""
        return self._as_written.cost

    def _rewritten(self, term: int) -> Reference:
        if term not in self._stable:
            self._stable[term] = Reference(stabilised([self._terms[term]]))
        return self._stable[term]

    def refuted(self, given: Mapping[Any, Any], terms: Iterable[float]) -> dict[int, float]:
        """Return PyTensor's value of the wrong ones among all the `terms`, if their sum is wrong.

        Where some are not finite, only those are asked about, and one true zero is enough.
        """
        found = dict(enumerate(terms))
        zeros = {term: value for term, value in found.items() if not np.isfinite(value)}
        wrong = self.contradicted(given, zeros or found)
        return wrong if len(wrong) >= len(zeros) else {}

    def contradicted(
        self, given: Mapping[Any, Any], found: Mapping[int, float]
    ) -> dict[int, float]:
        """Return PyTensor's value of each term whose value in `found` is wrong.

        PyTensor's rewrites take time, so they are consulted only if the graph as it was written
        leaves a doubt. Where PyTensor raises an error, nothing is wrong.
        """
        alive = [term for term, value in found.items() if _as_density(value) > -np.inf]
        dead = [term for term, value in found.items() if _as_density(value) == -np.inf]
        values = self._as_written(given, alive) if alive else []
        values += self._as_written(given, dead, np.random.default_rng(0)) if dead else []
        losses = (each.loss for each in values[len(alive) :])
        self.loss_of_zeros, wrong = functools.reduce(Loss.__or__, losses, Loss.NONE), {}
        for term, written in zip(alive + dead, values, strict=True):
            ours = _as_density(found[term])
            if _is_close(ours, _number(written)) and (ours > -np.inf or not written.loss):
                continue
            reference = self._rewritten(term)
            [value] = reference(given, [0])
            theirs = _number(value)
            if theirs is None or _is_close(ours, theirs):
                continue
            if not _is_rounding(reference, given, ours, theirs):
                wrong[term] = float(value.data)
        return wrong

    def loss(self, given: Mapping[Any, Any], term: int) -> Loss:
        """Return what rounding does to a term, as it was written."""
        return self._as_written(given, [term], np.random.default_rng(0))[0].loss


def _is_rounding(
    reference: Reference, given: Mapping[Any, Any], ours: float, theirs: float
) -> bool:
    rng = np.random.default_rng(0)
    reruns = [reference(given, [0], rng)[0] for _ in range(_RERUNS)]
    loss = functools.reduce(Loss.__or__, (each.loss for each in reruns))
    others = [-np.inf if value is None else value for value in map(_number, reruns)]
    if theirs == -np.inf:  # we are finite where PyTensor is not
        return bool(loss & ~Loss.NAN) or max(others) > -np.inf
    spread = _SPREADS * max(abs(other - theirs) for other in others)
    if ours == -np.inf:  # a matrix may be singular to one factorisation and not to another
        return spread > 1 + 1e-2 * abs(theirs)
    return Loss.OVERFLOW in loss or _is_close(ours, theirs, spread)
