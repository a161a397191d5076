"""Progress bars in PyMC's style, one for each chain."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_is._compat._pymc import progress_theme


class Bars:
    """The bars of one call. Without a display every method does nothing."""

    def __init__(self, chains: int, display: Any) -> None:
        self._display = display
        self._tasks = [
            display.add_task(f"Chain {chain}", total=1.0, title="", status="")
            for chain in range(0 if display is None else chains)
        ]

    def update(self, chain: int | None, fraction: float, **texts: str) -> None:
        """Show how far `chain` has come, or with None all, and set any ``title`` or ``status``."""
        for task in self._tasks if chain is None else self._tasks[chain : chain + 1]:
            self._display.update(task, completed=fraction, **texts)


@contextmanager
def progress_bars(chains: int, shown: bool) -> Iterator[Bars]:
    """Show the bars, if `shown`, until the block ends."""
    if not shown:
        yield Bars(chains, None)
        return
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[title]}", markup=False),
        TextColumn("{task.fields[status]}", markup=False),
    )
    with Progress(*columns, console=Console(theme=progress_theme())) as display:
        yield Bars(chains, display)
