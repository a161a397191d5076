import logging
import math

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmis
from pymc_is.core._protocols import Chain
from pymc_is.core.estimators import _rejection, _rejection_bound
from pymc_is.model._compiled import compile_model
from pymc_is.proposals._declared import declared_proposal
from tests.exact import assert_close, model_of
from tests.targets import (
    EXP2,
    HALF_BOUND,
    HALF_LOG_Z,
    HALF_MEAN,
    QUIET,
    exponential,
    half_normal,
    normal,
    pair,
    poisson,
)


def reject(model, dist, draws=500, **options):
    return pmis.sample_rejection(draws, proposal={"x": dist}, model=model, **QUIET, **options)


def student():
    return model_of(lambda: pm.StudentT("x", 3))


def pole():
    return model_of(lambda: pm.Potential("q", -0.3 * pm.math.log(abs(pm.Normal("x") - 0.3))))


def poisson_bound():
    k = np.arange(100)
    return (stats.poisson.logpmf(k, 5) - stats.geom.logpmf(k + 1, 0.15)).max()


@pytest.mark.parametrize(
    ("model", "dist", "exact"),
    [
        (normal, stats.cauchy(), math.log(2 * math.pi / math.e) / 2),
        (exponential, stats.expon(scale=2), math.log(2)),  # at the edge of the support
        (student, stats.t(3, 0, 0.7), -3 * math.log(0.7)),  # at infinity
        (poisson, stats.geom(0.15, loc=-1), poisson_bound()),
        (pair, stats.norm(0, 2), math.log(8) + 1 / 6 + 2 / 3.75),
    ],
)
def test_the_search_finds_the_bound(model, dist, exact, caplog):
    with caplog.at_level(logging.INFO, "pymc.pymc_is"):
        idata = reject(model(), dist)
    assert exact <= float(idata.evidence["log_bound"]) < exact + 0.002
    assert idata.evidence["bound_searched"]
    assert "Searched for a bound" in caplog.text
    assert_close(pmis.log_normalizer(idata), 0, 0.03)


def test_z_follows_from_the_acceptance_rate():
    idata = reject(half_normal(), EXP2["x"], log_bound=HALF_BOUND)
    found, log_z = idata.evidence, pmis.log_normalizer(idata)
    assert not found["bound_searched"]
    assert log_z.value == pytest.approx(HALF_BOUND + math.log(float(found["acceptance_rate"])))
    assert_close(log_z, HALF_LOG_Z, 0.02)
    assert len(np.unique(idata.posterior["x"])) == 2000


def test_z_is_unbiased_however_short_the_run():
    target, rng = compile_model(half_normal()), np.random.default_rng(1)
    proposal = declared_proposal(EXP2, target, rng)
    runs = [
        _rejection._trials(target, proposal, HALF_BOUND + 1, 4, 1e9, Chain(0, rng))
        for _ in range(600)
    ]
    ratios = np.exp([_rejection.acceptance([r]).value + HALF_BOUND + 1 - HALF_LOG_Z for r in runs])
    error = ratios.std() / math.sqrt(len(runs))
    assert abs(ratios.mean() - 1) < 4 * error < 0.15  # accepted over proposed is 25% too high


@pytest.fixture
def blind_search(monkeypatch):
    """Make the first search stop far below the peak."""
    maximize = _rejection_bound.DensityRatio.maximize

    def stunted(self, start=None):
        return _rejection_bound.Peak(np.zeros(1), 0.5) if start is None else maximize(self, start)

    monkeypatch.setattr(_rejection_bound.DensityRatio, "maximize", stunted)


def test_a_searched_bound_is_raised_and_the_run_redone(blind_search):
    idata = reject(half_normal(), EXP2["x"], 2000)
    assert int(idata.evidence["bound_raises"]) == 1
    assert float(idata.evidence["log_bound"]) >= HALF_BOUND
    assert_close(pmis.expectation(idata, "x"), HALF_MEAN, 0.01)
    assert_close(pmis.log_normalizer(idata), HALF_LOG_Z, 0.01)


def test_a_draw_above_the_users_bound_is_an_error(blind_search):
    with pytest.raises(ValueError, match=r"log_bound=1 is not a bound.*1\.3068.*3\.694"):
        reject(half_normal(), EXP2["x"], log_bound=1)


def test_a_point_that_no_draw_would_reach_also_breaks_the_users_bound():
    with pytest.raises(ValueError, match="not a bound.*unbounded"):
        reject(normal(), stats.norm(0, 0.95), log_bound=3)


@pytest.mark.parametrize(
    ("model", "dist"),
    [
        (normal, stats.norm(0, 0.98)),
        (normal, stats.norm(0.1, 1)),
        (student, stats.t(4)),
        (exponential, stats.gamma(3)),
        (poisson, stats.poisson(4)),
        (pole, stats.norm(0, 2)),
    ],
)
def test_an_unbounded_ratio_is_named(model, dist):
    with pytest.raises(ValueError, match="unbounded"):
        reject(model(), dist)


def test_a_perfect_proposal_is_not_mistaken_for_a_breach():
    idata = reject(model_of(lambda: pm.Beta("x", 2, 2)), stats.beta(2, 2), log_bound=0)
    assert float(idata.evidence["acceptance_rate"]) == 1


@pytest.mark.parametrize(
    ("dist", "options", "cause"),
    [
        (stats.norm(0, 2), {"log_bound": 30}, "higher than it seems to need"),
        (stats.norm(0, 1e7), {}, "too unlike the target"),
        (stats.norm(0, 5), {"max_proposals": 4000}, "raise max_proposals"),
    ],
)
def test_a_hopeless_rate_stops_with_its_cause(dist, options, cause):
    with pytest.raises(ValueError, match=f"acceptance rate is too low.*{cause}"):
        reject(normal(), dist, **options)


def test_a_low_rate_that_the_pilot_underrates_is_still_run():
    idata = reject(normal(), stats.uniform(-2e4, 4e4), 50)
    assert_close(pmis.log_normalizer(idata), 0, 0.08)


def test_the_default_proposal_is_at_worst_half_as_good_as_the_prior():
    y, error = np.array([28, 8, -3, 7, -1.0]), np.array([15, 10, 16, 11, 9.0])
    with pm.Model():
        effect = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=5)
        pm.Normal("y", effect, error, observed=y)
        idata = pmis.sample_rejection(50, **QUIET)
    largest_likelihood = stats.norm.logpdf(0, 0, error).sum()
    assert float(idata.evidence["log_bound"]) < largest_likelihood + math.log(2) + 0.05


def test_a_gap_in_the_support_is_flagged():
    with pytest.warns(pmis.ReliabilityWarning, match="does not cover"):
        reject(normal(), stats.uniform(-1, 2))


@pytest.mark.parametrize("bound", [math.nan, math.inf, "2"])
def test_a_bad_bound_is_refused(bound):
    with pytest.raises((TypeError, ValueError), match="log_bound must be"):
        reject(normal(), stats.cauchy(), log_bound=bound)
