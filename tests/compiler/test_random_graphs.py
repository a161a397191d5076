"""Graphs put together at random: simplification, fusion and reuse of memory must not show."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_is.compiler import BatchedFunction, gradient
from tests.compiler.reference import assert_same, one_by_one, slopes

X = pt.tensor("x", shape=(2, 1, 13))


def grown(rng, a, b):
    """Return one more variable, made from two earlier ones."""
    shape, size = a.type.shape, int(np.prod(a.type.shape))
    axis = int(rng.integers(a.ndim)) if a.ndim else None
    data = rng.normal(size=shape)
    mixed = b if b.type.shape == shape[a.ndim - b.ndim :] else b.mean()
    picks = rng.integers(size, size=rng.choice([1, 3, 30]))
    moves = [
        lambda: a + mixed,
        lambda: pt.tanh(a) * mixed - data,
        lambda: a / (1 + pt.exp(pt.sin(mixed))),
        lambda: pt.log(pt.sigmoid(pt.tanh(a))) - mixed,
        lambda: pt.log(1 + a**2) * mixed.mean() - 2,
        lambda: pt.switch(data > 0, pt.softplus(a), 0.0) * mixed,
        lambda: pt.switch(mixed > 0.123, pt.softplus(a), pt.softplus(-a)),
        lambda: pt.log(pt.exp(pt.sin(a)).sum(axis)),
        lambda: a.mean(axis, keepdims=bool(rng.integers(2))),
        lambda: (a + data).max(axis),
        lambda: a.T,
        lambda: a.reshape((size,))[picks],
        lambda: a.reshape((size,))[picks].inc(b.mean()).reshape(shape),
        lambda: a.reshape((size,))[::-2].set(b.mean()),
        lambda: pt.broadcast_to(a, (int(rng.integers(1, 4)), *shape)) if size < 60 else a,
        lambda: pt.concatenate([a.ravel(), b.ravel()])[1:40],
        lambda: rng.normal(size=(rng.choice([2, 13, 30]), size)) @ a.ravel() / size,
        lambda: a.cumsum(axis) / 4,
    ]
    result = moves[rng.integers(len(moves))]()
    (value,) = BatchedFunction([X], [result])(np.zeros((1, *X.type.shape)))
    return pt.specify_shape(result, value.shape[1:])


@pytest.mark.parametrize("seed", range(8))
def test_random_graph(seed):
    rng, pool = np.random.default_rng(seed), [X, X[1, 0]]
    for _ in range(14):
        pool.append(grown(rng, pool[-1 - rng.integers(2)], pool[rng.integers(len(pool))]))
    cost = sum(pt.sin(y).mean() + y.mean() for y in pool[-6:])
    outputs, points = [cost, *pool[-3:]], rng.normal(size=(9, *X.type.shape))
    expected = one_by_one([X], outputs, points)
    value = BatchedFunction([X], [cost])
    slope = slopes(lambda x: value(x)[0], points, step=1e-7)
    for backend in ("numpy", "native"):
        function = BatchedFunction([X], [*outputs, *gradient(cost, [X])], backend=backend, hot=True)
        *found, found_slope = function(points)
        assert function.backend == backend
        assert_same(found, expected)
        assert_same([found_slope], [slope], 1e-5)
