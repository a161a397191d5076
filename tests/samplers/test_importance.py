import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_is as pmis
from tests.exact import ONE_DATUM, QUIET, assert_close


class Unnormalized:
    normalized = False

    def draw(self, rng, n):
        return {"x": rng.normal(0, 2, n)}

    def logp(self, values):
        return -(values["x"] ** 2) / 8


def second_model():
    with pm.Model() as proposal:
        pm.StudentT("x", nu=5, mu=0.5)
    return proposal


@pytest.mark.parametrize(
    "proposal",
    [
        "adaptive",
        "laplace",
        "prior",
        {"x": pm.Normal.dist(0, 2)},
        {"x": stats.t(4)},
        second_model(),
    ],
    ids=["adaptive", "laplace", "prior", "pymc", "scipy", "model"],
)
def test_every_kind_of_proposal(one_datum, proposal):
    idata = pmis.sample_importance(2000, proposal=proposal, model=one_datum, **QUIET)
    assert_close(pmis.log_evidence(idata), ONE_DATUM, largest_se=0.02)
    assert_close(pmis.expectation(idata, "x"), 0.5, largest_se=0.02)
    assert_close(pmis.expectation(idata, "x", False), 0.5 * np.exp(ONE_DATUM), largest_se=0.01)
    mean_weight = np.exp(idata.particle_stats["log_weight"].values).mean()
    assert np.log(mean_weight) == pytest.approx(pmis.log_normalizer(idata).value)


def test_an_earlier_result_as_proposal_and_the_gain_of_sobol_points(one_datum):
    pilot = pmis.sample_importance(500, proposal="prior", model=one_datum, **QUIET)
    even, plain = (
        pmis.log_evidence(
            pmis.sample_importance(4096, proposal=pilot, quasi_random=q, model=one_datum, **QUIET)
        )
        for q in (True, False)
    )
    assert_close(plain, ONE_DATUM)
    assert_close(even, ONE_DATUM, largest_se=plain.se / 2)
    assert even.dof <= 31


def test_an_unnormalised_proposal_gives_no_z(one_datum):
    idata = pmis.sample_importance(2000, proposal=Unnormalized(), model=one_datum, **QUIET)
    assert_close(pmis.expectation(idata, "x"), 0.5)
    assert_close(pmis.log_normalizer_ratio(idata), ONE_DATUM - np.log(8 * np.pi) / 2)
    assert np.isnan(idata.evidence["log_normalizer"])
    for read in (pmis.log_normalizer, pmis.log_evidence, lambda r: pmis.expectation(r, "x", False)):
        with pytest.raises(ValueError, match="normalised"):
            read(idata)


def test_draws_outside_the_support_stay_in_the_denominator():
    with pm.Model():
        pm.HalfNormal("x")
        idata = pmis.sample_importance(2000, proposal={"x": stats.norm(0, 1.5)}, **QUIET)
    negative = idata.particles["x"].values < 0
    assert abs(negative.mean() - 0.5) < 4 * 0.5 / np.sqrt(8000)
    np.testing.assert_array_equal(idata.particle_stats["log_weight"] == -np.inf, negative)
    assert (idata.posterior["x"] > 0).all()
    assert_close(pmis.log_normalizer(idata), 0.0)
    assert_close(
        pmis.expectation(idata, lambda d: np.log(d["x"])), -(np.euler_gamma + np.log(2)) / 2
    )


@pytest.mark.parametrize("shift", [-10_000.0, 10_000.0])
def test_extreme_log_weights(one_datum, shift):
    with one_datum:
        pm.Potential("shift", pt.as_tensor(shift))
        idata = pmis.sample_importance(1000, **QUIET)
    assert_close(pmis.log_evidence(idata), ONE_DATUM + shift)
    assert_close(pmis.expectation(idata, "x"), 0.5)
    with pytest.raises(OverflowError, match="self_normalized=True"):
        pmis.expectation(idata, "x", False)


def with_potential(value):
    with pm.Model() as model:
        pm.Potential("odd", pt.where(pm.Normal("x") > 1, value, 0.0))
    return model


def test_nan_counts_as_zero_and_its_share_is_reported():
    idata = pmis.sample_importance(2000, proposal="prior", model=with_potential(np.nan), **QUIET)
    assert_close(pmis.log_normalizer(idata), stats.norm.logcdf(1))
    assert float(idata.evidence["nan_share"]) == pytest.approx(stats.norm.sf(1), abs=4 * 0.0041)


def test_an_infinity_from_rounding_where_the_data_leave_no_mass_counts_as_zero():
    with pm.Model():
        x = pm.Normal("x")
        pm.Normal("y", x, 0.05, observed=0.0)
        pm.Potential("odd", pt.switch(x > 3, np.inf, 0))
        idata = pmis.sample_importance(8000, proposal="prior", **QUIET)
    assert_close(pmis.log_normalizer(idata), stats.norm.logpdf(0, 0, np.hypot(1, 0.05)))
    assert 0 < float(idata.evidence["nan_share"]) < 0.003


@pytest.mark.parametrize("sampler", [pmis.sample_importance, pmis.sample_smc, pmis.sample])
@pytest.mark.slow
def test_infinite_and_impossible_targets(sampler):
    with pytest.raises(ValueError, match=r"'odd' is \+inf"):
        sampler(model=with_potential(np.inf), **QUIET)
    with pm.Model(), pytest.raises(ValueError, match="Every weight is zero"):
        pm.Uniform("y", 0, pm.Uniform("x"), observed=2.0)
        sampler(200, chains=1, **QUIET)


@pytest.mark.parametrize(
    ("proposal", "words"),
    [(stats.norm(0.5, 0.7 / 3), "heavy-tailed"), (stats.uniform(0, 1), "support")],
)
def test_a_bad_proposal_warns_once_and_the_verdict_follows(one_datum, proposal, words):
    with pytest.warns(pmis.ReliabilityWarning, match=words) as caught:
        idata = pmis.sample_importance(proposal={"x": proposal}, model=one_datum, **QUIET)
    assert [warning.filename for warning in caught] == [__file__]
    assert not pmis.log_evidence(idata).reliable
    assert not pmis.expectation(idata, "x").reliable
    assert not pmis.summary(idata)["reliable"].any()


def test_laplace_copes_with_scales_and_refuses_what_has_no_peak():
    with pm.Model():
        pm.Normal("x", [1e6, 0], [1e5, 1e-5])
        pm.Gamma("g", 5, 1e-4)
        assert_close(
            pmis.log_normalizer(pmis.sample_importance(proposal="laplace", **QUIET)), 0.0, 0.005
        )
        pm.Poisson("k", 3)
        with pytest.raises(ValueError, match="'k' is discrete"):
            pmis.sample_importance(proposal="laplace", **QUIET)
    with pm.Model(), pytest.raises(ValueError, match="no smooth peak"):
        pm.Flat("x")
        pmis.sample_importance(proposal="laplace", **QUIET)


def test_an_improper_prior_has_a_normaliser_but_no_evidence():
    with pm.Model():
        pm.Potential("q", -(pm.Flat("x") ** 2) / 2)
        idata = pmis.sample_importance(1000, **QUIET)
        with pytest.raises(ValueError, match="'x'"):
            pmis.sample_importance(proposal="prior", **QUIET)
    assert_close(pmis.log_normalizer(idata), np.log(2 * np.pi) / 2)
    with pytest.raises(ValueError, match=r"'x' is improper.*log_normalizer"):
        pmis.log_evidence(idata)


def test_new_data_are_honoured(one_datum):
    with one_datum:
        before = pmis.sample_importance(500, proposal="prior", **QUIET)
        pm.set_data({"data": [1.0, 2.0, 3.0]})
        after = pmis.sample_importance(**QUIET)
    assert_close(
        pmis.log_evidence(after), stats.multivariate_normal.logpdf([1, 2, 3], cov=np.eye(3) + 1)
    )
    assert before.observed_data["y"].values.tolist() == [1.0]


def test_an_overflow_in_the_remotest_tail_is_no_error():
    with pm.Model():
        pm.Potential("overflow", pt.where(pt.abs(pm.Flat("x")) > 500, np.inf, 0.0))
        pm.Normal("y", pm.modelcontext(None)["x"], 1, observed=0.0)
        idata = pmis.sample_importance(proposal={"x": stats.cauchy()}, **QUIET)
    assert (np.abs(idata.particles["x"]) > 500).any()
    assert pmis.log_normalizer(idata).value == pytest.approx(
        0, abs=4 * idata.evidence["log_normalizer_se"].item()
    )
