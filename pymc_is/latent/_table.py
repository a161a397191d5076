"""A tabulated density for each coordinate, which follows all the modes of its marginal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pymc_is.core._protocols import Array

#: A table follows this power of the marginal, since a rule needs nodes in the tails too.
_POWER = 0.4
#: The shares of a new table that go to the fit, to its tails, to the last table and to the first.
_SHARES = (0.68, 0.12, 0.13, 0.07)
#: The quantiles of the fit at which its tails begin and its middle lies, and the edges of their
#: bins, in units of the distance between those. Without them a table ends in a cliff, beyond which
#: the mass of a long tail is hit too seldom to show as noise.
_TAIL_QUANTILES, _TAIL_EDGES = (0.1, 0.5, 0.9), 1.8 ** np.arange(10)[:, None]
#: A cell with less mass than this gets no nodes on its account.
_NEGLIGIBLE = 1e-7
#: How many times as wide an outermost cell counts, so that a table can grow outward.
_OUTREACH = 8.0


class Table(NamedTuple):
    """``(cells + 1, size)`` quantiles. The density is even in a cell, but for the outermost two.

    Those have no end, and fall as Cauchy's does.
    """

    knots: Array

    @property
    def cells(self) -> int:
        """The number of equally likely cells."""
        return len(self.knots) - 1

    def at(self, uniform: Array) -> tuple[Array, Array]:
        """Return the quantiles at ``(..., size)`` probabilities, and one over the density there."""
        place = uniform.clip(1e-12, 1 - 1e-12) * self.cells
        cell = place.astype(np.intp)
        flat = cell * self.knots.shape[1] + np.arange(self.knots.shape[1])
        low = self.knots.take(flat)
        width = self.knots[1:].take(flat) - low
        within, stretch = place - cell, self.cells * width
        is_first, is_last = cell == 0, cell == self.cells - 1
        near = within[is_first]
        within[is_first], stretch[is_first] = 2 - 1 / near, stretch[is_first] / near**2
        near = 1 - within[is_last]
        within[is_last], stretch[is_last] = 1 / near - 1, stretch[is_last] / near**2
        return low + within * width, stretch

    def refitted(self, mass: Array, nodes: int, first: "Table") -> "Table":
        """Return the table for a marginal with this ``(cells, size)`` mass.

        It was measured on so many `nodes`, each of which stands for the cells about it.
        """
        mass = ndimage.uniform_filter1d(mass, -(-self.cells // nodes) | 1, axis=0, mode="constant")
        knots = self.knots.copy()
        for end, inner in ((0, 1), (-1, -2)):
            knots[end] = knots[inner] + _OUTREACH * (knots[end] - knots[inner])
        mass = np.where(mass > _NEGLIGIBLE, mass, 0)
        share = mass**_POWER * np.diff(knots, axis=0) ** (1 - _POWER)
        share = ndimage.gaussian_filter1d(share, max(self.cells / 100, 1), axis=0, mode="nearest")
        share[:, ~(share.sum(axis=0) > 0)] = 1
        even = np.ones_like(share)
        parts = [(knots, share), _tails_of(knots, share), (self.knots, even), (first.knots, even)]
        return _mixed(parts, _SHARES, self.cells)


def _tails_of(edges: Array, weight: Array) -> tuple[Array, Array]:
    """Return a histogram on both sides of this one, whose equally likely bins grow outward."""
    running = np.cumsum(np.vstack([np.zeros(weight.shape[1]), weight]), axis=0)
    pairs = zip((running / running[-1]).T, edges.T, strict=True)
    low, middle, high = np.array([np.interp(_TAIL_QUANTILES, *pair) for pair in pairs]).T
    outer = middle + np.vstack([_TAIL_EDGES[::-1] * (low - middle), _TAIL_EDGES * (high - middle)])
    shares = np.ones((len(outer) - 1, len(middle)))
    shares[len(_TAIL_EDGES) - 1] = 0
    return outer, shares


def table_around(centres: Array, widths: Array, cells: int) -> Table:
    """Return a mixture of Cauchy densities, with ``(parts, size)`` centres and widths."""
    standard = np.tan(np.pi * np.linspace(-0.47, 0.47, 33))[:, None]
    widths = np.maximum(widths, 1e-9 * np.abs(centres) + 1e-100)
    even = np.ones((len(standard) - 1, centres.shape[1]))
    parts = [(x + width * standard, even) for x, width in zip(centres, widths, strict=True)]
    return _mixed(parts, np.ones(len(parts)), cells)


def _mixed(
    parts: Sequence[tuple[Array, Array]], shares: Sequence[float] | Array, cells: int
) -> Table:
    """Tabulate a mixture of histograms, each given by its edges and the weights of its bins."""
    cdfs = []
    for (edges, weight), share in zip(parts, shares, strict=True):
        running = np.cumsum(np.vstack([np.zeros(weight.shape[1]), weight]), axis=0)
        cdfs.append((edges, share * running / running[-1]))
    every = np.sort(np.vstack([edges for edges, _ in parts]), axis=0)
    knots = np.empty((cells + 1, every.shape[1]))
    for column, x in enumerate(every.T):
        below = sum(np.interp(x, edges[:, column], cdf[:, column]) for edges, cdf in cdfs)
        knots[:, column] = np.interp(np.linspace(0, np.sum(shares), cells + 1), below, x)
    # A cell of no width would have an infinite density.
    least = 1e-13 * np.abs(knots[1:]) + 1e-200
    knots[1:] = knots[0] + np.cumsum(np.maximum(np.diff(knots, axis=0), least), axis=0)
    return Table(knots)
