"""Fill in points variable by variable: drawn given their parents, or from values handed in."""

from collections.abc import Mapping
from enum import Enum

import numpy as np
import pytensor.tensor as pt

from pymc_is.compiler import BatchedFunction, substitute
from pymc_is.core._protocols import Array, Rng
from pymc_is.model import _transforms as transforms
from pymc_is.model._distributions import is_lkj
from pymc_is.model._graph import Graph
from pymc_is.model._graph_utils import Symbol, flatten, like, plain
from pymc_is.model.prior._car import draw_field
from pymc_is.model.prior._gamma import draw_coordinates
from pymc_is.model.prior._lkj import draw_lkj


class Source(Enum):
    """Where the value of a variable comes from."""

    DRAWN = "its own forward draw"
    UNCONSTRAINED = "a draw made in unconstrained coordinates"
    SORTED = "its forward draw, sorted"
    REWRITTEN = "our own draw, in place of PyMC's for CAR, ICAR and LKJ"
    VALUE = "an input on its own scale"
    COORDINATES = "an input in unconstrained coordinates"


def _build(graph: Graph, sources: Mapping[str, Source], with_values: bool) -> BatchedFunction:
    memo = dict(graph.observed)
    inputs: dict[str, Symbol] = {}
    coordinates: dict[str, Symbol] = {}
    for site in graph.in_drawing_order():
        rv, links, source = site.rv, site.links, sources[site.name]
        own = None
        if source is Source.COORDINATES:
            inner = inputs[site.name] = pt.tensor(dtype="float64", shape=site.value_shape)
        elif source is Source.UNCONSTRAINED:
            inner = draw_coordinates(rv, site.shape)
        elif source is Source.SORTED:
            inner = transforms.sorted_forward(links, rv, rv)
        elif source is Source.VALUE:
            given = inputs[site.name] = pt.tensor(dtype="float64", shape=site.shape)
            own = like(rv, given)
            inner = transforms.checked_forward(links, own, rv)
            if site.discrete:
                inner = pt.where(pt.eq(plain(own), given), given, np.nan)
        else:
            rewritten = draw_lkj if is_lkj(rv.owner.op) else draw_field
            own = rv if source is Source.DRAWN else like(rv, rewritten(rv, site.shape))
            inner = transforms.checked_forward(links, own, rv)
        if own is None:
            own = like(rv, plain(transforms.backward(links, like(site.value, inner), rv)))
        coordinates[site.name], memo[rv] = substitute([inner, own], memo)
    outputs = [flatten([coordinates[name] for name in graph.sites])]
    if with_values:
        outputs += [plain(memo[site.rv]) for site in graph.sites.values()]
    return graph.function([inputs[name] for name in graph.sites if name in inputs], outputs)


def fill(
    graph: Graph,
    sources: Mapping[str, Source],
    given: Mapping[str, Array],
    n: int,
    rng: Rng | None = None,
    *,
    with_values: bool = False,
) -> tuple[Array, dict[str, Array]]:
    """Return `n` points and, if asked for, the values on each variable's own scale.

    Parameters
    ----------
    sources
        The source of each free variable.
    given
        An array with `n` rows for each variable whose source is an input.

    Returns
    -------
    points : ndarray
        ``(n, size)``. The coordinates of a variable outside its transform's image are not finite.
    values : dict
    """
    if not graph.size or not n:
        values = {v.name: np.zeros((n, *v.shape), v.dtype) for v in graph.variables}
        return np.zeros((n, graph.size)), values if with_values else {}
    key = ("fill", tuple(sources[name] for name in graph.sites), with_values)
    function = graph.cached(key, lambda: _build(graph, sources, with_values))
    arrays = []
    for name, site in graph.sites.items():
        if sources[name] in (Source.VALUE, Source.COORDINATES):
            shape = site.shape if sources[name] is Source.VALUE else site.value_shape
            arrays.append(np.asarray(given[name], dtype=np.float64).reshape(n, *shape))
    points, *own = function(*arrays, n=n, rng=rng)
    return np.ascontiguousarray(points), dict(zip(graph.sites, own, strict=False))


def blank_outside(points: Array) -> Array:
    """Set each row that is not wholly finite to NaN, in place, and return `points`."""
    finite = np.isfinite(points)
    if not finite.all():
        points[~finite.all(axis=1)] = np.nan
    return points
