"""What the routes keep for each feeder, and how they find it."""

import threading
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Depends, HTTPException, Request

from feederscope.errors import InputError
from feederscope.files.times import format_time
from feederscope.services.api import documents, pictures
from feederscope.services.api.context import Context, FeederRuntime
from feederscope.services.api.diagram import Diagram
from feederscope.services.cycle.feeder_status import Status
from feederscope.services.storage.results import Entry
from feederscope.services.studies import questions
from feederscope.services.studies.calibration import Calibrator
from feederscope.services.studies.model_fit import model_fit
from feederscope.services.studies.runner import StudyRunner

Value = TypeVar("Value")

_ADVICE_HOLDS_S = 30.0


class Latest(Generic[Value]):
    """The value made from the last subjects, which all who ask about those same objects share."""

    def __init__(self, make: Callable[..., Value]) -> None:
        self._make, self._lock = make, threading.Lock()
        self._kept: tuple[tuple[object, ...], Value] | None = None

    def of(self, *subjects: object) -> Value:
        with self._lock:
            kept = self._kept
            if kept is None or any(a is not b for a, b in zip(kept[0], subjects, strict=True)):
                self._kept = kept = subjects, self._make(*subjects)
            return kept[1]


class FeederCache:
    """A feeder's diagram, pictures and studies. Each picture is made once, when it is asked for."""

    def __init__(self, context: Context, runtime: FeederRuntime, stopping: threading.Event) -> None:
        self.context, self.runtime, self._stopping = context, runtime, stopping
        self.studies = StudyRunner(
            runtime.feeder, context.priority.give_way, lambda: self.is_retired
        )
        self.calibrator = Calibrator(
            runtime.feeder, context.site.config.recording.path, lambda: self.is_retired
        )
        self.model_fit = Latest(lambda _cycle: self._model_fit())
        self._with_branches = Latest(lambda _cycle: runtime.ask(questions.with_branches))
        self._cycle = Latest(lambda last, good: pictures.of_cycle(self.diagram, last, good))
        self._advice = Latest(pictures.of_advice)

    @cached_property
    def diagram(self) -> Diagram:
        return Diagram(self.runtime.feeder)

    @property
    def is_retired(self) -> bool:
        """The daemon is stopping, or a reload has replaced the feeder."""
        return self._stopping.is_set() or self.runtime not in self.context.runtimes

    def live(self) -> dict[str, Any]:
        """A `documents.Live`."""
        context, runtime, status = self.context, self.runtime, self.runtime.latest_results.read()
        cycle = self._cycle.of(status.last, status.good) if status.last else pictures.BLANK
        events, plan = context.journal.events(runtime.name, limit=1), runtime.horizon
        planned = plan and plan.latest and format_time(plan.latest.time)
        return cycle | {
            "advice": status.advice and self._advice.of(status.advice),
            "stale": status.stale,
            "last_cycle": status.last and format_time(status.last.time),
            "cycle_s": context.site.config.cycle_s,
            "alarms": [
                documents.Alarm.model_validate(alarm).model_dump(mode="json")
                for alarm in context.alarms.current(runtime.name)
            ],
            "sources": [
                documents.Source.of(link).model_dump(mode="json") for link in context.links
            ],
            "control": self.control().model_dump(mode="json"),
            "last_event": events[0].id if events else 0,
            "schedule": plan and {"time": planned},
        }

    def status_with_branches(self) -> Status:
        """With the table `branches` in its estimate, unless the feeder's worker has failed."""
        status = self.runtime.latest_results.read()
        if not (status.good and (good := self._with_branches.of(status.good))):
            return status
        return replace(status, good=good, last=good if status.last is status.good else status.last)

    def _model_fit(self) -> documents.ModelFit | None:
        if (fit := self.runtime.ask(questions.fit)) is None:
            return None
        return documents.ModelFit(**model_fit(fit, self.studies.solve))

    def control(self) -> documents.Control:
        return documents.Control.of(self.runtime.dispatcher)

    def past(self, time: datetime) -> dict[str, Any]:
        """A `documents.Picture`. A busy OPF skips cycles, so its advice may be older."""
        cycle = self.stored(time)
        advice = self.context.archive.advice_at(self.runtime.name, cycle.time)
        if advice and advice.time != cycle.time:
            is_recent = (cycle.time - advice.time).total_seconds() <= _ADVICE_HOLDS_S
            is_steady = cycle.summary["figures"].get("consistent") and not cycle.summary["switched"]
            advice = advice if is_recent and is_steady else None
        return pictures.of_entry(self.diagram, self.runtime.feeder.circuit, cycle, advice)

    def stored(self, time: datetime) -> Entry:
        if entry := self.context.archive.cycle_at(self.runtime.name, time):
            return entry
        raise HTTPException(404, f"time: the history has no cycle at or before {time.isoformat()}")


def prepared_caches(
    context: Context, stopping: threading.Event
) -> dict[FeederRuntime, FeederCache]:
    """Each feeder's cache. Diagrams are laid out in the background, before the first visit."""
    caches = {runtime: FeederCache(context, runtime, stopping) for runtime in context.runtimes}

    def lay_out(pending: list[FeederCache]) -> None:
        for cache in pending:
            if not cache.is_retired:
                _ = cache.diagram.document

    threading.Thread(target=lay_out, args=([*caches.values()],), name="diagrams").start()
    return caches


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


async def _feeder(name: str, request: Request) -> FeederCache:
    state = request.app.state
    try:
        runtime = state.context.runtime(name)
    except InputError as error:
        raise HTTPException(404, str(error)) from None
    caches: dict[FeederRuntime, FeederCache] = state.caches
    if runtime not in caches:
        state.caches = caches = {key: own for key, own in caches.items() if not own.is_retired}
        caches[runtime] = FeederCache(state.context, runtime, state.stopping)
    return caches[runtime]


TheContext = Annotated[Context, Depends(_context)]
TheFeeder = Annotated[FeederCache, Depends(_feeder)]
