"""The daemon's side of one feeder's cycles: its latest values, its recording and its counts."""

import logging
import math
import time
from collections.abc import Container
from datetime import UTC, datetime

import numpy as np

from feederscope.adapters.results import CycleResult, Result
from feederscope.services.acquisition.latest_values import LatestValues, renumbered
from feederscope.services.acquisition.samples import Samples
from feederscope.services.api.context import Context
from feederscope.services.config.loader import Feeder
from feederscope.services.config.settings import Config
from feederscope.services.daemon.post_cycle import PostCycle
from feederscope.services.daemon.workers.messages import Cycled, Turn
from feederscope.services.runtime.logs import one_line
from feederscope.services.storage.recording import Frame, Run, last_learned
from feederscope.services.studies.questions import Ask

KEY_FRAME_S = 60.0

_log = logging.getLogger(__name__)


class Runner:
    """It holds all that a feeder needs to go on in another worker, and belongs to the event loop.

    Samples are recorded before a worker sees them, so none is lost if a cycle fails or hangs.
    """

    def __init__(self, feeder: Feeder, config: Config, context: Context, ask: Ask) -> None:
        self.name, self._cycle_s, self._metrics = feeder.name, config.cycle_s, context.metrics
        self.post_cycle = PostCycle(feeder, config, context, ask)
        self.runtime = self.post_cycle.runtime
        self._latest = LatestValues(feeder)
        self._learned = last_learned(config.recording.path, feeder.name)
        self._cause: str | None = "starting"
        self._due_s = math.inf
        self._cycles = self._metrics.cycles.labels(feeder.name)
        self._overruns = self._metrics.overruns.labels(feeder.name)
        self.missed = self._metrics.missed.labels(feeder.name)
        self._metrics.skipped.labels(feeder.name)
        self.run = Run(self.name, datetime.now(UTC), self._latest.signals)
        self._next_key_frame, self._has_ended = -math.inf, False

    def start(self, samples: Samples, now: datetime, due_s: float) -> tuple[Frame, Turn]:
        """Begin a cycle, which was due at that Unix time: what to record, and what to compute."""
        self._continue_run(now)
        held = learned = None
        if time.monotonic() >= self._next_key_frame:
            held, learned = self._latest.held(), self._learned
            self._next_key_frame = time.monotonic() + KEY_FRAME_S
        self._latest.update(samples)
        self._due_s, dispatcher = due_s, self.runtime.dispatcher
        orders = dispatcher.orders
        kvar = {each.element: order.value for each, order in orders.items() if each.quantity == "q"}
        frame = Frame(self.run, now, samples, held, ordered_kvar=kvar, learned=learned)
        dispatch = dispatcher.commandable(), dispatcher.review_request()
        return frame, Turn(self.name, now, self._latest.snapshot(), kvar, learned, *dispatch)

    def set_aside(self, samples: Samples, now: datetime) -> Frame:
        """Take samples that no cycle follows."""
        self._continue_run(now)
        self._latest.update(samples)
        return Frame(self.run, now, samples, is_cycle=False)

    def end_run(self) -> Frame:
        """The run's last frame. Any later one begins another run, where a replay starts afresh."""
        nothing, now = self._latest.held()[:0], datetime.now(UTC)
        self._has_ended = True
        return Frame(self.run, now, nothing, is_cycle=False, is_last=True, learned=self._learned)

    def inherit(self, retired: "Runner", sources: Container[str]) -> None:
        """Start from what another has learned, and from its latest values.

        A source that stays connected sends none of those again.
        """
        self._learned = retired._learned
        index = {signal: k for k, signal in enumerate(self.run.signals) if signal[0] in sources}
        signal_now = np.array([index.get(signal, -1) for signal in retired.run.signals])
        self._latest.update(renumbered(retired._latest.held(), signal_now))

    def end_cycle(self, cycled: Cycled) -> None:
        self._learned = cycled.learned
        if time.time() > self._due_s + self._cycle_s:
            self._overruns.inc()
        for stage, seconds in cycled.seconds.items():
            self.observe(stage, seconds)

    def observe(self, stage: str, seconds: float) -> None:
        self._metrics.seconds.labels(self.name, stage).observe(seconds)

    def take(self, result: Result) -> None:
        self.runtime.latest_results.write(result)
        if isinstance(result, CycleResult):
            self._account(result)

    def _account(self, result: CycleResult) -> None:
        failure, facts = result.failure, {"facts": {"feeder": self.name}}
        self._cycles.inc()
        if failure:
            self._metrics.failures.labels(self.name, failure.cause).inc()
            if failure.cause != self._cause:
                message = one_line(failure.message)
                _log.warning("%s: no estimate: %s", self.name, message, extra=facts)
        elif self._cause is not None:
            _log.info("%s: estimating", self.name, extra=facts)
        self._cause = failure.cause if failure else None

    def _continue_run(self, now: datetime) -> None:
        if self._has_ended:
            self.run = Run(self.name, now, self.run.signals)
            self._next_key_frame, self._has_ended = -math.inf, False
