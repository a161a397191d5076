"""Evaluate a costly function once for each distinct value of the data, as counts have few."""

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape._moves import reshape, take
from pymc_is.compiler.tape._node import Node, const

#: The fewest elements that are worth sorting, and the least ratio of those to the distinct ones.
_FEWEST, _LEAST_SAVING = 64, 4
#: The operations through which data are traced, and the most of them in a row.
_TRACED, _DEEPEST = ("add", "sub", "mul", "div", "neg"), 3


def once_for_each(op: str, x: Node) -> Node | None:
    """Return ``op(x)`` as a gather, if `x` varies only by data that mostly repeat."""
    data = _data_of(x, _DEEPEST) if x.size >= _FEWEST else None
    if not data:
        return None
    columns = [np.broadcast_to(each.attr, x.shape).ravel() for each in data]
    labels = np.zeros(x.size, int)
    for column in columns:
        own = np.unique(column, return_inverse=True)[1]
        _, first, labels = np.unique(labels * x.size + own, return_index=True, return_inverse=True)
    if _LEAST_SAVING * len(first) > x.size:
        return None
    distinct = {each: const(column[first]) for each, column in zip(data, columns, strict=True)}
    return take(tape.apply(op, _with(x, distinct)), const(labels.reshape(x.shape)))


def _data_of(x: Node, depth: int) -> list[Node] | None:
    """Return the constant arrays in an expression, if all else in it is scalar."""
    if x.size == 1:
        return []
    if x.op == "const":
        return None if x.masked else [x]
    if x.op not in _TRACED or not depth:
        return None
    parts = [_data_of(arg, depth - 1) for arg in x.args]
    return None if None in parts else [each for part in parts for each in part or ()]


def _with(x: Node, distinct: dict[Node, Node]) -> Node:
    if x.size == 1:
        return reshape(x, ())
    if x in distinct:
        return distinct[x]
    return tape.apply(x.op, *(_with(arg, distinct) for arg in x.args))
