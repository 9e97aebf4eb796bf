"""Jobs that run one after another, and of which none can hold up the rest for long."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from feederscope.services.runtime.logs import Throttle

Item = TypeVar("Item")

LONGEST_TURN_S = 1.0

_log = logging.getLogger(__name__)


class Turns:
    """A queue of jobs for one thread, as several would only contend for the interpreter's lock.

    A job that steps aside, or outlasts its turn, keeps that thread. A new one takes the queue.
    """

    def __init__(self, name: str) -> None:
        self._name, self._throttle = name, Throttle(_log)
        self._jobs = deque[Callable[[], None]]()
        self._lock = threading.Lock()
        self._news, self._rest = threading.Condition(self._lock), threading.Condition(self._lock)
        self._running = 0
        self._closed = threading.Event()
        with self._lock:
            self._hand_on()
        self._timer = threading.Thread(target=self._time_turns, name=name, daemon=True)
        self._timer.start()

    def put(self, job: Callable[[], None], *, first: bool = False) -> None:
        with self._lock:
            self._jobs.insert(0 if first else len(self._jobs), job)
            self._news.notify()

    def step_aside(self) -> None:
        """For a job that will take long: the jobs behind it go on."""
        with self._lock:
            if threading.current_thread() is self._thread:
                self._hand_on()

    def wait_until_idle(self, timeout_s: float) -> None:
        """Until the queue is empty. Jobs that have stepped aside do not count."""
        with self._lock:
            self._rest.wait_for(lambda: not self._jobs and math.isinf(self._began_s), timeout_s)

    def close(self, deadline: float) -> None:
        """Finish all jobs, or give them up at a `deadline` on the monotonic clock."""
        with self._lock:
            is_done = self._rest.wait_for(
                lambda: not (self._jobs or self._running), deadline - time.monotonic()
            )
            self._jobs.clear()
            self._closed.set()
            self._news.notify()
        self._timer.join()
        if is_done:
            self._thread.join()

    def _hand_on(self) -> None:
        self._began_s = math.inf
        self._thread = threading.Thread(target=self._work, name=self._name, daemon=True)
        self._thread.start()

    def _time_turns(self) -> None:
        while not self._closed.wait(LONGEST_TURN_S / 4):
            with self._lock:
                if time.monotonic() - self._began_s > LONGEST_TURN_S:
                    self._hand_on()

    def _work(self) -> None:
        while job := self._next():
            try:
                job()
            except Exception as error:
                self._throttle.warn(f"{self._name}: {error}", traceback=True)
            del job  # it may hold a factorisation, and the next may be long in coming
            with self._lock:
                self._running -= 1

    def _next(self) -> Callable[[], None] | None:
        with self._lock:
            if threading.current_thread() is not self._thread:
                self._rest.notify_all()
                return None
            self._began_s = math.inf
            if not self._jobs:
                self._rest.notify_all()
                self._news.wait_for(lambda: self._jobs or self._closed.is_set())
            if self._closed.is_set():
                return None
            self._began_s, self._running = time.monotonic(), self._running + 1
            return self._jobs.popleft()


class Newest(Generic[Item]):
    """Gives items to `take` in turns, one at a time. While it is busy, only the newest waits."""

    def __init__(
        self, turns: Turns, take: Callable[[Item], None], on_skip: Callable[[], None] = lambda: None
    ) -> None:
        self._turns, self._take, self._on_skip = turns, take, on_skip
        self._lock = threading.Lock()
        self._waiting = deque[Item](maxlen=1)
        self._is_busy = False

    def put(self, item: Item) -> None:
        """It goes to the front of the turns, while its data are still in the processor's cache."""
        with self._lock:
            if self._waiting:
                self._on_skip()
            self._waiting.append(item)
            if not self._is_busy:
                self._is_busy = True
                self._turns.put(self._take_one, first=True)

    def _take_one(self) -> None:
        try:
            with self._lock:
                item = self._waiting.pop()
            self._take(item)
        finally:
            with self._lock:
                self._is_busy = bool(self._waiting)
                if self._is_busy:
                    self._turns.put(self._take_one)
