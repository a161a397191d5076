"""The vector functions, the cache of compiled code, and the check against NumPy."""

import math

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_is.compiler import BatchedFunction, gradient
from pymc_is.compiler.llvm import _compile, _operations, _runner
from pymc_is.compiler.tape._scalars import ELEMENTWISE

X = pt.scalar("x")
RNG = np.random.default_rng(0)
EDGES = [0, 5e-324, 1e-310, 2.3e-308, 1, 2, 7.5, 709.7, 709.8, 745, 746, 1.7e308, np.inf, np.nan]
NEAR = np.outer(
    [1, 2, np.pi, 1.4616321449683623], 1 + 10 ** RNG.uniform(-16, 0, 300) * RNG.normal(size=300)
)
SIZES = np.r_[
    EDGES, NEAR.ravel(), 10 ** RNG.uniform(-320, 308, 3000), 10 ** RNG.uniform(-2, 3, 9000)
]
ARGUMENTS = np.r_[SIZES, -SIZES]

EXACT = {
    **{name: ELEMENTWISE[name] for name in ("exp", "expm1", "log", "log1p", "tanh", "sin", "cos")},
    **{name: ELEMENTWISE[name] for name in ("log1mexp", "gammaln", "psi", "erfcx")},
    "tri_gamma": ELEMENTWISE["trigamma"],
    "softplus": lambda x: np.logaddexp(0, x),
    "sigmoid": lambda x: np.exp(np.minimum(x, 0)) / (1 + np.exp(-np.abs(x))),
    "erf": np.vectorize(math.erf),
    "erfc": np.vectorize(math.erfc),
}


def gammaln(x):
    """SciPy's loses its relative accuracy at the roots, and overflows at denormals."""
    z = x - np.round(x)
    series = (1 - np.euler_gamma) * z + sum(special.zetac(n) * (-z) ** n / n for n in range(2, 40))
    near = np.where(x < 1.5, series - np.log1p(z), series)
    tiny = (x > 0) & (x < 1e-300)
    return np.where(np.abs(x - 1.5) < 0.7, near, np.where(tiny, -np.log(x), special.gammaln(x)))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_IS_CACHE_DIR", str(tmp_path))
    _compile._load.cache_clear()
    return tmp_path


@pytest.mark.parametrize("name", EXACT)
def test_relative_error(name):
    function = BatchedFunction([X], [getattr(pt, name)(X)], hot=True)
    with np.errstate(all="ignore"):
        expected = (gammaln if name == "gammaln" else EXACT[name])(ARGUMENTS)
    np.testing.assert_allclose(function(ARGUMENTS)[0], expected, rtol=1e-13, atol=1e-323)
    assert function.backend == "native"


def test_power():
    y = pt.scalar("y")
    grid = [a.ravel() for a in np.meshgrid(ARGUMENTS[::40], [*EDGES, -1, -2.5, 0.3, 3, 40.1])]
    grid = [np.r_[a, b.ravel()] for a, b in zip(grid, np.meshgrid(EDGES, EDGES), strict=True)]
    with np.errstate(all="ignore"):
        expected = np.power(*grid)
    found = BatchedFunction([X, y], [X**y], hot=True)(*grid)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-323)


def test_whole_powers_are_exact():
    k = pt.lscalar()
    (found,) = BatchedFunction([k], [3**k], hot=True)(np.arange(30))
    np.testing.assert_array_equal(found, 3 ** np.arange(30))


@pytest.mark.parametrize("name", ["log", "log1p", "softplus"])
def test_long_sums_of_logarithms(name):
    v = pt.vector()
    rows = RNG.uniform(size=(20, 3000)) * 10.0 ** np.arange(-300, 300, 30)[:, None]
    rows[1], rows[2] = -RNG.uniform(size=3000), -100 * RNG.uniform(1, 2, size=3000)
    rows[3:9, 77], rows[6, 78] = [0, np.inf, np.nan, -3, -np.inf, 5e-324], -3
    function = BatchedFunction([v], [getattr(pt, name)(v).sum()], hot=True)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(function(rows)[0], EXACT[name](rows).sum(1), rtol=1e-13)
    assert function.backend == "native"


def run():
    function = BatchedFunction([X], [pt.exp(X) + pt.gammainc(2.0, X * X)], hot=True)
    x = np.linspace(-1, 1, 21)
    np.testing.assert_allclose(function(x)[0], np.exp(x) + special.gammainc(2, x * x), rtol=1e-13)
    return function.backend


def test_code_is_read_from_disk_and_a_damaged_file_is_replaced(cache, monkeypatch):
    run()
    (file,) = cache.iterdir()
    good = file.read_bytes()
    file.write_bytes(good[:-9])
    _compile._load.cache_clear()
    assert run() == "native" and len(file.read_bytes()) == len(good)
    _compile._load.cache_clear()
    monkeypatch.setattr(_compile, "_object_code", None)
    assert run() == "native"


def test_cache_that_cannot_be_written(cache, monkeypatch):
    (cache / "file").touch()
    monkeypatch.setenv("PYMC_IS_CACHE_DIR", str(cache / "file" / "below"))
    assert run() == "native"


def test_wrong_code_is_not_used(cache, monkeypatch):
    monkeypatch.setitem(_operations._OPERATIONS, "add", lambda a, b: a - b)
    assert run() == "numpy"


def test_processor_without_extensions(cache, monkeypatch):
    _compile._host()
    monkeypatch.setattr(_compile, "_host", lambda: ("", ""))
    assert run() == "native"


def test_large_matrices_go_to_lapack(monkeypatch):
    monkeypatch.setattr(_runner, "_LARGEST_MATRIX", 3)
    function = BatchedFunction([X], [pt.linalg.cholesky(np.eye(4) + X**2)], hot=True)
    assert function.backend == "numpy"


def test_likelihood_needs_no_memory_for_each_datum():
    beta, data = pt.vector(shape=(3,)), RNG.normal(size=(5000, 3))
    cost = pt.softplus(data @ beta).sum()
    function = BatchedFunction([beta], [cost, *gradient(cost, [beta])], hot=True)
    assert function.backend == "native" and function._latest._program.scratch < 1000
