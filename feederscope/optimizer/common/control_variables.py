"""The controls that an optimisation may move, each kind as a vector of moves from the present.

A variable's effect is its derivative of the load flow's mismatch `K x + C' i - e`. A tap also
changes conductor currents with `x` held, and those follow as further columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feederscope.network.compiled.circuit import Circuit, OperatingPoint
from feederscope.network.model.branches import Capacitor
from feederscope.network.model.channel import Channel
from feederscope.network.model.nodes import BASE_KVA
from feederscope.network.model.wiring import GROUND, NEUTRAL, Port, phase_name
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints, starts_of
from feederscope.numerics.sparse import Entries
from feederscope.optimizer.common.study import LoadTerms
from feederscope.powerflow import State
from feederscope.powerflow.devices import currents_for

ROUNDING = 1e-9
"""How far arithmetic may leave a bound short of a whole step."""


class Action(NamedTuple):
    """A change of one setting of one element."""

    element: str
    quantity: str
    phase: str
    before: float
    after: float
    reason: str = ""


class Setting(NamedTuple):
    """What a variable's move does to a device: its setting becomes `present + gain * move`."""

    channel: Channel
    present: float
    gain: float = 1.0


class ControlVariables(ABC):
    """The variables of one kind of device. A move of zero leaves a device as it is `before`."""

    lower: Floats
    upper: Floats
    is_integer: Bools | bool = False
    can_be_fractional = True
    """Whether the load flow can solve for a fraction of a step."""

    def __init__(self, before: State) -> None:
        self.before = before
        self.circuit = before.circuit

    @abstractmethod
    def apply(self, point: OperatingPoint, moves: Floats) -> OperatingPoint: ...

    @abstractmethod
    def effects(self, state: State) -> Entries:
        """A complex row for each variable."""

    @abstractmethod
    def settings(self, variable: int) -> Iterator[Setting]: ...

    def actions(self, moves: Floats, after: State, reasons: list[str]) -> Iterator[Action]:
        """The actions that make these moves, each with its variable's reason."""
        for k in np.flatnonzero(moves).tolist():
            for channel, present, gain in self.settings(k):
                yield Action(*channel[:3], present, present + gain * moves.item(k), reasons[k])

    def bounds(self, state: State, moves: Floats) -> tuple[Floats, Floats]:
        return self.lower, self.upper

    def drift(self, state: State, moves: Floats) -> Floats | float:
        """How far the devices' own controls have shifted their settings in a state, as moves."""
        return 0.0

    def dispatched(self, point: OperatingPoint, state: State, moves: Floats) -> OperatingPoint:
        """A point in which the devices that have `moves` in a state no longer act on their own."""
        return point

    def moves_in(self, state: State, moves: Floats) -> Floats:
        """The moves that a state amounts to, where it was solved for these."""
        return moves

    def _through_ports(self, variable: Ints, current: Complexes) -> Entries:
        """From each port's variable, or -1, and the change of its current."""
        ports, count = self.circuit.ports, len(variable)
        return self._entries(
            np.concatenate([variable, variable]),
            np.concatenate([ports.head[:count], ports.tail[:count]]),
            np.concatenate([current, -current]),
        )

    def _entries(self, variable: Ints, column: Ints, values: Complexes) -> Entries:
        width = self.circuit.unknowns + self.circuit.conductors.count
        return Entries(variable, column, values, (len(self.lower), width))


class Taps(ControlVariables):
    """Tap changers, in steps. The taps of a gang move together."""

    def __init__(self, before: State, gangs: Sequence[Sequence[int]], is_integer: bool) -> None:
        super().__init__(before)
        self.gangs, self.is_integer = gangs, is_integer
        self._variable = np.full(len(before.point.taps), -1)
        self._members = members = np.array([tap for gang in gangs for tap in gang], np.int64)
        self._variable[members] = [k for k, gang in enumerate(gangs) for _ in gang]
        down, up = (self.circuit.tap_range - before.point.taps[:, None])[members].T
        first = starts_of([len(gang) for gang in gangs])[:-1]
        self.lower = np.minimum(np.maximum.reduceat(down, first), 0)
        self.upper = np.maximum(np.minimum.reduceat(up, first), 0)
        if is_integer:
            self.lower, self.upper = np.ceil(self.lower), np.floor(self.upper)

    def apply(self, point: OperatingPoint, moves: Floats) -> OperatingPoint:
        taps = point.taps.copy()
        taps[self._members] += moves[self._variable[self._members]]
        return replace(point, taps=taps)

    def effects(self, state: State) -> Entries:
        equations, x = state.injections.equations, state.solution.x
        balance, currents = equations.balance_by_taps(x), equations.currents_by_taps(x)
        return self._entries(
            self._variable[np.concatenate([balance.rows, currents.rows])],
            np.concatenate([balance.columns, len(x) + currents.columns]),
            np.concatenate([balance.values, currents.values]),
        )

    def settings(self, variable: int) -> Iterator[Setting]:
        for tap in self.gangs[variable]:
            channel = Channel(self.circuit.regulators[tap].name, "tap")
            yield Setting(channel, self.before.point.taps.item(tap))


class Banks(ControlVariables):
    """Capacitor banks, in steps switched in."""

    is_integer, can_be_fractional = True, False

    def __init__(self, before: State, banks: Sequence[Capacitor]) -> None:
        super().__init__(before)
        self._banks = banks
        self._contacts = [self.circuit.contacts_of(bank)[:, 0] for bank in banks]
        self._steps = np.array([before.point.closed[each].sum() for each in self._contacts], float)
        self._count = np.array([len(each) for each in self._contacts], float)
        self.lower, self.upper = -self._steps, self._count - self._steps

    def apply(self, point: OperatingPoint, moves: Floats) -> OperatingPoint:
        closed = point.closed.copy()
        for k in np.flatnonzero(moves):
            closed[self._contacts[k]] = np.arange(self._count[k]) < self._steps[k] + round(moves[k])
        return replace(point, closed=closed)

    def effects(self, state: State) -> Entries:
        bank, node, drawn, _ = state.injections.equations.bank_currents(
            self._banks, state.solution.x
        )
        return self._entries(bank, node, drawn / self._count[bank])

    def settings(self, variable: int) -> Iterator[Setting]:
        quantity = "status" if self._count[variable] == 1 else "steps"
        yield Setting(Channel(self._banks[variable].name, quantity), self._steps.item(variable))


class Sheddable:
    """The parts into which flexible loads divide: a whole load, or one of its ports."""

    def __init__(self, circuit: Circuit, terms: dict[str, LoadTerms]) -> None:
        ports = circuit.ports
        self.part = np.full(ports.loads.stop, -1)
        """The part that each load port belongs to, or -1."""
        self.names: list[tuple[str, str]] = []
        rows: list[tuple[float, float, float, int]] = []
        for name, term in terms.items():
            own, wiring = ports.of(name), ports.devices[ports.device_index[name]].ports
            parts = [(_port_name(port), [k]) for port, k in zip(wiring, own, strict=True)]
            for phase, members in parts if term.by_phase and len(own) > 1 else [("", list(own))]:
                self.part[members] = len(rows)
                self.names.append((name, phase))
                rows.append((term.floor, term.priority, term.price, term.steps or 0))
        self.floor, self.priority, self.price, self.steps = np.array(rows, float).reshape(-1, 4).T
        self.channels = [Channel(name, "scale", phase) for name, phase in self.names]

    def totals(self, of_ports: Floats | Bools) -> Floats:
        return np.bincount(self.part + 1, of_ports, len(self.names) + 1)[1:].astype(float)


class Shedding(ControlVariables):
    """Load shedding at constant power factor. A load that draws nothing has no variable.

    A move is in kW of demand at rated voltage, or in steps where a load sheds only in steps.
    `standing` gives the fraction that is on of each load that has been curtailed already.
    """

    def __init__(
        self, before: State, loads: Sheddable, standing: Mapping[Channel, float] | None = None
    ) -> None:
        super().__init__(before)
        demand_kva, live = before.point.demand_kva, before.injections.live[self.circuit.ports.loads]
        kw, on = loads.totals(demand_kva.real), np.ones(len(loads.names))
        if standing:
            on[:] = [standing.get(channel, 1.0) for channel in loads.channels]
        parts = np.flatnonzero((kw > 0) & (on > 0) & (loads.totals(live) > 0))
        variable_of_part = np.full(len(kw) + 1, -1)
        variable_of_part[parts] = np.arange(len(parts))
        self.channels = [loads.channels[part] for part in parts.tolist()]
        self._variable, self._on = variable_of_part[loads.part], on[parts]
        kw, steps = kw[parts], loads.steps[parts]
        self.is_integer = steps > 0
        self.unit_kw: Floats = np.where(self.is_integer, kw / self._on / steps.clip(1), 1.0)
        """The demand that a move of 1 sheds."""
        self._unit_share = self.unit_kw / kw
        self._unit_pu = demand_kva * np.append(self._unit_share, 1)[self._variable] / BASE_KVA
        reach = (1 - loads.floor[parts] / self._on).clip(0) / self._unit_share
        self.lower = np.zeros(len(parts))
        self.upper = np.where(self.is_integer, np.floor(reach + ROUNDING), reach)
        self.priority, self.price = loads.priority[parts], loads.price[parts]

    def apply(self, point: OperatingPoint, moves: Floats) -> OperatingPoint:
        kept = np.append(1 - moves * self._unit_share, 1)[self._variable]
        return replace(point, p_scale=point.p_scale * kept, q_scale=point.q_scale * kept)

    def effects(self, state: State) -> Entries:
        loads = self.circuit.ports.loads
        u, live = state.port_voltages[loads], state.injections.live[loads]
        shed = state.injections.devices.loads.power(self._unit_pu, u)
        return self._through_ports(self._variable, -currents_for(shed, u, live))

    def settings(self, variable: int) -> Iterator[Setting]:
        on = self._on.item(variable)
        yield Setting(self.channels[variable], on, -on * self._unit_share.item(variable))

    def actions(self, moves: Floats, after: State, reasons: list[str]) -> Iterator[Action]:
        """Each `scale` is a fraction of the load as it is now."""
        kept = (1 - moves * self._unit_share).round(12).clip(0).tolist()
        for k in np.flatnonzero(moves).tolist():
            element, quantity, phase, _ = self.channels[k]
            yield Action(element, quantity, phase, 1.0, kept[k], reasons[k])


def _port_name(port: Port) -> str:
    head, tail = port
    return phase_name(head) + ("" if tail == GROUND or tail >= NEUTRAL else phase_name(tail))
