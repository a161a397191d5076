"""What a tape costs to run."""

from collections.abc import Sequence

import numpy as np

from pymc_is.compiler.tape._node import Node, ordered
from pymc_is.compiler.tape._scalars import SPECIAL

#: Rough nanoseconds for an element of each operation, in native code. Others take `_PLAIN`.
_PLAIN = 0.05
_NANOSECONDS = {
    **dict.fromkeys(("const", "view", "input"), 0.0),
    **dict.fromkeys(("take", "concat", "div", "sqrt"), 0.15),
    **dict.fromkeys(("exp", "log", "log1p", "expm1", "sigmoid", "softplus", "tanh"), 0.8),
    **dict.fromkeys(("pow", "gammaln", "psi", "trigamma", "erf", "erfc", "erfcx", "log1mexp"), 3.0),
}
#: The same for the special functions that are called for one number at a time.
_NANOSECONDS = dict.fromkeys(SPECIAL, 15.0) | _NANOSECONDS


def nanoseconds(outputs: Sequence[Node]) -> float:
    """Guess the time that some nodes take for a row. It depends on no clock, so plans do not."""
    total = 0.0
    for node in ordered(outputs):
        size = node.size
        if node.op == "scan":
            body = [write[0] for write in node.attr.writes]
            total += node.attr.steps * (nanoseconds(body) - nanoseconds(node.attr.captured))
        elif node.op in ("reduce", "scatter"):
            size = node.args[-1].size * (4 if node.op == "scatter" else 1)
        elif node.op in ("matmul", "solve_lower", "cholesky"):
            size *= node.args[0].shape[-1] // (4 if node.op == "cholesky" else 1)
        elif node.op == "sparse_factor":
            size = int((2 * np.diff(node.args[1].attr) ** 2 + 25).sum())
        elif node.op == "sparse_solve":
            size = 6 * node.args[0].size
        total += size * _NANOSECONDS.get(node.op, _PLAIN)
    return total
