"""Each Op against PyTensor's own answer, and its gradient against differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.ifelse import ifelse
from pytensor.scan.utils import until
from pytensor.tensor.signal import convolve1d
from scipy.stats import norm

from pymc_is.compiler import BatchedFunction, gradient
from tests.compiler.reference import assert_same, one_by_one, slopes

X, K = pt.matrix("x"), pt.lvector("k")
V = X[0]
RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(11, 4, 5)), RNG.integers(-3, 4, size=(11, 3))
WIDE, TALL = RNG.normal(size=(21, 20)), RNG.normal(size=(30, 5))
U, P = pt.sigmoid(X), pt.exp(X)
POSITIVE = X > 0
SPD, SQUARE = X @ X.T + np.eye(4), X[:, :4] + 3 * np.eye(4)[::-1]
BIG = pt.exp(-((X.ravel()[:, None] - X.ravel()) ** 2)) + np.eye(20)
linalg = pt.linalg


def scan(*args, **options):
    return pytensor.scan(*args, return_updates=False, **options)


def inner_graph():
    a = pt.vector()
    return OpFromGraph([a], [pt.tanh(a), a.sum()])(V)


SMOOTH = {
    "arithmetic": lambda: [X + V - 2, X * V / P, -X, abs(X), P**X, X**3, P**-0.5, 1 / P, X % 0.7],
    "elementary": lambda: [
        f(U) for f in (pt.log, pt.log2, pt.log10, pt.log1p, pt.expm1, pt.exp2, pt.sqrt, pt.softplus)
    ],
    "angles": lambda: [
        *(f(U) for f in (pt.sin, pt.cos, pt.tan, pt.arcsin, pt.arccos, pt.arctan, pt.deg2rad)),
        *(f(U) for f in (pt.sinh, pt.cosh, pt.tanh, pt.arcsinh, pt.arctanh)),
        pt.arccosh(P + 1),
        pt.arctan2(X, V),
    ],
    "special": lambda: [
        *(f(U) for f in (pt.erf, pt.erfc, pt.erfcx, pt.erfinv, pt.erfcinv, pt.gammaln, pt.gamma)),
        *(f(U + 1, P) for f in (pt.gammainc, pt.gammaincc, pt.kv, pt.owens_t)),
        pt.iv(P, U),
        pt.betainc(P, U + 1, U),
        pt.log1mexp(-P),
        pt.i0(X),
    ],
    "choices": lambda: [
        pt.switch(X > 0, pt.sqrt(X), X),
        pt.clip(X, -0.5, 0.5),
        pt.maximum(X, V + 0.1),
        pt.minimum(X, 0),
        ifelse(K[0] > 0, V, V**2),
    ],
    "reductions": lambda: [
        *(f(X, axis=a) for f in (pt.sum, pt.prod, pt.max, pt.min) for a in (None, 0, 1)),
        (X[:, None] * X[None]).sum((0, 2)),
        pt.broadcast_to(V, (3, 5)).sum(),
        X.std(0),
    ],
    "running": lambda: [X.cumsum(0), X.cumsum(), X.cumprod(1), pt.diff(X)],
    "softmax": lambda: [
        pt.special.softmax(X, axis=0),
        pt.special.log_softmax(X, axis=1),
        pt.logsumexp(X, axis=1),
        pt.logaddexp(X, V),
    ],
    "shapes": lambda: [
        X.T.reshape((2, -1)),
        X[::-1, 1::2],
        pt.concatenate([X, X[:1] * 2, np.ones((1, 5))]),
        pt.stack([V[0], 1.0, V[2]]),
        pt.tile(V, (2, 2)),
        pt.repeat(V, 2),
        pt.roll(X, 2, 1),
        pt.diag(V),
        pt.diagonal(X, 1),
        pt.tril(X),
        pt.fill_diagonal(X, V[1]),
        linalg.block_diag(X, X[:2, :1]),
        pt.split_dims(pt.join_dims(X, 0, 2), (2, 10), 0),
        pt.pad(V, 2, mode="edge"),
        *pt.split(V, [2, 3], n_splits=2),
        X[:0].sum(0) + X.shape[1],
    ],
    "fixed indices": lambda: [
        X[[0, 3, 3]],
        X[[[0], [2]], [1, 1, 4]],
        X[:, None, [4, 0]],
        V[np.array([True, False, True, True, False])],
        X[1:3].set(V),
        X[[0, 0, 2]].inc(V),
        pt.zeros((3, 3))[[0, 1], [1, 2]].set(V[:2]),
    ],
    "varying indices": lambda: [
        X[K[0]],
        X.T[K],
        X[K, K[::-1]],
        X[1:, K],
        X[K[:, None], [0, 1]],
        pt.as_tensor(TALL)[K] * V,
        X[K].inc(V),
        X[:, K[0]].set(V[:4] ** 2),
    ],
    "masks": lambda: [
        X[POSITIVE].set(P[POSITIVE]),
        X[X[:, 0] > 0].inc(V[0]),
    ],
    "products": lambda: [
        pt.dot(TALL, V),
        pt.dot(TALL @ V, TALL),
        pt.dot(V, V),
        WIDE @ X.ravel(),
        BIG @ BIG[:, :7],
        pt.outer(V, V),
        X.reshape((2, 2, 5)) @ X.T,
        pt.einsum("ij,kj->ik", X, X),
        linalg.kron(X[:2, :2], X),
        convolve1d(V, X[1, :3]),
    ],
    "factors": lambda: [
        linalg.cholesky(SPD),
        linalg.cholesky(SPD, lower=False),
        linalg.cholesky(BIG),
        linalg.cholesky(pt.stack([SPD, SPD + 1])),
        linalg.solve_triangular(SPD, X, lower=True),
        linalg.solve_triangular(SPD, X[:, 0], lower=False, unit_diagonal=True),
        linalg.solve_triangular(SPD, X.T, lower=True, b_ndim=1),
        linalg.cho_solve((linalg.cholesky(SPD), True), X),
    ],
    "systems": lambda: [
        linalg.solve(SQUARE, X),
        linalg.solve(SPD, X[:, 0], assume_a="pos"),
        linalg.solve(SPD, X, assume_a="sym"),
        linalg.inv(SQUARE),
        linalg.det(SQUARE),
        linalg.slogdet(SQUARE)[1],
    ],
    "blockwise": lambda: [
        pt.vectorize(lambda v: pt.diag(v)[1:], "(n)->(m,n)")(X),
        pt.vectorize(lambda v, i: v[i], "(n),()->()")(TALL * V, pt.arange(30) % 5),
        *inner_graph(),
    ],
    "recurrence": lambda: scan(
        lambda row, old, new, w: (pt.tanh(old * w + new - row), (new * row).sum()),
        sequences=[X],
        outputs_info=[{"initial": X[:2], "taps": [-2, -1]}, None],
        non_sequences=[V],
    ),
    "nested scans": lambda: [
        scan(lambda row, s: scan(lambda x, t: pt.sin(t + x * s), [row], [s])[-1], [X], [V[0]])
    ],
    "growing scan": lambda: [scan(lambda t, v: (v[:t] ** 2).sum(), [pt.arange(5)], None, [V])],
}

OTHERS = {
    "rounding": lambda: [
        *(f(3 * X) for f in (pt.floor, pt.ceil, pt.trunc, pt.round, pt.sign, pt.isnan, pt.isinf)),
        pt.round(K / 2, "half_away_from_zero"),
        (3 * X).astype("int32"),
        X // 0.3,
        pt.psi(P),
    ],
    "integers": lambda: [K // 2, K % 3, K**2, abs(K), K & 2, ~K, K.sum(), K.max(), K.cumsum()],
    "logic": lambda: [(X > 0) & (V < 0), ~(X > 0) | pt.eq(X, V), (X > 0).all(0), (X > 1).any(1)],
    "positions": lambda: [
        X.argmax(),
        X.argmin(0),
        (X > 0).sum(1),
        pt.searchsorted(np.arange(-2.0, 2), V),
    ],
    "pytensor's gradients": lambda: [
        pytensor.grad(sum((y**2).sum() for y in SMOOTH[name]()), X)
        for name in ("recurrence", "softmax", "reductions", "varying indices")
    ],
}


def halving():
    return scan(lambda v: (v / 2, until(v.max() < 0.1)), outputs_info=[P[0]], n_steps=10_000)


NOT_NATIVE = {
    "sorting": (lambda: [pt.sort(X, 0), pt.argsort(V), linalg.eigh(SPD)[0]], ()),
    "while": (lambda: [halving()[-1]], ()),
    "whole while": (lambda: [halving().sum(0)], ("Scan",)),
    "varying slice": (lambda: [pt.exp(V[: K[0]]).sum() + X], ("Subtensor",)),
    "varying mask": (lambda: [(X[X > 0] ** 2).sum()], None),
    "no rule": (lambda: [linalg.svd(X, compute_uv=False) * 2], None),
}


@pytest.mark.parametrize("name", [*SMOOTH, *OTHERS])
def test_values(name):
    outputs = (SMOOTH | OTHERS)[name]()
    expected = one_by_one([X, K], outputs, *POINTS)
    for backend in ("numpy", "native"):
        function = BatchedFunction([X, K], outputs, backend=backend, hot=True)
        assert_same(function(*POINTS), expected)
        assert (function.backend, function.looped) == (backend, ())


@pytest.mark.parametrize("name", SMOOTH)
def test_gradients(name):
    cost = sum(pt.sin(y + pt.arange(y.size).reshape(y.shape)).sum() for y in SMOOTH[name]())
    value = BatchedFunction([X, K], [cost])
    expected = slopes(lambda *point: value(*point)[0], *POINTS, step=1e-7)
    function = BatchedFunction([X, K], gradient(cost, [X]), hot=True)
    assert_same(function(*POINTS), [expected], 1e-4)
    assert function.backend == "native"


@pytest.mark.parametrize("name", NOT_NATIVE)
def test_other_paths(name):
    build, looped = NOT_NATIVE[name]
    outputs = build()
    function = BatchedFunction([X, K], outputs)
    assert_same(function(*POINTS), one_by_one([X, K], outputs, *POINTS))
    assert function.looped if looped is None else function.looped == looped


@pytest.mark.parametrize("name", ["sorting", "varying slice"])
def test_gradients_that_pytensor_must_take(name):
    cost = pt.sin(NOT_NATIVE[name][0]()[0].cumsum()).sum()
    value = BatchedFunction([X, K], [cost])
    expected = slopes(lambda *point: value(*point)[0], *POINTS)
    assert_same(BatchedFunction([X, K], gradient(cost, [X]))(*POINTS), [expected], 1e-5)


def test_jax_runs_every_primitive():
    jax = pytest.importorskip("jax")
    names = ("varying indices", "running", "factors", "systems", "recurrence", "integers")
    outputs = [y for name in names for y in (SMOOTH | OTHERS)[name]()[:5]]
    outputs += [pt.erfcx(20 * P), pt.owens_t(X, V), *gradient(outputs[-6].sum(), [X])]
    before = jax.config.jax_enable_x64
    found = BatchedFunction([X, K], outputs, backend="jax", hot=True)(*POINTS)
    assert_same(found, BatchedFunction([X, K], outputs)(*POINTS))
    assert jax.config.jax_enable_x64 == before


S = pt.scalar("s")
TWO = pt.stack([S, S])
STABLE = {
    "log sigmoid": (pt.log(pt.sigmoid(S)), -800, -800, 1),
    "log one minus sigmoid": (pt.log(1 - pt.sigmoid(S)), 800, -800, -1),
    "log1p minus sigmoid": (pt.log1p(-pt.sigmoid(S)), 800, -800, -1),
    "softplus": (pt.log(1 + pt.exp(S)), 800, 800, 1),
    "logistic by hand": (pt.log(1 / (1 + pt.exp(-S))), -800, -800, 1),
    "odds by hand": (pt.log(pt.exp(S) / (1 + pt.exp(S))), 800, 0, 0),
    "log1p": (pt.log(1 + S), 1e-30, 1e-30, 1),
    "expm1": (pt.exp(S) - 1, 1e-30, 1e-30, 1),
    "log1mexp": (pt.log(1 - pt.exp(S)), -1e-30, np.log(1e-30), -1e30),
    "logsumexp": (pt.log(pt.exp(TWO).sum()), -900, np.log(2) - 900, 1),
    "logsumexp, kept": (
        pt.log(pt.exp(TWO[None]).sum(1, keepdims=True)).sum(),
        900,
        900 + np.log(2),
        1,
    ),
    "logaddexp": (pt.log(pt.exp(S) + pt.exp(S - 1e3)), 900, 900, 1),
    "logdiffexp": (pt.log(pt.exp(S) - pt.exp(S - 1e3)), 900, 900, 1),
    "log softmax": (pt.log(pt.special.softmax(pt.stack([S, 0.0]), axis=0)[0]), -900, -900, 1),
    "log product": (pt.log(pt.prod(TWO)), 1e-200, 2 * np.log(1e-200), 2e200),
    "log det": (
        pt.log(linalg.det(pt.eye(2, dtype="float64") * S)),
        1e200,
        np.log(1e200) * 2,
        2e-200,
    ),
    "log erfc": (pt.log(pt.erfc(S)), 1e3, -1e6 - np.log(1e3 * np.sqrt(np.pi)) - 5e-7, -2000.001),
    "probit": (
        pt.log(1 - 0.5 * pt.erfc(-S / np.sqrt(2))),
        20,
        norm.logsf(20),
        -norm.pdf(20) / norm.sf(20),
    ),
    "unused branch": (pt.switch(S > 0, pt.sqrt(S) * pt.log(S), 2 * S), -1, -2, 2),
}


@pytest.mark.parametrize("hot", [False, True])
def test_stabilised_values_and_gradients(hot):
    for name, (y, at, *expected) in STABLE.items():
        found = BatchedFunction([S], [y, *gradient(y, [S])], hot=hot)([at])
        np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-9, err_msg=name)
