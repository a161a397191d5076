"""Score unrelated subsets from a Gram matrix that has been swept on a typical one.

A subset's score then comes from eliminating only the columns in which it differs from that one.
There is no test of dependence, so the columns must have full rank.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_is.core._protocols import Array
from pymc_is.selection.linear._dependence import largest_vif
from pymc_is.selection.linear._factor import aligned, slots_for
from pymc_is.selection.linear._regression_problem import RegressionProblem, padded
from pymc_is.selection.linear._score import kernel, log_score
from pymc_is.selection.linear._simd import gather_rows

#: Every score inherits the rounding errors of the typical subset, so it may be no more collinear.
_MOST_VIF = 1e7


class Swept(NamedTuple):
    """The Gram matrix swept on `subset`, and that subset's size and log determinant.

    Among its columns `matrix` is minus the inverse. Between them and the rest it holds regression
    coefficients, and among the rest the inner products of residuals.
    """

    matrix: Array
    subset: Array
    size: int
    log_det: float

    @classmethod
    def on(cls, problem: RegressionProblem, subset: Array) -> "Swept":
        """Sweep on `subset`, or on the empty one if that is too collinear."""
        chosen = problem.members[np.repeat(subset > 0, np.diff(problem.starts))]
        columns, gram = np.append(problem.always, chosen), problem.gram[:, : len(problem.gram)]
        if len(chosen) and largest_vif(gram, columns.tolist()) > _MOST_VIF:
            return cls.on(problem, np.zeros_like(subset))
        root = np.linalg.cholesky(gram[np.ix_(columns, columns)])
        basis = linalg.solve_triangular(root, gram[columns], lower=True)
        dual = linalg.solve_triangular(root, np.eye(len(columns)), lower=True)
        matrix = gram - basis.T @ basis
        matrix[-1, -1] = 1 - np.square(basis[:, -1]).sum()
        matrix[columns] = dual.T @ basis
        matrix[:, columns] = matrix[columns].T
        matrix[np.ix_(columns, columns)] = -dual.T @ dual
        log_det = 0.0
        if len(problem.log_scale):
            log_det = float(2 * np.log(root.diagonal()).sum() + problem.log_scale[columns].sum())
        return cls(matrix, subset.astype(np.uint8), len(columns), log_det)

    def log_scores(self, problem: RegressionProblem, subsets: Array) -> Array:
        """Return the ``(n,)`` log scores of contiguous subsets."""
        most = min(len(problem.members), self.size + len(problem.score.by_size)) + 1
        work = aligned(most + 1, padded(most)), np.empty(most), np.empty(most)
        columns, scores = np.empty(len(problem.members) + 1, np.uint64), np.empty(len(subsets))
        _score(problem, self, subsets, columns, work, scores)
        return scores


@kernel
def _score(
    problem: RegressionProblem,
    swept: Swept,
    subsets: Array,
    columns: Array,
    work: tuple,
    scores: Array,
) -> None:
    (rows, inverse, along), matrix, starts = work, swept.matrix, problem.starts
    y, row = len(matrix) - 1, rows[len(rows) - 1]
    for n in range(len(subsets)):
        # The last column goes first, so that what is left is a prefix, and so do the drops.
        m, size, possible = 0, swept.size, True
        for sign in (1, -1):
            for unit in range(subsets.shape[1]):
                if np.int64(subsets[n, unit]) - np.int64(swept.subset[unit]) == sign:
                    possible &= starts[unit + 1] > starts[unit]
                    for member in range(starts[unit], starts[unit + 1]):
                        columns[m] = problem.members[member]
                        m, size = m + 1, size + sign
        if not possible or size >= len(problem.score.by_size):
            scores[n] = -np.inf
            continue
        rss, log_det = matrix[y, y], swept.log_det
        for done in range(m):
            i = m - done
            c, width = columns[i - 1], slots_for(i)
            row[0] = matrix[c, y]
            for j in range(i):
                row[j + 1] = matrix[c, columns[j]]
            for j in range(i + 1, width):
                row[j] = 0.0
            for a in range(done):
                along[a] = -rows[a, np.uint64(i)] * inverse[a]
            gather_rows(row, rows, along, done, width)
            for j in range(width):
                rows[done, j] = row[j]
            inverse[done] = 1 / row[i]
            rss -= row[0] ** 2 * inverse[done]
            if len(problem.log_scale):
                log_det += math.log(abs(row[i])) + math.copysign(1.0, row[i]) * problem.log_scale[c]
        scores[n] = log_score(problem.score, size, rss, log_det)
