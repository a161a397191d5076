"""The density without each of many folds, with the latent values that it informs integrated out.

Given all else, those values lie in small, independent blocks. Each block gets a set of nodes, one
of which is its drawn value, and a fold's weight is the ratio of two sums over them. That is
conditional importance sampling: the weights are unbiased whatever the nodes, and only their
variance depends on how well these are placed. So half lie where the block's rows put it, and half
where its prior does.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_is._budget import spend
from pymc_is.compiler import TapeFunction
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._cost import nanoseconds
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._dependence import opaque_to
from pymc_is.compiler.tape._node import Node, const, placeholder
from pymc_is.compiler.tape._replace import replace
from pymc_is.compiler.tape._reverse import NoDerivative
from pymc_is.core._protocols import Array
from pymc_is.latent._cholesky import SparseCholesky
from pymc_is.latent._conditional import Conditional
from pymc_is.latent._efforts import korobov
from pymc_is.latent._estimators import LATTICE_SIZE
from pymc_is.latent._factors import factorized, grouped, total
from pymc_is.latent._nodes import Unsuitable, at, joined, repeat, split, subkey, summed_by, uniforms
from pymc_is.latent._structure import Structure

#: A row's log density counts as at least this, so that it can be taken out of a sum again.
FLOOR = -1e6
#: By the size of the largest block: the nodes of each lattice, and its logistic scale in sds.
_LATTICES = {1: (6, 0.9), 2: (21, 0.8), 3: (61, 0.7)}
#: The fewest blocks that are worth the work, and the most states of a discrete value.
_FEWEST_BLOCKS, _MOST_STATES = 4, 64
#: The Newton decrement at which a fit is close enough, and the most steps towards it.
_TOLERANCE, _NEWTON = 0.3, 20

#: So many nodes; a function from a number to a node and the log density of nodes there, by block;
#: and that log density at the drawn values.
_Nodes = tuple[int, Callable[[Node], tuple[Node, Node]], Node]


class RowNodes(NamedTuple):
    """The rows' log densities, the model's other terms, and what is to be averaged for each row."""

    rows: Node
    others: list[Node]
    statistics: list[Node]


class _Sums(NamedTuple):
    """The nodes left, and the sums so far: by block, by pair of fold and block, and by row."""

    left: Node
    whole: Node
    without: Node
    statistics: Node


def left_out_blocks(
    structure: Structure, nodes: RowNodes, folds: Array, native: bool
) -> "LeftOutBlocks | None":
    """Choose the variables of which the `folds` of the rows take most, if there are such."""
    hidden, inputs = opaque_to([nodes.rows, *nodes.others]), structure.inputs
    scores = {}
    for name, x in inputs.items():
        is_listed = name not in structure.discrete or name in structure.states
        if x.size >= _FEWEST_BLOCKS and x not in hidden and is_listed:
            coupling = _coupling(structure, nodes, [name])
            if coupling and (score := _share_taken(_blocks_of(coupling, nodes.rows), folds)):
                scores[name] = math.inf if name in structure.discrete else score
    chosen: list[str] = []
    for name in sorted(scores, key=scores.__getitem__, reverse=True):
        is_smooth = structure.discrete.isdisjoint([*chosen, name])
        if not chosen or (is_smooth and _coupling(structure, nodes, [*chosen, name])):
            chosen.append(name)
    with suppress(NoDerivative, Unsuitable):
        return LeftOutBlocks(structure, nodes, chosen, folds, native) if chosen else None
    return None


def _coupling(structure: Structure, nodes: RowNodes, names: Sequence[str]) -> Coupling | None:
    """Return how these variables are coupled, if that is in small blocks."""
    variables = structure.nodes(names)
    states = {structure.inputs[x]: structure.states[x] for x in names if x in structure.discrete}
    coupling = Coupling([*factorized(nodes.others, variables), nodes.rows], variables, states)
    is_small = coupling.sizes.max() <= (1 if states else LATTICE_SIZE)
    is_few = max(map(len, states.values()), default=0) <= _MOST_STATES
    return coupling if is_small and is_few and coupling.count >= _FEWEST_BLOCKS else None


def _blocks_of(coupling: Coupling, rows: Node) -> Array:
    """Return the block of each row, or -1."""
    high = coupling.spans[rows].high if rows in coupling.spans else np.full(rows.size, -1)
    return np.where(high >= 0, coupling.labels[high], -1)


def _share_taken(blocks: Array, folds: Array) -> float:
    """Sum the squares of the shares that folds have of the rows of blocks."""
    pairs, counts = np.unique(np.c_[folds, blocks][blocks >= 0], axis=0, return_counts=True)
    return float(np.square(counts / np.bincount(blocks[blocks >= 0])[pairs[:, 1]]).sum())


class LeftOutBlocks:
    """Integrates the variables `names` out. It does not refer to the model."""

    def __init__(
        self, structure: Structure, nodes: RowNodes, names: list[str], folds: Array, native: bool
    ) -> None:
        self.names, self._structure, self._native = names, structure, native
        self._row_nodes, self._folds, self._variables = nodes, folds, structure.nodes(names)
        coupling = _coupling(structure, nodes, names)
        assert coupling is not None
        self._coupling, self._priors = coupling, factorized(nodes.others, self._variables)
        blocks = _blocks_of(coupling, nodes.rows)
        self._inside = np.flatnonzero(blocks >= 0)
        pairs, pair = np.unique(np.c_[folds, blocks][self._inside], axis=0, return_inverse=True)
        (self._pair_fold, self._pair_block), self._pair = pairs.T, pair.ravel()
        self._key = placeholder((), "f")
        self._start = placeholder((len(coupling.labels),), "f", is_shared=True)
        self._nodes = self._states() if names[0] in structure.discrete else self._lattices()
        self.seconds = 1e-9 * (self._nodes[0] + 4) * (nanoseconds([nodes.rows]) + nodes.rows.size)

    def _states(self) -> _Nodes:
        states, size = self._structure.states[self.names[0]], self._start.size
        even = moves.full((size,), 0)
        return len(states), lambda number: (even + (number + states.start), even), even

    def _lattices(self) -> _Nodes:
        """Return two shifted lattices. The drawn value lies on one, by chance as it may have."""
        labels, blocks, drawn = self._coupling.labels, self._coupling.count, joined(self._variables)
        largest = int(self._coupling.sizes.max())
        count, width = _LATTICES[largest]
        spacing = float(korobov(count, largest)) ** self._coupling.slots() / count
        fits = []
        for factors in ([*self._priors, self._row_nodes.rows], self._priors):
            conditional = Conditional(factors, self._variables)
            limits = const(_TOLERANCE), const(float(_NEWTON))
            fit = conditional.fit(conditional.objective(), self._start, *limits)
            assert isinstance(
                conditional.cholesky, SparseCholesky
            )  # small blocks have no long sums
            fits.append((conditional.cholesky, *fit))

        def whitened(point: Node) -> list[tuple[Node, Node]]:
            """Return, for each lattice, the point's logits and by block its log density."""
            found = []
            for cholesky, mode, factor in fits:
                logit = cholesky.uncolor(factor, point - mode) / width
                each = logit - 2 * tape.apply("softplus", logit) - cholesky.log_scales(factor)
                found.append((logit, summed_by(each, labels[cholesky.order], blocks)))
            return found

        def log_mixture(point: Node) -> Node:
            (_, narrow), (_, wide) = whitened(point)
            return narrow + tape.apply("softplus", wide - narrow)

        own = whitened(drawn)
        is_narrow = uniforms(subkey(self._key, 1), blocks) < tape.apply(
            "sigmoid", own[0][1] - own[1][1]
        )
        shifts = [
            tape.switch(
                at(is_on, labels[cholesky.order]),
                tape.apply("sigmoid", logit),
                uniforms(subkey(self._key, 2), len(labels)),
            )
            for (cholesky, *_), (logit, _), is_on in zip(
                fits, own, (is_narrow, ~is_narrow), strict=True
            )
        ]

        def node(number: Node) -> tuple[Node, Node]:
            place, points = tape.switch(number < count, number, number - count), []
            for (cholesky, mode, factor), shift in zip(fits, shifts, strict=True):
                moved = shift + place * spacing[cholesky.order]
                uniform = moved - tape.apply("floor", moved)
                points.append(
                    mode + cholesky.color(factor, width * tape.log(uniform / (1 - uniform)))
                )
            point = tape.switch(number < count, *points)
            return point, log_mixture(point)

        return 2 * count, node, log_mixture(drawn)

    def _outputs(self, statistics: list[Node]) -> list[Node]:
        """Return the log density without each fold, and each row's statistics under it."""
        coupling, inside, (count, node, log_q) = self._coupling, self._inside, self._nodes
        rows = self._row_nodes.rows
        rows = tape.switch(rows > FLOOR, rows, FLOOR)
        by_pair = summed_by(at(rows, inside), self._pair, len(self._pair_fold))
        by_block = grouped(self._priors, coupling, coupling.labels, coupling.count)[0]
        by_block += summed_by(by_pair, self._pair_block, coupling.count)
        stacked = moves.stack([at(x, inside) for x in statistics]) if statistics else const(0.0)

        def add(sums: _Sums) -> _Sums:
            point, own_log_q = node(sums.left - 1)
            given = split(point, self._variables)
            block, pair, values = replace([by_block, by_pair, stacked], given)
            rise = block - own_log_q - (by_block - log_q)
            rise = tape.switch(rise > -np.inf, rise, -np.inf)
            weight = tape.exp(at(rise, self._pair_block) - (pair - by_pair))
            if statistics:
                own = at(weight, self._pair)
                values = sums.statistics + tape.switch(own > 1e-30, own * values, 0.0)
            return _Sums(sums.left - 1, sums.whole + tape.exp(rise), sums.without + weight, values)

        zeros = (moves.full(x.shape, 0) for x in (by_block, by_pair, stacked))
        sums = repeat(_Sums(const(float(count)), *zeros), add)
        gain = tape.log(sums.without) - at(tape.log(sums.whole), self._pair_block)
        folds = int(self._folds.max()) + 1
        without = summed_by(gain, self._pair_fold, folds) - summed_by(rows, self._folds, folds)
        means = sums.statistics / at(sums.without, self._pair)
        averaged = [
            tape.scatter("set", x, const(inside), moves.pick(means, place))
            for place, x in enumerate(statistics)
        ]
        return [without + total([*self._row_nodes.others, rows]), *averaged]

    def _function(self, statistics: list[Node]) -> TapeFunction:
        inputs = [*self._structure.inputs.values(), self._key, self._start]
        return TapeFunction(inputs, self._outputs(statistics), self._native)

    @cached_property
    def _plain(self) -> TapeFunction:
        return self._function([])

    @cached_property
    def _with_statistics(self) -> TapeFunction:
        return self._function(self._row_nodes.statistics)

    def __call__(
        self, points: Array, keys: Array, centre: Array, threads: int, statistics: bool
    ) -> list[Array]:
        """Evaluate points of the whole model. Newton's method starts from the point `centre`."""
        inputs = self._structure.inputs
        ends = np.cumsum([x.size for x in inputs.values()])[:-1]
        centres = dict(zip(inputs, np.split(centre, ends), strict=True))
        start = np.concatenate([centres[name] for name in self.names])
        spend(len(points) * self._nodes[0])
        function = self._with_statistics if statistics else self._plain
        return function(len(points), *np.split(points, ends, axis=1), keys, start, threads=threads)
