"""Whether PyMC's draws of a ``Truncated`` variable will end soon, and be sound."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_is._compat._pymc import is_a
from pymc_is.compiler import BatchedFunction, substitute
from pymc_is.core._protocols import Array
from pymc_is.model._distributions import is_discrete, parts_of, untruncated
from pymc_is.model._graph import Graph, Site
from pymc_is.model._graph_utils import Symbol, sources

# An inverse CDF, given a narrower range of probabilities than this, has too few distinct values.
_LEAST_INVERTED = 1e-9
# Rejection is too slow below this rate, and may give up if it expects fewer successes than this.
_LEAST_ACCEPTED = 0.02
_LEAST_SUCCESSES = 20


def truncations(site: Site, graph: Graph) -> list[Symbol]:
    """Return the ``Truncated`` variables that a draw of `site` needs."""
    return [rv for rv in parts_of(site.rv, graph.random) if is_a(rv.owner.op, "TruncatedRV")]


def _keeps_too_little(rv: Symbol, graph: Graph) -> Symbol:
    op = rv.owner.op
    parents = {parent: parent.type() for parent in sources(rv.owner.inputs, graph.random)}
    base, lower, upper = substitute([untruncated(rv), *rv.owner.inputs[-2:]], dict(parents))

    def below(end: Symbol) -> Symbol:
        finite = pt.where(pt.isinf(end), 0, end)
        return pt.where(pt.isinf(end), end > 0, pt.exp(pm.logcdf(base, finite, warn_rvs=False)))

    kept = below(upper.astype("float64")) - below(lower.astype("float64") - int(is_discrete(rv)))
    rejects = any(x.owner and is_a(x.owner.op, "Scan") for x in ancestors(op.inner_outputs))
    least = max(_LEAST_ACCEPTED, _LEAST_SUCCESSES / op.max_n_steps) if rejects else _LEAST_INVERTED
    return substitute([(kept < least).any()], {v: k for k, v in parents.items()})[0]


def can_draw_truncated(site: Site, graph: Graph, points: Array) -> bool:
    """Return whether every truncation in `site` keeps enough, for its parents at all `points`."""

    def build() -> BatchedFunction | None:
        checks = [_keeps_too_little(rv, graph) for rv in truncations(site, graph)]
        return graph.point_function(graph.of_values([pt.stack(checks)])) if checks else None

    function = graph.cached(("truncated", site.name), build)
    return function is None or not function(points, rng=np.random.default_rng(0))[0].any()
