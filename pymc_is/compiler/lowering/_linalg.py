"""Rules for linear algebra. Each takes stacks of matrices, so it serves under Blockwise too."""

from typing import Any

import numpy as np
import scipy.linalg

from pymc_is._compat._pytensor import declared_lower_triangular, library_name
from pymc_is.compiler.lowering._context import Context, NoRule, Rule, known, rule
from pymc_is.compiler.lowering._elementwise import as_dtype, batched_call
from pymc_is.compiler.tape import _algebra as tape
from pymc_is.compiler.tape._moves import full, pick, rearrange, reshape, transpose
from pymc_is.compiler.tape._node import Node, const

#: The names of the Ops whose rules here take leading batch axes.
STACKED: set[str] = set()


def _stacked(*names: str) -> Any:
    STACKED.update(names)
    return rule(*names)


def _core(node: Any) -> Any:
    return getattr(node.op, "core_op", node.op)


def _sparse_product(a: Any, b: Node) -> Node:
    entries, columns = a.tocoo(), b.shape[1]
    terms = tape.mul(entries.data[:, None], pick(b, entries.col))
    index = const(entries.row.astype(np.int64)[:, None] * columns + np.arange(columns))
    return tape.scatter("add", full((a.shape[0], columns), 0), index, terms)


@_stacked("Dot", "Dot22", "BatchedDot", "StructuredDot")
def _dot(context: Context, node: Any, a: Any, b: Any) -> Node:
    shape = a.shape[:-1] + b.shape[1:]
    vectors = a.ndim == 1 or b.ndim == 1
    a = reshape(a, (1, a.size)) if a.ndim == 1 else a
    b = reshape(b, (b.size, 1)) if b.ndim == 1 else b
    if isinstance(a, Node) and isinstance(b, Node):
        whole = "f" not in (a.kind, b.kind) and not a.op == b.op == "const"
        product = tape.matmul(a, b, "i" if whole else "f")
    elif isinstance(b, Node):
        product = _sparse_product(a, b)
    elif isinstance(a, Node):
        product = transpose(_sparse_product(b.T, transpose(a)))
    else:
        raise NoRule
    product = as_dtype(product, node.outputs[0].type.dtype)
    return reshape(product, shape) if vectors else product


def _declared_factor(matrix: Any) -> bool:
    """Say whether a PyTensor variable is ``L @ something`` for a declared triangular L."""
    while matrix.owner and library_name(matrix.owner.op) in ("DimShuffle", "SpecifyAssumptions"):
        matrix = matrix.owner.inputs[0]
    return bool(matrix.owner) and declared_lower_triangular(matrix.owner.inputs[0])


@_stacked("Cholesky")
def _cholesky(context: Context, node: Any, a: Node) -> Node:
    if not _core(node).lower:
        return transpose(tape.cholesky(transpose(a)))
    product = a.args[0] if a.op == "view" and a.size == a.args[0].size else a
    if product.op == "matmul" and _declared_factor(node.inputs[0]):
        left, right = product.args
        if transpose(left) is right and left.shape == product.shape:
            return reshape(left, a.shape)
    return tape.cholesky(a)


def _solver(solve: Any) -> Rule:
    def solve_rule(context: Context, node: Any, a: Node, b: Node) -> Node:
        op = _core(node)
        if op.b_ndim == 2:
            return solve(op, a, b)
        solution = solve(op, a, reshape(b, (*b.shape, 1)))
        return reshape(solution, solution.shape[:-1])

    return solve_rule


@_stacked("SolveTriangular")
@_solver
def _solve_triangular(op: Any, a: Node, b: Node) -> Node:
    if op.unit_diagonal:
        a = tape.switch(np.eye(a.shape[-1], dtype=bool), 1.0, a)
    return tape.solve_triangular(a, b, op.lower)


def _solve_factored(lower: Node, b: Node) -> Node:
    return tape.solve_triangular(transpose(lower), tape.solve_triangular(lower, b, True), False)


@_stacked("CholeskySolve")
@_solver
def _solve_cholesky(op: Any, factor: Node, b: Node) -> Node:
    return _solve_factored(factor if op.lower else transpose(factor), b)


def _symmetric(a: Node, lower: bool) -> Node:
    keep = np.tri(a.shape[-1], dtype=bool)
    return rearrange(a, lambda v: np.where(keep if lower else keep.T, v, v.swapaxes(-1, -2)))


@_stacked("Solve")
@_solver
def _solve(op: Any, a: Node, b: Node) -> Node:
    if op.assume_a == "pos":
        return _solve_factored(tape.cholesky(a if op.lower else transpose(a)), b)
    if op.assume_a in ("sym", "her"):
        a = _symmetric(a, op.lower)
    elif op.assume_a == "tridiagonal":
        a = tape.switch(np.triu(np.tri(a.shape[-1], k=1, dtype=bool), -1), a, 0.0)
    return tape.solve(a, b)[0]


@_stacked("MatrixInverse")
def _inverse(context: Context, node: Any, a: Node) -> Node:
    return tape.solve(a, const(np.eye(a.shape[-1])))[0]


def _determinant_factors(a: Node) -> Node:
    return tape.solve(a, full((a.shape[-1], 1), 0))[1]


@_stacked("Det")
def _determinant(context: Context, node: Any, a: Node) -> Node:
    return tape.reduce("mul", _determinant_factors(a), [-1])


@_stacked("SLogDet")
def _log_determinant(context: Context, node: Any, a: Node) -> list[Node]:
    factors = _determinant_factors(a)
    sign = tape.reduce("mul", tape.apply("sign", factors), [-1])
    return [sign, tape.reduce("add", tape.log(tape.apply("abs", factors)), [-1])]


@rule("LogDet")
def _log_absolute_determinant(context: Context, node: Any, a: Node) -> Node:
    return _log_determinant(context, node, a)[1]


@_stacked("PosDefMatrix")
def _is_positive_definite(context: Context, node: Any, a: Node) -> Node:
    return tape.apply("gt", pick(tape.cholesky(a), ..., -1, -1), 0)


def _on_finite(context: Context, name: str, function: Any, a: Node, *shapes: Any) -> list[Node]:
    """Call LAPACK on the matrices that are finite, since one that is not would stop them all."""
    ok = tape.reduce("and", tape.apply("lt", tape.apply("abs", a), np.inf), [-2, -1], True)
    outputs = batched_call(name, function, [tape.switch(ok, a, 0.0)], *[(s, "f") for s in shapes])
    return [context.guard(out, reshape(ok, ok.shape[: out.ndim])) for out in outputs]


@_stacked("Eigh", "Eigvalsh")
def _eigh(context: Context, node: Any, a: Node, *metric: Node) -> list[Node]:
    op = _core(node)
    if any(x is not None for x in metric) or a.op == "const" and a.ndim == 2:
        raise NoRule
    a = _symmetric(a, op.lower if hasattr(op, "lower") else op.UPLO == "L")
    found = _on_finite(context, "eigh", np.linalg.eigh, a, a.shape[:-1], a.shape)
    return found[: len(node.outputs)]


@_stacked("Expm")
def _matrix_exponential(context: Context, node: Any, a: Node) -> list[Node]:
    return _on_finite(context, "expm", scipy.linalg.expm, a, a.shape)


@_stacked("Convolve1d")
def _convolve(context: Context, node: Any, a: Node, b: Node, full_mode: Node) -> Node:
    a, b = (a, b) if a.shape[-1] >= b.shape[-1] else (b, a)
    width = b.shape[-1]
    if known(full_mode).all():
        edge = full((*a.shape[:-1], width - 1), 0, a.kind)
        a = tape.combine([edge, a, edge], lambda *parts: np.concatenate(parts, -1))
    elif known(full_mode).any():
        raise NoRule
    windows = rearrange(a, lambda v: np.lib.stride_tricks.sliding_window_view(v, width, -1))
    products = tape.mul(windows, pick(b, ..., None, slice(None, None, -1)))
    return tape.reduce("add", products, [-1])
