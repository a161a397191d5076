"""A model from ``pymc_extras.marginalize`` has the evidence of the one that it was made from."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms as tr
from scipy import stats

import pymc_is as pmis
from tests.exact import QUIET, assert_close, model_of

extras = pytest.importorskip("pymc_extras")
pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
normal = stats.norm.pdf
MOVES = np.array([[0.9, 0.1], [0.4, 0.6]])


def coin(p=0.25):
    z = pm.Bernoulli("z", p)
    pm.Normal("y", z, observed=0.9)
    return z


def one_datum(p=0.25):
    return normal(0.9, [0, 1]) @ [1 - p, p]


def free_and_observed():
    z = coin()
    pm.Gamma("w", 3 + z, 1, shape=2)
    pm.Normal("v", pm.Normal("x", -z, 0.6), 0.8, observed=-1.2)


def nested():
    inner = pm.Bernoulli("inner", 0.1 + 0.7 * (z := pm.Bernoulli("z", 0.25)))
    pm.Normal("w", z + inner)
    pm.Normal("y", pm.Normal("x", inner, 0.6), 0.8, observed=0.9)


def chain():
    z = extras.DiscreteMarkovChain("z", P=MOVES, init_dist=pm.Categorical.dist([0.5, 0.5]), steps=2)
    pm.Normal("w", z)
    pm.Normal("y", pm.Normal("x", z, 0.6), 0.8, observed=[0, 1, 2])


def shared_parent():
    p = pm.Beta("p", 1, 3)
    pm.Normal("x", coin(p) + p)


CASES = {
    "shared parent": (shared_parent, one_datum()),
    "free and observed": (
        free_and_observed,
        normal(0.9, [0, 1]) * normal(1.2, [0, 1]) @ [0.75, 0.25],
    ),
    "nested": (nested, one_datum(0.1 + 0.7 * 0.25)),
    "chain": (
        chain,
        sum(
            MOVES[a, b] * MOVES[b, c] * normal([0, 1, 2], [a, b, c]).prod() / 2
            for a, b, c in product([0, 1], repeat=3)
        ),
    ),
    "missing": (
        lambda: pm.Normal("y", pm.Bernoulli("z", 0.25), observed=np.array([np.nan, 0.9])),
        one_datum(),
    ),
    "ordered child": (lambda: pm.Normal("x", coin(), shape=2, transform=tr.ordered), one_datum()),
    "bounded child": (lambda: pm.Uniform("x", 0, 1 + coin()), one_datum()),
    "invalid probability": (lambda: coin(pm.Uniform("p", -1, 0.5)), one_datum()),
}


@pytest.mark.filterwarnings("ignore:The transform")
@pytest.mark.parametrize("case", CASES)
def test_evidence(case):
    build, exact = CASES[case]
    model = model_of(build)
    model = extras.marginalize(model, [name for name in ("z", "inner") if name in model])
    try:
        model.logp()
    except NotImplementedError:  # a Jacobian that PyMC 5 cannot add, and we can
        pass
    except AttributeError as error:  # an early pymc-extras beside a PyTensor too new for it
        pytest.skip(f"PyMC has no density for the model: {error}")
    fit = pmis.sample_importance(2000, model=model, **QUIET)
    assert_close(pmis.log_evidence(fit), np.log(exact), 0.03)
