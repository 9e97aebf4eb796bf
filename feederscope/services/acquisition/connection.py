"""Keeping a source connected, and passing its samples to the feeders that use them."""

import asyncio
import logging
import math
import time
from functools import partial
from typing import Any

from feederscope.adapters.protocols import SourceSettings
from feederscope.adapters.source import FIRST_RETRY_S, LONGEST_RETRY_S, Batch, Dropped, Source
from feederscope.estimator.measurements.readings import QUALITIES
from feederscope.services.acquisition.inbox import Inbox
from feederscope.services.runtime.logs import Throttle, one_line
from feederscope.services.runtime.metrics import Metrics

_QUALITY = {name: index for index, name in enumerate(QUALITIES)}

_log = logging.getLogger(__name__)


class SourceConnection:
    """One source and its health."""

    def __init__(self, name: str, settings: SourceSettings, inbox: Inbox, metrics: Metrics) -> None:
        self.name, self.protocol = name, settings.protocol
        self.tried = asyncio.Event()
        """Set once the first attempt to connect has ended, either way."""
        self.connected = False
        self.error: str | None = None
        self.readings = self.dropped = 0
        self.last_reading_s: float | None = None
        self.last_drop: str | None = None
        self._made, self._heard = time.monotonic(), -math.inf

        self.route(inbox)
        self._settings, self._signals = settings, self._signals_in(inbox)
        self._source: Source = partial(settings.connect, self._signals)
        self._reading_count = metrics.readings.labels(self.protocol)
        self._drop_count = metrics.dropped.labels(name)
        self._throttle = Throttle(_log)

    @property
    def silent(self) -> bool:
        """Whether even its fastest points have expired for want of a usable reading."""
        return time.monotonic() - max(self._heard, self._made) > self.patience_s

    @property
    def is_used(self) -> bool:
        return bool(self._numbers)

    @property
    def was_heard(self) -> bool:
        return math.isfinite(self._heard)

    def serves(self, settings: SourceSettings, inbox: Inbox) -> bool:
        """Whether this connection can stay as it is under another configuration."""
        return settings == self._settings and set(self._signals_in(inbox)) == set(self._signals)

    def route(self, inbox: Inbox) -> None:
        self._inbox, self._numbers = inbox, inbox.numbers.get(self.name, {})
        points = inbox.points.get(self.name, ())
        self.patience_s = min((point.max_age_s for point in points), default=math.inf)

    def _signals_in(self, inbox: Inbox) -> list[Any]:
        return list(dict.fromkeys(point.signal for point in inbox.points.get(self.name, ())))

    async def run(self) -> None:
        """Listen until cancelled, connecting again after any failure, ever more slowly."""
        if not self.is_used:
            self.error = "no point uses it"
            self.tried.set()
            return
        delay_s = FIRST_RETRY_S
        while True:
            readings_before = self.readings
            try:
                await self._listen()
            except Exception as error:  # each library has its own, and none may end the daemon
                self._report(error)
            # A library that fails while it closes replaces our cancellation with its own error.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError
            if self.readings > readings_before:
                delay_s = FIRST_RETRY_S
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, LONGEST_RETRY_S)

    async def _listen(self) -> None:
        async with self._source() as batches:
            _log.info("source %s: connected", one_line(self.name))
            self.connected, self.error = True, None
            self.tried.set()
            try:
                async for batch in batches:
                    self._deliver(batch)
            finally:
                self.connected = False

    def _deliver(self, batch: Batch) -> None:
        readings, is_usable = 0, False
        for item in batch:
            if isinstance(item, Dropped):
                self.dropped, self.last_drop = self.dropped + 1, one_line(item.reason)
                self._drop_count.inc()
                self._throttle.warn(f"source {self.name}: dropped {item.reason}")
                continue
            readings += 1
            key, value, quality, *times_s = item
            is_usable |= quality != "bad"
            self._inbox.rows.append((self._numbers[key], value, _QUALITY[quality], *times_s))
        if is_usable:
            self._heard = time.monotonic()
        if readings:
            self.readings, self.last_reading_s = self.readings + readings, time.time()
            self._reading_count.inc(readings)

    def _report(self, error: Exception) -> None:
        message = one_line(str(error) or type(error).__name__)
        if message != self.error:
            _log.warning("%s", one_line(f"source {self.name}: {message}; trying again"))
        self.error = message
        self.tried.set()
