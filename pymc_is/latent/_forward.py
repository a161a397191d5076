"""The forward algorithm, for chains whose states are the nodes of a grid.

`unary` holds log weights by node and place. `pair` holds log factors by the node of the even place,
the node of the odd place, and the later of the two places.
"""

import math

import numpy as np
from numba import njit

from pymc_is._compat._numba import cached_njit
from pymc_is.core._protocols import Array

#: A term so far below the largest, in logs, does not change a sum of doubles.
_NEGLIGIBLE = 37.0


@njit(inline="always")
def _log_sum(terms: Array) -> float:
    top = -np.inf
    for term in terms:
        top = max(top, term)
    if top == -np.inf:
        return top
    total = 0.0
    for term in terms:
        if term > top - _NEGLIGIBLE:
            total += math.exp(term - top)
    return top + math.log(total)


@njit(inline="always")
def _factor(pair: Array, place: int, before: int, now: int) -> float:
    return pair[before, now, place] if place % 2 else pair[now, before, place]


@cached_njit(nogil=True)
def forward_backward(unary: Array, pair: Array, uniform: Array, marginal: Array) -> tuple:
    """Return the log of the sum over all paths, a path drawn by `uniform`, and its pairs' sum.

    Unless `marginal` is empty, it gets the probability of each node at each place.
    """
    nodes, places = unary.shape
    forward, terms = np.empty((places, nodes)), np.empty(nodes)
    for now in range(nodes):
        forward[0, now] = unary[now, 0] + pair[now, 0, 0]
    for place in range(1, places):
        for now in range(nodes):
            for before in range(nodes):
                terms[before] = forward[place - 1, before] + _factor(pair, place, before, now)
            forward[place, now] = unary[now, place] + _log_sum(terms)
    log_total, path, log_pairs = _log_sum(forward[-1]), np.zeros(places, np.intp), 0.0
    if log_total == -np.inf:
        return log_total, path, log_total

    for place in range(places - 1, -1, -1):
        for node in range(nodes):
            terms[node] = forward[place, node]
            if place + 1 < places:
                terms[node] += _factor(pair, place + 1, node, path[place + 1])
        log_sum, left = _log_sum(terms), uniform[place]
        for node in range(nodes):
            if left > 0 and terms[node] > -np.inf:
                path[place], left = node, left - math.exp(terms[node] - log_sum)
        if place + 1 < places:
            log_pairs += _factor(pair, place + 1, path[place], path[place + 1])

    backward, later = np.zeros(nodes), np.empty(nodes)
    for place in range(len(marginal[0]) - 1, -1, -1):
        for node in range(nodes):
            marginal[node, place] = math.exp(forward[place, node] + backward[node] - log_total)
            later[node] = backward[node] + unary[node, place]
        for before in range(nodes if place else 0):
            for now in range(nodes):
                terms[now] = later[now] + _factor(pair, place, before, now)
            backward[before] = _log_sum(terms)
    return log_total, path, log_pairs + pair[path[0], 0, 0]
