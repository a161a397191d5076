"""Sort the rows of a model's observed variables into folds, or into steps of time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_is._checks import check_count
from pymc_is.core._protocols import Array, Labels
from pymc_is.core.errors._estimate import warn
from pymc_is.model._bambi import is_bambi
from pymc_is.model._compiled import CompiledModel, suggest
from pymc_is.model._potentials import holds_data
from pymc_is.model._rows import Rows, rows_of

_FORECAST = "To score its forecasts, pass future=N."


class Folds(NamedTuple):
    """The fold or the step of each row, numbered from 0, and the label of each score.

    Forecasts have `origins`: the number of steps that each is given.
    """

    of_row: Array
    index: pd.Index
    origins: Array | None = None
    horizon: int = 1


def scored_rows(compiled: CompiledModel, var_name: Any, point: Array) -> list[Rows]:
    """Return the rows of the observed variables that the user named, by default all."""
    model = compiled.model
    known = {rv.name: rv for rv in model.observed_RVs}
    if not known:
        raise ValueError(
            "The model has no observed variable. Data inside a Potential have no rows that can be "
            "left out. Declare them with observed=, as in pm.CustomDist(..., logp=..., observed=y)."
        )
    if var_name is None:
        names = list(known)
        if unscored := [each.name for each in model.potentials if holds_data(each, compiled.graph)]:
            warn(
                f"Any data inside the Potential {unscored[0]!r} are neither left out nor scored. "
                "Declare them with observed=, or name what is to be scored in var_name."
            )
    elif isinstance(var_name, str) or (isinstance(var_name, Sequence) and len(var_name)):
        names = [var_name] if isinstance(var_name, str) else list(dict.fromkeys(var_name))
    else:
        raise TypeError(f"var_name must be a name or a list of names, not {var_name!r}.")
    names = [x if x in known or f"{x}_observed" not in known else f"{x}_observed" for x in names]
    for name in names:
        if name not in known:
            raise ValueError(
                f"var_name has {name!r}, which is not an observed variable of the model. Data "
                f"inside a Potential cannot be left out. {suggest(name, known)}"
            )
    found = [rows_of(compiled, known[name], point) for name in names]
    if not sum(len(each.places) for each in found):
        raise ValueError("There are no observed rows to score.")
    return [each for each in found if len(each.places)]


def _refuse_readers(rows: Sequence[Rows], allowed: Sequence[str]) -> None:
    for each in rows:
        others = [name for name in each.readers if name not in allowed]
        if (each.is_series or each.term in others) and not allowed:
            raise ValueError(
                f"A row of {each.name!r} cannot be left out alone, as later rows read it, like "
                f"those of an autoregression. {_FORECAST}"
            )
        if others:
            raise ValueError(
                f"The rows of {each.name!r} cannot be left out, as {others[0]!r} reads them. Score "
                "another variable with var_name, or let a latent variable stand for them there."
            )


def row_index(rows: Sequence[Rows], labels: Labels) -> pd.Index:
    """Return a label for each row: its coordinates, and its variable if there are several."""
    parts = []
    for each in rows:
        dims = [*(labels.dims.get(each.name) or ()), *[None] * len(each.shape)][: len(each.shape)]
        axes = [labels.coords.get(str(dim), ()) for dim in dims]
        axes = [x if len(x) == n else range(n) for x, n in zip(axes, each.shape, strict=True)]
        if len(axes) > 1:
            parts.append(pd.MultiIndex.from_product(axes, names=dims)[each.places])
        else:
            name = dims[0] if dims and dims[0] else "row"
            parts.append(
                pd.Index(axes[0] if axes else [0], name=name, tupleize_cols=False)[each.places]
            )
    if len(parts) == 1:
        return parts[0]
    names = np.repeat([each.name for each in rows], list(map(len, parts)))
    own = pd.Index([label for part in parts for label in part], tupleize_cols=False, dtype=object)
    codes, levels = pd.factorize(own)
    variable, variables = pd.factorize(names)
    return pd.MultiIndex([variables, levels], [variable, codes], names=["variable", "row"])


def folds_of(rows: Sequence[Rows], index: pd.Index, groups: Any, source: Any) -> Folds:
    """Return a fold for each row, or for each of the labels `groups` in sorted order."""
    _refuse_readers(rows, ())
    if groups is None:
        return Folds(np.arange(len(index)), index)
    name = groups if isinstance(groups, str) else getattr(groups, "name", None)
    if isinstance(groups, str):
        if not is_bambi(source):
            raise TypeError(
                "groups may name a column only for a Bambi model. Give each row's label."
            )
        if groups not in source.data:
            raise ValueError(f"The data have no column {groups!r}. {suggest(groups, source.data)}")
        groups = source.data[groups]
    labels = pd.concat(_labels_by_variable(rows, groups), ignore_index=True)
    if labels.isna().any():
        raise ValueError(
            f"groups has {labels.isna().sum()} missing label(s). Give one for each row."
        )
    try:
        codes, levels = pd.factorize(labels, sort=True)
    except TypeError:
        raise TypeError("The labels in groups cannot be sorted. Give them all one type.") from None
    return Folds(codes, pd.Index(levels, name=name if isinstance(name, str) else "group"))


def _labels_by_variable(rows: Sequence[Rows], groups: Any) -> list[pd.Series]:
    if isinstance(groups, Mapping):
        if set(groups) != {each.name for each in rows}:
            raise ValueError(f"groups must have the keys {[each.name for each in rows]}.")
        return [_labels(each, groups[each.name]) for each in rows]
    sizes = [len(each.places) for each in rows]
    if len(rows) > 1 and np.shape(groups) == (sum(sizes),):
        return [pd.Series(np.asarray(groups))]
    return [_labels(each, groups) for each in rows]


def _labels(rows: Rows, groups: Any) -> pd.Series:
    """Take a label for each row, with or without missing ones, or for each along the first axis."""
    labels, size = np.asarray(groups), int(np.prod(rows.shape))
    if labels.shape == rows.places.shape:
        return pd.Series(labels)
    if labels.ndim == 1 and len(labels) == size:
        labels = labels.reshape(rows.shape)
    try:
        padded = labels.reshape(labels.shape + (1,) * (len(rows.shape) - labels.ndim))
        if labels.size > 1:
            return pd.Series(np.broadcast_to(padded, rows.shape).ravel()[rows.places])
    except ValueError:
        pass
    raise ValueError(
        f"groups must have a label for each row of {rows.name!r}, of shape {rows.shape}, and has "
        f"shape {labels.shape}. For K folds, give each row a number below K."
    )


def steps_of(rows: Sequence[Rows], labels: Labels, future: Any, horizon: Any) -> Folds:
    """Return the forecasts of `horizon` steps from the first `future` steps, and so on."""
    future, horizon = check_count("future", future, 0), check_count("horizon", horizon)
    _refuse_readers(rows, [each.term for each in rows])
    shapes = [each.shape or (1,) for each in rows]
    lengths = {shape[each.time_axis] for each, shape in zip(rows, shapes, strict=True)}
    if len(lengths) > 1:
        raise ValueError("The observed variables have different numbers of steps. Give var_name.")
    [length], first = lengths, max(each.first for each in rows)
    if future + horizon > length:
        raise ValueError(
            f"future + horizon must be at most the {length} rows, not {future} + {horizon}."
        )
    if future < first:
        raise ValueError(f"future must be at least {first}: those rows have only a joint density.")
    each_step = zip(rows, shapes, strict=True)
    steps = np.concatenate([np.unravel_index(x.places, n)[x.time_axis] for x, n in each_step])
    seen = np.r_[0, np.cumsum(np.bincount(steps, minlength=length))]
    origins = np.arange(future, length - horizon + 1)
    origins = origins[seen[origins + horizon] > seen[origins]]
    if not len(origins):
        raise ValueError(f"Every row after the first {future} is missing.")
    dim = [*(labels.dims.get(rows[0].name) or ()), *[None] * len(shapes[0])][rows[0].time_axis]
    times = labels.coords.get(str(dim), ())
    index = pd.Index(times if len(times) == length else range(length), name=dim or "row")
    return Folds(steps, index[origins], origins, horizon)
