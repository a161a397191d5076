"""The ways in which each method can work harder for an estimate."""

import functools
from collections.abc import Iterator

import numpy as np

from pymc_is.latent._estimators import Effort
from pymc_is.latent._grid import Grid
from pymc_is.latent._marginal import MarginalModel

#: By the size of the largest block, the numbers of points to try.
_LATTICES = {
    1: (6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 1024),
    2: (34, 55, 89, 144, 233, 377, 987, 2584),
    3: (127, 251, 509, 1021, 2039, 4093),
}
#: The same under a table, where 0 stands for a chain.
_GRIDS = {
    0: (12, 16, 22, 30, 40, 54, 72, 96, 128),
    1: (12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 512, 1024),
    2: (89, 233, 377, 610, 987, 2584, 6765),
    3: (509, 1021, 2039, 4093, 8191, 16381),
}
#: The most pairs of nodes in a scan of chains, and the most seconds for a point of a run on a grid.
_SCANNED_PAIRS, _MOST_SECONDS = 1e6, 0.01
#: The most Newton steps from a start near the mode, and how much they may widen the fit.
_NEWTON, _GROWTH = 10, 1.5
#: Draws, stages and steps.
_ANNEALING = (1, 0, 8), (1, 1, 8), (1, 1, 16), (1, 32, 4), (1, 72, 5), (1, 160, 7)


def efforts(marginal: MarginalModel) -> Iterator[Effort]:
    """Yield the efforts of a model's method."""
    conditional = marginal.integrator.conditional
    if marginal.is_exact or conditional is None:
        yield Effort()
    elif marginal.method == "annealing":
        yield from (Effort(*each, *_climb(marginal)[len(each) :]) for each in _ANNEALING)
    elif marginal.method == "grid":
        grid = marginal.integrator.grid
        size = 0 if grid.is_chain else grid.largest
        for place, nodes in enumerate(_GRIDS[size]):
            if not place or grid.seconds(nodes) < _MOST_SECONDS:
                yield Effort(nodes, generator=korobov(nodes, size))
    else:
        size = int(conditional.coupling.sizes.max())
        yield from (Effort(n, generator=korobov(n, size), tolerance=0.1) for n in _LATTICES[size])


def scanning_effort(grid: Grid, is_fine: bool) -> Effort:
    """Return the effort with which a grid looks for modes if it `is_fine`, or else follows them."""
    if grid.is_chain:
        nodes = int(np.clip((_SCANNED_PAIRS / grid.size) ** 0.5, 64, 192))
        return Effort(nodes if is_fine else max(nodes // 3, 40))
    nodes = _GRIDS[grid.largest][-1 if is_fine else -3]
    return Effort(nodes, generator=korobov(nodes, grid.largest))


def smooth_effort(marginal: MarginalModel) -> Effort:
    """Return an effort at which the target is cheap and smooth, if a little wrong."""
    if marginal.method == "lattice":
        return next(efforts(marginal))._replace(tolerance=1e-10, newton=_climb(marginal).newton)
    return _climb(marginal)._replace(tolerance=1e-12, spread=0)


def _climb(marginal: MarginalModel) -> Effort:
    """Return an effort with the limits on Newton's method."""
    # Only where concavity ends can Newton's method run off, and a fit widen without bound.
    if marginal.starts_afresh or marginal.integrator.is_proved:
        return Effort()
    return Effort(newton=_NEWTON, growth=_GROWTH)


@functools.cache
def korobov(points: int, size: int) -> int:
    """Return the number whose powers generate the lattice with the least worst-case error."""
    if size <= 1:
        return 1
    tried = np.arange(1, points // 2)[:: max(points // 400, 1), None, None]
    x = np.arange(points)[:, None] * tried ** np.arange(size) % points / points
    return int(
        tried.flat[np.prod(1 + 2 * np.pi**2 * (x * x - x + 1 / 6), axis=2).sum(axis=1).argmin()]
    )
