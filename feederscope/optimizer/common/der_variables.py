"""The variables of DERs: reactive power, curtailment and battery power."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.network.model.channel import Channel
from feederscope.network.model.nodes import BASE_KVA
from feederscope.numerics.arrays import Complexes, Floats, Ints
from feederscope.numerics.sparse import Entries
from feederscope.optimizer.common.control_variables import Action, ControlVariables, Setting
from feederscope.powerflow import State
from feederscope.powerflow.devices import Injections, currents_for


class DerVariables(ControlVariables):
    """One variable for each of the named DERs that is energised and in service."""

    def __init__(self, before: State, names: Sequence[str]) -> None:
        super().__init__(before)
        ports, index = self.circuit.ports, self.circuit.der_index
        is_running = before.injections.live[ports.starts[:-1]]
        chosen = [index[name] for name in names if is_running[ports.device_index[name]]]
        self.ders: Ints = np.array([k for k in chosen if before.point.der_on[k]], np.int64)
        self._inverters = before.injections.devices.inverters
        self._settings = self._inverters.settings[self.ders]
        of_der = np.full(len(index), -1)
        of_der[self.ders] = np.arange(len(self.ders))
        self._variable = np.full(ports.count, -1)
        self._variable[ports.ders] = of_der[self._inverters.owner]

    def output(self, state: State) -> Complexes:
        injected = -self.circuit.ports.totals(state.port_kva)[len(self.circuit.network.loads) :]
        output: Complexes = injected[self.ders] + 0.0
        return output

    def _changed(self, values: Floats, new: Floats) -> Floats:
        changed = values.copy()
        changed[self.ders] = new
        return changed

    def _effects_of(self, state: State, kva: complex) -> Entries:
        """The effects of each DER injecting this much more, shared by its ports."""
        ports = self.circuit.ports
        drawn = -kva / BASE_KVA / np.diff(ports.starts)[ports.device] + 0j
        current = currents_for(drawn, state.port_voltages, state.injections.live)
        return self._through_ports(self._variable, current)

    def _effects_of_output(self, state: State) -> Entries:
        """The effects of one more kW, with the Q that the mode gives: a backward difference."""
        nudge = 1e-4 * self._settings["kva"]
        kw = self.output(state).real
        nudge = np.where(kw - nudge < -self._settings["rated_charge_kw"], -nudge, nudge)
        currents = []
        for output_kw in (kw, kw - nudge):
            unlimited = np.full(len(state.point.der_kw), np.inf)
            point = replace(
                state.point,
                der_kw=self._changed(state.point.der_kw, output_kw),
                der_limit_kw=unlimited,
            )
            injections = Injections(state.injections.devices, point)
            currents.append(injections.currents(state.port_voltages, state.solution.held_kvar))
        slope = (currents[0] - currents[1]) / np.append(nudge, 1)[self._variable]
        return self._through_ports(self._variable, slope)

    def _channel(self, variable: int, quantity: str) -> Channel:
        return Channel(self.circuit.network.ders[self.ders[variable]].name, quantity)


class Reactive(DerVariables):
    """Reactive power, in kvar beyond what a DER's own mode gives. Zero leaves it on its curve.

    A DER that has been moved is `dispatched`: it holds a set-point, as it will in the field. Left
    on its curve at the end of its capability, it would follow the voltage one way only, and no
    linearisation could predict it.
    """

    def __init__(self, before: State, names: Sequence[str]) -> None:
        super().__init__(before, names)
        self._kvar = self.output(before).imag
        self._has_mode = np.isnan(before.point.der_kvar[self.ders])
        self.lower, self.upper = self.bounds(before, np.zeros(len(self.ders)))

    def bounds(self, state: State, moves: Floats) -> tuple[Floats, Floats]:
        """What the capability curve and the kVA rating leave, without taking from P."""
        output = self.output(state)
        least, most = self._range(output.real)
        return moves + (least - output.imag).clip(None, 0), moves + (most - output.imag).clip(0)

    def drift(self, state: State, moves: Floats) -> Floats:
        return self.output(state).imag - self._kvar - moves

    def apply(self, point: OperatingPoint, moves: Floats) -> OperatingPoint:
        return replace(point, der_extra_kvar=self._changed(point.der_extra_kvar, moves))

    def dispatched(self, point: OperatingPoint, state: State, moves: Floats) -> OperatingPoint:
        kvar, extra = point.der_kvar[self.ders], point.der_extra_kvar[self.ders]
        is_held = self._has_mode & (moves != 0) & (extra != 0)
        if not is_held.any():
            return point
        kvar = np.where(is_held, self._kvar_of_mode(state) + extra, kvar)
        return replace(
            point,
            der_kvar=self._changed(point.der_kvar, kvar),
            der_extra_kvar=self._changed(point.der_extra_kvar, np.where(is_held, 0.0, extra)),
        )

    def moves_in(self, state: State, moves: Floats) -> Floats:
        kvar = state.point.der_kvar[self.ders]
        is_held = self._has_mode & ~np.isnan(kvar)
        if not is_held.any():
            return moves
        within_range = kvar.clip(*self._range(self.output(state).real))
        return np.where(is_held, within_range - self._kvar_of_mode(state), moves)

    def effects(self, state: State) -> Entries:
        return self._effects_of(state, 1j)

    def settings(self, variable: int) -> Iterator[Setting]:
        yield Setting(self._channel(variable, "q"), self._kvar.item(variable))

    def actions(self, moves: Floats, after: State, reasons: list[str]) -> Iterator[Action]:
        """The set-point is what the DER gives in the load flow, its curve's share included."""
        kvar = self.output(after).imag
        for k in np.flatnonzero(moves).tolist():
            yield Action(*self._channel(k, "q")[:3], self._kvar.item(k), kvar.item(k), reasons[k])

    def _range(self, kw: Floats) -> tuple[Floats, Floats]:
        least, most = self._inverters.reactive_range(self._changed(self.before.point.der_kw, kw))
        return least[self.ders], most[self.ders]

    def _kvar_of_mode(self, state: State) -> Floats:
        """What each DER's own mode asks for in a state, whether or not it has a set-point."""
        inverters, u = state.injections.devices.inverters, state.port_voltages
        wanted = inverters.respond(state.point, u[self.circuit.ports.ders]).wanted_kvar
        mean: Floats = np.bincount(inverters.owner, wanted) / np.diff(inverters.starts)
        return mean[self.ders]


class Curtailment(DerVariables):
    """Curtailment, in kW below the present output."""

    def __init__(self, before: State, names: Sequence[str]) -> None:
        super().__init__(before, names)
        self._kw = self.output(before).real.clip(0)
        self.lower, self.upper = np.zeros(len(self.ders)), self._kw

    def apply(self, point: OperatingPoint, moves: Floats) -> OperatingPoint:
        limit = np.where(moves > 0, self._kw - moves, point.der_limit_kw[self.ders])
        return replace(point, der_limit_kw=self._changed(point.der_limit_kw, limit))

    def effects(self, state: State) -> Entries:
        effects = self._effects_of_output(state)
        return effects._replace(values=-effects.values)

    def settings(self, variable: int) -> Iterator[Setting]:
        yield Setting(self._channel(variable, "p"), self._kw.item(variable), -1.0)


class Batteries(DerVariables):
    """Battery power, in kW of discharge beyond the present."""

    def __init__(self, before: State, names: Sequence[str]) -> None:
        super().__init__(before, names)
        settings, self._kw = self._settings, self.output(before).real
        self.lower = (-np.minimum(settings["rated_charge_kw"], settings["kva"]) - self._kw).clip(
            None, 0
        )
        self.upper = (np.minimum(settings["rated_kw"], settings["kva"]) - self._kw).clip(0)

    def apply(self, point: OperatingPoint, moves: Floats) -> OperatingPoint:
        kw = np.where(moves != 0, self._kw + moves, point.der_kw[self.ders])
        return replace(point, der_kw=self._changed(point.der_kw, kw))

    def effects(self, state: State) -> Entries:
        return self._effects_of_output(state)

    def settings(self, variable: int) -> Iterator[Setting]:
        yield Setting(self._channel(variable, "p"), self._kw.item(variable))


def der_output(state: State) -> Floats:
    """The kW of each DER."""
    first = len(state.circuit.network.loads)
    return -state.circuit.ports.totals(state.port_kva).real[first:][: len(state.point.der_kw)]
