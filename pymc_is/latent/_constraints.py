"""Keep a Hessian sparse although a few long sums, as in a zero-sum prior, join every pair.

Each sum becomes a coordinate of its own. The Hessian in all the coordinates is then sparse, and the
normal that it stands for is conditioned on each sum being what it adds up.
"""

from collections.abc import Sequence

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._dependence import degrees
from pymc_is.compiler.tape._jacobian import Entries, jacobian
from pymc_is.compiler.tape._node import Node, const, ordered, placeholder, uniform
from pymc_is.compiler.tape._replace import replace
from pymc_is.compiler.tape._reverse import smooth_gradient
from pymc_is.latent._cholesky import SparseCholesky
from pymc_is.latent._factors import total
from pymc_is.latent._nodes import at, joined, summed_by

#: The fewest terms in a sum that is worth a coordinate, and the most such coordinates.
_SHORTEST, _MOST = 48, 12


class ConstrainedCholesky:
    """Does as `SparseCholesky`, given `entries` with a further coordinate for each of `sums`.

    A sum is given by its weights, and has a `member`: any coordinate in it. A factor is the sparse
    one, then for each sum the Householder reflection that turns its constraint on the white side
    into that of one slot being zero, and then the lengths of those constraints.
    """

    def __init__(self, entries: Sequence[Entries], sums: Sequence[Node], members: Sequence[int]):
        self._sums, size, count = sums, sums[0].size, len(sums)
        self._inner = inner = SparseCholesky(entries, size + count)
        self._kept, self._slots = np.flatnonzero(inner.order < size), np.argsort(inner.order)[size:]
        self.matrix, self.order = inner.matrix, inner.order[self._kept]
        owners = np.r_[np.arange(size), members]
        self.columns = np.r_[owners[inner.columns], np.repeat(members, size + count), members]
        self.identity = const(
            np.r_[inner.identity.attr, np.zeros(count * (size + count)), np.ones(count)]
        )
        self._homes = np.argsort(self.order)[list(members)]

    def _parts(self, factor: Node) -> tuple[Node, list[Node], Node]:
        ends = self.matrix.size + len(self._inner.order) * np.arange(len(self._sums) + 1)
        pieces = [at(factor, each) for each in np.split(np.arange(factor.size), ends)]
        return pieces[0], pieces[1:-1], pieces[-1]

    def _padded(self, x: Node) -> Node:
        return joined([x, moves.full((len(self._sums),), 0)])

    def factor(self, matrix: Node) -> Node:
        """Return the factor of a matrix."""
        factor, slots = self._inner.factor(matrix), np.arange(len(self._inner.order))
        mirrors, lengths = list[Node](), list[Node]()
        for j, (weights, slot) in enumerate(zip(self._sums, self._slots, strict=True)):
            constraint = joined([weights, const(-np.eye(len(self._sums))[j])])
            white = _reflected(self._inner.whiten(factor, constraint), mirrors)
            white *= const(1.0 - np.isin(slots, self._slots[:j]))
            length, own = tape.apply("sqrt", total([white * white])), at(white, np.array(slot))
            white += const(1.0 * (slots == slot)) * tape.switch(own < 0, -length, length)
            mirrors.append(white / tape.apply("sqrt", length * (length + abs(own))))
            lengths.append(length)
        return joined([factor, *mirrors, *lengths])

    def whiten(self, factor: Node, slope: Node) -> Node:
        """Carry a gradient to the white side."""
        inner, mirrors, _ = self._parts(factor)
        return at(_reflected(self._inner.whiten(inner, self._padded(slope)), mirrors), self._kept)

    def color(self, factor: Node, white: Node) -> Node:
        """Turn white noise into a vector whose precision is the matrix."""
        inner, mirrors, _ = self._parts(factor)
        placed = at(self._padded(white), np.argsort(np.r_[self._kept, self._slots]))
        whole = self._inner.color(inner, _reflected(placed, mirrors[::-1]))
        return moves.pick(whole, slice(white.size))

    def _with_sums(self, x: Node) -> Node:
        return joined([x, *(total([weights * x]) for weights in self._sums)])

    def uncolor(self, factor: Node, x: Node) -> Node:
        """Undo `color`."""
        inner, mirrors, _ = self._parts(factor)
        return at(_reflected(self._inner.uncolor(inner, self._with_sums(x)), mirrors), self._kept)

    def times(self, matrix: Node, x: Node) -> Node:
        """Return the product of a matrix and a vector."""
        whole = self._inner.times(matrix, self._with_sums(x))
        product = moves.pick(whole, slice(x.size))
        for j, weights in enumerate(self._sums):
            product += weights * moves.pick(whole, x.size + j)
        return product

    def scales(self, factor: Node) -> Node:
        """Return the scales of the sparse factor, which the constraints hardly change."""
        return at(self._inner.scales(self._parts(factor)[0]), self._kept)

    def log_scales(self, factor: Node) -> Node:
        """Return, on the white side, the terms of the log determinant of `color`."""
        inner, _, lengths = self._parts(factor)
        logs = self._inner.log_scales(inner)
        rest = at(logs, self._slots) - tape.log(lengths)
        return at(logs, self._kept) + summed_by(rest, self._homes, len(self.order))


def _reflected(white: Node, mirrors: Sequence[Node]) -> Node:
    for mirror in mirrors:
        white -= mirror * total([mirror * white])
    return white


def constrained(factors: Sequence[Node], coupling: Coupling) -> ConstrainedCholesky | None:
    """Return the factor of the negative Hessian, if `factors` curve along a few long sums."""
    variables = coupling.inputs
    degree = degrees(factors, variables)
    sums = [
        node
        for node in ordered(factors)
        if node.op == "reduce" and node.attr[0] == "add" and degree[node] == 1
        if node.size <= _MOST and node.args[0].size >= _SHORTEST * node.size
        if (coupling.spans[node].high - coupling.spans[node].low).min() >= _SHORTEST - 1
    ]
    if not sums:
        return None
    own = {node: placeholder(node.shape, "f") for node in sums}
    slopes = smooth_gradient(total(replace(factors, own)), [*variables, *own.values()])
    # A sum that enters only a parameter check has no slope.
    pairs = zip(sums, slopes[len(variables) :], strict=True)
    sloped = {node: slope for node, slope in pairs if uniform(slope) != 0}
    size, count = len(coupling.labels), sum(node.size for node in sloped)
    if not 0 < count <= _MOST:
        return None
    outputs = [-x for x in (*slopes[: len(variables)], *sloped.values())]
    entries = jacobian(outputs, [*variables, *map(own.__getitem__, sloped)])
    curved = np.concatenate([[], *(x.rows[x.rows == x.columns] for x in entries)])
    if not np.isin(size + np.arange(count), curved).all():
        return None
    values = replace([x.values for x in entries], {new: old for old, new in own.items()})
    elements = [at(node, np.array(i)) for node in sloped for i in range(node.size)]
    return ConstrainedCholesky(
        [x._replace(values=value) for x, value in zip(entries, values, strict=True)],
        [joined(smooth_gradient(element, variables)) for element in elements],
        np.concatenate([coupling.spans[node].high for node in sloped]).tolist(),
    )
