"""A Bambi model as a PyMC model whose variables mean what they mean in Bambi's own fits.

Bambi samples the intercept of centred predictors, and shifts it back only after sampling. In the
copy made here the sampled one is ``Intercept_centered``, and ``Intercept`` is a Deterministic. So a
result agrees with ``model.fit()``, and ``model.predict`` can read it. The density is unchanged.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import xarray as xr

from pymc_is._compat._alignment import as_drawn
from pymc_is._compat._arviz import from_groups, to_groups
from pymc_is._compat._state import building_graphs, compiling
from pymc_is.core._protocols import Array, Rng

_COPIES: WeakKeyDictionary[pm.Model, tuple[list[str], pm.Model]] = WeakKeyDictionary()


def is_bambi(model: Any) -> bool:
    """Say whether `model` is a Bambi model, without importing Bambi."""
    return any(
        (cls.__module__.partition(".")[0], cls.__name__) == ("bambi", "Model")
        for cls in type(model).__mro__
    )


def from_bambi(model: Any) -> pm.Model:
    """Return the PyMC model for a Bambi one. It is the same object until that is rebuilt."""
    if not model.built:
        model.build()
    built = model.backend.model
    with building_graphs():
        names = list(built.named_vars)
        if built not in _COPIES or _COPIES[built][0] != names:
            _COPIES[built] = names, _as_reported(model)
        return _COPIES[built][1]


def for_each_row(model: Any, values: Mapping[str, Array]) -> dict[str, Array]:
    """Repeat the ``(n, 1, ...)`` draws of a parameter that has only an intercept, for each row."""
    parameters = set(map(_name, model.conditional_parameters.values()))
    rows = len(model.response_term.data)
    return {
        name: np.repeat(x, rows, axis=1) if name in parameters and x.shape[1:2] == (1,) else x
        for name, x in values.items()
    }


def at_new_rows(
    model: Any, posterior: xr.Dataset, data: Any, names: Sequence[str], rng: Rng
) -> xr.Dataset:
    """Return Bambi's own predictions of `names` for the rows of `data`."""
    kind = "response" if _name(model.response_term) in names else "response_params"
    result = from_groups({"posterior": posterior})
    with compiling():
        try:
            model.predict(result, kind=kind, data=data.copy(), random_seed=rng)
        except KeyError as error:
            raise ValueError(f"data lacks {error}, which {model.formula.main!r} needs.") from error
    groups = to_groups(result)
    found = {**groups["posterior"], **groups.get("posterior_predictive", xr.Dataset())}
    if missing := [name for name in names if name not in found]:
        raise ValueError(f"Bambi does not predict {missing[0]!r} for new data.")
    return as_drawn(xr.Dataset({name: found[name] for name in names}), ("chain", "draw"))


def _as_reported(model: Any) -> pm.Model:
    try:
        own = model.backend.model.copy()
    except NotImplementedError:  # PyMC does not copy a model with initial values
        twin = copy.copy(model)
        twin.build()
        own = twin.backend.model
    for part in model.backend.distributional_components.values():
        parameter = part.component
        # Like Bambi, leave out the likelihood's parameters, which have a value for each row.
        own.deterministics.remove(own[_name(parameter)])
        if model.center_predictors and parameter.intercept_term and parameter.common_terms:
            _shift_intercept(own, parameter)
    return own


def _shift_intercept(own: pm.Model, parameter: Any) -> None:
    name = _name(parameter.intercept_term)
    intercept = centered = own[name]
    for term in parameter.common_terms.values():
        means = np.reshape(term.data, (len(term.data), -1)).mean(axis=0)
        slope = own[_name(term)]
        if slope.ndim == centered.ndim:
            intercept = intercept - means[0] * slope
        else:
            intercept = intercept - (means.reshape(-1, *[1] * centered.ndim) * slope).sum(axis=0)
    centered.name = f"{name}_centered"
    own.named_vars[centered.name] = own.named_vars.pop(name)
    if dims := own.named_vars_to_dims.pop(name, None):
        own.named_vars_to_dims[centered.name] = dims
    with own:
        pm.Deterministic(name, intercept, dims=dims or None)


def _name(thing: Any) -> str:
    return thing.alias or thing.name
