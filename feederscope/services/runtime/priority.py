"""Estimates before advice."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_PAUSE_S = 1.0
_LEAST_SHARE = 0.1
"""After a pause, other work runs for this share of its length. So advice still comes, slowly, on
a machine that is never idle."""


class Priority:
    """Threads share one interpreter lock, so a busy OPF would slow every estimate manyfold."""

    def __init__(self) -> None:
        self._urgent: set[object] = set()
        self._changed = threading.Condition()
        self._free_until_s = 0.0

    @contextmanager
    def urgent(self) -> Iterator[None]:
        with self._changed:
            self._urgent.add(work := object())
        try:
            yield
        finally:
            with self._changed:
                self._urgent.remove(work)
                self._changed.notify_all()

    def give_way(self) -> None:
        """Pause for the urgent work that is under way. With overload, more would always follow."""
        with self._changed:
            began_s, awaited = time.monotonic(), set(self._urgent)
            if awaited and began_s >= self._free_until_s:
                self._changed.wait_for(lambda: awaited.isdisjoint(self._urgent), _LONGEST_PAUSE_S)
                now_s = time.monotonic()
                free_until_s = now_s + _LEAST_SHARE * (now_s - began_s)
                self._free_until_s = max(self._free_until_s, free_until_s)
