import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_is import Estimate
from pymc_is.core._particles import Particles
from pymc_is.core.errors._averages import Weighted, mean_weight, pool_chains, weighted_mean
from pymc_is.core.errors._checks import chain_problems
from pymc_is.core.errors._estimate import difference
from pymc_is.core.errors._streaming import WeightMoments
from pymc_is.core.mcmc._path import next_temperature
from pymc_is.core.weights._log_weights import effective_size
from pymc_is.core.weights._pareto import pareto_k, smooth
from pymc_is.core.weights._reservoir import Reservoir

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32)


def test_repr_rounds_to_the_error_and_shows_problems():
    assert repr(Estimate(0.797885, 0.00512)) == "0.7979 ± 0.0051"
    assert repr(Estimate(1.26981e-10, 3e-12)) == "1.270e-10 ± 3.0e-12"
    assert repr(Estimate(1.0, 0.5, 3, ("Too few.",))) == "1.00 ± 0.50 (unreliable)\n- Too few."


def test_an_error_from_four_chains_has_three_degrees_of_freedom():
    pooled = pool_chains(np.array([0.0, 0.01, -0.01, 0.02]), np.zeros(4))
    assert pooled.dof == pytest.approx(3)
    assert pooled.interval()[1] - pooled.value == pytest.approx(stats.t.ppf(0.975, 3) * pooled.se)


def test_chains_that_disagree_are_flagged():
    assert not pool_chains(np.array([0.0, 0.0, 0.0, 0.4]), np.full(4, 0.02)).reliable
    assert pool_chains(np.array([0.0, 0.02, -0.02, 0.03]), np.full(4, 0.02)).reliable


def test_a_difference_joins_errors_and_problems():
    found = difference(Estimate(3.0, 0.3, dof=10), Estimate(1.0, 0.4, problems=("Bad.",)))
    assert (found.value, found.se, found.problems) == (2.0, 0.5, ("Bad.",))
    assert found.dof == pytest.approx(10 / 0.6**4)


@pytest.mark.parametrize("shape", [-0.5, 0.2, 0.7, 1.5])
def test_pareto_k_recovers_a_known_shape(shape):
    terms = stats.genpareto.rvs(shape, size=200_000, random_state=np.random.default_rng(1))
    assert pareto_k(terms) == pytest.approx(shape, abs=4 * (1 + abs(shape)) / np.sqrt(1341))


def test_equal_or_mostly_zero_weights_have_no_tail():
    for weight in (np.ones(1000), np.r_[np.zeros(990), np.arange(1.0, 11)]):
        assert np.isnan(pareto_k(weight))
        np.testing.assert_array_equal(smooth(weight), weight)


def test_smoothing_keeps_the_order_and_the_bulk():
    weight = np.sort(np.random.default_rng(2).pareto(1.5, 10_000))
    smoothed = smooth(weight)
    np.testing.assert_array_equal(smoothed[:-300], weight[:-300])
    assert (np.diff(smoothed) >= 0).all()
    assert smoothed[-1] <= weight[-1]
    assert (smoothed != weight).sum() > 290


@quick
@given(seeds, st.floats(-10_000, 10_000))
def test_a_constant_in_the_log_weights_moves_only_log_z(seed, shift):
    log_weight, values = np.random.default_rng(seed).normal(size=(2, 2, 300))
    plain, shifted = Weighted(log_weight), Weighted(log_weight + shift)
    a, b = weighted_mean(plain, values), weighted_mean(shifted, values)
    assert (a.value, a.se) == pytest.approx((b.value, b.se), abs=1e-9)
    assert mean_weight(shifted).value == pytest.approx(mean_weight(plain).value + shift, abs=1e-9)


def test_copies_in_a_cluster_add_no_precision():
    log_weight, values = np.random.default_rng(3).normal(size=(2, 2, 400))
    once = weighted_mean(Weighted(log_weight), values)
    cluster = np.tile(np.arange(400).repeat(5), (2, 1))
    copied = weighted_mean(Weighted(log_weight.repeat(5, 1), cluster), values.repeat(5, 1))
    assert copied.se == pytest.approx(once.se)


@quick
@given(seeds)
def test_a_tally_of_pieces_matches_the_whole(seed):
    log_weight = np.random.default_rng(seed).normal(-5000, 1, 3000)
    log_weight[::7] = -np.inf
    tally = WeightMoments()
    for piece in np.array_split(log_weight, 7):
        tally.absorb(WeightMoments(piece))
    found, whole = tally.estimate(), mean_weight(Weighted(log_weight[None]))
    for field in ("value", "se", "ess", "pareto_k", "dof"):
        assert getattr(found, field) == pytest.approx(getattr(whole, field), rel=1e-6)


def test_a_reservoir_holds_each_block_by_its_weight():
    rng, reservoir = np.random.default_rng(4), Reservoir(20_000)
    shares = np.array([0.1, 0.0, 0.6, 0.3])
    for index, share in enumerate(shares):
        log_weight = np.full(50, np.log(share) if share else -np.inf)
        reservoir.add(rng, Particles(np.full((50, 1), index), log_weight, log_weight), log_weight)
    found = np.bincount(reservoir.ordered()[0].points[:, 0]) / 20_000
    assert (np.abs(found - shares) <= 4 * np.sqrt(shares * (1 - shares) / 20_000)).all()


@pytest.mark.parametrize("scale", [1e2, 1e20, 1e250])
def test_temperature_steps_can_be_tiny(scale):
    log_ratio = scale * np.random.default_rng(5).normal(size=1000)
    step = next_temperature(log_ratio, 0.0, 0.5)
    assert effective_size(step * log_ratio) == pytest.approx(500, rel=0.03)
    assert next_temperature(log_ratio, 0.5, 0.5) > 0.5


def test_chains_that_differ_by_rounding_agree():
    log_z, se = np.array([0, 2e-16, -2e-16, 4e-16]), np.full(4, 1e-18)
    assert chain_problems(log_z, se) == ()
    assert "disagree" in chain_problems(1e7 * log_z, se)[0]
