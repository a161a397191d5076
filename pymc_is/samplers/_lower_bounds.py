"""Hold an answer to the earlier ones that lacked some mass: what they found, it must have too."""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.core._thresholds import AUDIT_LEVEL, SHORTFALL_Z
from pymc_is.core.audit._audit import Finding
from pymc_is.core.errors._estimate import Estimate
from pymc_is.latent._marginal import MarginalModel
from pymc_is.model._compiled import CompiledModel
from pymc_is.runtime._run import Run
from pymc_is.samplers._audit import Attempt

#: The most draws of an answer that are compared.
_MOST_DRAWS = 4000


class _Summary(NamedTuple):
    """An answer's log Z, and its distinct draws in the whole model's `columns`, with shares."""

    estimate: Estimate
    columns: Array
    points: Array
    shares: Array

    @property
    def worth(self) -> float:
        """The independent draws. An ESS is that of one function, and others may mix slower."""
        return min(self.estimate.ess, _MOST_DRAWS) / 2


class LowerBounds:
    """The answers for one model that were too low, if wrong at all."""

    def __init__(self, joint: CompiledModel, run: Run) -> None:
        self._joint, self._run, self._earlier = joint, run, list[_Summary]()

    def add(self, outcome: Attempt) -> None:
        """Keep an answer that passed its own checks, and then turned out to lack mass."""
        self._earlier.append(self._summary(outcome))

    def finding(self, outcome: Attempt) -> Finding | None:
        """Say what an answer lacks that an earlier one had, if anything."""
        if not self._earlier:
            return None
        later = self._summary(outcome)
        for earlier in self._earlier:
            if phrase := _lower_total(earlier, later) or self._lost_tail(earlier, later):
                return Finding("missed_mass", phrase)
        return None

    def _summary(self, outcome: Attempt) -> _Summary:
        target, columns = outcome.target, np.arange(self._joint.size)
        if isinstance(target, MarginalModel):
            columns = columns[target.is_global]
        draws = outcome.flat[outcome.rows(self._run.rng(), _MOST_DRAWS)]
        points, counts = np.unique(draws, axis=0, return_counts=True)
        return _Summary(outcome.estimate, columns, points, counts / _MOST_DRAWS)

    def _lost_tail(self, earlier: _Summary, later: _Summary) -> str | None:
        """Look for a scalar, many of whose earlier draws lie beyond all the later ones."""
        worth = min(earlier.worth, later.worth)
        # A point that is repeated counts as one draw at most.
        draws = np.minimum(worth * earlier.shares, 1)
        draws *= math.exp(min(earlier.estimate.value - later.estimate.value, 0))
        for variable in self._joint.variables:
            column = variable.slice.start
            is_scalar = variable.slice.stop == column + 1
            if not (is_scalar and column in earlier.columns and column in later.columns):
                continue
            old, new = (x.points[:, x.columns == column].ravel() for x in (earlier, later))
            is_beyond = max(old < new.min(), old > new.max(), key=draws.dot)
            # Of two equal samples, the chance that one has the k most extreme draws is 2 ** -k.
            if draws @ is_beyond > -math.log2(AUDIT_LEVEL):
                share = earlier.shares @ is_beyond
                return f"an earlier run had {share:.1%} of {variable.name!r} beyond all the draws"
        return None


def _lower_total(earlier: _Summary, later: _Summary) -> str | None:
    old, new = earlier.estimate, later.estimate
    if old.value - new.value <= SHORTFALL_Z * math.hypot(old.se, new.se):
        return None
    return f"an earlier run gave log Z = {old.value:.6g}, above {new.value:.6g}"
