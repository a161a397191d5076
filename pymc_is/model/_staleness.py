"""Tell whether the graphs that were read from a model are still those that PyMC would build."""

import inspect
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, applys_between

from pymc_is._compat._pymc import is_a
from pymc_is._compat._pytensor import library_name
from pymc_is.model._graph import Graph
from pymc_is.model._graph_utils import Symbol, sources

_USERS_CODE = ("CustomDistRV", "CustomSymbolicDistRV", "SimulatorRV")


def members(model: pm.Model) -> list[Any]:
    """List the objects that define a model. While they stay, only their contents can change."""
    return [
        bool(model.check_bounds),
        *model.named_vars.values(),
        *model.rvs_to_values.values(),
        *model.rvs_to_transforms.values(),
        *model.rvs_to_initial_values.values(),
        *model.free_RVs,
        None,
        *model.observed_RVs,
        *model.potentials,
        None,
        *model.deterministics,
    ]


def same_objects(old: Sequence[Any], new: Sequence[Any]) -> bool:
    """Say whether two lists hold the very same objects."""
    return len(old) == len(new) and all(map(operator.is_, old, new))


def constants(graph: Graph) -> list[Any]:
    """Return the arrays of a graph's constants, which may be the user's own and not copies."""
    leaves = ancestors([*graph.random, *graph.observed.values(), *graph.derived.values()])
    return [leaf.data for leaf in leaves if isinstance(leaf, Constant) and np.ndim(leaf.data)]


def _nodes(outputs: Sequence[Symbol]) -> Iterator[Any]:
    for node in applys_between([], outputs):
        yield node
        if isinstance(node.op, HasInnerGraph):
            yield from _nodes(node.op.inner_outputs)


def runs_users_code(model: pm.Model) -> bool:
    """Say whether building the density calls code that may give another graph each time."""
    transforms = [each for each in model.rvs_to_transforms.values() if each is not None]
    transforms += [link for each in transforms for link in getattr(each, "transform_list", ())]
    return any(
        library_name(each) is None or hasattr(each, "args_fn") and _is_users(each.args_fn)
        for each in transforms
    ) or any(
        library_name(node.op) is None or is_a(node.op, *_USERS_CODE)
        for node in _nodes([*model.basic_RVs, *model.potentials, *model.deterministics])
    )


def _is_users(function: Any) -> bool:
    """`pm.distributions.transforms.Interval` wraps a function of the user's, or two numbers."""
    cells = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    own = getattr(function, "__module__", "").startswith("pymc.")
    return not own or any(inspect.isfunction(cell) and _is_users(cell) for cell in cells)


def computes_the_same(old: Graph, new: Graph) -> bool:
    """Say whether the functions built from `old` will serve for `new`."""
    values = {site.value for site in new.sites.values()} | new.random
    outputs = [*new.terms.values(), *new.derived.values()]
    for node in applys_between([], outputs):
        if library_name(node.op) is None and not sources(node.outputs, values):
            return False  # such an Op runs only once, when a function is built
    try:
        return old.variables == new.variables and equal_computations(
            list(old.terms.values()), list(new.terms.values())
        )
    except (RecursionError, ValueError, TypeError):  # a deep graph, or Ops that do not compare
        return False
