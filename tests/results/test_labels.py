"""Labels keep their type, survive saving, and decide how draws are read."""

import datetime

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_is as pmis
from pymc_is._compat._arviz import USES_DATATREE, from_groups, to_groups
from pymc_is._compat._labels import SAVES_OBJECTS
from pymc_is.core._events import EventKind
from pymc_is.core._protocols import Labels
from pymc_is.results._dataset import dataset
from pymc_is.runtime._run import Run
from tests.events import events
from tests.exact import QUIET, assert_close
from tests.traces import bridge, edited, reloaded

pytestmark = pytest.mark.filterwarnings("ignore:Duplicate dimension names")
Y = np.array([-4.0, 0.0, 6.0])
EXACT = stats.norm.logpdf(Y, 0, 2**0.5).sum()
DAYS = pd.date_range("2020-03-28", periods=3, tz="Europe/Paris")
KINDS = {
    "time zone": DAYS,
    "naive": DAYS.tz_localize(None),
    "remote": pd.DatetimeIndex(np.array(["1500", "1600", "2500"], "M8[s]")),
    "date": [datetime.date(2020, 1, day) for day in (3, 1, 2)],
    "period": pd.period_range("2020", periods=3, freq="Q"),
    "duration": pd.to_timedelta([1, 2, 3], "D"),
    "interval": pd.interval_range(0, 3),
    "categorical": pd.CategoricalIndex(list("cab")),
    "objects": [1, "a", None],
    "gap": ["b", None, "a"],
    "shuffled numbers": [2, 0, 1],
    "multi-index": pd.MultiIndex.from_tuples([("b", 1), ("a", 2), ("a", 1)]),
    "ragged": [(1,), (1, 2), "a"],
}


def means(labels, dim="g"):
    with pm.Model(coords=None if labels is None else {dim: labels}) as model:
        dims = {"shape": 3} if labels is None else {"dims": dim}
        pm.Normal("y", pm.Normal("x", **dims), 1, observed=Y, **dims)
    return model


def fitted(model, **options):
    return pmis.sample_importance(1000, proposal="laplace", model=model, **QUIET, **options)


def changed(result, change):
    return from_groups({name: change(group) for name, group in to_groups(result).items()})


def rolled(result, dim="g"):
    return changed(result, lambda group: group.isel({dim: [2, 0, 1]}, missing_dims="ignore"))


def predicted(fit, model, names):
    options = {"models": {"a": model}, "var_names": names, "random_seed": 1}
    return pmis.average_predictions({"a": fit}, 200, **options)["posterior_predictive"]


needs_objects = pytest.mark.skipif(not SAVES_OBJECTS, reason="this xarray cannot save objects")


@pytest.mark.parametrize("kind", ["time zone", "multi-index", "duration"])
def test_labels_are_saved_by_an_older_xarray_too(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_is._compat._labels.SAVES_OBJECTS", False)
    fit = fitted(model := means(KINDS[kind]))
    loaded = rolled(reloaded(fit, tmp_path / "fit.nc"))
    assert loaded.posterior["g"].dtype.kind in ("m" if kind == "duration" else "OU")
    np.testing.assert_array_equal(*(predicted(r, model, "x")["x"] for r in (fit, loaded)))


@needs_objects
@pytest.mark.parametrize("kind", KINDS)
def test_labels_keep_their_type_and_match_after_saving(kind, tmp_path):
    model = means(labels := KINDS[kind])
    fit = fitted(model)
    for name in ("posterior", "particles", "observed_data"):
        assert list(to_groups(fit)[name].indexes["g"]) == list(labels)
    if kind not in ("multi-index", "ragged"):  # which PyMC cannot label
        own = pm.sample_prior_predictive(2, model=model, random_seed=1).observed_data["y"]
        assert (fit.posterior["x"] - own).sizes["g"] == 3
    loaded = rolled(reloaded(fit, tmp_path / "fit.nc"))
    assert list(to_groups(fit)["posterior"].indexes["g"]) == list(labels)
    np.testing.assert_allclose(
        pmis.summary(loaded)["mean"], pmis.summary(fit)["mean"].iloc[[2, 0, 1]]
    )
    assert predicted(loaded, model, "x")["x"].equals(predicted(fit, model, "x")["x"])
    reloaded(pmis.average_predictions({"a": fit}, 5, models={"a": model}), tmp_path / "mean.nc")


@needs_objects
@pytest.mark.slow
def test_every_kind_of_result_keeps_and_saves_them(tmp_path):
    def step(level):
        pm.Normal("level", level, 1, dims="g")

    model, X = means(DAYS), np.random.default_rng(0).normal(size=(20, 4))
    with pm.Model(coords={"g": DAYS}) as regression:
        pmis.SubsetRegression("y", X[:, :3], pm.Bernoulli("z", 0.5, dims="g"), observed=X[:, 3])
    with pm.Model(coords={"g": DAYS}) as switches:
        pm.Normal("y", pm.Bernoulli("z", 0.5, dims="g"), observed=Y, dims="g")
    target = pmis.StepModel(step, {"level": np.zeros(3)}, steps=2, coords={"g": DAYS})
    trace = pm.sample(1000, tune=300, chains=2, cores=1, model=model, **QUIET)
    results = [
        pmis.sample_sir(200, proposal="laplace", model=model, **QUIET),
        pmis.sample_sequential(target, 200, **QUIET),
        pmis.sample_selection(50, model=regression, **QUIET),
        pmis.sample_selection(50, model=switches, **QUIET),
        bridge(trace, model),
    ]
    for number, result in enumerate(results):
        labelled = [group for group in to_groups(result).values() if "g" in group.dims]
        assert len(labelled) > 1 and all(list(g.indexes["g"]) == list(DAYS) for g in labelled)
        loaded = reloaded(result, tmp_path / f"{number}.nc")
        pd.testing.assert_frame_equal(pmis.summary(loaded), pmis.summary(result))
    assert "dtype" not in trace.posterior["g"].encoding


def exact_trace(dims, coords, mean):
    draws = np.random.default_rng(0).normal(mean, 0.5**0.5, (2, 1000, *np.shape(mean)))
    coords = {"chain": [0, 1], "draw": np.arange(1000), **coords}
    return from_groups({"posterior": xr.Dataset({"x": (("chain", "draw", *dims), draws)}, coords)})


@pytest.mark.parametrize("dims", [("a", "b"), (None, None), ("a", "a")])
def test_reordered_and_transposed_draws_give_the_same_answer(dims):
    y = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0]])  # so few values that their order counts
    with pm.Model(coords={"a": list("cab"), "b": [5, 3, 4]}) as model:
        shape = {"shape": (3, 3)} | ({"dims": dims} if any(dims) else {})
        pm.Normal("y", pm.Normal("x", **shape), 1, observed=y, **shape)
    fit, rng = pmis.sample(1000, model=model, **QUIET), np.random.default_rng(0)

    def scramble(group):
        rows = {d: rng.permutation(n) for d, n in group.sizes.items() if d in group.indexes}
        group = group.isel(rows)
        return group.assign({k: (v.dims[::-1], v.values.T) for k, v in group.items()})

    if dims == ("a", "a"):  # its axes cannot be told apart

        def scramble(group):
            return group.isel({d: rng.permutation(n) for d, n in group.sizes.items()})

    other = changed(fit, scramble)
    trace = exact_trace(
        fit.posterior["x"].dims[2:],
        to_groups(fit)["posterior"].drop_dims(["chain", "draw"]).coords,
        y / 2,
    )
    trace = edited(trace, observed_data=to_groups(fit)["observed_data"])
    for read, first, second in [
        (lambda r: bridge(r, model), trace, changed(trace, scramble)),
        (lambda r: pmis.reweight(r, model=model, **QUIET), fit, other),
        (lambda r: pmis.sample_importance(proposal=r, model=model, **QUIET), fit, other),
    ]:
        found, again = read(first), read(second)
        assert_close(pmis.log_evidence(again), stats.norm.logpdf(y, 0, 2**0.5).sum())
        assert pmis.log_evidence(again).value == pytest.approx(pmis.log_evidence(found).value, 1e-9)
        pd.testing.assert_frame_equal(pmis.summary(again), pmis.summary(found))
    np.testing.assert_array_equal(*(predicted(r, model, "y")["y"].values for r in (fit, other)))
    assert pmis.log_bayes_factor(fit, other).value == 0


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (list("cab"), list("xyz")),
        (list("cab"), list("caz")),
        (list("cab"), None),
        ([2, 0, 1], None),
        (None, [2, 0, 1]),
        ([0, 1, 2], [1, 2, 3]),
        (list("aab"), list("aab")),
    ],
)
@pytest.mark.parametrize("dim", ["g", "renamed"])
def test_renamed_or_absent_labels_go_by_position(old, new, dim):
    moved = pmis.reweight(fitted(means(old)), model=means(new, dim), **QUIET)
    assert events(moved, EventKind.REWEIGHTED)
    assert_close(pmis.log_evidence(moved), EXACT)
    assert len(pmis.summary(moved)) == 3


@pytest.mark.parametrize(("old", "new"), [("abc", "bcd"), ("aab", "aba")])
def test_labels_that_cannot_be_matched_are_refused(old, new):
    fit, model = fitted(means(list(old))), means(list(new))
    for read in [
        lambda: pmis.reweight(fit, model=model, **QUIET),
        lambda: bridge(fit, model),
        lambda: pmis.sample_importance(proposal=fit, model=model, **QUIET),
        lambda: predicted(fit, model, "y"),
    ]:
        with pytest.raises(ValueError, match="dim 'g' of 'x'.*cannot be matched"):
            read()


def test_particles_without_their_weights_are_refused():
    fit = fitted(means(None))
    some = to_groups(fit)["particles"].isel(particle=slice(10))
    with pytest.raises(ValueError, match="different labels along 'particle'"):
        pmis.expectation(edited(fit, particles=some), "x")


def test_selection_predicts_by_label():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=list("caby"))
    fit = pmis.select_variables(X[list("cab")], X["y"] + 3 * X["c"], draws=100, **QUIET)
    other = changed(rolled(fit, "column"), lambda group: group.transpose())
    pd.testing.assert_frame_equal(pmis.predict_selection(other, X), pmis.predict_selection(fit, X))
    pd.testing.assert_frame_equal(pmis.top_models(other), pmis.top_models(fit))


def test_dims_that_do_not_fit_lose_nothing(tmp_path):
    with means(list("abc")) as model:
        pm.Deterministic("short", model["x"][1:], dims="g")
        pm.Deterministic("wide", model["x"][:, None] * np.ones(4), dims=("g", "g"))
        pm.Deterministic("plain", model["x"][:2])
        pm.Deterministic("plain_dim_0", model["x"][0])
        pm.Data("fewer", np.ones(5))
        pm.Data("fewer_dim_0", np.ones(2))
    fit = reloaded(fitted(model), tmp_path / "fit.nc")
    assert list(fit.posterior["g"].values) == list("abc")
    assert set(fit.constant_data.data_vars) == {"fewer", "fewer_dim_0"}
    assert len(pmis.summary(fit)) == 3 + 2 + 12 + 2 + 1
    assert_close(pmis.expectation(fit, "short"), Y[1:] / 2)
    assert_close(pmis.expectation(fit, "plain_dim_0"), Y[0] / 2)
    assert_close(pmis.log_evidence(pmis.reweight(fit, model=model, **QUIET)), EXACT)


def test_a_variable_named_like_a_dim_stays_a_variable():
    arrays = {"x": np.zeros((1, 2, 3)), "g": np.ones((1, 2))}  # only PyMC 5 allows such a model
    group = dataset(arrays, ("chain", "draw"), Labels({"x": ["g"]}, {"g": list("abc")}))
    assert list(group.data_vars) == ["x", "g"] and list(group["x"]["g_"].values) == list("abc")


def test_a_repeated_dim(tmp_path):
    mean = np.array([[1.0, 2.0], [3.0, 4.0]])
    with pm.Model(coords={"g": ["a", "b"]}) as model:
        pm.Normal("x", mean, dims=("g", "g"))
    fresh = fitted(model)
    for fit in (fresh, reloaded(fresh, tmp_path / "fit.nc")):
        assert_close(pmis.expectation(fit, "x"), mean)
        assert_close(pmis.expectation(fit, lambda d: d["x"][..., 0, 1]), 2)
        assert_close(pmis.expectation(fit, lambda d: d["x"] ** 2), mean**2 + 1)
        row = pmis.summary(fit).loc["x[b, a]"]
        assert abs(row["mean"] - 3) < 4 * row["se"] < 0.2


@pytest.mark.parametrize("bad", ["km/h", ".", "a\0b"])
def test_what_netcdf_cannot_hold_is_named_before_sampling(bad, monkeypatch):
    class Target:
        steps = 3

        def start(self, rng, n):
            return {bad: np.zeros(n)}

        def step(self, rng, t, state):
            return state, np.zeros(len(state[bad]))

    refused, match = USES_DATATREE and "/" in bad, "cannot be saved to netCDF"
    with pytest.raises(ValueError, match=match) if refused else pytest.warns(match=match):
        assert bad in pmis.sample_sequential(Target(), **QUIET).posterior
    with pytest.raises(ValueError, match=match) if refused else pytest.warns(match=match):
        assert bad in fitted(means(list("abc"), dim=bad)).posterior.dims
    monkeypatch.delattr(Run, "map")
    with pytest.warns(match=match), pytest.raises(AttributeError, match="map"):
        pmis.sample(model=means(["a", "b", "c\0d"]), **QUIET)
