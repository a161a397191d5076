import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_is.compiler.tape._concavity import is_concave
from pymc_is.latent._factors import factorized
from pymc_is.latent._marginal import structure_of
from pymc_is.model._compiled import compile_model

X = np.random.default_rng(0).normal(size=(20, 2))
COUNTS = np.arange(20) % 4
CONCAVE = {
    "normal": lambda b: pm.Normal("y", X @ b, 2, observed=X[:, 0]),
    "logistic": lambda b: pm.Bernoulli("y", logit_p=X @ b, observed=COUNTS % 2),
    "binomial": lambda b: pm.Binomial("y", 3, logit_p=X @ b, observed=COUNTS),
    "poisson": lambda b: pm.Poisson("y", pt.exp(X @ b), observed=COUNTS),
    "laplace": lambda b: pm.Laplace("y", b[COUNTS % 2], 1, observed=X[:, 0]),
    "log scale": lambda b: pm.HalfNormal("s"),
}
OTHERS = {
    "product": lambda b: pm.Normal("y", b[0] * b[1], 1, observed=9),
    "square": lambda b: pm.Normal("y", b[0] ** 2, 1, observed=9),
    "absolute": lambda b: pm.Normal("y", abs(b[0]), 1, observed=9),
    "exponential": lambda b: pm.Normal("y", pt.exp(b[0]), 1, observed=9),
    "cauchy": lambda b: pm.Cauchy("y", b[0], 1, observed=[-9, 9]),
    "signs": lambda b: pm.Potential("p", (pt.softplus(b) * np.array([-9, 9])).sum()),
    "maximum": lambda b: pm.Potential("p", b.max()),
    "step": lambda b: pm.Potential("p", pt.switch(b[0] > 1, 9, 0)),
    "discrete": lambda b: pm.Poisson("k", 3),
}


@pytest.mark.parametrize("name", CONCAVE | OTHERS)
def test_only_concave_log_densities_are_called_so(name):
    if name == "binomial" and pm.__version__.startswith("5"):
        pytest.skip("The rules do not cover PyMC 5's form of this density, so it gets a search.")
    with pm.Model() as model:
        (CONCAVE | OTHERS)[name](pm.Normal("b", 0, 3, shape=2))
    assert compile_model(model).is_concave == (name in CONCAVE)


GIVEN_OTHERS = {
    "counts": (lambda u, g: pm.Poisson("y", pt.exp(g * u), observed=COUNTS), True),
    "volatility": (lambda u, g: pm.Normal("y", g, pt.exp(u / 2), observed=X[:, 0]), True),
    "unknown sign": (lambda u, g: pm.Potential("p", g * u**2), False),
    "heavy tails": (lambda u, g: pm.StudentT("y", nu=3, mu=u, observed=X[:, 0]), False),
    "reciprocal": (lambda u, g: pm.Normal("y", 1 / pt.exp(u), observed=X[:, 0]), False),
}


@pytest.mark.parametrize("name", GIVEN_OTHERS)
def test_concavity_in_some_variables_whatever_the_others_are(name):
    likelihood, expected = GIVEN_OTHERS[name]
    with pm.Model() as model:
        likelihood(pm.Normal("u", 0, pm.HalfNormal("tau"), shape=20), pm.Normal("g"))
    structure = structure_of(compile_model(model))
    inputs = structure.nodes(["u"])
    assert is_concave(factorized(list(structure.terms.values()), inputs), inputs) == expected
