"""Properties of every resampler, whole and streamed, and of self-normalised averages."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from pymc_is.core.errors._averages import Weighted, mean_weight, weighted_mean
from pymc_is.core.estimators._sir import resample_batches
from pymc_is.core.weights._resampling import SCHEMES, invert, resample, resample_rows

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32)
weights = (
    st.lists(st.one_of(st.just(0.0), st.floats(1e-300, 1e300), st.floats(0.1, 10)), max_size=30)
    .map(np.array)
    .filter(np.any)
)
schemes = pytest.mark.parametrize("scheme", SCHEMES)


def streamed(rng, weight, n, scheme, size=4):
    with np.errstate(divide="ignore"):
        batches = np.split(np.log(weight), range(size, len(weight), size))
    totals = np.array([np.logaddexp.reduce(batch) for batch in batches])
    peaks = np.array([batch.max() for batch in batches])
    found = resample_batches(rng, totals, peaks, batches.__getitem__, n, scheme)
    return np.concatenate([size * batch + rows for batch, rows in found])


resamplers = pytest.mark.parametrize("resampler", [resample, streamed])


@schemes
@resamplers
@quick
@given(weight=weights, n=st.integers(1, 60), seed=seeds)
def test_indices_are_sorted_and_have_weight(resampler, scheme, weight, n, seed):
    picked = resampler(np.random.default_rng(seed), weight, n, scheme)
    assert len(picked) == n
    assert (np.diff(picked) >= 0).all()
    assert (weight[picked] > 0).all()
    excess = np.bincount(picked, minlength=len(weight)) - weight / weight.sum() * n
    low, high = {"systematic": (1, 1), "stratified": (2, 2), "residual": (1, n)}.get(scheme, (n, n))
    assert -low - 1e-9 < excess.min() <= excess.max() < high + 1e-9


@schemes
@settings(quick, max_examples=8)
@given(weight=weights, n=st.integers(1, 20), seed=seeds)
def test_every_scheme_is_unbiased(scheme, weight, n, seed):
    rng, repeats, p = np.random.default_rng(seed), 1500, weight / weight.sum()
    picked = np.concatenate([resample(rng, weight, n, scheme) for _ in range(repeats)])
    expected = repeats * n * p
    # No scheme has more variance than the multinomial.
    limit = 5 * np.sqrt(expected * (1 - p)) + 3
    assert (np.abs(np.bincount(picked, minlength=len(p)) - expected) < limit).all()


@schemes
@quick
@given(seed=seeds, n=st.integers(1, 200), size=st.integers(1, 50), spread=st.floats(0.1, 8))
def test_streaming_picks_what_the_whole_pool_would(scheme, seed, n, size, spread):
    rng = np.random.default_rng(seed)
    weight = rng.lognormal(0, spread, 100) * (rng.random(100) < 0.6)
    whole = resample(np.random.default_rng(seed), weight, n, scheme)
    assert (streamed(np.random.default_rng(seed), weight, n, scheme, size) == whole).all()


@resamplers
@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual"])
@pytest.mark.parametrize("n", [3, 49, 1000])
def test_equal_weights_keep_every_particle(resampler, scheme, n):
    picked = resampler(np.random.default_rng(n), np.full(n, 0.1), n, scheme)
    assert (picked == np.arange(n)).all()


def test_the_very_ends_avoid_zero_weights():
    assert invert(np.array([0, 0.1, 0.2, 0, 0]), np.array([0.0, 1.0])).tolist() == [1, 2]


@pytest.mark.parametrize("smoothed", [False, True])
@quick
@given(seed=seeds, shift=st.floats(-1e5, 1e5))
def test_self_normalised_results_ignore_a_constant(smoothed, seed, shift):
    values, log_weight = np.random.default_rng(seed).normal(size=(2, 2, 200))
    log_weight[0, :20] = -np.inf
    a, b = Weighted(log_weight), Weighted(log_weight + shift)
    first, second = (weighted_mean(each, values, smoothed=smoothed) for each in (a, b))
    for key in ("value", "se", "ess", "pareto_k"):
        assert getattr(second, key) == pytest.approx(getattr(first, key), rel=1e-6, abs=1e-8)
    assert first.problems == second.problems
    exact = special.logsumexp(log_weight) - np.log(400)
    assert mean_weight(b).value == pytest.approx(exact + shift, abs=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_rows_are_resampled_apart_and_without_bias(scheme):
    weight = np.tile([[0.0, 1, 0, 2.5, 0.5, 0], [3, 0, 0, 0, 0, 1e-3]], (2000, 1))
    chosen = resample_rows(np.random.default_rng(0), weight, 5, scheme)
    copies = (chosen[..., None] == np.arange(6)).sum(axis=1).reshape(2000, 2, 6)
    share = weight[:2] / weight[:2].sum(axis=1, keepdims=True)
    assert (copies.sum(axis=2) == 5).all()
    assert (abs(copies.mean(axis=0) - 5 * share) <= 4 * np.sqrt(5 * share / 2000)).all()
