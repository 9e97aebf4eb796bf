"""Alarms: conditions that have lasted, kept until they are both cleared and acknowledged."""

import sqlite3
import threading
from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self, get_args

from feederscope.files.times import from_us, to_us
from feederscope.services.config.alarms import SEVERITIES, AlarmSettings, Severity
from feederscope.services.runtime.logs import one_line
from feederscope.services.storage.event_log import Journal, insert

_COLUMNS = ("id", "feeder", "kind", "element", "phase", "severity", "message", "acknowledged_by")
_TIMES = ("raised", "cleared", "acknowledged")


class Condition(NamedTuple):
    """Something that is wrong now. There is one alarm for each kind and subject."""

    kind: str
    subject: str
    message: str
    element: str = ""
    phase: str = ""
    in_dead_band: bool = False
    """Enough to keep an alarm, and not to raise one."""


class _Key(NamedTuple):
    feeder: str
    watch: str
    """The check that reports the condition: `health`, `estimate` or `limits`."""
    kind: str
    subject: str


@dataclass(frozen=True, slots=True)
class Alarm:
    """A condition that has lasted, and what the operator has done about it."""

    id: int
    feeder: str
    """Blank for a source or a sink."""
    kind: str
    element: str
    phase: str
    severity: Severity
    message: str
    raised: datetime
    cleared: datetime | None = None
    acknowledged: datetime | None = None
    acknowledged_by: str = ""

    @classmethod
    def from_row(cls, row: sqlite3.Row) -> Self:
        times: dict[str, Any] = {name: (us := row[f"{name}_us"]) and from_us(us) for name in _TIMES}
        return cls(**{name: row[name] for name in _COLUMNS} | times)

    def as_row(self) -> dict[str, object]:
        times = {f"{name}_us": (time := getattr(self, name)) and to_us(time) for name in _TIMES}
        return {name: getattr(self, name) for name in _COLUMNS} | times

    @property
    def active(self) -> bool:
        return self.cleared is None


class Alarms:
    """The current alarms, for any thread. A restart takes them up again from the journal."""

    def __init__(self, journal: Journal, settings: AlarmSettings) -> None:
        self.settings, self._journal = settings, journal
        self.on_change: Callable[[Alarm], None] = lambda _: None
        self._lock = threading.Lock()
        self._changing_since: dict[_Key, datetime] = {}
        self._alarms = {
            _Key(*(row[name] for name in _Key._fields)): Alarm.from_row(row)
            for row in journal.rows("SELECT * FROM alarms")
        }
        self._followed = defaultdict[tuple[str, str], dict[_Key, None]](dict)
        """By feeder and watch, the keys that may have an alarm, or one that is coming."""
        for key in self._alarms:
            self._followed[key.feeder, key.watch][key] = None
        used = journal.rows("SELECT seq FROM sqlite_sequence WHERE name = 'alarms'")
        self._last_id: int = used[0]["seq"] if used else 0

    def current(self, feeder: str | None = None) -> list[Alarm]:
        """The active or unacknowledged alarms, the worst first. It never waits for the disk."""
        alarms = [a for a in self._alarms.copy().values() if a.feeder in (feeder or a.feeder, "")]
        rank = get_args(Severity).index
        return sorted(alarms, key=lambda a: (a.active, rank(a.severity), a.id), reverse=True)

    def acknowledge(self, number: int, by: str = "operator") -> Alarm:
        """Raises KeyError if no current alarm has this id."""
        with self._lock:
            key = {alarm.id: key for key, alarm in self._alarms.items()}[number]
            if (alarm := self._alarms[key]).acknowledged is None:
                alarm = replace(alarm, acknowledged=datetime.now(UTC), acknowledged_by=by)
                self._store(key, alarm, "acknowledged", f"by {by}: {alarm.message}")
            return alarm

    def update(
        self, feeder: str, watch: str, conditions: Iterable[Condition], time: datetime
    ) -> None:
        """All that one `watch` finds wrong now. One that cannot tell just does not report."""
        found = {_Key(feeder, watch, *each[:2]): each for each in conditions}
        with self._lock:
            keys = dict.fromkeys([*found, *self._followed[feeder, watch]])
            self._followed[feeder, watch] = keys
            for key in list(keys):
                self._follow(key, found.get(key), time)
                if key not in self._alarms and key not in self._changing_since:
                    del keys[key]

    def keep_only(self, feeders: Container[str]) -> None:
        """Clear the alarms of feeders that have left the configuration."""
        with self._lock:
            for key, alarm in list(self._alarms.items()):
                if key.feeder and key.feeder not in feeders and alarm.active:
                    self._clear(key, datetime.now(UTC))

    def _follow(self, key: _Key, condition: Condition | None, time: datetime) -> None:
        alarm = self._alarms.get(key)
        is_active = alarm is not None and alarm.active
        if condition and condition.in_dead_band and not is_active:
            condition = None
        if alarm and is_active and condition:
            self._alarms[key] = replace(alarm, message=one_line(condition.message))
        if is_active == (condition is not None):
            self._changing_since.pop(key, None)
            return
        since = self._changing_since.setdefault(key, time)
        if abs((time - since).total_seconds()) >= self.settings.delay_s:
            del self._changing_since[key]
            if condition:
                self._raise(key, condition, time)
            else:
                self._clear(key, time)

    def _raise(self, key: _Key, condition: Condition, time: datetime) -> None:
        """One that returns before it was acknowledged keeps its id, so it cannot fill the list."""
        earlier, kind = self._alarms.get(key), key.kind
        self._last_id += earlier is None
        severity = self.settings.severity.get(kind, SEVERITIES.get(kind, "warning"))
        where, message = (condition.element, condition.phase), one_line(condition.message)
        number = earlier.id if earlier else self._last_id
        self._store(key, Alarm(number, key.feeder, kind, *where, severity, message, time), "alarm")

    def _clear(self, key: _Key, time: datetime) -> None:
        self._store(key, replace(self._alarms[key], cleared=time), "cleared")

    def _store(self, key: _Key, alarm: Alarm, event: str, message: str = "") -> None:
        self._alarms[key] = alarm
        if is_over := not alarm.active and (alarm.acknowledged or alarm.severity == "info"):
            del self._alarms[key]
        with self._journal.best_effort(), self._journal.transaction() as database:
            insert(database, "alarms", alarm.as_row() | key._asdict())
            if is_over:
                database.execute("DELETE FROM alarms WHERE id = ?", (alarm.id,))
        self._journal.note(
            alarm.feeder, event, message or alarm.message, alarm.element, alarm.severity, alarm.kind
        )
        self.on_change(alarm)
