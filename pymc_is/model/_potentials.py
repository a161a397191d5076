"""Tell a Potential that holds data from one that only shapes the prior."""

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_is._compat._pytensor import is_rng
from pymc_is.model._graph import Graph
from pymc_is.model._graph_utils import Symbol


def holds_data(potential: Symbol, graph: Graph) -> bool:
    """Say whether a Potential reads an observed variable, or an array of several numbers."""
    for var in ancestors([potential], blockers=graph.random):
        if var in graph.observed:
            return True
        if var.owner is None and not is_rng(var):
            value = var.data if isinstance(var, Constant) else getattr(var, "get_value", list)()
            if np.size(value) > 1 and np.asarray(value).dtype.kind in "biuf":
                return True
    return False
