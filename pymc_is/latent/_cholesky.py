"""The symbolic side of a sparse Cholesky factor: the order and pattern that all rows share."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._jacobian import Entries
from pymc_is.compiler.tape._node import Node, const
from pymc_is.latent._nodes import Unsuitable, at, joined, summed_by

#: The most multiplications for one factor, and the size from which a full one is taken densely.
_MOST_WORK, _LARGEST_SPARSE = 2e8, 256


class SparseCholesky:
    """Factors of symmetric matrices of `size` rows, with the pattern of `entries`.

    Vectors on the *white* side, which has unit covariance, are in the order of elimination.

    Attributes
    ----------
    matrix : Node
        Those entries, in the layout that `factor` takes.
    order : ndarray
        The coordinates in the order of elimination.
    columns : ndarray
        The coordinate of the column in which each place of a factor lies.
    identity : Node
        The factor of the identity.
    """

    def __init__(self, entries: Sequence[Entries], size: int):
        every = np.arange(size)
        rows, columns = (np.concatenate([every, *(each[i] for each in entries)]) for i in (0, 1))
        pattern = sparse.csc_array((np.ones(len(rows)), (rows, columns)), (size, size))
        self.order, starts, rows = _analysed((pattern + pattern.T).tocsc())
        self._rank, self._is_diagonal = np.argsort(self.order), len(rows) == size
        self._is_dense = size > _LARGEST_SPARSE and len(rows) > 0.4 * size**2
        columns = np.repeat(every, np.diff(starts))
        if self._is_dense:
            rows, columns = np.divmod(np.arange(size**2), size)
        else:
            by_row = np.flatnonzero(rows != columns)
            by_row = by_row[np.argsort(rows[by_row], kind="stable")]
            row_starts = np.searchsorted(rows[by_row], np.arange(size + 1))
            tables = starts, rows, row_starts, by_row, starts[columns[by_row] + 1]
            self._tables = [const(table) for table in tables]
        self._diagonal, self.columns = np.flatnonzero(rows == columns), self.order[columns]
        self._rows = self.order[rows]
        self.identity = const((rows == columns).astype(float))
        self.matrix = self._assembled(entries, columns * size + rows)

    def _assembled(self, entries: Sequence[Entries], keys: np.ndarray) -> Node:
        size, sorter = len(self.order), np.argsort(keys)
        places, values = [], []
        for each in entries:
            rows, columns = self._rank[each.rows], self._rank[each.columns]
            lower = np.flatnonzero(rows >= columns)
            if len(lower):
                wanted = columns[lower] * size + rows[lower]
                places.append(sorter[np.searchsorted(keys, wanted, sorter=sorter)])
                values.append(at(each.values, lower))
        if not values:
            raise Unsuitable("the density has no curvature in them")
        total = moves.full(keys.shape, 0)
        whole = [len(where) == len(keys) for where in places]
        if some := [i for i, is_whole in enumerate(whole) if not is_whole]:
            where = np.concatenate([places[i] for i in some])
            total = summed_by(joined([values[i] for i in some]), where, len(keys))
        for i in np.flatnonzero(whole):
            total += summed_by(values[i], places[i], len(keys))
        return total

    def _square(self, x: Node) -> Node:
        return moves.reshape(x, (len(self.order),) * 2)

    def factor(self, matrix: Node) -> Node:
        """Return the factor of a matrix, or of a near one if it is not positive definite."""
        if self._is_diagonal:
            return 1 / tape.apply("sqrt", abs(matrix))
        if self._is_dense:
            return moves.reshape(tape.cholesky(self._square(matrix)), matrix.shape)
        return moves.build("sparse_factor", [matrix, *self._tables], None, matrix.shape, "f")

    def _solved(self, factor: Node, b: Node, transposed: bool) -> Node:
        if self._is_diagonal:
            return factor * b
        if self._is_dense:
            matrix = moves.transpose(self._square(factor)) if transposed else self._square(factor)
            column = tape.solve_triangular(matrix, moves.shuffle(b, [0, None]), not transposed)
            return moves.reshape(column, b.shape)
        return moves.build("sparse_solve", [factor, b, *self._tables[:2]], transposed, b.shape, "f")

    def whiten(self, factor: Node, slope: Node) -> Node:
        """Carry a gradient to the white side."""
        return self._solved(factor, at(slope, self.order), False)

    def color(self, factor: Node, white: Node) -> Node:
        """Turn white noise into a vector whose precision is the matrix."""
        return at(self._solved(factor, white, True), self._rank)

    def uncolor(self, factor: Node, x: Node) -> Node:
        """Undo `color`."""
        entries = factor if self._is_dense else tape.switch(self.identity > 0, 1 / factor, factor)
        return summed_by(entries * at(x, self._rows), self._rank[self.columns], len(self.order))

    def times(self, matrix: Node, x: Node) -> Node:
        """Return the product of a matrix and a vector."""
        size, halved = len(self.order), (1 - self.identity / 2) * matrix
        lower = summed_by(halved * at(x, self.columns), self._rows, size)
        return lower + summed_by(halved * at(x, self._rows), self.columns, size)

    def scales(self, factor: Node) -> Node:
        """Return, on the white side, each coordinate's standard deviation given the later ones."""
        diagonal = at(factor, self._diagonal)
        return 1 / diagonal if self._is_dense else diagonal

    def log_scales(self, factor: Node) -> Node:
        """Return, on the white side, the terms of the log determinant of `color`."""
        return tape.log(self.scales(factor))


def _analysed(pattern: sparse.csc_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return an order of elimination, and the starts of the columns and the rows of the factor."""
    size = pattern.shape[0]
    if pattern.nnz == size:
        return np.arange(size), np.arange(size + 1), np.arange(size)
    order = _minimum_degree(pattern)
    lower = sparse.tril(pattern[order][:, order], -1, format="csc")
    rows, starts, work = lower.indices.tolist(), lower.indptr.tolist(), 0.0
    filled: list[set[int]] = [set() for _ in range(size)]
    columns = []
    for j in range(size):
        below = sorted(filled[j].union(rows[starts[j] : starts[j + 1]]))
        columns.append([j, *below])
        if below:  # all fill passes through the parent in the elimination tree
            filled[below[0]].update(below[1:])
        work = work + len(below) ** 2 / 2
        if work > _MOST_WORK:
            raise Unsuitable("their Hessian is too large and dense to factor at every point")
    return order, np.cumsum([0, *map(len, columns)]), np.concatenate(columns)


def _minimum_degree(pattern: sparse.csc_array) -> np.ndarray:
    """Return SuperLU's order. Rows that are nearly full, which would slow it, simply go last."""
    is_full = np.diff(pattern.indptr) > min(10 * pattern.shape[0] ** 0.5, 0.9 * pattern.shape[0])
    rest = np.flatnonzero(~is_full)
    if len(rest) > 1:
        dominant = pattern[rest][:, rest] + sparse.diags_array(pattern.sum(axis=0)[rest])
        factors = splu(
            dominant.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        rest = rest[np.argsort(factors.perm_c)]
    return np.concatenate([rest, np.flatnonzero(is_full)])
