"""Which elements of some inputs meet in the elements of other nodes.

Each element keeps only the lowest and the highest coordinate that it depends on, and wherever
coordinates meet they are joined by an edge. So the work is linear in the size of the tape. The
answer may couple too much, but never too little.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_is.compiler.tape._moves import full, positions
from pymc_is.compiler.tape._node import Node, ordered
from pymc_is.compiler.tape._replace import replace
from pymc_is.compiler.tape._scalars import ELEMENTWISE

_NONE = np.iinfo(np.int64).max


class Span(NamedTuple):
    """The lowest and highest coordinate for each element, flat. With none, `high` is -1."""

    low: np.ndarray
    high: np.ndarray


#: The elements of a span that go into these elements of a result.
_Flow = tuple[Span, np.ndarray, np.ndarray]


class Coupling:
    """How the coordinates of `inputs`, laid end to end, enter `outputs`.

    `states` lists all the values that the elements of an input can take, if they are few.

    Attributes
    ----------
    spans : dict
        The `Span` of each node that depends on the inputs.
    pairwise : bool
        Whether no element depends on more than two coordinates.
    edges : sparse array
        Symmetric. If `pairwise`, it joins just the pairs that meet.
    count, labels
        The number of connected components, and that of each coordinate.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        inputs: Sequence[Node],
        states: Mapping[Node, range] | None = None,
    ):
        self.inputs = list(inputs)
        self.spans: dict[Node, Span] = {}
        self.pairwise, self._states, size = True, states or {}, 0
        self._pairs = [np.zeros((2, 0), int)]
        for x in inputs:
            self.spans[x], size = Span(*[size + np.arange(x.size)] * 2), size + x.size
        for node in ordered(outputs, inputs):
            if any(arg in self.spans for arg in node.args):
                self.spans[node] = self._visit(node)
        pairs = np.concatenate(self._pairs, axis=1)
        edges = sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (size, size))
        self.edges = edges + edges.T
        self.count, self.labels = connected_components(self.edges, directed=False)

    @property
    def sizes(self) -> np.ndarray:
        """The number of coordinates in each component."""
        return np.bincount(self.labels)

    def slots(self) -> np.ndarray:
        """Number the coordinates within each component, from 0."""
        order, slots = np.argsort(self.labels, kind="stable"), np.empty(len(self.labels), int)
        slots[order] = np.arange(len(order)) - np.repeat(
            np.cumsum(self.sizes) - self.sizes, self.sizes
        )
        return slots

    def _visit(self, node: Node) -> Span:
        first, every = node.args[0], np.arange(node.size)
        if node.op == "view" or (node.op == "take" and node.args[1].op == "const"):
            index = positions(node)[1].ravel()
            return Span(*(ends[index] for ends in self.spans[first]))
        if node.op in ELEMENTWISE:
            return self._merged(node.size, [self._aligned(x, x.shape, node) for x in node.args])
        if node.op == "concat":
            starts = np.cumsum([0, *(part.size for part in node.args)])
            pairs = zip(node.args, starts, strict=False)
            return self._merged(node.size, [self._into(x, i + np.arange(x.size)) for x, i in pairs])
        if node.op == "scatter" and node.args[1].op == "const":
            added = self._into(node.args[2], node.args[1].attr.ravel())
            return self._merged(node.size, [self._into(first, every), added])
        if node.op == "reduce":
            return self._folded(first, node.attr[1])
        if node.op == "take" and (flows := self._looked_up(node)):
            return self._merged(node.size, flows)
        axes: Sequence[tuple[int, ...]] = [tuple(range(x.ndim)) for x in node.args]
        if node.op in ("matmul", "solve_lower"):
            rows, columns = node.ndim - 2, node.ndim - 1
            axes = [(columns,) if node.op == "matmul" else (rows, columns), (rows,)]
        elif node.op == "accumulate":
            axes = [(node.ndim - 1,)]
        flows = []
        for x, folded in zip(node.args, axes, strict=True):
            if x in self.spans:
                kept = [1 if axis in folded else n for axis, n in enumerate(x.shape)]
                span = self._folded(x, folded)
                source = _spread(kept if len(span.low) > 1 else (), node.shape)
                flows.append((span, source, every))
        return self._merged(node.size, flows)

    def _into(self, x: Node, into: np.ndarray) -> _Flow | None:
        return (self.spans[x], np.arange(x.size), into) if x in self.spans else None

    def _aligned(self, x: Node, shape: Sequence[int], node: Node) -> _Flow | None:
        if x not in self.spans:
            return None
        return self.spans[x], _spread(shape, node.shape), np.arange(node.size)

    def _folded(self, x: Node, axes: tuple[int, ...]) -> Span:
        kept = [1 if axis in axes else length for axis, length in enumerate(x.shape)]
        return self._merged(int(np.prod(kept)), [self._into(x, _spread(kept, x.shape))])

    def _looked_up(self, node: Node) -> list[_Flow | None]:
        """Follow an index that varies, by trying every state. Return nothing if that cannot be."""
        (source, index), every = node.args, np.arange(node.size)
        own = self._into(index, every)
        if source not in self.spans:
            return [own]
        if not own or not self._states or (own[0].low < own[0].high).any():
            return []
        flows: list[_Flow | None] = [own]
        for k in range(max(map(len, self._states.values()))):
            given = {x: full(x.shape, each[k % len(each)]) for x, each in self._states.items()}
            [tried] = replace([index], given)
            if tried.op != "const":
                return []
            flows.append((self.spans[source], tried.attr.ravel(), every))
        return flows

    def _merged(self, size: int, flows: Sequence[_Flow | None]) -> Span:
        parts = [(span.low[at], span.high[at], into) for span, at, into in filter(None, flows)]
        low, high = np.full(size, _NONE), np.full(size, -1)
        for lows, highs, into in parts:
            np.minimum.at(low, into, lows)
            np.maximum.at(high, into, highs)
        for lows, highs, into in parts:
            bottom, top = low[into], high[into]
            for ends in (lows, highs):
                apart = (highs >= 0) & (ends != bottom)
                self._pairs.append(np.stack([bottom[apart], ends[apart]]))
                self.pairwise &= not (apart & (ends != top)).any()
        return Span(low, high)


def _spread(shape: Sequence[int], onto: Sequence[int]) -> np.ndarray:
    """Return, for each element of an array, the one of a smaller array that broadcasts to it."""
    return np.broadcast_to(np.arange(int(np.prod(shape))).reshape(shape), onto).ravel()
