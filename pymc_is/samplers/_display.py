"""The progress display around a public call."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from pymc_is._compat._arviz import is_result
from pymc_is._progress import new_progress
from pymc_is.results._constants import evidence_of
from pymc_is.results._evidence import read_evidence

P = ParamSpec("P")
T = TypeVar("T")


def shows_progress(function: Callable[P, T]) -> Callable[P, T]:
    """Give a function with the keyword ``progressbar`` one display, for all that it calls too."""

    @functools.wraps(function)
    def showing(*args: P.args, **kwargs: P.kwargs) -> T:
        shown = bool(kwargs.get("progressbar", True))
        with new_progress(shown) as progress:
            result = function(*args, **kwargs)
            if progress and shown:
                progress.end(_outcome(result))
            return result

    return showing


def _outcome(result: Any) -> str:
    if not is_result(result):
        return ""
    found = read_evidence(result)
    name, estimate = "Log Z" if found.normalized else "Log of the mean weight", found.normalizer
    if found.has_evidence:
        name, estimate = "Log evidence", evidence_of(found)
    return f"{name}: {estimate._rounded()}" + (", not reliable" if found.all_problems else "")
