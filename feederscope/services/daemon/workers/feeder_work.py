"""One feeder in its worker: the cycle, and after it the watch, the OPF and the schedule."""

import time
from collections.abc import Callable
from functools import partial

from feederscope.adapters.results import CycleResult, Failure, Result
from feederscope.errors import InputError
from feederscope.optimizer import Advice
from feederscope.services.acquisition.latest_values import Scanner
from feederscope.services.config.loader import Feeder
from feederscope.services.cycle.pipeline import Adviser, Cycle, OpfStart
from feederscope.services.daemon.workers.messages import (
    Cycled,
    Optimised,
    Planned,
    Published,
    Report,
    Setup,
    Skipped,
    Turn,
)
from feederscope.services.daemon.workers.watch import Watch
from feederscope.services.runtime.priority import Priority
from feederscope.services.runtime.turns import Newest, Turns
from feederscope.services.scheduling.rolling import Horizon, Observation, ScheduleResult, horizon_of
from feederscope.services.storage.encoding import Encoder

_BRIEF_S = 0.01
"""Of the processor. Work that has taken longer lets the other feeders' cycles go first."""


class FeederWork:
    """Its jobs take turns with those of the worker's other feeders.

    Most cycles leave the OPF and the proposer nothing to do, so those follow in the same turn.
    With work to do they step aside, and skip to the newest cycle when they are done.
    """

    def __init__(
        self,
        feeder: Feeder,
        setup: Setup,
        turns: Turns,
        priority: Priority,
        report: Callable[[Report], None],
    ) -> None:
        self.is_closing = False
        self.watch = Watch(feeder, setup.alarms, feeder.cycle_s)
        self._name, self._settings = feeder.name, feeder.settings
        self._turns, self._priority, self._report = turns, priority, report
        self._scanner, self._cycle, self._adviser = Scanner(feeder), Cycle(feeder), Adviser(feeder)
        self._encoder = Encoder()
        self._has_resumed = self._is_calm = False
        self._plan: Advice | None = None
        self._horizon: Horizon | None = None
        self._unplanned: Failure | None = None
        try:
            self._horizon = horizon_of(feeder, setup.history)
        except InputError as error:  # a file has changed since the daemon checked it
            self._unplanned = Failure("bad_input", str(error))
        self._to_watch = Newest(turns, self._look)
        self._to_advise = Newest(turns, self._advise, partial(report, Skipped(feeder.name)))
        self._to_schedule = Newest(turns, self._schedule)

    def run(self, turn: Turn) -> None:
        seconds: dict[str, float] = {}
        try:
            cycle = self._estimate(turn, seconds)
            self._publish(cycle)
        finally:
            self._report(Cycled(self._name, self._cycle.learned(), seconds))
        if cycle.estimate is not None:
            self._to_advise.put((turn, cycle))
        self._to_watch.put((turn, cycle))

    def _estimate(self, turn: Turn, seconds: dict[str, float]) -> CycleResult:
        if not self._has_resumed:
            self._cycle.resume(turn.learned)
            self._has_resumed = True
            if self._unplanned:
                failed = ScheduleResult(self._name, turn.time, self._unplanned)
                self._report(Planned(self._name, failed, 0.0))
        started = time.monotonic()
        intake = self._scanner.intake(turn.latest, turn.time, turn.ordered_kvar)
        scanned = time.monotonic()
        cycle = self._cycle.run(intake)
        seconds |= {"scan": scanned - started, "estimate": time.monotonic() - scanned}
        return cycle

    def _publish(self, result: Result) -> None:
        self._report(Published(self._name, self.watch.keep(result), self._encoder.encode(result)))

    def _look(self, newest: tuple[Turn, CycleResult]) -> None:
        turn, cycle = newest
        if not self._is_calm or turn.commandable.standing:
            self._give_way()
        self._report(self.watch.look(cycle, turn.review))
        if self._horizon and cycle.estimate and cycle.is_trusted:
            observation = self._horizon.observe(cycle.estimate, cycle.time)
            if self._horizon.is_due(cycle.time):
                self._to_schedule.put(observation)

    def _advise(self, newest: tuple[Turn, CycleResult]) -> None:
        (turn, cycle), previous, started = newest, self._plan, time.monotonic()
        if not self._is_calm:
            self._give_way()
        should_stop = self._limit(self._settings.advice_within_s, _BRIEF_S * self._is_calm)
        result = self._adviser.advise(cycle, should_stop, turn.commandable, previous)
        advice = result.advice
        self._plan = advice if advice and advice.actions and not advice.cut_short else None
        self._is_calm = not (advice and (advice.violations or advice.actions))
        if not self.is_closing:
            start: OpfStart | None = "warm" if previous else "cold" if self._plan else None
            self._report(Optimised(self._name, cycle.time, start, time.monotonic() - started))
            self._publish(result)

    def _schedule(self, now: Observation) -> None:
        horizon, settings, started = self._horizon, self._settings.schedule, time.monotonic()
        if horizon and settings and horizon.is_due(now.time) and not self.is_closing:
            self._give_way()
            plan = horizon.plan(now, self._limit(60 * settings.every_minutes))
            self._report(Planned(self._name, plan, time.monotonic() - started))

    def _limit(self, within_s: float, brief_s: float = 0.0) -> Callable[[], bool]:
        """The `should_stop` of a search. After `brief_s`, it also pauses for the cycles."""
        deadline, brief_until = time.monotonic() + within_s, time.thread_time() + brief_s

        def should_stop() -> bool:
            if time.thread_time() >= brief_until:
                self._give_way()
            return self.is_closing or time.monotonic() > deadline

        return should_stop

    def _give_way(self) -> None:
        self._turns.step_aside()
        self._priority.give_way()
