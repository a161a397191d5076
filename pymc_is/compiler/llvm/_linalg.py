"""Matrix kernels.

With the lanes across points these are the schoolbook algorithms. Their one refinement is to work
on a few rows or columns at once, so that each number loaded is used several times. A last block
that would overrun repeats some work instead, which saves writing code for the remainder.
"""

import numpy as np

from pymc_is.compiler.llvm._ir import Code, Index, MutableVector, StridedArray
from pymc_is.compiler.llvm._memory import copy


def _block(code: Code, start: Index, width: int, length: int) -> list[Index]:
    first = code.smaller(start, length - width) if length % width else start
    return [code.index(i, (first, 1)) for i in range(width)]


def matmul(
    a: StridedArray, b: StridedArray, out: StridedArray, rows: int, terms: int, columns: int
) -> None:
    """Emit ``out = a @ b``."""
    code = out.code
    width = min(columns, 8 if rows == 1 else 3)
    height = min(rows, 8 if width == 1 else 4)
    for top in code.range(0, rows, height):
        down = _block(code, top, height, rows)
        for left in code.range(0, columns, width):
            across = _block(code, left, width, columns)
            totals = [[MutableVector(code.vector(0.0)) for _ in across] for _ in down]
            for k in code.range(0, terms):
                factors = [b.load(k, j) for j in across]
                for i, row in zip(down, totals, strict=True):
                    factor = a.load(i, k)
                    for total, other in zip(row, factors, strict=True):
                        total.set(total.get() + factor * other)
            for i, row in zip(down, totals, strict=True):
                for j, total in zip(across, row, strict=True):
                    out.store(total.get(), i, j)


def cholesky(a: StridedArray, out: StridedArray, size: int) -> None:
    """Emit the lower factor, column by column. It is all NaN unless `a` is positive definite."""
    code, height = out.code, 4 if size > 8 else 1
    for j in code.range(0, size):
        for top in code.range(j, size, height, trips=size / 2 / height):
            down = [code.smaller(code.index(i, (top, 1)), size - 1) for i in range(height)]
            totals = [MutableVector(a.load(i, j)) for i in down]
            for k in code.range(0, j, trips=size / 3):
                factor = out.load(j, k)
                for i, total in zip(down, totals, strict=True):
                    total.set(total.get() - out.load(i, k) * factor)
            for i, total in zip(down, totals, strict=True):
                out.store(total.get(), i, j)
        pivot = out.load(j, j)
        root = (pivot > 0).where(pivot, np.nan).intrinsic("sqrt")
        out.store(root, j, j)
        scale = 1 / root
        for i in code.range(code.index(1, (j, 1)), size, trips=size / 2):
            out.store(out.load(i, j) * scale, i, j)
            out.store(code.vector(0.0), j, i)
    failed = ~(out.load(size - 1, size - 1) > 0)  # a failure anywhere reaches the last pivot
    with code.if_any(failed):
        for position in code.grid((size, size)):
            out.store(failed.where(np.nan, out.load(*position)), *position)


def solve_lower(
    lower: StridedArray, b: StridedArray, out: StridedArray, size: int, columns: int
) -> None:
    """Emit forward substitution."""
    code, width = out.code, min(columns, 4)
    for i in code.range(0, size):
        scale = 1 / lower.load(i, i)
        for left in code.range(0, columns, width):
            across = _block(code, left, width, columns)
            totals = [MutableVector(b.load(i, j)) for j in across]
            for k in code.range(0, i, trips=size / 2):
                factor = lower.load(i, k)
                for j, total in zip(across, totals, strict=True):
                    total.set(total.get() - factor * out.load(k, j))
            for j, total in zip(across, totals, strict=True):
                out.store(total.get() * scale, i, j)


def solve(
    a: StridedArray,
    b: StridedArray,
    out: StridedArray,
    pivots: StridedArray,
    work: StridedArray,
    size: int,
    columns: int,
) -> None:
    """Emit Gaussian elimination with partial pivoting, in `work`, which holds ``[a, b]``.

    Each lane has its own pivots, so rows are exchanged by selects. An exchange also negates one
    row, which keeps the product of the pivots equal to the determinant.
    """
    code, width = out.code, size + columns
    right = work._replace(offset=work.offset + size)
    copy(a, work, (size, size))
    copy(b, right, (size, columns))
    for k in code.range(0, size):
        following = code.index(1, (k, 1))
        for i in code.range(following, size, trips=size / 2):
            swap = abs(work.load(i, k)) > abs(work.load(k, k))
            with code.if_any(swap):
                for j in code.range(k, width):
                    upper, lower = work.load(k, j), work.load(i, j)
                    work.store(swap.where(lower, upper), k, j)
                    work.store(swap.where(-upper, lower), i, j)
        pivot = work.load(k, k)
        pivots.store(pivot, k)
        for i in code.range(following, size, trips=size / 2):
            ratio = pivot.equals(0).where(0.0, work.load(i, k) / pivot)
            for j in code.range(following, width, trips=width):
                work.store(work.load(i, j) - ratio * work.load(k, j), i, j)

    def reverse(array: StridedArray, *axes: int) -> StridedArray:
        strides = tuple(-s if axis in axes else s for axis, s in enumerate(array.strides))
        shift = (size - 1) * sum(array.strides[axis] for axis in axes)
        return array._replace(strides=strides, offset=array.offset + shift)

    solve_lower(reverse(work, 0, 1), reverse(right, 0), reverse(out, 0), size, columns)
