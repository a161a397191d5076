"""Hold the terms of a step's log weight to PyTensor's own."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_is.compiler import BatchedFunction, Judge, stabilised
from pymc_is.core._protocols import Array
from pymc_is.model._graph_utils import Symbol

_FIRST_ZEROS = 8


class StepCheck:
    """The terms as functions of `inputs`, which are the state and the draws, and of `constants`."""

    def __init__(self, inputs: list[Symbol], constants: list[Symbol], terms: dict[str, Symbol]):
        self._inputs, self._constants, self._terms = inputs, constants, terms
        self._zeros = itertools.count(1)

    def __reduce__(self) -> tuple[Any, ...]:
        return StepCheck, (self._inputs, self._constants, self._terms)

    @functools.cached_property
    def _judge(self) -> Judge:
        return Judge(list(self._terms.values()))

    @functools.cached_property
    def _stable(self) -> BatchedFunction:
        outputs = stabilised(list(self._terms.values()))
        return BatchedFunction(self._inputs, outputs, constants=self._constants)

    def mend(
        self,
        terms: list[Array],
        arrays: list[Array],
        constants: Sequence[Any],
        sample: bool,
        judge: bool,
    ) -> None:
        """Try PyTensor's rewrites on the terms that are not finite, in place, and check some rows.

        With `sample`, a row whose terms are all finite is checked too. Without `judge`, none is.
        """
        with np.errstate(invalid="ignore"):
            alive = np.isfinite(sum(terms))
        rows = list(np.flatnonzero(alive)[:1]) if sample and judge else []
        dead = np.flatnonzero(~alive)
        if len(dead):
            again = self._stable(*(x[dead] for x in arrays), constants=constants, n=len(dead))
            for term, stable in zip(terms, again, strict=True):
                term[dead] = np.where(np.isfinite(stable), stable, term[dead])
            if not judge:
                return
            count = next(self._zeros)
            if count <= _FIRST_ZEROS or count.bit_count() == 1:
                rows.append(dead[0])
        for row in rows:
            found = [term[row] for term in terms]
            values = [*(x[row] for x in arrays), *constants]
            given = {
                var: np.asarray(value, float if "float" in var.dtype else var.dtype)
                for var, value in zip(self._inputs + self._constants, values, strict=True)
            }
            if wrong := self._judge.refuted(given, found):
                i = next(iter(wrong))
                raise ValueError(
                    f"{list(self._terms)[i]} was compiled wrongly: it is {found[i]:.8g} "
                    f"where PyTensor's is {wrong[i]:.8g}. Please report this step."
                )
