"""What the daemon does with a feeder's results: events, alarms and the proposal."""

from datetime import UTC, datetime

from feederscope.adapters.results import CycleResult
from feederscope.services.alarms.manager import Condition
from feederscope.services.api.context import Context, FeederRuntime, RollingSchedule
from feederscope.services.config.loader import Feeder
from feederscope.services.config.settings import Config
from feederscope.services.control.dispatcher import Dispatcher
from feederscope.services.cycle.feeder_status import LatestResults
from feederscope.services.cycle.summary import movement
from feederscope.services.daemon.workers.messages import Watched
from feederscope.services.studies.questions import Ask


class PostCycle:
    """A feeder's post-cycle processing. Any of it may wait for the journal's disk."""

    def __init__(self, feeder: Feeder, config: Config, context: Context, ask: Ask) -> None:
        self._context = context
        latest_results = LatestResults(feeder.name, config.cycle_s)
        dispatcher = Dispatcher(
            feeder,
            config,
            latest_results,
            context.journal,
            context.inhibits,
            lambda state: context.metrics.commands.labels(feeder.name, state).inc(),
        )
        horizon = RollingSchedule() if feeder.settings.schedule else None
        self.runtime = FeederRuntime(feeder, latest_results, dispatcher, horizon, ask)

    def note_switching(self, cycle: CycleResult) -> None:
        for channel, position in cycle.switched:
            message = movement(channel, position)
            self._context.journal.note(cycle.feeder, "switching", message, channel.element)

    def follow(self, watched: Watched) -> None:
        for watch, found in watched.conditions.items():
            self._context.alarms.update(watched.feeder, watch, found, watched.time)
        if self.runtime.dispatcher.has_settled() and watched.review:
            self.runtime.dispatcher.offer(watched.review)

    def check_health(self) -> None:
        """Update the alarms of the feeder's health. A timer calls it, as a cycle may hang."""
        runtime, status = self.runtime, self.runtime.latest_results.read()
        found = list(runtime.dispatcher.conditions())
        if status.stale:
            failure = status.last and status.last.failure
            cause = failure.message if failure else "the next cycle is overdue"
            is_starting = status.last is None
            found.append(Condition("no_estimate", "", cause, in_dead_band=is_starting))
        if runtime.horizon and (plan := runtime.horizon.latest) and plan.failure:
            found.append(Condition("no_schedule", "", plan.failure.message))
        self._context.alarms.update(runtime.name, "health", found, datetime.now(UTC))
