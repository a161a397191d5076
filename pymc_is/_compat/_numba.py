"""Numba's cache and private parts. They only save time: any that cannot be had is left out."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import cgutils as cgutils
from numba.core.cpu import CPUTargetOptions

from pymc_is._compat._ownership import HAS_OWNERS, in_profile, is_private


def _known(**options: bool) -> dict[str, bool]:
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


#: Counting references is atomic, and costs several times the arithmetic of a kernel that passes
#: many arrays to small functions. A kernel compiled without it cannot allocate.
WITHOUT_REFERENCE_COUNTS = _known(_nrt=False)
#: For a function that only other kernels call. Its wrappers would take long to compile.
WITHOUT_WRAPPERS = _known(no_cpython_wrapper=True, no_cfunc_wrapper=True)


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `njit`, with Numba's cache if there is a writable one that can be trusted."""

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba raises if no folder is writable. It reads nothing until the first call.
        with suppress(RuntimeError, OSError, AttributeError):
            kernel = njit(cache=True, **options)(function)
            if _is_private(Path(kernel.stats.cache_path)):
                return kernel
        return njit(**options)(function)

    return decorate


def _is_private(folder: Path) -> bool:
    """Say whether only this user and root can have written the cache, which is run as code."""
    if not HAS_OWNERS:
        return in_profile(folder)
    parents = {*folder.absolute().parents, *folder.resolve().parents}
    inside = [folder, *folder.glob("*.nb[ic]")]
    return all(is_private(path.stat(), above=path in parents) for path in (*inside, *parents))
