"""One line of progress for a whole call, which any layer can add to without being handed it.

A terminal has the line rewritten, and a notebook has one output updated, which needs no widget. A
file gets a new line now and then. Nothing is shown until the work has begun and lasted a moment.
"""

import math
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

#: The seconds between two updates of a screen, and between two lines of a file.
_SCREEN_SECONDS, _FILE_SECONDS = 0.25, 10.0
_BAR = 10


class _File:
    seconds = _FILE_SECONDS

    def __init__(self) -> None:
        self._stream = sys.stdout

    def _write(self, text: str) -> None:
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        if not "±".encode(encoding, "ignore"):
            text = text.replace("±", "+/-")
        with suppress(OSError, ValueError, AttributeError):  # a lost stream must not lose the run
            self._stream.write(text)
            self._stream.flush()

    def show(self, line: str) -> None:
        if line:
            self._write(f"{line}\n")

    def end(self, line: str) -> None:
        self.show(line)


class _Terminal(_File):
    seconds, _width = _SCREEN_SECONDS, 0

    def show(self, line: str) -> None:
        line = line[: shutil.get_terminal_size().columns - 3]
        if line or self._width:
            self._write(f"\r{line:<{self._width}}\r")
        self._width = len(line)

    def end(self, line: str) -> None:
        self.show("")
        super().show(line)


class _Notebook(_File):
    seconds = _SCREEN_SECONDS

    def __init__(self) -> None:
        from IPython.display import display

        # Made in the calling thread, so that it belongs to the cell that is running.
        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, line: str) -> None:
        self._handle.update({"text/plain": line}, raw=True)


def _output() -> _File:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(shell, "kernel"):
        return _Notebook()
    return _Terminal() if getattr(sys.stdout, "isatty", bool)() else _File()


class Progress:
    """What a call is doing. If it is not `shown`, it is only kept.

    Attributes
    ----------
    limit : float
        The seconds that the call may take.
    """

    def __init__(self, shown: bool = False) -> None:
        self._shown, self._began, self.limit = shown, time.monotonic(), math.inf
        self._phase = self._status = self._aside = ""
        self._estimate: Any = None
        self._fractions: dict[int, float] = {}
        self._output: _File | None = None
        self._lock, self._ended = threading.Lock(), threading.Event()

    def phase(self, title: str, parts: int = 0) -> None:
        """Begin a phase. If it has `parts`, such as chains, they say how far they have come."""
        self._phase, self._status = title, ""
        self._fractions = dict.fromkeys(range(parts), 0.0)
        if self._shown and self._output is None:
            self._output = _output()
            threading.Thread(target=self._tick, name="pymc_is-progress", daemon=True).start()

    def advance(self, part: int, fraction: float, status: str = "") -> None:
        """Note how far a part of the phase has come."""
        if part in self._fractions:
            self._fractions[part], self._status = fraction, status or self._status

    def estimate(self, log_z: Any) -> None:
        """Note the best `Estimate` of log Z so far."""
        if not self._aside:
            self._estimate = log_z

    @contextmanager
    def aside(self, subject: str) -> Iterator[None]:
        """Mark work on something else, whose estimates are not those of the call."""
        before, self._aside = self._aside, f"{subject}: "
        try:
            yield
        finally:
            self._aside = before

    def _line(self) -> str:
        limit = f" of {self.limit:g}" if self.limit < math.inf else ""
        parts = [f"{time.monotonic() - self._began:.0f}{limit} s"]
        if self._estimate is not None:
            parts.append(f"log Z = {self._estimate._rounded()}")
        parts.append(f"{self._aside}{self._phase}")
        if fractions := list(self._fractions.values()):
            done = min(max(sum(fractions) / len(fractions), 0), 1)
            parts[-1] += f" [{'#' * round(_BAR * done):-<{_BAR}}] {self._status}".rstrip()
        return " | ".join(parts)

    def _tick(self) -> None:
        assert self._output is not None
        while not self._ended.wait(self._output.seconds):
            with self._lock:
                if not self._ended.is_set():
                    self._output.show(self._line())

    def clear(self) -> None:
        """Take the line off a screen, so that something else can be written there."""
        if self._output is not None:
            with self._lock:
                self._output.show("")

    def end(self, outcome: str | None) -> None:
        """Leave a last line with the time and the `outcome`, or with None nothing."""
        with self._lock:
            was_ended = self._ended.is_set()
            self._ended.set()
            if self._shown and not was_ended and (self._output or outcome is not None):
                line = f"Done in {time.monotonic() - self._began:.1f} s. {outcome}".rstrip()
                (self._output or _output()).end("" if outcome is None else line)


_current: ContextVar[Progress | None] = ContextVar("pymc_is_progress", default=None)


def current_progress() -> Progress:
    """Return the progress of the call that is running in this thread, or one that nobody sees."""
    return _current.get() or Progress()


@contextmanager
def new_progress(shown: bool) -> Iterator[Progress | None]:
    """Give a call its progress, or None if it is part of a call that has one."""
    if _current.get() is not None:
        yield None
        return
    progress = Progress(shown)
    token = _current.set(progress)
    try:
        yield progress
    finally:
        _current.reset(token)
        progress.end(None)
