"""A Bambi model as a PyMC model whose variables mean what they mean in Bambi's own fits.

Bambi samples the intercept of centred predictors, and shifts it back only after sampling. In the
copy made here the sampled one is ``Intercept_centered``, and ``Intercept`` is a Deterministic. So a
result agrees with ``model.fit()``, and ``model.predict`` can read it. The density is unchanged.

Releases after 0.21 declare those two variables themselves, and predict from the PyMC model.
"""

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import xarray as xr

from pymc_is._compat._alignment import as_drawn
from pymc_is._compat._arviz import from_groups, to_groups
from pymc_is._compat._state import building_graphs, compiling, silenced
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
    try:
        return _current_copy(model)
    except (AttributeError, KeyError, ValueError) as error:
        if not getattr(model, "built", True):  # then the error is Bambi's own
            raise
        raise TypeError(
            f"This release of Bambi lays out its models in a way that pymc_is does not know "
            f"({error!r}). Use Bambi 0.17 or 0.21, or pass the PyMC model that it builds."
        ) from error


def dims_to_put_last(model: pm.Model) -> tuple[str, ...]:
    """Return the dims of groups, if `model` is for a Bambi that reads them as the last axes."""
    is_ours = any(model is own and _is_early(built) for built, (_, own) in [*_COPIES.items()])
    return tuple(dim for dim in model.coords if is_ours and dim.endswith("__factor_dim"))


def _current_copy(model: Any) -> pm.Model:
    if not model.built:
        model.build()
    built = model.backend.model
    with building_graphs():
        names = list(built.named_vars)
        if built not in _COPIES or _COPIES[built][0] != names:
            _COPIES[built] = names, _as_reported(model)
        return _COPIES[built][1]


def term_names(model: Any) -> list[str]:
    """Return the common and group-specific terms of all the formulas, by their variables."""
    names = []
    for parameter in _parameters(model):
        for term in (*parameter.common_terms.values(), *parameter.group_specific_terms.values()):
            names.append(_name(term))
    return names


def for_each_row(model: Any, values: Mapping[str, Array]) -> dict[str, Array]:
    """Repeat the ``(n, 1, ...)`` draws of a parameter that has only an intercept, for each row."""
    parameters = set(map(_name, _parameters(model)))
    rows = len(_response(model).data)
    return {
        name: np.repeat(x, rows, axis=1) if name in parameters and x.shape[1:2] == (1,) else x
        for name, x in values.items()
    }


def at_new_rows(
    model: Any, posterior: xr.Dataset, data: Any, new_groups: bool, names: Sequence[str], rng: Rng
) -> xr.Dataset:
    """Return Bambi's own predictions of `names` for the rows of `data`."""
    kind = "response" if _name(_response(model)) in names else "response_params"
    result = from_groups({"posterior": posterior})
    is_optional = "sample_new_groups" in inspect.signature(model.predict).parameters
    options = {"sample_new_groups": True} if new_groups and is_optional else {}
    with compiling(), silenced(FutureWarning):  # 0.21 both needs that keyword and deprecates it
        try:
            model.predict(result, kind=kind, data=data.copy(), random_seed=rng, **options)
        except KeyError as error:
            raise ValueError(f"data lacks {error}, which {model.formula.main!r} needs.") from error
    groups = to_groups(result)
    places = "posterior", "posterior_predictive", "predictions"
    found = {name: x for place in places for name, x in groups.get(place, {}).items()}
    if missing := [name for name in names if name not in found]:
        raise ValueError(f"Bambi does not predict {missing[0]!r} for new data.")
    return as_drawn(xr.Dataset({name: found[name] for name in names}), ("chain", "draw"))


def _is_early(built: pm.Model) -> bool:
    """Say whether a model is of Bambi up to 0.21, which rearranges the draws after sampling."""
    return not hasattr(built, "__bambi_attrs__")


def _as_reported(model: Any) -> pm.Model:
    try:
        own = model.backend.model.copy()
    except NotImplementedError:  # PyMC does not copy a model with initial values
        twin = copy.copy(model)
        twin.build()
        own = twin.backend.model
    for parameter in _parameters(model):
        # Like Bambi, leave out the likelihood's parameters, which have a value for each row.
        own.deterministics.remove(own[_name(parameter)])
        has_both = parameter.intercept_term and parameter.common_terms
        if _is_early(model.backend.model) and has_both and model.center_predictors:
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


def _parameters(model: Any) -> list[Any]:
    """Return the parameters that have a formula. Bambi 0.17 has another name for them."""
    if hasattr(model, "conditional_parameters"):
        return list(model.conditional_parameters.values())
    return list(model.distributional_components.values())


def _response(model: Any) -> Any:
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def _name(thing: Any) -> str:
    return thing.alias or thing.name
