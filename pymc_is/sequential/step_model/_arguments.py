"""Reading the arguments of a `StepModel`, and calling its functions on placeholders."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_is._checks import check_count
from pymc_is.compiler import substitute
from pymc_is.core._protocols import Array
from pymc_is.model._graph_utils import Symbol, evaluate, plain

_DTYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}
_WIDTH = list(dict.fromkeys(_DTYPES.values()))


def named(argument: str, value: Any) -> dict[str, Any]:
    """Return a dict, or the columns of a DataFrame, as a dict with strings for keys."""
    if not isinstance(value, Mapping | pd.DataFrame) or not all(isinstance(k, str) for k in value):
        raise TypeError(
            f"{argument} must be a dict with variables' names for keys, not this "
            f"{type(value).__name__}."
        )
    return {name: value[name] for name in value}


def numbers(what: str, value: Any) -> Array:
    """Return a copy as bool, int64 or float64, with NaN for all that is masked or missing."""
    try:
        if np.ma.is_masked(value):
            value = value.astype(float).filled(np.nan)
        array = np.array(value)
        if array.dtype == object:
            array = np.where(pd.isna(array), np.nan, array).astype(float)
        return array.astype(_DTYPES[array.dtype.kind])
    except (TypeError, ValueError, KeyError):
        raise TypeError(f"{what} must be a number or a rectangular array of numbers.") from None


def read_data(data: Any, steps: Any) -> tuple[dict[str, Array], int | None]:
    """Return the data by name, each with a row for each step, and the number of steps."""
    steps = None if steps is None else check_count("steps", steps)
    arrays = {
        name: numbers(f"data[{name!r}]", value)
        for name, value in named("data", {} if data is None else data).items()
    }
    for name, array in arrays.items():
        if array.ndim == 0 or not len(array):
            raise ValueError(f"data[{name!r}] needs a row for each step, and has none.")
        steps = steps or len(array)
        if len(array) != steps:
            raise ValueError(f"data[{name!r}] has {len(array)} rows, but there are {steps} steps.")
    return arrays, steps


def read_step_labels(coords: Any, steps: int | None) -> tuple[Any, ...] | None:
    """Return the labels of the steps, if `coords` has any."""
    if coords is None or "step" not in coords:
        return None
    labels = coords["step"]
    if np.ndim(labels) != 1 or not len(labels):
        raise TypeError("coords['step'] must be a sequence with a label for each step.")
    if steps not in (None, len(labels)):
        raise ValueError(f"coords['step'] has {len(labels)} labels, but there are {steps} steps.")
    index = pd.Index(labels)
    if index.has_duplicates:
        raise ValueError(f"coords['step'] has the label {index[index.duplicated()][0]} twice.")
    return tuple(labels)


def read_initial(initial: Any) -> dict[str, Symbol]:
    """Return the graph of each initial value. Two names never share a draw."""
    graphs: dict[str, Symbol] = {}
    for name, value in named("initial", initial).items():
        if hasattr(value, "owner"):
            if twin := next((other for other in graphs if initial[other] is value), None):
                raise ValueError(
                    f"initial has one object for {twin!r} and {name!r}, so they would be equal. "
                    "Make a distribution for each, or use .copy() if they are meant to be equal."
                )
            graphs[name] = plain(value)
        else:
            graphs[name] = pt.constant(numbers(f"initial[{name!r}], if not a PyMC .dist(),", value))
    if not graphs:
        raise ValueError("initial must have at least one variable for the step to carry forward.")
    return graphs


def placeholder(name: str, example: Array) -> Symbol:
    """Return a symbol for values like `example`."""
    # pt.tensor would refuse a name that is also that of a dtype, such as "half".
    return pt.TensorType(_DTYPES[example.dtype.kind], example.shape)(name)


def parameters(role: str, function: Callable[..., Any], offered: Mapping[str, Any]) -> list[str]:
    """Return the names of those `offered` values that `function` takes."""
    if not callable(function):
        raise TypeError(f"{role} must be a function, not a {type(function).__name__}.")
    taken = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            return list(offered)
        if name in offered:
            taken.append(name)
        elif parameter.default is parameter.empty:
            known = ", ".join(map(repr, offered))
            raise TypeError(
                f"{role} has a parameter {name!r}. Values are passed by name, and those on offer "
                f"are {known}."
            )
    return taken


def call(role: str, function: Callable[..., Any], offered: Mapping[str, Symbol]) -> Any:
    """Call `function` with the `offered` symbols that it names."""
    arguments = {name: offered[name] for name in parameters(role, function, offered)}
    try:
        return function(**arguments)
    except Exception as error:
        error.add_note(
            f"{role} is called once, on symbolic values, to build a graph. Use pm.math.switch in "
            "place of `if`, and put arrays that vary by step in data."
        )
        raise


def trace_step(
    step: Callable[..., Any],
    initial: Mapping[str, Symbol],
    constants: Mapping[str, Symbol],
    coords: Mapping[str, Any] | None,
    parameters: Mapping[Symbol, Array],
) -> tuple[pm.Model, dict[str, Symbol]]:
    """Return the model of a step, and the placeholders of the previous state.

    A state that starts at 0 and becomes real needs a real placeholder, so the step is built again
    until its types settle. `parameters` has a value for each placeholder that `initial` may use.
    """
    try:
        memo = {symbol: pt.constant(x, dtype=symbol.dtype) for symbol, x in parameters.items()}
        examples = evaluate(substitute(list(initial.values()), memo))
    except Exception as error:
        raise ValueError(f"The initial state cannot be drawn: {error}") from error
    state = {name: placeholder(name, x) for name, x in zip(initial, examples, strict=True)}
    while True:
        with pm.Model(coords=coords, model=None) as model:
            call("step", step, {**state, **constants})
        defined = {v.name: v for v in (*model.basic_RVs, *model.deterministics)}
        wider = {}
        for name, old in state.items():
            new = _next_value(name, old, defined, model)
            dtype = _DTYPES[np.dtype(new.dtype).kind]
            if _WIDTH.index(dtype) > _WIDTH.index(old.dtype):
                wider[name] = pt.TensorType(dtype, old.type.shape)(name)
        if not wider:
            return model, state
        state |= wider


def _next_value(name: str, old: Symbol, defined: Mapping[str, Symbol], model: pm.Model) -> Symbol:
    new = defined.get(name)
    if new is None or new in model.observed_RVs:
        raise ValueError(
            f"The step must define {name!r}, which is in initial, as an unobserved variable or a "
            f"Deterministic. To keep it as it is, write pm.Deterministic({name!r}, {name})."
        )
    if new.ndim != old.ndim:
        raise ValueError(
            f"initial[{name!r}] has shape {old.type.shape}, but the step gives {name!r} "
            f"{new.ndim} dimensions."
        )
    return new
