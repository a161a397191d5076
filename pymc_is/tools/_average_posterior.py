"""A posterior that is averaged over models."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_is._checks import check_count
from pymc_is._compat._arviz import Result, to_groups
from pymc_is.model._compiled import suggest
from pymc_is.results._compare import ModelPrior, compare
from pymc_is.runtime._run import RandomSeed, seed_sequence
from pymc_is.tools._average_predictions import LEADING, mixed, picked, shared_out


def average_posterior(
    fits: Mapping[Any, Result],
    draws: int = 4000,
    *,
    var_names: str | Sequence[str] | None = None,
    prior_probabilities: ModelPrior = None,
    allow_improper: bool = False,
    check_data: bool = True,
    random_seed: RandomSeed = None,
) -> Result:
    """Draw from the posterior of each model, in proportion to its probability.

    A variable is zero in the draws of a model that lacks it, and so is an element whose label it
    lacks.

    Parameters
    ----------
    fits : dict
        A result for each model's name, as for `compare`.
    draws : int
        The number of draws in all.
    var_names : str or sequence of str, optional
        The variables to keep, by default all those of any model.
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
    >>> fits = {}
    >>> for name in ("null", "shifted"):
    ...     with pm.Model():
    ...         y = pm.Normal("y", pm.Normal("x") if name == "shifted" else 0, 1, observed=1.0)
    ...         fits[name] = pmis.sample(random_seed=1, progressbar=False)
    >>> x = pmis.average_posterior(fits, random_seed=1)["posterior"]["x"]
    >>> round(float((x == 0).mean()), 1)
    0.5
    """
    draws, rng = check_count("draws", draws), np.random.default_rng(seed_sequence(random_seed))
    table = compare(
        fits,
        prior_probabilities=prior_probabilities,
        allow_improper=allow_improper,
        check_data=check_data,
    )
    posteriors = {name: to_groups(fit).get("posterior", xr.Dataset()) for name, fit in fits.items()}
    known = [*dict.fromkeys(str(name) for each in posteriors.values() for name in each)]
    given = [var_names] if isinstance(var_names, str) else var_names
    names = known if given is None else list(given)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"No fit has a variable {unknown[0]!r}. {suggest(unknown[0], known)}")
    source = shared_out(fits, table, draws, rng)
    counts, parts = np.bincount(source, minlength=len(fits)).tolist(), {}
    for (model, posterior), count in zip(posteriors.items(), counts, strict=True):
        own = [name for name in names if name in posterior]
        parts[model] = (
            picked(posterior[own], max(count, 1), rng).isel(draw=slice(count))
            if own
            else xr.Dataset()
        )
    joined = {name: _joined(name, parts, counts) for name in names}
    return mixed("posterior", xr.Dataset(joined), fits, table, source, rng)


def _joined(name: str, parts: Mapping[Hashable, xr.Dataset], counts: list[int]) -> xr.DataArray:
    """Concatenate the models' draws of a variable, over all the labels that any of them has."""
    having = {model: part[name].drop_vars(LEADING) for model, part in parts.items() if name in part}
    first = next(iter(having.values()))
    for model, own in having.items():
        is_unlabelled = all(str(dim).startswith(f"{name}_dim_") for dim in own.dims[2:])
        if set(own.dims) != set(first.dims) or (is_unlabelled and own.shape[2:] != first.shape[2:]):
            raise ValueError(
                f"{name!r} has other dims or another shape in the fit {model!r}, so its elements "
                "cannot be matched. Give them the same dims, with coords, or leave it out with "
                "var_names."
            )
    padded = xr.align(*having.values(), join="outer", fill_value=0, exclude=LEADING)
    aligned = dict(zip(having, padded, strict=True))
    like = next(iter(aligned.values()))
    arrays = [
        aligned[model].transpose(*like.dims).values
        if model in aligned
        else np.zeros((1, count, *like.shape[2:]), like.dtype)
        for model, count in zip(parts, counts, strict=True)
    ]
    return xr.DataArray(np.concatenate(arrays, axis=1), like.coords, like.dims)
