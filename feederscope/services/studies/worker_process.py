"""Starting, asking and ending a worker process.

A search on a thread would hold the interpreter lock, and so slow both the sources and the cycle.
"""

import pickle
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any, NamedTuple, TypeVar, cast

from feederscope.errors import FeederscopeError
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.network.model.network import Network
from feederscope.services.runtime.child_process import start_child

Answer = TypeVar("Answer")

_LONGEST_SILENCE_S = 600.0
"""Idle, it gives its memory back after this long. Busy, it is taken to have hung."""
_LOOK_EVERY_S = 0.2


class UnavailableError(FeederscopeError):
    """The study cannot be run now, but may be if it is asked for again."""


class Progress(NamedTuple):
    """A reply that comes before the answer."""

    done: int
    most: int


class WorkerProcess:
    """The process of a feeder's long studies, for one thread at a time. It ends once retired."""

    def __init__(self, network: Network, is_retired: Callable[[], bool]) -> None:
        self._process = start_child("feederscope.services.studies.worker")
        self._unsent: list[object] = [network]
        self._used_s = time.monotonic()
        threading.Thread(target=self._watch, args=[is_retired], name="studies", daemon=True).start()

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def ask(
        self,
        job: Callable[..., Answer],
        points: Sequence[OperatingPoint],
        given: dict[str, Any],
        on_progress: Callable[[Progress], None] | None = None,
    ) -> Answer:
        """With `on_progress`, the job is also given `progress(done, most)` to call."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None and replies is not None
        self._used_s = time.monotonic()
        plain = [_without_circuit(point) for point in points]
        self._unsent.append((job, plain, given, on_progress is not None))
        try:
            while self._unsent:
                pickle.dump(self._unsent.pop(0), requests)
            requests.flush()
            while isinstance(answer := pickle.load(replies), Progress) and on_progress:
                self._used_s = time.monotonic()
                on_progress(answer)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self._process.kill()
            self._process.wait()
            raise UnavailableError("the study's process ended before it had an answer") from None
        if isinstance(answer, Exception):
            raise answer
        return cast(Answer, answer)

    def _watch(self, is_retired: Callable[[], bool]) -> None:
        with suppress(OSError), self._process as process:
            while self.is_alive and time.monotonic() - self._used_s < _LONGEST_SILENCE_S:
                if is_retired():
                    break
                time.sleep(_LOOK_EVERY_S)
            process.kill()


def _without_circuit(point: OperatingPoint) -> dict[str, Any]:
    return {
        each.name: getattr(point, each.name) for each in fields(point) if each.name != "circuit"
    }
