"""The control-room daemon: sources, cycles, sinks and HTTP, started and stopped together."""

import asyncio
import gc
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, closing, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from functools import partial
from types import TracebackType
from typing import Self, get_args

from fastapi import APIRouter

from feederscope.adapters.results import Result, Sink
from feederscope.errors import InputError, listed
from feederscope.services.acquisition.connection import SourceConnection
from feederscope.services.alarms.manager import Alarm, Alarms, Condition
from feederscope.services.api.app import create_app
from feederscope.services.api.context import Context
from feederscope.services.api.guard import Guard
from feederscope.services.api.server import listen, serving, url_of
from feederscope.services.config.alarms import Severity
from feederscope.services.config.loader import Site, secrets_of
from feederscope.services.config.settings import Config
from feederscope.services.daemon.cycle_clock import CycleClock
from feederscope.services.daemon.feeder_pool import FeederPool
from feederscope.services.daemon.workers.supervisor import Supervisor
from feederscope.services.outputs.fanout import Outputs
from feederscope.services.outputs.publisher import Publisher
from feederscope.services.runtime.logs import hide
from feederscope.services.runtime.metrics import Metrics
from feederscope.services.runtime.tasks import Tasks
from feederscope.services.storage.event_log import Journal
from feederscope.services.storage.result_queries import Archive

_CONNECT_WITHIN_S = 5.0
_RECORD_EVERY_S = 1.0
_LONGEST_CHECK_S = 1.0
_PRUNE_EVERY_S = 3600.0


class Daemon:
    """The daemon, which runs as long as its `async with` block. Each of `sinks` gets a thread.

    The block is entered once the solvers are compiled. Readings are recorded meanwhile.
    """

    url: str
    context: Context
    _feeders: FeederPool
    _clock: CycleClock

    def __init__(
        self, site: Site, sinks: Iterable[Sink] = (), routers: Iterable[APIRouter] = ()
    ) -> None:
        self._first_site, self._sinks, self._routers = site, list(sinks), list(routers)
        self._compiled = asyncio.Event()
        self._tasks = Tasks()
        self._publisher = Publisher({})
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        site = self._first_site
        async with AsyncExitStack() as stack:
            # The port comes first: a second daemon must stop before it touches the first's files.
            listener = stack.enter_context(listen(site.config.http))
            self.url = url_of(listener, site.config.http)
            threads = ExitStack()
            stack.push_async_callback(asyncio.to_thread, threads.close)
            await asyncio.to_thread(self._open, site, threads)
            self._feeders = await self._build(site)
            stack.push_async_callback(self._stop)
            await self._take_over(site, None)
            app = create_app(self.context, self._routers)
            await stack.enter_async_context(serving(app, listener, site.config.http))
            await self._compile()
            self._tasks.start(self, "health checks", self._check_forever)
            self._stack = stack.pop_all()
        del self._first_site  # a reload must be able to free it
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self._stack.aclose()

    async def reload(self, site: Site) -> None:
        """Change to another configuration, or raise InputError and go on as before."""
        if keys := _needing_restart(self.context.site.config, site.config):
            raise InputError(f"a change of {listed(keys)} needs a restart")
        feeders = await self._build(site)
        try:
            await feeders.prepare()
            await asyncio.to_thread(self._configure, site)
        except BaseException:
            await feeders.close()
            raise
        retired, self._feeders = self._feeders, feeders
        await self._take_over(site, retired)
        del retired
        await asyncio.to_thread(self.context.journal.note, "", "daemon", "configuration reloaded")
        gc.collect()  # a model is full of reference cycles, and as large as anything here

    async def _compile(self) -> None:
        """Otherwise the first cycle, bad meter and overload would each wait for the compiler."""
        preparing = asyncio.ensure_future(self._feeders.prepare())
        try:
            while not (await asyncio.wait([preparing], timeout=_RECORD_EVERY_S))[0]:
                self._feeders.set_aside()
        finally:
            preparing.cancel()
        preparing.result()
        self._compiled.set()

    def _open(self, site: Site, stack: ExitStack) -> None:
        config = site.config
        _hide_secrets(config)
        guard = Guard(config.http)
        journal = stack.enter_context(closing(Journal(config.journal)))
        alarms, archive = Alarms(journal, config.alarms), Archive(config.history.path)
        self.context = Context(site, guard, journal, alarms, archive, Metrics())
        journal.on_change, alarms.on_change = self.context.announce, self._publish_alarm
        self._outputs = Outputs(self.context, [*self._sinks, self._publish_result], stack)
        guard.on_lockout = self._note_lockout
        journal.note("", "daemon", "started")
        stack.callback(journal.note, "", "daemon", "stopped")

    def _configure(self, site: Site) -> None:
        _hide_secrets(site.config)
        self._outputs.spool_to(site.config.influxdb)
        self.context.guard.configure(site.config.http)
        self.context.alarms.settings = site.config.alarms

    async def _build(self, site: Site) -> FeederPool:
        feeders = FeederPool(site, self.context, self._outputs)
        try:
            await feeders.open()
        except BaseException:
            await feeders.close()
            raise
        return feeders

    async def _take_over(self, site: Site, retired: FeederPool | None) -> None:
        """Sources that have not changed stay connected, and their readings go on without a gap."""
        context, sources, feeders = self.context, site.config.sources, self._feeders
        inbox = feeders.inbox
        kept = {
            link.name: link
            for link in context.links
            if link.name in sources and link.serves(sources[link.name], inbox)
        }
        if retired:
            gone = [link for link in context.links if link.name not in kept]
            await self._tasks.stop([retired, *gone])
            retired.retire()
        for link in kept.values():
            link.route(inbox)
        links = [
            kept.get(name) or SourceConnection(name, sources[name], inbox, context.metrics)
            for name in sources
        ]
        context.metrics.connected.clear()
        for link in links:
            context.metrics.connected.labels(link.name).set_function(
                partial(getattr, link, "connected")
            )
            if link.name not in kept:
                self._tasks.start(link, f"source {link.name}", link.run)

        if not retired or sources != context.site.config.sources:
            await self._publisher.__aexit__()
            self._publisher = await Publisher(sources).__aenter__()

        if retired:
            await retired.close()
        runtimes = [runner.runtime for runner in feeders.runners.values()]
        context.site, context.links, context.runtimes = site, links, runtimes
        await asyncio.to_thread(context.alarms.keep_only, feeders.runners.keys())
        for name, runner in feeders.runners.items():
            if retired and name in retired.runners:
                runner.inherit(retired.runners[name], kept)
            self._tasks.start(feeders, f"dispatch of {name}", runner.runtime.dispatcher.run)
        for supervisor in feeders.supervisors:
            self._tasks.start(feeders, "supervisor", partial(self._supervise, supervisor))
        self._clock = CycleClock(feeders, site.config.cycle_s)
        self._tasks.start(feeders, "cycles", partial(self._run_cycles, links))

    async def _supervise(self, supervisor: Supervisor) -> None:
        await self._compiled.wait()
        await supervisor.run()

    async def _run_cycles(self, links: Sequence[SourceConnection]) -> None:
        """The first waits for the sources, or it would rest on whichever was quickest."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_CONNECT_WITHIN_S):
                for link in links:
                    await link.tried.wait()
        await self._compiled.wait()
        await self._clock.run()

    async def _stop(self) -> None:
        await self._tasks.stop()
        await self._publisher.__aexit__()
        self._feeders.retire()
        await self._feeders.close()

    def _note_lockout(self, address: str) -> None:
        message = f"{address} sent too many wrong tokens, and is locked out for up to a minute"
        note = partial(self.context.journal.note, "", "security", message, severity="warning")
        asyncio.get_running_loop().run_in_executor(None, note)

    def _publish_result(self, result: Result) -> None:
        self._publisher.take(result)

    def _publish_alarm(self, alarm: Alarm) -> None:
        self._publisher.alarm(alarm.feeder, str(alarm.id), asdict(alarm) | {"active": alarm.active})

    async def _check_forever(self) -> None:
        pruned = -_PRUNE_EVERY_S
        while True:
            await asyncio.sleep(min(self.context.site.config.cycle_s, _LONGEST_CHECK_S))
            await asyncio.to_thread(self._check_health)
            if time.monotonic() - pruned >= _PRUNE_EVERY_S:
                pruned = time.monotonic()
                await asyncio.to_thread(self.context.journal.prune, datetime.now(UTC))

    def _check_health(self) -> None:
        context, parts = self.context, (self._outputs, self._feeders, self._clock)
        found = [*_of_links(context.links), *(each for part in parts for each in part.conditions())]
        context.alarms.update("", "health", found, datetime.now(UTC))
        for runner in self._feeders.runners.values():
            runner.post_cycle.check_health()
        active = [alarm.severity for alarm in context.alarms.current() if alarm.active]
        for severity in get_args(Severity):
            context.metrics.alarms.labels(severity).set(active.count(severity))


def _of_links(links: Iterable[SourceConnection]) -> Iterator[Condition]:
    for link in (link for link in links if link.is_used):
        name = f"source {link.name}"
        if not link.connected:
            yield Condition("source_down", link.name, f"{name}: {link.error or 'not connected'}")
        elif link.silent or not link.was_heard:
            message = f"{name} is connected, but gave no usable reading in {link.patience_s:g} s"
            yield Condition("source_silent", link.name, message, in_dead_band=not link.silent)


def _needing_restart(old: Config, new: Config) -> list[str]:
    tables = ("history", "recording", "journal")
    keys = [f"[{table}]" for table in tables if getattr(old, table) != getattr(new, table)]
    of_socket = ("host", "port", "certificate", "key")
    return keys + [f"http.{k}" for k in of_socket if getattr(old.http, k) != getattr(new.http, k)]


def _hide_secrets(config: Config) -> None:
    for _, secret in secrets_of(config):
        with suppress(InputError):  # whoever needs it will say that it is missing
            hide(secret.reveal())
