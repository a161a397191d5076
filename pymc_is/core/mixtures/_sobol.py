"""Randomised quasi-Monte Carlo points."""

import numpy as np
from scipy.stats import qmc

from pymc_is.core._types import Array

_BITS = 30
#: Further coordinates are plain random numbers: scrambling them costs more than it gains.
_MOST_COORDINATES = 128


def sobol(rng: np.random.Generator, n: int, size: int) -> Array:
    """Return ``(n, size)`` scrambled Sobol points, each uniform on the open unit cube.

    They are most even if `n` is a power of 2, and unbiased for any `n`.
    """
    even = min(size, _MOST_COORDINATES)
    engine = qmc.Sobol(even, bits=_BITS, rng=int(rng.integers(2**63)))
    points = engine.random_base2(max(n - 1, 0).bit_length())[:n] + 0.5 ** (_BITS + 1)
    if size > even:
        points = np.hstack([points, rng.random((n, size - even)).clip(1e-16)])
    return points
