"""Where the daemon's readings and results go, each behind a queue of its own."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import TypeVar

from feederscope.adapters.influxdb import InfluxSettings
from feederscope.adapters.results import Result, Sink
from feederscope.services.alarms.manager import Condition
from feederscope.services.api.context import Context
from feederscope.services.outputs.influxdb import Spool
from feederscope.services.runtime.worker_queue import WorkerQueue, one_by_one
from feederscope.services.storage.encoding import EncodedResult
from feederscope.services.storage.recording import Advised, Frame, Recorder
from feederscope.services.storage.results import History

Item = TypeVar("Item")

STOP_WITHIN_S = 5.0
"""For the cycles under way, and again for the sinks. History and recording always finish."""
_A_TRANSACTION = 200
"""The most results, or frames."""
_QUEUED_RESULTS = 120
_QUEUED_FRAMES = 3600
"""For each feeder."""
_LOSS_ALARMS_FOR_S = 60.0


class Outputs:
    """All of it blocks but `publish` and `record`. `stack` closes it in the order of the flow."""

    def __init__(self, context: Context, sinks: Iterable[Sink], stack: ExitStack) -> None:
        self._context, config = context, context.site.config
        self._lost_at: dict[str, float] = {}
        self._spool: Spool | None = None
        self._history = stack.enter_context(closing(History(config.history.path, config.history)))
        self._history.on_spool_loss = self._loss_of("influxdb")
        recorder = stack.enter_context(closing(Recorder(config.recording)))
        stack.callback(self.spool_to, None)
        frames: WorkerQueue[Frame | Advised] = self._queue(
            "recording", lambda entries: recorder.write(*entries), _QUEUED_FRAMES, _A_TRANSACTION
        )
        stack.callback(frames.close)
        self.record = frames.put
        self._stored = self._queue("history", self._store, _QUEUED_RESULTS, _A_TRANSACTION)
        stack.callback(self._stored.close)
        self._extras = [
            self._queue(f"sink {number}", one_by_one(sink), _QUEUED_RESULTS)
            for number, sink in enumerate(sinks, 1)
        ]
        stack.callback(self._close_extras)
        self.spool_to(config.influxdb)

    def publish(self, results: Sequence[Result], encoded: Sequence[EncodedResult]) -> None:
        self._stored.put(*encoded)
        for queue in self._extras:
            queue.put(*results)
        self._context.announce()

    def spool_to(self, settings: InfluxSettings | None) -> None:
        """What is still unsent goes to the new server."""
        context, path, spool = self._context, self._context.site.config.history.path, None
        if settings is not None:
            on_loss = self._history.on_spool_loss
            spool = Spool(
                settings, path, context.journal, context.metrics, context.priority, on_loss
            )
        self._history.spools = context.journal.spools = spool is not None
        if self._spool:
            self._spool.close(time.monotonic() + (0.5 if spool else STOP_WITHIN_S))
        self._spool = spool
        if spool:
            spool.start()

    def conditions(self) -> Iterator[Condition]:
        if (spool := self._spool) and spool.error:
            yield Condition("spool", "", f"results wait in the spool: {spool.error}")
        for name, lost_at in self._lost_at.copy().items():
            if time.monotonic() - lost_at < _LOSS_ALARMS_FOR_S:
                yield Condition("storage", name, f"{name} has lost results; the log says why")

    def _store(self, results: Sequence[EncodedResult]) -> None:
        started = time.monotonic()
        self._history.store(results)
        each_s = (time.monotonic() - started) / len(results)
        for result in results:
            self._context.metrics.seconds.labels(result.feeder, "history").observe(each_s)
        if spool := self._spool:
            spool.wake()

    def _queue(
        self, name: str, take: Callable[[Sequence[Item]], None], capacity: int, batch: int = 1
    ) -> WorkerQueue[Item]:
        capacity *= len(self._context.site.feeders)
        return WorkerQueue(name, take, capacity, self._loss_of(name), batch=batch)

    def _loss_of(self, name: str) -> Callable[[], None]:
        self._context.metrics.lost.labels(name)
        return partial(self._note_loss, name)

    def _note_loss(self, name: str) -> None:
        self._context.metrics.lost.labels(name).inc()
        self._lost_at[name] = time.monotonic()

    def _close_extras(self) -> None:
        deadline = time.monotonic() + STOP_WITHIN_S
        for queue in self._extras:
            queue.close(deadline)
