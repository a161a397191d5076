"""Keep one `Graph` for each model and backend, in this process and in workers."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple
from uuid import uuid4
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np
import pymc as pm

from pymc_is._compat._state import building_graphs
from pymc_is.model._fingerprint import digest
from pymc_is.model._graph import Graph
from pymc_is.model._graph_utils import Symbol
from pymc_is.model._read import read_model, read_sites

_MODELS_KEPT_BY_A_WORKER = 16


class _Entry(NamedTuple):
    graph: Graph
    members: list[Any]
    values: list[Any]


_GRAPHS: WeakKeyDictionary[pm.Model, dict[str | None, _Entry]] = WeakKeyDictionary()
_RECEIVED: OrderedDict[str, tuple[pm.Model, list[Symbol]]] = OrderedDict()


def _members(model: pm.Model) -> list[Any]:
    tables = (model.named_vars, model.rvs_to_transforms, model.rvs_to_initial_values)
    return [member for table in tables for member in table.values()]


def _values(data: Sequence[Symbol]) -> list[Any]:
    return [shared.get_value(borrow=True) for shared in data]


def _same_objects(old: Sequence[Any], new: Sequence[Any]) -> bool:
    return len(old) == len(new) and all(a is b for a, b in zip(old, new, strict=True))


def _is_unchanged(entry: _Entry, model: pm.Model) -> bool:
    return _same_objects(entry.members, _members(model)) and _same_objects(
        entry.values, _values(entry.graph.data())
    )


def _still_fits(entry: _Entry, model: pm.Model) -> bool:
    if not _same_objects(entry.members, _members(model)):
        return False
    values = _values(entry.graph.data())
    for old, new in zip(entry.values, values, strict=True):
        is_length = np.ndim(new) == 0 and np.asarray(new).dtype.kind in "iu"
        if np.shape(old) != np.shape(new) or (is_length and old != new):
            return False
    # A shape may also be computed from the values of data.
    shapes = [site.shape for site in read_sites(model)]
    return shapes == [variable.shape for variable in entry.graph.variables]


def graph_of(model: pm.Model, backend: str | None) -> Graph:
    """Return the graphs of `model`, read afresh only if its variables or shapes have changed."""
    if (entry := _GRAPHS.get(model, {}).get(backend)) and _is_unchanged(entry, model):
        return entry.graph
    with building_graphs():
        entries = _GRAPHS.setdefault(model, {})
        entry = entries.get(backend)
        graph = entry.graph if entry and _still_fits(entry, model) else read_model(model, backend)
        entries[backend] = _Entry(graph, _members(model), _values(graph.data()))
        return graph


class Parcel(NamedTuple):
    """A model on its way to a worker, with its data if they changed after it was pickled."""

    token: str
    model: bytes
    version: str
    values: list[Any] | None


def pack(model: pm.Model, graph: Graph) -> Parcel:
    """Return `model` ready for pickling. The model itself is pickled only once."""
    data = graph.data()
    version = digest(_values(data))
    first = graph.cached(
        "parcel", lambda: Parcel(uuid4().hex, cloudpickle.dumps((model, data)), version, None)
    )
    if version == first.version:
        return first
    return first._replace(version=version, values=_values(data))


def unpack(parcel: Parcel) -> pm.Model:
    """Return this process's one copy of a packed model, holding the parcel's data."""
    with building_graphs():
        if parcel.token not in _RECEIVED:
            _RECEIVED[parcel.token] = cloudpickle.loads(parcel.model)
            if len(_RECEIVED) > _MODELS_KEPT_BY_A_WORKER:
                _RECEIVED.popitem(last=False)
        _RECEIVED.move_to_end(parcel.token)
        model, data = _RECEIVED[parcel.token]
        if digest(_values(data)) != parcel.version:
            values = parcel.values or _values(cloudpickle.loads(parcel.model)[1])
            for shared, value in zip(data, values, strict=True):
                shared.set_value(value)
        return model
