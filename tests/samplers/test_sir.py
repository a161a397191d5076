import math
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pymc_is as pmis
from pymc_is.core.estimators import _sir as _pool
from pymc_is.core.weights._resampling import SCHEMES
from tests.exact import assert_close, model_of
from tests.targets import (
    EXP2,
    HALF_LOG_Z,
    HALF_MEAN,
    QUIET,
    Decay,
    assert_calibrated,
    exponential,
    half_normal,
    normal,
)

both = pytest.mark.parametrize("sampler", [pmis.sample_sir, pmis.sample_rejection])


def sir(draws=200, **options):
    return pmis.sample_sir(draws, **{"proposal": EXP2, "model": half_normal(), **QUIET, **options})


@pytest.fixture
def streaming(monkeypatch):
    monkeypatch.setattr(_pool, "_KEPT_BYTES", 0)
    monkeypatch.setattr(_pool, "batch_size", lambda size: 256)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_samples_the_target(scheme, streaming):
    idata = sir(1000, pool=3000, scheme=scheme)
    assert_close(pmis.expectation(idata, "x"), HALF_MEAN, 0.03)
    assert_close(pmis.log_normalizer(idata), HALF_LOG_Z, 0.01)
    x = idata.posterior["x"].values
    distinct = int(idata.evidence["distinct_draws"])
    assert distinct == len(np.unique(x))
    assert distinct == np.count_nonzero(np.diff(x.ravel())) + 1  # copies stay together
    assert int(idata.evidence["draws"]) == 12_000


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual"])
def test_the_scheme_holds_across_batches(scheme, streaming):
    idata = sir(1000, pool=1000, scheme=scheme, proposal="prior", model=normal())
    assert int(idata.evidence["distinct_draws"]) == 4000


def test_remade_batches_equal_kept_ones(monkeypatch):
    kept = sir(pool=70_000, chains=1)
    monkeypatch.setattr(_pool, "_KEPT_BYTES", 0)
    xr.testing.assert_allclose(sir(pool=70_000, chains=1).posterior["x"], kept.posterior["x"])


def test_a_proposal_with_its_own_randomness_is_refused(streaming):
    class Wayward(Decay):
        own = np.random.default_rng(0)

        def draw(self, rng, n):
            return super().draw(self.own, n)

    with pytest.raises(ValueError, match="all its randomness"):
        sir(proposal=Wayward(), pool=1000)


def test_errors_include_the_pool_and_the_resampling():
    options = {"pool": 400, "chains": 1, "scheme": "multinomial"}
    runs = [sir(400, random_seed=seed, **options) for seed in range(60)]
    means = [pmis.expectation(idata, "x") for idata in runs]
    assert_calibrated(means, HALF_MEAN)
    x = np.linspace(0, 12, 10_001)
    p, squares = stats.halfnorm.pdf(x), (x - HALF_MEAN) ** 2
    variance = np.trapezoid(p * squares * (1 + p / EXP2["x"].pdf(x)), x) / 400
    assert np.mean([mean.se**2 for mean in means]) == pytest.approx(variance, rel=0.1)
    z = pmis.expectation(runs[0], lambda draws: 1 + 0 * draws["x"], self_normalized=False)
    assert z.se / z.value == pytest.approx(pmis.log_normalizer(runs[0]).se, rel=0.01)


def test_a_narrow_proposal_is_flagged():
    with pytest.warns(pmis.ReliabilityWarning, match="heavy-tailed") as caught:
        idata = sir(proposal={"x": stats.norm(0, 1 / 3)}, model=normal())
    assert len(caught) == 1
    assert not pmis.expectation(idata, "x").reliable


def test_chains_without_weight_give_no_draws():
    with pytest.warns(pmis.ReliabilityWarning):
        idata = sir(1, proposal={"x": stats.norm(-1)}, pool=3, chains=20, model=exponential())
    assert np.isinf(idata.evidence["chain_log_normalizer"]).any()
    assert (idata.posterior["x"] > 0).all()
    assert (idata.pool["x"] < 0).any()


@both
def test_no_overlap_is_an_error(sampler):
    with pytest.raises(ValueError, match="Every weight is zero"):
        sampler(proposal={"x": stats.uniform(-2, 1)}, model=exponential(), **QUIET)


@both
def test_cores_and_executors_change_nothing(sampler):
    options = {"proposal": EXP2, "model": half_normal(), **QUIET}
    first = sampler(100, **options)
    with ThreadPoolExecutor(2) as executor:
        others = sampler(100, **options | {"cores": 3}), sampler(100, executor=executor, **options)
    for other in others:
        xr.testing.assert_allclose(other.posterior["x"], first.posterior["x"])


@both
def test_both_constants(sampler):
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("positive", pm.math.switch(x > 0, 0, -np.inf))
        pm.Normal("y", x, observed=1.0)
        idata = sampler(proposal="prior", prior_potentials="positive", **QUIET)
    log_z = stats.norm(0, 2**0.5).logpdf(1) + stats.norm.logcdf(0.5**0.5)
    assert_close(pmis.log_normalizer(idata), log_z, 0.02)
    assert_close(pmis.log_evidence(idata), log_z + math.log(2), 0.02)


@both
def test_an_unnormalised_proposal_gives_only_the_ratio(sampler):
    idata = sampler(proposal=Decay(shift=800), model=half_normal(), **QUIET)
    assert_close(pmis.log_normalizer_ratio(idata), HALF_LOG_Z + math.log(2) - 800, 0.02)
    with pytest.raises(ValueError, match="not normalised"):
        pmis.log_normalizer(idata)


@both
def test_odd_but_ordinary_input(sampler, tmp_path):
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model("outer", coords={"side": ["a", "b"]}) as model:
            x = pm.Normal("größe", dims="side")
            pm.Deterministic("log_weight", x.sum())
            pm.Normal("y", x, observed=[0.0, 0.0])
        idata = sampler(np.int32(1), chains=np.int8(1), model=model, **QUIET)
    assert idata.posterior["outer::größe"].shape == (1, 1, 2)
    idata.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    assert_close(pmis.log_evidence(loaded), -math.log(4 * math.pi), 0.08)
    assert loaded.pool["outer::größe"].dims == ("chain", "particle", "side")


@both
def test_a_model_with_nothing_to_sample(sampler):
    idata = sampler(5, model=model_of(lambda: pm.Normal("y", observed=1.0)), **QUIET)
    assert pmis.log_evidence(idata).value == pytest.approx(stats.norm.logpdf(1), abs=0.02)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"pool": 10}, ValueError, "pool must be at least draws"),
        ({"pool": 1e3 + 0.5}, TypeError, "pool must be a whole number"),
        ({"scheme": "best"}, ValueError, "scheme must be one of"),
        ({"draws": 0}, ValueError, "draws must be at least 1"),
        ({"draws": 10**13}, MemoryError, "GB"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        sir(**options)
