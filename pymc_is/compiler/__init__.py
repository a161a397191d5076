"""Evaluate a PyTensor graph written for one point at a whole batch of points.

The graph is traced into a small language of arrays with known shapes (`lowering`, `tape`), which
NumPy can run at once and LLVM can compile in a fraction of a second (`llvm`).
"""

from pymc_is.compiler._agreement import Judge
from pymc_is.compiler._function import BatchedFunction, check_backend
from pymc_is.compiler._reference import Loss
from pymc_is.compiler._rewrites import stabilised, to_double
from pymc_is.compiler._setting import Setting
from pymc_is.compiler._substitute import clone, copy_if_changed, substitute
from pymc_is.compiler._tape_function import TapeFunction, tape_of
from pymc_is.compiler.lowering._gradient import gradient

__all__ = [
    "BatchedFunction",
    "Judge",
    "Loss",
    "Setting",
    "TapeFunction",
    "check_backend",
    "clone",
    "copy_if_changed",
    "gradient",
    "stabilised",
    "substitute",
    "tape_of",
    "to_double",
]
