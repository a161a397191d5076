"""Proposals that the user writes down give the exact constants, and gaps are found."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_is.model._compiled import compile_model
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.model.prior._mass import prior_mass
from pymc_is.proposals._custom import CustomProposal
from pymc_is.proposals._declared import declared_proposal
from pymc_is.proposals._distribution import as_distribution
from tests.exact import model_of
from tests.model.helpers import assert_log_normalizer

ordered = pm.distributions.transforms.ordered
COV = np.array([[2.0, 0.5], [0.5, 2.0]])


@restarts_on_mismatch
def propose(model, spec):
    target = compile_model(model)
    return target, declared_proposal(spec, target, np.random.default_rng(0))


def half_gaussian():
    x = pm.HalfFlat("x")
    pm.Potential("q", -(x**2) / 2)


def tail():
    x = pm.Normal("x")
    pm.Potential("cut", pt.where(x > 4, 0.0, -np.inf))


def normal(shape=()):
    return lambda: pm.Normal("x", shape=shape)


class Exponential:
    def __init__(self, normalized=True):
        self.normalized = normalized

    def draw(self, rng, n):
        return {"x": rng.exponential(0.5, n)}

    def logp(self, values):
        return np.where(values["x"] >= 0, np.log(2) * self.normalized - 2 * values["x"], -np.inf)


HALF = np.log(np.pi / 2) / 2
CASES = {
    "pymc": (half_gaussian, lambda: pm.Exponential.dist(2), HALF),
    "scipy": (half_gaussian, lambda: stats.expon(scale=0.5), HALF),
    "scipy new style": (half_gaussian, lambda: stats.Normal(mu=0.5, sigma=1.5), HALF),
    "wider than the support": (half_gaussian, lambda: pm.Normal.dist(0, 2), HALF),
    "shifted": (tail, lambda: 4 + pm.Exponential.dist(4), stats.norm.logsf(4)),
    "scipy shifted": (tail, lambda: stats.expon(4, 0.25), stats.norm.logsf(4)),
    "broadcast": (normal((2, 3)), lambda: pm.Normal.dist(0, 1.2), 0),
    "broadcast a column": (normal((2, 3)), lambda: stats.norm([[0.3], [-0.3]], 1.3), 0),
    "multivariate": (normal(2), lambda: pm.MvNormal.dist([0, 0.2], COV), 0),
    "multivariate rows": (normal((2, 2)), lambda: stats.multivariate_t([0, 0.2], COV, df=5), 0),
    "mixture": (normal(), lambda: pm.NormalMixture.dist([0.5, 0.5], [-1, 1], 1), 0),
    "discrete": (lambda: pm.Poisson("x", 3), lambda: pm.NegativeBinomial.dist(3, 4), 0),
    "scipy discrete": (lambda: pm.Binomial("x", 5, 0.3), lambda: stats.randint(-1, 8), 0),
    "new style discrete": (lambda: pm.Binomial("x", 5, 0.3), lambda: stats.Binomial(n=6, p=0.4), 0),
    "truncated discrete": (
        lambda: pm.DiscreteUniform("x", 2, 5),
        lambda: pm.Truncated.dist(pm.Geometric.dist(0.3), 2, 6),
        0,
    ),
    "table": (
        lambda: pm.Bernoulli("x", 0.3),
        lambda: stats.rv_discrete(values=([0, 1], [0.5, 0.5])),
        0,
    ),
    "counts": (
        lambda: pm.Multinomial("x", 4, [0.2, 0.3, 0.5]),
        lambda: stats.multinomial(4, [0.3, 0.3, 0.4]),
        0,
    ),
    "simplex": (lambda: pm.Dirichlet("x", [2, 3, 4]), lambda: pm.Dirichlet.dist([1, 2, 2]), 0),
    "scipy simplex": (lambda: pm.Dirichlet("x", [2, 3, 4]), lambda: stats.dirichlet([1, 2, 2]), 0),
    "zero sum": (
        lambda: pm.ZeroSumNormal("x", shape=3),
        lambda: pm.ZeroSumNormal.dist(1.5, shape=3),
        0,
    ),
    "angle": (lambda: pm.VonMises("x", 3, 2), lambda: stats.vonmises(1, loc=3), 0),
    "ordered, sorted": (
        lambda: pm.Normal("x", shape=4, transform=ordered),
        lambda: stats.norm(0, 1.3),
        -np.log(24),
    ),
    "ordered, cut": (
        lambda: pm.Normal("x", shape=2, transform=ordered),
        lambda: pm.Normal.dist([-0.5, 0.5], 1.3),
        -np.log(2),
    ),
    "child from its prior": (
        lambda: pm.Bernoulli("y", pm.Uniform("z", 0, pm.Uniform("x")), observed=1),
        lambda: stats.beta(1.5, 1),
        np.log(1 / 4),
    ),
    "bounded by a parent": (
        lambda: pm.Bernoulli("y", pm.Uniform("x", 0, pm.Beta("b", 3, 1)), observed=1),
        lambda: stats.uniform(0, 1),
        np.log(3 / 8),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_dict_gives_the_constant(case):
    build, dist, exact = CASES[case]
    target, proposal = propose(model_of(build), {"x": dist()})
    assert proposal.normalized
    assert proposal.problems == ()
    assert_log_normalizer(target, proposal, exact)


def test_lkj_proposal_is_normalised():
    def covariance(make, *name, eta, rate):
        return make(*name, n=3, eta=eta, sd_dist=pm.Exponential.dist(rate), compute_corr=False)

    model = model_of(lambda: covariance(pm.LKJCholeskyCov, "x", eta=3, rate=1.2))
    target, proposal = propose(model, {"x": covariance(pm.LKJCholeskyCov.dist, eta=2, rate=1)})
    assert_log_normalizer(target, proposal, prior_mass(target).log_mass, n=3000)


@pytest.mark.skipif(pm.__version__.startswith("5"), reason="PyMC 5 has no usable Wishart")
def test_wishart_proposal():
    model = model_of(lambda: pm.Wishart("x", nu=6, V=np.eye(2)))
    assert_log_normalizer(*propose(model, {"x": stats.wishart(4, 1.6 * np.eye(2))}), 0, n=3000)


def test_second_model_with_other_transforms():
    with pm.Model() as model:
        scale = pm.Gamma("scale", 8, 8)
        pm.Normal("x", 0, scale, shape=2, transform=ordered)
        pm.Normal("y", pm.Normal("left_out"), 1, observed=1.0)
    with pm.Model() as second:
        scale = pm.Normal("scale", 1, 0.8, transform=pm.distributions.transforms.log)
        pm.StudentT("x", 5, sigma=scale, shape=2, transform=ordered)
    target, proposal = propose(model, second)
    assert proposal.problems == ()
    assert_log_normalizer(target, proposal, stats.norm(0, 2**0.5).logpdf(1) - np.log(2))


@pytest.mark.parametrize("normalized", [True, False])
def test_own_object(normalized):
    assert isinstance(Exponential(), CustomProposal)
    target, proposal = propose(model_of(half_gaussian), Exponential(normalized))
    assert proposal.normalized is normalized
    assert_log_normalizer(target, proposal, HALF + (0 if normalized else np.log(2)))


def test_own_object_that_looks_up_a_table():
    shares = np.array([0.5, 0.3, 0.2])
    table = Returns(
        lambda rng, n: {"x": rng.choice(3, n, p=shares)}, lambda values: np.log(shares[values["x"]])
    )
    target, proposal = propose(model_of(lambda: pm.Categorical("x", [0.1, 0.2, 0.7])), table)
    assert proposal.problems == ()
    assert_log_normalizer(target, proposal, 0)


def test_density_away_from_the_draws_and_after_pickling():
    target, proposal = propose(model_of(half_gaussian), {"x": pm.Uniform.dist(1.1, 3.1)})
    points = np.log([[0.5], [2.0], [4.0]])
    for each in (proposal, cloudpickle.loads(cloudpickle.dumps(proposal))):
        density = each.log_density(points, target.terms(points))
        np.testing.assert_allclose(density, [-np.inf, np.log(2 / 2), -np.inf], atol=1e-12)


def test_draws_outside_keep_their_values():
    _, proposal = propose(model_of(half_gaussian), {"x": stats.norm()})
    points, values = proposal.draw(np.random.default_rng(1), 100)
    np.testing.assert_array_equal(np.isnan(points[:, 0]), values["x"] < 0)


@pytest.mark.parametrize(
    ("build", "dist", "flagged"),
    [
        (normal(), lambda: pm.Exponential.dist(1), True),
        (normal(), lambda: stats.uniform(-3, 6), True),
        (normal(), lambda: stats.uniform(-9, 18), False),
        (normal(5), lambda: stats.uniform([-9, -9, -1, -9, -9], 18), True),
        (half_gaussian, lambda: pm.Uniform.dist(0.05, 10), True),
        (tail, lambda: 4.1 + pm.Exponential.dist(4), True),
        (lambda: pm.Poisson("x", 3), lambda: pm.Geometric.dist(0.3), True),
        (lambda: pm.Poisson("x", 3), lambda: stats.binom(7, 0.4), True),
        (lambda: pm.NormalMixture("x", [0.5, 0.5], [-20, 20], 1), lambda: stats.gamma(20), True),
    ],
)
def test_gap_is_flagged_only_if_it_holds_mass(build, dist, flagged):
    problems = propose(model_of(build), {"x": dist()})[1].problems
    assert [("'x'" in text and "support" in text) for text in problems] == [True] * flagged


def test_gaps_of_models_and_objects():
    model = model_of(normal())
    assert propose(model, model_of(lambda: pm.HalfNormal("x", 2)))[1].problems
    assert propose(model, Exponential())[1].problems


@pytest.fixture(scope="module")
def varied():
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        pm.Normal("v", shape=3)
        pm.Poisson("k", 2)
        pm.Dirichlet("p", np.ones(3))
        pm.Deterministic("twice", 2 * sigma)
        pm.Normal("y", 0, sigma, observed=1.0)
    return model


class Returns:
    normalized = True

    def __init__(self, draw, logp=lambda values: np.zeros(len(next(iter(values.values()))))):
        self.draw, self.logp = draw, logp


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (lambda m: {"sigm": stats.expon()}, "'sigm'.*Did you mean 'sigma'"),
        (lambda m: {"sigma_log__": stats.norm()}, "Propose 'sigma', on its own scale"),
        (lambda m: {"twice": stats.expon()}, "'twice', which is a Deterministic"),
        (lambda m: {"y": stats.norm()}, "'y', which is observed"),
        (lambda m: {"v": pm.Normal.dist(shape=2)}, r"'v' has shape \(2,\).*\(3,\)"),
        (lambda m: {"sigma": stats.expon([0, 0])}, "'sigma' has shape"),
        (lambda m: {"sigma": pm.Poisson.dist(1)}, "is discrete, but the variable is continuous"),
        (lambda m: {"k": stats.expon()}, "is continuous, but the variable is discrete"),
        (lambda m: {"v": stats.norm}, "not a frozen distribution"),
        (lambda m: {"v": stats.multivariate_normal}, "not a frozen distribution"),
        (lambda m: {"v": stats.Normal}, "not a frozen distribution"),
        (lambda m: {"v": pm.Normal}, r"pm.Normal.dist\("),
        (lambda m: {"v": 1.5}, "not float"),
        (lambda m: {"v": m["sigma"]}, "is the model variable 'sigma'"),
        (lambda m: {"v": pm.Normal.dist(0, m["sigma"])}, "depends on the model variable"),
        (lambda m: {"v": pm.Normal.dist(pm.Normal.dist())}, "random parameter"),
        (lambda m: {"v": pm.CAR.dist(np.zeros(3), 1 - np.eye(3), 0.5, 1)}, "do not follow"),
        (lambda m: {"v": pm.Flat.dist()}, "is Flat"),
        (lambda m: {"v": pm.Normal.dist(0, -1)}, "invalid parameters"),
        (lambda m: {"v": stats.norm(0, -1)}, "invalid parameters"),
        (lambda m: {"v": pm.Censored.dist(pm.Normal.dist(), 0, 1)}, "single values"),
        (lambda m: {"p": stats.uniform()}, "fills its space, but the variable lies on a simplex"),
        (lambda m: {"v": stats.dirichlet([1, 1, 1])}, "lies on a simplex, but the variable fills"),
        (
            lambda m: {"v": stats.multivariate_normal(cov=np.ones((3, 3)), allow_singular=True)},
            "singular",
        ),
        (lambda m: stats.norm(), "Pass a dict"),
        (lambda m: pm.Normal.dist(), "Pass a dict"),
        (lambda m: m, "observed variable or Potential, 'y'"),
        (lambda m: model_of(lambda: pm.Normal("w")), "'w', which is not a free variable"),
        (lambda m: model_of(lambda: pm.Normal("v")), "'v' has shape"),
        (lambda m: model_of(lambda: pm.HalfFlat("sigma")), "proposal model 'sigma' is improper"),
        (lambda m: model_of(lambda: pm.Beta("p", 1, 1, shape=3)), "lies on a simplex"),
        (
            lambda m: model_of(lambda: pm.Deterministic("sigma", pm.HalfNormal("z"))),
            "'sigma' is a Deterministic",
        ),
        (lambda m: Returns(lambda rng, n: rng.random(n)), "must return a dict"),
        (lambda m: Returns(lambda rng, n: {"v": rng.random((3, n))}), "have shape"),
        (lambda m: Returns(lambda rng, n: {"k": rng.random(n)}), "variable is discrete"),
        (lambda m: Returns(lambda rng, n: {"sigma": rng.poisson(3, n)}), "variable is continuous"),
        (lambda m: Returns(lambda rng, n: {"p": rng.random((n, 3))}), "lies on a simplex"),
        (lambda m: Returns(lambda rng, n: {"sigma": rng.random(n)}, None), "lacks `logp`"),
        (
            lambda m: Returns(lambda rng, n: {"v": rng.random((n, 3))}, lambda x: x["v"]),
            "one number for each",
        ),
        (
            lambda m: Returns(lambda r, n: {"sigma": r.random(n)}, lambda x: np.log(-x["sigma"])),
            "its own draws",
        ),
    ],
)
def test_errors_name_the_cause(varied, spec, message):
    with pytest.raises((TypeError, ValueError), match=message):
        propose(varied, spec(varied))


def test_flat_variable_must_not_be_left_out():
    with pytest.raises(ValueError, match="'free' has an improper"):
        propose(model_of(lambda: (pm.Normal("x"), pm.Flat("free"))), {"x": stats.norm()})


@pytest.mark.parametrize(
    "dist",
    [lambda: pm.Uniform.dist([1, 2], 4), lambda: stats.uniform([1, 2], [3, 2])],
)
def test_distribution_interface(dist):
    wrapped = as_distribution(dist())
    assert (wrapped.shape, wrapped.discrete) == ((2,), False)
    np.testing.assert_allclose(wrapped.support, [[1, 2], [4, 4]])
    assert wrapped.draw(np.random.default_rng(0), 1).shape == (1, 2)
    np.testing.assert_allclose(wrapped.logp(np.array([[3.0, 3], [3, 1]])), [-np.log(6), -np.inf])
