"""A progress bar on the terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console


class Bar:
    def __init__(self, display: progress.Progress, unit: str, done: int, left: int) -> None:
        self._display, self._done = display, done
        self._task = display.add_task(unit, total=done + left, completed=done)

    def advance(self) -> None:
        self._display.advance(self._task)

    def reach(self, count: int, total: int | None = None) -> None:
        """Set the count beyond what was done at the start, and any new total."""
        self._display.update(self._task, completed=self._done + count, total=total)


@contextmanager
def progress_bar(unit: str, done: int, left: int, *, hidden: bool = False) -> Iterator[Bar]:
    with progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.description},"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=Console(stderr=True),
        refresh_per_second=4,
        speed_estimate_period=120,
        transient=True,
        disable=hidden or not sys.stderr.isatty(),
    ) as display:
        yield Bar(display, unit, done, left)
