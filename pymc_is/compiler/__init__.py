"""Evaluate a PyTensor graph written for one point at a whole batch of points.

The graph is traced into a small language of arrays with known shapes (`lowering`, `tape`), which
NumPy can run at once and LLVM can compile in a fraction of a second (`llvm`).
"""

from pymc_is.compiler._function import BatchedFunction, check_backend
from pymc_is.compiler.lowering._gradient import gradient

__all__ = ["BatchedFunction", "check_backend", "gradient"]
