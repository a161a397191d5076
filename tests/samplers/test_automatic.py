import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op
from scipy import stats

import pymc_is as pmis
from examples.benchmarks import applied_models, classic_models
from pymc_is.core.methods import _automatic
from tests.exact import ONE_DATUM, QUIET, assert_close

PROBLEMS = applied_models.MODELS | classic_models.REGULAR | classic_models.HARD


@pytest.mark.parametrize("name", PROBLEMS)
def test_known_evidence(name):
    model, truth = PROBLEMS[name]()
    found = pmis.log_evidence(pmis.sample(model=model, **QUIET))
    assert_close(
        found, truth, largest_se=0.02, slack=0.002 if name == "pima" else 1e-4, errors=None
    )


@pytest.mark.parametrize("sampler", [pmis.sample, pmis.sample_smc])
def test_two_modes_get_their_shares_means_and_spreads(sampler):
    model, truth = classic_models.two_modes()
    idata = sampler(model=model, **QUIET)
    assert_close(pmis.log_evidence(idata), truth, largest_se=0.1, errors=None)
    assert_close(
        pmis.expectation(idata, lambda d: d["x"][..., 0] > 0), 0.1, largest_se=0.015, errors=None
    )
    assert_close(pmis.expectation(idata, "x"), -0.4, largest_se=0.015, errors=None)
    assert_close(
        pmis.expectation(idata, lambda d: (abs(d["x"]) - 0.5) ** 2),
        0.01,
        largest_se=0.0005,
        errors=None,
    )


def test_a_tighter_tolerance_is_reached_with_no_more_draws_kept():
    model, truth = classic_models.eight_schools()
    idata = pmis.sample(300, tolerance=0.002, model=model, **QUIET)
    assert_close(pmis.log_evidence(idata), truth, largest_se=0.002, errors=None)
    assert idata.particles.sizes["particle"] == 300
    assert idata.evidence["tolerance_met"]
    assert "importance sampling" in idata.evidence.attrs["history"]


def test_a_budget_that_runs_out_is_said(one_datum):
    with pytest.warns(pmis.ReliabilityWarning, match="budget ran out"):
        idata = pmis.sample(tolerance=1e-9, max_evaluations=200_000, model=one_datum, **QUIET)
    assert not idata.evidence["tolerance_met"]
    assert idata.evidence["evaluations"] < 250_000


def test_a_fit_that_loses_a_mode_is_caught_by_the_exploration(monkeypatch):
    adapt = _automatic.adapt

    def forgetful(target, prior, runs, runner):
        adapted = adapt(target, prior, runs, runner)
        mixture = adapted.proposal.parts[0]
        minor = tuple(c for c in mixture.components if c.mean[0] > 0)
        shares = np.full(len(minor), 1 / len(minor))
        return adapted._replace(proposal=type(mixture)(minor, shares, 1e3, mixture.discrete))

    monkeypatch.setattr(_automatic, "adapt", forgetful)
    model, truth = classic_models.two_modes()
    idata = pmis.sample(model=model, tolerance=0.05, **QUIET)
    assert "never reached" in idata.evidence.attrs["history"]
    assert_close(pmis.log_evidence(idata), truth, largest_se=0.05, errors=None)
    monkeypatch.setattr(_automatic, "_AFFORDABLE", 0)  # so that only the bad fit is left to use
    with pytest.warns(pmis.ReliabilityWarning, match="disagree"):
        pmis.sample(model=model, max_evaluations=400_000, **QUIET)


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


def test_heavy_but_integrable_tails_are_not_mistaken_for_that():
    with pm.Model():
        pm.Potential("cauchy", -pt.log1p(pm.Flat("x") ** 2))
        pm.Normal("y", 0, pm.HalfFlat("sigma"), observed=[1.0, -1.0, 0.0])
        idata = pmis.sample(**QUIET)
    assert_close(
        pmis.log_normalizer(idata), np.log(np.pi / 2) - 1.5 * np.log(2 * np.pi), errors=None
    )


class BlackBox(Op):
    def make_node(self, x):
        return Apply(self, [x], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(-np.square(inputs[0] - 1).sum() / 2)


def test_a_model_with_no_gradient():
    with pm.Model(), pytest.warns(UserWarning, match="Python loop"):
        pm.Potential("box", BlackBox()(pm.Normal("x", shape=12)))
        idata = pmis.sample_smc(500, **QUIET)
    assert_close(
        pmis.log_evidence(idata),
        12 * (ONE_DATUM + np.log(2 * np.pi) / 2),
        largest_se=0.1,
        errors=None,
    )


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
    assert_close(pmis.log_evidence(idata), evidence, largest_se=0.03, errors=None)
    assert_close(pmis.log_normalizer(idata), evidence + 2.5, largest_se=0.03, errors=None)
    assert pmis.log_evidence(idata).se > pmis.log_normalizer(idata).se
