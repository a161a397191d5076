import numpy as np
import pytest
from scipy import stats

from pymc_is.core.mixtures._categorical import fit_categorical
from pymc_is.core.mixtures._covariance import (
    LowRank,
    diagonal,
    shape_from_points,
    shape_from_scores,
)
from pymc_is.core.mixtures._noncentring import CENTRED, GroupMeans, Noncentring, fit_noncentring
from pymc_is.core.mixtures._student_t import Component, StudentTMixture

MEANS = GroupMeans(np.array([1]), np.array([[0, 0, 0.4]]))
NONCENTRING = Noncentring(
    np.array([0]), np.array([[0, 0.5, -0.3]]), np.array([0.1, 0.2, 0]), np.full(1, 4), MEANS
)


def mixture(noncentring=CENTRED):
    axis = np.array([[0.6], [0.8], [0.0]])
    components = (
        Component(np.zeros(3), diagonal(np.array([1.0, 2.0, 1.5]))),
        Component(np.ones(3), LowRank(np.full(3, 0.7), axis, np.array([2.0]))),
    )
    return StudentTMixture(
        components, np.array([0.7, 0.3]), 6.0, np.zeros(3, dtype=bool), noncentring
    )


@pytest.mark.parametrize("draw", ["draw", "draw_qmc"])
@pytest.mark.parametrize("noncentring", [CENTRED, NONCENTRING])
def test_a_mixture_has_the_density_of_its_draws(draw, noncentring):
    source = mixture(noncentring)
    points = getattr(source, draw)(np.random.default_rng(1), 50_000).points
    weight = np.exp(stats.norm.logpdf(points).sum(axis=1) - source.log_density(points))
    assert abs(weight.mean() - 1) < 4 * stats.sem(weight) < 0.03


def test_the_force_follows_the_gradient():
    source, points = mixture(NONCENTRING), np.random.default_rng(2).normal(size=(20, 3))
    steps = 1e-3 * np.eye(3)  # non-centring rounds to single precision
    slope = [source.log_density(points + h) - source.log_density(points - h) for h in steps]
    # The gradient leaves out the components' small, heavier tail.
    np.testing.assert_allclose(source.grad_log_density(points), np.array(slope).T / 2e-3, atol=0.1)


def test_a_table_sums_to_one_and_draws_by_its_density():
    rng = np.random.default_rng(3)
    table = fit_categorical(rng.poisson(6, (40, 1)).astype(float), np.full(40, 1 / 40), 40)
    grid = np.arange(-20_000.0, 20_000)[:, None]
    probability = np.exp(table.log_density(grid))
    assert probability.sum() == pytest.approx(1, abs=1e-5)
    counts = (table.draw(rng, 50_000)[:, 0] == grid[19_995:20_020]).sum(axis=1)
    expected = 50_000 * probability[19_995:20_020]
    assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected)).all()


def test_scores_give_a_normal_shape_exactly_whatever_the_scales():
    rng = np.random.default_rng(4)
    root = (np.eye(8) + 0.3 * rng.normal(size=(8, 8))) * np.logspace(-6, 6, 8)
    noise = rng.normal(size=(30, 8))
    score = -noise @ np.linalg.inv(root).T
    shape = shape_from_scores(noise @ root, score, np.full(30, 1 / 30), np.zeros(8))
    white = shape.whiten(root)
    np.testing.assert_allclose(white @ white.T, np.eye(8), atol=1e-5)
    assert shape.log_det == pytest.approx(np.linalg.slogdet(root)[1], abs=1e-5)


def test_a_shape_in_high_dimensions_is_low_rank_and_finds_the_common_factor():
    rng = np.random.default_rng(5)
    points = rng.normal(size=(400, 600)) + rng.normal(size=(400, 1))
    shape = shape_from_points(points, np.full(400, 1 / 400), 400, np.zeros(600))
    assert shape.axes.shape == (600, 1)
    assert abs(shape.axes.sum()) / np.sqrt(600) > 0.99


def test_noncentring_finds_the_funnel_and_leaves_a_normal_alone():
    rng, weight = np.random.default_rng(6), np.full(500, 1 / 500)
    noise, groups, free = rng.normal(size=(500, 31)), np.r_[0, np.ones(30)], np.ones(31, dtype=bool)
    assert not fit_noncentring(noise, -noise, weight, groups, free)
    spread = np.exp(0.5 * noise[:, :1])
    points = np.c_[noise[:, 0], noise[:, 1:] * spread]
    scale_score = -noise[:, 0] + 0.5 * (noise[:, 1:] ** 2 - 1).sum(axis=1)
    noncentring = fit_noncentring(
        points, np.c_[scale_score, -noise[:, 1:] / spread], weight, groups, free
    )
    assert noncentring.log_scales.tolist() == [0]
    np.testing.assert_allclose(noncentring.slopes[0, 1:], 0.5, atol=4 / np.sqrt(60 * 500))
    np.testing.assert_allclose(noncentring.inverse(noncentring.forward(points)), points, atol=1e-12)
