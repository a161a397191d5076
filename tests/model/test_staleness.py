"""No cached graph outlives a change that PyMC would see."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.transforms import Interval
from pytensor.compile.ops import wrap_py

import pymc_is as pmis
from pymc_is.model._compiled import compile_model


def custom_logp(state):
    pm.CustomDist("y", pm.Normal("x"), logp=lambda y, x: -state[0] * (y - x) ** 2, observed=3.0)


def nested_custom_logp(state):
    part = pm.CustomDist.dist(pm.Normal("x"), logp=lambda y, x: -state[0] * (y - x) ** 2)
    pm.Mixture("y", [0.5, 0.5], [part, pm.Normal.dist()], observed=3.0)


def bounds(state):
    pm.Normal("x", default_transform=Interval(bounds_fn=lambda *_: (0.0, float(state[0]))))


def constant_op(state):
    scale = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(x * state[0]))
    pm.Normal("x", 0, scale(pt.constant(1.0, dtype="float64")))


def constant(state):
    pm.Normal("y", pm.Normal("x") * state, observed=[3.0])


def data(state):
    shared = pm.Data("d", [0.0])
    shared.set_value(state, borrow=True)
    pm.Normal("y", pm.Normal("x") * shared, observed=[3.0])


@pytest.mark.parametrize(
    "build", [custom_logp, nested_custom_logp, bounds, constant_op, constant, data]
)
def test_change_is_seen(build):
    state = np.array([1.0])
    with pm.Model() as model:
        build(state)
    before = pmis.Density(model).logp([[0.3]])
    state[0] = 5.0
    with pm.Model() as fresh:
        build(state)
    expected = fresh.compile_logp(mode="FAST_COMPILE")({fresh.value_vars[0].name: 0.3})
    np.testing.assert_allclose(pmis.Density(model).logp([[0.3]]), expected, rtol=1e-6)
    assert not np.isclose(before, expected)


def test_unchanged_custom_logp_keeps_its_functions():
    with pm.Model() as model:
        custom_logp([1.0])
    assert compile_model(model).graph is compile_model(model).graph


def test_check_bounds():
    with pm.Model() as model:
        pm.Multinomial("y", 3, pt.exp(pm.Normal("x")) * np.ones(2), observed=[1, 2])
    density = pmis.Density(model)
    assert density.logp([[0.0]]) == -np.inf
    model.check_bounds = False
    np.testing.assert_allclose(density.logp([[0.0]]), np.log(3) - np.log(2 * np.pi) / 2)
