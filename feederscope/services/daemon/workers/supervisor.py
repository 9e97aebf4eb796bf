"""Keeping one worker running: starting it, following its rounds, and replacing it if it fails."""

import asyncio
import itertools
import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from feederscope.errors import InputError, listed
from feederscope.services.alarms.manager import Condition
from feederscope.services.api.context import Context
from feederscope.services.config.settings import Config
from feederscope.services.cycle.feeder_status import Status
from feederscope.services.daemon.workers.messages import (
    Answer,
    Compile,
    Cycled,
    FeederReport,
    Question,
    Ready,
    Report,
    Round,
    Setup,
    Stop,
    Turn,
)
from feederscope.services.daemon.workers.worker import Worker
from feederscope.services.daemon.workers.worker_process import WorkerProcess
from feederscope.services.runtime.logs import log_forwarded
from feederscope.services.runtime.turns import LONGEST_TURN_S

_FIRST_RESTART_S, _LONGEST_RESTART_S = 0.25, 30.0
_ALARM_FOR_S = 60.0
"""After a failure, so that even a quick restart is seen. A worker that lasts so long is sound."""
_ANSWER_WITHIN_S = 10.0
_SILENCE_S = 1.5 * LONGEST_TURN_S
"""A round goes on without a worker that has ended no cycle for this long."""

_log = logging.getLogger(__name__)


class Supervisor:
    """It belongs to the event loop, but for `launch`, `ask`, `conditions` and `close`.

    Worker 0 runs in the daemon's own process, and so cannot be replaced.
    """

    def __init__(
        self,
        number: int,
        setup: Setup,
        config: Config,
        context: Context,
        take: Callable[[Sequence[FeederReport]], None],
        on_failure: Callable[[Sequence[str], str], None],
    ) -> None:
        self.names = [feeder.name for feeder in setup.feeders]
        self.is_ready = False
        self._number, self._setup, self._config, self._context = number, setup, config, context
        self._take, self._on_failure, self._loop = take, on_failure, asyncio.get_running_loop()
        self._worker: Worker | WorkerProcess | None = None
        self._news = asyncio.Event()
        self._ending: str | None = None
        self._failure, self._failed_s = "", -math.inf
        self._under_way: dict[str, None] = {}
        """The feeders whose cycles have not ended, in the order of their turns."""
        self._first_since_s = 0.0
        """Since when the first of those has been the first."""
        self._awaited: set[str] = set()
        self._answers: dict[int, Future[Any]] = {}
        self._numbers = itertools.count()

    def launch(self) -> None:
        self._ending = None
        if not self._number:
            self._worker = Worker(self._setup, self._context.priority, self._deliver)
            return
        try:
            self._worker = WorkerProcess(self._setup, self._deliver, self._deliver_end)
        except OSError as error:
            self._ending = f"could not be started: {error.strerror}"
        else:
            self._context.metrics.worker_ids.add(self._worker.pid)

    async def prepare(self) -> None:
        """Have the solvers compiled. Raises InputError if the worker fails first."""
        if not await self._compile():
            raise InputError(f"{self._title} {self._ending}")

    async def run(self) -> None:
        """Until cancelled, replace the worker whenever it dies or hangs, ever more slowly."""
        delay_s = _FIRST_RESTART_S
        while self._number:
            cause = await self._until_failure()
            if time.monotonic() - self._failed_s > _ALARM_FOR_S:
                delay_s = _FIRST_RESTART_S
            self._failure = f"{self._title} {cause}, and is restarted"
            self._failed_s = time.monotonic()
            self._context.metrics.restarts.inc()
            self._on_failure(self.names, self._failure)
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, _LONGEST_RESTART_S)
            self.launch()
            if await self._compile():
                _log.info("%s is running again", self._title)

    def is_free(self, feeder: str) -> bool:
        return self.is_ready and feeder not in self._under_way

    def begin_round(self, turns: Sequence[Turn]) -> Awaitable[None]:
        """Of feeders that are free. It is over when the cycles have ended, or come to a stand."""
        assert self._worker is not None
        if not self._under_way:
            self._first_since_s = time.monotonic()
        self._awaited = {turn.feeder for turn in turns}
        self._under_way |= dict.fromkeys(turn.feeder for turn in turns)
        self._worker.send(Round(turns))
        return self._end_of_round()

    def ask(self, feeder: str, question: Callable[[Status], Any]) -> Any:
        """A `questions.Ask`, for any thread but the event loop's."""
        number, worker = next(self._numbers), self._worker
        self._answers[number] = answer = Future[Any]()
        try:
            if not (worker and self.is_ready):
                return None
            worker.send(Question(number, feeder, question))
            value = answer.result(_ANSWER_WITHIN_S)
        except TimeoutError:
            return None
        finally:
            del self._answers[number]
        if isinstance(value, Exception):
            raise value
        return value

    def conditions(self) -> Iterator[Condition]:
        lasts_s = _ALARM_FOR_S + self._config.alarms.delay_s
        if self._failure and (not self.is_ready or time.monotonic() - self._failed_s < lasts_s):
            yield Condition("worker_failed", str(self._number), self._failure)

    def close(self, deadline: float) -> None:
        """Give the cycles under way until `deadline` to end."""
        if isinstance(self._worker, WorkerProcess) and not self.is_ready:
            self._worker.kill()
        if self._worker:
            self._worker.send(Stop(max(deadline - time.monotonic(), 0.0)))

    @property
    def _title(self) -> str:
        return f"worker {self._number} (of {listed(self.names, 3)})"

    async def _compile(self) -> bool:
        if self._worker:
            self._worker.send(Compile())
        while not (self.is_ready or self._ending):
            await self._has_news(None)
        return self.is_ready

    async def _end_of_round(self) -> None:
        while self._awaited and await self._has_news(_SILENCE_S):
            pass

    async def _until_failure(self) -> str:
        limit_s, hang = self._config.hung_after_s, None
        while not self._ending:
            await self._has_news(min(limit_s / 4, 1.0))
            is_hung = self._under_way and time.monotonic() - self._first_since_s > limit_s
            if is_hung and isinstance(self._worker, WorkerProcess):
                hang = f"hung for {limit_s:g} s in a cycle of {next(iter(self._under_way))}"
                self._worker.kill()
        return hang or self._ending

    async def _has_news(self, within_s: float | None) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(within_s):
                return await self._news.wait()
        return False

    def _announce(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

    def _deliver(self, reports: Sequence[Report]) -> None:
        with suppress(RuntimeError):  # a cycle that hung may outlast the event loop
            self._loop.call_soon_threadsafe(self._receive, reports)

    def _deliver_end(self, how: str) -> None:
        self._loop.call_soon_threadsafe(self._end, how)

    def _receive(self, reports: Sequence[Report]) -> None:
        of_feeders: list[FeederReport] = []
        for report in reports:
            match report:
                case logging.LogRecord():
                    log_forwarded(report)
                case Answer(number, value):
                    if answer := self._answers.get(number):
                        answer.set_result(value)
                case Ready():
                    self.is_ready = True
                    self._announce()
                case _:
                    of_feeders.append(report)
        if ended := [report.feeder for report in of_feeders if isinstance(report, Cycled)]:
            if next(iter(self._under_way)) in ended:
                self._first_since_s = time.monotonic()
            for feeder in ended:
                del self._under_way[feeder]
            self._awaited.difference_update(ended)
            self._announce()
        self._take(of_feeders)

    def _end(self, how: str) -> None:
        assert isinstance(self._worker, WorkerProcess)
        self._context.metrics.worker_ids.discard(self._worker.pid)
        self.is_ready, self._ending = False, how
        self._under_way.clear()
        self._awaited.clear()
        for answer in self._answers.copy().values():
            if not answer.done():
                answer.set_result(None)
        self._announce()
