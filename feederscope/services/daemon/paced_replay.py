"""A replay at the recording's own pace, or a multiple of it, shown in the console."""

import asyncio
import heapq
import math
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, closing
from dataclasses import replace
from itertools import repeat
from pathlib import Path

from fastapi import APIRouter

from feederscope.services.alarms.manager import Alarms
from feederscope.services.api.app import create_app
from feederscope.services.api.context import Context
from feederscope.services.api.guard import Guard
from feederscope.services.api.server import listen, serving, url_of
from feederscope.services.config.loader import Feeder, Site
from feederscope.services.daemon.post_cycle import PostCycle
from feederscope.services.daemon.workers.watch import Watch
from feederscope.services.replay.output import Job, Output
from feederscope.services.replay.playing import Turn, play_rest
from feederscope.services.runtime.metrics import Metrics
from feederscope.services.storage.event_log import Journal
from feederscope.services.storage.result_queries import Archive


class PacedReplay:
    """The console of a replay. It has no source, and no writable point to send a command to."""

    url: str
    context: Context

    def __init__(self, site: Site, jobs: Sequence[Job], port: int) -> None:
        http = site.config.http.model_copy(update={"port": port})
        config = site.config.model_copy(update={"http": http})
        self._site = Site(config, tuple(_disarmed(job.scan_source.feeder) for job in jobs))
        self._jobs, self._stack = jobs, AsyncExitStack()
        self._stop = threading.Event()

    async def __aenter__(self) -> "PacedReplay":
        async with AsyncExitStack() as stack:
            http = self._site.config.http
            listener = stack.enter_context(listen(http))
            self.url = url_of(listener, http)
            self._open(stack.enter_context(ExitStack()))
            for runtime in self.context.runtimes:
                await runtime.dispatcher.run()  # with nothing to send, it returns at once
            app = create_app(self.context, [APIRouter(tags=["replay"])])
            await stack.enter_async_context(serving(app, listener, http))
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def play(self, speed: float, on_turn: Callable[[Turn], None]) -> None:
        """All feeders side by side, on the clock of the recording."""
        work = asyncio.ensure_future(asyncio.to_thread(self._play, speed, on_turn))
        try:
            await asyncio.shield(work)
        finally:
            self._stop.set()
            await work  # the files are closed only once nothing writes to them

    def _open(self, stack: ExitStack) -> None:
        site, config = self._site, self._site.config
        guard = Guard(config.http)
        self._outputs = [Output(job, stack) for job in self._jobs]
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="feederscope-replay-"))
        settings = config.journal.model_copy(update={"path": Path(folder, "journal.sqlite")})
        journal = stack.enter_context(closing(Journal(settings)))
        alarms, archive = Alarms(journal, config.alarms), Archive(self._jobs[0].destination.history)
        self.context = context = Context(site, guard, journal, alarms, archive, Metrics())
        journal.on_change = context.announce
        # No result is overdue, however long ago it was recorded.
        timeless = config.model_copy(update={"cycle_s": math.inf})
        self._feeders: dict[str, tuple[Watch, PostCycle]] = {}
        for feeder in site.feeders:
            watch = Watch(feeder, config.alarms, math.inf)
            self._feeders[feeder.name] = watch, PostCycle(feeder, timeless, context, watch.answer)
        context.runtimes = [post_cycle.runtime for _, post_cycle in self._feeders.values()]

    def _play(self, speed: float, on_turn: Callable[[Turn], None]) -> None:
        due, before = time.monotonic(), None
        for turn, output in self._turns():
            if before is not None:
                step_s = min(max((turn.cycle.time - before).total_seconds(), 0), turn.seconds)
                due += step_s / speed
            # A machine that has fallen behind does not race to catch up.
            before, due = turn.cycle.time, max(due, time.monotonic())
            if self._stop.wait(due - time.monotonic()):
                for each in self._outputs:
                    each.save()
                return
            output.take(turn)
            self._show(turn)
            on_turn(turn)
        for output in self._outputs:
            output.finish()

    def _turns(self) -> Iterator[tuple[Turn, Output]]:
        streams = [
            zip(play_rest(job.scan_source, job.checkpoint.mark, job.warm_up_s), repeat(output))
            for job, output in zip(self._jobs, self._outputs, strict=True)
        ]
        return heapq.merge(*streams, key=lambda pair: pair[0].cycle.time)

    def _show(self, turn: Turn) -> None:
        context, cycle = self.context, turn.cycle
        watch, post_cycle = self._feeders[cycle.feeder]
        context.journal.clock = lambda: cycle.time
        context.metrics.cycles.labels(cycle.feeder).inc()
        for result in turn.results:
            post_cycle.runtime.latest_results.write(watch.keep(result))
        post_cycle.note_switching(cycle)
        post_cycle.follow(watch.look(cycle, post_cycle.runtime.dispatcher.review_request()))
        context.announce()


def _disarmed(feeder: Feeder) -> Feeder:
    dispatch = feeder.settings.dispatch.model_copy(update={"mode": "advice"})
    settings = feeder.settings.model_copy(update={"dispatch": dispatch, "schedule": None})
    return replace(feeder, settings=settings, set_points=())
