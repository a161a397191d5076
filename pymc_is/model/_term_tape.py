"""A model's terms on the tape, and what that says of them before any is evaluated."""

import math
from typing import NamedTuple

import pytensor.tensor as pt

from pymc_is._compat._state import building_graphs
from pymc_is.compiler import substitute, tape_of
from pymc_is.compiler.tape._cost import nanoseconds
from pymc_is.compiler.tape._node import Node, everything
from pymc_is.model._graph import Graph
from pymc_is.model._graph_utils import Symbol, like
from pymc_is.model._remedy import Remedy

#: The seconds assumed for a point that needs a call of Python code, and for one whose shapes vary.
_BLACK_BOX, _UNSHAPED = 1e-3, 1e-5


class TermTape(NamedTuple):
    """A flat input for each free variable, and the terms."""

    inputs: list[Node]
    terms: list[Node]


def term_tape(graph: Graph, remedy: Remedy) -> TermTape | None:
    """Return the tape with the present data, or None if its shapes vary from point to point."""
    return tape_of_values(graph, graph.symbolic_terms(remedy))


def tape_of_values(graph: Graph, outputs: list[Symbol]) -> TermTape | None:
    """Do the same for any graphs of the value variables."""
    with building_graphs():
        flat = {
            site.value: pt.tensor(dtype="float64", shape=(math.prod(site.value_shape),))
            for site in graph.sites.values()
        }
        memo = {
            site.value: like(site.value, flat[site.value].reshape(site.value_shape))
            for site in graph.sites.values()
        }
        terms = graph.in_double(substitute(outputs, memo))
    traced = tape_of(list(flat.values()), terms) if flat else ([], [])
    return traced and TermTape(*traced)


def guessed_seconds(tape: TermTape | None) -> float:
    """Guess the time for one point on one core, whatever the machine and the backend."""
    if tape is None:
        return _UNSHAPED
    is_looped = any(node.op == "call" and node.attr.looped for node in everything(tape.terms))
    return 1e-9 * (1 + nanoseconds(tape.terms)) + _BLACK_BOX * is_looped
