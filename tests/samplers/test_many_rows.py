"""Models of many rows, whose modes are first looked for on a subset."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_is as pmis
from pymc_is.model._compiled import compile_model
from tests.events import routes
from tests.exact import QUIET, assert_close, model_of

ROWS = 24_000


def robust(x, y):
    X = np.c_[x, x**2]
    pm.StudentT("y", nu=4, mu=X @ pm.Normal("b", shape=2), sigma=pm.HalfNormal("s"), observed=y)


def mixture(x, y):
    shares = pm.Dirichlet("w", np.ones(3))
    pm.NormalMixture("y", w=shares, mu=pm.Normal("mu", shape=3), sigma=1, observed=y)


def listed_mixture(x, y):
    parts = [pm.Normal.dist(pm.Normal("a") * x), pm.Laplace.dist(pm.Normal("b"), 1)]
    pm.Mixture("y", [0.3, 0.7], parts, observed=y)


def grouped(x, y):
    rate = pt.exp(pt.tanh(pm.Normal("a", shape=3)[(x > 0) * 1 + (x > 1)] * x))
    pm.Poisson("y", rate, observed=np.abs(y).round())


@pytest.mark.parametrize("build", [robust, mixture, listed_mixture, grouped])
def test_a_subset_is_the_model_of_its_rows(build):
    x, y = np.random.default_rng(0).normal(size=(2, ROWS))
    whole = compile_model(model_of(lambda: build(x, y)))
    subset = cloudpickle.loads(cloudpickle.dumps(whole.subset))
    rows = np.random.default_rng(ROWS).permutation(ROWS)[: round(ROWS * subset.share)]
    small = compile_model(model_of(lambda: build(x[rows], y[rows])))
    points = np.random.default_rng(1).normal(size=(5, whole.size))
    weights = np.linspace(0.5, 1, len(whole.term_names))
    assert len(rows) < ROWS / 30
    np.testing.assert_allclose(subset.terms(points), small.terms(points), 1e-9)
    np.testing.assert_allclose(*(t.gradient(points, weights)[1] for t in (subset, small)), 1e-7)


def test_rows_that_depend_on_all_others_give_no_subset():
    def build():
        path = pt.cumsum(pt.tanh(pt.exp(pm.Normal("a") * np.linspace(0, 1, ROWS))))
        pm.Normal("y", path, observed=np.arange(ROWS))

    assert compile_model(model_of(build)).subset is None


def by_quadrature(y, location, grid):
    """The evidence of Cauchy data about a function of one standard normal."""
    log_p = [stats.cauchy.logpdf(y - location(a)).sum() for a in grid] + stats.norm.logpdf(grid)
    assert max(log_p[0], log_p[-1]) < log_p.max() - 15
    return special.logsumexp(log_p) + np.log(grid[1] - grid[0])


def sampled(y, location):
    model = model_of(lambda: pm.Cauchy("y", location(pm.Normal("a")), 1, observed=y))
    idata = pmis.sample(model=model, **QUIET)
    assert routes(idata) == ["subset"]
    return pmis.log_evidence(idata)


def test_modes_that_the_subset_merges_are_told_apart():
    y = 0.06 + np.random.default_rng(0).standard_cauchy(4 * ROWS)
    assert_close(sampled(y, pt.square), by_quadrature(y, np.square, np.linspace(-0.4, 0.4, 301)))


def test_a_mode_that_the_subset_neglects_is_found():
    rng = np.random.default_rng(0)
    y, side = rng.normal(0, 0.3, 4 * ROWS), np.where(rng.random(4 * ROWS) < 0.52, 1, -1)
    side[np.random.default_rng(len(y)).permutation(len(y))[:200]] = -1  # many of the subset's rows
    y = y + 5 * side
    exact = by_quadrature(y, lambda a: 5 * a, np.linspace(0.95, 1.0, 201))
    assert_close(sampled(y, lambda a: 5 * a), exact)
