"""Whether two fits saw the same observations, whatever these are called and however laid out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_is.core._protocols import Array

#: With fewer distinct whole numbers than this, equal tallies can come from different data.
_DISTINCT = 10


def arrays_of(data: Mapping[Any, Any] | None) -> dict[str, Array]:
    """Return the numeric arrays of a group of data, by name."""
    arrays = {str(name): np.atleast_1d(value) for name, value in (data or {}).items()}
    return {name: a for name, a in arrays.items() if a.dtype.kind in "biuf" and a.size}


def same_values(a: Array, b: Array) -> bool:
    """Say whether two arrays hold the same values in the same order, to their own precision."""
    if a.size != b.size:
        return False
    rtol = _precision([a, b])
    return np.allclose(a.ravel().astype(float), b.ravel().astype(float), rtol, 0, equal_nan=True)


def data_difference(a: Mapping[str, Array], b: Mapping[str, Array]) -> str | None:
    """Return a phrase on how two sets of observations differ, or None if they do not.

    Names, shapes, dtypes, missing values and the split into variables do not matter. Nor does the
    order, unless the values are so few, as with 0 and 1, that only the order tells data apart.
    """
    first, second = _pooled(a), _pooled(b)
    if len(first) != len(second):
        return f"one has {len(first):,} observations and the other {len(second):,}"
    if not np.allclose(first, second, _precision([*a.values(), *b.values()]), 0):
        return "their values differ"
    if len(np.unique(first)) >= _DISTINCT or (first != np.rint(first)).any():
        return None
    if sorted(x.shape for x in a.values()) != sorted(x.shape for x in b.values()):
        return None
    if all(any(same_values(x, y) for y in b.values()) for x in a.values()):
        return None
    if len(first) == len(np.unique(first)):  # no ties, so not a tally
        return None
    return "they have as many of each value, but in a different order"


def _pooled(arrays: Mapping[str, Array]) -> Array:
    values = np.concatenate([np.empty(0), *(a.ravel().astype(float) for a in arrays.values())])
    return np.sort(values[~np.isnan(values)])


def _precision(arrays: list[Array]) -> float:
    return max([1e-13, *(2 * float(np.finfo(a.dtype).eps) for a in arrays if a.dtype.kind == "f")])
