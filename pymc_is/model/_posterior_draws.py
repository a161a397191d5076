"""Line up the draws of a trace with a model, and recover free variables that it left out.

Bambi drops the offsets of non-centred effects, and users do the same with ``var_names``. Such a
variable follows from a Deterministic that shifts and scales each of its elements.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from pymc_is._compat._alignment import as_drawn, lined_up
from pymc_is._compat._arviz import Result, to_groups
from pymc_is.core._protocols import Array
from pymc_is.model._compiled import CompiledModel

#: The most draws that stand for a nearby model. A mode with 0.5% of the mass has about five.
_MOST_COORDINATES = 1024


def completed(
    draws: xr.Dataset,
    compiled: CompiledModel,
    argument: str,
    along: str = "draw",
    *,
    only: Sequence[str] | None = None,
) -> xr.Dataset:
    """Return `draws` in the model's order and with every free variable, or say which it lacks.

    `argument` is what to call the draws then, and `along` is the dim that follows ``chain``. For
    predictions, `only` names the free variables needed, and the model may have fewer labels.
    """
    model, leading = compiled.model, ("chain", along)
    free = list(compiled.graph.sites if only is None else only)
    draws = lined_up(
        as_drawn(draws, leading),
        model.named_vars_to_dims,
        model.coords,
        leading,
        required=_sources_of(free, draws, compiled),
        subset=only is not None,
        what=argument,
    )
    while missing := [name for name in free if name not in draws]:
        lacking = [name for name in compiled.graph.sites if name not in draws]
        found = {name: _recovered(name, draws, compiled, leading) for name in lacking}
        if all(values is None for values in found.values()):
            raise ValueError(
                f"{argument} has no draws of the model's free variable {missing[0]!r}. It is from "
                "another model, or var_names left the variable out."
            )
        draws = draws.assign({name: x for name, x in found.items() if x is not None})
    return draws


def _sources_of(free: list[str], draws: xr.Dataset, compiled: CompiledModel) -> list[str]:
    """Return `free`, and the Deterministics from which those that `draws` lacks may follow."""
    graph, missing = compiled.graph, {name for name in free if name not in draws}
    derived = graph.derived if missing else {}
    return free + [name for name in derived if missing & set(graph.parents([derived[name]]))]


def _recovered(
    name: str, draws: xr.Dataset, compiled: CompiledModel, leading: tuple[str, str]
) -> xr.Variable | None:
    graph = compiled.graph
    sizes = tuple(draws.sizes.get(dim, 0) for dim in leading)

    def fits(variable: str, site: str) -> bool:
        return variable in draws and draws[variable].shape == (*sizes, *graph.sites[site].shape)

    def flat(variable: str) -> Array:
        return draws[variable].values.reshape(-1, *draws[variable].shape[2:]).astype(np.float64)

    if graph.sites[name].discrete:
        return None
    for derived, symbol in graph.derived.items():
        if not fits(derived, name) or name not in (parents := graph.parents([symbol])):
            continue
        others = [parent for parent in parents if parent != name]
        if all(fits(other, other) for other in others):
            given = {other: flat(other) for other in others}
            value = _solve(compiled, name, derived, flat(derived), given)
            if value is not None:
                return xr.Variable(draws[derived].dims, value.reshape(draws[derived].shape))
    return None


def _solve(
    compiled: CompiledModel, name: str, derived: str, value: Array, given: Mapping[str, Array]
) -> Array | None:
    """Return the `name` at which `derived` has `value`, if it is a shift and scale of it."""
    graph = compiled.graph
    build = partial(graph.own_scale_function, [graph.derived[derived]], [name, *given])
    function = graph.cached(("recover", name, derived), build)
    rng = np.random.default_rng(0)
    probe = rng.normal(0, 2, value.shape)
    with np.errstate(all="ignore"):
        shift, one, probed = (
            function(x, *given.values(), rng=rng)[0]
            for x in (np.zeros_like(value), np.ones_like(value), probe)
        )
        if shift.shape != value.shape:
            return None
        scale = one - shift
        straight = np.abs(probed - shift - scale * probe) <= 1e-4 * np.abs(scale)
        solved = (value - shift) / scale
    return solved if np.mean(straight & np.isfinite(solved)) > 0.99 else None


def coordinates_of(points: Array, compiled: CompiledModel) -> dict[str, Array]:
    """Return each variable's coordinates in some of the finite `points`, if there are any."""
    some = points[:: math.ceil(len(points) / _MOST_COORDINATES) or 1]
    some = some[np.isfinite(some).all(axis=1)]
    return {each.name: some[:, each.slice] for each in compiled.variables if len(some)}


def shared_coordinates(values: Mapping[str, Array], compiled: CompiledModel) -> dict[str, Array]:
    """Return the same from another model's own-scale `values`, for the variables that both have."""
    shapes = compiled.shapes(list(compiled.graph.sites))
    shared = {name: x for name, x in values.items() if shapes.get(name) == x.shape[1:]}
    if not shared:
        return {}
    starts = np.tile(compiled.initial_point(), (len(next(iter(shared.values()))), 1))
    others = compiled.constrain(starts, [name for name in shapes if name not in shared])
    found = coordinates_of(compiled.unconstrain(shared | others), compiled)
    return {name: x for name, x in found.items() if name in shared}


def posterior_points(idata: Result, compiled: CompiledModel, argument: str) -> Array:
    """Return the ``(chain, draw, size)`` points of a posterior, NaN where outside the support."""
    posterior = to_groups(idata, argument).get("posterior")
    if posterior is None:
        raise ValueError(f"{argument} has no posterior group.")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    values = free_values(completed(posterior, compiled, argument), compiled)
    points = compiled.unconstrain(values) if values else np.empty(0)
    return points.reshape(*shape, compiled.size)


def free_values(draws: xr.Dataset, compiled: CompiledModel) -> dict[str, Array]:
    """Return the ``(chain * draw, ...)`` values of every free variable, from `completed` draws."""
    return {name: np.concatenate(draws[name].values) for name in compiled.graph.sites}
