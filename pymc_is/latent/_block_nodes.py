"""Nodes in small blocks of latent values, one of which is each block's drawn value.

Continuous values lie on two shifted lattices: one where the block's rows put them, and one where
their prior does. A block's label takes each of its states at each of those points.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._node import Node, const, placeholder
from pymc_is.compiler.tape._replace import replace
from pymc_is.core._protocols import Array
from pymc_is.latent._cholesky import SparseCholesky
from pymc_is.latent._conditional import Conditional
from pymc_is.latent._efforts import korobov
from pymc_is.latent._factors import has_kinks
from pymc_is.latent._nodes import at, joined, subkey, summed_by, uniforms

#: The most continuous values in a block.
LARGEST_BLOCK = 8
#: For blocks of no, one, two and more such values: the sizes of lattices, and their scale in sds.
_LATTICES: list[tuple[tuple[int, ...], float]] = [
    ((1,), 1.0),
    ((6, 12, 24, 48), 0.9),
    ((8, 21, 55, 144), 0.8),
    ((13, 31, 127, 509), 0.65),
]
#: An unbounded count is summed up to twice its largest draw, and so many more.
_FURTHER_COUNTS = 16
#: The Newton decrement at which a fit is close enough, and the most steps towards it.
_TOLERANCE, _NEWTON = 0.3, 20


class Whereabouts(NamedTuple):
    """The mean, the variance and the largest value of each coordinate in the posterior."""

    mean: Array
    variance: Array
    largest: Array

    @classmethod
    def of(cls, draws: Array) -> "Whereabouts":
        """Return those of some draws."""
        return cls(draws.mean(axis=0), draws.var(axis=0), draws.max(axis=0))


class NodeSettings(NamedTuple):
    """What the compiled code reads at each call.

    Attributes
    ----------
    points, states
        The size of a lattice, and the states of a label.
    start, spacing
        By coordinate: where Newton's method starts, and the lattices' generator.
    middle, spread
        By coordinate: those of all the elements of its variable together.
    """

    points: Array
    states: Array
    start: Array
    spacing: Array
    middle: Array
    spread: Array


class _LogisticFit(NamedTuple):
    """A Laplace approximation, on whose white side the points are logistic."""

    cholesky: SparseCholesky
    mode: Node
    factor: Node


class BlockNodes:
    """The nodes of the inputs of a `coupling`. The last is a label if it has `states`.

    Those of an unbounded count begin with ``range(1)``, and end where its draws suggest.

    Attributes
    ----------
    key, settings
        The inputs that seed the nodes, and that place them.
    count, per_state : Node
        The number of nodes, and of those with one state.
    drawn_log_density : Node
        By block, the log density of nodes at the drawn values.
    """

    def __init__(
        self, coupling: Coupling, priors: Sequence[Node], rows: Node, states: range | None
    ) -> None:
        self._coupling, self._states, self.key = coupling, states, placeholder((), "f")
        self._smooth = coupling.inputs[:-1] if states else coupling.inputs
        self._is_smooth = np.arange(len(coupling.labels)) < sum(x.size for x in self._smooth)
        self._blocks = coupling.labels[self._is_smooth]
        self._width = int(np.bincount(self._blocks, minlength=1).max())
        self._sizes, self._scale = _LATTICES[min(self._width, len(_LATTICES) - 1)]
        shapes = [(), (), *[coupling.labels.shape] * 4]
        self.settings: list[Node] = [placeholder(x, "f", is_shared=True) for x in shapes]
        self._points, self._state_count, *by_coordinate = self.settings
        self.per_state = 2 * self._points if self._width else const(1.0)
        self.count = self._state_count * self.per_state
        self.drawn_log_density = moves.full((coupling.count,), 0)
        if self._width:
            self._place(list(priors), rows, *by_coordinate)

    @property
    def efforts(self) -> int:
        """The number of sizes that the lattices can have."""
        return len(self._sizes)

    @property
    def is_cut(self) -> bool:
        """Whether the label has states beyond those that are summed."""
        return self._states == range(1)

    def settings_for(self, whereabouts: Whereabouts, effort: int) -> NodeSettings:
        """Return the settings, from the whereabouts of the coupling's coordinates."""
        states, points = len(self._states or [0]), self._sizes[effort]
        if self.is_cut:
            states = int(2 * whereabouts.largest[~self._is_smooth].max()) + _FURTHER_COUNTS
        generator = korobov(points, self._width)
        spacing = [
            pow(generator, slot, points) / points for slot in self._coupling.slots().tolist()
        ]
        sizes = [x.size for x in self._coupling.inputs]
        means, variances = (np.split(x, np.cumsum(sizes)[:-1]) for x in whereabouts[:2])
        spreads = [math.sqrt(a.var() + b.mean()) for a, b in zip(means, variances, strict=True)]
        middle, spread = np.repeat([[x.mean() for x in means], spreads], sizes, axis=1)
        start = np.where(self._is_smooth, whereabouts.mean, np.rint(whereabouts.mean))
        return NodeSettings(
            np.array(points), np.array(states), start, np.array(spacing), middle, spread
        )

    def count_for(self, settings: NodeSettings) -> int:
        """Return the number of nodes."""
        return int(settings.states * (2 * settings.points if self._width else 1))

    def _place(
        self, priors: list[Node], rows: Node, start: Node, spacing: Node, middle: Node, spread: Node
    ) -> None:
        """Fit the lattices, and shift one onto the drawn values, by chance as it may have been."""
        own, drawn = np.flatnonzero(self._is_smooth), joined(self._smooth)
        if self._states:  # the lattices must not depend on the drawn labels
            usual = {self._coupling.inputs[-1]: at(start, np.flatnonzero(~self._is_smooth))}
            *priors, rows = replace([*priors, rows], usual)
        if has_kinks(priors, self._smooth):  # which may be all the curvature that they have
            offset = (drawn - at(middle, own)) / at(spread, own)
            priors.append(-offset * offset / 2)
        self._lattices = [self._fitted(x, at(start, own)) for x in ([*priors, rows], priors)]
        (narrow, log_narrow), (wide, log_wide) = (self._located(x, drawn) for x in self._lattices)
        chance = uniforms(subkey(self.key, 1), self._coupling.count)
        is_narrow = chance < tape.apply("sigmoid", log_narrow - log_wide)
        fresh, self._spacing, self._shifts = uniforms(subkey(self.key, 2), len(own)), spacing, []
        for each, logit, is_on in zip(
            self._lattices, (narrow, wide), (is_narrow, ~is_narrow), strict=True
        ):
            is_on = at(is_on, self._blocks[each.cholesky.order])
            self._shifts.append(tape.switch(is_on, tape.apply("sigmoid", logit), fresh))
        self.drawn_log_density = self._log_density(drawn)

    def _fitted(self, factors: list[Node], start: Node) -> _LogisticFit:
        conditional = Conditional(factors, self._smooth)
        limits = const(_TOLERANCE), const(float(_NEWTON))
        # Small blocks have no long sums, and so no constraints.
        assert isinstance(conditional.cholesky, SparseCholesky)
        return _LogisticFit(
            conditional.cholesky, *conditional.fit(conditional.objective(), start, *limits)
        )

    def _located(self, lattice: _LogisticFit, point: Node) -> tuple[Node, Node]:
        """Return a point's logits, and by block its log density."""
        cholesky, mode, factor = lattice
        logit = cholesky.uncolor(factor, point - mode) / self._scale
        each = logit - 2 * tape.apply("softplus", logit) - cholesky.log_scales(factor)
        return logit, summed_by(each, self._blocks[cholesky.order], self._coupling.count)

    def _log_density(self, point: Node) -> Node:
        narrow, wide = (self._located(each, point)[1] for each in self._lattices)
        return narrow + tape.apply("softplus", wide - narrow)

    def node(self, number: Node) -> tuple[Node, Node]:
        """Return a node, and by block the log density of nodes there. States change slowest."""
        state = tape.apply("floor", (number + 0.5) / self.per_state)
        parts, log_density = list[Node](), self.drawn_log_density
        if self._width:
            parts.append(self._on_lattices(number - state * self.per_state))
            log_density = self._log_density(parts[0])
        if self._states:
            parts.append(moves.full((self._coupling.inputs[-1].size,), self._states.start) + state)
        return joined(parts), log_density

    def _on_lattices(self, number: Node) -> Node:
        is_narrow, points = number < self._points, []
        place = tape.switch(is_narrow, number, number - self._points)
        for (cholesky, mode, factor), shift in zip(self._lattices, self._shifts, strict=True):
            moved = shift + place * at(self._spacing, cholesky.order)
            uniform = moved - tape.apply("floor", moved)
            logit = tape.log(uniform / (1 - uniform))
            points.append(mode + cholesky.color(factor, self._scale * logit))
        return tape.switch(is_narrow, *points)
