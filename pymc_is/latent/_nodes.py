"""Helpers for writing algorithms on the tape."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape import _moves as moves
from pymc_is.compiler.tape._node import Node, const, placeholder
from pymc_is.compiler.tape._replace import rebuilt
from pymc_is.core._events import Event, EventKind

State = TypeVar("State", bound=tuple)
LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class Unsuitable(Exception):
    """These variables cannot be integrated out. The message says why, as a phrase."""


def refusal(names: Sequence[str], reason: object) -> str:
    """Return the sentence that says why some variables were not integrated out."""
    return str(Event(EventKind.NOT_INTEGRATED, {"names": listed(names), "reason": reason}))


def listed(names: Iterable[str]) -> str:
    """Return names as messages show them."""
    return ", ".join(map(repr, names))


def at(x: Node, index: np.ndarray) -> Node:
    """Return ``x.flat[index]``."""
    return moves.take(x, const(index))


def joined(parts: Sequence[Node]) -> Node:
    """Lay the elements of nodes end to end."""
    flat = [moves.reshape(part, (part.size,)) for part in parts]
    return flat[0] if len(flat) == 1 else moves.combine(flat, lambda *maps: np.concatenate(maps))


def split(x: Node, like: Sequence[Node]) -> dict[Node, Node]:
    """Undo `joined`, and return the piece for each of the vectors `like`."""
    ends = np.cumsum([each.size for each in like])
    return {y: moves.pick(x, slice(end - y.size, end)) for y, end in zip(like, ends, strict=True)}


def summed_by(x: Node, labels: np.ndarray, count: int) -> Node:
    """Return the sum of the elements of `x` that have each label."""
    if count == 1:
        return moves.reshape(tape.reduce("add", x), (1,))
    return tape.scatter("add", moves.full((count,), 0), const(labels.reshape(x.shape)), x)


def rebuilt_outside_loops(node: Node, args: list[Node]) -> Node:
    """Rebuild for a change that keeps every value, which loops and black boxes can do without."""
    return node if node.op in ("scan", "call") else rebuilt(node, args)


def possible(log_density: Node) -> Node:
    """Turn NaN and +inf into a density of zero."""
    return tape.switch(log_density < np.inf, log_density, -np.inf)


def subkey(key: Node, number: Any) -> Node:
    """Return the key of another stream of random numbers."""
    return tape.apply("random", key, number)


def uniforms(key: Node, size: int) -> Node:
    """Return uniform random numbers, which `key` alone decides."""
    return subkey(key, np.arange(1.0, size + 1))


def normals(key: Node, size: int) -> Node:
    """Return standard normal numbers, by the method of Box and Muller."""
    radius, turn = (uniforms(subkey(key, stream), size) for stream in (1, 2))
    return tape.apply("sqrt", -2 * tape.log(radius)) * tape.apply("sin", math.pi * (turn - 0.5))


def repeat(state: State, step: Callable[[State], State]) -> State:
    """Apply `step` to a named tuple of float nodes, while its first is positive in some row."""
    kind: Any = type(state)
    inside = kind(*(placeholder(x.shape, "f") for x in state))
    pairs = list(enumerate(zip(inside, step(inside), strict=True)))
    reads = [(old, i, None) for i, (old, _) in pairs]
    writes = [(moves.broadcast(tape.cast(new, "f"), old.shape), i, None) for i, (old, new) in pairs]
    buffers = [moves.shuffle(x, [None, *range(x.ndim)]) for x in state]
    results = moves.loop(8, buffers, reads, writes, open=True)
    return kind(*(moves.pick(x, 0) for x in results))
