"""Give the points that a run kept their latent values, a few rows at a time."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from pymc_is._threads import share
from pymc_is.core._particles import finite_or_zero
from pymc_is.core._protocols import Array, Rng
from pymc_is.latent._guards import NOT_SPLIT, adds_up
from pymc_is.model._compiled import CompiledModel

#: The most coordinates in the whole points that a thread holds at once, and in the typical ones.
_PIECE_VALUES, _TYPICAL_VALUES = 2**17, 2**20


class Completion(Protocol):
    """Turns the points of a run, of `size` coordinates, into points of the `joint` model."""

    joint: CompiledModel
    size: int

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that it adds."""

    @property
    def seconds(self) -> float:
        """A guess at the time for one point on one core."""

    @property
    def seconds_to_complete(self) -> float:
        """The same for a point of a run, whose latent values may be remembered."""

    @property
    def joint_limits(self) -> Array:
        """The ``(2, size)`` limits of completed points. One at a limit stands for all beyond."""

    def draw_keys(self, points: Array, rng: Rng) -> Array:
        """Return the seed of each point's randomness. Points with one key get the same values."""

    def complete(self, points: Array, keys: Array, threads: int = 1) -> tuple[Array, Array]:
        """Return points of the whole model, and its log density there as the parts add up to it."""


class LatentDraws(NamedTuple):
    """Every variable that is kept, by row, with a few whole points and any fault as a phrase."""

    values: dict[str, Array]
    log_jacobian: Array
    log_density: Array
    typical: Array
    flaw: str | None


def with_latent_draws(
    marginal: Completion,
    own_scale: Callable[[Array, Mapping[str, Array] | None], tuple[dict[str, Array], Array]],
    points: Array,
    outside: Mapping[str, Array] | None,
    typical_rows: Array,
    rng: Rng,
    threads: int,
    keys: Array | None = None,
) -> LatentDraws:
    """Complete points of the global variables. Those that are NaN stay so.

    `keys` replace those of the points.
    """
    n, joint = len(points), marginal.joint
    if keys is None:
        keys = marginal.draw_keys(points, rng)
    keys = np.where(np.isnan(points).any(axis=1), -1.0, keys)
    keys, firsts, source = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)  # that of the rows, which are written faster so
    keys, firsts, source = keys[order], firsts[order], np.argsort(order)[source]
    by_source = np.argsort(source, kind="stable")
    bounds = np.searchsorted(source[by_source], np.arange(len(keys) + 1))
    wanted = source[typical_rows[:: -(-len(typical_rows) * joint.size // _TYPICAL_VALUES)]]
    values: dict[str, Array] = {}
    typical = np.empty((len(wanted), joint.size))
    log_jacobian, log_density, claimed = np.full((3, n), -np.inf)

    def work(start: int, stop: int) -> None:
        whole, parts = marginal.complete(points[firsts[start:stop]], keys[start:stop])
        whole[keys[start:stop] < 0] = np.nan
        rows = by_source[bounds[start] : bounds[stop]]
        local, inside = source[rows] - start, (wanted >= start) & (wanted < stop)
        typical[inside] = whole[wanted[inside] - start]
        with np.errstate(all="ignore"):
            log_density[rows] = joint.terms(whole).sum(axis=1)[local]
        claimed[rows] = parts[local]
        given = {name: x[rows] for name, x in outside.items()} if outside else None
        own, log_jacobian[rows] = own_scale(
            whole if len(rows) == len(whole) else whole[local], given
        )
        for name, x in own.items():
            if name not in values:
                values[name] = np.empty((n, *x.shape[1:]), x.dtype)
            values[name][rows] = x

    piece = 8 * max(min(_PIECE_VALUES // joint.size, int(0.05 / marginal.seconds)) // 8, 1)
    first = min(8, len(keys))
    work(0, first)
    share(lambda start, stop: work(first + start, first + stop), len(keys) - first, piece, threads)
    flaw = None if adds_up(log_density[typical_rows], claimed[typical_rows]) else NOT_SPLIT
    return LatentDraws(values, log_jacobian, finite_or_zero(log_density), typical, flaw)
