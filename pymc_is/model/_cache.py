"""Keep one `Graph` for each model and backend, in this process and in workers."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias
from uuid import uuid4
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np
import pymc as pm

from pymc_is._compat._state import building_graphs
from pymc_is.model._fingerprint import checksum, digest
from pymc_is.model._graph import Graph
from pymc_is.model._graph_utils import Symbol
from pymc_is.model._read import read_model, read_sites
from pymc_is.model._remedy import remedy_found
from pymc_is.model._staleness import (
    computes_the_same,
    constants,
    members,
    runs_users_code,
    same_objects,
)

_MODELS_KEPT_BY_A_WORKER = 16


class _Entry(NamedTuple):
    graph: Graph
    members: list[Any]
    values: list[Any]
    checksums: list[int]


#: The arguments of `read_model`, after the model.
_Key: TypeAlias = tuple[str | None, bool]
_GRAPHS: WeakKeyDictionary[pm.Model, dict[_Key, _Entry]] = WeakKeyDictionary()
_RECEIVED: OrderedDict[str, tuple[pm.Model, list[Symbol]]] = OrderedDict()


def _values(data: Sequence[Symbol]) -> list[Any]:
    return [shared.get_value(borrow=True) for shared in data]


def _still_fits(entry: _Entry, model: pm.Model) -> bool:
    """Say whether graphs serve for data that ``pm.set_data`` has replaced."""
    values = _values(entry.graph.data())
    for old, new in zip(entry.values, values, strict=True):
        is_length = np.ndim(new) == 0 and np.asarray(new).dtype.kind in "iu"
        if np.shape(old) != np.shape(new) or (is_length and old != new):
            return False
    # A shape may also be computed from the values of data.
    shapes = [site.shape for site in read_sites(model)]
    return shapes == [variable.shape for variable in entry.graph.variables]


def _written_to(entry: _Entry, thorough: bool) -> bool:
    """Say whether data, or with `thorough` also a constant, were changed in place."""
    arrays = entry.values + (_constants(entry.graph) if thorough else [])
    return any(checksum(x) != old for x, old in zip(arrays, entry.checksums, strict=False))


def _constants(graph: Graph) -> list[Any]:
    return graph.cached("constants", lambda: constants(graph))


def _is_unchanged(entry: _Entry, model: pm.Model, thorough: bool) -> bool:
    """The quick test, which is all that a call of a `Density` needs while its data stay."""
    return same_objects(entry.members, members(model)) and not _written_to(entry, thorough)


def _current(model: pm.Model, key: _Key, thorough: bool) -> Graph:
    entry = _GRAPHS.get(model, {}).get(key)
    if not entry or not _is_unchanged(entry, model, thorough):
        return _read_afresh(model, key, entry)
    graph = entry.graph
    if entry.values and not same_objects(entry.values, _values(graph.data())):
        with building_graphs():
            if not _still_fits(entry, model):
                return _read_afresh(model, key, entry)
            _keep(model, key, graph)
    if thorough and graph.cached("open", lambda: runs_users_code(model)):
        with building_graphs():
            fresh = read_model(model, *key)
            return graph if computes_the_same(graph, fresh) else _keep(model, key, fresh)
    return graph


def _read_afresh(model: pm.Model, key: _Key, stale: _Entry | None) -> Graph:
    with building_graphs():
        entry = _GRAPHS.get(model, {}).get(key)
        if entry and entry is not stale:  # another thread came first
            return entry.graph
        return _keep(model, key, read_model(model, *key))


def _keep(model: pm.Model, key: _Key, graph: Graph) -> Graph:
    values, graph.findings = _values(graph.data()), {}
    checksums = [checksum(array) for array in values + _constants(graph)]
    _GRAPHS.setdefault(model, {})[key] = _Entry(graph, members(model), values, checksums)
    return graph


def graph_of(
    model: pm.Model, backend: str | None, thorough: bool = False, as_declared: bool = False
) -> Graph:
    """Return the graphs of `model`, read afresh if its variables, shapes or data require it.

    With `thorough`, also notice what PyMC sees only when it builds the density again: a constant
    that was written to, and a ``logp`` of the user's that now gives another graph. `as_declared`
    asks for PyMC's own coordinates.
    """
    for key in ((backend, False), (backend, True)):
        graph = _current(model, key, thorough)
        if not (as_declared and graph.own_coordinates):
            break
    remedy = remedy_found(graph.terms)
    if remedy and remedy.step > graph.remedy.step:
        graph.remedy = remedy
    return graph


class Parcel(NamedTuple):
    """A model on its way to a worker, with its data if they changed after it was pickled."""

    token: str
    model: bytes
    version: str
    values: list[Any] | None


def pack(model: pm.Model, graph: Graph) -> Parcel:
    """Return `model` ready for pickling. The model itself is pickled only once."""
    data = graph.shared()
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
                if digest(_values([shared])) != digest([value]):  # data that are set compile again
                    shared.set_value(value)
        return model
