"""Running one feeder's cycles on the clock."""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime

from feederscope.adapters.recording import Frame, Run
from feederscope.adapters.results import CycleResult, Result, Sink
from feederscope.services.cycle import Adviser, Cycle
from feederscope.services.ingest import Inbox
from feederscope.services.latest import LatestValues
from feederscope.services.logs import one_line
from feederscope.services.metrics import Metrics
from feederscope.services.outlet import Outlet
from feederscope.services.priority import Priority
from feederscope.services.site import Feeder
from feederscope.services.status import Board

KEY_FRAME_S = 60.0
_FIRST_READINGS_S = 1.0

_log = logging.getLogger(__name__)


class Runner:
    """Estimates on one thread and advises on another. A busy OPF skips to the newest cycle."""

    def __init__(
        self,
        feeder: Feeder,
        cycle_s: float,
        metrics: Metrics,
        priority: Priority,
        record: Callable[[Frame], None],
        publish: Sink,
    ) -> None:
        self.inbox = Inbox(feeder.points)
        self.board = Board(feeder.name, cycle_s)
        self._name, self._cycle_s, self._metrics = feeder.name, cycle_s, metrics
        self._priority, self._record, self._to_sinks = priority, record, publish
        self._advice_within_s = feeder.settings.advice_within_s
        self._latest, self._cycle = LatestValues(feeder), Cycle(feeder)
        self._adviser = Adviser(feeder)
        self._run = Run(feeder.name, datetime.now(UTC), self.inbox.signals)
        self._next_key_frame = -math.inf
        self._cause: str | None = "starting"
        self._closing = False
        metrics.cycles.labels(feeder.name)
        self._idle = threading.Event()
        self._idle.set()
        self._cycles = Outlet(f"cycle of {feeder.name}", self._step, 1, lambda: None)
        skipped = metrics.skipped.labels(feeder.name).inc
        self._opf = Outlet(f"OPF of {feeder.name}", self._advise, 1, skipped, may_skip=True)

    async def run(self) -> None:
        """A cycle at each multiple of `cycle_s` that finds the last one done, until cancelled."""
        await asyncio.sleep(min(self._cycle_s, _FIRST_READINGS_S))
        while True:
            await asyncio.sleep(self._cycle_s - time.time() % self._cycle_s)
            if self._idle.is_set():
                self._idle.clear()
                self._cycles.put(self._frame())

    def close(self, deadline: float) -> None:
        """Record what came after the last cycle, and give the threads until `deadline` to end."""
        self._closing = True
        if len(samples := self.inbox.empty()):
            self._record(Frame(self._run, datetime.now(UTC), samples, is_cycle=False))
        self._cycles.close(deadline)
        self._opf.close(deadline)

    def _frame(self) -> Frame:
        """Empty the inbox into the recording, before anything that could fail or hang."""
        held = None
        if time.monotonic() >= self._next_key_frame:
            held, self._next_key_frame = self._latest.held(), time.monotonic() + KEY_FRAME_S
        frame = Frame(self._run, datetime.now(UTC), self.inbox.empty(), held)
        self._record(frame)
        return frame

    def _step(self, frame: Frame) -> None:
        started = time.monotonic()
        try:
            with self._priority.urgent():
                self._latest.update(frame.samples)
                result = self._cycle.run(self._latest.intake(frame.time))
        finally:
            self._idle.set()
        self._account(result, time.monotonic() - started)
        self._publish(result)
        if result.estimate is not None:
            self._opf.put(result)

    def _advise(self, cycle: CycleResult) -> None:
        deadline = time.monotonic() + self._advice_within_s

        def should_stop() -> bool:
            self._priority.give_way()
            return self._closing or time.monotonic() > deadline

        with self._metrics.seconds.labels(self._name, "opf").time():
            advice = self._adviser.advise(cycle, should_stop)
        if not self._closing:
            self._publish(advice)

    def _publish(self, result: Result) -> None:
        self.board.write(result)
        self._to_sinks(result)

    def _account(self, result: CycleResult, took_s: float) -> None:
        metrics, failure = self._metrics, result.failure
        metrics.cycles.labels(self._name).inc()
        metrics.seconds.labels(self._name, "estimate").observe(took_s)
        metrics.overruns.labels(self._name).inc(took_s > self._cycle_s)
        if failure:
            metrics.failures.labels(self._name, failure.cause).inc()
            if failure.cause != self._cause:
                _log.warning("%s: no estimate: %s", self._name, one_line(failure.message))
        elif self._cause is not None:
            _log.info("%s: estimating", self._name)
        self._cause = failure.cause if failure else None
