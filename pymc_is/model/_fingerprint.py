"""Hashes of graphs and data that are the same in every process."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from scipy import sparse

from pymc_is._compat._pytensor import is_rng
from pymc_is.model._graph_utils import Symbol, substitute


def digest(parts: Iterable[Any]) -> str:
    """Return a hash of strings, numbers and arrays."""
    state = hashlib.sha256()
    for part in parts:
        if sparse.issparse(part):
            matrix = part.tocoo()
            part = digest([matrix.shape, matrix.row, matrix.col, matrix.data])
        if isinstance(part, np.ndarray | np.generic) and part.dtype != object:
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(part.tobytes())
        else:
            state.update(re.sub(r"0x[0-9a-fA-F]+", "", repr(part)).encode())
        state.update(b"\0")
    return state.hexdigest()


def _digest_leaf(var: Any) -> str:
    if isinstance(var, str):
        return var
    if is_rng(var):
        return "rng"
    if isinstance(var, SharedVariable):
        return digest([var.get_value(borrow=True)])
    return digest([var.data if isinstance(var, Constant) else str(var.type)])


def _digest_node(node: Any, inputs: list[Any]) -> list[str]:
    op = node.op
    parts = [type(op).__name__, *map(_digest_leaf, inputs)]
    if isinstance(op, HasInnerGraph):
        parts.append(digest_graph(op.inner_outputs, op.inner_inputs))
    else:
        parts.append(str(op))
    whole = digest(parts)
    return [f"{whole}.{i}" for i in range(len(node.outputs))]


def digest_graph(outputs: Sequence[Symbol], inputs: Sequence[Symbol]) -> str:
    """Return a hash of the Ops, constants and present shared values that lead to `outputs`."""
    memo = {var: f"input {i}" for i, var in enumerate(inputs)}
    return digest(map(_digest_leaf, substitute(outputs, memo, _digest_node)))
