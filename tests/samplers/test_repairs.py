"""With a route made faulty on purpose, the audit starts a repair, or else flags the answer."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_is as pmis
from pymc_is.core._events import EventKind
from pymc_is.core.auto import _search
from pymc_is.latent import _guards, _tuning
from pymc_is.samplers import _attempts, _latent, _restrictions, _sequential_parameters
from tests.events import events, integrals
from tests.exact import QUIET, assert_close, model_of
from tests.latent import test_extremes

AUDIT = "The audit found"


@pytest.fixture
def blind_guards(monkeypatch):
    """The route's own search for other modes of the latent values finds none."""
    for module in (_guards, _tuning):
        monkeypatch.setattr(
            module, "other_modes", lambda *_: _guards.OtherModes(*np.zeros((4, 1, 1, 1)))
        )
    monkeypatch.setattr(_attempts, "objection", lambda *_: None)


def far_component(far):
    """Each value has a second mode, `far` from the one at which Newton's method stops."""
    y = np.random.default_rng(1).normal(far / 6, far / 6, 12)
    with pm.Model() as model:
        u = pm.NormalMixture("u", [0.9, 0.1], pt.stack([pm.Normal("g", 0, 0.1), far]), 1, shape=12)
        pm.Normal("y", u, far / 1.5, observed=y)
    g, sd = np.linspace(-0.6, 0.6, 61), np.hypot(1, far / 1.5)
    rows = 0.9 * stats.norm.pdf(y[:, None], g, sd) + 0.1 * stats.norm.pdf(y[:, None], far, sd)
    return model, np.log(rows.prod(axis=0) @ stats.norm.pdf(g, 0, 0.1) * 0.02)


@pytest.mark.slow
def test_missed_modes_of_latent_values_lead_to_a_grid(blind_guards, monkeypatch):
    # Nor do the lattice's heavy tails hit one by chance, which would tell the route.
    monkeypatch.setattr("pymc_is.latent._estimators._TAILS", 1e-30)
    model, exact = far_component(60.0)
    fit = pmis.sample(model=model, latent="u", **QUIET)
    assert events(fit, EventKind.AUDIT) and "grid" in integrals(fit)
    assert_close(pmis.log_evidence(fit), exact, 0.02)


@pytest.mark.parametrize("sampler", ["sample", "sample_importance", "sample_smc"])
def test_without_a_repair_the_answer_is_flagged(blind_guards, monkeypatch, sampler):
    monkeypatch.setattr(_latent, "_for_grid", lambda *_: None)
    with pytest.warns(pmis.ReliabilityWarning, match=AUDIT):
        fit = getattr(pmis, sampler)(model=far_component(6e3)[0], latent="u", **QUIET)
    assert pmis.log_evidence(fit).codes == ("missed_mass",)
    assert sampler != "sample" or pmis.log_evidence(fit).se == np.inf


def test_a_missed_mode_of_the_whole_model_is_added(monkeypatch):
    survey = _search.survey

    def from_one_side(target, screened, rng, threads):
        monkeypatch.setattr("pymc_is.core.modes._survey.is_only_peak", lambda *_, **__: True)
        return survey(target, screened, rng, threads)

    monkeypatch.setattr(_search, "survey", from_one_side)
    model = model_of(
        lambda: pm.Normal("y", pm.Normal("x", 0.1, 20, shape=4) ** 2, 0.5, observed=[400, 0, 0, 0])
    )
    fit = pmis.sample(model=model, **QUIET)
    x = np.arange(-21, 21, 0.001)
    each = stats.norm.pdf([[400], [0]], x**2, 0.5) @ stats.norm.pdf(x, 0.1, 20) * 0.001
    assert events(fit, EventKind.AUDIT)
    assert_close(pmis.log_evidence(fit), np.log(each) @ [1, 3], 0.02)


def test_mass_near_a_zero_scale_is_missed_without_the_plateau(monkeypatch):
    monkeypatch.setattr(_tuning, "with_plateaus", lambda marginal, *_: marginal)
    monkeypatch.setattr(_attempts, "objection", lambda *_: None)
    with pytest.warns(pmis.ReliabilityWarning, match=f"{AUDIT} that jumps of 'g'"):
        pmis.sample(model=model_of(test_extremes.vague_walk), latent="x", **QUIET)


@pytest.mark.slow
def test_a_lost_value_among_many_leads_to_a_fit_for_each(monkeypatch):
    monkeypatch.setattr(_restrictions, "MOST_STRATA", 1)
    counts = np.random.default_rng(0).poisson(30, 24)

    def build(shifts):
        walk = pm.GaussianRandomWalk(
            "x", sigma=pm.LogNormal("s", -3, 0.05), init_dist=pm.Normal.dist(0, 1e3), shape=24
        )
        pm.Poisson(
            "y", pt.exp(walk + 3.0 * pm.DiscreteUniform("k", 0, shifts - 1)), observed=counts
        )

    monkeypatch.setattr(_attempts, "objection", lambda *_: None)
    one, two = (
        pmis.sample(model=model_of(lambda n=n: build(n)), max_seconds=None, **QUIET) for n in (1, 2)
    )
    # Under so wide a first value, a shift changes the evidence by less than 1e-5.
    alone = pmis.log_evidence(one)
    assert_close(pmis.log_evidence(two), alone.value, 0.02, slack=4 * alone.se)
    assert_close(pmis.expectation(two, "k"), 0.5, 0.05)


def test_a_filter_that_loses_a_value_is_flagged(monkeypatch):
    monkeypatch.setattr(_sequential_parameters, "pinned_values", lambda _: [()])
    y = np.random.default_rng(0).normal(0, 0.5, 12).cumsum()

    def step(x, y, fine):
        pm.Normal("y", pm.Normal("x", x, 0.5), pt.switch(fine, 0.002, 0.7), observed=y)

    priors = {"fine": pm.Bernoulli.dist(0.5)}
    target = pmis.StepModel(step, {"x": pm.Normal.dist()}, data={"y": y}, parameters=priors)
    with pytest.warns(pmis.ReliabilityWarning, match=AUDIT):
        pmis.sample_sequential(target, 250, tolerance=0.05, state_particles=64, **QUIET)
