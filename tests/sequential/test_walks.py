import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_is as pmis
from pymc_is.sequential.walks import _lattice, _walk
from tests.exact import assert_close
from tests.sequential.exact import enumerate_walks, run, run_small

PROPOSALS = ["guided", "look-ahead", "non-reversing", "free"]
MODES = ["never", "always", "adaptive"]
# Counts and summed squared extensions, from OEIS A001411, A078797, A001412 and A118313.
EXACT = {
    (5, 2): (284, 2716),
    (10, 2): (44_100, 1_157_296),
    (20, 2): (897_697_164, 64_702_914_336),
    (12, 3): (198_842_742, 4_166_321_184),
    (36, 3): (2_941_370_856_334_701_726_560_670, 230_547_785_968_352_575_619_933_376),
}


def assert_exact(idata, steps, dim):
    count, squares = EXACT[steps, dim]
    assert_close(pmis.log_normalizer(idata), math.log(count))
    assert_close(pmis.expectation(idata, "squared_extension"), squares / count)


@pytest.mark.parametrize("resample", MODES)
@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.parametrize(("steps", "dim"), [(10, 2), (12, 3)])
def test_counts_and_extensions(steps, dim, proposal, resample):
    walk = pmis.SelfAvoidingWalk(steps, dim, proposal=proposal)
    assert_exact(run(walk, 4000, resample=resample), steps, dim)


@pytest.mark.parametrize("resample", MODES)
@pytest.mark.parametrize(("steps", "dim"), [(5, 2), (20, 2), (36, 3)])
def test_other_lengths(steps, dim, resample):
    assert_exact(run(pmis.SelfAvoidingWalk(steps, dim), 4000, resample=resample), steps, dim)


def test_79_steps_within_a_percent():
    estimate = pmis.log_evidence(run(pmis.SelfAvoidingWalk(79), 50_000, paths=False))
    assert_close(estimate, 78.307177)
    assert estimate.se < 0.01


def test_trapped_walks_stay_in_the_denominator():
    idata = run(pmis.SelfAvoidingWalk(19, proposal="non-reversing"), 5000, resample="never")
    success = 335_116_620 / (4 * 3**18)
    alive = np.isfinite(idata.particle_stats["log_weight"].values)
    assert abs(alive.mean() - success) < 4 * math.sqrt(success * (1 - success) / alive.size)
    assert pmis.log_normalizer(idata).value == pytest.approx(math.log(alive.mean() * 4 * 3**18))


def test_roulette_kills_walks_without_bias():
    walk = pmis.SelfAvoidingWalk(20, proposal="look-ahead")
    plain, killed = (run(walk, 10_000, resample="never", kill_below=k) for k in (None, 0.9))
    assert_exact(killed, 20, 2)
    dead = [np.isinf(idata.particle_stats["log_weight"].values).mean() for idata in (plain, killed)]
    assert dead[1] > dead[0] + 0.1


@pytest.mark.parametrize("dim", [2, 3])
def test_the_guided_proposal_weights_every_walk_equally(dim):
    walks = enumerate_walks({2: 5, 3: 3}[dim], dim)
    idata = run(pmis.SelfAvoidingWalk(walks.shape[1] - 1, dim), 20_000, chains=1, resample="never")
    paths = idata.particles["path"].values[0]
    found, which, hits = np.unique(paths, axis=0, return_inverse=True, return_counts=True)
    np.testing.assert_array_equal(found, np.unique(walks, axis=0))
    mass = np.bincount(which.ravel(), np.exp(idata.particle_stats["log_weight"].values[0])) / 20_000
    assert (np.abs(mass - 1) < 5 / np.sqrt(hits)).all()


def test_every_length_is_reported_on_the_way():
    idata = run(pmis.SelfAvoidingWalk(40, proposal="look-ahead"), 5000)
    means = pmis.filtered_mean(idata, "squared_extension")
    np.testing.assert_array_equal(idata.stages["step"][0], np.arange(1, 41))
    np.testing.assert_array_equal(idata.filtered["step"], np.arange(1, 41))
    assert means.value[-1] == pytest.approx(pmis.expectation(idata, "squared_extension").value)
    for steps in (5, 10, 20):
        count, squares = EXACT[steps, 2]
        assert abs(means.value[steps - 1] - squares / count) < 4 * means.se[steps - 1]
        running = np.exp(idata.stages["log_normalizer"].values[:, steps - 1]).mean()
        assert running == pytest.approx(count, rel=4 * pmis.log_normalizer(idata).se)


def assert_self_avoiding(idata):
    alive = np.isfinite(idata.particle_stats["log_weight"].values)
    paths = idata.particles["path"].values.astype(np.int64)
    squares = idata.particles["squared_extension"].values
    np.testing.assert_array_equal(np.square(paths[:, :, -1]).sum(axis=-1), squares)
    assert not paths[:, :, 0].any()
    assert (np.abs(np.diff(paths[alive], axis=1)).sum(axis=-1) == 1).all()
    codes = np.sort(paths[alive] @ 100_000 ** np.arange(paths.shape[-1]), axis=1)
    assert np.diff(codes, axis=1).all()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.integers(1, 150),
    st.sampled_from([2, 3]),
    st.sampled_from(PROPOSALS),
    st.sampled_from(MODES[1:]),
    st.sampled_from([None, 0.5]),
)
def test_paths_rebuilt_from_ancestry_are_self_avoiding(steps, dim, proposal, resample, kill):
    walk = pmis.SelfAvoidingWalk(steps, dim, proposal=proposal)
    assert_self_avoiding(run_small(walk, 60, chains=2, resample=resample, kill_below=kill))


@pytest.mark.parametrize("dim", [2, 3])
def test_collisions_of_hashes_and_split_calls_change_nothing(dim, monkeypatch):
    walk = pmis.SelfAvoidingWalk(100, dim)
    usual = run_small(walk, 200, resample="always")
    crowded = _lattice.build_lattice(100, dim, "guided")._replace(slots=128)
    monkeypatch.setattr(_walk, "build_lattice", lambda *args: crowded)
    monkeypatch.setattr(_walk, "_STEPS_IN_A_CALL", 1000)
    other = run_small(walk, 200, resample="always")
    np.testing.assert_array_equal(other.particles["path"], usual.particles["path"])


@pytest.mark.parametrize("dim", [2, 3])
def test_no_score_spills_into_the_next_direction(dim):
    lattice = _lattice.build_lattice(10, dim, "guided")
    bits = _lattice.PACKED_BITS // (2 * dim)

    def unpack(packed):
        return (packed[..., None] >> bits * np.arange(2 * dim)) % 2**bits

    full_window = unpack(lattice.score.reshape(-1, 2**_lattice.CHUNK_BITS)[:, -1]).sum(axis=0)
    push = unpack(lattice.push).max()
    assert (push + 1) << _lattice.LEAN_BITS <= 2**bits
    assert full_window.max() + (push << _lattice.FLAG_BITS) < min(2**bits, _lattice.SCORES)


@pytest.mark.parametrize("steps", [150, 250])
def test_long_walks(steps):
    idata = run(pmis.SelfAvoidingWalk(steps), 500)
    assert_self_avoiding(idata)
    # The count is close to A mu**n n**(11/32); the exact one at 79 steps fixes A to about 1%.
    expected = 78.307177 + (steps - 79) * math.log(2.6381585) + 11 / 32 * math.log(steps / 79)
    estimate = pmis.log_normalizer(idata)
    assert abs(estimate.value - expected) < 4 * estimate.se + 0.01


def test_a_thousand_steps_show_the_exponent():
    idata = run(pmis.SelfAvoidingWalk(1000), 2500)
    assert idata.particles["path"].nbytes < 50e6
    means = pmis.filtered_mean(idata, "squared_extension").value
    lengths = np.geomspace(30, 1000, 20).astype(int)
    assert np.polyfit(np.log(lengths), np.log(means[lengths - 1]), 1)[0] == pytest.approx(
        1.5, abs=0.05
    )


def test_extinction_names_the_step():
    walk = pmis.SelfAvoidingWalk(200, proposal="free")
    with pytest.raises(ValueError, match=r"Every particle died at step [12]?\d or before"):
        run_small(walk, 50, resample="never")


def test_a_request_too_large_is_refused_with_the_way_out():
    with pytest.raises(MemoryError, match=r"GB.*paths=False"):
        run(pmis.SelfAvoidingWalk(200_000), 1_000_000)
    with pytest.raises(MemoryError, match="fewer draws"):
        run(pmis.SelfAvoidingWalk(10), 10**13, paths=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 0}, "steps must be at least 1"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"steps": 10**6}, "at most 200,000"),
        ({"steps": 5, "dim": 4}, "dim must be 2 or 3"),
        ({"steps": 5, "proposal": "pivot"}, "'look-ahead'"),
    ],
)
def test_bad_walks(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pmis.SelfAvoidingWalk(**arguments)


def test_one_walk_of_one_step_from_numpy_integers():
    idata = run_small(pmis.SelfAvoidingWalk(np.int8(1), np.int64(3)), np.int32(1), chains=1)
    assert pmis.log_normalizer(idata).value == pytest.approx(math.log(6))
    assert idata.posterior["path"].dims == ("chain", "draw", "site", "axis")
