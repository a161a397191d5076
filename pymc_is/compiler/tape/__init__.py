"""The tape: a small language for what one point's computation does, with every shape known.

PyTensor has hundreds of Ops. The tape has a dozen primitives (see `_node`), so a backend needs only
a dozen rules. Nothing in this package imports PyTensor.
"""

from pymc_is.compiler.tape import _simplify  # noqa: F401  (it registers the identities)
