import math

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_is as pmis
from pymc_is.core.errors._streaming import RunningMean
from tests.exact import assert_close
from tests.targets import assert_calibrated

SQUARE = [(-1, 1), (-1, 1)]


def bell(x):
    return np.exp(-(x**2).reshape(len(x), -1).sum(axis=1) / 2)


def disc(x):
    return (x**2).sum(axis=1) < 1


@pytest.mark.parametrize(
    ("h", "proposal", "bounds", "exact"),
    [
        (lambda x: np.cos(2 * x) * bell(x), stats.t(4), None, (2 * math.pi) ** 0.5 / math.e**2),
        (np.sin, pm.Uniform.dist(-3, 3), None, 0.0),
        (lambda x: -bell(x), pm.Normal.dist(0, 1.3, shape=2), None, -2 * math.pi),
        (bell, stats.multivariate_t([0, 0]), [(0, np.inf), (-np.inf, np.inf)], math.pi),
        (np.sqrt, stats.norm(0.5), (0, 1), 2 / 3),  # never asked about a negative number
        (lambda k: (-0.5) ** k, stats.geom(0.5, loc=-1), None, 2 / 3),
        (lambda k: k, stats.randint(1, 5), (0.5, 4.5), 10),
    ],
)
def test_integrals(h, proposal, bounds, exact):
    assert_close(pmis.integrate(h, proposal, bounds=bounds, random_seed=1), exact, 0.02)


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_extreme_scales(scale):
    usual = pmis.integrate(bell, stats.t(4), 2000, random_seed=1)
    found = pmis.integrate(lambda x: scale * bell(x), stats.t(4), 2000, random_seed=1)
    assert (found.value / scale, found.se / scale) == pytest.approx((usual.value, usual.se))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(2, 400), st.integers(1, 100), st.floats(-1e6, 1e6))
def test_streamed_moments_equal_those_of_the_whole(n, size, offset):
    terms, mean = offset + np.random.default_rng(n).normal(size=n), RunningMean(n)
    for start in range(0, n, size):
        mean.add(terms[start : start + size])
    assert mean.path[-1] == pytest.approx([n, terms.mean(), stats.sem(terms)], rel=1e-6)


def test_errors_are_calibrated():
    integrals = [pmis.integrate(bell, stats.t(3), 500, random_seed=s) for s in range(60)]
    assert_calibrated(integrals, math.sqrt(2 * math.pi))
    assert_calibrated([pmis.volume(disc, SQUARE, 500, random_seed=s) for s in range(60)], math.pi)


@pytest.mark.parametrize(
    ("h", "proposal", "options", "problem"),
    [
        (bell, stats.norm(0, 1 / 3), {}, "heavy-tailed|terms carry"),
        (bell, stats.norm(), {"draws": np.int8(1)}, "terms carry"),
        (lambda x: x > 50, stats.norm(), {}, "zero at all"),
        (lambda x: (1 - x) ** -0.95, stats.beta(1, 0.05), {}, "rounded onto the edge"),
        (bell, stats.expon(), {"bounds": (-1, 1)}, "does not cover"),
    ],
)
def test_poor_integrals_are_flagged(h, proposal, options, problem):
    with pytest.warns(pmis.ReliabilityWarning, match=problem):
        found = pmis.integrate(h, proposal, random_seed=1, **options)
    assert not found.reliable
    assert found.se > 0


@pytest.mark.parametrize(
    ("inside", "bounds"),
    [
        (lambda x: x < 1, (0, 4)),
        (lambda x: x < 1, [(0, 4)]),
        (lambda x: 1 * (x[:, 0] < 1), np.array([[0, 4]])),
    ],
)
def test_one_axis(inside, bounds):
    assert_close(pmis.volume(inside, bounds, random_seed=1), 1, 0.01)


def test_no_hits_give_an_upper_bound():
    with pytest.warns(pmis.ReliabilityWarning, match="upper bound"):
        found = pmis.volume(lambda x: x[:, 0] > 2, SQUARE, 1000, random_seed=1)
    upper = found.details["upper_bound"]
    assert found.value == 0
    assert (1 - upper / 4) ** 1000 == pytest.approx(0.05)
    assert upper <= found.interval()[1] < 1.3 * upper
    with pytest.raises(ValueError, match="no usable standard error"):
        pmis.required_draws(found, se=0.001)


def test_all_hits_still_have_an_error():
    found = pmis.volume(lambda x: x[:, 0] < 2, SQUARE, 1000, random_seed=1)
    assert found.value == 4
    assert (found.interval()[0] / 4) ** 1000 == pytest.approx(0.025)


@pytest.mark.parametrize(
    "run",
    [lambda f: pmis.integrate(f, stats.norm([0, 0])), lambda f: pmis.volume(f, SQUARE)],
    ids=["integrate", "volume"],
)
@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda x: np.log(x[:, 0]), ValueError, "returned NaN"),
        (lambda x: np.ma.log(x[:, 0]), ValueError, "returned NaN"),
        (lambda x: x[:, 0] / 0, ValueError, "an infinite value"),
        (lambda x: x > 0, ValueError, r"returned shape \(101, 2\)"),
        (lambda x: x[0] > x[1], ValueError, r"returned shape \(2,\)"),
        (lambda x: True, ValueError, r"returned shape \(\)"),
        (lambda x: None, TypeError, "real numbers, not NoneType"),
        (lambda x: 1j * x[:, 0], TypeError, "not complex"),
        (lambda x: 1 if x[:, 0] > 0 else 0, ValueError, "must be vectorised"),
        (3, TypeError, "must be a function"),
    ],
)
def test_bad_functions(run, function, error, message):
    with pytest.raises(error, match=message):
        run(function)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (1, 0)], "axis 1.*reversed"),
        ([(1, 1)], "equal"),
        ([(0, np.nan)], "NaN"),
        ([(0, np.inf)], "must be finite"),
        ([(0, 1e200)] * 2, "beyond floating point"),
        *[(bad, "pair") for bad in ([], 3, [(0, 1, 2)], [(0, 1), (2,)], "ab", {"x": (0, 1)})],
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(ValueError, match=message):
        pmis.volume(disc, bounds)


def test_other_bad_arguments():
    with pytest.raises(ValueError, match="True or False"):
        pmis.volume(bell, SQUARE)
    with pytest.raises(ValueError, match="reversed"):
        pmis.integrate(bell, stats.norm(), bounds=(5, 0))
    with pytest.raises(ValueError, match="2 axes"):
        pmis.integrate(bell, stats.norm(), bounds=SQUARE)
    with pytest.raises(TypeError, match="frozen SciPy"):
        pmis.integrate(bell, "prior")


def test_required_draws_reach_the_wanted_error():
    pilot = pmis.integrate(bell, stats.t(3), 10_000, random_seed=1)
    draws = pmis.required_draws(pilot, se=0.002)
    found = pmis.integrate(bell, stats.t(3), draws, random_seed=2)
    assert found.se == pytest.approx(0.002, rel=0.06)
    assert (
        pmis.required_draws(pmis.Estimate(np.zeros(2), np.array([0.1, 0.3]), draws=10), 0.1) == 90
    )


def test_required_draws_checks_its_pilot():
    with pytest.warns(pmis.ReliabilityWarning, match="Too few"):
        pmis.required_draws(pmis.Estimate(1.0, 0.1, 5.0, ("Too few.",), draws=10), se=0.01)
    with pytest.raises(TypeError, match="must be an Estimate"):
        pmis.required_draws(0.3, se=0.1)
    with pytest.raises(ValueError, match="se must be"):
        pmis.required_draws(pmis.Estimate(1.0, 0.1, draws=10), se=0)
    with pytest.raises(ValueError, match="how many draws"):
        pmis.required_draws(pmis.Estimate(1.0, 0.1), se=1)
