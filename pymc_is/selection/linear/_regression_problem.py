"""A linear regression as the plain arrays that the kernels read.

A *column* is a column of the design, and a *unit* is the set of columns behind one indicator. A
subset is a row of ``uint8`` with one entry for each unit. Its *size* counts columns, those that are
always in among them, and its *count* counts units.
"""

from typing import NamedTuple

import numpy as np

from pymc_is.core._protocols import Array

#: Columns are dependent if the variance inflation factor of any of them is above this.
MAX_VIF = 1e12
#: The smallest share of the total sum of squares that rounding lets one tell from zero.
MIN_RSS = 1e-12
#: Cells of a mixture's table for each unit of ``log1p(-half_dof * log(rss))``.
CELLS_PER_UNIT = 256
#: The rows of the kernels' matrices are padded to a multiple of this.
LANES = 16


def padded(n: int) -> int:
    """Round `n` up so that vectorised loops have no remainder."""
    return -(-n // LANES) * LANES


class HyperpriorOnG(NamedTuple):
    """A density of log g: ``exp(constant - scale / g) * g**g_power / (1 + g / knee)**decay``."""

    half_dof: float = 0.0
    constant: float = 0.0
    g_power: float = 0.0
    scale: float = 0.0
    decay: float = 0.0
    knee: float = 1.0


class Score(NamedTuple):
    """A log marginal likelihood: ``by_size[size]``, plus one of three functions of the fit.

    It is ``-slope * rss - log_det / 2`` if there is a slope, ``-power * log(offset + rss) -
    log_det / 2`` if there is a power, and otherwise the log Bayes factor of a g-prior: at the best
    g if it `is_maximised`, and else under `mixture`, remembered in `table`.
    Subsets too large for `by_size` have likelihood zero.
    """

    by_size: Array
    slope: float = 0.0
    power: float = 0.0
    offset: float = 0.0
    mixture: HyperpriorOnG = HyperpriorOnG()
    table: Array = np.zeros((1, 1))
    is_maximised: bool = False


class RegressionProblem(NamedTuple):
    """All that is left of the data.

    Attributes
    ----------
    gram : (columns + 1, padded) ndarray
        Inner products of the columns and, last, the response, each scaled to length 1.
    log_scale : (columns,) ndarray
        What each column adds to the log determinant beyond its pivot. Empty if the score has none.
    always : ndarray of int
        The columns of every subset.
    members, starts : ndarray of int
        Unit j has the columns ``members[starts[j] : starts[j + 1]]``. One with none cannot enter.
    edges : (n, 2) ndarray of int
        Pairs of a unit and a parent. A subset with the first and not the second has score zero.
    """

    gram: Array
    log_scale: Array
    always: Array
    members: Array
    starts: Array
    score: Score
    edges: Array = np.zeros((0, 2), np.int64)

    def allows(self, subsets: Array) -> Array:
        """Mark the ``(n, units)`` subsets in which every unit has its parents."""
        return (subsets[:, self.edges[:, 0]] <= subsets[:, self.edges[:, 1]]).all(axis=1)

    @property
    def units(self) -> int:
        """The number of indicators."""
        return len(self.starts) - 1
