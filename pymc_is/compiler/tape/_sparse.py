"""The sparse Cholesky factor of the tape, and its NumPy kernels.

A factor is stored by columns: column j has the places ``starts[j]`` to ``starts[j + 1]``, and
``rows`` gives the row of each place. The first is the diagonal, held as its reciprocal. The matrix
comes in the same layout. Row j has the entries ``row_starts[j]`` to ``row_starts[j + 1]`` of
``places`` and ``ends``: where each element left of the diagonal lies, and where its column ends.

A pivot is taken by its size, and as at least `LEAST_PIVOT` of its diagonal element. If an element
of the factor would exceed the root of its row's diagonal, the pivot is reflected at the bound that
prevents that. On the bound itself, the matrix would be singular. All this changes nothing for a
positive definite matrix, gives any other a tame factor, and keeps rounding from making a
determinant much too small.
"""

import numpy as np

LEAST_PIVOT = 1e-14


def _by_place(x: np.ndarray, rows: int) -> np.ndarray:
    return np.array(np.broadcast_to(x, (rows, x.shape[1])).T, order="C")


def sparse_factor(a: np.ndarray, *tables: np.ndarray) -> np.ndarray:
    """Factor a batch of matrices, column by column."""
    starts, rows, row_starts, places, ends = (table[0] for table in tables)
    out, work = _by_place(a, len(a)), np.empty((len(starts) - 1, len(a)))
    diagonal = np.abs(out[starts[:-1]])
    for j in range(len(work)):
        column = slice(starts[j], starts[j + 1])
        work[rows[column]] = out[column]
        for entry in range(row_starts[j], row_starts[j + 1]):
            below = slice(places[entry], ends[entry])
            work[rows[below]] -= out[below] * out[places[entry]]
        pivots = np.fmax(np.abs(work[j]), LEAST_PIVOT * diagonal[j])
        reflected = 2 * work[rows[column]] ** 2 / diagonal[rows[column]] - pivots
        reflected[0] = pivots
        scale = 1 / np.sqrt(np.fmax.reduce(reflected))
        out[column] = work[rows[column]] * scale
        out[starts[j]] = scale
    return out.T


def solve_factor(factor: np.ndarray, b: np.ndarray, *tables: np.ndarray) -> np.ndarray:
    """Solve ``L x = b``."""
    starts, rows = (table[0] for table in tables)
    factor, x = factor.T, _by_place(b, max(len(factor), len(b)))
    for j in range(len(x)):
        below = slice(starts[j] + 1, starts[j + 1])
        x[j] *= factor[starts[j]]
        x[rows[below]] -= factor[below] * x[j]
    return x.T


def solve_transposed(factor: np.ndarray, b: np.ndarray, *tables: np.ndarray) -> np.ndarray:
    """Solve ``L' x = b``."""
    starts, rows = (table[0] for table in tables)
    factor, x = factor.T, _by_place(b, max(len(factor), len(b)))
    for j in reversed(range(len(x))):
        below = slice(starts[j] + 1, starts[j + 1])
        x[j] = (x[j] - (factor[below] * x[rows[below]]).sum(axis=0)) * factor[starts[j]]
    return x.T
