import math
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pytest
from scipy import stats

import pymc_is as pmis
from tests.exact import assert_close
from tests.sequential.exact import run, run_small


class Steps:
    """A target made of one function."""

    def __init__(self, step, steps=5, start=lambda rng, n: {"x": np.zeros(n)}):
        self.step, self.steps, self.start = step, steps, start


def shifted_sum(level):
    shift = level / 10

    def step(rng, t, state):
        move = rng.normal(shift, 1, len(state["x"]))
        state["x"] += move
        log_ratio = shift**2 / 2 - shift * move
        return state, np.where((t < 9) | (state["x"] > level), log_ratio, -np.inf)

    return Steps(step, 10)


def tilted(rng, t, state):
    x = state["x"] + rng.standard_normal(len(state["x"]))
    return {"x": x, "before": state["x"]}, 0.4 * (x - state["x"])


@pytest.mark.parametrize(("level", "exact"), [(5, 0.0569231), (20, 1.26981e-10)])
def test_the_tail_of_a_sum(level, exact):
    idata = run(shifted_sum(level), 40_000, resample="never", paths=False)
    assert_close(pmis.log_normalizer(idata), math.log(exact))
    assert math.exp(pmis.log_evidence(idata).value) == pytest.approx(exact, rel=0.03)
    mean = 10 * stats.norm.pdf(level, 0, math.sqrt(10)) / exact
    assert_close(pmis.expectation(idata, "x"), mean)


def test_resampling_away_the_steering_is_explained():
    with pytest.raises(ValueError, match='died at step 9.*resample="never"'):
        run(shifted_sum(20))


@pytest.mark.parametrize(
    "options",
    [
        {"resample": "never"},
        {"resample": "never", "kill_below": 0.5},
        {"resample": "always", "scheme": "residual"},
        {"scheme": "multinomial", "kill_below": 0.5, "ess_threshold": 0.8},
        {"ess_threshold": 1},
    ],
    ids=str,
)
def test_paths_and_filtered_means(options):
    idata = run(Steps(tilted, 4), 4000, **options)
    drift = 0.4 * np.arange(1, 5)
    assert_close(pmis.log_normalizer(idata), 4 * 0.08)
    assert_close(pmis.expectation(idata, "x"), drift)
    filtered = pmis.filtered_mean(idata, "x")
    assert_close(filtered, drift)
    np.testing.assert_allclose(filtered.details["sd"], np.sqrt(np.arange(1, 5)), rtol=0.08)
    alive = np.isfinite(idata.particle_stats["log_weight"].values)
    before, x = (idata.particles[name].values[alive] for name in ("before", "x"))
    np.testing.assert_array_equal(before[:, 1:], x[:, :-1])


def gamble(rng, t, state):
    assert ((state["x"] > 0) & (state["x"] < 6)).all(), "a finished particle was moved"
    won = rng.random(len(state["x"])) < 0.5
    x = state["x"] + np.where(won, 1, -1)
    return {"x": x}, np.log(np.where(won, 0.8, 1.2)), (x == 0) | (x == 6)


@pytest.mark.parametrize("resample", ["never", "always", "adaptive"])
@pytest.mark.parametrize("kill_below", [None, 0.5])
def test_stopping_times(resample, kill_below):
    target = Steps(gamble, None, lambda rng, n: {"x": np.full(n, 2)})
    idata = run(target, 1000, resample=resample, kill_below=kill_below)
    win = (1.5**2 - 1) / (1.5**6 - 1)
    assert_close(pmis.log_normalizer(idata), 0)
    assert_close(pmis.expectation(idata, lambda d: d["x"].isel(step=-1) == 6), win)
    assert_close(pmis.expectation(idata, "stopping_time"), (2 - 6 * win) / 0.2)
    assert pmis.filtered_mean(idata, "x").value[-1] == pytest.approx(
        pmis.expectation(idata, "x").value[-1]
    )
    moves = np.count_nonzero(np.diff(idata.particles["x"].values), axis=-1) + 1
    np.testing.assert_array_equal(moves, idata.particles["stopping_time"])


def test_steps_cut_off_paths_that_have_not_stopped():
    idata = run(Steps(gamble, 3, lambda rng, n: {"x": np.full(n, 2)}))
    assert_close(pmis.expectation(idata, "stopping_time"), 3 - 0.6**2)


def test_a_run_that_never_stops_gives_up(monkeypatch):
    monkeypatch.setattr("pymc_is.sequential._arrays._MOST_OPEN_STEPS", 20)
    with pytest.raises(ValueError, match="10 particles had not stopped after 20 steps"):
        run_small(Steps(lambda rng, t, state: (state, 0, False), None))


def test_a_chain_that_dies_counts_as_zero():
    def coin(rng, t, state):
        return state, np.where(rng.random(len(state["x"])) < 0.5, 0, -np.inf)

    idata = run_small(Steps(coin, 3), 2, chains=40, resample="always")
    chains = np.exp(idata.evidence["chain_log_normalizer"].values)
    assert 0 < np.count_nonzero(chains) < 40
    assert pmis.log_normalizer(idata).value == pytest.approx(np.log(chains.mean()))
    assert np.isfinite(pmis.filtered_mean(idata, "x").value).all()


def test_dead_particles_may_be_nan_and_are_not_moved():
    def step(rng, t, state):
        assert not np.isnan(state["x"]).any()
        dies = rng.random(len(state["x"])) < 0.2
        return {"x": np.where(dies, np.nan, t)}, np.where(dies, -np.inf, 0)

    idata = run(Steps(step))
    assert_close(pmis.log_normalizer(idata), 5 * math.log(0.8))
    np.testing.assert_allclose(pmis.filtered_mean(idata, "x").value, np.arange(5))


def test_one_ancestor_is_reported_once():
    target = Steps(lambda rng, t, state: (state, 0), 200, lambda rng, n: {"x": rng.random(n)})
    with pytest.warns(pmis.ReliabilityWarning, match="Few ancestors survive") as caught:
        idata = pmis.sample_sequential(
            target, 30, resample="always", scheme="multinomial", random_seed=0, progressbar=False
        )
    assert len(caught) == 1
    np.testing.assert_allclose(idata.evidence["effective_ancestors"], 1)
    assert not pmis.expectation(idata, "x").reliable
    assert not pmis.filtered_mean(idata, "x").reliable


ONES = np.ones(10)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (({"x": ONES}, ONES * -np.inf), "Every particle died at step 3"),
        (({"x": ONES}, ONES * np.nan), "Step 3 returned a log weight of NaN for 10 of 10"),
        (({"x": ONES}, np.inf), r"Step 3 returned a log weight of \+inf"),
        (({"x": ONES * np.nan}, 0), "Step 3 returned NaN in 'x'"),
        (({"x": ONES[1:]}, 0), r"Step 3 returned 'x' with shape \(9,\)"),
        (({"x": np.ones((10, 2))}, 0), r"Step 3 returned 'x' with shape \(2,\) for each"),
        (({"x": ONES}, ONES[:, None]), r"Step 3 returned log_increment with shape \(10, 1\)"),
        (({"x": ONES}, ONES > 0), "Step 3 returned a boolean log_increment"),
        (({"y": ONES}, 0), r"Step 3 returned the variables \['y'\]"),
        (({"x": ["a"] * 10}, 0), "Step 3 returned 'x' as <U1"),
        (({"x": ONES}, 0, ONES), "Step 3 returned stopped as float64"),
        ((ONES, 0), "Step 3 must return the state as a dict"),
        (None, r"Step 3 must return \(state, log_increment\)"),
    ],
)
def test_a_faulty_step_is_named(returned, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run_small(Steps(lambda rng, t, state: returned if t == 3 else (state, 0)))


def test_an_exception_of_the_target_keeps_its_type_and_gains_the_step():
    with pytest.raises(ZeroDivisionError, match="in step 2"):
        run_small(Steps(lambda rng, t, state: (state, 1 / (2 - t))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": Steps}, "not the class"),
        ({"target": len}, "has no 'steps'"),
        ({"target": Steps(tilted, 0)}, "steps must be at least 1"),
        ({"target": Steps(tilted, None)}, "steps=None"),
        ({"target": Steps(lambda rng, t, state: ({"step": ONES}, 0))}, "'step' is taken"),
        ({"draws": 0}, "draws must be at least 1"),
        ({"resample": True}, "resample must be one of"),
        ({"scheme": "best"}, "scheme must be one of"),
        ({"ess_threshold": 50}, "ess_threshold"),
        ({"kill_below": 2}, "kill_below"),
        ({"var_names": ["z"]}, "var_names has 'z'"),
        ({"var_names": 3}, "var_names must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run_small(**{"target": Steps(tilted), **options})


def test_paths_too_large_are_refused_after_one_step():
    seen = []

    def step(rng, t, state):
        seen.append(t)
        return state, 0

    with pytest.raises(MemoryError, match="paths=False"):
        run(Steps(step, 10**10))
    assert seen == [0]


def test_odd_variables_and_sizes():
    def step(rng, t, state):
        n = len(next(iter(state.values())))
        return {"log_weight": np.full((n, 2, 3), t, np.float32), "größe": np.ones(n, bool)}, -1

    idata = run_small(Steps(step, np.int64(2)), 1, chains=1, resample="always")
    assert pmis.log_normalizer(idata).value == -2
    assert idata.posterior["log_weight"].shape == (1, 1, 2, 2, 3)
    assert pmis.filtered_mean(idata, "log_weight").value.shape == (2, 2, 3)
    assert list(run_small(Steps(step), var_names="größe").posterior.data_vars) == ["größe"]
    assert pmis.log_normalizer(run_small(Steps(step), var_names=[])).value == -5


def test_the_seed_alone_fixes_the_result():
    first = run(Steps(tilted, 8), 500)
    with ThreadPoolExecutor(2) as executor:
        others = [
            run(Steps(tilted, 8), 500, cores=2),
            run(Steps(tilted, 8), 500, executor=executor),
        ]
    for other in others:
        np.testing.assert_array_equal(other.posterior["x"], first.posterior["x"])
    last = run(Steps(tilted, 8), 500, paths=False)
    np.testing.assert_array_equal(last.particles["x"], first.particles["x"].isel(step=-1))
    np.testing.assert_array_equal(last.filtered["x"], first.filtered["x"])


def test_a_saved_result_keeps_its_filtered_means(tmp_path):
    idata = run(Steps(tilted, 8), 500)
    idata.to_netcdf(tmp_path / "run.nc")
    loaded = az.from_netcdf(tmp_path / "run.nc")
    for read in (pmis.filtered_mean, pmis.expectation):
        np.testing.assert_array_equal(read(loaded, "x").interval(), read(idata, "x").interval())
    with pytest.raises(KeyError, match="'x', 'before'"):
        pmis.filtered_mean(loaded, "y")
