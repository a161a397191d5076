"""Changes of coordinates, and the proposals made from them, have the densities that they claim."""

import numpy as np
import pytest
from scipy import stats

from pymc_is.core.errors._streaming import WeightMoments
from pymc_is.core.mixtures._covariance import shape_from_points
from pymc_is.core.mixtures._transport import CholeskyRow, Transported
from pymc_is.core.proposals._axis_tails import AxisTails
from pymc_is.core.proposals._gaussianization import _fitted_splines

SKEWED = np.log(np.random.default_rng(0).gamma([1, 2, 9], size=(4000, 3))).cumsum(axis=1)
WEIGHT = np.full(len(SKEWED), 1 / len(SKEWED))
SPLINES = _fitted_splines(SKEWED, WEIGHT)


@pytest.mark.parametrize("bijection", [SPLINES, CholeskyRow(slice(0, 2), 2)])
def test_inverse_and_jacobian(bijection):
    scores = 2.5 * np.random.default_rng(1).normal(size=(50, 3))
    back, log_volume = bijection.forward(bijection.inverse(scores))
    np.testing.assert_allclose(back, scores, atol=1e-9)
    steps = 1e-6 * np.eye(3)
    slopes = [bijection.inverse(scores + h) - bijection.inverse(scores - h) for h in steps]
    exact = np.linalg.slogdet(np.stack(slopes, axis=1) / 2e-6)[1]
    np.testing.assert_allclose(log_volume, exact, atol=1e-4)


def test_splines_remove_skewness():
    assert stats.skew(SKEWED)[0] < -1
    skewness = stats.skew(SPLINES.forward(SKEWED)[0])
    np.testing.assert_allclose(skewness, 0, atol=4 * (6 / len(SKEWED)) ** 0.5)


@pytest.mark.parametrize("maps", [(), (SPLINES,)])
def test_axis_tails_integrate_a_density_to_one(maps):
    points = maps[0].forward(SKEWED)[0] if maps else SKEWED
    mean = points.mean(axis=0)
    shape = shape_from_points(points - mean, WEIGHT, len(points), np.full(3, 1e-12))
    proposal = Transported(AxisTails(mean, shape), maps)
    drawn = proposal.draw(np.random.default_rng(2), 500_000).points
    target = stats.multivariate_normal(np.median(SKEWED, axis=0), np.cov(SKEWED.T) / 4)
    weight = np.exp(target.logpdf(drawn) - proposal.log_density(drawn, None))
    assert abs(weight.mean() - 1) < 4 * stats.sem(weight) < 0.04


def test_moments_of_weights_do_not_depend_on_their_size():
    logs, errors = np.random.default_rng(3).integers(-8, 8, 2000) / 64, []
    for shift in (0, -(2.0**42)):
        moments = WeightMoments(logs[:900] + shift)
        moments.absorb(WeightMoments(logs[900:] + shift))
        errors.append(moments.estimate().se)
    np.testing.assert_allclose(errors, stats.sem(np.exp(logs)) / np.exp(logs).mean())
