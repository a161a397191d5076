"""A log density as a sum over the elements of arrays, each of which involves few variables."""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._coupling import Coupling, Span
from pymc_is.compiler.tape._dependence import dependents
from pymc_is.compiler.tape._node import Node, const, everything, uniform
from pymc_is.compiler.tape._replace import replace
from pymc_is.latent._nodes import at, rebuilt_outside_loops, summed_by

#: The share of nonzeros below which a design matrix is read as indices.
_SPARSE = 0.2


class Reduction(NamedTuple):
    """What is left once some variables are integrated out or changed, and the way back.

    `values` gives those variables from the rest and the random key. The log density there is that
    of `factors` plus `log_ratio`.
    """

    factors: list[Node]
    values: dict[Node, Node]
    log_ratio: Node


def total(factors: Iterable[Node]) -> Node:
    """Return the log density: the sum of all the elements of all the factors."""
    return functools.reduce(tape.add, [tape.reduce("add", x) for x in factors], const(0.0))


def has_kinks(factors: Sequence[Node], variables: Collection[Node]) -> bool:
    """Say whether the variables enter an absolute value, which no curvature at a mode can see."""
    numbers = [node for node in everything(factors) if node.kind == "f"]  # no checks
    kinks = [each for node in numbers for each in node.args if each.op == "abs"]
    return not set(variables).isdisjoint(everything(kinks))


def with_sparse_designs(outputs: Sequence[Node]) -> list[Node]:
    """Turn each product with a constant matrix that is mostly zeros into indexing."""

    def rebuild(node: Node, args: list[Node]) -> Node:
        if node.op == "matmul" and node.ndim == 2:
            a, b = args
            if _is_sparse(a):
                return _sparse_product(a.attr, b)
            if _is_sparse(b):
                return moves.transpose(_sparse_product(b.attr.T, moves.transpose(a)))
        return rebuilt_outside_loops(node, args)

    return replace(outputs, {}, rebuild)


def _is_sparse(x: Node) -> bool:
    return x.op == "const" and 0 < int(np.count_nonzero(x.attr)) < _SPARSE * x.size


def _sparse_product(matrix: np.ndarray, x: Node) -> Node:
    (rows, columns), width = np.nonzero(matrix), x.shape[1]
    terms = matrix[rows, columns][:, None] * moves.pick(x, columns)
    into = rows[:, None] * width + np.arange(width)
    return moves.reshape(summed_by(terms, into, len(matrix) * width), (len(matrix), width))


def factorized(factors: Sequence[Node], variables: Collection[Node]) -> list[Node]:
    """Open the sums and the parameter checks in which `variables` lie. The total stays the same."""
    active = dependents(factors, variables)
    closed = dependents(factors, {node for node in active if node.op in ("reduce", "concat")})
    found: list[Node] = []
    todo = [(x, const(1.0)) for x in reversed(factors)]
    while todo:
        x, weight = todo.pop()
        if x.kind == "b":  # a check
            found.append(tape.switch(x, 0.0, weight))
        elif (x.size == 1 or x in closed) and x in active and (parts := _parts(x, weight, active)):
            todo += reversed(parts)
        elif x in active:
            found.append(moves.unbroadcast(x) * (weight * (x.size // moves.unbroadcast(x).size)))
        else:
            found.append(tape.reduce("add", x) * weight)
    return found


def _copies(x: Node) -> int | None:
    """Return how often a view or gather holds each element of its source, if equally often."""
    if x.op != "view" and (x.op != "take" or x.args[1].op != "const"):
        return None
    counts = np.bincount(moves.positions(x)[1].ravel(), minlength=x.args[0].size)
    return int(counts[0]) if (counts == counts[0]).all() else None


def _parts(x: Node, weight: Node, active: set[Node]) -> list[tuple[Node, Node]] | None:
    """Return arrays and weights with the same weighted total as `x`, if it is a sum.

    An array of truth values is a check, and its weight is the log density where it fails.
    """

    def part(arg: Node, factor: Node | float = 1.0) -> tuple[Node, Node]:
        return arg, weight * factor * (x.size // arg.size)

    if x.op == "concat" or (x.op == "reduce" and x.attr[0] == "add"):
        return [(arg, weight) for arg in x.args]
    if _copies(x) or x.op in ("add", "copy"):
        return [part(arg) for arg in x.args if arg.kind == "f"] or None
    if x.op in ("sub", "neg"):
        return [*map(part, x.args[:-1]), part(x.args[-1], -1.0)]
    if x.op in ("mul", "div"):
        for arg, other in (x.args, x.args[::-1])[: 1 + (x.op == "mul")]:
            if other.size == 1 and other not in active:
                scalar = moves.reshape(other, ())
                return [part(arg, scalar if x.op == "mul" else 1 / scalar)]
    if x.op == "switch" and (uniform(weight) or 0) > 0:
        test, yes, no = x.args
        for holds, kept, void in ((True, yes, no), (False, no, yes)):
            value = uniform(void)
            if value is not None and not value > -np.inf:
                checks = _conditions(test, holds, active)
                return [part(kept), *((check, const(value)) for check in checks)]
    return None


def _conditions(test: Node, holds: bool, active: set[Node]) -> list[Node]:
    """Return tests that are all true just if every element of `test` is `holds`."""
    op = test.attr[0] if test.op == "reduce" else test.op
    joins = ("and", "minimum") if holds else ("or", "maximum")
    if test not in active or not (op in (*joins, "concat", "invert") or _copies(test)):
        return [test if holds else ~test]
    args = [arg for arg in test.args if arg.kind == "b"]
    return [each for arg in args for each in _conditions(arg, holds != (op == "invert"), active)]


def grouped(
    factors: Sequence[Node], coupling: Coupling, labels: np.ndarray, count: int
) -> tuple[Node, list[Node]]:
    """Sum the elements of factors by the label of their highest coordinate.

    Also returns, as factors, the elements that have no coordinate.
    """
    alike: dict[Node, list[Node]] = defaultdict(list)
    rest = []
    for x in factors:
        high = coupling.spans[x].high if x in coupling.spans else np.full(x.size, -1)
        if (high >= 0).all():
            alike[const(labels[high].reshape(x.shape))].append(x)
        elif (high < 0).all():
            rest.append(x)
        else:
            alike[const(labels[high[high >= 0]])].append(at(x, np.flatnonzero(high >= 0)))
            rest.append(at(x, np.flatnonzero(high < 0)))
    sums = [summed_by(functools.reduce(tape.add, xs), i.attr, count) for i, xs in alike.items()]
    zeros = {x: moves.full(x.shape, 0) for x in coupling.inputs}  # which those do not read
    return functools.reduce(tape.add, sums, moves.full((count,), 0)), replace(rest, zeros)


def forms_paths(coupling: Coupling) -> bool:
    """Say whether coordinates meet only in pairs, each with its neighbours in a chain."""
    degree = np.diff(coupling.edges.indptr)
    has_no_cycle = degree.sum() == 2 * (len(degree) - coupling.count)
    return bool(coupling.pairwise and degree.max() <= 2 and has_no_cycle)


def along_chains(factors: Sequence[Node], coupling: Coupling) -> np.ndarray:
    """Number the coordinates along one chain after another.

    A pair belongs to its later place, so that becomes the high end of its span in `coupling`.
    """
    size, degree = len(coupling.labels), np.diff(coupling.edges.indptr)
    ends = np.flatnonzero(degree < 2)
    firsts = ends[np.unique(coupling.labels[ends], return_index=True)[1]]
    root = sparse.csr_array((np.ones(len(firsts)), (np.zeros_like(firsts), firsts)), (1, size))
    graph = sparse.block_array([[coupling.edges, root.T], [root, None]], format="csr")
    place = np.argsort(depth_first_order(graph, size, return_predecessors=False)[1:])
    for x in set(factors) & set(coupling.spans):
        low, high = coupling.spans[x]
        is_earlier = (high >= 0) & (place[np.minimum(low, high)] > place[high])
        coupling.spans[x] = Span(np.where(is_earlier, high, low), np.where(is_earlier, low, high))
    return place
