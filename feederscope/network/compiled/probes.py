"""What a channel measures, in terms of the numerical model.

A term pairs a voltage `u`, between two nodes, with the current `w` of a conductor or port.
P and Q are signed sums of `u conj(w)`; the other quantities are the size or angle of one phasor.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from feederscope.errors import InputError, listed, unknown
from feederscope.network.compiled.circuit_arrays import CircuitArrays
from feederscope.network.model.branches import Capacitor, Line, Transformer
from feederscope.network.model.channel import ANALOGUE, DISCRETE, ENERGY, QUANTITIES, Channel
from feederscope.network.model.loads import Load
from feederscope.network.model.nodes import BASE_KVA, EARTH
from feederscope.network.model.wiring import NEUTRAL, node_number
from feederscope.numerics.arrays import Complexes, Floats, Ints, owners_of, starts_of
from feederscope.numerics.dense import magnitude
from feederscope.numerics.jit import inlined, jit

V, V_ANGLE, I, I_ANGLE, P, Q, I_REAL, I_IMAG = range(8)  # noqa: E741 - the textbook's letter
_KINDS = {quantity: kind for kind, quantity in enumerate(ANALOGUE)} | {ENERGY: P}
NO_CURRENT = -1
_NOTHING_PU = 1e-9
"""A phasor this small has no direction."""
_WHOLE = ("", "total")


class Term(NamedTuple):
    head: int
    tail: int = EARTH
    current: int = NO_CURRENT
    """A row of `Equations.currents`."""
    sign: float = 1.0


def terms_of(circuit: CircuitArrays, channel: Channel) -> list[Term]:
    """Resolve an analogue channel, or raise an InputError that says what is wrong with it."""
    if channel.quantity not in _KINDS:
        raise unknown("quantity", channel.quantity, QUANTITIES)
    channel = channel._replace(element=circuit.network.canonical_name(channel.element))
    if phase := circuit.network.meter_phases.get(
        (channel.element, channel.terminal, channel.phase[:1])
    ):
        channel = (
            channel._replace(phase=phase + channel.phase[1:])
            if channel.phase[1:] in ("", "n")
            else channel
        )
    is_bus = channel.element.startswith("bus.")
    nodes = _bus_nodes(circuit, channel) if is_bus else _terminal_nodes(circuit, channel)
    if channel.quantity in ("v", "v_angle"):
        return [Term(*_voltage_between(circuit, channel, nodes))]
    if not is_bus:
        terms = _element_terms(circuit, channel, nodes)
    elif _KINDS[channel.quantity] in (P, Q):
        terms = _injection_terms(circuit, channel, nodes)
    else:
        raise InputError(f"{channel.element} has no current; name a branch, load or DER")
    if channel.quantity in ("i", "i_angle") and len(terms) != 1:
        raise _needs_phase(circuit, channel, nodes)
    return terms


def _bus_nodes(circuit: CircuitArrays, channel: Channel) -> Sequence[int]:
    name = channel.element.removeprefix("bus.")
    if name not in circuit.numbering.bus_index:
        raise unknown("element", channel.element, circuit.names())
    return circuit.numbering.of_bus(name)


def _terminal_nodes(circuit: CircuitArrays, channel: Channel) -> Sequence[int]:
    name = circuit.element(channel.element).name
    conductors = circuit.conductors.of(name, channel.terminal - 1)
    if not conductors:
        raise InputError(f"{name} has no terminal {channel.terminal} that can be measured")
    return [int(node) for node in circuit.conductors.node[conductors]]


def _voltage_between(
    circuit: CircuitArrays, channel: Channel, nodes: Sequence[int]
) -> tuple[int, int]:
    if channel.phase in _WHOLE:
        if channel.element in circuit.ports.device_index:
            ports = circuit.ports.of(channel.element)
            if len(ports) == 1:
                return circuit.ports.head[ports[0]], circuit.ports.tail[ports[0]]
        if len(nodes) != 1:
            raise _needs_phase(circuit, channel, nodes)
        return nodes[0], EARTH
    head, *tail = _named_nodes(circuit, channel, nodes)
    return head, tail[0] if tail else EARTH


def _element_terms(circuit: CircuitArrays, channel: Channel, nodes: Sequence[int]) -> list[Term]:
    element = circuit.element(channel.element)
    sign = 1.0 if isinstance(element, Line | Transformer | Capacitor | Load) else -1.0
    named = nodes if channel.phase in _WHOLE else _named_nodes(circuit, channel, nodes)
    # A grid-forming DER's current passes through its EMF, not its ports, when it is islanded.
    if element.name in circuit.ports.device_index and element not in circuit.emf_owners:
        terms = _port_terms(circuit, element.name, sign)
        if channel.phase in _WHOLE:
            return terms
        if matching := [term for term in terms if _is_port(circuit, term, named)]:
            return matching
    if len(named) == 2 and channel.phase not in _WHOLE:
        raise InputError(f"{element.name} has nothing connected across {channel.phase}")
    find = circuit.conductors.find
    return [Term(n, EARTH, find(element.name, channel.terminal - 1, n), sign) for n in named]


def _port_terms(circuit: CircuitArrays, name: str, sign: float) -> list[Term]:
    ports, first = circuit.ports, circuit.conductors.count
    return [Term(ports.head[k], ports.tail[k], first + k, sign) for k in ports.of(name)]


def _is_port(circuit: CircuitArrays, term: Term, named: Sequence[int]) -> bool:
    if len(named) == 2:
        return {term.head, term.tail} == set(named)
    to_neutral = term.tail == EARTH or circuit.numbering.number[term.tail] >= NEUTRAL
    return bool(term.head == named[0] and to_neutral)


def _injection_terms(circuit: CircuitArrays, channel: Channel, nodes: Sequence[int]) -> list[Term]:
    """What the sources, generation and loads of a bus inject together."""
    named = nodes if channel.phase in _WHOLE else _named_nodes(circuit, channel, nodes)
    if len(named) == 2 and channel.phase not in _WHOLE:
        raise InputError(f"{channel.element}: an injection is of one phase, or the total")
    conductors = circuit.conductors
    injecting = {*circuit.ports.device_index, *(owner.name for owner in circuit.emf_owners)}
    here = np.flatnonzero(np.isin(conductors.node, named)).tolist()
    terms = [
        Term(conductors.node[k], EARTH, k, -1.0) for k in here if conductors.element[k] in injecting
    ]
    return terms or [Term(named[0])]


def _named_nodes(circuit: CircuitArrays, channel: Channel, nodes: Sequence[int]) -> list[int]:
    phase = channel.phase
    is_pair = len(phase) == 2 and phase.isalpha() and phase[0] != phase[1]
    present = {int(circuit.numbering.number[node]): node for node in nodes}
    numbers = [node_number(part) for part in (phase if is_pair else [phase])]
    if is_pair and numbers[1] == NEUTRAL and NEUTRAL not in present:
        numbers.pop()  # A neutral that the model leaves out is at ground.
    if not set(numbers) <= present.keys():
        has = listed([circuit.numbering.names[node][1] for node in nodes])
        raise InputError(f"{channel.element} has no phase {phase}; it has {has}")
    return [present[number] for number in numbers]


def _needs_phase(circuit: CircuitArrays, channel: Channel, nodes: Sequence[int]) -> InputError:
    has = listed([circuit.numbering.names[node][1] for node in nodes])
    return InputError(f"{channel.element}: {channel.quantity} needs a phase, one of {has}")


class Probes:
    """Channels resolved to arrays. A status or tap has the kind -1 and no terms."""

    def __init__(self, circuit: CircuitArrays, channels: Sequence[Channel]) -> None:
        self.channels = channels
        resolved = [[] if c.quantity in DISCRETE else terms_of(circuit, c) for c in channels]
        kinds = [_KINDS.get(channel.quantity, -1) for channel in channels]
        self.kind: Ints = np.array(kinds, np.int64)
        self.discrete: Ints = np.flatnonzero(self.kind < 0)
        """The statuses and taps."""
        self.starts = starts_of([len(terms) for terms in resolved])
        self.owner = owners_of(self.starts)
        table = np.array([term for terms in resolved for term in terms], float).reshape(-1, 4).T
        self.head, self.tail, self.current = table[:3].astype(np.int64, order="C")
        self.sign: Floats = table[3].copy()
        self.is_energy = np.array([channel.quantity == ENERGY for channel in channels], bool)
        self.node: Ints = np.zeros(len(channels), np.int64)
        """One node at which each channel is measured."""
        self.node[self.owner] = np.maximum(self.head, self.tail)
        volts = circuit.numbering.base_volts[self.node]
        self.unit: Floats = np.select(
            [self.kind == V, self.kind == I, self.kind >= P],
            [volts, 1e3 * BASE_KVA / volts, np.full(len(volts), BASE_KVA)],
            np.degrees(1.0),
        )
        """Each channel's own units in one per unit, or in one radian."""
        if gains := circuit.network.meter_gains:
            gain = np.array([gains.get(channel[:3], 1.0) for channel in channels])
            self.unit *= np.abs(gain)
            self.sign *= np.sign(gain)[self.owner]

    @cached_property
    def columns(self) -> dict[str, tuple[Any, ...]]:
        """The channels as the columns of a table."""
        return {name: tuple(c[k] for c in self.channels) for k, name in enumerate(Channel._fields)}

    def values_pu(self, voltages: Complexes, currents: Complexes) -> Floats:
        """From node voltages and `Equations.currents`, each with a zero appended."""
        phasors = np.append(voltages[self.head] - voltages[self.tail], currents[self.current])
        return linearise(self.kind, self.starts, self.sign, phasors)[0]


@jit
def linearise(
    kind: Ints, starts: Ints, weight: Floats, phasors: Complexes
) -> tuple[Floats, Complexes]:
    """The measurement function h, and slopes such that `dh = Re(slope d(phasor))`.

    `phasors` holds the voltage of every term, and then the current of every term.
    """
    terms = len(weight)
    h, slope = np.zeros(len(kind)), np.empty(2 * terms, np.complex128)
    for row in range(len(kind)):
        for k in range(starts[row], starts[row + 1]):
            value, slope[k], slope[terms + k] = measured(
                kind[row], weight[k], phasors[k], phasors[terms + k]
            )
            h[row] += value
    return h, slope


@inlined
def measured(kind: int, weight: float, u: complex, w: complex) -> tuple[float, complex, complex]:
    """One term's part of h, and its slopes by its voltage `u` and by its current `w`."""
    factor = complex(weight, 0) if kind in (P, I_REAL) else complex(0, -weight)
    if kind >= I_REAL:
        return (factor * w).real, 0j, factor
    if kind >= P:
        by_u = factor * w.conjugate()
        return (by_u * u).real, by_u, (factor * u).conjugate()
    phasor = u if kind <= V_ANGLE else w
    size = magnitude(phasor)
    if kind in (V, I):
        value, slope = size, phasor.conjugate() * (1 / size) if size > _NOTHING_PU else 1 + 0j
    else:
        # A voltage's weight is that of its angle in a sum. A current's is its direction.
        scale, sign = (weight, 1.0) if kind == V_ANGLE else (1.0, weight)
        value = scale * math.atan2(sign * phasor.imag, sign * phasor.real)
        slope = phasor.conjugate() * complex(0, -scale / size**2) if size > _NOTHING_PU else 0j
    return (value, slope, 0j) if kind <= V_ANGLE else (value, 0j, slope)
