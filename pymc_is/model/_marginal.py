"""Put back the variables that ``pymc_extras.marginalize`` has summed out.

Its own ``unmarginalize`` fails, in early versions, if such a variable and its child share a parent.
"""

from collections.abc import Sequence
from typing import Any

import pymc as pm

from pymc_is._compat._pymc import model_of_copies
from pymc_is._compat._pytensor import inner_graph
from pymc_is.compiler import copy_if_changed, substitute
from pymc_is.model._distributions import is_marginal
from pymc_is.model._graph_utils import Symbol


def unmarginalized(model: pm.Model) -> pm.Model:
    """Return a model, on the same data, in which every variable has a term of its own."""
    hidden: list[Symbol] = []

    def rebuild(node: Any, inputs: list[Symbol]) -> Sequence[Symbol]:
        if not is_marginal(node.outputs[0]):
            return copy_if_changed(node, inputs)
        inner, results = inner_graph(node.op)
        outputs = substitute(results, dict(zip(inner, inputs, strict=True)), rebuild)
        name = getattr(node.op, "marginalized_name", None) or results[0].name
        outputs[0].name = f"{name or len(hidden)} (marginalised)"
        hidden.append(outputs[0])
        return outputs

    named = [*model.basic_RVs, *model.potentials]
    copies = dict(zip(named, substitute(named, {}, rebuild), strict=True))
    for old, new in copies.items():
        if new is not old:
            new.name = old.name
    return model_of_copies(model, copies, hidden)
