"""The matrix operations that updating a fit needs, for use inside kernels.

Rows here are a few dozen numbers long. On those, the checks and the scalar remainder of a loop that
LLVM vectorises by itself take longer than the arithmetic. Arrays are C-contiguous float64, the
width n is a multiple of `LANES`, and bounds are not checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_is._compat._numba import cgutils
from pymc_is.selection.linear._regression_problem import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ["contract"]


def _operation(arrays: tuple[Any, Any, Any], step: Callable[..., None]) -> tuple[Any, Any]:
    """Type and emit ``f(vector, matrix, factors, k, n)``, which calls `step` on each of k rows.

    It goes through `LANES` columns at a time. `step` gets pointers to that part of the vector, held
    in registers, and of the row, and the row's factor in every lane.
    """
    assert all(array.layout == "C" and array.dtype == types.float64 for array in arrays)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector, matrix, factors = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(arrays, args, strict=False)
        )
        (k, n), width = args[3:], builder.extract_value(matrix.shape, 1)
        held = cgutils.alloca_once(builder, _VECTOR)

        def lanes(array: Any, start: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [start]), _VECTOR.as_pointer())

        with cgutils.for_range_slice(builder, n.type(0), n, n.type(LANES)) as (start, _):
            builder.store(builder.load(lanes(vector, start), align=8), held)
            with cgutils.for_range(builder, k) as row:
                factor, spread = builder.load(builder.gep(factors.data, [row.index])), _VECTOR(None)
                for lane in range(LANES):
                    spread = builder.insert_element(spread, factor, ir.IntType(32)(lane))
                place = lanes(matrix, builder.add(builder.mul(row.index, width), start))
                step(builder, held, place, spread)
            builder.store(builder.load(held), lanes(vector, start), align=8)

    return types.void(*arrays, types.intp, types.intp), generate


def _add_product(builder: Any, target: Any, source: Any, factor: Any) -> None:
    product = builder.fmul(builder.load(source, align=8), factor, flags=_FLAGS)
    total = builder.fadd(builder.load(target, align=8), product, flags=_FLAGS)
    builder.store(total, target, align=8)


@intrinsic
def gather_rows(typing: Any, vector: Any, matrix: Any, factors: Any, k: Any, n: Any) -> Any:
    """Do ``vector[:n] += factors[:k] @ matrix[:k, :n]``."""
    return _operation((vector, matrix, factors), _add_product)


@intrinsic
def spread_rows(typing: Any, vector: Any, matrix: Any, factors: Any, k: Any, n: Any) -> Any:
    """Do ``matrix[:k, :n] += outer(factors[:k], vector[:n])``."""

    def step(builder: Any, held: Any, place: Any, factor: Any) -> None:
        _add_product(builder, place, held, factor)

    return _operation((vector, matrix, factors), step)


@intrinsic
def gather_squares(typing: Any, vector: Any, matrix: Any, k: Any, n: Any) -> Any:
    """Do ``vector[:n] += (matrix[:k, :n] ** 2).sum(axis=0)``."""

    def step(builder: Any, held: Any, place: Any, unused: Any) -> None:
        _add_product(builder, held, place, builder.load(place, align=8))

    _, generate = _operation((vector, matrix, matrix), step)

    def without_factors(context: Any, builder: Any, signature: Any, args: Any) -> None:
        generate(context, builder, signature, (*args[:2], *args[1:]))

    return types.void(vector, matrix, types.intp, types.intp), without_factors
