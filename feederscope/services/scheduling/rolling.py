"""The rolling horizon: the schedule, planned again and again from the latest estimate.

Nothing here reads a clock. `observe` is cheap and belongs to the cycle; `plan` runs beside it.
"""

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feederscope.adapters.results import Failure
from feederscope.errors import FeederscopeError, InputError
from feederscope.files.times import format_time, parse_zone
from feederscope.network.compiled.circuit import Circuit, OperatingPoint
from feederscope.optimizer import Study
from feederscope.optimizer.common.der_variables import der_output
from feederscope.optimizer.schedule import Day, Schedule, Scheduler, ScheduleStudy
from feederscope.powerflow import State
from feederscope.services.config.loader import Feeder
from feederscope.services.config.schedule import HorizonSettings
from feederscope.services.cycle.summary import columns
from feederscope.services.runtime.logs import Throttle
from feederscope.services.scheduling.forecast import Forecast, anchored

_log = logging.getLogger(__name__)


class Observation(NamedTuple):
    """All that a plan needs of the present. It holds no factorisation."""

    time: datetime
    point: OperatingPoint
    stored_kwh: Mapping[str, float]
    moves_today: Mapping[str, float]


@dataclass(frozen=True, slots=True, eq=False)
class ScheduleResult:
    """Either a failure, or a summary with the tables `schedule` and `steps`; in JSON's types."""

    feeder: str
    time: datetime
    failure: Failure | None = None
    summary: Mapping[str, Any] = field(default_factory=dict)
    tables: Mapping[str, Mapping[str, list[Any]]] = field(default_factory=dict)

    def document(self) -> dict[str, Any]:
        failure = self.failure._asdict() if self.failure else None
        head = {"feeder": self.feeder, "time": format_time(self.time), "failure": failure}
        return {**head, "summary": self.summary, **self.tables}


class Horizon:
    """Raises an InputError for bad settings. `history` is the daemon's, for that forecast."""

    def __init__(
        self, feeder: str, circuit: Circuit, study: Study, settings: HorizonSettings, history: Path
    ) -> None:
        self._feeder, self._circuit, self._settings = feeder, circuit, settings
        self._scheduler = Scheduler(circuit, ScheduleStudy(**dict(study), schedule=settings))
        self._zone = parse_zone(settings.timezone)
        self._forecast = Forecast(circuit, settings, settings.forecast, self._zone, history, feeder)
        self._storage = self._scheduler.roster.storage
        self._batteries = [circuit.der_index[name] for name in self._storage.names]
        self._battery_kw = np.zeros(len(self._batteries))
        self._last: Observation | None = None
        self._planned: datetime | None = None
        self._steered = set(self._scheduler.roster.shiftable)
        self._bugs = Throttle(_log)

    def observe(self, estimate: State, time: datetime) -> Observation:
        """Call with every consistent estimate: it counts the moves and the batteries' energy."""
        last, storage = self._last, self._storage
        kwh, moves = storage.initial_kwh(last.stored_kwh if last else {}), Counter[str]()
        if last is not None:
            # Over a long silence, nothing says that the batteries kept their last power.
            hours = np.clip((time - last.time) / timedelta(hours=1), 0, self._settings.step_h)
            kwh = storage.after(kwh, self._battery_kw, hours).clip(0, storage.kwh)
            if last.time.astimezone(self._zone).date() == time.astimezone(self._zone).date():
                moves.update(last.moves_today)
            moves.update(self._moves(last.point, estimate.point))
        self._battery_kw = np.nan_to_num(der_output(estimate)[self._batteries])
        stored = dict(zip(storage.names, kwh.tolist(), strict=True))
        self._last = Observation(time, estimate.point, stored, dict(moves))
        return self._last

    def is_due(self, time: datetime) -> bool:
        """Once in each period of `every_minutes`, counted from the hour."""
        period = timedelta(minutes=self._settings.every_minutes)
        return self._planned is None or _floor(time, period) != _floor(self._planned, period)

    def plan(
        self, now: Observation, should_stop: Callable[[], bool] | None = None
    ) -> ScheduleResult:
        """Never raises: a plan that fails is a result that says why."""
        self._planned = now.time
        try:
            schedule = self._scheduler.plan(self._day(now), should_stop)
            self._remember_steered(schedule)
            tables = {"schedule": schedule.table(), "steps": schedule.steps()}
            for table in tables.values():
                table["time"] = [format_time(time) for time in table["time"]]
            plain = {name: columns(table) for name, table in tables.items()}
            return ScheduleResult(self._feeder, now.time, None, schedule.summary(), plain)
        except InputError as error:
            return ScheduleResult(self._feeder, now.time, Failure("bad_input", str(error)))
        except Exception as error:
            if not isinstance(error, FeederscopeError):
                self._bugs.warn(f"{self._feeder}: a bug stopped the schedule", traceback=True)
            return ScheduleResult(self._feeder, now.time, Failure.of(error))

    def _day(self, now: Observation) -> Day:
        start = _floor(now.time, timedelta(hours=self._settings.step_h))
        day = self._forecast.day(start, now.point)
        day = anchored(day, now.point, self._settings.persistence_h, self._steered)
        return replace(
            day, initial=now.point, stored_kwh=now.stored_kwh, moves_made=now.moves_today
        )

    def _moves(self, before: OperatingPoint, after: OperatingPoint) -> dict[str, int]:
        circuit, steps = self._circuit, np.abs(after.taps - before.taps).round()
        moves = {circuit.regulators[k].name: int(steps[k]) for k in np.flatnonzero(steps)}
        if (switched := before.closed != after.closed).any():
            banks = circuit.network.capacitors
            moves |= {bank.name: int(switched[circuit.contacts_of(bank)].sum()) for bank in banks}
        return moves

    def _remember_steered(self, schedule: Schedule) -> None:
        """What a device draws or gives under an order says nothing of what it would without."""
        idle = {"curtailed": 0, "scale": 1}
        ordered = {
            t.element for t in schedule.tracks if t.values[0] != idle.get(t.quantity, t.values[0])
        }
        self._steered = ordered | set(self._scheduler.roster.shiftable)


def horizon_of(feeder: Feeder, history: Path) -> Horizon | None:
    """The feeder's rolling horizon, if it has one."""
    if (settings := feeder.settings.schedule) is None:
        return None
    with feeder.conventions.applied():
        return Horizon(feeder.name, feeder.circuit, feeder.study, settings, history)


def _floor(time: datetime, period: timedelta) -> datetime:
    return time - (time - datetime(2000, 1, 1, tzinfo=UTC)) % period
