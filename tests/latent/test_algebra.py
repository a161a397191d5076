"""What the tape offers for integrating out: couplings, sparse Jacobians and Cholesky factors."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from pymc_is.compiler import TapeFunction, tape_of
from pymc_is.compiler.tape._coupling import Coupling
from pymc_is.compiler.tape._jacobian import Entries, jacobian
from pymc_is.compiler.tape._node import placeholder
from pymc_is.latent._cholesky import SparseCholesky
from pymc_is.latent._conditional import Conditional
from pymc_is.latent._nodes import normals, subkey, uniforms
from pymc_is.latent._parameter_checks import without_idle_checks

RNG = np.random.default_rng(0)
INDEX, DESIGN = RNG.integers(6, size=9), RNG.normal(size=(4, 6))
GRAPHS = {
    "elementwise": lambda x: pt.exp(x) * pt.tanh(x),
    "gather": lambda x: pt.sin(x[INDEX]),
    "scatter": lambda x: pt.zeros(3)[INDEX[:6] % 3].inc(x**2),
    "differences": lambda x: (x[1:] - 0.5 * x[:-1]) ** 2,
    "pairs": lambda x: pt.logsumexp(x.reshape((3, 2)), axis=1),
    "broadcast": lambda x: (x[:2, None] * pt.exp(x[2:5])).ravel(),
    "design": lambda x: pt.sigmoid(DESIGN @ x),
    "scaled design": lambda x: pt.tanh(DESIGN.T @ pt.sin(DESIGN @ pt.exp(x[::-1])))[INDEX].cumsum(),
    "joined": lambda x: pt.concatenate([x[::2] ** 3, pt.switch(x[1::2] > 0, x[1::2], 0)]),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_jacobian_and_coupling_agree_with_finite_differences(name):
    x = pt.vector(shape=(6,))
    output = GRAPHS[name](x)
    plain = pytensor.function([x], output, mode="FAST_COMPILE")
    point = np.abs(np.random.default_rng(1).normal(size=6))
    exact = np.array([plain(point + h) - plain(point - h) for h in 1e-6 * np.eye(6)]).T / 2e-6
    inputs, outputs = tape_of([x], [output])
    entries, found = jacobian(outputs, inputs), np.zeros_like(exact)
    values = TapeFunction(inputs, [each.values for each in entries])(1, point)
    for each, value in zip(entries, values, strict=True):
        np.add.at(found, (each.rows, each.columns), value[0])
    np.testing.assert_allclose(found, exact, atol=1e-7)
    count, labels = connected_components(np.abs(exact.T) @ np.abs(exact) > 0)
    coupling = Coupling(outputs, inputs)
    assert coupling.count == count
    assert len(set(zip(labels, coupling.labels, strict=True))) == count


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize(("size", "density"), [(5, 0), (12, 0.1), (40, 0.04), (20, 1), (260, 1)])
def test_sparse_cholesky_agrees_with_lapack(size, density, native):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(3, size, size)) * (rng.random((size, size)) < density)
    matrices = root @ root.mT + np.eye(size) * rng.uniform(1, 2, (3, 1, size))
    pattern, b = sparse.coo_array(matrices[0]), rng.normal(size=(3, size))
    values, side = placeholder((pattern.nnz,), "f"), placeholder((size,), "f")
    cholesky = SparseCholesky([Entries(pattern.row, pattern.col, values)], size)
    factor = cholesky.factor(cholesky.matrix)
    solved = cholesky.color(factor, cholesky.whiten(factor, side))
    outputs = [solved, cholesky.log_scales(factor), cholesky.times(cholesky.matrix, side)]
    function = TapeFunction([values, side], outputs, native)
    solution, log_scales, product = function(3, matrices[:, pattern.row, pattern.col], b)
    np.testing.assert_allclose(solution, np.linalg.solve(matrices, b[..., None])[..., 0], 0, 1e-10)
    np.testing.assert_allclose(-2 * log_scales.sum(axis=1), np.linalg.slogdet(matrices)[1])
    np.testing.assert_allclose(product, np.einsum("nij,nj->ni", matrices, b))


@pytest.mark.parametrize("native", [False, True])
def test_the_factor_of_an_indefinite_matrix_is_far_from_singular(native):
    values = placeholder((4,), "f")
    cholesky = SparseCholesky([Entries(*np.divmod(np.arange(4), 2), values)], 2)
    function = TapeFunction([values], [cholesky.scales(cholesky.factor(cholesky.matrix))], native)
    [scales] = function(3, np.array([[1.0, 2, 2, 1], [1, 1.1, 1.1, 1], [-1, 3, 3, 2]]))
    assert ((scales > 0.1) & (scales < 10)).all()


def test_hashed_draws_are_independent_and_the_same_on_both_backends():
    key, keys = placeholder((), "f"), np.random.default_rng(2).random(4000)
    outputs = [normals(subkey(key, 0), 3), uniforms(subkey(key, 1), 3)]
    plain, native = (TapeFunction([key], outputs, each)(len(keys), keys) for each in (False, True))
    np.testing.assert_allclose(plain, native, atol=1e-9)
    scores = np.hstack([plain[0], stats.norm.ppf(plain[1])])
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-4
    np.testing.assert_allclose(np.corrcoef(scores.T), np.eye(6), atol=4 / len(keys) ** 0.5)


@pytest.mark.parametrize(
    ("test", "is_idle"),
    [
        (lambda x: pt.exp(x) > 0, True),
        (lambda x: (pt.sigmoid(x) >= 0) & (pt.sigmoid(x) <= 1), True),
        (lambda x: x**2 + 1 > 0, True),
        (lambda x: pt.exp(x) - 1 > 0, False),
        (lambda x: pt.exp(x) <= 1, False),
        (lambda x: x * pt.exp(x) > 0, False),
    ],
)
def test_only_checks_that_cannot_fail_are_dropped(test, is_idle):
    x = pt.vector(shape=(4,))
    inputs, outputs = tape_of([x], [pt.switch(test(x).all(), x, -np.inf)])
    assert Coupling(without_idle_checks(outputs), inputs).count == (4 if is_idle else 1)


def test_long_sums_leave_the_factor_sparse_and_exact():
    rng, flat = np.random.default_rng(3), pt.vector(shape=(150,))
    x, spread = flat.reshape((3, 50)), rng.uniform(1, 2, (3, 50))
    centred = x[:2] - (spread[:2] * x[:2]).mean(axis=1, keepdims=True)
    terms = [-(x**2) / spread, -(centred**2), -((x[0].sum() + x[1].sum()) ** 2)]
    slope = pytensor.grad(sum(each.sum() for each in terms), flat)
    slope = pytensor.function([flat], slope, mode="FAST_COMPILE")
    matrix, b = -np.array([slope(each) for each in np.eye(150)]), rng.normal(size=150)
    inputs, factors = tape_of([flat], terms)
    conditional = Conditional(factors, inputs)
    cholesky, [side] = conditional.cholesky, inputs
    assert cholesky.matrix.size < 5 * 150
    factor = cholesky.factor(cholesky.matrix)
    outputs = [
        cholesky.color(factor, cholesky.whiten(factor, side)),
        cholesky.times(cholesky.matrix, side),
        conditional.by_block(cholesky.log_scales(factor)),
    ]
    solution, product, logs = (each[0] for each in TapeFunction(inputs, outputs)(1, b))
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, b))
    np.testing.assert_allclose(product, matrix @ b)
    blocks = [np.flatnonzero(conditional.labels == i) for i in range(conditional.blocks)]
    exact = [np.linalg.slogdet(matrix[np.ix_(each, each)])[1] for each in blocks]
    np.testing.assert_allclose(-2 * logs, exact, atol=1e-10)
