"""Functions that are written on the tape itself."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_is.compiler import BatchedFunction, TapeFunction
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape._node import const, everything, placeholder
from pymc_is.compiler.tape._reverse import pull_back


@pytest.mark.parametrize("native", [False, True])
def test_a_shared_input_serves_all_rows_and_may_change_between_calls(native):
    row, matrix = placeholder((1, 5), "f"), placeholder((5, 3), "f", is_shared=True)
    function = TapeFunction([row, matrix], [tape.matmul(row, tape.exp(matrix))], native)
    rng = np.random.default_rng(0)
    for count in (1, 37, 5000):
        rows, numbers = rng.normal(size=(count, 1, 5)), rng.normal(size=(5, 3))
        [found] = function(count, rows, numbers, threads=2)
        np.testing.assert_allclose(found, rows @ np.exp(numbers), atol=1e-12)


def test_the_log_of_a_share_does_not_underflow():
    x, rows = pt.vector("x"), np.array([[0.0, -800, 1], [0.3, 0.2, 0.1]])
    function = BatchedFunction([x], [pt.log(pt.exp(x) / pt.exp(x).sum())], hot=True)
    np.testing.assert_allclose(function(rows)[0], special.log_softmax(rows, axis=1))


@pytest.mark.parametrize("shapes", [[(300,), (300,)], [(1, 30), (40, 30)]])
def test_a_log_gamma_of_counts_is_taken_once_for_each_distinct_value(shapes):
    counts, trials = (np.random.default_rng(0).integers(1, 4, shape) for shape in shapes)
    x, rows = placeholder((), "f"), np.array([0.3, 7.0])
    value = tape.apply("gammaln", x * const(trials) + const(counts))
    outputs = [value, *pull_back([(tape.reduce("add", value), const(1.0))], [x])]
    assert max(node.size for node in everything(outputs) if node.op in ("gammaln", "psi")) <= 9
    found, slopes = TapeFunction([x], outputs, native=True)(2, rows)
    for row, own, slope in zip(rows, found, slopes, strict=True):
        np.testing.assert_allclose(own, special.gammaln(row * trials + counts), atol=1e-12)
        assert slope == pytest.approx((trials * special.psi(row * trials + counts)).sum())


def test_the_log_of_a_chosen_share_does_not_underflow():
    x, chosen = pt.tensor("x", shape=(3, 2, 3)), np.array([[1, 0], [2, 2], [0, 1]])[..., None]
    share = pt.take_along_axis(pt.special.softmax(x, axis=-1), pt.constant(chosen), -1)[..., 0]
    rows = 1000 * np.random.default_rng(0).normal(size=(1, 3, 2, 3))
    expected = np.take_along_axis(special.log_softmax(rows[0], axis=-1), chosen, -1)[..., 0]
    np.testing.assert_allclose(BatchedFunction([x], [pt.log(share)])(rows)[0][0], expected)
