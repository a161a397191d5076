"""What is read from PyTensor's graphs in a way that depends on its version."""

import gc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.logprob.cumsum import MeasurableCumsum
from pytensor.graph.op import Op

from pymc_is._compat import _pytensor as compat
from pymc_is._compat._state import collecting_only_new_objects
from pymc_is.compiler import BatchedFunction


class Solve(Op):
    """Somebody else's Op, with the name of one of PyTensor's."""

    def perform(self, node, inputs, outputs):
        raise NotImplementedError


def test_library_name():
    assert compat.library_name(pt.vector().sum().owner.op) == "Sum"
    assert compat.library_name(MeasurableCumsum(axis=0)) == "CumOp"
    assert compat.library_name(Solve()) is None
    assert not compat.may_have_numba_code(Solve())


def test_index_tuple():
    node = pt.tensor3()[1:, [0], ::2].owner
    assert len(compat.index_tuple(node.op, node.inputs[1:])) == 3


def test_join_axis():
    node = pt.concatenate([pt.matrix(), pt.matrix()], axis=1).owner
    axis, parts = compat.join_axis(node.op, node.inputs, 0)
    assert (getattr(axis, "data", axis), len(parts)) == (1, 2)


def test_declared_cholesky_factor_is_not_factorised_again():
    s = pt.scalar()
    factor = pt.stack([[1.0, 0.0], [1.0, s]])  # its square is singular in floating point
    logp = pm.logp(pm.MvNormal.dist(np.zeros(2), chol=factor), np.zeros(2))
    (found,) = BatchedFunction([s], [logp])([1e-12])
    np.testing.assert_allclose(found, -np.log(2 * np.pi * 1e-12))


def test_the_garbage_collector_is_left_as_it_was():
    with pytest.raises(KeyError), collecting_only_new_objects():
        assert gc.get_freeze_count() > 10_000
        raise KeyError
    assert gc.get_freeze_count() == 0
    gc.freeze()  # as a server does before it forks
    try:
        with collecting_only_new_objects():
            pass
        assert gc.get_freeze_count() > 10_000
    finally:
        gc.unfreeze()
