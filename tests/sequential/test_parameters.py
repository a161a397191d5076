"""A `StepModel` with unknown parameters, against Kalman filters and the forward algorithm."""

import math
from concurrent.futures import Executor, Future

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_is as pmis
from examples import epidemic
from examples.benchmarks.calibration_filters import kalman, local_level, local_level_exact, series
from pymc_is._budget import BudgetExhausted
from pymc_is.core.auto import _particle_control, _solve
from pymc_is.core.auto._allocation import Allocation, Noise
from pymc_is.core.smc._engine import Resampling
from pymc_is.sequential import _filter_target
from pymc_is.sequential._filters import FilterBatch, FilterSettings
from tests.exact import QUIET, assert_close
from tests.sequential.exact import run, run_small

Y = series(0.3, 1.0, 8)
WALK = 0.09 * np.minimum.outer(*[np.arange(1, 9)] * 2)
ROUGH = {"draws": 250, "tolerance": 0.05}


def shifted(level, y, shift):
    pm.Normal("y", pm.Normal("level", level, 0.3) + shift, 1, observed=y)


def shifted_model(step=shifted, initial=None, **options):
    options = {"data": {"y": Y}, "parameters": {"shift": pm.Normal.dist(0, 2)}} | options
    return pmis.StepModel(step, initial or {"level": 0.0}, **options)


def normal_evidence(shared_variance):
    return stats.multivariate_normal.logpdf(Y, cov=WALK + np.eye(8) + shared_variance)


@pytest.fixture(scope="module")
def shifted_fit():
    years = pd.date_range("2001", periods=8, freq="YS")
    return run(shifted_model(coords={"step": years}), **ROUGH)


def test_evidence_parameters_and_paths(shifted_fit):
    solved = np.linalg.solve(WALK + np.eye(8) + 4, Y)
    assert_close(pmis.log_evidence(shifted_fit), normal_evidence(4), 0.05)
    assert_close(pmis.expectation(shifted_fit, "shift"), 4 * solved.sum(), 0.05)
    assert_close(pmis.expectation(shifted_fit, "level"), WALK @ solved, 0.05)
    assert shifted_fit.posterior["level"].dims == ("chain", "draw", "step")
    assert float(shifted_fit.evidence["log_likelihood_sd"]) < math.sqrt(2)


def test_it_compares_with_sample_and_is_saved_with_its_dates(shifted_fit, tmp_path):
    with pm.Model():
        pm.MvNormal("y", pm.Normal("shift", 0, 2) * np.ones(8), WALK + np.eye(8), observed=Y)
        whole = pmis.sample(**QUIET)
    shifted_fit.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    assert_close(pmis.log_bayes_factor(loaded, whole), 0, 0.05)
    assert pmis.compare({"filter": loaded, "whole": whole})["reliable"].all()
    assert loaded.observed_data["y"].sel(step="2003-01-01") == Y[2]
    assert pmis.summary(loaded, "level").index[0] == "level[2001-01-01]"
    with pytest.raises(ValueError, match="without unknown parameters"):
        pmis.filtered_mean(loaded, "level")


def test_a_path_is_that_of_the_filter_that_gave_its_weight():
    """With two particles, a path from any other filter would be nearly a draw of the prior."""

    def step(x, y, shift):
        pm.Normal("y", pm.Normal("x") + shift, 1, observed=y)

    target = pmis.StepModel(
        step, {"x": 0.0}, data={"y": [1.2]}, parameters={"shift": pm.Normal.dist(0, 0.1)}
    )
    fit = run_small(target, 2000, state_particles=2)
    mean = pmis.expectation(fit, "x")
    assert abs(mean.value[0] - 1.2 / 2.01) < 4 * mean.se[0] < 0.08


class Elsewhere(Executor):
    """An executor that shares no memory with its caller."""

    def submit(self, function, *args):
        function, args = cloudpickle.loads(cloudpickle.dumps((function, args)))
        future = Future()
        future.set_result(cloudpickle.loads(cloudpickle.dumps(function(*args))))
        return future


@pytest.mark.parametrize("way", ["threads", "executor", "dropped paths"])
def test_the_result_does_not_depend_on_where_filters_run(way, shifted_fit, monkeypatch):
    if way == "dropped paths":
        monkeypatch.setattr(_filter_target, "_JOURNAL_VALUES", 0)
    options = {"threads": {"cores": 2}, "executor": {"executor": Elsewhere()}}.get(way, {})
    again = run(shifted_model(), **ROUGH, **options)
    assert pmis.log_evidence(again).value == pmis.log_evidence(shifted_fit).value
    np.testing.assert_array_equal(again.posterior["level"], shifted_fit.posterior["level"])


@pytest.mark.parametrize(
    "rule",
    [Resampling("never"), Resampling("adaptive"), Resampling("always", "residual")],
    ids=lambda rule: rule.when,
)
def test_each_filter_of_a_batch_is_unbiased(rule):
    scales = np.repeat([[0.3, 1.0], [1.0, 2.0]], 2000, axis=0)
    values, settings = {"q": scales[:, 0], "r": scales[:, 1]}, FilterSettings(16, rule, (), False)
    found = FilterBatch(local_level(Y[:4]), values, settings).run(np.random.default_rng(0))
    for ratio in np.exp(found.log_likelihood - kalman(Y[:4], *scales.T)[0]).reshape(2, -1):
        assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) < 0.1


def test_two_scales_with_a_proposal_that_takes_them():
    def proposal(level, y, q, r):
        gain = q**2 / (q**2 + r**2)
        return {"level": pm.Normal.dist(level + gain * (y - level), r * gain**0.5)}

    fit, exact = run(local_level(Y, proposal=proposal), **ROUGH), local_level_exact(Y)
    assert_close(pmis.log_evidence(fit), exact[0], 0.05)
    assert_close(pmis.expectation(fit, "q"), exact[1], 0.05)


@pytest.mark.slow
def test_epidemic_against_the_forward_algorithm():
    fit, (log_evidence, contact) = run(epidemic.epidemic(), **ROUGH), epidemic.exact()
    assert_close(pmis.log_evidence(fit), log_evidence, 0.05)
    assert_close(pmis.expectation(fit, "contact"), contact, 0.05)
    assert (fit.posterior["new"] >= fit.observed_data["reports"]).all()


@pytest.mark.slow
def test_a_transition_that_can_only_be_simulated():
    def move(level, rng, size):
        return level + 0.3 * rng.standard_normal(size)

    def step(level, y, shift):
        pm.Normal("y", pm.CustomDist("level", level, random=move) + shift, 1, observed=y)

    assert_close(pmis.log_evidence(run(shifted_model(step), **ROUGH)), normal_evidence(4), 0.05)


def unshifted(level, y):
    pm.Normal("y", pm.Normal("level", level, 0.3), 1, observed=y)


@pytest.mark.parametrize("form", ["function", "value", "prior", "model"])
def test_the_initial_state_may_depend_on_the_parameters(form):
    prior = pm.Normal.dist(0, 2)
    parameters = {"shift": prior}
    initial = {
        "function": lambda shift: {"level": pm.Normal.dist(shift)},
        "value": {"level": lambda shift: pm.Normal.dist(shift)},
        "prior": {"level": pm.Normal.dist(prior)},
    }.get(form)
    if form == "model":
        with pm.Model() as parameters:
            initial = {"level": pm.Normal.dist(pm.Deterministic("shift", 2 * pm.Normal("half")))}
    fit = run(shifted_model(unshifted, initial, parameters=parameters), **ROUGH, paths=False)
    assert_close(pmis.log_evidence(fit), normal_evidence(5), 0.05)
    assert fit.posterior["level"].dims == fit.posterior["shift"].dims == ("chain", "draw")
    assert prior.name is None


def test_priors_that_share_an_object_are_independent_and_may_have_parents():
    def step(level, y, a, b):
        shifted(level, y, a + b)

    parent = pm.Normal.dist()
    twin = pm.Normal.dist(parent)
    target = shifted_model(step, parameters={"a": twin, "b": twin, "parent": parent})
    fit = run(target, **ROUGH, var_names=["a"])
    assert_close(pmis.log_evidence(fit), normal_evidence(6), 0.05)
    assert list(fit.posterior.data_vars) == ["a"]


def test_a_model_of_priors_with_dims_and_a_constraint():
    with pm.Model(coords={"part": ["first", "second"]}) as priors:
        parts = pm.Normal("parts", dims="part")
        pm.Potential("order", pm.math.switch(parts[0] < parts[1], 0, -np.inf))
    target = shifted_model(
        lambda level, y, parts: shifted(level, y, parts.sum()), parameters=priors
    )
    fit = run(target, **ROUGH, prior_potentials="order")
    assert_close(pmis.log_evidence(fit), normal_evidence(2), 0.05)
    assert list(fit.posterior["part"]) == ["first", "second"]


def test_a_discrete_parameter():
    target = shifted_model(parameters={"shift": pm.DiscreteUniform.dist(-2, 2)})
    each = kalman(Y[:, None] - np.arange(-2, 3), 0.3, 1, 0, 0)[0]
    exact = special.logsumexp(each) - np.log(5)
    assert_close(pmis.log_evidence(run(target, **ROUGH)), exact, 0.05)


def test_paths_that_stop():
    """Trials go on until the first success, and their number is seen with Poisson noise."""

    def step(count, chance):
        count, won = pm.Deterministic("count", count + 1), pm.Bernoulli("won", chance)
        pm.Potential("seen", pm.math.switch(won, pm.logp(pm.Poisson.dist(count), 3), 0))

    priors = {"chance": pm.Uniform.dist(0.4, 0.9)}
    target = pmis.StepModel(step, {"count": 0}, parameters=priors, stop=lambda won: won)
    fit, k = run(target, **ROUGH), np.arange(1, 80)
    mass = stats.poisson.pmf(3, k) * np.diff(special.betainc(2, k, [[0.4], [0.9]]), axis=0)[0]
    mass *= special.beta(2, k) / 0.5
    assert_close(pmis.log_evidence(fit), np.log(mass.sum()), 0.05)
    assert_close(pmis.expectation(fit, "stopping_time"), k @ mass / mass.sum(), 0.1)
    assert (fit.posterior["count"][..., -1] == fit.posterior["stopping_time"]).all()


def test_too_much_noise_is_flagged_with_what_to_change():
    y = np.where(np.arange(8) == 5, 12.0, Y)
    target = shifted_model(data={"y": y}, coords={"step": range(1990, 1998)})
    with pytest.warns(pmis.ReliabilityWarning, match=r"state_particles.*proposal.*5 \(1995\)"):
        fit = pmis.sample_sequential(target, 100, state_particles=3, tolerance=0.1, **QUIET)
    assert "noisy_likelihood" in pmis.log_evidence(fit).codes
    assert "noisy_likelihood" in pmis.expectation(fit, "shift").codes


def test_noise_at_the_edge_alone_is_flagged():
    """As the observations' sd nears zero the filter fails, and would hide that part."""
    fit = run_small(local_level(series(1.0, 0.2, 6)), 500, state_particles=64, tolerance=0.03)
    assert "at the posterior's edge (q = " in "".join(pmis.log_evidence(fit).problems)


def test_a_budget_of_evaluations_binds():
    fit = run_small(shifted_model(), 100, max_evaluations=1500)
    assert "budget" in pmis.log_evidence(fit).codes
    assert fit.evidence["evaluations"] <= 1500 * 1.05
    assert fit.posterior["level"].shape == (4, 100, 8)


def test_impossible_data_and_failing_steps_name_the_step():
    def bounded(level, y, shift):
        pm.Uniform("y", -9, 9 + 0 * (pm.Normal("level", level) + shift), observed=y)

    def invalid(level, y, shift):
        pm.Normal("y", pm.math.sqrt(-1 - pm.Normal("level", level + shift) ** 2), observed=y)

    with pytest.raises(ValueError, match="none got past step 2"):
        run(shifted_model(bounded, data={"y": [0, 0, 99, 0]}))
    with pytest.raises(ValueError, match="Step 0 failed.*'y'"):
        run(shifted_model(invalid))


PRIOR = pm.Normal.dist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": [PRIOR]}, "must be a dict from names"),
        ({"parameters": {}}, "no unknown variable"),
        ({"parameters": {"shift": 1.0}}, "must be a PyMC prior"),
        ({"parameters": {"shift": 2 * PRIOR}}, "is an expression"),
        ({"parameters": {"shift": pm.Flat.dist()}}, "improper"),
        ({"parameters": {"shift": PRIOR, "level": PRIOR}}, "'level' is used twice"),
        ({"parameters": {"other": PRIOR}}, "parameter 'shift'"),
        ({"step": unshifted}, "Nothing uses the parameter 'shift'"),
        (
            {"step": lambda level, y: shifted(level, y, PRIOR), "parameters": {"shift": PRIOR}},
            "drawn anew each time",
        ),
        ({"coords": {"step": range(7)}}, "7 labels, but there are 8 steps"),
        ({"coords": {"step": [1] * 8}}, "label 1 twice"),
    ],
)
def test_bad_models(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        shifted_model(**options)


def test_options_for_the_other_kind_of_target_are_refused():
    with pytest.raises(ValueError, match="tolerance applies only"):
        run(shifted_model(unshifted, parameters=None), tolerance=0.1)
    with pytest.raises(ValueError, match="kill_below is not available"):
        run(shifted_model(), kill_below=0.1)
    with pytest.raises(ValueError, match="var_names has 'q'"):
        run(shifted_model(), var_names="q")


def test_labels_of_steps_without_parameters():
    def step(level, y):
        unshifted(level, y)

    years = {"step": range(1990, 1998)}
    fit = run(shifted_model(step, parameters=None, coords=years, stop=lambda t: t >= 4), 500)
    assert list(fit.posterior["step"]) == list(fit.filtered["step"]) == list(range(1990, 1995))
    assert list(fit.observed_data["step"]) == list(years["step"])


def test_draws_that_end_where_the_particles_fall_back_are_not_trusted():
    """There the noise looks small, and the posterior beyond has gone unseen."""
    steep = Allocation(100, 10**6, np.zeros(1), np.array([[-1.0], [1]]), np.log([[16], [1]]))
    assert list(steep.at(np.array([[1.0], [0], [-1], [-2.4], [-3]]))) == [
        100,
        100,
        1600,
        102400,
        100,
    ]
    extremes = np.array([[[-2.4]], [[1]]])
    noise = Noise(0.6, np.array([[0.01], [0.5]]), steep, np.zeros((4, 1)), extremes, 1e-6)
    assert not noise.is_tolerable and noise.worst == -2.4
    assert noise.boosted().at(np.array([[-3.0]])) >= 1600


def test_a_noisy_run_is_flagged_even_if_the_budget_ends_after_its_noise_was_mended(monkeypatch):
    measure, measured = _particle_control.measure_noise, _solve._estimate
    runs = []

    def run_once(search, setup):
        if runs:
            raise BudgetExhausted("max_seconds")
        runs.append(setup.target)
        return measured(search, setup)

    def noisy_after_the_run(target, *args):
        noise = measure(target, *args)
        return noise._replace(bulk=3.0) if target in runs else noise._replace(bulk=0.6)

    monkeypatch.setattr(_solve, "_estimate", run_once)
    monkeypatch.setattr(_particle_control, "measure_noise", noisy_after_the_run)
    assert "noisy_likelihood" in pmis.log_evidence(run_small(shifted_model(), **ROUGH)).codes


def test_paths_that_have_stopped_keep_their_weight_when_resampling_takes_the_rest():
    def step(count, chance):
        pm.Deterministic("count", count + 1)
        pm.Potential("cost", pm.math.switch(pm.Bernoulli("won", chance), 0, -50.0))

    priors = {"chance": pm.Uniform.dist()}
    target = pmis.StepModel(step, {"count": 0}, parameters=priors, stop=lambda won: won)
    settings = FilterSettings(64, Resampling("always"), ["count"], True)
    found = FilterBatch(target, {"chance": np.full(200, 0.5)}, settings).run(
        np.random.default_rng(0)
    )
    assert abs(np.exp(found.log_likelihood).mean() - 0.5) < 4 * 0.5 / (64 * 200) ** 0.5
    assert (found.values["count"] == 1).all()
