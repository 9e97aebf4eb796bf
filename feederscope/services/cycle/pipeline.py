"""One cycle: scan, topology and estimate, load flow, corrective OPF.

Nothing here reads a clock or a socket. The daemon and a replay both call it, and so agree.
"""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from feederscope.adapters.results import AdviceResult, CycleResult, Failure
from feederscope.errors import SolveError, listed
from feederscope.estimator.findings import Finding
from feederscope.estimator.measurements.readings import QUALITIES
from feederscope.estimator.result import Estimate
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.network.model.channel import Channel
from feederscope.network.model.graph import bus_distances
from feederscope.numerics.arrays import Bools
from feederscope.optimizer import Advice, Optimizer
from feederscope.powerflow import PowerFlow
from feederscope.services.acquisition.latest_values import Intake
from feederscope.services.config.commandable import Commandable, commandable_ranges
from feederscope.services.config.loader import Feeder
from feederscope.services.cycle import tables as cycle_tables
from feederscope.services.runtime.logs import Throttle

Learned: TypeAlias = Mapping[str, Any]
"""What `Estimator.learned` gives."""
OpfStart: TypeAlias = Literal["cold", "warm"]
"""Whether an OPF was offered the plan of the one before it."""

_log = logging.getLogger(__name__)


class NoReadingsError(SolveError):
    """An estimate would only repeat the model's own loads, and look as if it were measured."""

    cause = "no_readings"

    @classmethod
    def of(cls, verdicts: Any) -> Self:
        words, counts = np.unique(verdicts, return_counts=True)
        tally = ", ".join(f"{count} {word}" for word, count in zip(words, counts, strict=True))
        return cls(f"no usable measurement: {tally}")


class Cycle:
    """What one feeder carries from cycle to cycle."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._estimator = feeder.settings.estimator.build(feeder.circuit)
        self._flow = PowerFlow(feeder.circuit)
        self._der_kva = {der.name: der.kva for der in feeder.circuit.network.ders}
        far, _ = bus_distances(feeder.circuit.network)
        self._distance = np.array([far[bus] for bus, _ in feeder.circuit.nodes], float)
        self._columns = cycle_tables.ReadingColumns(())
        self._positions: dict[Channel, float] = {}
        self._first: datetime | None = None
        self._has_started = False
        self._bugs = Throttle(_log)

    def learned(self) -> Learned:
        return self._estimator.learned()

    def resume(self, learned: Learned | None) -> None:
        """Before the first cycle. Never raises: the estimator can always learn again."""
        try:
            if learned:
                self._estimator.resume(learned)
        except (AttributeError, TypeError, ValueError) as error:
            _log.warning("%s: what was learned is damaged: %s", self._feeder.name, error)
            self._estimator = self._feeder.settings.estimator.build(self._feeder.circuit)

    def run(self, intake: Intake) -> CycleResult:
        """Never raises: a cycle that fails is a result that says why."""
        unheard = self._unheard(intake)
        if intake.scan.channels is not self._columns.channels:
            self._columns = cycle_tables.ReadingColumns(intake.scan.channels)
        try:
            return self._succeed(intake, unheard)
        except Exception as error:
            if not isinstance(error, SolveError):
                self._bugs.warn(f"{self._feeder.name}: a bug stopped the cycle", traceback=True)
            tables = {"readings": self._columns.table(intake, None)[0]}
            return CycleResult(self._feeder.name, intake.scan.time, tables, Failure.of(error))

    def _unheard(self, intake: Intake) -> tuple[str, ...]:
        """At first, the estimate rests on whichever source was quickest, and on the model."""
        if self._has_started or "source" not in intake.origin:
            return ()
        self._first = self._first or intake.scan.time
        source = np.asarray(intake.origin["source"])
        unheard = set(source.tolist()) - set(source[intake.left_out != "no_data"].tolist())
        waited_s = abs((intake.scan.time - self._first).total_seconds())
        self._has_started = not unheard or waited_s >= self._feeder.settings.startup_s
        return () if self._has_started else tuple(sorted(unheard))

    def _succeed(self, intake: Intake, unheard: tuple[str, ...]) -> CycleResult:
        is_discrete = self._columns.is_discrete
        estimate = self._estimate(intake, is_discrete)
        readings, used = self._columns.table(intake, estimate)
        in_blackout = "dead" in readings["verdict"] and estimate.load_kva == 0
        if not ((used & ~is_discrete).any() or in_blackout):
            raise NoReadingsError.of(readings["verdict"])

        findings = list(estimate.findings)
        try:
            self._flow.start_from(estimate)
            flow = self._flow.solve_at(_as_ordered(estimate.point, intake), controls=False)
        except SolveError as error:
            flow = None
            findings.append(Finding("no_load_flow", error.elements, f"load flow: {error}"))
        ders = cycle_tables.ders(estimate, flow)
        if estimate.consistent:
            findings += self._off_curve(ders)

        limits = self._feeder.settings.limits
        voltages = estimate.voltages(limits.v_min_pu, limits.v_max_pu)
        tables = {
            "readings": readings,
            "voltages": voltages | {"distance": self._distance},
            "flows": cycle_tables.flows(estimate, self._feeder.settings.estimator.pseudo),
            "ders": ders,
            "controls": estimate.controls(),
            "loads": estimate.loads(),
        }
        return CycleResult(
            self._feeder.name,
            intake.scan.time,
            tables,
            estimate=estimate,
            flow=flow,
            findings=tuple(findings),
            switched=self._switched(intake, used & is_discrete),
            figures=cycle_tables.figures(estimate, used),
            unheard=unheard,
            doubt=estimate.doubt,
            rejected=estimate.rejected,
        )

    def _estimate(self, intake: Intake, is_discrete: Bools) -> Estimate:
        offered = intake.scan.quality != QUALITIES.index("bad")
        if (offered & ~is_discrete).any():
            return self._estimator.estimate(intake.scan)
        if offered.any():
            with suppress(SolveError):
                self._estimator.estimate(intake.scan)  # it remembers statuses and taps
        raise NoReadingsError.of(cycle_tables.verdicts(intake, None))

    def _off_curve(self, ders: dict[str, Any]) -> list[Finding]:
        miss_kva = np.hypot(
            np.subtract(ders["p_kw"], ders["curve_p_kw"]),
            np.subtract(ders["q_kvar"], ders["curve_q_kvar"]),
        )
        rating_kva = np.array([self._der_kva.get(name, np.inf) for name in ders["element"]])
        far = miss_kva > rating_kva * self._feeder.settings.der_tolerance_pct / 100
        return [
            Finding(
                "der_off_curve",
                (ders["element"][row],),
                f"{ders['element'][row]} gives {ders['p_kw'][row]:.1f} kW and "
                f"{ders['q_kvar'][row]:.1f} kvar, but its settings call for "
                f"{ders['curve_p_kw'][row]:.1f} kW and {ders['curve_q_kvar'][row]:.1f} kvar",
            )
            for row in np.flatnonzero(far)
        ]

    def _switched(self, intake: Intake, known: Bools) -> tuple[tuple[Channel, float], ...]:
        scan, before = intake.scan, self._positions
        pairs = zip(np.flatnonzero(known).tolist(), scan.value[known].tolist(), strict=True)
        now = {scan.channels[row]: float(round(value)) for row, value in pairs}
        self._positions = before | now
        return tuple((each, at) for each, at in now.items() if before.get(each, at) != at)


class Adviser:
    """The corrective OPF. It shares no state with `Cycle`, so it can run beside the next one."""

    def __init__(self, feeder: Feeder) -> None:
        self._optimizer = Optimizer(feeder.circuit, feeder.study)
        self._commandable = Commandable(commandable_ranges(feeder))
        self._bugs = Throttle(_log)

    def advise(
        self,
        cycle: CycleResult,
        should_stop: Callable[[], bool] | None = None,
        commandable: Commandable | None = None,
        previous: Advice | None = None,
    ) -> AdviceResult:
        """Advice on a cycle that has an estimate. Never raises.

        `commandable` is what may move now; by default, what the configuration allows.
        `previous` is an earlier advice of this adviser, whose plan is tried first.
        """
        ranges, standing = commandable or self._commandable
        if cycle.unheard:
            failure = Failure("starting", f"nothing has come yet from {listed(cycle.unheard)}")
        elif cycle.estimate is None or not cycle.estimate.consistent:
            failure = Failure("inconsistent", "the estimate is not fit to act on")
        elif blind := [each for each in cycle.findings if each.kind == "unobservable"]:
            failure = Failure("unobservable", blind[0].message, blind[0].elements)
        elif cycle.flow is None:
            failure = Failure("no_load_flow", "the estimated loads have no load flow")
        else:
            try:
                advice = self._optimizer.correct(
                    cycle.flow,
                    cycle.estimate,
                    should_stop,
                    ranges=ranges,
                    standing=standing,
                    previous=previous,
                )
                return _advice_result(cycle, advice)
            except Exception as error:
                if not isinstance(error, SolveError):
                    self._bugs.warn(f"{cycle.feeder}: a bug stopped the OPF", traceback=True)
                failure = Failure.of(error)
        return AdviceResult(cycle.feeder, cycle.time, failure=failure)


def _as_ordered(point: OperatingPoint, intake: Intake) -> OperatingPoint:
    if not intake.ordered_kvar:
        return point
    names = (der.name for der in point.circuit.network.ders)
    return replace(point, der_kvar=np.array([intake.ordered_kvar.get(n, np.nan) for n in names]))


def _advice_result(cycle: CycleResult, advice: Advice) -> AdviceResult:
    columns = ("element", "quantity", "phase", "value", "limit")
    violations = {name: [getattr(each, name) for each in advice.violations] for name in columns}
    figures = {
        "feasible": bool(advice.feasible),
        "cut_short": bool(advice.cut_short),
        "violations": len(advice.violations),
        "remaining": len(advice.remaining),
        "actions": len(advice.actions),
        "curtailed_kw": float(advice.curtailed_kw),
    }
    tables = {"actions": advice.table(), "violations": violations}
    return AdviceResult(cycle.feeder, cycle.time, tables, advice=advice, figures=figures)
