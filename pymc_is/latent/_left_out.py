"""The density without each of many folds, with the latent values that it informs integrated out.

Given all else, those values lie in small, independent blocks. Each block gets a set of nodes, one
of which is its drawn value, and a fold's weight is the ratio of two sums over them. That is
conditional importance sampling: the weights are unbiased whatever the nodes, and only their
variance depends on how well these are placed.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_is._budget import spend
from pymc_is.compiler import TapeFunction
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._cost import nanoseconds
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._dependence import opaque_to
from pymc_is.compiler.tape._node import Node, const
from pymc_is.compiler.tape._replace import replace
from pymc_is.compiler.tape._reverse import NoDerivative
from pymc_is.core._protocols import Array, Rng
from pymc_is.latent._block_nodes import LARGEST_BLOCK, BlockNodes, NodeSettings, Whereabouts
from pymc_is.latent._factors import factorized, grouped, total
from pymc_is.latent._nodes import Unsuitable, at, repeat, split, summed_by
from pymc_is.latent._structure import Structure

#: A row's log density counts as at least this, so that it can be taken out of a sum again.
FLOOR = -1e6
#: The fewest blocks that are worth the work, and the most states of a bounded discrete value.
_FEWEST_BLOCKS, _MOST_STATES = 4, 64
#: The share of a sum over counts that its last state may have. With more, the weight is NaN.
_LAST_SHARE = 1e-4
#: The variance that the nodes may add to a log weight: in all but a tenth of the folds, and summed
#: over them, where it is about what 2,000 draws allow at the usual tolerance.
_MOST_NOISE, _MOST_TOTAL_NOISE = 0.1, 7.0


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
        is_listed = name not in structure.discrete or structure.is_summable(name)
        if x.size >= _FEWEST_BLOCKS and x not in hidden and is_listed:
            coupling = _coupling(structure, nodes, [name])
            if coupling and (score := _share_taken(_blocks_of(coupling, nodes.rows), folds)):
                scores[name] = math.inf if name in structure.discrete else score
    chosen: list[str] = []
    for name in sorted(scores, key=scores.__getitem__, reverse=True):
        # A label comes first in this order, and last in a block.
        wider = [name, *chosen]
        if not chosen or (name not in structure.discrete and _coupling(structure, nodes, wider)):
            chosen = wider
    for names in (chosen, chosen[-1:]) if chosen else ():
        with suppress(NoDerivative, Unsuitable):
            return LeftOutBlocks(structure, nodes, names, folds, native)
    return None


def _coupling(structure: Structure, nodes: RowNodes, names: Sequence[str]) -> Coupling | None:
    """Return how these variables are coupled, if that is in small blocks of at most one label."""
    variables = structure.nodes(names)
    states = {structure.inputs[x]: structure.states[x] for x in names if x in structure.states}
    coupling = Coupling([*factorized(nodes.others, variables), nodes.rows], variables, states)
    is_label = np.repeat([x in structure.discrete for x in names], [x.size for x in variables])
    labels, others = (np.bincount(coupling.labels, x).max() for x in (is_label, ~is_label))
    is_few = max(map(len, states.values()), default=0) <= _MOST_STATES
    is_small = labels <= 1 and others <= LARGEST_BLOCK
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
        has_label = names[-1] in structure.discrete
        states = structure.states.get(names[-1], range(1)) if has_label else None
        self._nodes = BlockNodes(coupling, self._priors, nodes.rows, states)

    def settings(self, whereabouts: Whereabouts, effort: int = 0) -> NodeSettings:
        """Return where the nodes lie, given the `whereabouts` of the whole model's coordinates."""
        own = self._structure.columns(self.names)
        return self._nodes.settings_for(Whereabouts(*(x[own] for x in whereabouts)), effort)

    def tuned(
        self, whereabouts: Whereabouts, points: Array, rng: Rng, threads: int
    ) -> NodeSettings:
        """Return the settings with the fewest nodes that nearly agree with the next at `points`."""
        settings = self.settings(whereabouts)
        for effort in range(1, self._nodes.efforts):
            finer = self.settings(whereabouts, effort)
            a, b = (self(points, rng, each, threads, False)[0] for each in (settings, finer))
            with np.errstate(all="ignore"):
                noise = np.nan_to_num(np.square(a - b).clip(max=1), nan=1).mean(axis=0)
            if np.quantile(noise, 0.9) <= _MOST_NOISE and noise.sum() <= _MOST_TOTAL_NOISE:
                break
            settings = finer
        return settings

    @cached_property
    def _node_seconds(self) -> list[float]:
        rows, _, statistics = self._row_nodes
        return [1e-9 * (nanoseconds(x) + rows.size) for x in ([rows], [rows, *statistics])]

    def seconds(self, settings: NodeSettings, statistics: bool = False) -> float:
        """Guess the time for one point on one core."""
        return (self._nodes.count_for(settings) + 4) * self._node_seconds[statistics]

    def _outputs(self, statistics: list[Node]) -> list[Node]:
        """Return the log density without each fold, and each row's statistics under it."""
        coupling, inside, nodes = self._coupling, self._inside, self._nodes
        rows = self._row_nodes.rows
        rows = tape.switch(rows > FLOOR, rows, FLOOR)
        by_pair = summed_by(at(rows, inside), self._pair, len(self._pair_fold))
        by_block = grouped(self._priors, coupling, coupling.labels, coupling.count)[0]
        by_block += summed_by(by_pair, self._pair_block, coupling.count)
        stacked = moves.stack([at(x, inside) for x in statistics]) if statistics else const(0.0)

        def add(sums: _Sums, first: Node | int = 0) -> _Sums:
            point, log_q = nodes.node(first + sums.left - 1)
            given = split(point, self._variables)
            block, pair, values = replace([by_block, by_pair, stacked], given)
            rise = block - log_q - (by_block - nodes.drawn_log_density)
            rise = tape.switch(rise > -np.inf, rise, -np.inf)
            weight = tape.exp(at(rise, self._pair_block) - (pair - by_pair))
            if statistics:
                own = at(weight, self._pair)
                values = sums.statistics + tape.switch(own > 1e-30, own * values, 0.0)
            return _Sums(sums.left - 1, sums.whole + tape.exp(rise), sums.without + weight, values)

        zeros = (moves.full(x.shape, 0) for x in (by_block, by_pair, stacked))
        start = _Sums(nodes.count, *zeros)
        sums = repeat(start, add)
        if nodes.is_cut:
            add_last = partial(add, first=nodes.count - nodes.per_state)
            last = repeat(start._replace(left=nodes.per_state), add_last)
            is_whole = last.without <= _LAST_SHARE * sums.without
            sums = sums._replace(without=tape.switch(is_whole, sums.without, np.nan))
        gain = tape.log(sums.without) - at(tape.log(sums.whole), self._pair_block)
        gain = tape.switch(gain < np.inf, gain, np.nan)  # far from all draws, a sum may overflow
        folds = int(self._folds.max()) + 1
        without = summed_by(gain, self._pair_fold, folds) - summed_by(rows, self._folds, folds)
        means = sums.statistics / at(sums.without, self._pair)
        averaged = [
            tape.scatter("set", x, const(inside), moves.pick(means, place))
            for place, x in enumerate(statistics)
        ]
        return [without + total([*self._row_nodes.others, rows]), *averaged]

    def _function(self, statistics: list[Node]) -> TapeFunction:
        inputs = [*self._structure.inputs.values(), self._nodes.key, *self._nodes.settings]
        return TapeFunction(inputs, self._outputs(statistics), self._native)

    @cached_property
    def _plain(self) -> TapeFunction:
        return self._function([])

    @cached_property
    def _with_statistics(self) -> TapeFunction:
        return self._function(self._row_nodes.statistics)

    def __call__(
        self, points: Array, rng: Rng, settings: NodeSettings, threads: int, statistics: bool
    ) -> list[Array]:
        """Evaluate points of the whole model."""
        spend(len(points) * self._nodes.count_for(settings))
        function = self._with_statistics if statistics else self._plain
        keys, shared = rng.random(len(points)), (x.astype(float) for x in settings)
        return function(
            len(points), *self._structure.by_variable(points), keys, *shared, threads=threads
        )
