"""Each prior mass is checked against an integral that uses neither PyMC's draws nor its formula."""

from math import factorial, log, pi

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms as tr
from scipy import stats

from pymc_is.core._protocols import Draws
from pymc_is.model._compiled import compile_model
from pymc_is.model.prior._mass import prior_mass
from pymc_is.proposals._prior import prior_proposal
from tests.exact import model_of
from tests.model.helpers import assert_log_normalizer

PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
VERSION = tuple(map(int, pm.__version__.split(".")[:2]))
WRONG_SIGN = VERSION <= (6, 3)
# The Cholesky factor of PyMC 6.3's LKJCorr also lacks a part of its Jacobian.
LKJ_3 = 3 * log(pi) if VERSION == (6, 3) else 2 * log(pi**2 / 2) * WRONG_SIGN


class Wide:
    """A Student-t in the unconstrained coordinates, with the spread of some points."""

    def __init__(self, points):
        points = points[~np.isnan(points).any(axis=1)]
        low, middle, high = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
        self.dist = stats.multivariate_t(middle, np.diag((0.7 * (high - low)) ** 2), df=3)

    def draw(self, rng, n):
        return Draws(self.dist.rvs(n, random_state=rng).reshape(n, -1))

    def log_density(self, points, terms):
        return self.dist.logpdf(points)


class Cube(tr.Transform):
    name, ndim_supp = "cube", 0

    def forward(self, value, *inputs):
        return pt.arcsinh(value)

    def backward(self, value, *inputs):
        return pt.sinh(value)

    def log_jac_det(self, value, *inputs):
        return pt.log(pt.cosh(value))


def normal(*parameters, **options):
    return lambda: pm.Normal("x", *parameters, **options)


def covariance(n, eta, sd_dist):
    return lambda: pm.LKJCholeskyCov("x", n=n, eta=eta, sd_dist=sd_dist())


def with_dims(build):
    def wrapped():
        pm.modelcontext(None).add_coord("k", range(3))
        build()

    return wrapped


# The log mass, or None where it depends on the version of PyMC.
CLOSED = {
    "default transforms": (lambda: pm.Uniform("x", 0, pm.Gamma("b", 3, 1)), 0),
    "ordered": (normal(shape=3, transform=tr.ordered), -log(6)),
    "ordered rows": (normal([[0], [1]], shape=(2, 2), transform=tr.ordered), -log(4)),
    "ordered, equal means": (normal(np.ones(3), transform=tr.ordered), -log(6)),
    "ordered, with a parent": (
        lambda: pm.Normal("x", pm.Normal("m"), shape=2, transform=tr.ordered),
        -log(2),
    ),
    "descending": (normal(shape=3, transform=tr.Ordered(ascending=False)), -log(6)),
    "ordered and positive": (normal(shape=2, transform=tr.Ordered(positive=True)), -log(8)),
    "ordered after log": (lambda: pm.Gamma("x", 3, 1, shape=3, transform=tr.ordered), -log(6)),
    "ordered below a bound": (
        lambda: pm.TruncatedNormal("x", upper=1, shape=2, transform=tr.ordered),
        -log(2),
    ),
    "log on a normal": (normal([0, 1], transform=tr.log), stats.norm.logcdf([0, 1]).sum()),
    "far tail": (normal(transform=tr.Interval(9, None)), stats.norm.logsf(9)),
    "interval": (normal(transform=tr.Interval(-1, 2)), log(np.diff(stats.norm.cdf([-1, 2]))[0])),
    "log twice": (lambda: pm.Exponential("x", 1, transform=tr.log), -1),
    "interval equal to the support": (
        lambda: pm.Beta("x", pm.Gamma("a", 9, 3), 2, default_transform=tr.Interval(0, 1)),
        0,
    ),
    "softplus": (lambda: pm.Gamma("x", 2, 1, default_transform=tr.log_exp_m1), 0),
    "no transform": (lambda: pm.Gamma("x", 2, 1, default_transform=None), 0),
    "von Mises": (lambda: pm.VonMises("x", 1, 0.5), 0),
    "circular normal": (normal(0, 3, transform=tr.circular), log(2 * stats.norm.cdf(pi / 3) - 1)),
    "bounded flat": (lambda: pm.Flat("x", shape=2, transform=tr.Interval(1, 4)), 2 * log(3)),
    "LKJ 2": (lambda: pm.LKJCorr("x", n=2, eta=1), log(4) * WRONG_SIGN),
    "LKJ 3": (lambda: pm.LKJCorr("x", n=3, eta=1), LKJ_3),
    "LKJ 4": (lambda: pm.LKJCorr("x", n=4, eta=2.5), None),
    "LKJ covariance": (covariance(3, 2, lambda: pm.Gamma.dist(4, 4)), None),
    "LKJ signed": (
        covariance(2, 1, lambda: pm.Normal.dist(1, 1)),
        log(4) * WRONG_SIGN + 2 * stats.norm.logcdf(1),
    ),
    "CAR": (
        lambda: pm.CAR("x", np.ones(3), PATH, pm.Uniform("a", 0, 0.6), 2.0),
        1.5 * log(2 * pi) - log(2) / 2,
    ),
    "ICAR": (lambda: pm.ICAR("x", PATH, sigma=2, zero_sum_stdev=0.7), log(8 * pi / 3)),
    "simplex": (lambda: pm.Dirichlet("x", [1, 2, 3]), 0),
    "zero sum": (lambda: pm.ZeroSumNormal("x", shape=(2, 3), n_zerosum_axes=2), 0),
    "truncated": (lambda: pm.Truncated("x", pm.Gamma.dist(2, 1), upper=2), 0),
    "mixture": (lambda: pm.Mixture("x", [0.3, 0.7], pm.Gamma.dist([2, 5], 1)), 0),
    "interpolated": (lambda: pm.Interpolated("x", np.arange(3.0), np.array([1.0, 5, 2])), 0),
    "derived": (
        lambda: pm.CustomDist("x", dist=lambda size: pt.exp(pm.Normal.dist(size=size))),
        0,
    ),
    "dims": (with_dims(lambda: pmd.Normal("x", 0, pmd.LogNormal("s", 0, 0.3), dims="k")), 0),
    "dims, zero sum": (with_dims(lambda: pmd.ZeroSumNormal("x", core_dims="k")), 0),
    "dims, narrowed": (
        with_dims(lambda: pmd.Normal("x", dims="k", transform=pmd.transforms.log_transform)),
        -log(8),
    ),
}


def check_mass(target, log_mass):
    """Both an unrelated proposal and the prior proposal integrate the prior to its mass."""
    rng = np.random.default_rng(0)
    proposal = prior_proposal(target, strict=True)
    points = proposal.draw(rng, 400).points
    wide = Wide(points)
    n = 20_000 if proposal.fallbacks or np.isnan(points).any() else 50  # else weights are equal
    assert_log_normalizer(target, wide, log_mass)
    assert_log_normalizer(target, proposal, log_mass, n=n)


@pytest.mark.parametrize("case", CLOSED)
def test_closed_form(case):
    build, exact = CLOSED[case]
    target = compile_model(model_of(build), "numpy")
    mass = prior_mass(target)
    assert mass[1:4] == (None, (), None)
    if exact is not None:
        assert mass.log_mass == pytest.approx(exact, abs=1e-6)
    check_mass(target, mass.log_mass)


def custom(**options):
    return pm.CustomDist("x", logp=lambda value: -(value**2) / 2, **options)


ESTIMATED = {
    "unlike and ordered": (normal([0, 1], transform=tr.ordered), stats.norm.logcdf(0.5**0.5)),
    "seldom ordered": (normal([3, 0], transform=tr.ordered), stats.norm.logsf(3 / 2**0.5)),
    "narrowed, with a parent": (
        lambda: pm.Normal("x", pm.Normal("m", 1), transform=tr.log),
        stats.norm.logcdf(0.5**0.5),
    ),
    "own logp": (custom, log(2 * pi) / 2),
    "own logp and draws": (
        lambda: custom(random=lambda rng, size: rng.normal(0, 2, size)),
        log(2 * pi) / 2,
    ),
    "mixture of own logp": (
        lambda: pm.Mixture(
            "x", [0.5, 0.5], [pm.CustomDist.dist(logp=lambda x: -abs(x)), pm.Normal.dist()]
        ),
        log(1.5),
    ),
    "own transform": (normal(transform=Cube()), 0),
    "zero sum on a normal": (
        normal(shape=3, transform=tr.ZeroSumTransform([-1])),
        -log(2 * pi) / 2,
    ),
    "scale that may be negative": (
        lambda: pm.Gamma("x", 5, pm.Normal("rate", 1)),
        stats.norm.logcdf(1),
    ),
    "ICAR with a free sigma": (
        lambda: pm.ICAR("x", PATH, sigma=pm.HalfNormal("s", 2)),
        log(8 * pi / 3),
    ),
}


@pytest.mark.parametrize("case", ESTIMATED)
def test_remainder_holds_what_has_no_closed_form(case):
    build, exact = ESTIMATED[case]
    with model_of(build) as model:
        pm.Normal("other", shape=2, transform=tr.ordered)
        pm.Normal("y", model["x"].sum(), observed=0.0)
    mass = prior_mass(compile_model(model, "numpy"))
    assert (mass.improper, mass.refusal) == ((), None)
    assert not {"other", "y"} & set(mass.remainder.term_names)
    proposal = prior_proposal(mass.remainder, strict=False)
    assert_log_normalizer(mass.remainder, proposal, exact - log(2) - mass.log_mass)


@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.Normal("x", 0, tau=pm.Gamma("tau", 0.001, 0.001)),
        lambda: pm.Normal("x", 0, pt.exp(pm.Normal("s", 0, 1000))),
        lambda: pm.Dirichlet("x", pm.Exponential("a", 20) * np.ones(3)),
        lambda: pm.Binomial("x", pm.Poisson("n", 2), pm.Beta("p", 0.05, 0.05)),
        lambda: pm.Beta("x", mu=pm.math.sigmoid(pm.Cauchy("m", 0, 5)), nu=3),
    ],
)
def test_overflow_takes_no_mass(build):
    assert prior_mass(compile_model(model_of(build)))[:4] == (0, None, (), None)


@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.Poisson("x", 3),
        lambda: pm.Categorical("x", [0.2, 0.8]),
        lambda: pm.ZeroInflatedBinomial("x", 0.4, 9, 0.3),
        lambda: pm.HurdlePoisson("x", 0.4, 3),
        lambda: pm.Truncated("x", pm.Poisson.dist(4), 2, 6),
        lambda: pm.Truncated("x", pm.BetaBinomial.dist(n=6, alpha=pm.Data("a", 2.0), beta=3), 2),
        lambda: pm.Censored("x", pm.Poisson.dist(3), 1, 4),
    ],
)
def test_discrete_families_sum_to_their_mass(build):
    target = compile_model(model_of(build), "numpy")
    total = np.nansum(np.exp(target.terms(np.arange(-5.0, 60)[:, None])))
    assert prior_mass(target)[:4] == (0, None, (), None)
    assert total == pytest.approx(1)


def test_truncated_wald():
    model = model_of(lambda: pm.Truncated("x", pm.Wald.dist(2, 3, alpha=0.5), 1.2, 2.7))
    target = compile_model(model, "numpy")
    grid = np.linspace(-20, 20, 2001)
    is_one = np.trapezoid(np.exp(target.terms(grid[:, None])[:, 0]), grid) == pytest.approx(1)
    assert is_one or prior_mass(target).remainder.term_names == ("x",)


def test_float32():
    with pytensor.config.change_flags(floatX="float32"):
        model = model_of(lambda: pm.Gamma("x", 3, 1, shape=4, transform=tr.ordered))
        target = compile_model(model, "numpy")
        assert prior_mass(target).log_mass == pytest.approx(-log(factorial(4)))
        check_mass(target, -log(factorial(4)))


def test_mass_follows_the_data():
    with pm.Model() as model:
        pm.Normal("x", pm.Data("mu", 0.0), transform=tr.log)
        assert prior_mass(compile_model()).log_mass == pytest.approx(log(0.5))
        pm.set_data({"mu": 1.0})
    assert prior_mass(compile_model(model)).log_mass == pytest.approx(stats.norm.logcdf(1))


@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.Flat("x"),
        lambda: pm.HalfFlat("x", shape=2),
        lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=2),
        lambda: pm.ICAR("x", np.kron(np.eye(2, dtype=int), PATH)),
        with_dims(lambda: pmd.Flat("x", dims="k")),
    ],
)
def test_improper(build):
    with model_of(build) as model:
        pm.Normal("other", shape=2, transform=tr.ordered)
    assert prior_mass(compile_model(model))[:4] == (pytest.approx(-log(2)), None, ("x",), None)


def test_prior_potentials():
    with pm.Model():
        x = pm.Flat("x")
        pm.Flat("loose")
        pm.Potential("shape", -abs(x))
        pm.Potential("data", -(x**2))
        target = compile_model()
    assert prior_mass(target).improper == ("x", "loose")
    mass = prior_mass(target, "shape")
    assert (mass.improper, mass.remainder.term_names) == (("loose",), ("x", "shape"))
    proposal = prior_proposal(mass.remainder, strict=False)
    assert_log_normalizer(mass.remainder, proposal, log(2))
    with pytest.raises(ValueError, match="'shap'.*Did you mean 'shape'"):
        prior_mass(target, ["shap"])
    with pytest.raises(TypeError, match="list of names"):
        prior_mass(target, 3)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_prior_that_shares_a_density_with_data_is_refused():
    with pm.Model():
        y = pm.MvNormal("y", np.zeros(2), np.eye(2), observed=np.array([1, np.nan]))
        assert prior_mass(compile_model())[:4] == (0, None, (), None)
        pm.Normal("x", y[1], transform=tr.log)
        assert "'y_unobserved'" in prior_mass(compile_model()).refusal


def test_icar_with_a_heavy_tailed_sigma_is_refused():
    mass = prior_mass(compile_model(model_of(lambda: pm.ICAR("x", PATH, pm.HalfCauchy("s", 1)))))
    assert "'x'" in mass.refusal
    assert mass.remainder is None
