"""The density of continuous latent variables given all else, and its Laplace approximation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._jacobian import jacobian
from pymc_is.compiler.tape._node import Node, const
from pymc_is.compiler.tape._replace import replace
from pymc_is.compiler.tape._reverse import smooth_gradient
from pymc_is.latent._cholesky import SparseCholesky
from pymc_is.latent._factors import grouped, total
from pymc_is.latent._nodes import at, joined, repeat, split, summed_by

_MOST_NEWTON_STEPS, _LEAST_STRIDE = 60.0, 1e-12


class LaplaceFit(NamedTuple):
    """A normal approximation: its mean, and the Cholesky factor of its precision."""

    mode: Node
    factor: Node


class _Ascent(NamedTuple):
    """Newton's method with backtracking. The last three are by block; `stride` is 0 once done."""

    left: Node
    point: Node
    step: Node
    factor: Node
    height: Node
    stride: Node


class Conditional:
    """The log density in `variables`, as a sum over the blocks of them that are independent.

    A point is a vector of all their coordinates. `sums`, `slope` and the negative Hessian in
    `cholesky` are nodes of the variables themselves, which `at` moves to a point.

    Attributes
    ----------
    rest : Node
        The part of the log density in which the variables do not appear.
    """

    def __init__(self, factors: Sequence[Node], variables: Sequence[Node]):
        self.variables, self.size = list(variables), sum(x.size for x in variables)
        self.coupling = Coupling(factors, variables)
        self.labels, self.blocks = self.coupling.labels, self.coupling.count
        self.sums, rest = grouped(factors, self.coupling, self.labels, self.blocks)
        self.rest = total(rest)
        slopes = smooth_gradient(total(x for x in factors if x in self.coupling.spans), variables)
        self.slope = joined(slopes)
        self.cholesky = SparseCholesky(jacobian([-x for x in slopes], variables), self.size)

    def at(self, point: Node, *nodes: Node) -> list[Node]:
        """Return nodes of the variables, at a point."""
        return replace(nodes, split(point, self.variables))

    def by_block(self, white: Node) -> Node:
        """Sum a vector on the white side within each block."""
        return summed_by(white, self.labels[self.cholesky.order], self.blocks)

    def spread(self, x: Node) -> Node:
        """Give each coordinate the value of its block."""
        return at(x, self.labels)

    def _newton(self, point: Node) -> tuple[Node, Node, Node]:
        """Return Newton's step from a point, the factor there, and each block's decrement."""
        slope, matrix = self.at(point, self.slope, self.cholesky.matrix)
        factor = self.cholesky.factor(matrix)
        white = self.cholesky.whiten(factor, slope)
        return self.cholesky.color(factor, white), factor, self.by_block(white * white)

    def exact_fit(self) -> LaplaceFit:
        """Return the conditional itself, if it is normal."""
        return LaplaceFit(*self._newton(moves.full((self.size,), 0))[:2])

    def fit(self, start: Node, tolerance: Node) -> LaplaceFit:
        """Climb from `start` until each block's Newton decrement is below `tolerance`."""

        def climb(now: _Ascent) -> _Ascent:
            point = now.point + self.spread(now.stride) * now.step
            [height], (step, factor, decrement) = self.at(point, self.sums), self._newton(point)
            rose = height - now.height > -1e-11 * (1 + abs(height))
            better = (now.stride > 0) & rose & (abs(height) + decrement < np.inf)
            stride = tape.switch(better, tape.apply("minimum", 16 * now.stride, 1), now.stride / 4)
            done = (better & (decrement < tolerance)) | (stride < _LEAST_STRIDE)
            stride = tape.switch(done | ~(better | (now.height > -np.inf)), 0.0, stride)
            return _Ascent(
                tape.switch(tape.reduce("or", stride > 0), now.left - 1, 0.0),
                tape.switch(self.spread(better), point, now.point),
                tape.switch(self.spread(better), step, now.step),
                tape.switch(at(better, self.labels[self.cholesky.columns]), factor, now.factor),
                tape.switch(better, height, now.height),
                stride,
            )

        height, stride = (moves.full((self.blocks,), value) for value in (-np.inf, 1))
        still, identity = moves.full(start.shape, 0), self.cholesky.identity
        end = repeat(
            _Ascent(const(_MOST_NEWTON_STEPS), start, still, identity, height, stride), climb
        )
        return LaplaceFit(end.point, end.factor)
