"""Decorrelate many coupled values by the sparse Cholesky factor of their mean curvature.

A spatial field or a long series has too many correlations to estimate from draws. But its Hessian
is sparse, and over the posterior its mean is the covariance of the scores. The values are

    x = spread * solve(factor, u),

with one spread for each variable, which is log-linear in the global coordinates. It lets those
shift the data's signal from one variable to another, as between a field and its noise.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_is.compiler import TapeFunction
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._node import Node, const, everything, placeholder
from pymc_is.compiler.tape._replace import replace
from pymc_is.compiler.tape._reverse import pull_back
from pymc_is.core._protocols import Array
from pymc_is.core.mixtures._transport import Composition
from pymc_is.core.mixtures._whitening import Layout
from pymc_is.latent._conditional import Conditional
from pymc_is.latent._factors import factorized, total
from pymc_is.latent._linear import centred
from pymc_is.latent._nodes import Unsuitable, at
from pymc_is.latent._structure import Structure

#: The most elements of a factor for each value. With more, a leap is mostly its two solves.
_MOST_FILL = 40
#: The points over which the Hessian is averaged, and those that each regressor needs.
_AVERAGED, _POINTS_PER_REGRESSOR = 64, 8
#: The log of a spread levels off at this.
_REACH = 2.0


class Conditioning(NamedTuple):
    """The factor, and the ``(global, variable)`` slopes of the log spreads about a `centre`.

    These are arrays, or on the tape, nodes.
    """

    factor: Any
    centre: Any
    slopes: Any


class SparsePreconditioner:
    """The `Preconditioner` of the variables `names`, which are the last layer of a `layout`.

    It does not refer to the model. Raises `Unsuitable` if they have no sparse factor.
    """

    def __init__(self, structure: Structure, names: Sequence[str], layout: Layout) -> None:
        variables = structure.nodes(names)
        factors = factorized(list(structure.terms.values()), variables)
        if centred(factors, variables):
            raise Unsuitable("their running sums make the Hessian dense")
        self._cholesky = Conditional(factors, variables).cholesky
        self._structure, self._maps = structure, Composition(layout.maps)
        self._columns, self._globals = structure.columns(names), layout.given(-1)
        self._owners = np.repeat(np.arange(len(names)), [x.size for x in variables])
        if self._cholesky.identity.size > _MOST_FILL * len(self._columns):
            raise Unsuitable("their Hessian has a dense factor")
        slopes = np.zeros((len(self._globals), len(names)))
        self.identity = Conditioning(self._cholesky.identity.attr, np.zeros(len(slopes)), slopes)
        self.inputs = Conditioning(*(placeholder(x.shape, "f", True) for x in self.identity))
        self._point = placeholder((structure.size(structure.inputs),), "f")
        if not set(structure.inputs.values()).isdisjoint(everything([self._white])):
            raise Unsuitable("the weights of their long sums depend on other variables")

    def _log_spreads(self, point: Node) -> Node:
        offset = moves.reshape(at(point, self._globals) - self.inputs.centre, (-1, 1))
        linear = tape.reduce("add", offset * self.inputs.slopes, [0])
        return _REACH * tape.apply("tanh", linear / _REACH)

    def coloured(self, point: Node) -> tuple[Node, Node]:
        """Undo `forward` on the tape, and add the log Jacobian."""
        cholesky, factor, log_spreads = self._cholesky, self.inputs.factor, self._log_spreads(point)
        values = cholesky.color(factor, at(point, self._columns[cholesky.order]))
        values *= at(tape.exp(log_spreads), self._owners)
        log_volume = total([cholesky.log_scales(factor), log_spreads * np.bincount(self._owners)])
        return tape.scatter("set", point, const(self._columns), values), log_volume

    @cached_property
    def _white(self) -> Node:
        point, cholesky = self._point, self._cholesky
        values = at(point, self._columns) / at(tape.exp(self._log_spreads(point)), self._owners)
        white = cholesky.uncolor(self.inputs.factor, values)
        return tape.scatter("set", point, const(self._columns[cholesky.order]), white)

    @cached_property
    def _forward(self) -> TapeFunction:
        white, score = (placeholder(self._point.shape, "f") for _ in range(2))
        point, log_volume = self.coloured(white)
        pulled = pull_back([(point, score), (log_volume, const(1.0))], [white])
        outputs = [self._white, *replace(pulled, {white: self._white})]
        return TapeFunction([*self.inputs, self._point, score], outputs, native=True)

    def forward(
        self, numbers: Sequence[Array], points: Array, scores: Array, threads: int
    ) -> Sequence[Array]:
        """Return points and their scores in the coordinates that some `numbers` decorrelate."""
        return self._forward(len(points), *numbers, points, scores, threads=threads)

    @cached_property
    def _curvature(self) -> TapeFunction:
        inputs = list(self._structure.inputs.values())
        return TapeFunction(inputs, [self._cholesky.matrix], native=True)

    @cached_property
    def _factor(self) -> TapeFunction:
        matrix = placeholder(self._cholesky.matrix.shape, "f")
        return TapeFunction([matrix], [self._cholesky.factor(matrix)], native=True)

    def fitted(self, points: Array, scores: Array, is_linear: bool, threads: int) -> Conditioning:
        """Return the numbers that suit some draws. A fit that `is_linear` has no spreads."""
        own = self._structure.by_variable(self._maps.inverse(points[-_AVERAGED:]))
        [matrices] = self._curvature(len(own[0]), *own, threads=threads)
        matrices = matrices[np.isfinite(matrices).all(axis=1)]
        [[factor]] = self._factor(1, matrices.sum(axis=0) / len(matrices))
        if not np.isfinite(factor).all():
            return self.identity
        linear = self.identity._replace(factor=factor, centre=points[:, self._globals].mean(axis=0))
        regressors = len(linear.slopes) + 2 * linear.slopes.shape[1]
        if is_linear or len(points) < _POINTS_PER_REGRESSOR * regressors:
            return linear
        white = self.forward(linear, points, scores, threads)
        return linear._replace(slopes=self._slopes(points, scores, *white))

    def _slopes(self, points: Array, scores: Array, white: Array, white_scores: Array) -> Array:
        """Return those that leave the global scores least, beside spreads on the white side."""
        given = np.c_[np.ones(len(points)), points[:, self._globals]]
        to_slopes, members = (
            np.linalg.pinv(given),
            np.zeros((points.shape[1], self._owners[-1] + 1)),
        )
        members[self._columns, self._owners] = 1
        # A score has mean zero given the global coordinates, and so is a control variate.
        means = to_slopes @ (white + white_scores) * members.any(axis=1)
        by_spread = (scores * (points - given @ (to_slopes @ points)) + 1) @ members
        by_white_spread = (white_scores * (white - given @ means) + 1) @ members
        left = scores[:, self._globals] + white_scores @ means[1:].T
        found = np.linalg.lstsq(np.hstack([by_spread, by_white_spread, given]), -left)[0]
        return found[: members.shape[1]].T
