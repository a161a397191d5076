"""The least value of a costly function on the unit cube: a grid, then a simplex from its best."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import optimize

from pymc_is.core._types import Array
from pymc_is.core.mixtures._sobol import sobol

#: The search stays this far inside the cube, whose faces may be invalid, such as a scale of zero.
INSET = 1e-4


def starting_grid(rng: np.random.Generator, size: int, count: int | None) -> Array:
    """Return about `count` points that fill the cube: a lattice, or Sobol points beyond 3 axes."""
    count = count or min(24 * size, 128)
    if size > 3:
        return sobol(rng, count, size).clip(INSET, 1 - INSET)
    side = max(math.ceil(count ** (1 / size) - 1e-9), 2)
    return np.array(list(product((np.arange(side) + 0.5) / side, repeat=size)))


def refine(objective: Callable[[Array], float], grid: Array) -> None:
    """Evaluate `objective` on `grid`, then close in on its minimum. The caller keeps the record."""
    start, size = grid[np.argmin([objective(point) for point in grid])], grid.shape[1]
    step = 0.5 / len(grid) ** (1 / size) * np.where(start < 0.5, 1, -1)

    def walled(point: Array) -> float:
        # Clipping alone would flatten the simplex against a face, which it could never leave.
        inside = point.clip(INSET, 1 - INSET)
        return objective(inside) + 10 * float(np.abs(point - inside).sum())

    options = {
        "initial_simplex": np.vstack([start, start + np.diag(step)]),
        "xatol": 2e-3,
        "fatol": math.inf,
        "maxfev": 20 * size * (size + 1),
    }
    optimize.minimize(walled, start, method="Nelder-Mead", options=options)
