"""A thread and a bounded queue in front of slow work, so that it holds up nothing else."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from feederscope.errors import FeederscopeError
from feederscope.services.runtime.logs import Throttle

Item = TypeVar("Item")

_log = logging.getLogger(__name__)


class WorkerQueue(Generic[Item]):
    """Hands items to `take` in order, up to `batch` at a time.

    A full queue loses its oldest item, and a failure loses its batch. With `linger`, the thread
    calls that before it takes a batch, so that more items can gather.
    """

    def __init__(
        self,
        name: str,
        take: Callable[[Sequence[Item]], None],
        capacity: int | None = None,
        on_loss: Callable[[], None] = lambda: None,
        *,
        batch: int = 1,
        linger: Callable[[], None] = lambda: None,
    ) -> None:
        self._name, self._take, self._on_loss = name, take, on_loss
        self._batch, self._linger = batch, linger
        self._queue: deque[Item] = deque(maxlen=capacity)
        self._changed = threading.Condition()
        self._closed = False
        self._throttle = Throttle(_log)
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def put(self, *items: Item) -> None:
        """Never blocks, and may be called from any thread."""
        with self._changed:
            if self._closed or not items:
                return
            offered = len(self._queue) + len(items)
            self._queue.extend(items)
            overflow = offered - len(self._queue)
            self._changed.notify()
        if overflow:
            self._lose(overflow)
            self._throttle.warn(f"{self._name} cannot keep up, and loses results")

    def close(self, deadline: float | None = None) -> None:
        """Finish the queue, or give it up at a `deadline` on the monotonic clock."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(None if deadline is None else max(0.0, deadline - time.monotonic()))
        with self._changed:
            if self._queue:
                _log.warning("%s was stopped with %d results unsent", self._name, len(self._queue))
            self._queue.clear()

    def _work(self) -> None:
        while items := self._next():
            try:
                self._take(items)
            except Exception as error:
                self._lose(len(items))
                is_bug = not isinstance(error, FeederscopeError)
                self._throttle.warn(f"{self._name}: {error}", traceback=is_bug)
            del items  # they may be large, and the next may be long in coming

    def _next(self) -> list[Item]:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closed)
        self._linger()
        with self._changed:
            return [self._queue.popleft() for _ in range(min(len(self._queue), self._batch))]

    def _lose(self, count: int) -> None:
        for _ in range(count):
            self._on_loss()


def one_by_one(take: Callable[[Item], object]) -> Callable[[Sequence[Item]], None]:
    """A function of one item, as the `take` of a queue."""

    def take_each(items: Sequence[Item]) -> None:
        for item in items:
            take(item)

    return take_each
