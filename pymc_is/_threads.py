"""Share the rows of a batch among threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

from pymc_is._budget import heed

_pools: dict[int, ThreadPoolExecutor] = {}


def share(work: Callable[[int, int], None], rows: int, piece: int, threads: int) -> None:
    """Call ``work(start, stop)`` on consecutive pieces of the rows, from up to `threads` threads.

    Each thread takes the next piece when it is free. The caller works too, so the job finishes
    even when the pool is busy with other callers' jobs.
    """
    starts = iter(range(0, rows, piece))

    def drain() -> None:
        try:
            for start in starts:
                heed()
                work(start, min(start + piece, rows))
        finally:  # after an error or an interrupt, leave the others nothing to start
            for _ in starts:
                pass

    helpers = min(threads, -(-rows // piece)) - 1
    if helpers < 1:
        return drain()
    process = os.getpid()  # a forked child does not inherit its parent's threads
    if process not in _pools:
        _pools[process] = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pymc_is")
    futures = [_pools[process].submit(copy_context().run, drain) for _ in range(helpers)]
    drain()
    for future in futures:
        if not future.cancel():
            future.result()
