"""The controls that an optimisation may move, each kind as a vector of moves from the present.

A lever's effect is its derivative of the load flow's mismatch `K x + C' i - e`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feederscope.network.branches import Capacitor
from feederscope.network.nodes import BASE_KVA
from feederscope.network.point import OperatingPoint
from feederscope.network.wiring import GROUND, NEUTRAL, Port, phase_name
from feederscope.numerics.arrays import Complexes, Floats, Ints
from feederscope.numerics.sparse import Sparse, diagonal, from_entries
from feederscope.optimizer.study import LoadTerms
from feederscope.powerflow import State
from feederscope.powerflow.devices import currents_for


class Action(NamedTuple):
    element: str
    quantity: str
    phase: str
    before: float
    after: float
    reason: str = ""


class Levers(ABC):
    lower: Floats
    upper: Floats
    is_whole = False
    """Only whole moves can be made."""
    can_be_fractional = True
    """The load flow can solve for a fraction of a move."""
    least_move = 0.05
    """A smaller one is not worth asking for."""

    def __init__(self, before: State) -> None:
        self.before = before
        self.circuit = before.circuit

    @abstractmethod
    def apply(self, point: OperatingPoint, moves: Floats) -> OperatingPoint: ...

    @abstractmethod
    def effects(self, state: State) -> Sparse:
        """A complex row for each lever."""

    @abstractmethod
    def actions(self, lever: int, move: float, after: State) -> Iterator[Action]: ...

    def bounds(self, state: State, moves: Floats) -> tuple[Floats, Floats]:
        return self.lower, self.upper

    def direct_effects(self, state: State) -> Sparse:
        """On the conductor currents, with `x` held."""
        shape = (len(self.lower), self.circuit.conductors.count)
        return from_entries([], [], np.zeros(0, complex), shape)

    def _through_ports(self, lever: Ints, current: Complexes) -> Sparse:
        """From each port's lever, or -1, and the change of its current."""
        shape = (len(self.lower), self.circuit.ports.count)
        by_port = from_entries(lever, np.arange(len(lever)), current, shape)
        return by_port @ self.circuit.port_incidence


class Taps(Levers):
    """In steps. The taps of a gang move together."""

    least_move = 1e-3

    def __init__(self, before: State, gangs: Sequence[Sequence[int]], is_whole: bool) -> None:
        super().__init__(before)
        self._gangs, self.is_whole = gangs, is_whole
        room = self.circuit.tap_range - before.point.taps[:, None]
        self.lower = np.array([room[list(gang), 0].max() for gang in gangs]).clip(None, 0)
        self.upper = np.array([room[list(gang), 1].min() for gang in gangs]).clip(0)
        if is_whole:
            self.lower, self.upper = np.ceil(self.lower), np.floor(self.upper)
        lever = [k for k, gang in enumerate(gangs) for _ in gang]
        members = [tap for gang in gangs for tap in gang]
        self._members = from_entries(lever, members, 1.0, (len(gangs), len(room)))

    def apply(self, point: OperatingPoint, moves: Floats) -> OperatingPoint:
        return replace(point, taps=point.taps + self._members.T @ moves)

    def effects(self, state: State) -> Sparse:
        return self._members @ state.injections.equations.tap_derivatives(state.solution.x)[0]

    def direct_effects(self, state: State) -> Sparse:
        return self._members @ state.injections.equations.tap_derivatives(state.solution.x)[1]

    def actions(self, lever: int, move: float, after: State) -> Iterator[Action]:
        for tap in self._gangs[lever]:
            positions = float(self.before.point.taps[tap]), float(after.point.taps[tap])
            yield Action(self.circuit.regulators[tap].name, "tap", "", *positions)


class Banks(Levers):
    """In steps switched in."""

    is_whole, can_be_fractional = True, False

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

    def effects(self, state: State) -> Sparse:
        drawn = state.injections.equations.bank_currents(self._banks, state.solution.x)
        return diagonal(1 / self._count) @ drawn

    def actions(self, lever: int, move: float, after: State) -> Iterator[Action]:
        quantity, steps = (
            "status" if self._count[lever] == 1 else "steps",
            float(self._steps[lever]),
        )
        yield Action(self._banks[lever].name, quantity, "", steps, steps + round(move))


class Shedding(Levers):
    """In kW of demand at rated voltage, shed at constant power factor."""

    def __init__(self, before: State, terms: dict[str, LoadTerms]) -> None:
        super().__init__(before)
        ports, demand_kw = self.circuit.ports, before.point.demand_kva.real
        self._lever = np.full(ports.loads.stop, -1)
        self._names: list[tuple[str, str]] = []
        rows: list[tuple[float, float, float, float]] = []
        for name, term in terms.items():
            own, wiring = ports.of(name), ports.devices[ports.device_index[name]].ports
            parts = [(_port_name(port), [k]) for port, k in zip(wiring, own, strict=True)]
            for phase, members in parts if term.by_phase and len(own) > 1 else [("", list(own))]:
                kw = demand_kw[members].sum()
                if kw > 0 and before.injections.live[members].any():
                    self._lever[members] = len(rows)
                    self._names.append((name, phase))
                    rows.append((kw, kw * (1 - term.floor), term.priority, term.price))
        self._kw, self.upper, self.priority, self.price = np.array(rows, float).reshape(-1, 4).T
        self.lower = np.zeros(len(rows))

    def apply(self, point: OperatingPoint, moves: Floats) -> OperatingPoint:
        kept = np.append(1 - moves / self._kw, 1)[self._lever]
        return replace(point, p_scale=point.p_scale * kept, q_scale=point.q_scale * kept)

    def effects(self, state: State) -> Sparse:
        loads = self.circuit.ports.loads
        u, live = state.port_voltages[loads], state.injections.live[loads]
        for_one_kw = self.before.point.demand_kva / np.append(self._kw, 1)[self._lever] / BASE_KVA
        shed = state.injections.devices.loads.power(for_one_kw, u)
        return self._through_ports(self._lever, -currents_for(shed, u, live))

    def actions(self, lever: int, move: float, after: State) -> Iterator[Action]:
        name, phase = self._names[lever]
        yield Action(name, "scale", phase, 1.0, max(1 - move / float(self._kw[lever]), 0.0))


def _port_name(port: Port) -> str:
    head, tail = port
    return phase_name(head) + ("" if tail == GROUND or tail >= NEUTRAL else phase_name(tail))
