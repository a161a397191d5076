"""Bambi reads our results as it reads its own, in each of its layouts."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special

import pymc_is as pmis
from tests.exact import QUIET

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"g": np.repeat(list("abc"), 12), "x": RNG.normal(1, 1, 36)})
TABLE["y"] = TABLE["x"] + np.repeat([-2, 0, 2], 12) + RNG.normal(size=36)
TABLE["kind"] = RNG.choice(list("uvw"), 36)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("noncentered", [True, False])
def test_group_effects_of_a_categorical_response(noncentered):
    bmb = pytest.importorskip("bambi")
    model = bmb.Model("kind ~ (1|g)", TABLE, family="categorical", noncentered=noncentered)
    fit = pmis.sample_importance(50, proposal="prior", model=model, **QUIET)
    draws, groups = fit["posterior"], xr.DataArray(TABLE["g"].to_numpy(str), dims="row")
    eta = draws["Intercept"] + draws["1|g"].sel(g__factor_dim=groups)
    eta = np.insert(eta.transpose("chain", "draw", "row", ...).to_numpy(), 0, 0, axis=-1)
    model.predict(fit)
    np.testing.assert_allclose(fit["posterior"]["p"], special.softmax(eta, axis=-1), atol=1e-9)


def test_a_new_group_varies_as_the_groups_do():
    model = pytest.importorskip("bambi").Model("y ~ x + (1|g)", TABLE)
    fits = {"m": pmis.sample(200, model=model, **QUIET)}
    options = {"models": {"m": model}, "data": pd.DataFrame({"g": ["b", "new"], "x": 0.0})}
    with pytest.raises(ValueError, match="sample_new_groups"):
        pmis.average_predictions(fits, 800, **options)
    found = pmis.average_predictions(fits, 800, sample_new_groups=True, random_seed=1, **options)
    known, new = found["posterior_predictive"]["y"].std(("chain", "draw"))
    assert new > 1.4 * known  # about the root of (1 + 8 / 3) / 1.1


class Model:
    """A stand-in for Bambi after 0.21: it shifts its own intercept, and writes `predictions`."""

    __module__ = "bambi.models"
    built = True

    def __init__(self):
        with pm.Model(coords={"__obs__": range(36)}) as own:
            slope, centred = pm.Normal("x"), pm.Normal("Intercept_centered")
            intercept = pm.Deterministic("Intercept", centred - TABLE["x"].mean() * slope)
            mu = pm.Deterministic("mu", intercept + TABLE["x"].to_numpy() * slope, dims="__obs__")
            pm.Normal("y", mu, 2, observed=TABLE["y"], dims="__obs__")
        own.__bambi_attrs__ = {}
        self.backend = SimpleNamespace(model=own)
        self.response_term = SimpleNamespace(name="y", alias=None, data=TABLE["y"])
        terms = {"intercept_term": object(), "common_terms": {"x": object()}}
        self.conditional_parameters = {"mu": SimpleNamespace(name="mu", alias=None, **terms)}

    def predict(self, idata, kind, data, random_seed):
        draws, x = idata["posterior"], xr.DataArray(data["x"].to_numpy(), dims="__obs__")
        group = xr.Dataset({"mu": draws["Intercept"] + draws["x"] * x})
        if isinstance(idata, xr.DataTree):
            idata["predictions"] = group
        else:
            idata.add_groups(predictions=group)


def test_the_layout_after_0_21():
    model, rows = Model(), pd.DataFrame({"x": [0.0]})
    fit = pmis.sample(200, model=model, **QUIET)
    assert set(fit["posterior"].data_vars) == {"x", "Intercept_centered", "Intercept"}
    found = pmis.average_predictions({"m": fit}, 50, models={"m": model}, data=rows, var_names="mu")
    gaps = found["posterior_predictive"]["mu"].values.reshape(-1, 1, 1)
    assert abs(gaps - fit["posterior"]["Intercept"].values).min(axis=(1, 2)).max() < 1e-12


def test_an_unknown_layout_is_named():
    model = Model()
    del model.conditional_parameters
    with pytest.raises(TypeError, match="release of Bambi .* does not know"):
        pmis.sample(model=model)


@pytest.mark.parametrize("sampler", ["sample", "sample_smc", "sample_selection", "reweight"])
def test_a_model_in_the_first_place_gets_a_pointer(sampler, one_datum):
    for model in (Model(), one_datum):
        with one_datum, pytest.raises(TypeError, match="as model="):
            getattr(pmis, sampler)(model)
