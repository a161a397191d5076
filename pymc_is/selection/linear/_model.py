"""The PyMC model that `select_variables` samples."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_is.selection._collapsed import add_term
from pymc_is.selection._priors import BetaBinomialPrior, PenalizedRSS
from pymc_is.selection.linear._regression import Regression


def regression_model(regression: Regression, model_prior: Any) -> pm.Model:
    """Return the model whose indicators, ``included``, have the prior `model_prior`."""
    chance = np.full(len(regression.optional), 0.5)
    if not isinstance(model_prior, BetaBinomialPrior):
        chance = _chances(model_prior, regression.optional, regression.predictors)
    free = regression.usable & (chance > 0) & (chance < 1)
    regression = regression.given(free, regression.usable & (chance == 1))
    with pm.Model(coords={"predictor": regression.optional}, model=None) as model:
        p = pt.constant(chance[free])
        if isinstance(model_prior, BetaBinomialPrior):
            p = pm.Beta("rate", float(model_prior.alpha), float(model_prior.beta))
        included = pm.Bernoulli("included", p, shape=int(free.sum()), dims="predictor")
        add_term("y", regression, included, None)
        if isinstance(regression.prior, PenalizedRSS):
            pm.Potential("subsets", pt.constant(np.float64(free.sum() * math.log(2))))
    return model


def _chances(given: Any, optional: Sequence[str], predictors: Sequence[str]) -> np.ndarray:
    """Return the prior probability of each optional predictor."""
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = given.to_dict()
    if isinstance(given, Mapping):
        given = {str(name): value for name, value in given.items()}
        if unknown := [name for name in given if name not in predictors]:
            raise ValueError(f"model_prior has {unknown[0]!r}, which is not a predictor.")
        if missing := [name for name in optional if name not in given]:
            raise ValueError(f"model_prior lacks the predictor {missing[0]!r}.")
        given = [given[name] for name in optional]
    chance = np.asarray(given)
    if chance.dtype.kind not in "iuf":
        raise TypeError(
            "model_prior must be a probability, one for each predictor, or "
            f"pymc_is.BetaBinomialPrior(), not {given!r}."
        )
    if chance.shape == (len(predictors),):
        chance = chance[pd.Index(predictors).get_indexer(optional)]
    if chance.shape not in ((), (len(optional),)):
        raise ValueError(f"model_prior has shape {chance.shape}, for {len(optional)} predictors.")
    if not (valid := (chance >= 0) & (chance <= 1)).all():
        raise ValueError(f"model_prior must lie between 0 and 1, not {chance[~valid][0]}.")
    return np.broadcast_to(chance.astype(float), len(optional))
