"""What the HTTP routes see of a running daemon."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from feederscope.errors import unknown
from feederscope.services.acquisition.connection import SourceConnection
from feederscope.services.alarms.manager import Alarms
from feederscope.services.api.guard import Guard
from feederscope.services.config.loader import Feeder, Site
from feederscope.services.control.dispatcher import Dispatcher
from feederscope.services.control.inhibits import Inhibits
from feederscope.services.cycle.feeder_status import LatestResults
from feederscope.services.runtime.metrics import Metrics
from feederscope.services.runtime.priority import Priority
from feederscope.services.scheduling.rolling import ScheduleResult
from feederscope.services.storage.event_log import Journal
from feederscope.services.storage.result_queries import Archive
from feederscope.services.studies.questions import Ask


@dataclass(slots=True)
class RollingSchedule:
    latest: ScheduleResult | None = None


@dataclass(frozen=True, slots=True, eq=False)
class FeederRuntime:
    """One running feeder: its model, latest results, dispatcher and rolling schedule."""

    feeder: Feeder
    latest_results: LatestResults
    dispatcher: Dispatcher
    horizon: RollingSchedule | None
    ask: Ask
    """For what only the estimate itself can tell, which stays with the feeder's worker."""

    @property
    def name(self) -> str:
        return self.feeder.name


@dataclass(eq=False)
class Context:
    """The daemon's shared parts, for any thread.

    A reload replaces `site`, `runtimes` and `links`, so keep none of them.
    """

    site: Site
    guard: Guard
    journal: Journal
    alarms: Alarms
    archive: Archive
    metrics: Metrics
    inhibits: Inhibits = field(init=False)
    priority: Priority = field(default_factory=Priority)
    runtimes: Sequence[FeederRuntime] = ()
    links: Sequence[SourceConnection] = ()
    _listeners: list[Callable[[], None]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.inhibits = Inhibits(self.journal)

    def runtime(self, name: str) -> FeederRuntime:
        by_name = {runtime.name.lower(): runtime for runtime in self.runtimes}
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
