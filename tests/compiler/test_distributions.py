"""PyMC's log densities against PyTensor's plain function, and its draws against exact moments."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse
from scipy import stats

from pymc_is.compiler import BatchedFunction, gradient
from pymc_is.model.prior._lkj import draw_lkj
from tests.compiler.reference import assert_same, one_by_one, slopes

X = pt.vector("x", shape=(3,))
M, S, P = X[0], pt.exp(X[1]), pt.sigmoid(X[2])
W, COV = pt.special.softmax(X, axis=0), pt.outer(X, X) + np.eye(3)
REAL, UNIT, COUNTS = np.array([-1.2, 0.3, 2.0]), np.array([0.2, 0.3, 0.5]), np.array([0, 1, 2])
RING = 1 - np.eye(3, dtype=int)
POINTS = np.random.default_rng(0).normal(size=(9, 3)) / 2
START = {"init_dist": pm.Normal.dist(), "shape": 3}

DENSITIES = {
    "real": lambda: (
        REAL,
        [
            *(d.dist(M, S) for d in (pm.Normal, pm.Cauchy, pm.Laplace, pm.Gumbel, pm.Logistic)),
            pm.StudentT.dist(S + 1, M, sigma=P),
            pm.SkewNormal.dist(mu=M, sigma=S, alpha=P),
            pm.ExGaussian.dist(M, S, nu=P),
            pm.VonMises.dist(M, S),
            pm.TruncatedNormal.dist(M, S, lower=-2, upper=3),
        ],
    ),
    "positive": lambda: (
        UNIT,
        [
            *(d.dist(S, P) for d in (pm.Beta, pm.Gamma, pm.InverseGamma, pm.Weibull, pm.Wald)),
            *(d.dist(S, P) for d in (pm.Kumaraswamy, pm.LogNormal, pm.Rice)),
            pm.Triangular.dist(0, 1, P),
            pm.HurdleGamma.dist(P, S, 2.0),
        ],
    ),
    "binary": lambda: (
        COUNTS % 2,
        [pm.Bernoulli.dist(link(X)) for link in (pm.math.invlogit, pm.math.invprobit)],
    ),
    "counts": lambda: (
        COUNTS,
        [
            pm.Binomial.dist(4, P),
            pm.Binomial.dist(4, pm.math.invprobit(X)),
            pm.BetaBinomial.dist(n=4, alpha=S, beta=P),
            pm.ZeroInflatedNegativeBinomial.dist(psi=P, mu=S, alpha=2 + M),
            pm.HurdlePoisson.dist(P, S),
            pm.DiscreteWeibull.dist(P, S),
            pm.Categorical.dist(logit_p=X),
            pm.OrderedLogistic.dist(M * REAL, pt.stack([-S, P])),
            pm.OrderedProbit.dist(M * REAL, pt.stack([-S, P])),
            pm.Multinomial.dist(3, W),
            pm.DirichletMultinomial.dist(3, pt.exp(X)),
        ],
    ),
    "multivariate": lambda: (
        UNIT,
        [
            pm.MvNormal.dist(X, COV),
            pm.MvNormal.dist(X, tau=COV),
            pm.MvStudentT.dist(S + 2, mu=X, chol=pt.linalg.cholesky(COV)),
            pm.Dirichlet.dist(pt.exp(X)),
            pm.StickBreakingWeights.dist(S, 2),
        ],
    ),
    "derived": lambda: (
        UNIT,
        [
            pm.NormalMixture.dist(W, X, S),
            pm.Mixture.dist(W[:2] / W[:2].sum(), [pm.Normal.dist(M), pm.Exponential.dist(S)]),
            pm.Censored.dist(pm.Normal.dist(M, S), 0.2, 0.5),
            pm.Censored.dist(pm.Gamma.dist(S, P), None, 0.5),
            pm.Truncated.dist(pm.StudentT.dist(S + 1, M), 0, 1),
        ],
    ),
    "series": lambda: (
        REAL,
        [
            pm.GaussianRandomWalk.dist(M, S, **START),
            pm.AR.dist(X[:2], S, constant=True, **START),
            pm.GARCH11.dist(S, P / 2, 0.3, 1.0, shape=3),
        ],
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_log_densities_and_gradients_are_native_and_right(name):
    value, distributions = DENSITIES[name]()
    terms = pt.stack([pm.logp(d, value).sum() for d in distributions])
    function = BatchedFunction([X], [terms, *gradient(terms.sum(), [X])], hot=True)
    found, slope = function(POINTS)
    assert function.backend == "native"
    assert_same([found], one_by_one([X], [terms], POINTS), 1e-7)  # some constants are float32
    assert_same([slope], [slopes(lambda x: function(x)[0].sum(1), POINTS)], 1e-6)


def test_sparse_neighbours():
    dense, sparse = (
        pm.logp(pm.CAR.dist(X, w, P, S), REAL) for w in (RING, scipy.sparse.csr_matrix(RING * 1.0))
    )
    function = BatchedFunction([X], [dense, sparse], hot=True)
    np.testing.assert_allclose(*function(POINTS), rtol=1e-6)
    assert function.backend == "native"


def test_named_dimensions():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"a": range(3)}) as model:
        x = dims.Normal("x", 1.0, dims="a")
        dims.Normal("y", x.sum("a"), observed=dims.as_xtensor(REAL, dims=("a",)))
    cost = model.logp()
    outputs = [cost, *gradient(cost, model.value_vars)]
    value, slope = BatchedFunction(model.value_vars, outputs, hot=True)(POINTS)
    residuals = REAL - POINTS.sum(1, keepdims=True)
    np.testing.assert_allclose(
        value, (stats.norm.logpdf(POINTS - 1) + stats.norm.logpdf(residuals)).sum(1)
    )
    np.testing.assert_allclose(slope, 1 - POINTS + residuals.sum(1, keepdims=True))
    (draws,) = BatchedFunction([], [x])(n=4000, rng=np.random.default_rng(0))
    assert stats.kstest(draws.ravel(), stats.norm(1).cdf).pvalue > 1e-4


def custom_draws(mu, rng=None, size=None):
    return float(mu) + rng.normal(size=size)


A = pt.scalar("a")
ONE = np.ones(3)

# A scalar function of a draw, and its exact distribution given the parameter a.
DRAWS = {
    "broadcast": (
        lambda: pm.Normal.dist(A * ONE, size=(2, 3)).sum(),
        lambda a: stats.norm(6 * a, 6**0.5),
    ),
    "twins": (lambda: pm.Normal.dist(A) - pm.Normal.dist(A), lambda a: stats.norm(0, 2**0.5)),
    "through scipy": (lambda: pm.StudentT.dist(A + 2), lambda a: stats.t(a + 2)),
    "dirichlet": (lambda: pm.Dirichlet.dist(A * ONE)[0], lambda a: stats.beta(a, 2 * a)),
    "mvnormal": (
        lambda: pm.MvNormal.dist(ONE, A + np.eye(3), size=2)[1].sum(),
        lambda a: stats.norm(3, np.sqrt(9 * a + 3)),
    ),
    "mvstudent": (
        lambda: pm.MvStudentT.dist(A + 2, mu=ONE, scale=np.eye(3))[0],
        lambda a: stats.t(a + 2, 1),
    ),
    "sticks": (lambda: pm.StickBreakingWeights.dist(A, 3)[0], lambda a: stats.beta(1, a)),
    "mixture": (
        lambda: abs(pm.NormalMixture.dist([0.3, 0.7], pt.stack([-A, A]))),
        lambda a: stats.foldnorm(a),
    ),
    "by rejection": (
        lambda: pm.Truncated.dist(pm.SkewNormal.dist(0.0, mu=A), lower=A, size=2)[1],
        stats.halfnorm,
    ),
    "autoregression": (
        lambda: pm.AR.dist([1.0], A, init_dist=pm.Normal.dist(0, A), shape=4)[-1],
        lambda a: stats.norm(0, 2 * a),
    ),
    "custom": (lambda: pm.CustomDist.dist(A, random=custom_draws), stats.norm),
}


@pytest.mark.parametrize("name", DRAWS)
def test_draws(name):
    build, exact = DRAWS[name]
    function, a = BatchedFunction([A], [build()]), np.tile([0.7, 3.0], 2000)
    (draws,) = function(a, rng=np.random.default_rng(1))
    assert stats.kstest(exact(a).cdf(draws), "uniform").pvalue > 1e-4
    assert bool(function.looped) == (name == "custom")
    np.testing.assert_array_equal(function(a, rng=np.random.default_rng(1), threads=2)[0], draws)


def test_lkj_draws_are_those_of_pymc():
    """PyMC 6.3 does not draw from the LKJ distribution, so the exact law is no reference."""

    def correlation(eta):
        return pm.LKJCholeskyCov.dist(n=4, eta=eta, sd_dist=pm.HalfNormal.dist())[1][3, 2]

    function = BatchedFunction([A], [correlation(A)])
    (draws,) = function(np.tile([0.7, 3.0], 4000), rng=np.random.default_rng(1))
    assert not function.looped
    assert stats.ks_2samp(draws[::2], pm.draw(correlation(0.7), 4000, 1)).pvalue > 1e-4


def test_our_own_lkj_draws_have_the_exact_law():
    factor = pm.LKJCholeskyCov.dist(n=4, eta=A, sd_dist=pm.HalfNormal.dist(), compute_corr=False)
    rows = pm.expand_packed_triangular(4, draw_lkj(factor, (10,)))[2:]
    correlation = rows[0] @ rows[1] / pt.sqrt((rows**2).sum(axis=1).prod())
    a = np.tile([0.7, 3.0], 20_000)
    (draws,) = BatchedFunction([A], [correlation])(a, rng=np.random.default_rng(1))
    assert stats.kstest(stats.beta.cdf(draws, a + 1, a + 1, -1, 2), "uniform").pvalue > 1e-4


def test_bad_parameters_spoil_only_their_row_and_the_graph_keeps_its_state():
    own = pytensor.shared(np.random.default_rng(0))
    state = own.get_value().bit_generator.state
    function = BatchedFunction([A], [pm.Normal.dist(0, A, rng=own), pm.Poisson.dist(A)])
    normal, counts = function([1, -1, 2, np.nan, 3], rng=np.random.default_rng(0))
    assert np.isnan(normal).tolist() == [False, True, False, True, False]
    assert counts.dtype == np.int64 and own.get_value().bit_generator.state == state


@pytest.mark.parametrize("varies", [False, True])
def test_categorical_draws_are_those_of_pytensor(varies):
    p = np.random.default_rng(0).dirichlet(np.ones(3), 50 if varies else 1)
    dist = pm.Categorical.dist(X if varies else p[0], size=4)
    (draws,) = BatchedFunction([X], [dist])(np.resize(p, (50, 3)), rng=np.random.default_rng(1))
    expected = dist.owner.op.rng_fn(np.random.default_rng(1), p[:, None], (50, 4))
    np.testing.assert_array_equal(draws, expected)
