"""The CAR and ICAR fields, whose densities PyMC leaves unnormalised and does not draw from."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pymc_is._compat._pymc import is_a
from pymc_is.core._protocols import Array
from pymc_is.model._graph_utils import Symbol, evaluate


def field_parameters(rv: Symbol) -> Mapping[str, Symbol]:
    """Return the parameters of a CAR or ICAR variable by name."""
    is_car = is_a(rv.owner.op, "CARRV")
    names = ("mu", "W", "alpha", "tau") if is_car else ("W", "sigma", "zero_sum_stdev")
    return dict(zip(names, rv.owner.op.dist_params(rv.owner), strict=False))


def adjacency(rv: Symbol) -> Array:
    """Return the dense adjacency matrix of a field, which must not be random."""
    matrix = field_parameters(rv)["W"]
    while matrix.owner is not None and is_a(matrix.owner.op, "DimShuffle", "DenseFromSparse"):
        matrix = matrix.owner.inputs[0]
    value: Any = matrix.data if hasattr(matrix, "data") else evaluate([matrix])[0]
    value = np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)
    return value.reshape(value.shape[-2:])


def is_connected(rv: Symbol) -> bool:
    """Return whether every node of a field can be reached from every other."""
    return bool(connected_components(adjacency(rv), directed=False)[0] == 1)


def _laplacian_root(rv: Symbol) -> Array:
    """Factor the Laplacian of a connected field, with its eigenvalue of zero raised to one."""
    weights = adjacency(rv)
    return linalg.cholesky(np.diag(weights.sum(axis=0)) - weights + 1 / len(weights))


def field_log_mass(rv: Symbol, shape: tuple[int, ...]) -> float:
    """Return the log integral of a field's density; for a connected ICAR, that at ``sigma=1``."""
    n = shape[-1]
    if is_a(rv.owner.op, "CARRV"):
        degrees = adjacency(rv).sum(axis=0)
        return prod(shape[:-1]) * (n * np.log(2 * np.pi) - np.log(degrees).sum()) / 2
    log_determinant = 2 * np.log(np.diag(_laplacian_root(rv))).sum()
    return ((n - 1) * np.log(2 * np.pi) - log_determinant - np.log(n)) / 2


def draw_field(rv: Symbol, shape: tuple[int, ...]) -> Symbol:
    """Return a draw from the normalised density of one field."""
    parameters, n = field_parameters(rv), shape[-1]
    noise = pt.random.normal(size=n)
    if is_a(rv.owner.op, "CARRV"):
        weights = adjacency(rv)
        root = np.sqrt(weights.sum(axis=0))
        spectrum, basis = np.linalg.eigh(weights / np.outer(root, root))
        precision = parameters["tau"].sum() * (1 - parameters["alpha"].sum() * spectrum)
        draw = pt.dot(basis / root[:, None], noise / pt.sqrt(precision))
        return parameters["mu"] + draw.reshape(shape)
    field = pt.dot(linalg.lapack.dtrtri(_laplacian_root(rv))[0], noise)
    level = parameters["zero_sum_stdev"].sum() * np.sqrt(n) * field.mean()
    return (parameters["sigma"].sum() * (field - field.mean()) + level).reshape(shape)
