"""Running one feeder's cycles on the clock."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime

from feederscope.adapters.recording import Frame, Run, Samples
from feederscope.adapters.results import CycleResult, Result, Sink
from feederscope.services.cycle import Adviser, Cycle
from feederscope.services.ingest import Inbox
from feederscope.services.latest import LatestValues
from feederscope.services.logs import one_line
from feederscope.services.metrics import Metrics
from feederscope.services.outlet import Outlet
from feederscope.services.site import Feeder
from feederscope.services.status import Board

KEY_FRAME_S = 60.0

_log = logging.getLogger(__name__)


class Runner:
    """Estimates on one thread and advises on another. A busy OPF skips to the newest cycle."""

    def __init__(
        self,
        feeder: Feeder,
        cycle_s: float,
        metrics: Metrics,
        record: Callable[[Frame], None],
        publish: Sink,
    ) -> None:
        self.inbox = Inbox(feeder.points)
        self.board = Board(feeder.name, cycle_s)
        self._name, self._cycle_s, self._metrics = feeder.name, cycle_s, metrics
        self._record, self._to_sinks = record, publish
        self._latest, self._cycle = LatestValues(feeder), Cycle(feeder)
        self._adviser = Adviser(feeder)
        self._run = Run(feeder.name, datetime.now(UTC), self.inbox.signals)
        self._next_key_frame = -math.inf
        self._cause: str | None = "starting"
        self._closing = False
        metrics.cycles.labels(feeder.name)
        self._thread = ThreadPoolExecutor(1, f"cycle of {feeder.name}")
        skipped = metrics.skipped.labels(feeder.name).inc
        self._opf = Outlet(f"OPF of {feeder.name}", self._advise, 1, skipped, may_skip=True)

    async def run(self, stop: asyncio.Event) -> None:
        """A cycle at each multiple of `cycle_s`. The one under way at `stop` is finished."""
        loop = asyncio.get_running_loop()
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), self._cycle_s - time.time() % self._cycle_s)
            if stop.is_set():
                return
            samples, now = self.inbox.empty(), datetime.now(UTC)
            await loop.run_in_executor(self._thread, self._step, now, samples)

    def close(self, deadline: float) -> None:
        """Record what came after the last cycle, and give the OPF until `deadline` to stop."""
        self._closing = True
        self._thread.shutdown()
        if len(samples := self.inbox.empty()):
            self._record(Frame(self._run, datetime.now(UTC), samples, is_cycle=False))
        self._opf.close(deadline)

    def _step(self, now: datetime, samples: Samples) -> None:
        started, held = time.monotonic(), None
        if started >= self._next_key_frame:
            held, self._next_key_frame = self._latest.held(), started + KEY_FRAME_S
        self._record(Frame(self._run, now, samples, held))
        self._latest.update(samples)
        result = self._cycle.run(self._latest.intake(now))
        self._account(result, time.monotonic() - started)
        self._publish(result)
        if result.estimate is not None:
            self._opf.put(result)

    def _advise(self, cycle: CycleResult) -> None:
        with self._metrics.seconds.labels(self._name, "opf").time():
            advice = self._adviser.advise(cycle, lambda: self._closing)
        if not self._closing:  # else it may have been cut short, and a replay would differ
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
