"""How many threads the package, and the libraries below it, may use."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from pymc_is._checks import check_count

_lock = threading.Lock()
_holders: list[Any] = []


def resolve_cores(cores: int | None) -> int:
    """Return `cores` checked, or for None the number that this process may run on."""
    if cores is not None:
        return check_count("cores", cores)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS to one thread, so that it neither competes with chains nor changes their rounding.

    The limit is global to the process, so the last of several concurrent users restores it.
    """
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()
