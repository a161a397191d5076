"""An unbiased integral over small blocks or chains, which needs no mode.

Each coordinate gets nodes at evenly spaced quantiles of its `Table`, shifted at random. In a block
they make a lattice rule. Along a chain, the forward algorithm sums over all paths through them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_is._budget import heed
from pymc_is.compiler import TapeFunction
from pymc_is.compiler.tape._cost import nanoseconds
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._node import Node, placeholder
from pymc_is.compiler.tape._replace import replace
from pymc_is.compiler.tape._scalars import ELEMENTWISE
from pymc_is.core._protocols import Array
from pymc_is.latent._estimators import LATTICE_SIZE, Effort
from pymc_is.latent._factors import along_chains, forms_paths, grouped
from pymc_is.latent._nodes import at, possible, split
from pymc_is.latent._table import Table

#: The values that are worked on at a time, so that they stay in the cache.
_CACHED = 2**16
#: The nanoseconds outside the density, for a node and for a pair of nodes.
_NODE, _PAIR = 25.0, 10.0
#: The number of the stream of random numbers, apart from those of the steps before.
_STREAM = 1000.0


class GridEstimate(NamedTuple):
    """By row: the log of the estimate, a point that it weights properly, and the log density there.

    `mass` is the probability of each cell of the table, summed over the rows, if it was asked for.
    """

    log_integral: Array
    point: Array
    log_density: Array
    mass: Array


def suits_grid(coupling: Coupling) -> bool:
    """Say whether coordinates that are coupled so can be integrated on a grid."""
    return coupling.sizes.max() <= LATTICE_SIZE or forms_paths(coupling)


class Grid:
    """Integrates `variables` out of the sum of `factors`, given values of the nodes `given`."""

    def __init__(
        self, factors: Sequence[Node], variables: Sequence[Node], given: list[Node], native: bool
    ) -> None:
        coupling = Coupling(factors, variables)
        self._labels, self._slots = coupling.labels, coupling.slots()
        self.size, self.largest = len(self._labels), int(coupling.sizes.max())
        self.is_chain = self.largest > LATTICE_SIZE
        x = placeholder((self.size,), "f")
        if self.is_chain:  # all is then in the order of the places along the chains
            self._place = along_chains(factors, coupling)
            pairs = [each for each in factors if _has_pairs(each, coupling)]
            parts = [[each for each in factors if each not in pairs], pairs]
            groups = [grouped(part, coupling, self._place, self.size) for part in parts]
        else:
            self._place = np.arange(self.size)
            groups = [grouped(factors, coupling, self._labels, coupling.count)]
        sums = replace([possible(each) for each, _ in groups], split(at(x, self._place), variables))
        self._costs = [nanoseconds([each]) for each in sums]
        self._functions = [TapeFunction([*given, x], [each], native) for each in sums]
        self._order = np.argsort(self._place)

    def seconds(self, nodes: int) -> float:
        """Guess the time for one row on one core."""
        for_pairs = nodes**2 * (self._costs[1] + _PAIR * self.size) if self.is_chain else 0
        return 1e-9 * (nodes * (self._costs[0] + _NODE * self.size) + for_pairs)

    def __call__(
        self, given: list[Array], keys: Array, table: Table, effort: Effort, with_mass: bool = False
    ) -> GridEstimate:
        """Integrate at each row of the arrays `given`. A row's randomness comes from its key."""
        nodes = int(effort.draws)
        step = max(_CACHED // (self.size * nodes ** (2 if self.is_chain else 1)), 1)
        rule, parts = (self._on_chains if self.is_chain else self._in_blocks), []
        for first in range(0, len(keys), step):
            heed()
            rows = slice(first, first + step)
            shift, choice = (
                _uniforms(keys[rows], 2 * self.size).reshape(-1, 2, self.size).swapaxes(0, 1)
            )
            spacing = float(effort.generator) ** self._slots if not self.is_chain else 1.0
            uniform = np.arange(nodes)[:, None] * spacing / nodes + shift[:, None]
            uniform -= np.floor(uniform)
            values, stretch = table.at(uniform)
            own = [x[rows] for x in given]
            with np.errstate(all="ignore"):
                found = rule(own, values, np.log(stretch), choice, with_mass)
            if with_mass:
                cells = (uniform * table.cells).astype(int) * self.size + np.arange(self.size)
                mass = np.bincount(cells.ravel(), found.mass.ravel(), table.cells * self.size)
                found = found._replace(mass=mass.reshape(1, -1, self.size))
            parts.append(found)
        joined = GridEstimate(*map(np.concatenate, zip(*parts, strict=True)))
        return joined._replace(mass=joined.mass.sum(axis=0))

    def _evaluated(self, part: int, given: list[Array], values: Array) -> Array:
        """Return the sums of one part at ``(row, ..., size)`` values."""
        flat = values.reshape(-1, self.size)
        repeated = [x.repeat(len(flat) // len(values), axis=0) for x in given]
        [sums] = self._functions[part](len(flat), *repeated, flat)
        return sums.reshape(*values.shape[:-1], -1)

    def _in_blocks(
        self, given: list[Array], values: Array, log_stretch: Array, choice: Array, with_mass: bool
    ) -> GridEstimate:
        heights = self._evaluated(0, given, values)
        log_weight = heights.copy()
        for slot in range(self.largest):
            members = np.flatnonzero(self._slots == slot)
            if len(members) == self.size:
                log_weight += log_stretch
            else:
                log_weight[..., self._labels[members]] += log_stretch[..., members]
        top = np.nan_to_num(log_weight.max(axis=1), neginf=0)
        weight = np.exp(np.maximum(log_weight - top[:, None], -700)) * (heights > -np.inf)
        running = np.cumsum(weight, axis=1)
        totals = running[:, -1]
        chosen = (running < (choice[:, : totals.shape[1]] * totals)[:, None]).sum(axis=1)[:, None]
        mass = (
            np.nan_to_num(weight / totals[:, None])[..., self._labels]
            if with_mass
            else totals[:, :0]
        )
        return GridEstimate(
            (top + np.log(totals / values.shape[1])).sum(axis=1),
            np.take_along_axis(values, chosen[..., self._labels], axis=1)[:, 0],
            np.take_along_axis(heights, chosen, axis=1).sum(axis=(1, 2)),
            mass,
        )

    def _on_chains(
        self, given: list[Array], values: Array, log_stretch: Array, choice: Array, with_mass: bool
    ) -> GridEstimate:
        from pymc_is.latent._forward import forward_backward  # Numba is slow to import

        rows, nodes, places = values.shape
        values, every = values[..., self._order], np.arange(places)
        heights = self._evaluated(0, given, values)
        unary = heights + log_stretch[..., self._order] - np.log(nodes)
        is_even = every % 2 == 0
        both = (values * is_even)[:, :, None] + (values * ~is_even)[:, None]
        pair = self._evaluated(1, given, both)
        unary, choice = np.ascontiguousarray(unary), np.ascontiguousarray(choice)
        mass = np.zeros((rows, nodes, places if with_mass else 0))
        log_integral, point, log_density = np.empty(rows), np.empty((rows, places)), np.empty(rows)
        for row in range(rows):
            found = forward_backward(unary[row], pair[row], choice[row], mass[row])
            log_integral[row], path, log_pairs = found
            point[row] = values[row, path, every]
            log_density[row] = log_pairs + heights[row, path, every].sum()
        mass = mass[..., self._place] if with_mass else mass
        return GridEstimate(log_integral, point[:, self._place], log_density, mass)


def _has_pairs(factor: Node, coupling: Coupling) -> bool:
    if factor not in coupling.spans:
        return False
    low, high = coupling.spans[factor]
    return bool(((high >= 0) & (low != high)).any())


def _uniforms(keys: Array, count: int) -> Array:
    random = ELEMENTWISE["random"]
    own = random(keys, np.full(len(keys), _STREAM))
    return random(*np.broadcast_arrays(own[:, None], np.arange(1.0, count + 1)))
