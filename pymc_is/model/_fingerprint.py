"""A hash of data that is the same in every process."""

import hashlib
import re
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
