"""A Bambi model as a PyMC model whose variables mean what they mean in Bambi's own fits.

Bambi samples the intercept of centred predictors, and shifts it back only after sampling. In the
copy made here the sampled one is ``Intercept_centered``, and ``Intercept`` is a Deterministic. So a
result agrees with ``model.fit()``, and ``model.predict`` can read it. The density is unchanged.
"""

import copy
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm

from pymc_is._compat._state import building_graphs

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
