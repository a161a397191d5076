"""Predictions hold the free variables at their posterior, whatever else has changed."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.graph.traversal import ancestors
from scipy import stats

import pymc_is as pmis
from pymc_is._compat._pytensor import is_rng
from tests.exact import QUIET

X = np.linspace(-1, 1, 20)
DRAWS = 2000


def averaged(fits, models, **options):
    result = pmis.average_predictions(fits, DRAWS, models=models, random_seed=1, **options)
    return result["posterior_predictive"]


def predicted(fit, model, **options):
    return averaged({"a": fit}, {"a": model}, **options)


def assert_normal(draws, mean, sd):
    z = ((draws.values[0] - mean) / sd).reshape(DRAWS, -1)
    assert stats.kstest(z, "norm").pvalue.min() > 1e-4


def test_free_variables_stay_at_the_posterior_on_new_rows():
    with pm.Model(coords={"row": range(20)}) as model:
        x = pm.Data("x", X, dims="row")
        slope = pm.Normal("slope", 0, pm.Data("spread", 10.0))
        mean = pm.Deterministic("mean", slope * x, dims="row")
        y = pm.Normal("y", mean, 1, observed=3 * X, dims="row", shape=x.shape)
        pm.Deterministic("twice", 2 * y, dims="row")
    fit, variance = pmis.sample(model=model, **QUIET), 1 / (0.01 + X @ X)
    centre, new = 3 * X @ X * variance, np.array([0.5, 4.0])
    pm.set_data({"x": new, "spread": 1e3}, coords={"row": [("a", 1), ("b", 2)]}, model=model)
    generators = [v for v in ancestors([y]) if is_rng(v)]
    before = [v.get_value().bit_generator.state for v in generators]
    drawn = predicted(fit, model, var_names=["slope", "mean", "y", "x"])
    assert_normal(drawn["slope"], centre, variance**0.5)
    np.testing.assert_allclose(drawn["mean"], drawn["slope"].values[..., None] * new)
    assert_normal(drawn["y"], centre * new, np.sqrt(1 + variance * new**2))
    assert list(map(str, drawn["row"].values)) == ["('a', 1)", "('b', 2)"]
    default = predicted(fit, model)
    assert set(default.data_vars) == {"y", "twice"}
    np.testing.assert_array_equal(default["twice"], 2 * default["y"])
    assert default["y"].equals(predicted(fit, model)["y"])
    assert before == [v.get_value().bit_generator.state for v in generators]


def test_new_rows_need_not_fit_the_observations():
    with pm.Model(coords={"row": range(20)}) as model:
        x = pm.Data("x", X, dims="row")
        pm.Normal("y", pm.Normal("slope") * x, 1, observed=X, dims="row")
    fit, variance = pmis.sample(model=model, **QUIET), 1 / (1 + X @ X)
    pm.set_data({"x": [3.0]}, coords={"row": [0]}, model=model)
    assert_normal(predicted(fit, model)["y"], 3 * X @ X * variance, np.sqrt(1 + 9 * variance))


def groups(labels, y):
    with pm.Model(coords={"g": list(labels)}) as model:
        pm.Normal("y", pm.Normal("x", dims="g"), 1, observed=y, dims="g")
    return model


def test_groups_go_by_label():
    fit = pmis.sample(model=groups("abc", [-8.0, 0, 8]), **QUIET)
    assert_normal(predicted(fit, groups("ca", [0.0, 0]))["y"], [4, -4], 1.5**0.5)
    with pytest.warns(UserWarning, match="read by position"):
        assert_normal(predicted(fit, groups("xyz", [0.0, 0, 0]))["y"], [-4, 0, 4], 1.5**0.5)
    with pytest.raises(ValueError, match=r"'x' of shape \(3,\).*now has shape \(2,\)"):
        predicted(fit, groups("az", [0.0, 0]))
    numbered = pmis.sample(model=groups(range(3), [-8.0, 0, 8]), **QUIET)
    with pytest.raises(ValueError, match="now has shape"):  # rows 0 and 1 may well be new ones
        predicted(numbered, groups(range(2), [0.0, 0]))


def test_a_variable_left_out_is_not_recovered_with_new_data():
    with pm.Model() as model:
        mean = pm.Deterministic("mean", pm.Normal("x") * pm.Data("scale", 1.0))
        pm.Normal("y", mean, 1, observed=4.0)
    fit = pmis.sample(model=model, var_names="mean", **QUIET)
    assert_normal(predicted(fit, model)["y"], 2, 1.5**0.5)
    pm.set_data({"scale": 5.0}, model=model)
    with pytest.raises(ValueError, match="no draws of.*'x'"):
        predicted(fit, model)
    with pytest.raises(ValueError, match="data needs models= with a Bambi model"):
        predicted(fit, model, data=pd.DataFrame({"scale": [1.0]}))


def test_a_potential_on_the_data_is_mentioned():
    with pm.Model() as model:
        pm.Potential("tilt", 0.1 * pm.Normal("y", observed=1.0))
    with pytest.warns(UserWarning, match="Potential"):
        assert_normal(predicted(pmis.sample(model=model, **QUIET), model)["y"], 0, 1)


def test_bambi_on_old_and_new_rows():
    bmb, rng = pytest.importorskip("bambi"), np.random.default_rng(0)
    table = pd.DataFrame({"x": X + 5, "g": list("abcd") * 5, "y": 0.5 * X + rng.normal(size=20)})
    models = {f: bmb.Model(f, table) for f in ("y ~ 1", "y ~ x", "y ~ x + (1|g)")}
    fits = {name: pmis.sample(model=model, **QUIET) for name, model in models.items()}
    new = pd.DataFrame({"x": [0.0, 9.0, 5.0], "g": list("dab")})
    for data, rows in [(None, table), (new, new)]:
        assert averaged(fits, models, var_names="mu", data=data)["mu"].shape[2] == len(rows)
        assert averaged(fits, models, data=data)["y"].shape[2] == len(rows)
        null = predicted(fits["y ~ 1"], models["y ~ 1"], var_names=["mu", "Intercept"], data=data)
        np.testing.assert_allclose(null["mu"] - null["Intercept"], 0, atol=1e-12)
        names, key = ["y", "mu", "sigma", "Intercept", "x", "1|g"], "y ~ x + (1|g)"
        drawn = predicted(fits[key], models[key], var_names=names, data=data)
        effect = drawn["1|g"].sel(g__factor_dim=list(rows["g"])).values
        line = (
            drawn["Intercept"].values[..., None] + drawn["x"].values[..., None] * rows["x"].values
        )
        np.testing.assert_allclose(drawn["mu"], line + effect, atol=1e-10)
        assert_normal((drawn["y"] - drawn["mu"]) / drawn["sigma"], 0, 1)
        assert drawn["y"].equals(predicted(fits[key], models[key], var_names=names, data=data)["y"])
    with pytest.raises(ValueError, match="data lacks.*'x'"):
        averaged(fits, models, data=new[["g"]])
