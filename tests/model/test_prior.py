"""The prior proposal's density is that of its draws, whatever PyMC's forward draws do."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms as tr
from scipy import special, stats

from pymc_is.model._compiled import compile_model
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.proposals._prior import prior_proposal
from tests.exact import model_of
from tests.model.helpers import assert_log_normalizer

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
ONE_DATUM = stats.norm(0, np.sqrt(2)).logpdf(1)
RING = np.roll(np.eye(4, dtype=int), 1, axis=0) + np.roll(np.eye(4, dtype=int), -1, axis=0)


def prior_of(build, strict=True):
    target = compile_model(model_of(build), "numpy")
    return target, prior_proposal(target, strict=strict)


def partly_observed():
    x = pm.Normal("x")
    pm.MvNormal("y", pt.stack([x, x]), [[1, 0.5], [0.5, 1]], observed=np.array([1, np.nan]))


def missing_counts():
    data = np.ma.masked_equal([[2, -1, -1], [-1, 1, 3], [0, 0, 5]], -1)
    pm.Multinomial("y", 5, [0.2, 0.3, 0.5], observed=data)


def child_of_data():
    y = pm.Normal("y", 0, 1, observed=3.0)
    pm.Normal("z", pm.Normal("x", y, 1), 1, observed=4.0)


def unnormalised_counts():
    def logp(value):
        return pt.where((value >= 0) & (value <= 1), value * np.log(2), -np.inf)

    pm.CustomDist("x", logp=logp, dtype="int64", shape=4)


CASES = {
    "initval": (lambda: pm.Normal("y", pm.Normal("x", initval=3.0), observed=1.0), ONE_DATUM, ()),
    "no free variables": (lambda: pm.Normal("y", observed=6.0), stats.norm.logpdf(6), ()),
    "imputed": (
        lambda: pm.Normal("y", pm.Normal("x"), observed=np.array([1, np.nan])),
        ONE_DATUM,
        (),
    ),
    "imputed mixture": (
        lambda: pm.NormalMixture("y", [0.5, 0.5], [0, 2], observed=np.array([1, np.nan])),
        stats.norm.logpdf(1),
        (),
    ),
    "partly observed": (partly_observed, ONE_DATUM, ("y_unobserved",)),
    "missing counts": (
        missing_counts,
        stats.binom(5, 0.2).logpmf(2)
        + stats.multinomial(5, [0.2, 0.3, 0.5]).logpmf([[1, 1, 3], [0, 0, 5]]).sum(),
        ("y_unobserved",),
    ),
    "child of data": (child_of_data, stats.norm.logpdf(3) + ONE_DATUM, ()),
    "child of a sorted variable": (
        lambda: pm.Normal(
            "y",
            pm.Normal("z", pm.Normal("x", shape=2, transform=tr.ordered).mean(), 0.5**0.5),
            observed=1.0,
        ),
        ONE_DATUM - np.log(2),
        (),
    ),
    "child of a fallback": (
        lambda: pm.Bernoulli(
            "y",
            pm.Uniform("z", 0, pm.Normal("x", -3, transform=tr.Interval(0.5, 0.5001))),
            observed=1,
        ),
        stats.norm.logpdf(3.50005) + np.log(0.0001 * 0.250025),
        ("x",),
    ),
    "beta with small shapes": (
        lambda: pm.Bernoulli("y", pm.Beta("x", 0.02, 0.06), observed=1),
        -np.log(4),
        (),
    ),
    "vague gamma": (
        lambda: pm.Poisson("y", pm.Gamma("x", 0.001, 0.002), observed=0),
        0.001 * np.log(0.002 / 1.002),
        (),
    ),
    "sparse Dirichlet": (
        lambda: pm.Categorical("y", pm.Dirichlet("x", [0.001, 0.002, 0.001]), observed=0),
        -np.log(4),
        (),
    ),
    "draws that round to a bound": (lambda: pm.Kumaraswamy("x", 1, 0.1), 0, ("x",)),
    "discrete without draws": (unnormalised_counts, 4 * np.log(3), ("x",)),
    "hidden bounds": (
        lambda: pm.CustomDist("x", logp=lambda x: pt.where(abs(x) < 0.1, 0, -np.inf), shape=3),
        3 * np.log(0.2),
        ("x",),
    ),
}


@pytest.mark.parametrize("case", CASES)
@restarts_on_mismatch
def test_mean_weight_is_the_constant(case):
    build, exact, fallbacks = CASES[case]
    target, proposal = prior_of(build)
    assert proposal.fallbacks == fallbacks
    assert_log_normalizer(target, proposal, exact, n=40_000)


@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.CAR("x", np.arange(4.0), RING, 0.8, 2.0),
        lambda: pm.ICAR("x", RING, sigma=2),
        lambda: pm.Gamma("x", [0.01, 0.3], 5),
        lambda: pm.InverseGamma("x", 0.1, [2, 5]),
        lambda: pm.Beta("x", 0.2, pm.Gamma("b", 5, 5), shape=2),
        lambda: pm.Dirichlet("x", [0.1, 0.5, 2], shape=(2, 3)),
        lambda: pm.LKJCorr("x", n=4, eta=4),
        lambda: pm.LKJCholeskyCov("x", n=3, eta=2, sd_dist=pm.Gamma.dist(3, 1)),
        lambda: pm.Normal("x", shape=3, transform=tr.ordered),
    ],
)
def test_draws_follow_the_term(build):
    """Stein's identity: the mean of x_i times the score along j is minus the identity."""
    target, proposal = prior_of(build)
    assert proposal.fallbacks == ()
    points = proposal.draw(np.random.default_rng(1), 3000).points
    score = target.gradient(points, proposal.coefficients)[1]
    products = (points - points.mean(axis=0))[:, :, None] * score[:, None, :]
    error = products.std(axis=0) / np.sqrt(len(points))
    assert (abs(products.mean(axis=0) + np.eye(target.size)) < 5 * error).all()


def flat():
    x = pm.HalfFlat("x")
    pm.Potential("q", 3 * pt.log(x) - x / 2)


def test_flat_variable():
    with pytest.raises(ValueError, match="'x' has an improper"):
        prior_of(flat)
    target, proposal = prior_of(flat, strict=False)
    assert proposal.fallbacks == ("x",)
    assert_log_normalizer(target, proposal, special.gammaln(4) + 4 * np.log(2))


def test_the_gradient_of_a_fallback():
    target, proposal = prior_of(flat, strict=False)
    x, step = np.array([[-3.0], [0.5]]), 1e-6
    up, down = (proposal.log_density(x + h, target.terms(x)) for h in (step, -step))
    np.testing.assert_allclose(
        proposal.grad_log_density(x)[:, 0], (up - down) / (2 * step), rtol=1e-6
    )


def test_density_ignores_the_likelihood_and_is_never_nan():
    _, proposal = prior_of(lambda: pm.Normal("y", pm.Normal("x"), observed=1.0))
    terms = np.array([[-1, -np.inf], [-2, np.nan], [np.nan, 0]])
    np.testing.assert_array_equal(proposal.log_density(np.zeros((3, 1)), terms), [-1, -2, -np.inf])
