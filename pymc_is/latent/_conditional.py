"""The density of continuous latent variables given all else, and its Laplace approximation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._jacobian import jacobian
from pymc_is.compiler.tape._node import Node
from pymc_is.compiler.tape._replace import replace
from pymc_is.compiler.tape._reverse import smooth_gradient
from pymc_is.latent._cholesky import SparseCholesky
from pymc_is.latent._constraints import constrained
from pymc_is.latent._factors import grouped, total
from pymc_is.latent._nodes import at, joined, repeat, split, summed_by

_LEAST_STRIDE = 1e-12
#: The least width of a fit, relative to its place. Rounding then moves a draw by 1e-4 widths.
_RESOLUTION = 1e-12


class LaplaceFit(NamedTuple):
    """A normal approximation: its mean, and the Cholesky factor of its precision."""

    mode: Node
    factor: Node


class Correction(NamedTuple):
    """The quadratic ``slope'x - x' matrix x / 2``. These are arrays, or on the tape, nodes.

    Added to the log density, it moves a fit off the mode and changes its precision.
    """

    slope: Any = 0.0
    matrix: Any = 0.0


class Objective(NamedTuple):
    """What a fit maximises: its value by block, its slope and its negative Hessian."""

    sums: Node
    slope: Node
    matrix: Node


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
        self.cholesky = constrained(factors, self.coupling) or SparseCholesky(
            jacobian([-x for x in slopes], variables), self.size
        )

    def at(self, point: Node, *nodes: Node) -> list[Node]:
        """Return nodes of the variables, at a point."""
        return replace(nodes, split(point, self.variables))

    def by_block(self, white: Node) -> Node:
        """Sum a vector on the white side within each block."""
        return summed_by(white, self.labels[self.cholesky.order], self.blocks)

    def spread(self, x: Node) -> Node:
        """Give each coordinate the value of its block."""
        return at(x, self.labels)

    def summed(self, x: Node) -> Node:
        """Sum a vector of coordinates within each block."""
        return summed_by(x, self.labels, self.blocks)

    def objective(self, correction: Correction | None = None) -> Objective:
        """Return the log density, plus any correction."""
        if correction is None:
            return Objective(self.sums, self.slope, self.cholesky.matrix)
        x = joined(self.variables)
        pull = self.cholesky.times(correction.matrix, x)
        return Objective(
            self.sums + self.summed(x * (correction.slope - pull / 2)),
            self.slope + correction.slope - pull,
            self.cholesky.matrix + correction.matrix,
        )

    def tilted(self, correction: Correction, point: Node) -> Objective:
        """Return the log density plus the tangent of a correction at a `point`."""
        slope = correction.slope - self.cholesky.times(correction.matrix, point)
        tilt = self.summed(joined(self.variables) * slope)
        return Objective(self.sums + tilt, self.slope + slope, self.cholesky.matrix)

    def _newton(self, objective: Objective, point: Node) -> tuple[Node, Node, Node]:
        """Return Newton's step from a point, the factor there, and each block's decrement."""
        slope, matrix = self.at(point, objective.slope, objective.matrix)
        factor = self.cholesky.factor(matrix)
        white = self.cholesky.whiten(factor, slope)
        return self.cholesky.color(factor, white), factor, self.by_block(white * white)

    def is_resolved(self, fit: LaplaceFit, point: Node) -> Node:
        """Say whether floats near `point` are fine enough to tell the fit's draws apart."""
        spacing = _RESOLUTION * abs(at(point, self.cholesky.order))
        return tape.reduce("and", self.cholesky.scales(fit.factor) >= spacing)

    def exact_fit(self) -> LaplaceFit:
        """Return the conditional itself, if it is normal."""
        return LaplaceFit(*self._newton(self.objective(), moves.full((self.size,), 0))[:2])

    def fit(self, objective: Objective, start: Node, tolerance: Node, most: Node) -> LaplaceFit:
        """Take at `most` so many Newton steps, until all decrements are below `tolerance`."""

        def climb(now: _Ascent) -> _Ascent:
            point = now.point + self.spread(now.stride) * now.step
            [height] = self.at(point, objective.sums)
            step, factor, decrement = self._newton(objective, point)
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
        end = repeat(_Ascent(most, start, still, identity, height, stride), climb)
        # A step is taken without a look at where it leads only if it is the one step allowed.
        return LaplaceFit(end.point + tape.switch(most > 1, 0.0, end.step), end.factor)

    def limit_widening(
        self, fit: LaplaceFit, objective: Objective, start: Node, growth: Node
    ) -> LaplaceFit:
        """Put one step from `start` in place of each block of `fit` that is `growth` times as wide.

        Where concavity ends, Newton's method runs along a ridge and its fit widens without bound.
        """
        step, factor, _ = self._newton(objective, start)
        is_wider = self.cholesky.scales(fit.factor) > growth * self.cholesky.scales(factor)
        is_wild = self.by_block(tape.cast(is_wider, "f")) > 0
        return LaplaceFit(
            tape.switch(self.spread(is_wild), start + step, fit.mode),
            tape.switch(at(is_wild, self.labels[self.cholesky.columns]), factor, fit.factor),
        )
