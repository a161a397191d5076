"""What is done when the compiled density contradicts PyTensor: change it, and start again."""

import functools
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Remedy(NamedTuple):
    """How a model's density is evaluated, and the sentence that says why.

    In step 0 it is compiled as it was written, and in step 1 after PyTensor's rewrites. Steps 2 and
    3 leave it to PyTensor's Numba and C backends.
    """

    step: int = 0
    reason: str = ""

    @property
    def backend(self) -> str | None:
        """The backend that takes the place of the one asked for, if any."""
        return (None, None, "numba", "c")[self.step]


class DensityMismatch(Exception):
    """The density of the model with these terms was wrong, and needs this remedy."""

    def __init__(self, term_names: tuple[str, ...], remedy: Remedy):
        super().__init__(term_names, remedy)


# A worker may find the mismatch, and a model may be read afresh, so the remedy travels by name.
_FOUND: ContextVar[dict[tuple[str, ...], Remedy] | None] = ContextVar("remedies", default=None)


def remedy_found(term_names: Iterable[str]) -> Remedy | None:
    """Return the remedy that an earlier attempt of the present call found for a model, if any."""
    found = _FOUND.get()
    return found.get(tuple(term_names)) if found else None


def restarts_on_mismatch(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function start again whenever the density that it used proves wrong."""

    @functools.wraps(function)
    def restarting(*args: P.args, **kwargs: P.kwargs) -> T:
        if _FOUND.get() is not None:  # the outermost call does it
            return function(*args, **kwargs)
        found: dict[tuple[str, ...], Remedy] = {}
        token = _FOUND.set(found)
        try:
            while True:
                try:
                    return function(*args, **kwargs)
                except DensityMismatch as mismatch:
                    term_names, remedy = mismatch.args
                    if remedy.step <= found.get(term_names, Remedy()).step:
                        raise
                    found[term_names] = remedy
        finally:
            _FOUND.reset(token)

    return restarting
