"""A compiled model agrees with SciPy, follows its model, and refuses what it cannot integrate."""

import gc
import pickle
import weakref
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms as tr
from pytensor.compile.ops import wrap_py
from pytensor.printing import debugprint
from scipy import special, stats

from pymc_is._compat import _pymc
from pymc_is.model._compiled import compile_model
from pymc_is.model._density import Density
from pymc_is.model.prior._mass import prior_mass
from pymc_is.proposals._prior import prior_proposal
from tests.exact import model_of

Y = np.array([0.5, -1.0, 2.0])


def mixed(prior_mean=0.0, y=Y):
    with pm.Model("é", coords={"g": ["a", "b"]}) as model:
        sigma = pm.HalfNormal("sigma")
        k = pm.Poisson("k", 2)
        mu = pm.Normal("mu", prior_mean, sigma, dims="g")
        total = pm.Deterministic("total", mu.sum() + k * pm.Data("slope", 1.0))
        pm.Normal("y", total, 1, observed=pm.Data("data", y))
        pm.Potential("tilt", -sigma)
    return model


def mixed_terms(points, slope=1.0, y=Y):
    sigma, k, mu = np.exp(points[:, 0]), points[:, 1], points[:, 2:]
    return np.c_[
        stats.halfnorm.logpdf(sigma) + points[:, 0],
        stats.poisson.logpmf(k, 2),
        stats.norm.logpdf(mu, 0, sigma[:, None]).sum(axis=1),
        stats.norm.logpdf(y - (mu.sum(axis=1) + slope * k)[:, None]).sum(axis=1),
        -sigma,
    ]


POINTS = np.array([[0.3, 1, -1, 0.5], [-1, 4, 0.1, 0.2], [0, -1, 0, 0]])


def test_layout_and_terms():
    target = compile_model(mixed())
    assert target.term_names == tuple(f"é::{name}" for name in ("sigma", "k", "mu", "y", "tilt"))
    assert target.variables[2] == ("é::mu", slice(2, 4), (2,), "float64", False)
    assert target.discrete.tolist() == [False, True, False, False]
    assert target.transformed.tolist() == [True, False, False, False]
    np.testing.assert_allclose(target.terms(POINTS), mixed_terms(POINTS), rtol=1e-7)
    np.testing.assert_allclose(target.log_jacobian(POINTS), np.c_[POINTS[:, 0], np.zeros((3, 2))])
    np.testing.assert_array_equal(target.initial_point(), [0, 2, 0, 0])


def test_gradient_beside_a_discrete_variable():
    target, weights, points = compile_model(mixed()), np.array([1, 1, 0.5, 0.2, 3]), POINTS[:2]
    terms, gradient = target.gradient(points, weights)
    steps = 1e-6 * np.diag(~target.discrete)
    slopes = [(mixed_terms(points + h) - mixed_terms(points - h)) @ weights / 2e-6 for h in steps]
    np.testing.assert_allclose(terms, mixed_terms(points), rtol=1e-7)
    np.testing.assert_allclose(gradient, np.transpose(slopes), rtol=1e-5)


def test_constrain_names_and_labels():
    target = compile_model(mixed())
    values = target.constrain(np.r_[POINTS[:1], np.full((1, 4), np.nan)])
    assert list(values) == ["é::sigma", "é::k", "é::mu", "é::total"]
    assert values["é::k"].dtype == np.int64
    np.testing.assert_allclose(values["é::total"], [0.5, np.nan])
    assert target.constrain(np.full((2, 4), np.nan))["é::mu"].shape == (2, 2)
    assert target.shapes(["é::mu", "é::total"]) == {"é::mu": (2,), "é::total": ()}
    assert target.select_names("é::k") == ["é::k"]
    with pytest.raises(ValueError, match="Did you mean 'é::mu'"):
        target.select_names(["mu"])
    labels = target.labels()
    assert (labels.dims["é::mu"], labels.constant["é::slope"]) == (["g"], 1)
    np.testing.assert_array_equal(labels.observed["é::y"], Y)


@pytest.mark.parametrize(
    ("build", "inside", "outside"),
    [
        (lambda: pm.HalfNormal("x"), 2, -1),
        (lambda: pm.Beta("x", 1, 1), 0.5, 1),
        (lambda: pm.Normal("x", shape=2, transform=tr.ordered), [0, 1], [1, 0]),
        (lambda: pm.Dirichlet("x", np.ones(2)), [0.3, 0.7], [0.3, 0.6]),
        (lambda: pm.ZeroSumNormal("x", shape=2), [-1e-6, 1e-6], [-1e-6, 2e-6]),
        (lambda: pm.VonMises("x", 0, 1), 3, 4),
        (lambda: pm.Poisson("x", 1), 2, 2.5),
    ],
)
def test_unconstrain(build, inside, outside):
    target = compile_model(model_of(build))
    points = target.unconstrain({"x": np.array([inside, outside])})
    assert np.isnan(points[1]).all()
    np.testing.assert_allclose(target.constrain(points)["x"][0], inside)


def test_unconstrain_with_dependent_bounds():
    target = compile_model(model_of(lambda: pm.Uniform("x", 0, pm.HalfNormal("b"))))
    points = target.unconstrain({"b": np.array([2.0, 0.5]), "x": np.array([1.0, 1.0])})
    np.testing.assert_allclose(points, [[np.log(2), 0], [np.nan, np.nan]])


def test_density_follows_the_model():
    model = mixed()
    density = Density(model, cores=np.int64(1))
    assert compile_model(model).graph is compile_model(model).graph
    for slope, y in [(1.0, Y), (2.0, Y), (2.0, np.ones(5))]:
        pm.set_data({"é::slope": slope, "é::data": y}, model=model)
        np.testing.assert_allclose(density.logp(POINTS), mixed_terms(POINTS, slope, y).sum(axis=1))
    assert density.logp([[0, 0.5, 0, 0]]) == -np.inf
    model.set_dim("g", 3, ["a", "b", "c"])
    assert density.size == 5
    with model:
        pm.Normal("new")
    assert density.size == 6


def test_shape_computed_from_data():
    with pm.Model():
        pm.Normal("x", shape=(pm.Data("group", [0, 1]).max() + 1,))
        assert compile_model().size == 2
        pm.set_data({"group": [0, 3]})
        assert compile_model().size == 4


@pytest.mark.parametrize("points", [np.zeros(4), np.zeros((2, 3)), "text"])
def test_bad_points(points):
    with pytest.raises((TypeError, ValueError), match="`points` must"):
        Density(mixed()).logp(points)


def test_model_is_neither_changed_nor_kept():
    model = mixed()
    before = debugprint(model.basic_RVs, file="str")
    target = compile_model(model)
    points = prior_proposal(target, strict=True).draw(np.random.default_rng(0), 3)[0]
    target.gradient(points, np.ones(5)), target.constrain(points), prior_mass(target)
    pickle.dumps(target)
    assert debugprint(model.basic_RVs, file="str") == before
    alive = weakref.ref(model)
    del model, target
    gc.collect()
    assert alive() is None


def test_pickles_share_a_compilation_and_carry_the_data():
    model = mixed()
    target = compile_model(model)
    first = pickle.dumps(target)
    pm.set_data({"é::slope": 3.0}, model=model)
    graphs = []
    for payload, slope in [(first, 1.0), (pickle.dumps(target), 3.0), (first, 1.0)]:
        copy = pickle.loads(payload)
        graphs.append(copy.graph)
        np.testing.assert_allclose(copy.terms(POINTS), mixed_terms(POINTS, slope), rtol=1e-7)
    assert graphs[0] is graphs[1] is graphs[2]
    assert model["é::slope"].get_value() == 3


def test_black_box_warns_once_and_has_no_gradient():
    def build(centre):
        box = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.array(-abs(x - centre)))
        return compile_model(model_of(lambda: pm.Potential("box", box(pm.Flat("x")))))

    target = build(1.0)
    with pytest.warns(UserWarning, match="Python loop") as caught:
        results = [target.terms(np.array([[3.0]])).sum() for _ in range(2)]
        assert len(caught) == 1
    assert results == [-2, -2]
    assert not target.has_gradient


def test_no_free_variables():
    target = compile_model(model_of(lambda: pm.Normal("y", observed=6.0)))
    np.testing.assert_allclose(target.terms(np.zeros((2, 0))), stats.norm.logpdf([[6], [6]]))
    assert (target.size, target.has_gradient, target.constrain(np.zeros((2, 0)))) == (0, False, {})


def test_float32_model_computes_in_float64():
    with pytensor.config.change_flags(floatX="float32"):
        model = model_of(lambda: pm.Normal("y", pm.Flat("x"), observed=np.zeros(1000, "float32")))
        target = compile_model(model)
        logp = target.terms(np.array([[1], [1 + 1e-9]])).sum(axis=1)
        assert target.constrain(np.ones((1, 1)))["x"].dtype == np.float32
        np.testing.assert_allclose(target.gradient(np.ones((1, 1)), np.ones(2))[1], -1000)
    assert logp[1] - logp[0] == pytest.approx(-1e-6, rel=1e-3)


@pytest.mark.skipif(pm.__version__ in [f"5.28.{n}" for n in range(5)], reason="PyMC has no logp")
def test_dims():
    with pm.Model(coords={"a": range(2), "b": range(3)}):
        scale = pmd.LogNormal("scale", dims="b")
        x = pmd.Normal("x", 0, scale, dims=("b", "a"))
        pmd.Deterministic("total", x.sum("b"))
        target = compile_model()
    point = np.random.default_rng(0).normal(size=9)
    z = point[3:].reshape(3, 2) / np.exp(point[:3, None])
    exact = stats.norm.logpdf(np.r_[point[:3], z.ravel()]).sum() - 2 * point[:3].sum()
    terms, gradient = target.gradient(point[None], np.ones(2))
    assert terms.sum() == pytest.approx(exact)
    np.testing.assert_allclose(gradient[0, :3], (z**2).sum(axis=1) - 2 - point[:3])
    values = target.constrain(point[None])
    np.testing.assert_allclose(values["total"][0], point[3:].reshape(3, 2).sum(axis=0))
    np.testing.assert_allclose(target.unconstrain(values)[0], point)


def test_circular_variable_has_one_period():
    terms = compile_model(model_of(lambda: pm.VonMises("x", 0, 1))).terms(np.array([[1.0], [4.0]]))
    np.testing.assert_allclose(
        terms[:, 0], [np.cos(1) - np.log(2 * np.pi * special.i0(1)), -np.inf]
    )


def test_small_shape_parameters_agree_with_scipy():
    with pm.Model():
        a = pm.Gamma("a", 0.2, 0.5, shape=2)
        pm.Dirichlet("p", pt.stack([a[0], a[1], 1.5]), shape=(2, 3))
        target = compile_model()
    points = np.random.default_rng(0).normal(size=(1, 6))
    a, p = (value[0] for value in target.constrain(points).values())
    exact = [
        stats.gamma(0.2, scale=2).logpdf(a).sum(),
        stats.dirichlet([*a, 1.5]).logpdf(p.T).sum(),
    ]
    np.testing.assert_allclose((target.terms(points) - target.log_jacobian(points))[0], exact)


def test_finding_the_model():
    model = mixed()
    with model:
        assert compile_model().model is model
    with pytest.raises(TypeError, match="No model"):
        compile_model()
    with pytest.raises(TypeError, match="not dict"):
        compile_model({})
    with pytest.raises(ValueError, match="empty"):
        compile_model(pm.Model())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.Wishart("x", nu=4, V=np.eye(2), default_transform=None),
        lambda: pm.Censored("x", pm.Normal.dist(), 0, 1),
        lambda: pm.Truncated("x", pm.Geometric.dist(0.4), 2, 6),
        lambda: pm.HurdleGamma("x", 0.5, 2, 1),
        lambda: pm.Mixture(
            "x", [0.5, 0.5], [pm.Normal.dist(), pm.Censored.dist(pm.Normal.dist(), 0)]
        ),
        lambda: pm.CustomDist("x", dist=lambda size: pt.clip(pm.Normal.dist(size=size), 0, 1)),
        lambda: pm.Dirichlet("x", np.ones(3), default_transform=None),
        lambda: pm.Simulator("x", lambda rng, m, size: rng.normal(m, size=size), 0, observed=Y),
        lambda: pm.Normal("x", pm.Normal("m"), observed=Y, total_size=100),
        lambda: pm.Normal("x", observed=pm.Minibatch(Y, batch_size=2)),
        lambda: pm.Normal("x", pm.Normal.dist()),
        lambda: pm.CustomDist("x", random=lambda rng, size: rng.normal(size=size)),
        lambda: pm.Potential("x", pm.Normal("m") * pm.Normal.dist()),
    ],
)
def test_unusable_variables_are_named(build):
    with pytest.raises(ValueError, match="'x' has no usable density"):
        compile_model(model_of(build))


def test_private_names_of_pymc_and_their_fallbacks(monkeypatch):
    def dist(size):
        return pm.Normal.dist(size=size)

    rv, derived = pm.HalfNormal.dist(), pm.CustomDist.dist(dist=dist).owner.op
    assert _pymc.default_transform(rv) is tr.log
    assert _pymc.has_own_logp(pm.CustomDist.dist(dist=dist, logp=abs).owner.op)
    assert not _pymc.has_own_logp(derived)
    monkeypatch.setattr(_pymc, "_find", lambda module, name: None)
    assert _pymc.default_transform(rv) is None
    assert _pymc.has_own_logp(derived)
    model = SimpleNamespace(
        initial_point=lambda random_seed: {"x": 2.0}, value_vars=[pt.scalar("x")]
    )
    assert _pymc.initial_values(model)[0].data == 2


def test_a_potential_that_is_a_variable_itself():
    with pm.Model() as model:
        pm.Potential("tilt", pm.Normal("x"))
    with pytest.raises(ValueError, match="'tilt' is a variable itself"):
        compile_model(model)
