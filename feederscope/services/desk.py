"""What the HTTP routes see of a running daemon."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from feederscope.errors import unknown
from feederscope.services.alarms import Alarms
from feederscope.services.archive import Archive
from feederscope.services.dispatch import Dispatcher
from feederscope.services.http.guard import Guard
from feederscope.services.ingest import Link
from feederscope.services.journal import Journal
from feederscope.services.metrics import Metrics
from feederscope.services.planner import Planner
from feederscope.services.priority import Priority
from feederscope.services.site import Feeder, Site
from feederscope.services.status import Board


@dataclass(frozen=True, slots=True, eq=False)
class Station:
    """One feeder at work."""

    feeder: Feeder
    board: Board
    dispatcher: Dispatcher
    horizon: Planner | None

    @property
    def name(self) -> str:
        return self.feeder.name


@dataclass(eq=False)
class Desk:
    """For any thread. A reload replaces `site`, `stations` and `links`, so keep none of them."""

    site: Site
    guard: Guard
    journal: Journal
    alarms: Alarms
    archive: Archive
    metrics: Metrics
    priority: Priority = field(default_factory=Priority)
    stations: Sequence[Station] = ()
    links: Sequence[Link] = ()
    _listeners: list[Callable[[], None]] = field(default_factory=list)

    def station(self, name: str) -> Station:
        by_name = {station.name.lower(): station for station in self.stations}
        if name.lower() not in by_name:
            raise unknown("feeder", name, by_name)
        return by_name[name.lower()]

    def subscribe(self, listener: Callable[[], None]) -> Callable[[], None]:
        """Have `listener` called on any news, until the function that is returned is called."""
        self._listeners.append(listener)
        return lambda: self._listeners.remove(listener)

    def announce(self) -> None:
        for listener in self._listeners[:]:
            listener()
