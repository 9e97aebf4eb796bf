"""All the feeders of one configuration, with the workers that run them."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial

from feederscope.adapters.results import CycleResult
from feederscope.services.acquisition.inbox import Inbox
from feederscope.services.alarms.manager import Condition
from feederscope.services.api.context import Context
from feederscope.services.config.loader import Site
from feederscope.services.daemon.feeder_loop import Runner
from feederscope.services.daemon.workers.messages import (
    Cycled,
    FeederReport,
    Optimised,
    Planned,
    Published,
    Setup,
    Skipped,
    Turn,
    Watched,
)
from feederscope.services.daemon.workers.shares import shares_of, usual_workers
from feederscope.services.daemon.workers.supervisor import Supervisor
from feederscope.services.outputs.fanout import STOP_WITHIN_S, Outputs
from feederscope.services.runtime.cores import usable_cores
from feederscope.services.runtime.worker_queue import WorkerQueue, one_by_one
from feederscope.services.scheduling.rolling import horizon_of
from feederscope.services.storage.recording import Advised, Frame

_QUEUED_CHORES = 1000
"""For each feeder."""

Chore = Callable[[], object]


class FeederPool:
    """It belongs to the event loop. Once it is made, it must be closed."""

    inbox: Inbox

    def __init__(self, site: Site, context: Context, outputs: Outputs) -> None:
        self._site, self._context, self._outputs = site, context, outputs
        config, feeders = site.config, site.feeders
        count = usual_workers(feeders, usable_cores()) if config.workers is None else config.workers
        self.supervisors = [
            Supervisor(
                number,
                Setup(share, config.alarms, config.history.path),
                config,
                context,
                self._take,
                self._interrupt,
            )
            for number, share in enumerate(shares_of(feeders, count or 1), 1 if count else 0)
        ]
        self._supervisor = {name: each for each in self.supervisors for name in each.names}
        self.runners: dict[str, Runner] = {}
        capacity = _QUEUED_CHORES * len(feeders)
        self._chores = WorkerQueue[Chore]("alarms", one_by_one(lambda chore: chore()), capacity)
        """What may wait for the journal's disk."""

    async def open(self) -> None:
        """Launch the workers, and make all else meanwhile. Raises InputError for a bad file."""
        opening = asyncio.ensure_future(asyncio.to_thread(self._open))
        try:
            await asyncio.shield(opening)
        finally:
            await asyncio.wait([opening])  # or a worker might be launched after `close`

    async def prepare(self) -> None:
        """The first worker compiles the solvers, and the others then find them on disk."""
        first, *others = self.supervisors
        await first.prepare()
        await asyncio.gather(*(each.prepare() for each in others))

    async def run_round(self, due_s: float) -> bool:
        """Run a cycle of each feeder that has none under way. Returns whether there was any."""
        now, frames = datetime.now(UTC), list[Frame]()
        turns: dict[Supervisor, list[Turn]] = {each: [] for each in self.supervisors}
        for runner, samples in zip(self.runners.values(), self.inbox.empty(), strict=True):
            if (supervisor := self._supervisor[runner.name]).is_free(runner.name):
                frame, turn = runner.start(samples, now, due_s)
                turns[supervisor].append(turn)
            else:
                frame = runner.set_aside(samples, now)
                runner.missed.inc()
            frames.append(frame)
        rounds = [supervisor.begin_round(own) for supervisor, own in turns.items() if own]
        self._outputs.record(*frames)
        await asyncio.gather(*rounds)
        return bool(rounds)

    def miss(self, rounds: int) -> None:
        for runner in self.runners.values() if rounds else ():
            runner.missed.inc(rounds)

    def set_aside(self) -> None:
        """Record what is in the inbox, with no cycle."""
        pairs, now = zip(self.runners.values(), self.inbox.empty(), strict=True), datetime.now(UTC)
        self._outputs.record(*(runner.set_aside(samples, now) for runner, samples in pairs))

    def retire(self) -> None:
        """Record what came after the last cycle, once no more can start."""
        if self.inbox.rows:
            self.set_aside()
        self._outputs.record(*(runner.end_run() for runner in self.runners.values()))

    async def close(self) -> None:
        """The cycles under way get their time to end, and their results are passed on."""
        deadline = time.monotonic() + STOP_WITHIN_S
        closing = (asyncio.to_thread(each.close, deadline) for each in self.supervisors)
        await asyncio.gather(*closing)
        await asyncio.to_thread(self._chores.close, time.monotonic() + STOP_WITHIN_S)

    def conditions(self) -> Iterator[Condition]:
        for supervisor in self.supervisors:
            yield from supervisor.conditions()

    def _open(self) -> None:
        config, feeders = self._site.config, self._site.feeders
        for feeder in feeders:
            horizon_of(feeder, config.history.path)  # for its check of the forecast's files
        for supervisor in self.supervisors:
            supervisor.launch()
        self.inbox = Inbox([feeder.points for feeder in feeders])
        for feeder in feeders:
            ask = partial(self._supervisor[feeder.name].ask, feeder.name)
            self.runners[feeder.name] = Runner(feeder, config, self._context, ask)

    def _take(self, reports: Sequence[FeederReport]) -> None:
        """Each thread behind us is woken once for the whole batch."""
        published, notes, chores = list[Published](), list[Advised](), list[Chore]()
        for report in reports:
            runner = self.runners[report.feeder]
            match report:
                case Published(result=result):
                    published.append(report)
                    runner.take(result)
                    if isinstance(result, CycleResult) and result.switched:
                        chores.append(partial(runner.post_cycle.note_switching, result))
                case Cycled():
                    runner.end_cycle(report)
                case Watched(seconds=seconds):
                    runner.observe("watch", seconds)
                    chores.append(partial(runner.post_cycle.follow, report))
                case Optimised(_, instant, opf_start, seconds):
                    runner.observe("opf", seconds)
                    if opf_start:
                        notes.append(Advised(runner.run, instant, opf_start))
                case Skipped(name):
                    self._context.metrics.skipped.labels(name).inc()
                case Planned(_, schedule, seconds) if runner.runtime.horizon:
                    runner.observe("schedule", seconds)
                    runner.runtime.horizon.latest = schedule
        self._outputs.record(*notes)
        self._outputs.publish([each.result for each in published], [e.encoded for e in published])
        self._chores.put(*chores)

    def _interrupt(self, names: Sequence[str], message: str) -> None:
        for runner in (self.runners[name] for name in names):
            runner.runtime.latest_results.interrupt()
            self._outputs.record(runner.end_run())
        self._chores.put(partial(self._context.journal.note, "", "daemon", message, "", "warning"))
