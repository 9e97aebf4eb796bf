"""What is drawn from a feeder's estimates and advice while they are whole."""

import time
from collections.abc import Callable
from dataclasses import replace

from feederscope.adapters.results import AdviceResult, Comparison, CycleResult, Result, Supply
from feederscope.optimizer.common.limits import ResolvedLimits
from feederscope.optimizer.reconfiguration import outages
from feederscope.services.alarms import conditions
from feederscope.services.alarms.manager import Condition
from feederscope.services.config.alarms import AlarmSettings
from feederscope.services.config.loader import Feeder
from feederscope.services.control.proposals import Proposer, ReviewRequest
from feederscope.services.cycle.feeder_status import LatestResults, Status
from feederscope.services.daemon.workers.messages import Watched
from feederscope.services.daemon.workers.packed_tables import TablePacker
from feederscope.services.studies.comparison import figures_of
from feederscope.services.studies.questions import Answer


class Watch:
    """Keeps a feeder's latest results whole, and finds their alarms' conditions and proposal."""

    def __init__(self, feeder: Feeder, alarms: AlarmSettings, cycle_s: float) -> None:
        self._latest_results = LatestResults(feeder.name, cycle_s)
        self._alarms, self._limits = alarms, ResolvedLimits(feeder.circuit, feeder.settings.limits)
        self._packer = TablePacker()
        self._proposer = Proposer(
            feeder, self._limits, feeder.settings.dispatch.max_age_s + cycle_s
        )

    def keep(self, result: Result) -> Result:
        """Returns the result for everyone else: with no solver's object, and so fit to be sent."""
        self._latest_results.write(result)
        if isinstance(result, AdviceResult):
            return replace(result, advice=None, comparison=self._comparison(result))
        tables = self._packer.pack(result.tables)
        return replace(result, tables=tables, estimate=None, flow=None, supply=_supply(result))

    def answer(self, question: Callable[[Status], Answer], /) -> Answer:
        return question(self._latest_results.read())

    def look(self, cycle: CycleResult, request: ReviewRequest | None) -> Watched:
        """For one thread at a time."""
        started = time.monotonic()
        found = self._conditions(cycle)
        review = request and self._proposer.answer(request, self._latest_results.read())
        return Watched(cycle.feeder, cycle.time, found, review, time.monotonic() - started)

    def _conditions(self, cycle: CycleResult) -> dict[str, list[Condition]]:
        """An estimate that cannot be trusted neither raises nor clears an alarm of a limit."""
        estimate = cycle.estimate
        if estimate is None or cycle.unheard:
            return {}
        found = {"estimate": conditions.of_estimate(cycle)}
        if cycle.is_trusted:
            rows = self._limits.of(estimate)
            found["limits"] = conditions.of_limits(estimate, rows, self._alarms)
        return found

    def _comparison(self, result: AdviceResult) -> Comparison | None:
        advice = result.advice
        if not (advice and (advice.violations or advice.actions)):
            return None
        rows = self._limits.of(advice.after)
        values = [rows.value_of(violation, advice.after) for violation in advice.violations]
        return Comparison(figures_of(advice.before), figures_of(advice.after), values)


def _supply(cycle: CycleResult) -> Supply | None:
    if (estimate := cycle.estimate) is None:
        return None
    is_all_supplied = estimate.energized.all() and not cycle.findings
    lost = () if is_all_supplied else outages(estimate, cycle.findings)
    return Supply(estimate.point.closed, estimate.phase_v_pu, [each._asdict() for each in lost])
