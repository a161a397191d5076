import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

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
