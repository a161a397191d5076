"""Private parts of Numba. The options only save time: any that is gone is left out."""

from numba.core import cgutils as cgutils
from numba.core.cpu import CPUTargetOptions


def _known(**options: bool) -> dict[str, bool]:
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


#: Counting references is atomic, and costs several times the arithmetic of a kernel that passes
#: many arrays to small functions. A kernel compiled without it cannot allocate.
WITHOUT_REFERENCE_COUNTS = _known(_nrt=False)
#: For a function that only other kernels call. Its wrappers would take long to compile.
WITHOUT_WRAPPERS = _known(no_cpython_wrapper=True, no_cfunc_wrapper=True)
