"""A solved or estimated state of the network, and everything that follows from it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from feederscope.network.compiled.links import Role
from feederscope.network.model.channel import Channel
from feederscope.network.model.nodes import BASE_KVA
from feederscope.numerics.arrays import Bools, Complexes, Floats
from feederscope.powerflow import tables
from feederscope.powerflow.devices import Injections
from feederscope.powerflow.fixed_point import Solution
from feederscope.powerflow.phase_voltages import phase_voltages
from feederscope.powerflow.tables import Table


class State:
    """The voltages and currents of a network.

    Arrays have one value for each of `circuit.nodes`. Tables are dictionaries of columns.
    """

    def __init__(self, injections: Injections, solution: Solution) -> None:
        self.injections = injections
        self.solution = solution
        self.circuit = injections.devices.circuit
        self.point = injections.point
        self.iterations = solution.iterations

    @property
    def phasors_pu(self) -> Complexes:
        return self.solution.x[: len(self.circuit.nodes)]

    @cached_property
    def v_pu(self) -> Floats:
        """The magnitude to ground, in per unit of the bus's base; zero where a node is dead."""
        return np.abs(self.phasors_pu)

    @cached_property
    def phase_v_pu(self) -> Floats:
        """The voltage that limits judge, in per unit of nominal: see `phase_voltages`.

        NaN at a neutral, at a de-energised node, and where `v_pu` is unknown.
        """
        nodes, _, matrix = phase_voltages(self.circuit, self.injections.equations.topology)
        v_pu = np.full(len(self.v_pu), np.nan)
        v_pu[nodes] = np.abs(matrix @ self.solution.x[: self.circuit.numbering.count])
        return np.where(np.isnan(self.v_pu), np.nan, v_pu)

    @cached_property
    def angle_deg(self) -> Floats:
        """The angle of each voltage to ground."""
        return np.degrees(np.angle(self.phasors_pu + 0.0))

    @property
    def energized(self) -> Bools:
        """Whether a source reaches each node."""
        return self.injections.equations.topology.energized[: len(self.circuit.nodes)]

    @property
    def loops(self) -> int:
        """The number of closed loops; 0 in a radial network."""
        return self.injections.equations.topology.loops

    @cached_property
    def dead_buses(self) -> tuple[str, ...]:
        """The names of the de-energised buses."""
        if self.energized.all():
            return ()
        numbering = self.circuit.numbering
        bus = numbering.bus[: numbering.visible]
        return tuple(numbering.buses[k].name for k in np.setdiff1d(bus, bus[self.energized]))

    @cached_property
    def node_voltages(self) -> Complexes:
        """The phasors in per unit, hidden nodes included, and last the zero of ground."""
        return np.append(self.solution.x[: self.circuit.numbering.count], 0)

    @cached_property
    def currents(self) -> Complexes:
        """The phasors in per unit, into each conductor and then each port, and last a zero."""
        unknowns = np.concatenate([self.solution.x, self.solution.i])
        return np.append(self.injections.equations.currents @ unknowns, 0)

    @cached_property
    def port_voltages(self) -> Complexes:
        return self.injections.voltages(self.solution.x)

    @cached_property
    def port_kva(self) -> Complexes:
        """The power drawn by each port."""
        return BASE_KVA * self.port_voltages * self.solution.i.conj()

    @cached_property
    def link_kva(self) -> Complexes:
        """The power absorbed by each link."""
        equations, x = self.injections.equations, self.solution.x
        u = equations.incidence @ x[: self.circuit.numbering.count]
        absorbed: Complexes = BASE_KVA * u * (equations.link_currents @ x).conj()
        return absorbed

    @cached_property
    def supplied_kva(self) -> Complexes:
        """The power that each source, and then each grid-forming DER, gives at its terminal."""
        circuit = self.circuit
        supplied = np.zeros(len(circuit.emf_owners), complex)
        np.subtract.at(supplied, circuit.emf_source, self.link_kva[circuit.emf_link])
        return supplied

    @property
    def source_kva(self) -> complex:
        """The power that the sources supply, as kW + j kvar."""
        return complex(self.supplied_kva[: len(self.circuit.network.sources)].sum())

    @property
    def load_kva(self) -> complex:
        """The power that the loads draw, as kW + j kvar."""
        return complex(self.port_kva[self.circuit.ports.loads].sum())

    @property
    def unrecorded_kva(self) -> complex:
        """The load and the magnetising power that an estimate found beyond the model's."""
        if (errors := self.point.model_errors) is None:
            return 0j
        head, tail = self.node_voltages[errors.shunt_ends]
        return complex(BASE_KVA * (np.abs(head - tail) ** 2 @ errors.shunt_pu.conj()))

    @property
    def generation_kva(self) -> complex:
        """The output of DERs, generators and machines."""
        islanded = self.supplied_kva[len(self.circuit.network.sources) :].sum()
        return complex(islanded - self.port_kva[self.circuit.ports.loads.stop :].sum())

    @property
    def loss_kva(self) -> complex:
        """The losses of lines and transformers, net of line charging and without capacitors."""
        network, links = self.circuit.network, self.circuit.links
        branches = len(network.sources) + len(network.lines) + len(network.transformers)
        counted = (links.role != Role.SOURCE) & (links.element < branches)
        return complex(self.link_kva[counted].sum())

    def read(self, channels: Sequence[Channel]) -> Floats:
        """What a perfect meter on each channel would show."""
        probes = self.circuit.probes(tuple(channels))
        values = probes.values_pu(self.node_voltages, self.currents) * probes.unit
        values[probes.discrete] = self.circuit.positions(probes, self.point)
        return values

    def position(self, channel: Channel) -> float:
        """A tap or a status."""
        return self.point.position(channel)

    def voltages(self) -> Table:
        """The voltage of each node, as in voltages.csv."""
        nodes = self.circuit.numbering
        return {
            "bus": nodes.bus_name[: nodes.visible],
            "phase": nodes.phase_name[: nodes.visible],
            "v_pu": self.v_pu,
            "angle_deg": self.angle_deg,
            "volts": self.v_pu * self.circuit.base_volts,
            "energized": self.energized.astype(int),
        }

    def branches(self) -> Table:
        """Each conductor at each end. Flow is into a branch or capacitor, and out of a source."""
        circuit = self.circuit
        ratings, conductors = circuit.ratings, circuit.conductors
        k = ratings.branch_conductors
        node = conductors.node[k]
        current = self.currents[k] * np.where(ratings.is_source, -1, 1) + 0.0
        kva = BASE_KVA * self.node_voltages[node] * current.conj() + 0.0
        amps = np.abs(current) * ratings.base_amps[k]
        return {
            "element": conductors.element[k],
            "terminal": conductors.terminal[k] + 1,
            "bus": circuit.numbering.bus_name[node],
            "phase": circuit.numbering.phase_name[node],
            "amps": amps,
            "angle_deg": np.degrees(np.angle(current)),
            "p_kw": kva.real,
            "q_kvar": kva.imag,
            "loading_pct": 100 * amps / ratings.amps[k],
        }

    def loads(self) -> Table:
        """The power of each load, as in loads.csv."""
        ports, count = self.circuit.ports, len(self.circuit.network.loads)
        kva = ports.totals(self.port_kva)[:count]
        return {"element": ports.names[:count], "p_kw": kva.real, "q_kvar": kva.imag}

    def ders(self) -> Table:
        """DERs, then generators and induction machines. `limit` is what holds each one back."""
        circuit, point = self.circuit, self.point
        ports, first = circuit.ports, len(circuit.network.loads)
        kva = -ports.totals(self.port_kva)[first:] + 0.0
        v_pu = ports.totals(np.abs(self.port_voltages) / ports.rated_pu)
        modes, limits = tables.inverter_modes(self.injections, self.port_voltages)
        for k in range(len(circuit.network.sources), len(circuit.emf_owners)):
            if self.injections.equations.topology.source_on[k]:
                row = circuit.der_index[circuit.emf_owners[k].name]
                kva[row], modes[row], limits[row] = self.supplied_kva[k], "grid_forming", ""
        machine_modes, machine_limits = tables.machine_modes(
            circuit.network, kva[len(modes) :].imag
        )
        live = ports.totals(self.injections.equations.topology.port_live)[first:] > 0
        inverters = len(point.der_kw)
        curtailed = np.zeros(len(kva))
        curtailed[:inverters] = (point.der_kw - kva.real[:inverters]).clip(0) * (point.der_kw > 0)
        return {
            "element": ports.names[first:],
            "mode": modes + machine_modes,
            "p_kw": kva.real,
            "q_kvar": kva.imag,
            "available_kw": np.concatenate([point.der_kw, point.generator_kw, point.shaft_kw]),
            "curtailed_kw": curtailed.round(4),
            "limit": np.where(live, np.array(limits + machine_limits, object), "dead"),
            "v_pu": (v_pu / np.diff(ports.starts))[first:],
        }

    def controls(self) -> Table:
        """Every tap and capacitor. `steps` counts a bank's steps that are in."""
        circuit, point = self.circuit, self.point
        banks = circuit.network.capacitors
        steps = [int(point.closed[circuit.contacts_of(bank)].sum()) for bank in banks]
        return {
            "element": [unit.name for unit in circuit.regulators] + [bank.name for bank in banks],
            "quantity": ["tap"] * len(point.taps) + ["status"] * len(banks),
            "value": [*point.taps.tolist(), *(float(count > 0) for count in steps)],
            "steps": [np.nan] * len(point.taps) + steps,
        }
