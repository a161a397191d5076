"""`latent=` in each sampler, and runs that are split or resumed."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from examples.benchmarks.calibration_comparison import as_trace
from tests.exact import QUIET, assert_close, model_of
from tests.latent import families as f

KINDS = ["centred", "poisson_groups", "binomial_walk", "outlier_labels"]


@functools.cache
def model(name):
    return f.FAMILIES[name][0]()


@functools.cache
def fitted(name):
    return pmis.sample(1000, model=model(name), **QUIET | {"random_seed": 3})


def history(fit):
    return fit["evidence"].attrs.get("history", "")


def assert_exact(fit, name, largest_se):
    _, exact, phrase = f.FAMILIES[name]
    assert phrase in history(fit)
    assert_close(pmis.log_evidence(fit), exact().log_z, largest_se)
    assert_close(pmis.expectation(fit, "tau"), exact().mean)
    assert "a" in fit["posterior"]


@pytest.mark.parametrize("name", KINDS)
def test_importance_sampling(name):
    assert_exact(pmis.sample_importance(2000, model=model(name), **QUIET), name, 0.02)


@pytest.mark.parametrize("name", KINDS)
def test_tempering(name):
    assert_exact(pmis.sample_smc(500, model=model(name), **QUIET), name, 0.1)


@pytest.mark.parametrize("name", KINDS)
def test_bridge_sampling(name):
    order = np.random.default_rng(0).permutation(1000)
    trace = {key: x.values[:, order] for key, x in fitted(name)["posterior"].data_vars.items()}
    fit = pmis.sample_bridge(as_trace(trace), model=model(name), **QUIET)
    assert f.FAMILIES[name][2] in history(fit)
    assert_close(pmis.log_evidence(fit), f.FAMILIES[name][1]().log_z, 0.02)


def test_reweighting_to_another_prior_of_the_effects():
    new = model("student_effects")
    fit = pmis.reweight(fitted("poisson_groups"), model=new, latent="a", **QUIET)
    assert_exact(fit, "student_effects", 0.05)


@pytest.mark.parametrize(
    "proposal", ["laplace", {"tau": stats.lognorm(0.4), "mu": pm.StudentT.dist(4, sigma=0.4)}]
)
def test_a_proposal_may_cover_the_global_variables_alone(proposal):
    fit = pmis.sample_importance(2000, proposal=proposal, model=model("poisson_groups"), **QUIET)
    assert_exact(fit, "poisson_groups", 0.03)


def test_the_user_may_name_fewer_than_would_be_found():
    fit = pmis.sample(500, latent="a", model=model("centred"), **QUIET)
    assert "Integrated out 'a' exactly, as 24 jointly normal values" in history(fit)
    assert_exact(fit, "centred", 0.02)


def test_every_variable_may_be_latent():
    whole = model_of(lambda: pm.Normal("y", pm.Normal("a", shape=96), observed=f.Y))
    evidence = pmis.log_evidence(pmis.sample(100, model=whole, **QUIET))
    assert_close(evidence, stats.norm.logpdf(f.Y, 0, 2**0.5).sum(), 1e-9, slack=1e-6)


def test_an_empty_latent_turns_it_off():
    fit = pmis.sample(500, latent=(), model=model("eight_means"), **QUIET)
    assert f.NORMAL not in history(fit)
    assert_close(pmis.log_evidence(fit), f.FAMILIES["eight_means"][1]().log_z, 0.02)


def test_the_numpy_backend_integrates_what_is_named():
    fit = pmis.sample(200, latent="a", backend="numpy", model=model("poisson_groups"), **QUIET)
    assert_exact(fit, "poisson_groups", 0.02)


def assert_same(first, second):
    assert pmis.log_evidence(first).value == pmis.log_evidence(second).value
    np.testing.assert_array_equal(first["posterior"]["a"], second["posterior"]["a"])


@pytest.mark.slow
def test_the_seed_alone_decides_the_result():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in KINDS[1:3]:
            options = QUIET | {"model": model(name), "random_seed": 3}
            assert_same(fitted(name), pmis.sample(1000, cores=1, **options))
            assert_same(fitted(name), pmis.sample(1000, executor=pool, **options))


def test_a_checkpoint_resumes(tmp_path):
    options = QUIET | {"model": model("centred"), "checkpoint": tmp_path / "run"}
    first = pmis.sample_smc(200, **options)
    assert f.NORMAL in history(first)
    assert_same(first, pmis.sample_smc(200, **options))


def test_new_data_and_new_groups_are_seen():
    changing = f.FAMILIES["noncentred_with_data"][0]()
    pmis.sample(100, model=changing, **QUIET)
    index = np.sort(f.GROUP)[10:]
    pm.set_data({"index": index, "outcome": f.Y[10:]}, model=changing)
    exact = f.gaussian(f.Y[10:], 4, index == index[:, None])().log_z
    assert_close(pmis.log_evidence(pmis.sample(100, model=changing, **QUIET)), exact, 0.02)
