"""Hashes of data, which are the same in every process."""

import hashlib
import re
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse


def digest(parts: Iterable[Any]) -> str:
    """Return a hash of strings, numbers and arrays."""
    state = hashlib.sha256()
    for part in parts:
        if sparse.issparse(part):
            matrix = part.tocoo()
            part = digest([matrix.shape, matrix.row, matrix.col, matrix.data])
        if isinstance(part, np.ndarray | np.generic) and part.dtype != object:
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(part.tobytes())
        else:
            state.update(re.sub(r"0x[0-9a-fA-F]+", "", repr(part)).encode())
        state.update(b"\0")
    return state.hexdigest()


def checksum(value: Any) -> int:
    """Return a number, much quicker than `digest`, that shows when an array has been written to."""
    array = value.data if sparse.issparse(value) else value
    if not isinstance(array, np.ndarray) or array.dtype.hasobject:
        return 0
    return zlib.crc32(array.ravel("K"))
