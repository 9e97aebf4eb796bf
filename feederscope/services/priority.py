"""Estimates before advice."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_PAUSE_S = 1.0
"""So that advice still comes, slowly, on a machine that is never idle."""


class Priority:
    """Threads share one interpreter lock, so a busy OPF would slow every estimate manyfold."""

    def __init__(self) -> None:
        self._urgent = 0
        self._changed = threading.Condition()

    @contextmanager
    def urgent(self) -> Iterator[None]:
        with self._changed:
            self._urgent += 1
        try:
            yield
        finally:
            with self._changed:
                self._urgent -= 1
                self._changed.notify_all()

    def give_way(self) -> None:
        """Pause while urgent work is under way."""
        with self._changed:
            self._changed.wait_for(lambda: not self._urgent, _LONGEST_PAUSE_S)
