"""Posterior predictive draws, averaged over models."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_is._checks import check_count, check_memory
from pymc_is._compat._alignment import as_drawn, layout, lined_up
from pymc_is._compat._arviz import Result, from_groups, to_groups
from pymc_is.core._protocols import Array, Rng
from pymc_is.core.errors._estimate import warn, warn_unreliable
from pymc_is.core.weights._resampling import resample
from pymc_is.model._bambi import at_new_rows, for_each_row, is_bambi
from pymc_is.model._compiled import resolve_model
from pymc_is.model._predictive import (
    has_potential_on_data,
    needed_names,
    posterior_to_predict,
    predict,
    predicted_names,
    without_density,
)
from pymc_is.results._compare import ModelPrior, compare
from pymc_is.results._dataset import check_names, dataset
from pymc_is.runtime._run import RandomSeed, seed_sequence

LEADING = ("chain", "draw")


def average_predictions(
    fits: Mapping[Any, Result],
    draws: int = 4000,
    *,
    models: Mapping[Any, Any] | None = None,
    data: pd.DataFrame | None = None,
    sample_new_groups: bool = False,
    var_names: str | Sequence[str] | None = None,
    predictions: bool = False,
    prior_probabilities: ModelPrior = None,
    allow_improper: bool = False,
    check_data: bool = True,
    random_seed: RandomSeed = None,
) -> Result:
    """Draw from the posterior predictive of each model, in proportion to its probability.

    Parameters
    ----------
    fits : dict
        A result for each model's name, as for `compare`.
    draws : int
        The number of draws in all.
    models : dict, optional
        The PyMC or Bambi model for each name, to draw from with the data that it holds now. If
        left out, each fit must hold predictive draws already, as it does after
        ``pm.sample_posterior_predictive(fit, extend_inferencedata=True)``. Free variables always
        come from the posterior, by label.
    data : DataFrame, optional
        New rows to predict, if `models` are all Bambi's. For PyMC models call ``pm.set_data``.
    sample_new_groups : bool
        Whether `data` may have groups that a Bambi model never saw. Bambi draws their effects. Its
        releases after 0.21 always do so.
    var_names : str or sequence of str, optional
        What to predict, by default the observed variables that the models have in common. If each
        model has just one, their names may differ, and that of the first model is used.
    predictions : bool
        Whether to read and write the group ``predictions``, which PyMC uses for new data, in place
        of ``posterior_predictive``.
    prior_probabilities, allow_improper, check_data
        As in `compare`.
    random_seed : int, sequence of int or Generator, optional
        The source of all randomness.

    Returns
    -------
    InferenceData or DataTree
        One chain of draws in random order, the name of each draw's model in ``sample_stats.model``,
        and the observed data.

    Warns
    -----
    ReliabilityWarning
        If a fit is not reliable, so that the probabilities are not.

    Examples
    --------
    >>> models, fits = {}, {}
    >>> for name, sd in {"narrow": 1, "wide": 10}.items():
    ...     with pm.Model() as models[name]:
    ...         y = pm.Normal("y", pm.Normal("x", 0, sd), 1, observed=1.0)
    ...         fits[name] = pmis.sample(random_seed=1, progressbar=False)
    >>> averaged = pmis.average_predictions(fits, 1000, models=models, random_seed=1)
    >>> averaged["posterior_predictive"]["y"].shape
    (1, 1000)
    """
    draws = check_count("draws", draws)
    table = compare(
        fits,
        prior_probabilities=prior_probabilities,
        allow_improper=allow_improper,
        check_data=check_data,
    )
    if models is not None and not (isinstance(models, Mapping) and set(fits) <= set(models)):
        raise ValueError(f"models must be a dict with a model for each of {list(fits)}.")
    if data is not None:
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a DataFrame, not a {type(data).__name__}.")
        if models is None or not all(is_bambi(models[name]) for name in fits):
            raise ValueError(
                "data needs models= with a Bambi model for each fit. For a PyMC model, call "
                "pm.set_data on it first."
            )
        if not len(data):
            raise ValueError("data has no rows.")
    wanted = (
        [var_names]
        if isinstance(var_names, str)
        else [*dict.fromkeys(() if var_names is None else var_names)]
    )
    group = "predictions" if predictions else "posterior_predictive"
    rng = np.random.default_rng(seed_sequence(random_seed))
    source = shared_out(fits, table, draws, rng)
    parts = {}
    for name, count in zip(fits, np.bincount(source, minlength=len(fits)).tolist(), strict=True):
        # Even a model with no share is drawn from, so that chance does not decide what is returned.
        if models is None:
            part = _stored(name, fits[name], group, wanted, max(count, 1), rng)
        else:
            rows = None if data is None else (data, bool(sample_new_groups))
            part = _drawn(name, fits[name], models[name], rows, wanted, max(count, 1), rng)
        parts[name] = part.isel(draw=slice(count))
    return mixed(group, _joined(parts), fits, table, source, rng)


def shared_out(fits: Mapping[Any, Result], table: pd.DataFrame, draws: int, rng: Rng) -> Array:
    """Return the place among `fits` of the model of each draw, in order."""
    check_memory(24.0 * draws, f"Keeping {draws:,} draws", "Use fewer draws.")
    probability = dict(zip(table.index, table["probability"], strict=True))
    return resample(rng, np.array([probability[name] for name in fits]), draws)


def mixed(
    group: str,
    joined: xr.Dataset,
    fits: Mapping[Any, Result],
    table: pd.DataFrame,
    source: Array,
    rng: Rng,
) -> Result:
    """Return a result with the models' `joined` draws in random order, and warn of any problem."""
    order = rng.permutation(len(source))
    joined = joined.isel(draw=order).assign_coords(chain=[0], draw=np.arange(len(source)))
    labels = np.array([str(name) for name in fits])[source[order]]
    problems = dict.fromkeys(text for each in table.attrs["problems"].values() for text in each)
    stats = dataset({"model": labels[None]}, ("chain", "draw"))
    groups = {group: joined, "sample_stats": stats.assign_attrs(problems="\n".join(problems))}
    observed = to_groups(next(iter(fits.values()))).get("observed_data")
    if observed is not None:
        groups["observed_data"] = observed.copy()
    warn_unreliable(problems)
    return from_groups(groups)


def picked(draws: xr.Dataset, count: int, rng: Rng) -> xr.Dataset:
    """Return one chain of `count` draws, spread evenly over all the chains."""
    draws = draws[[name for name, v in draws.items() if set(LEADING) <= set(v.dims)]]
    draws = as_drawn(draws, LEADING)
    width = sum(v.nbytes for v in draws.values()) / (draws.sizes["chain"] * draws.sizes["draw"])
    check_memory(3 * width * count, f"Keeping {count:,} draws", "Use fewer draws, or var_names.")
    rows = resample(rng, np.ones(draws.sizes["chain"] * draws.sizes["draw"]), count)
    chain, draw = np.divmod(rows[None], draws.sizes["draw"])
    variables = {name: (v.dims, v.values[chain, draw]) for name, v in draws.items()}
    coords = draws.drop_dims(["chain", "draw"]).coords
    return xr.Dataset(variables, coords).assign_coords(chain=[0], draw=np.arange(count))


def _stored(
    name: Hashable, fit: Result, group: str, wanted: Sequence[str] | None, count: int, rng: Rng
) -> xr.Dataset:
    stored = to_groups(fit).get(group)
    if not stored:
        raise ValueError(
            f"The fit {name!r} has no {group} group. Pass models=, or add the group with "
            "pm.sample_posterior_predictive(fit, extend_inferencedata=True)."
        )
    if missing := [each for each in wanted or () if each not in stored]:
        raise ValueError(f"The {group} group of the fit {name!r} has no {missing[0]!r}.")
    return picked(stored[list(wanted)] if wanted else stored, count, rng)


def _drawn(
    name: Hashable,
    fit: Result,
    source: Any,
    rows: tuple[pd.DataFrame, bool] | None,
    wanted: Sequence[str],
    count: int,
    rng: Rng,
) -> xr.Dataset:
    compiled = without_density(resolve_model(source))
    model, labels = compiled.model, compiled.labels()
    if missing := [each for each in wanted if each not in model.named_vars]:
        raise ValueError(f"The model {name!r} has no variable {missing[0]!r}.")
    wanted = wanted or predicted_names(model)
    if not wanted:
        raise ValueError(f"The model {name!r} has no observed variable to predict. Give var_names.")
    check_names(wanted, labels._replace(observed={}, constant={}))
    if has_potential_on_data(model):
        warn(f"A Potential of the model {name!r} uses an observed variable. Predictions ignore it.")
    names = wanted if rows is None else compiled.select_names(None)
    needed = needed_names(model, names)
    given = {}
    if needed:
        posterior = posterior_to_predict(fit, compiled, labels, needed, f"The fit {name!r}")
        given = {str(key): x.values[0] for key, x in picked(posterior, count, rng).items()}
    values = predict(model, names, given, count, rng)
    if is_bambi(source):
        values = for_each_row(source, values)
    drawn = dataset({key: x[None] for key, x in values.items()}, LEADING, labels)
    return drawn if rows is None else at_new_rows(source, drawn, *rows, wanted, rng)


def _joined(parts: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    """Concatenate the models' draws, with the names and labels of the first."""
    (first, like), *others = parts.items()
    single = all(len(part) == 1 for part in parts.values())
    names = [name for name in like if single or all(name in part for _, part in others)]
    if not names:
        raise ValueError("The models predict no variable of the same name. Give var_names.")
    variables, (dims, coords) = {}, layout(like, skip=2)
    for name in names:
        arrays: list[Array] = [like[name].values]
        for other, part in others:
            own, what = next(iter(part)) if single else name, f"The model {other!r}"
            part = lined_up(
                part[[own]], {own: dims[name]}, coords, LEADING, required=[own], what=what
            )
            arrays.append(part[own].values)
            if arrays[-1].shape[2:] != arrays[0].shape[2:]:
                raise ValueError(
                    f"The predictions of {name!r} have shape {arrays[0].shape[2:]} in the model "
                    f"{first!r} and {arrays[-1].shape[2:]} in {other!r}."
                )
        variables[name] = (like[name].dims, np.concatenate(arrays, axis=1))
    return xr.Dataset(variables, like[names].drop_dims(LEADING).coords)
