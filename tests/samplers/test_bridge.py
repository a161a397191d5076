"""Bridge sampling against exact answers, and what it refuses or flags."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import signal, stats

import pymc_is as pmis
from examples.benchmarks import calibration_comparison as cases
from examples.benchmarks.calibration_comparison import as_trace, markov_draws
from pymc_is._compat._arviz import to_groups
from pymc_is.core.errors._autocorrelation import mixing
from pymc_is.core.estimators._bridge import solve
from tests.exact import assert_close
from tests.traces import bridge, edited, log_density, reloaded, trace_of

pytestmark = pytest.mark.filterwarnings("error::pymc_is.ReliabilityWarning")
OTHER = "another model or other data"


def flagged(trace, model, match):
    with pytest.warns(pmis.ReliabilityWarning, match=match) as caught:
        result = bridge(trace, model)
    assert sum(w.category is pmis.ReliabilityWarning for w in caught) == 1
    assert not pmis.log_evidence(result).reliable
    assert not pmis.summary(result)["reliable"].any()
    return result


@pytest.mark.parametrize(
    "build", [cases.regression, cases.sparse_counts, cases.change_point, cases.two_modes]
)
def test_exact_evidence_and_mean(build):
    problem = build()
    result = bridge(trace_of(problem), problem.model)
    assert_close(pmis.log_evidence(result), problem.log_z, 0.02)
    assert_close(pmis.expectation(result, problem.variable), problem.mean, 0.3)


def test_more_dimensions_than_a_full_covariance_can_bear():
    size = 400
    y = np.random.default_rng(0).normal(0, 2**0.5, size)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=size), 1, observed=y)
    x = np.random.default_rng(1).normal(y / 2, 0.5**0.5, (2, 400, size))
    found = pmis.log_evidence(bridge(as_trace({"x": x}), model))
    assert_close(found, stats.norm(0, 2**0.5).logpdf(y).sum(), 0.05)


def test_errors_allow_for_autocorrelation():
    problem, correlation = cases.normal_mean(), 0.8
    result = bridge(trace_of(problem, draws=2000, correlation=correlation), problem.model)
    exact = (0.5 / 8000 * (1 + correlation) / (1 - correlation)) ** 0.5
    found = pmis.expectation(result, "x")
    assert found.se == pytest.approx(exact, rel=4 / (2 * found.dof) ** 0.5)


def test_solution_is_calibrated_when_the_chains_carry_the_error():
    rng, z = np.random.default_rng(0), []
    for _ in range(200):  # the target is N(1, 1) and the proposal N(0, 1), so log Z = 0
        noise = rng.normal(0, 0.6, (2, 1100))
        inner = signal.lfilter([1], [1, -0.8], noise)[:, 100:] + 0.5
        found = solve(inner, rng.normal(-0.5, 1, (32, 16)))[0]
        z.append(found.value / found.se)
    assert abs(np.mean(z)) < 4 / 200**0.5
    assert np.std(z) == pytest.approx(1, abs=4 / 400**0.5)


def test_poor_overlap_is_a_problem():
    rng = np.random.default_rng(0)
    for outer in (rng.normal(-50, 10, (32, 64)), np.full((32, 64), -np.inf)):
        found = solve(rng.normal(50, 10, (2, 500)), outer)[0]
        assert "overlap poorly" in found.problems[0]


def test_mixing_of_an_autoregression():
    rng = np.random.default_rng(0)
    values = signal.lfilter([1], [1, -0.5], rng.normal(size=(4, 4000, 3)), axis=1)
    values[0, :, 1] *= 5
    values[..., 2] = 7
    found = mixing(values)
    assert found.ess[0] == pytest.approx(16000 / 3, rel=0.2)
    assert found.r_hat[0] < 1.01 and found.r_hat[1] > 1.05
    assert (found.r_hat[2], found.ess[2]) == (1, 16000)


def test_trace_is_kept_and_not_changed(tmp_path):
    problem = cases.regression()
    trace = trace_of(problem, lp=True)
    posterior = to_groups(trace)["posterior"]
    trace = edited(
        trace, posterior=posterior.assign(mine=posterior["tau"] ** 2), prior=posterior * 2
    )
    trace.attrs["note"] = "mine"
    before = {name: group.copy(deep=True) for name, group in to_groups(trace).items()}
    result = bridge(trace, problem.model)
    assert type(result) is type(trace) and result.attrs["note"] == "mine"
    assert set(to_groups(trace)) == set(before)
    for name, group in before.items():
        xr.testing.assert_identical(to_groups(result)[name], group)
    result["posterior"]["added"] = result["posterior"]["tau"] + 1
    for name, group in before.items():
        xr.testing.assert_identical(to_groups(trace)[name], group)

    loaded = reloaded(result, tmp_path / "fit.nc")
    assert pmis.log_evidence(loaded).value == pmis.log_evidence(result).value
    assert loaded["evidence"].attrs["method"] == "bridge"
    assert loaded["observed_data"]["y"].size == 12
    assert pmis.expectation(loaded, "mine").value == pytest.approx((posterior["tau"] ** 2).mean())
    again = bridge(loaded, problem.model, var_names="tau")
    assert pmis.log_evidence(again).value == pmis.log_evidence(result).value
    assert list(pmis.summary(again).index) == ["tau"]


def test_same_seed_whatever_runs_it():
    problem = cases.regression()
    trace = trace_of(problem)
    with ThreadPoolExecutor(2) as pool:
        options = [{}, {"cores": 2}, {"executor": pool}, {"random_seed": np.int64(2)}]
        values = [pmis.log_evidence(bridge(trace, problem.model, **o)).value for o in options]
    assert values[0] == values[1] == values[2] != values[3]


def renumbered(posterior):
    return posterior.assign_coords(draw=np.arange(posterior.sizes["draw"]))


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.isel(chain=[2]),
        lambda t: t.isel(chain=2),
        lambda t: edited(t, sample_stats=to_groups(t)["sample_stats"].roll(draw=1)),
        lambda t: t.isel(chain=[3, 1], draw=slice(100, None, 2)),
        lambda t: edited(t, posterior=to_groups(t)["posterior"].isel(draw=slice(1, None, 3))),
        lambda t: edited(t, posterior=renumbered(to_groups(t)["posterior"].thin(draw=2))),
        lambda t: edited(t, posterior=to_groups(t)["posterior"].transpose()),
        lambda t: edited(t, posterior=to_groups(t)["posterior"].astype("float32")),
        lambda t: edited(t, sample_stats=-to_groups(t)["sample_stats"]),
        lambda t: edited(t, sample_stats=to_groups(t)["sample_stats"] + 3),
        lambda t: edited(t, sample_stats=to_groups(t)["sample_stats"] * np.nan),
        lambda t: edited(
            t, sample_stats=(to_groups(t)["sample_stats"] - np.log(t["posterior"]["tau"]))
        ),
        lambda t: edited(
            t,
            sample_stats=to_groups(t)["sample_stats"]
            .roll(draw=1)
            .assign(scaling=t["posterior"]["tau"]),
        ),
    ],
    ids=[
        *(
            "chain",
            "no chain",
            "own step",
            "slice",
            "thinned",
            "renumbered",
            "transposed",
            "float32",
        ),
        *("energy", "constant", "nan", "jacobian", "compound"),
    ],
)
def test_right_traces_are_never_refused(change):
    problem = cases.regression()
    trace = change(trace_of(problem, lp=True, correlation=0.2))
    assert_close(pmis.log_evidence(bridge(trace, problem.model)), problem.log_z, 0.05)


@pytest.mark.parametrize("lp", [True, False])
@pytest.mark.parametrize(
    "other", [{"prior_sd": 0.6}, {"y": (1.4,)}, {"y": (1.0, 0.5, 0.5)}], ids=["prior", "y", "more"]
)
def test_trace_of_another_posterior_is_refused(other, lp):
    trace = trace_of(cases.normal_mean(), lp=lp, draws=1000, correlation=0.3)
    with pytest.raises(ValueError, match=OTHER):
        bridge(trace, cases.normal_mean(**other).model)


def test_stored_density_shows_a_tiny_change_of_prior():
    with pytest.raises(ValueError, match="log density that it stores"):
        bridge(trace_of(cases.normal_mean(), lp=True), cases.normal_mean(prior_sd=1.01).model)


def test_other_variables_data_and_supports_are_refused():
    problem = cases.normal_mean()
    draws = markov_draws(problem, 0)
    with pytest.raises(ValueError, match="'tau'"):
        bridge(as_trace(draws), cases.regression().model)
    with pytest.raises(ValueError, match="'beta' have shape"):
        bridge(trace_of(cases.regression()), cases.regression(3).model)
    with pytest.raises(ValueError, match="observed data"):
        bridge(as_trace(draws, observed_data={"other": np.array([1.001])}), problem.model)
    with pytest.raises(ValueError, match="impossible"):
        bridge(as_trace(draws), cases.positive_mean().model)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), pm.Data("sd", 1.0), observed=[1.0])
        pm.Data("unused", 1.0)
    with pytest.raises(ValueError, match="constant data 'sd'"):
        bridge(as_trace(draws, constant_data={"sd": np.array([1.001])}), model)
    trace = as_trace(draws, constant_data={"sd": np.ones(1), "unused": np.zeros(1)})
    assert_close(pmis.log_evidence(bridge(trace, model)), problem.log_z, 0.05)


def test_a_wall_in_the_density_is_no_reason_to_refuse():
    with pm.Model() as model:  # the mean gradient of the log density is far from zero here
        x = pm.Normal("x")
        pm.Normal("y", x, 1, observed=1.0)
        pm.Potential("wall", pt.where(x > 0, 0, -np.inf))
    problem = cases.positive_mean()
    trace = trace_of(problem)
    assert_close(pmis.log_evidence(bridge(trace, model)), problem.log_z - np.log(2), 0.05)
    result = bridge(trace, model, prior_potentials="wall")
    assert_close(pmis.log_evidence(result), problem.log_z, 0.05)
    assert_close(pmis.log_normalizer(result), problem.log_z - np.log(2), 0.05)


def test_dropped_offsets_are_recovered():
    with pm.Model("ü") as model:
        mu, z = pm.Normal("mu"), pm.Normal("z", shape=2)
        pm.Deterministic("size", abs(z))
        pm.Normal("y", pm.Deterministic("θ", mu + 2 * z), 1, observed=[1.0, 2.0])
    design = np.array([[1, 2, 0], [1, 0, 2.0]])
    covariance = np.linalg.inv(np.eye(3) + design.T @ design)
    x = np.random.default_rng(0).multivariate_normal(
        covariance @ design.T @ [1, 2], covariance, (2, 500)
    )
    kept = {"ü::mu": x[..., 0], "ü::size": np.abs(x[..., 1:])}
    with pytest.raises(ValueError, match="no draws of the model's free variable 'ü::z'"):
        bridge(as_trace(kept), model)
    result = bridge(as_trace({**kept, "ü::θ": x @ design.T}), model)
    exact = stats.multivariate_normal(cov=np.eye(2) + design @ design.T).logpdf([1, 2])
    assert_close(pmis.log_evidence(result), exact, 0.05)
    np.testing.assert_allclose(result["particles"]["ü::z"], x[..., 1:], atol=1e-12)
    assert "ü::z" not in result["posterior"]


def test_float32_model_and_names_of_the_result():
    problem = cases.normal_mean()
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("y", pm.Normal("log_weight"), 1, observed=1.0)
    draws = {"log_weight": markov_draws(problem, 0)["x"].astype("float32")}
    trace = as_trace(draws, sample_stats={"lp": log_density(model, draws).astype("float32")})
    result = bridge(trace, model)
    assert_close(pmis.log_evidence(result), problem.log_z, 0.05)
    assert_close(pmis.expectation(result, "log_weight"), 0.5, 0.05)


def test_draws_rounded_onto_a_bound():
    with pm.Model() as model:
        pm.Binomial("y", 3, pm.Beta("p", 1, 1), observed=3)
    draws = {"p": np.random.default_rng(0).beta(4, 1, (2, 1000))}
    lp = log_density(model, draws)
    draws["p"][0, 0] = draws["p"][1, 700] = 1.0
    assert_close(pmis.log_evidence(bridge(as_trace(draws), model)), -np.log(4), 0.05)
    draws["p"][:, ::20] = 1.0
    flagged(as_trace(draws, sample_stats={"lp": lp}), model, "rounded onto a bound")


@pytest.mark.parametrize(("stuck", "match"), [(1, "chains disagree"), (4, "missed part")])
def test_chains_in_a_minor_mode_are_flagged(stuck, match):
    problem = cases.two_modes()
    draws = cases.in_minor_mode(stuck)(markov_draws(problem, 0))
    flagged(as_trace(draws), problem.model, match)


def test_a_missed_mode_of_a_discrete_variable_is_flagged():
    with pm.Model() as model:
        k = pm.Bernoulli("k", 0.5)
        pm.Normal("y", pm.Normal("x", 20 * k - 10) ** 2, 4, observed=100.0)
    grid = np.linspace(8, 12, 100_001)
    weight = stats.norm(10).pdf(grid) * stats.norm(grid**2, 4).pdf(100)
    x = np.random.default_rng(0).choice(grid, (4, 300), p=weight / weight.sum())
    flagged(as_trace({"k": np.ones(x.shape, int), "x": x}), model, "missed part")


def test_divergent_short_and_unconverged_traces_are_flagged():
    problem = cases.normal_mean()
    draws = markov_draws(problem, 0)
    non_integrable = np.zeros((4, 500), bool)
    non_integrable[1, :3] = True
    flagged(
        as_trace(draws, sample_stats={"diverging": non_integrable}), problem.model, "3 divergence"
    )
    flagged(
        trace_of(problem, chains=1, draws=60, correlation=0), problem.model, "independent|R-hat"
    )
    flagged(as_trace({"x": np.full((4, 100), 0.3)}), problem.model, "only 1 independent")
    wide = {"x": 2 * draws["x"]}
    stats_ = {"lp": log_density(problem.model, wide)}
    flagged(as_trace(wide, sample_stats=stats_), problem.model, "do not follow")


def test_bad_arguments():
    problem = cases.normal_mean()
    trace = trace_of(problem)
    with pytest.raises(TypeError, match="trace must be"):
        bridge({"x": np.zeros(3)}, problem.model)
    with pytest.raises(ValueError, match="no posterior"):
        bridge(edited(trace, posterior=None, prior=to_groups(trace)["posterior"]), problem.model)
    with pytest.raises(ValueError, match="only 1 draw"):
        bridge(trace.isel(draw=[0]), problem.model)
    with pytest.raises(ValueError, match="proposal_draws"):
        bridge(trace, problem.model, proposal_draws=0)
    with pytest.raises(MemoryError, match="proposal_draws"):
        bridge(trace, problem.model, proposal_draws=10**15)
    with pytest.raises(TypeError, match="No model"):
        pmis.sample_bridge(trace)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("particle"), 1, observed=1.0)
    with pytest.raises(ValueError, match="'particle' is taken"):
        bridge(as_trace({"particle": markov_draws(problem, 0)["x"]}), model)
