"""What a BatchedFunction promises, on every backend."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply, equal_computations
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.raise_op import Assert

from pymc_is.compiler import BatchedFunction, check_backend, gradient
from tests.compiler.reference import assert_same

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
X, K = pt.vector("x"), pt.lscalar("k")
ROWS = np.random.default_rng(0).normal(size=(5000, 3))
both = pytest.mark.parametrize("hot", [False, True])


class BlackBox(Op):
    """Doubles a vector in place, which an Op should not do, and refuses large values."""

    def make_node(self, x):
        return Apply(self, [x], [pt.vector()])

    def perform(self, node, inputs, outputs):
        if inputs[0].max() > 100:
            raise ValueError("too large for the box")
        inputs[0] *= 2
        outputs[0][0] = inputs[0]


@pytest.mark.parametrize("backend", ["numpy", "native", "jax", "numba", "c"])
def test_backends_on_good_points_bad_points_and_new_data(backend):
    if backend == "jax":
        pytest.importorskip("jax")
    data = pytensor.shared(np.ones(2))
    y = check_parameters(Assert()(X[K], X[1] < 5), X[0] > 0) * data.sum()
    function = BatchedFunction([X, K], [y], backend=backend, hot=True)
    x = np.array([[1.0, 2, 3]] * 5 + [[-1, 2, 3], [1, 9, 3]])
    k = [0, -1, 3, -4, 10**12, 0, 0]
    assert_same(function(x, k), [np.array([2, 6, np.nan, np.nan, np.nan, -np.inf, np.nan])])
    data.set_value(np.ones(5))
    assert function(x, k)[0][1] == 15
    assert function(x[:0], k[:0])[0].shape == (0,)
    assert function.backend == backend


@both
def test_failed_factorisations_spoil_only_their_row(hot):
    matrix = X.reshape((2, 2))
    outputs = [pt.linalg.cholesky(matrix).sum(), pt.linalg.inv(matrix).sum(), pt.linalg.det(matrix)]
    rows = [[4, 0, 0, 4], [1, 1, 1, 1], [1, 2, 2, 1], [np.nan] * 4]
    factor, inverse, determinant = BatchedFunction([X], outputs, hot=hot)(rows)
    np.testing.assert_allclose(factor, [4, np.nan, np.nan, np.nan])
    assert np.isfinite(inverse).tolist() == [True, False, True, False]
    np.testing.assert_allclose(determinant, [16, 0, -3, np.nan])


@both
def test_bad_index_into_integers(hot):
    table = pt.as_tensor([2, 0])
    (found,) = BatchedFunction([X, K], [X[table[K]]], hot=hot)([[1, 2, 3]] * 3, [0, 2, 1])
    np.testing.assert_array_equal(found, [3, np.nan, 1])


@both
def test_constants_empty_shapes_and_no_inputs(hot):
    c = pt.vector("c")
    function = BatchedFunction([X], [X @ c, c.sum(), pt.ones(2), X], constants=[c], hot=hot)
    for weights in ([1, 2, 3], [0, 0, 1]):
        found = function(ROWS[:3], constants=[weights])
        assert_same(
            found, [ROWS[:3] @ weights, np.full(3, 1.0 * sum(weights)), np.ones((3, 2)), ROWS[:3]]
        )
        assert not np.shares_memory(found[3], ROWS) and all(x.flags.writeable for x in found)
    assert [x.shape for x in function(ROWS[:0], constants=[[1, 2, 3]])] == [
        (0,),
        (0,),
        (0, 2),
        (0, 3),
    ]
    assert function(np.empty((2, 0)), constants=[[]])[0].tolist() == [0, 0]
    frozen = np.broadcast_to(ROWS[:2], (2, 3))
    assert_same(function(frozen, constants=[[1, 2, 3]])[3:], [ROWS[:2]])
    assert BatchedFunction([], [pt.as_tensor(3)], hot=hot)(n=np.int64(2))[0].tolist() == [3, 3]


@both
def test_rows_do_not_depend_on_threads(hot):
    cost = pt.softplus(ROWS[:300] @ X).sum()
    function = BatchedFunction([X], [cost, *gradient(cost, [X])], hot=hot)
    with ThreadPoolExecutor(4) as pool:
        first, *rest = pool.map(lambda threads: function(ROWS, threads=threads), [1, 2, 3, 7])
    for other in rest:
        assert_same(other, first, 0)


@both
def test_memory_does_not_grow_with_rows_times_data(hot):
    function = BatchedFunction([X], [((ROWS[:2000] @ X) ** 2).sum()], hot=hot)
    function(ROWS[:1])
    tracemalloc.start()
    function(ROWS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * len(ROWS) / 10


def test_black_box():
    function, rows = BatchedFunction([X], [BlackBox()(X).sum()], hot=True), ROWS[:50].copy()
    assert_same(function(rows), [2 * ROWS[:50].sum(1)])
    assert (function.backend, function.looped) == ("numpy", ("BlackBox",))
    assert function(rows[:0])[0].shape == (0,)
    np.testing.assert_array_equal(rows, ROWS[:50])
    with pytest.raises(ValueError, match="too large for the box"):
        function(rows * 1000)
    with pytest.raises(NotImplementedError):
        gradient(BlackBox()(X).sum(), [X])


class Batched(Op):
    def make_node(self, x):
        return Apply(self, [x], [pt.scalar()])

    def perform(self, node, inputs, outputs):
        raise AssertionError("It should not be looped over.")

    def perform_rows(self, rows):
        return [rows.sum(1)]


def test_op_that_batches_itself():
    function = BatchedFunction([X], [2 * Batched()(X)], hot=True)
    assert_same(function(ROWS), [2 * ROWS.sum(1)])
    assert function.looped == ()


def test_varying_shapes_go_to_numba_when_hot():
    function = BatchedFunction([X, K], [X[:K].sum()], hot=True)
    assert function([[1, 2, 4]] * 3, [0, 2, 3])[0].tolist() == [0, 3, 7]
    assert (function.backend, function.looped) == ("numba", ())


def test_results_of_varying_shape_are_refused():
    with pytest.raises(ValueError, match="differs from one point to another"):
        BatchedFunction([X, K], [X[:K]])(ROWS[:2], [1, 2])


def test_gradient_survives_substitution_and_pickling():
    y = pt.log(pt.sigmoid(X)).sum()
    point = pt.vector()
    outputs = clone_replace([y, *gradient(y, [X])], {X: point[1:] * 2})
    copy = clone_replace(outputs)
    function = pickle.loads(pickle.dumps(BatchedFunction([point], outputs, hot=True)))
    np.testing.assert_allclose(function(ROWS)[1], 1 / (1 + np.exp(2 * ROWS[:, 1:])))
    assert equal_computations(outputs, copy)


def test_single_precision():
    x = pt.fvector()
    (found,) = BatchedFunction([x], [pt.exp(x).sum()], hot=True)(ROWS)
    assert_same([found], [np.exp(ROWS).sum(1).astype("float32")], 1e-6)


def test_bad_calls():
    function = BatchedFunction([X, K], [X[K]])
    with pytest.raises(TypeError, match="Expected 2 arrays"):
        function(ROWS)
    with pytest.raises(ValueError, match="one number of rows"):
        function(ROWS, [0])
    with pytest.raises(ValueError, match="Each row of x"):
        function([1.0], [0])
    with pytest.raises(ValueError, match="depends on k"):
        BatchedFunction([X], [X[K]])
    with pytest.raises(ValueError, match="needs `rng`"):
        BatchedFunction([], [pt.random.normal()])(n=1)


def test_check_backend(monkeypatch):
    assert check_backend("Numba") == "numba"
    with pytest.raises(ValueError, match="Unknown backend 'cuda'"):
        check_backend("cuda")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"pymc_is\[jax\]"):
        check_backend("jax")
