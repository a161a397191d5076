import signal
import subprocess
import sys
import threading

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from examples.benchmarks import classic_models
from pymc_is.runtime._checkpoint import Checkpoint
from tests.exact import ONE_DATUM, QUIET, assert_close


def test_stages_record_the_run_and_gradients_serve_in_high_dimensions():
    model, truth = classic_models.conjugate_regression()
    idata = pmis.sample_smc(model=model, latent=(), **QUIET)
    assert_close(pmis.log_evidence(idata), truth, largest_se=0.2)
    stages = idata.stages.isel(chain=0)
    temperature = stages["temperature"].dropna("stage").values
    assert (np.diff(temperature[:-1]) > 0).all()
    assert temperature[-1] == 1
    assert stages["used_gradient"].max() == 1
    last = stages["log_normalizer"].dropna("stage").values[-1]
    assert idata.sample_stats["log_marginal_likelihood"].values[0, -1] == pytest.approx(last)


@pytest.mark.parametrize("proposal", [None, {"x": stats.t(3, 0, 50)}, "laplace"])
def test_a_flat_target_from_any_start(proposal):
    with pm.Model():
        pm.Potential("q", -((pm.Flat("x") - 30) ** 2) / 0.02)
        idata = pmis.sample_smc(1000, proposal=proposal, **QUIET)
    assert_close(pmis.log_normalizer(idata), np.log(0.02 * np.pi) / 2, largest_se=0.1)
    assert_close(pmis.expectation(idata, "x"), 30.0, largest_se=0.005)


def test_the_scales_of_parameters_do_not_matter():
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0, [1e-8, 1e9]), [1e-8, 1e-2], observed=[0.0, 0.0])
        idata = pmis.sample_smc(1000, **QUIET)
    assert_close(
        pmis.log_evidence(idata), stats.norm.logpdf(0, 0, [np.sqrt(2) * 1e-8, 1e9]).sum(), 0.15
    )


def test_too_few_particles_are_flagged(one_datum):
    with pytest.warns(pmis.ReliabilityWarning, match="too few"):
        pmis.sample_smc(20, model=one_datum, **QUIET)


SHARP = """
import pymc as pm
with pm.Model() as model:
    pm.Normal("y", pm.Normal("x", 0, 100, shape=2), 0.01, observed=[1.0, 2.0])
"""
KILLED = """
import os, sys, pymc_is as pmis
from pymc_is.runtime._checkpoint import Checkpoint
record = Checkpoint.record
def record_then_die(self, index, rng, population):
    self._next_save = 0
    record(self, index, rng, population)
    if index == 1 and len(population.stages) == 4:
        os._exit(9)
Checkpoint.record = record_then_die
pmis.sample_smc(300, checkpoint=sys.argv[1], model=model, random_seed=20, cores=1)
"""


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    path, names = tmp_path / "run.checkpoint", {}
    killed = subprocess.run([sys.executable, "-c", SHARP + KILLED, path], capture_output=True)
    assert killed.returncode == 9, killed.stderr.decode()
    exec(SHARP, names)
    recorded, record = [], Checkpoint.record
    monkeypatch.setattr(Checkpoint, "record", lambda *a: recorded.append(a[1]) or record(*a))
    resumed = pmis.sample_smc(300, checkpoint=path, model=names["model"], progressbar=False)
    unbroken = pmis.sample_smc(300, model=names["model"], **QUIET)
    np.testing.assert_array_equal(resumed.posterior["x"], unbroken.posterior["x"])
    assert pmis.log_evidence(resumed).value == pmis.log_evidence(unbroken).value
    assert recorded.count(1) == unbroken.stages["ess"][1].count() - 4


def test_a_checkpoint_of_another_run_is_refused_and_left_alone(one_datum, tmp_path):
    path = tmp_path / "run.checkpoint"
    options = {"draws": 200, "checkpoint": path, "model": one_datum, **QUIET}
    assert_close(pmis.log_evidence(pmis.sample_smc(**options)), ONE_DATUM)
    saved = path.read_bytes()
    for change, words in [
        ({"draws": 201}, "number of draws"),
        ({"random_seed": 3}, "random_seed"),
        ({"proposal": {"x": stats.t(3)}}, "proposal"),
        ({"model": classic_models.rosenbrock()[0]}, "model or data"),
    ]:
        with pytest.raises(ValueError, match=f"different {words}"):
            pmis.sample_smc(**options | change)
    pm.set_data({"data": [1.5]}, model=one_datum)
    with pytest.raises(ValueError, match="different model or data"):
        pmis.sample_smc(**options)
    assert path.read_bytes() == saved
    for content, words in [(saved[:-9], "damaged"), (b"my notes", "not a pymc_is checkpoint")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=words):
            pmis.sample_smc(**options)
        assert path.read_bytes() == content


class Interrupting:
    """A proposal that presses Ctrl-C at its thirtieth evaluation."""

    normalized, calls = True, 0

    def draw(self, rng, n):
        return {"x": rng.normal(0, 1e12, n)}

    def logp(self, values):
        self.calls += 1
        if self.calls == 30:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return stats.norm.logpdf(values["x"], 0, 1e12)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("draws", [500, 40_000], ids=["in turn", "on threads"])
def test_an_interrupt_stops_every_chain(one_datum, draws):
    proposal = Interrupting()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            pmis.sample_smc(
                draws, proposal=proposal, ess_fraction=0.999, cores=2, model=one_datum, **QUIET
            )
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not [t for t in threading.enumerate() if t.name.startswith("pymc_is-chain")]
    assert proposal.calls < 500  # the whole run takes thousands
