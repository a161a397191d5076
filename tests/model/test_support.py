"""A variable has density on its support and nowhere else, or else is refused by name."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms as tr
from pymc.distributions.dist_math import check_parameters
from scipy import stats

from pymc_is.model._compiled import compile_model
from pymc_is.model.prior._mass import prior_mass
from pymc_is.proposals._prior import prior_proposal
from tests.exact import model_of
from tests.model.helpers import assert_log_normalizer

WEIGHTS = np.array([0.05, 0.1, 0.2, 0.3, 0.35])
TABLE = pt.constant(WEIGHTS)
FROM_ZERO = dict(enumerate(WEIGHTS))
WRAPPED = {k: WEIGHTS[k] for k in range(-2, 3)}


def probabilities(build, values):
    target = compile_model(model_of(build), "numpy")
    points = np.array(list(product(values, repeat=target.size)), dtype=float)
    return points.astype(int), np.exp(target.terms(points).sum(axis=1))


def counts(logp, **options):
    return lambda: pm.CustomDist("x", logp=logp, dtype="int64", **options)


def mixture():
    table = pm.CustomDist.dist(logp=lambda k: pt.log(TABLE[k]), dtype="int64")
    pm.Mixture("x", [0.5, 0.5], [table, pm.DiscreteUniform.dist(-2, -1)])


LOOKUPS = {
    "plain": (counts(lambda k: pt.log(TABLE[k])), FROM_ZERO),
    "one-hot": (counts(lambda k: pt.log(pt.zeros(5)[k].set(1) @ TABLE)), FROM_ZERO),
    "bounded above": (counts(lambda k: pt.where(k < 5, pt.log(TABLE[k]), -np.inf)), FROM_ZERO),
    "shifted": (counts(lambda k: pt.log(TABLE[k + 2])), {k - 2: p for k, p in FROM_ZERO.items()}),
    "a table for each sign": (
        counts(lambda k: pt.log(pt.where(k < 0, TABLE[-k - 1], TABLE[k]))),
        FROM_ZERO | {-k - 1: p for k, p in FROM_ZERO.items()},
    ),
    "own switch": (counts(lambda k: pt.where(abs(k) < 3, pt.log(TABLE[k]), -np.inf)), WRAPPED),
    "own check": (counts(lambda k: check_parameters(pt.log(TABLE[k]), abs(k) < 3)), WRAPPED),
    "mixture": (mixture, {k: p / 2 for k, p in FROM_ZERO.items()} | {-2: 0.25, -1: 0.25}),
    "bool": (
        lambda: pm.CustomDist("x", logp=lambda k: pt.log(pt.where(k, 0.3, 0.7)), dtype="bool"),
        {0: 0.7, 1: 0.3},
    ),
}


@pytest.mark.parametrize("case", LOOKUPS)
def test_an_index_stays_on_its_table(case):
    build, exact = LOOKUPS[case]
    points, found = probabilities(build, range(-7, 7))
    expected = [exact.get(k, 0) for k in points[:, 0]]
    np.testing.assert_allclose(np.nan_to_num(found), expected, rtol=1e-6)


def test_an_index_inside_a_scan():
    def logp(value):
        return pytensor.scan(lambda k: pt.log(TABLE[k]), sequences=[value], return_updates=False)

    points, found = probabilities(counts(logp, shape=2), range(-5, 5))
    np.testing.assert_allclose(found, WEIGHTS[points].prod(axis=1) * (points >= 0).all(axis=1))


@pytest.mark.parametrize(("lags", "shape"), [(1, (3,)), (2, (4,)), (1, (2, 2))])
def test_markov_chain_has_its_own_states_only(lags, shape):
    extras = pytest.importorskip("pymc_extras.distributions")
    moves = np.random.default_rng(0).dirichlet([2, 2], (2,) * lags)

    def build():
        first = pm.Categorical.dist([0.4, 0.6])
        return extras.DiscreteMarkovChain("x", P=moves, n_lags=lags, init_dist=first, shape=shape)

    points, found = probabilities(build, range(-2, 3))
    assert ((found > 0) == np.isin(points, [0, 1]).all(axis=1)).all()
    assert found.sum() == pytest.approx(1)
    target = compile_model(model_of(build), "numpy")
    assert prior_mass(target)[:4] == (0, None, (), None)
    draws = prior_proposal(target).draw(np.random.default_rng(1), 4000)
    seen = (draws.points[:, None] == points[found > 0]).all(axis=2).sum(axis=0)
    assert stats.chisquare(seen, 4000 * found[found > 0] / found.sum()).pvalue > 1e-4


def test_a_density_that_overflows_gains_no_mass():
    skewed = pm.SkewStudentT.dist(a=2, b=3)
    target = compile_model(model_of(lambda: pm.Truncated("x", skewed, lower=0)), "numpy")
    grid = np.arange(-30, 800, 0.05)
    assert np.nansum(np.exp(target.terms(grid[:, None]))) * 0.05 == pytest.approx(1)


def derived(draw):
    return lambda: pm.CustomDist("x", dist=lambda size: draw())


NORMAL = stats.norm()
DENSITIES = {
    "max": (
        derived(lambda: pm.Normal.dist(size=4).max()),
        lambda x: 4 * NORMAL.pdf(x) * NORMAL.cdf(x) ** 3,
    ),
    "min": (derived(lambda: pm.Exponential.dist(1, size=3).min()), stats.expon(0, 1 / 3).pdf),
    "abs": (derived(lambda: abs(pm.Normal.dist())), stats.halfnorm.pdf),
    "clip at the support": (derived(lambda: pm.Beta.dist(2, 3).clip(0, 1)), stats.beta(2, 3).pdf),
    "clip far away": (derived(lambda: pm.Normal.dist().clip(-40, 40)), NORMAL.pdf),
    "censored outside": (lambda: pm.Censored("x", pm.HalfNormal.dist(), -1), stats.halfnorm.pdf),
    "bounded components": (
        lambda: pm.Mixture("x", [0.5, 0.5], pm.Uniform.dist([0, 0.5], [0.5, 2])),
        lambda x: np.where(x < 0.5, 1, 1 / 3),
    ),
}


@pytest.mark.parametrize("case", DENSITIES)
def test_what_has_a_density_is_accepted(case):
    build, density = DENSITIES[case]
    target, x = compile_model(model_of(build), "numpy"), np.array([0.1, 0.4, 0.9])
    points = target.unconstrain({"x": x})
    found = np.exp(target.terms(points) - target.log_jacobian(points))[:, 0]
    np.testing.assert_allclose(found, density(x), rtol=1e-6)
    assert prior_mass(target)[:4] == (0, None, (), None)
    assert_log_normalizer(target, prior_proposal(target), 0, n=2000)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (derived(lambda: pm.Normal.dist().clip(-40, 3)), "single values"),
        (derived(lambda: pt.maximum(pm.Normal.dist(), 0)), "single values"),
        (derived(lambda: pt.switch(pm.Bernoulli.dist(0.5), pm.Normal.dist(), 0)), "single values"),
        (derived(lambda: pm.Poisson.dist(2) + 0.5), "single values"),
        (derived(lambda: pt.broadcast_to(pm.Normal.dist(), (2,))), "single values"),
        (lambda: pm.Censored("x", pm.HalfNormal.dist(), pm.Data("low", -1.0)), "single values"),
        (lambda: pm.ZeroSumNormal("x", shape=4, transform=tr.ordered), "not be in order"),
        (lambda: pm.Dirichlet("x", [2, 2, 2], transform=tr.ordered), "not be in order"),
        (lambda: pm.Uniform("x", [0, 4], [9, 5], transform=tr.ordered), "not be in order"),
        (lambda: pm.Dirichlet("x", [2, 2, 2], default_transform=tr.ordered), "simplex"),
    ],
)
def test_what_has_none_is_refused(build, reason):
    with pytest.raises(ValueError, match=f"'x' has no usable density.*{reason}"):
        compile_model(model_of(build))
