"""Integers, failures, lazy branches and rounding mean what they mean in PyTensor."""

import math
import warnings

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.raise_op import Assert

from pymc_is.compiler import BatchedFunction, gradient
from pymc_is.compiler.tape import _algebra, _moves

with warnings.catch_warnings(action="ignore"):
    from pytensor.ifelse import ifelse

X = pt.dscalar("x")
K = X.astype("int64")
TABLE = pt.as_tensor([4, 5, 6])
NAN = np.nan

# An expression, some points, and its values there.
CASES = {
    "division": (
        lambda: pt.floor(np.arange(120.0) / K).sum(),
        range(2, 61),
        [sum(t // k for t in range(120)) for k in range(2, 61)],
    ),
    "tie": (lambda: (np.arange(120.0) / X >= 1).sum(), [49, 98, 103], [71, 22, 17]),
    "logarithm": (
        lambda: pt.floor(pt.log(K) / math.log(3)),
        [3**n for n in range(30)],
        [math.floor(math.log(3**n) / math.log(3)) for n in range(30)],
    ),
    "multiply-add": (
        lambda: K * 0.1 - 1 > 0,
        range(8, 13),
        [k * 0.1 - 1 > 0 for k in range(8, 13)],
    ),
    "large": (
        lambda: (K * 1103515245 + 12345) % 8,
        [3, 2_000_000_001],
        [(k * 1103515245 + 12345) % 8 for k in (3, 2_000_000_001)],
    ),
    "large constant": (lambda: (K + (2**60 + 1)) % 4, [0, 1], [1, 2]),
    "power": (lambda: 3**K % 10, [2, 38, 39], [9, 3**38 % 10, 3**39 % 10]),
    "product": (lambda: pt.stack([K, K]) @ pt.stack([K, 1]) % 10, [3, 2**30 + 1], [2, 0]),
    "short": (lambda: K.astype("int8") * np.int8(100), [1, 2, 257], [100, -56, 100]),
    "count": (lambda: pt.cumsum(pt.gt(X, np.arange(4)))[-1] * 1.0, [0, 1.5, 9], [0, 2, 4]),
    "running product": (lambda: pt.cumprod(pt.stack([K, K]).astype("int8"))[1] * 1.0, [99], [9801]),
    "floor at the ends": (
        lambda: pt.clip(-1.0 // X, -9, 9),
        [0, np.inf, -np.inf, 0.3],
        [-9, -1, 0, -4],
    ),
    "even chance": (lambda: pt.erfc(X) >= 1, [0, 1e-3], [1, 0]),
    "unsigned": (lambda: K.astype("uint8") - np.uint8(2), [1, 5], [255, 3]),
    "literals": (lambda: X + pt.as_tensor(100) * 2 + pt.log(5000), [0], [200 + math.log(5000)]),
    "zero divisor": (lambda: 7 // K > 1, [2, 0, 7], [1, NAN, 0]),
    "compared": (lambda: pt.switch(TABLE[K] * 1.0 > 5, 1, 0), [0, 2, 3, -4], [0, 1, NAN, NAN]),
    "asserted": (lambda: Assert()(X, X > 0) < 9, [1, -1], [1, NAN]),
    "untaken": (lambda: ifelse(K < 3, TABLE[K], np.int64(7)), [1, 3, -4], [5, 7, NAN]),
    "never valid": (lambda: ifelse(K < 3, K, TABLE[pt.as_tensor([9]).sum()]), [1, 3], [1, NAN]),
    "elementwise": (
        lambda: pt.switch(K + np.arange(2) < 3, TABLE[K + np.arange(2)], 0).sum(),
        [1, 2, 9, -4],
        [11, 6, 0, NAN],
    ),
}


@pytest.mark.parametrize("backend", ["native", "numpy"])
@pytest.mark.parametrize("name", CASES)
def test_meaning(name, backend):
    build, points, expected = CASES[name]
    terms = pt.stack([build().astype("float64"), X])
    [found] = BatchedFunction([X], [terms], backend=backend, hot=True)(np.array(points, float))
    np.testing.assert_allclose(found[:, 0], np.array(expected, float), rtol=1e-15)
    np.testing.assert_array_equal(found[:, 1], points)  # a failure stays in its own term


@pytest.mark.parametrize("kind", [pt.dscalar, pt.dvector])
def test_black_box_runs_only_in_the_branch_that_is_taken(kind):
    @wrap_py([pt.dscalar], [kind])
    def root(x):
        return np.full((1,) * kind.ndim, math.sqrt(x))  # which raises below zero

    function = BatchedFunction([X], [ifelse(X >= 0, root(X).sum(), -X)], hot=True)
    np.testing.assert_array_equal(function([4.0, -3.0, 9.0])[0], [2, 3, 3])
    with pytest.raises(ValueError, match="domain|nonnegative"):
        BatchedFunction([X], [ifelse(X >= -5, root(X).sum(), -X)])([4.0, -3.0])


CHAINS = {
    "both branches": lambda state, i: pt.switch(i < X, state * X, state * (1 - X)),
    "masks": lambda state, i: pt.switch(state > i, state * X, 0),
    "checks": lambda state, i: state * pt.switch(-i < X, state.sum(), -np.inf),
    "lazy": lambda state, i: ifelse(i < X, state * X, state + X),
    "logarithms": lambda state, i: pt.log(pt.exp(state) + pt.exp(X * i)),
}


@pytest.mark.parametrize("name", CHAINS)
def test_nodes_built_grow_linearly(name, monkeypatch):
    built = []
    monkeypatch.setattr(_algebra, "build", lambda *a: built.append(1) or _moves.build(*a))

    def count(steps):
        state = X * np.arange(1.0, 4)
        for i in range(steps):
            state = CHAINS[name](state, i)
        built.clear()
        BatchedFunction([X], [state.sum(), *gradient(state.sum(), [X])])([0.5])
        return len(built)

    short, middle, long = map(count, (30, 60, 90))
    assert 0 < long - middle <= 1.05 * (middle - short)
