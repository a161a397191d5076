"""Progress bars in PyMC's style, one for each chain."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_is._compat._pymc import progress_theme


class Bars:
    """The bars of one call. Without a display every method does nothing."""

    def __init__(self, chains: int, display: Progress | None) -> None:
        self._display = display
        self._tasks = [
            display.add_task(f"Chain {chain}", total=1.0, title="", status="")
            for chain in range(chains)
            if display is not None
        ]

    def restart(self, title: str) -> None:
        """Empty all bars for the next phase of the run."""
        if self._display is not None:
            for task in self._tasks:
                self._display.update(task, completed=0.0, title=title, status="")

    def update(self, chain: int, fraction: float, status: str) -> None:
        """Show how far `chain` has come."""
        if self._display is not None:
            self._display.update(self._tasks[chain], completed=fraction, status=status)

    def update_all(self, fraction: float, status: str = "") -> None:
        """Show how far work outside the chains has come."""
        for chain in range(len(self._tasks)):
            self.update(chain, fraction, status)

    def finish(self, chain: int) -> None:
        """Fill the bar of `chain`."""
        if self._display is not None:
            self._display.update(self._tasks[chain], completed=1.0)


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
