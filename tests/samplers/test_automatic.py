import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op
from scipy import stats

import pymc_is as pmis
from examples.benchmarks import applied_models, classic_models
from pymc_is.core._events import EventKind
from pymc_is.core.auto import _starts
from pymc_is.samplers import _job
from tests.events import events, routes
from tests.exact import ONE_DATUM, QUIET, assert_close

PROBLEMS = applied_models.MODELS | classic_models.REGULAR | classic_models.HARD


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_known_evidence(name):
    model, truth = PROBLEMS[name]()
    found = pmis.log_evidence(pmis.sample(model=model, **QUIET))
    assert_close(found, truth, largest_se=0.02, slack=0.002 if name == "pima" else 1e-4)


@pytest.mark.parametrize("sampler", [pmis.sample, pmis.sample_smc])
def test_two_modes_get_their_shares_means_and_spreads(sampler):
    model, truth = classic_models.two_modes()
    idata = sampler(model=model, **QUIET)
    assert_close(pmis.log_evidence(idata), truth, largest_se=0.1)
    assert_close(pmis.expectation(idata, lambda d: d["x"][..., 0] > 0), 0.1, largest_se=0.015)
    assert_close(pmis.expectation(idata, "x"), -0.4, largest_se=0.015)
    assert_close(
        pmis.expectation(idata, lambda d: (abs(d["x"]) - 0.5) ** 2), 0.01, largest_se=0.0005
    )


def test_a_tighter_tolerance_is_reached_in_bounded_memory():
    model, truth = classic_models.eight_schools()
    idata = pmis.sample(300, tolerance=0.002, model=model, **QUIET)
    assert_close(pmis.log_evidence(idata), truth, largest_se=0.002)
    assert idata.posterior.sizes["draw"] == 300
    assert idata.particles.nbytes + idata.particle_stats.nbytes < 17e6
    assert idata.evidence["tolerance_met"]
    assert events(idata, EventKind.ESTIMATED)


def test_a_fit_that_loses_a_mode_is_mended_by_the_chains(monkeypatch):
    adapt = _starts.adapt

    def forgetful(target, *args):
        fit = adapt(target, *args)
        minor = tuple(c for c in fit.mixture.components if c.mean[0] > 0)
        lone = type(fit.mixture)(minor, np.full(len(minor), 1 / len(minor)), 1e3, target.discrete)
        monkeypatch.undo()
        return fit._replace(proposal=lone, mixture=lone)

    monkeypatch.setattr(_starts, "adapt", forgetful)
    model, truth = classic_models.two_modes()
    idata = pmis.sample(model=model, **QUIET)
    assert events(idata, EventKind.FAILED)
    assert_close(pmis.log_evidence(idata), truth, largest_se=0.02)


def test_a_concave_density_is_not_searched_and_costs_what_the_tolerance_needs(one_datum):
    loose, tight = (pmis.sample(tolerance=t, model=one_datum, **QUIET) for t in (0.5, 0.0002))
    assert events(loose, EventKind.CONCAVE) and routes(loose) == ["Laplace"]
    assert loose.evidence["evaluations"] < 15_000 < tight.evidence["evaluations"]
    assert_close(pmis.log_evidence(tight), ONE_DATUM, largest_se=0.0002)


def test_large_deterministics_are_held_once_and_named(monkeypatch):
    monkeypatch.setattr(_job, "_LARGE_BYTES", 1e5)
    with pm.Model():
        pm.Deterministic("rows", pm.Normal("x") * np.arange(100))
        with pytest.warns(UserWarning, match=r"'rows' take .* var_names=\['x'\]"):
            idata = pmis.sample(100, **QUIET)
        with warnings.catch_warnings(action="error"):
            pmis.sample(100, var_names=["rows"], **QUIET)
    assert np.shares_memory(idata.posterior["rows"].values, idata.particles["rows"].values)


def unconstrained():
    pm.Flat("x")
    pm.Normal("y", pm.Normal("z"), 1, observed=1.0)


def ridge():
    pm.Normal("y", pm.Flat("a") + pm.Flat("b"), 1, observed=1.0)


def slow_tail():
    pm.Normal("y", 0, pm.HalfFlat("sigma"), observed=1.0)


def low_plateau():
    pm.Potential("outliers", pt.logaddexp(-(pm.Flat("x") ** 2), -60.0))


def separated():
    pm.Bernoulli("y", logit_p=pm.Flat("b") * np.array([-1.0, 1.0]), observed=[0, 1])


def growing():
    pm.Potential("growth", pm.Normal("x") ** 2)


@pytest.mark.parametrize("sampler", [pmis.sample, pmis.sample_smc])
@pytest.mark.parametrize(
    "build", [unconstrained, ridge, slow_tail, low_plateau, separated, growing]
)
@pytest.mark.slow
def test_an_infinite_integral_is_never_called_reliable(build, sampler):
    options = {"max_evaluations": 300_000} if sampler is pmis.sample else {}
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore", pmis.ReliabilityWarning)
        build()
        try:
            verdict = " ".join(pmis.log_normalizer(sampler(200, **options, **QUIET)).problems)
        except ValueError as error:
            verdict = str(error)
    assert "no finite integral" in verdict


@pytest.mark.parametrize("seed", range(6))
def test_heavy_but_integrable_tails_are_not_mistaken_for_that(seed):
    with pm.Model():
        pm.Potential("cauchy", -pt.log1p(pm.Flat("x") ** 2))
        pm.Normal("y", 0, pm.HalfFlat("sigma"), observed=[1.0, -1.0, 0.0])
        idata = pmis.sample(random_seed=seed, progressbar=False)
    assert_close(pmis.log_normalizer(idata), np.log(np.pi / 2) - 1.5 * np.log(2 * np.pi))


class BlackBox(Op):
    def make_node(self, x):
        return Apply(self, [x], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(-np.square(inputs[0] - 1).sum() / 2)


def test_a_black_box_of_five_parameters_needs_few_calls(monkeypatch):
    calls, perform = [], BlackBox.perform
    monkeypatch.setattr(BlackBox, "perform", lambda *args: calls.append(perform(*args)))
    with pm.Model(), pytest.warns(UserWarning, match="Python loop"):
        pm.Potential("box", BlackBox()(pm.Normal("x", 0, 10, shape=5)))
        idata = pmis.sample(**QUIET)
    exact = 5 * (stats.norm.logpdf(1, 0, 101**0.5) + np.log(2 * np.pi) / 2)
    assert_close(pmis.log_evidence(idata), exact, largest_se=0.02)
    assert idata.evidence["evaluations"] <= len(calls) < 10_000


def test_a_model_with_no_gradient():
    with pm.Model(), pytest.warns(UserWarning, match="Python loop"):
        pm.Potential("box", BlackBox()(pm.Normal("x", shape=12)))
        idata = pmis.sample_smc(500, **QUIET)
    assert_close(pmis.log_evidence(idata), 12 * (ONE_DATUM + np.log(2 * np.pi) / 2), largest_se=0.1)


@pytest.mark.parametrize(
    "sampler", [pmis.sample, pmis.sample_smc, pmis.sample_importance, pmis.sample_sir]
)
def test_samplers_agree_on_both_constants_when_the_mass_is_estimated(sampler):
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("tilt", x + 2)  # the prior is N(1, 1), of mass exp(5/2)
        pm.Normal("y", x, 1, observed=1.0)
        idata = sampler(1000, prior_potentials=["tilt"], **QUIET)
    evidence = stats.norm.logpdf(0, 0, np.sqrt(2))
    assert_close(pmis.log_evidence(idata), evidence, largest_se=0.03)
    assert_close(pmis.log_normalizer(idata), evidence + 2.5, largest_se=0.03)
    assert pmis.log_evidence(idata).se > pmis.log_normalizer(idata).se
