"""Changing the process's warning filters and PyTensor's config, safely among threads."""

import gc
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_GRAPH_LOCK = threading.RLock()
#: Python itself freezes a few hundred objects. More are somebody else's, to stay frozen.
_MOST_BORN_FROZEN = 2000


@contextmanager
def building_graphs() -> Iterator[None]:
    """Build graphs in one thread at a time, folding constants without the C compiler.

    PyMC and PyTensor save and restore global settings as they work, which two threads would mix up.
    """
    import pytensor

    with compiling(), pytensor.config.change_flags(cxx=""):
        yield


@contextmanager
def compiling() -> Iterator[None]:
    """Do as `building_graphs`, for a call into PyMC or PyTensor that may need the C compiler.

    Most nodes of a graph soon die. The collector waits meanwhile, or it would take them for
    long-lived objects, and go through the whole heap.
    """
    with _GRAPH_LOCK:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


@contextmanager
def collecting_only_new_objects() -> Iterator[None]:
    """Spare the garbage collector the objects that exist already, such as all those of PyMC."""
    is_ours = gc.get_freeze_count() < _MOST_BORN_FROZEN
    if is_ours:
        gc.collect(1)  # or young garbage would be taken for old
        gc.freeze()
    try:
        yield
    finally:
        if is_ours:
            gc.unfreeze()


class _ThisThread:
    """In place of a filter's pattern: matches every message of one thread, while it is active."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()
        self.messages: list[str] = []

    def match(self, message: str) -> bool:
        if ours := self.thread == threading.get_ident():
            self.messages.append(str(message))
        return ours


@contextmanager
def silenced(category: type[Warning] = Warning) -> Iterator[list[str]]:
    """Ignore a kind of warning in this thread alone, and yield the messages that the thread gives.

    `warnings.catch_warnings` swaps the filters of all threads, and two at once leave them changed.
    """
    pattern = _ThisThread()
    filters: Any = warnings.filters
    entry = ("ignore", pattern, category, None, 0)
    filters.insert(0, entry)
    getattr(warnings, "_filters_mutated", lambda: None)()  # forget which were already shown
    try:
        yield pattern.messages
    finally:
        pattern.thread = None
        each: Any
        for each in (filters, warnings.filters):  # another thread may have swapped in a copy
            with suppress(ValueError):
                each.remove(entry)
