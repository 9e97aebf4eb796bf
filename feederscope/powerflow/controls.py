"""Letting regulators, capacitors and the DERs' own protection come to rest."""

from collections.abc import Callable, Container
from dataclasses import replace

import numpy as np

from feederscope.errors import NoEquilibriumError, listed
from feederscope.network.compiled.circuit import Circuit, OperatingPoint
from feederscope.network.model import ieee1547
from feederscope.numerics.arrays import Bools, Floats
from feederscope.powerflow.capacitors import SwitchedBank
from feederscope.powerflow.regulators import Regulator
from feederscope.powerflow.state import State

MAX_ROUNDS = 300
"""Beyond one for each DER. Controls that cycle are found long before."""


class LocalControls:
    """The controls of every regulator and capacitor, or `only` of those named."""

    def __init__(self, circuit: Circuit, only: Container[str] | None = None) -> None:
        network = circuit.network
        self._circuit = circuit
        self.regulators = [
            Regulator(circuit, control)
            for control in network.regulator_controls
            if only is None or control.transformer in only
        ]
        self._banks = [
            SwitchedBank(circuit, control)
            for control in network.capacitor_controls
            if only is None or control.capacitor in only
        ]
        self._protected = np.array([der.category is not None for der in network.ders], bool)
        self._is_idle = not (self.regulators or self._banks or self._protected.any())

    def settle(
        self, state: State, solve: Callable[[OperatingPoint], State], protection: bool = True
    ) -> State:
        """Act and solve until nothing moves; NoEquilibriumError if the same positions recur."""
        if self._is_idle:
            return state
        may_trip = self._protected & state.point.der_on & protection
        visited: list[OperatingPoint] = []
        seen: dict[bytes, int] = {}
        gently = False
        for _ in range(MAX_ROUNDS + len(may_trip)):
            point = self._act(state, gently) or _protect(state, may_trip)
            if point is None:
                return state
            key = point.taps.tobytes() + point.closed.tobytes() + point.der_on.tobytes()
            if key in seen and gently:
                raise self._restless(visited[seen[key] :], "cycle without end")
            if key in seen:
                # Devices that move together can overshoot for ever where single steps would not.
                gently, seen = True, {}
            seen[key] = len(visited)
            visited.append(point)
            state = solve(point)
        raise self._restless(visited[-10:], f"are still moving after {len(visited)} rounds")

    def _act(self, state: State, gently: bool) -> OperatingPoint | None:
        """Move the devices with the shortest delay; `gently`, only one of them, by one step."""
        moves: list[tuple[float, Regulator | SwitchedBank, int]] = []
        for regulator in self.regulators:
            if steps := regulator.steps(state):
                moves.append((regulator.control.delay_s, regulator, steps))
        for bank in self._banks:
            if steps := bank.steps(state):
                delay_s = bank.control.on_delay_s if steps > 0 else bank.control.off_delay_s
                moves.append((delay_s, bank, steps))
        if not moves:
            return None
        soonest = min(move[0] for move in moves)
        due = [move[1:] for move in moves if move[0] == soonest]
        taps, closed = state.point.taps.copy(), state.point.closed.copy()
        for device, steps in due[:1] if gently else due:
            if isinstance(device, Regulator):
                taps[device.tap] += np.sign(steps) if gently else steps
            else:
                movable = device.contacts[closed[device.contacts] != (steps > 0)]
                closed[movable[:1] if steps > 0 else movable[-1:]] = steps > 0
        return replace(state.point, taps=taps, closed=closed)

    def _restless(self, points: list[OperatingPoint], how: str) -> NoEquilibriumError:
        def varies(name: str) -> Floats:
            spread: Floats = np.ptp(np.array([getattr(p, name) for p in points], float), axis=0)
            return spread

        circuit, closed = self._circuit, varies("closed")
        names = [circuit.regulators[k].name for k in np.flatnonzero(varies("taps"))]
        names += [bank.control.capacitor for bank in self._banks if closed[bank.contacts].any()]
        ders = [circuit.network.ders[k].name for k in np.flatnonzero(varies("der_on"))]
        why = "; a DER's own output trips it, and it returns once it is off" if ders else ""
        return NoEquilibriumError(
            f"there is no steady state: {listed(names + ders)} {how}{why}", names + ders
        )


def port_range_pu(state: State) -> tuple[Floats, Floats]:
    """The lowest and the highest voltage at each DER's ports, which its protection acts on."""
    inverters = state.injections.devices.inverters
    v = inverters.port_pu(state.port_voltages[state.circuit.ports.ders])
    starts = inverters.starts[:-1]
    return np.minimum.reduceat(v, starts), np.maximum.reduceat(v, starts)


def _protect(state: State, may_trip: Bools) -> OperatingPoint | None:
    """Cease outside the continuous range; enter service again inside the narrower one."""
    if not may_trip.any():
        return None
    lowest, highest = port_range_pu(state)
    on = state.point.der_on.copy()
    low, high = ieee1547.CONTINUOUS_PU
    watched = may_trip & on & (highest > 0)
    under, over = (low - lowest) * watched, (highest - high) * watched
    enter_low, enter_high = ieee1547.ENTER_SERVICE_PU
    returning = may_trip & ~on & (lowest >= enter_low) & (highest <= enter_high)
    if (under > 0).any():
        on &= under <= 0
    elif (over > 0).any():
        # Each one that leaves lowers the voltage of the rest, so the worst goes first.
        on &= over < over.max() - 1e-6
    elif returning.any():
        on |= returning
    else:
        return None
    return replace(state.point, der_on=on)
