"""Find out whether a user's function that draws one row can draw a whole batch in one call.

Such a function may look right on a batch and be wrong: it may share one random number among the
rows, or sum over them. So it is called on a few rows with a generator that gives each row the very
numbers that it would get alone, and the results must then be those of the calls row by row.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

#: A number of rows that is seldom the length of anything else.
_ROWS = 7


def _generators() -> list[np.random.Generator]:
    return [np.random.Generator(np.random.SFC64(row)) for row in range(_ROWS)]


def _row(value: Any, row: int) -> Any:
    """Return one row's part of an argument: of a parameter, or of a size."""
    if isinstance(value, tuple) and value[:1] == (_ROWS,):
        return value[1:]
    return value[row] if isinstance(value, np.ndarray) and value.shape[:1] == (_ROWS,) else value


class _RowByRow(np.random.Generator):
    """Makes each row of a draw with a generator of its own."""

    def __init__(self) -> None:
        super().__init__(np.random.SFC64(0))
        self.__dict__["rows"] = _generators()

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("__"):
            return super().__getattribute__(name)
        own = self.__dict__["rows"]

        def draw(*args: Any, **options: Any) -> np.ndarray:
            size = options.get("size")
            if isinstance(size, int):
                options["size"] = (size,)
            parts = [
                ([_row(x, row) for x in args], {key: _row(x, row) for key, x in options.items()})
                for row in range(_ROWS)
            ]
            given, first = [*args, *options.values()], [*parts[0][0], *parts[0][1].values()]
            if all(a is b for a, b in zip(given, first, strict=True)):
                raise TypeError("All rows would share this draw.")
            return np.array(
                [getattr(g, name)(*a, **k) for g, (a, k) in zip(own, parts, strict=True)]
            )

        return draw


def broadcasts(
    one: Callable[[Any, list[Any]], np.ndarray],
    many: Callable[[Any, list[Any], int], np.ndarray],
    arrays: Sequence[np.ndarray],
    count: int,
) -> bool:
    """Say whether ``many(rng, arrays, count)`` does for each row what ``one(rng, row)`` does."""
    rows = np.arange(_ROWS) * (count - 1) // (_ROWS - 1)
    some = [x[rows % len(x)] for x in arrays]
    try:
        together = many(_RowByRow(), some, _ROWS)
        apart = np.array([one(g, [x[i] for x in some]) for i, g in enumerate(_generators())])
    except Exception:  # the calls row by row will say what is wrong, if anything is
        return False
    return together.shape == apart.shape and np.allclose(together, apart, 1e-10, 0, True)
