"""The control-room daemon: sources, cycles, sinks and HTTP, started and stopped together."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing, suppress
from types import TracebackType
from typing import Self, TypeVar

from feederscope.adapters.influxdb import Influx
from feederscope.adapters.recording import Recorder
from feederscope.adapters.results import Result, Sink, for_storage
from feederscope.services.history import History
from feederscope.services.http.api import create_app
from feederscope.services.http.server import listen, serving, url_of
from feederscope.services.ingest import Link
from feederscope.services.metrics import Metrics
from feederscope.services.outlet import Outlet
from feederscope.services.priority import Priority
from feederscope.services.runner import Runner
from feederscope.services.site import Site

Item = TypeVar("Item")

STOP_WITHIN_S = 5.0
"""For the cycles under way, and again for the sinks. History and recording always finish."""
_CONNECT_WITHIN_S = 5.0
_QUEUED_RESULTS = 120
_QUEUED_FRAMES = 3600
"""Of each feeder."""


class Daemon:
    """Runs for as long as its `async with` block does. Each of `sinks` gets its own thread."""

    url: str

    def __init__(self, site: Site, sinks: Iterable[Sink] = ()) -> None:
        self._site = site
        self._extra_sinks = list(sinks)
        self._metrics = Metrics()
        self._stores: list[Outlet[Result]] = []
        self._extras: list[Outlet[Result]] = []
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        config = self._site.config
        async with AsyncExitStack() as stack:
            # The port comes first: a second daemon must stop before it touches the first's files.
            listener = stack.enter_context(listen(config.http))
            self.url = url_of(listener)
            threads = ExitStack()
            stack.push_async_callback(asyncio.to_thread, threads.close)
            runners = await asyncio.to_thread(self._start_threads, threads)
            inboxes = [runner.inbox for runner in runners]
            links = [Link(*source, inboxes, self._metrics) for source in config.sources.items()]
            app = create_app([runner.board for runner in runners], links, self._metrics)
            await stack.enter_async_context(serving(app, listener))
            await stack.enter_async_context(_running(runners, links))
            self._stack = stack.pop_all()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self._stack.aclose()

    def _start_threads(self, stack: ExitStack) -> list[Runner]:
        """Open the sinks and then the feeders, so that they close in the order that data flows."""
        config = self._site.config
        history = stack.enter_context(closing(History(config.history.path, config.history)))
        recorder = stack.enter_context(closing(Recorder(config.recording)))
        frames = self._outlet("recording", recorder.write, _QUEUED_FRAMES)
        stack.callback(frames.close)
        self._stores = [self._outlet("history", history.write, _QUEUED_RESULTS)]
        stack.callback(self._stores[0].close)

        optional: list[Outlet[Result]] = []
        if config.influxdb is not None:
            influx = stack.enter_context(closing(Influx(config.influxdb, "live")))
            optional.append(self._outlet("influxdb", influx.write, _QUEUED_RESULTS))
            self._stores += optional
        self._extras = [
            self._outlet(f"sink {number}", sink, _QUEUED_RESULTS)
            for number, sink in enumerate(self._extra_sinks, 1)
        ]
        stack.callback(_close_in_time, optional + self._extras)

        runners: list[Runner] = []
        stack.callback(_close_in_time, runners)
        common = (config.cycle_s, self._metrics, Priority(), frames.put, self._publish)
        for feeder in self._site.feeders:
            runners.append(Runner(feeder, *common))
        return runners

    def _outlet(self, name: str, take: Callable[[Item], None], capacity: int) -> Outlet[Item]:
        lost = self._metrics.lost.labels(name).inc
        return Outlet(name, take, capacity * len(self._site.feeders), lost)

    def _publish(self, result: Result) -> None:
        stored = for_storage(result)
        for outlet in self._stores:
            outlet.put(stored)
        for outlet in self._extras:
            outlet.put(result)


def _close_in_time(parts: Iterable[Outlet[Result] | Runner]) -> None:
    deadline = time.monotonic() + STOP_WITHIN_S
    for part in parts:
        part.close(deadline)


async def _once_connected(runner: Runner, links: Sequence[Link]) -> None:
    """Otherwise the first estimate would rest on whichever source happened to be quickest."""
    with suppress(TimeoutError):
        async with asyncio.timeout(_CONNECT_WITHIN_S):
            for link in links:
                await link.tried.wait()
    await runner.run()


@asynccontextmanager
async def _running(runners: Iterable[Runner], links: Sequence[Link]) -> AsyncIterator[None]:
    async with asyncio.TaskGroup() as tasks:
        running = [tasks.create_task(link.run()) for link in links]
        running += [tasks.create_task(_once_connected(runner, links)) for runner in runners]
        try:
            yield
        finally:
            # More than once: a library may swallow a cancellation, or hang as it says goodbye.
            while running := [task for task in running if task.cancel()]:
                await asyncio.wait(running, timeout=1)
