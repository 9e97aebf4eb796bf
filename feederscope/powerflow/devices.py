"""The nonlinear side of the load flow: port currents as a function of port voltages."""

from functools import cached_property, lru_cache

import numpy as np

from feederscope.network.compiled.circuit import Circuit, OperatingPoint, scaled_demand
from feederscope.network.compiled.topology import Topology
from feederscope.network.model.nodes import BASE_KVA
from feederscope.network.model.wiring import NEUTRAL
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints
from feederscope.numerics.jit import inlined, jit
from feederscope.numerics.sparse import Sparse, as_real
from feederscope.powerflow.inverters import Inverters
from feederscope.powerflow.jacobian import Jacobian
from feederscope.powerflow.loads import Loads
from feederscope.powerflow.machines import Generators, InductionMachines


class Devices:
    """The models of a circuit's loads and generation."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.loads = Loads(circuit)
        self.inverters = Inverters(circuit)
        self.generators = Generators(circuit)
        self.machines = InductionMachines(circuit)
        self.is_to_neutral = np.append(circuit.numbering.number, 0)[circuit.ports.tail] >= NEUTRAL
        without_errors = lru_cache(4)(
            lambda patterns: Jacobian(patterns, self.port_admittance(patterns.topology))
        )
        self.jacobian = lru_cache(4)(lambda each: without_errors(each.patterns).of(each))

    def port_admittance(self, topology: Topology) -> Complexes:
        """The part of each port's current that goes with its voltage, at the model's demand."""
        ports, loads = self.circuit.ports, self.circuit.ports.loads
        # A port that is a node's only way to ground must be in a matrix to make it regular.
        share = np.maximum(self.loads.impedance_share(), topology.port_bridges[loads])
        nominal = self.circuit.nominal.load_kva.conj() / (BASE_KVA * ports.rated_pu[loads] ** 2)
        y = np.zeros(ports.count, complex)
        y[loads] = share * nominal * topology.port_live[loads]
        # So must the generation on a floating star point, which then iterates as in OpenDSS.
        ders, size = ports.ders, np.diff(ports.starts)[ports.device]
        in_star = topology.port_bridges & topology.port_live & self.is_to_neutral & (size > 1)
        if in_star[ders].any():
            kva = self.inverters.respond(self.circuit.nominal, self._rated_phasors()).kva
            y[ders] = -kva.conj() / (BASE_KVA * ports.rated_pu[ders] ** 2) * in_star[ders]
        return y

    def _rated_phasors(self) -> Complexes:
        """A balanced voltage of rated size across each DER's port."""
        ports = self.circuit.ports
        phase = self.circuit.numbering.number[ports.head[ports.ders]]
        phasors: Complexes = ports.rated_pu[ports.ders] * np.exp(-2j * np.pi / 3 * phase)
        return phasors

    @cached_property
    def real_incidence(self) -> tuple[Sparse, Sparse]:
        """C over real and imaginary parts, and its transpose."""
        incidence = as_real(self.circuit.port_incidence)
        incidence.eliminate_zeros()
        return incidence, incidence.T.tocsr()


class Injections:
    """The devices at one operating point. Everything is per unit, and positive when drawn."""

    def __init__(self, devices: Devices, point: OperatingPoint) -> None:
        circuit = devices.circuit
        self.devices = devices
        self.point = point
        self.equations = circuit.equations(point)
        self.live = self.equations.topology.port_live
        """The ports that carry current. An islanded grid-forming DER is a source instead."""
        for k in range(len(circuit.network.sources), len(circuit.emf_owners)):
            if self.equations.topology.source_on[k]:
                self.live = self.live.copy()
                self.live[circuit.ports.of(circuit.emf_owners[k].name)] = False
        self.demand = scaled_demand(point.load_kva, point.p_scale, point.q_scale, 1 / BASE_KVA)
        """The power of each load port at rated voltage."""

    def voltages(self, x: Complexes) -> Complexes:
        ports = self.devices.circuit.ports
        return port_voltages(x, ports.head, ports.tail)

    def power(self, u: Complexes, held_kvar: Floats) -> Complexes:
        """`held_kvar` is the output of the generators that hold a voltage."""
        devices, point, ports = self.devices, self.point, self.devices.circuit.ports
        drawn = devices.loads.power(self.demand, u[ports.loads])
        if len(drawn) == ports.count:
            return drawn
        injected = []
        if len(point.der_kw):
            injected.append(devices.inverters.respond(point, u[ports.ders]).kva)
        if len(point.generator_kw):
            at_generators = u[ports.generators]
            injected.append(devices.generators.power(point.generator_kw, held_kvar, at_generators))
        if len(point.shaft_kw):
            injected.append(devices.machines.power(point.shaft_kw, u[ports.machines]))
        return np.concatenate([drawn, np.concatenate(injected) * (-1 / BASE_KVA)])

    def currents(self, u: Complexes, held_kvar: Floats) -> Complexes:
        return currents_for(self.power(u, held_kvar), u, self.live)


@jit
def port_voltages(x: Complexes, head: Ints, tail: Ints) -> Complexes:
    u = np.empty(len(head), np.complex128)
    for k in range(len(head)):
        u[k] = across(x, head[k], tail[k])
    return u


@inlined
def across(x: Complexes, head: int, tail: int) -> complex:
    """The voltage between two nodes, of which either may be ground."""
    at_head, at_tail = x[head] if head >= 0 else 0j, x[tail] if tail >= 0 else 0j
    return complex(at_head - at_tail)


@jit
def currents_for(power: Complexes, u: Complexes, live: Bools) -> Complexes:
    i = np.empty(len(u), np.complex128)
    for k in range(len(u)):
        i[k] = current_for(power[k], u[k], live[k])
    return i


@inlined
def current_for(power: complex, u: complex, is_live: bool) -> complex:
    """`conj(s / u)`, or nothing where a port is dead."""
    square = u.real**2 + u.imag**2
    if not is_live or square == 0:
        return 0j
    return power.conjugate() * complex(u.real * (1 / square), u.imag * (1 / square))
