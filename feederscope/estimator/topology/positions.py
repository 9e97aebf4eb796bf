"""Switch states and taps: as reported, or else as last believed."""

from collections import deque
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from feederscope.errors import SolveError
from feederscope.estimator.measurements.samples import LATENCY_S
from feederscope.estimator.measurements.screening import Screened, Verdict
from feederscope.estimator.parameters.taps import HiddenTap
from feederscope.network.model.branches import Line
from feederscope.numerics.arrays import Floats
from feederscope.powerflow import PowerFlow, State


class Positions:
    """The statuses and taps that a scan is estimated with. Reporting lines join `switches`."""

    def __init__(self, flow: PowerFlow, switches: dict[str, Line]) -> None:
        self._flow, self.switches = flow, switches
        self.point = flow.circuit.nominal
        self.reported: frozenset[str] = frozenset()
        """The elements with a usable status or tap in the present scan."""
        self.hidden_taps: dict[int, HiddenTap] = {}
        """Those that a control moves and nobody reports."""
        self._time_s = np.inf
        self._intervals_s: deque[float] = deque(maxlen=5)
        """Between the latest scans. The shortest is the cycle, as a busy daemon skips some."""
        self._shown_since_s: dict[Hashable, float] = {}
        self._shown_before: dict[Hashable, float] = {}
        self._last: tuple[object, Floats] | None = None

    def update(self, readings: Screened) -> None:
        now_s = readings.scan.time.timestamp()
        self._intervals_s.append(abs(now_s - self._time_s))
        self._time_s = now_s
        self._shown_before, self._shown_since_s = self._shown_since_s, {}
        channels, discrete = readings.scan.channels, readings.probes.discrete
        is_heard = readings.verdict[discrete] == Verdict.USED.value
        values = np.where(is_heard, readings.z[discrete], np.nan)
        last, self._last = self._last, (readings.probes, values)
        if last and last[0] is readings.probes and last[1].tobytes() == values.tobytes():
            return
        heard = [(channels[k], v) for k, v in zip(discrete, values, strict=True) if np.isfinite(v)]
        self.reported = frozenset(channel.element for channel, _ in heard)
        if last is None:
            self._settle_unreported()
        for (element, quantity, phase, _), value in heard:
            if quantity == "tap":
                self.point = self.point.with_tap(element, value)
                continue
            self.point = self.point.with_status(element, bool(value), phase)
            if isinstance(line := self._flow.circuit.element(element), Line):
                self.switches[element] = line
        self.hidden_taps = {
            regulator.tap: self.hidden_taps.get(regulator.tap, HiddenTap())
            for regulator in self._flow.local_controls.regulators
            if regulator.control.transformer not in self.reported
        }

    def has_lasted(self, change: Hashable) -> bool:
        """Note that this scan shows a change, and say whether that is to be believed yet.

        Scans in quick succession must show it until every reading has had time to be renewed.
        """
        since_s = self._shown_before.get(change, self._time_s)
        if not 0 < min(self._intervals_s) <= LATENCY_S:
            since_s = -np.inf
        self._shown_since_s[change] = since_s
        return self._time_s - since_s >= LATENCY_S

    def believe(self, state: State, taps: dict[int, HiddenTap]) -> None:
        """Keep what was inferred. What was reported stays as reported, to be tested again."""
        circuit, found = self._flow.circuit, state.point
        if found.closed is not self.point.closed or found.taps is not self.point.taps:
            closed, positions = found.closed.copy(), found.taps.copy()
            for name in self.reported:
                if name in circuit.contacts:
                    closed[circuit.contacts[name]] = self.point.closed[circuit.contacts[name]]
            for k, unit in enumerate(circuit.regulators):
                if unit.name in self.reported:
                    positions[k] = self.point.taps[k]
            self.point = replace(self.point, closed=closed, taps=positions)
        self.hidden_taps = taps
        for regulator in self._flow.local_controls.regulators:
            if regulator.tap in taps and taps[regulator.tap].is_blind:
                position = self.point.taps[regulator.tap] + regulator.steps(state)
                self.point = self.point.with_tap(regulator.control.transformer, position)

    def _settle_unreported(self) -> None:
        """The best first guess of a controlled device is where its control would put it."""
        network = self._flow.circuit.network
        controlled = {control.transformer for control in network.regulator_controls}
        controlled |= {control.capacitor for control in network.capacitor_controls}
        if controlled - self.reported:
            with suppress(SolveError):
                settled = self._flow.solve_at(self.point).point
                self.point = replace(self.point, taps=settled.taps, closed=settled.closed)
