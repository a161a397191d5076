"""Drawing from a model with its free variables held at given values.

``pm.sample_posterior_predictive`` decides for itself which of them to draw again from the prior,
and decides differently on each stack.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile as compile_forward
from pytensor.graph.traversal import ancestors

from pymc_is._checks import check_memory
from pymc_is._compat._alignment import lined_up, same_labels
from pymc_is._compat._arviz import Result, to_groups
from pymc_is._compat._pytensor import is_rng
from pymc_is._compat._state import building_graphs, compiling
from pymc_is.compiler import substitute
from pymc_is.core._protocols import Array, Labels, Rng
from pymc_is.core._same_data import arrays_of, same_values
from pymc_is.core.errors._estimate import warn
from pymc_is.model._compiled import CompiledModel
from pymc_is.model._graph import Graph
from pymc_is.model._graph_utils import sources
from pymc_is.model._posterior_draws import completed
from pymc_is.model._read import read_sites


def without_density(model: pm.Model) -> CompiledModel:
    """Return the variables of `model` alone. New rows need not fit its observations."""
    with building_graphs():
        observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        derived = {var.name: var for var in model.deterministics}
        return CompiledModel(model, Graph(read_sites(model), {}, observed, derived, None))


def predicted_names(model: pm.Model) -> list[str]:
    """Return PyMC's default: the observed variables, and the Deterministics that use them."""
    random, observed = set(model.basic_RVs), set(model.observed_RVs)
    derived = [var for var in model.deterministics if observed & set(sources([var], random))]
    return [var.name for var in (*model.observed_RVs, *derived)]


def needed_names(model: pm.Model, names: Sequence[str]) -> list[str]:
    """Return the free variables that predictions of `names` depend on."""
    return [rv.name for rv in sources([model[name] for name in names], set(model.free_RVs))]


def has_potential_on_data(model: pm.Model) -> bool:
    """Say whether a Potential changes the law of an observed variable."""
    return bool(set(model.observed_RVs) & set(sources(model.potentials, set(model.basic_RVs))))


def posterior_to_predict(
    fit: Result, compiled: CompiledModel, labels: Labels, needed: Sequence[str], what: str
) -> xr.Dataset:
    """Return the fit's draws of the `needed` free variables, in the order of the model."""
    groups, graph = to_groups(fit), compiled.graph
    if "posterior" not in groups:
        raise ValueError(f"{what} has no posterior group.")
    old = arrays_of(lined_up(groups.get("constant_data", xr.Dataset()), labels.dims, labels.coords))
    changed = {
        n for n, x in arrays_of(labels.constant).items() if n in old and not same_values(old[n], x)
    }
    # A Deterministic of the old data says nothing about a free variable that the fit left out.
    stale = [
        name
        for name, symbol in graph.derived.items()
        if changed & {each.name for each in ancestors([symbol], compiled.model.free_RVs)}
    ]
    posterior = groups["posterior"].drop_vars(stale, errors="ignore")
    posterior = completed(posterior, compiled, what, only=needed)[list(needed)]
    for name in needed:
        dims, shape = posterior[name].dims[2:], posterior[name].shape[2:]
        if shape != graph.sites[name].shape:
            raise ValueError(
                f"{what} has draws of {name!r} of shape {shape}, but in the model it now has shape "
                f"{graph.sites[name].shape}. To draw new elements of it from their prior, store "
                "predictions from pm.sample_posterior_predictive in the fit, and leave models= out."
            )
        for dim in {str(dim) for dim in dims} & set(labels.coords) & set(posterior.indexes):
            if not same_labels(posterior.indexes[dim], labels.coords[dim]):
                warn(
                    f"{what} has other labels than the model along {dim!r}, so {name!r} is read by "
                    "position. That is wrong if the labels stand for new groups or rows."
                )
    return posterior


def predict(
    model: pm.Model, names: Sequence[str], given: Mapping[str, Array], count: int, rng: Rng
) -> dict[str, Array]:
    """Return ``(count, ...)`` values of `names`, from such values of each of `needed_names`."""
    outputs = [model[name] for name in names]
    with compiling():
        inputs = {model[name]: model[name].type() for name in given}
        # Compiling seeds the generators in the graph, so these must not be the model's own.
        own = [v for v in ancestors(outputs) if is_rng(v) and v.owner is None]
        fresh = {v: type(v)(type=v.type, value=rng.spawn(1)[0], strict=False) for v in own}
        function = compile_forward(
            list(inputs.values()),
            substitute(outputs, inputs | fresh),
            random_seed=int(rng.integers(2**30)),
            on_unused_input="ignore",
        )
    columns = [np.asarray(values, model[name].dtype) for name, values in given.items()]
    drawn: list[Array] = []
    for row in range(count):
        values = function(*(column[row, ...] for column in columns))
        if not row:
            n_bytes = 3.0 * count * sum(np.asarray(value).nbytes for value in values)
            check_memory(n_bytes, f"Keeping {count:,} draws", "Use fewer draws, or var_names.")
            drawn = [np.empty((count, *np.shape(v)), np.asarray(v).dtype) for v in values]
        for array, value in zip(drawn, values, strict=True):
            array[row] = value
    return dict(zip(names, drawn, strict=True))
