"""Budgets bind every phase. The clock here is driven by the work, so nothing is timed."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_is as pmis
from examples.benchmarks import classic_models
from pymc_is import _budget
from pymc_is._threads import share
from pymc_is.core._events import EventKind
from pymc_is.core.audit._audit import Finding
from pymc_is.latent._marginal import MarginalModel
from pymc_is.model._remedy import DensityMismatch, Remedy
from pymc_is.runtime._run import start_run
from pymc_is.samplers import _deadline
from pymc_is.samplers._fits import Fits
from tests.events import events
from tests.exact import ONE_DATUM, QUIET, assert_close, model_of


def ordered_prior():
    x = pm.Normal("x", shape=6)
    pm.Potential("order", pt.switch(pt.all(pt.diff(x) > 0), 0, -np.inf))
    pm.Normal("y", x, 1, observed=np.zeros(6))


MODELS = {
    "search": lambda: (classic_models.two_modes()[0], {}),
    "latent": lambda: (classic_models.eight_schools()[0], {"tolerance": 1e-5}),
    "prior mass": lambda: (model_of(ordered_prior), {"prior_potentials": "order"}),
}


@pytest.mark.parametrize("most", [30_000, 100_000])
@pytest.mark.parametrize("name", MODELS)
def test_evaluations_stop_within_a_tenth_of_the_limit(name, most):
    model, options = MODELS[name]()
    with pytest.warns(pmis.ReliabilityWarning):
        idata = pmis.sample(model=model, max_evaluations=most, **options, **QUIET)
    assert idata.evidence["evaluations"] <= 1.1 * most
    assert "budget" in pmis.log_normalizer(idata).codes


def test_a_run_that_is_cut_down_still_has_an_honest_error(one_datum):
    with pytest.warns(pmis.ReliabilityWarning, match="budget ran out"):
        idata = pmis.sample(tolerance=1e-9, max_evaluations=200_000, model=one_datum, **QUIET)
    found = pmis.log_evidence(idata)
    assert not idata.evidence["tolerance_met"] and found.codes == ("budget",)
    assert abs(found.value - ONE_DATUM) < 4 * found.se < 0.002
    assert 100_000 < idata.evidence["evaluations"] <= 220_000


def test_an_executor_does_not_change_where_the_evaluations_end():
    options = {"model": classic_models.two_modes()[0], "max_evaluations": 60_000, **QUIET}
    with pytest.warns(pmis.ReliabilityWarning), ThreadPoolExecutor(2) as pool:
        own, remote = (pmis.sample(executor=each, **options).evidence for each in (None, pool))
    assert own["log_evidence"] == remote["log_evidence"]
    assert own["evaluations"] == remote["evaluations"]


@pytest.mark.parametrize("name", MODELS)
def test_the_clock_breaks_off_any_phase(name, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(_budget, "time", SimpleNamespace(monotonic=lambda: next(ticks) / 100))
    model, options = MODELS[name]()
    with pytest.warns(pmis.ReliabilityWarning):
        idata = pmis.sample(model=model, max_seconds=0.5, cores=1, **options, **QUIET)
    assert "budget" in pmis.log_normalizer(idata).codes
    assert next(ticks) / 100 < 2.5


def test_a_clock_that_ends_in_the_search_for_latent_variables_leaves_an_estimate(monkeypatch):
    clock = itertools.chain([0.0], itertools.repeat(9.0))
    monkeypatch.setattr(_budget, "time", SimpleNamespace(monotonic=clock.__next__))
    with pytest.warns(pmis.ReliabilityWarning):
        idata = pmis.sample(model=classic_models.eight_schools()[0], max_seconds=1, **QUIET)
    assert "budget" in pmis.log_evidence(idata).codes
    assert np.isfinite(pmis.log_evidence(idata).value)


def test_a_clock_that_ends_in_a_fit_for_one_discrete_value_leaves_an_estimate(monkeypatch):
    def build():
        x = pm.AR("x", [0.5], pm.HalfNormal("s"), init_dist=pm.Normal.dist(), steps=23)
        pm.Cauchy("y", x + pm.Bernoulli("k", 0.5), 1, observed=np.zeros(24))

    ticks = itertools.count()
    monkeypatch.setattr(_budget, "time", SimpleNamespace(monotonic=lambda: next(ticks) / 10))
    with pytest.warns(pmis.ReliabilityWarning):
        found = pmis.log_evidence(pmis.sample(model=model_of(build), max_seconds=4, **QUIET))
    assert "budget" in found.codes and np.isfinite(found.value)


def test_a_clock_that_ends_before_a_repair_leaves_the_flagged_answer(monkeypatch):
    now = [0.0]

    def objecting(*_, **__):
        now[0] = 99.0
        return Finding("missed_mass", "some mass is missing")

    monkeypatch.setattr(_budget, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr("pymc_is.samplers._fits.audited", objecting)
    model = model_of(lambda: pm.Normal("y", pm.Normal("x") + pm.Bernoulli("k", 0.5), observed=1))
    with pytest.warns(pmis.ReliabilityWarning, match="some mass is missing"):
        pmis.sample(200, model=model, max_seconds=9, **QUIET)


def test_with_no_estimate_the_error_says_how_far_the_run_got():
    with pm.Model(), pytest.raises(ValueError, match=r"`max_evaluations` ran out after [\d,]+ ev"):
        pm.Potential("window", pt.switch(abs(pm.Normal("x") - 0.3) < 1e-12, 0, -np.inf))
        pmis.sample(max_evaluations=50_000, **QUIET)


def test_a_chain_that_fails_stops_the_others_within_their_batch():
    begun, pieces = threading.Event(), []

    def task(chain):
        if chain.index:
            begun.wait()
            raise KeyboardInterrupt
        share(lambda *_: (begun.set(), pieces.append(threading.Event().wait(0.01))), 3000, 1, 1)

    with start_run(2, 2, 0) as run, pytest.raises(KeyboardInterrupt):
        run.map(task)
    assert len(pieces) < 3000


def test_a_run_that_is_cut_short_has_no_error_bar_and_gives_advice_that_fits():
    with pytest.warns(pmis.ReliabilityWarning):
        fit = pmis.sample(model=classic_models.two_modes()[0], max_evaluations=3000, **QUIET)
    found = pmis.log_evidence(fit)
    assert found.se == np.inf and np.isfinite(found.value) and "budget" in found.codes
    assert "sample()" not in str(found) and "proposal" not in str(found)
    assert not pmis.compare({"a": fit, "b": fit})["reliable"].any()


def test_a_restart_goes_on_with_the_same_budget(one_datum, monkeypatch):
    answer, left = Fits.answer, []

    def mismatched_once(self):
        left.append(_budget.current_budget().left)
        if len(left) == 1:
            _budget.spend(60_000)
            raise DensityMismatch(("another model",), Remedy(1))
        return answer(self)

    monkeypatch.setattr(Fits, "answer", mismatched_once)
    pmis.sample(model=one_datum, max_evaluations=100_000, **QUIET)
    assert left[0] - left[1] >= 60_000


def test_the_clock_binds_the_drawing_of_latent_values(monkeypatch):
    """By this clock a latent draw takes 0.2 s, and all else takes no time."""
    now, completed, complete = [0.0], [], MarginalModel.complete

    def slow(self, points, *args):
        completed.append(len(points))
        return complete(self, points, *args)

    def clock():
        now[0] += 0.2 * sum(completed)
        completed.clear()
        return now[0]

    monkeypatch.setattr(MarginalModel, "complete", slow)
    monkeypatch.setattr(_deadline, "time", SimpleNamespace(monotonic=clock))
    monkeypatch.setattr(_deadline, "_CAUTION", np.inf)
    model, exact = classic_models.eight_schools()
    fit = pmis.sample(model=model, max_seconds=100, **QUIET)
    assert events(fit, EventKind.FEW_COMPLETED)
    assert 300 < sum(completed) <= 505 and fit["posterior"].sizes["draw"] == 2000
    assert_close(pmis.log_evidence(fit), exact, slack=0.001)


@pytest.mark.slow
def test_a_programming_error_is_not_taken_for_an_unknown_prior_mass(monkeypatch):
    def broken(*args):
        raise ValueError("shapes do not match")

    monkeypatch.setattr("pymc_is.samplers._job.non_integrable", broken)
    with pytest.raises(ValueError, match="^shapes do not match"):
        pmis.sample(model=model_of(ordered_prior), prior_potentials="order", **QUIET)
