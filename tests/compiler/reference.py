"""The answers of PyTensor's plain function, one point at a time."""

import numpy as np
import pytensor
import pytensor.xtensor  # it must register its rewrites before they are asked for
from pytensor.compile import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

# Python implementations and no simplification: slow, quick to build, and independent of ours.
PLAIN = Mode("py", RewriteDatabaseQuery(["lower_xtensor", "local_check_parameter_to_ninf_switch"]))


def one_by_one(inputs, outputs, *arrays):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
        function = pytensor.function(inputs, outputs, mode=PLAIN, on_unused_input="ignore")
        rows = [function(*point) for point in zip(*arrays, strict=True)]
    return [np.array(column) for column in zip(*rows, strict=True)]


def assert_same(found, expected, tolerance=1e-10):
    for a, b in zip(found, expected, strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def slopes(function, x, *others, step=1e-6):
    """Differentiate a batched scalar function by its first argument, with central differences."""
    moves = step * np.eye(x[0].size).reshape(-1, *x.shape[1:])
    columns = [function(x + move, *others) - function(x - move, *others) for move in moves]
    return np.stack(columns, axis=1).reshape(x.shape) / (2 * step)
