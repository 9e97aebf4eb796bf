"""The uncertain parameters of one network, with one topology and one set of meters."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from feederscope.estimator.measurements.demand import LEVELS, LOAD_CLASSES
from feederscope.estimator.parameters.tees import tee_conductors
from feederscope.estimator.priors import KINDS
from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.links import Role
from feederscope.network.compiled.model_errors import ModelErrors
from feederscope.network.compiled.probes import Probes
from feederscope.network.model.branches import Line, Source, Transformer
from feederscope.network.model.nodes import BASE_KVA, EARTH
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.numerics.sparse import Sparse, from_entries
from feederscope.powerflow import State

_COMMON_KINDS = (
    "load_level",
    "active_level",
    "class_level",
    "der_level",
    "common_voltage_drift",
    "common_load_drift",
    "resistance",
    "magnetising",
)
_LEAST_UNBALANCE_PU = 0.015
"""By which the phases' voltages are taken to differ, beyond what the model says."""
_USUAL_ADMITTANCE = 0.95 - 0.31j
_MAIN_LOADS = 8.0
_UNRECORDED_LOADS = 10.0
"""The flow against which an unrecorded load is sized is at least this many typical loads."""


class Parameters:
    """Each parameter is zero where the model is right. Factors are taken by their logarithm.

    `reference` is a load flow of the model, and `rank` is lower for buses further from a source.
    A kind whose spread is zero has no parameters, but levels and taps always do.
    """

    def __init__(
        self, reference: State, probes: Probes, rank: Ints, spreads: Mapping[str, float]
    ) -> None:
        circuit = self.circuit = reference.circuit
        self._reference, self._topology = reference, reference.injections.equations.topology
        self._kinds: list[str] = []
        self._scales: list[Floats] = []
        self.element: list[str] = []
        self.ratio_of_span = np.full((2, len(circuit.links.span_link)), -1)
        """The parameter that divides the gain at each span's head and tail, or -1."""
        self._impedance: list[tuple[ArrayLike, ...]] = []
        self._emf: list[tuple[ArrayLike, ...]] = []
        self._shunt: list[tuple[ArrayLike, ...]] = []
        self._shunt_ends: list[tuple[int, int]] = []

        for kind in ("load_level", "active_level", "der_level", *["class_level"] * LOAD_CLASSES):
            self._add(kind, [""])
        self.taps = self._add_taps()
        for kind, count in (("common_voltage_drift", 3), ("common_load_drift", 1)):
            self._add(kind, [""] * count * bool(spreads[kind]))
        builders: dict[str, Callable[[], None]] = {
            "negative_sequence": partial(self._add_unbalance, "negative_sequence"),
            "zero_sequence": partial(self._add_unbalance, "zero_sequence"),
            "ratio": self._add_ratios,
            "lateral_phase": partial(self._add_laterals, rank),
            "phase_transfer": partial(self._add_phase_transfers, rank),
            "impedance": self._add_impedances,
            "magnetising": self._add_magnetising,
            "unrecorded_load": partial(self._add_unrecorded_loads, probes, rank),
        }
        for kind, add in builders.items():
            if spreads[kind] or (kind == "impedance" and spreads["resistance"]):
                add()
        self._finish()

    @property
    def is_exact(self) -> bool:
        """Whether there are only those that an exact model has too."""
        return self.count == LEVELS + len(self.taps)

    def of_kind(self, kind: str) -> Ints:
        return self._members[kind]

    def model_errors(self, values: Floats) -> ModelErrors | None:
        """The corrections that these values of the parameters make to the network."""
        if self.is_exact and not (np.abs(values[self.taps]) > 1e-12).any():
            return None
        return ModelErrors(
            impedance=np.exp(self.log_impedance @ values),
            ratio=np.exp(np.append(values, 0)[self.ratio_of_span]),
            emf_pu=self.emf @ values,
            shunt_ends=self.shunt_ends,
            shunt_pu=self.shunt @ values,
        )

    def _add(self, kind: str, elements: Iterable[str], scale: Floats | float = 1.0) -> Ints:
        first = len(self.element)
        self.element.extend(elements)
        added = np.arange(first, len(self.element))
        self._kinds += [kind] * len(added)
        self._scales.append(np.ones(len(added)) * scale)
        return added

    def _add_each(self, kind: str, links: Ints, scale: Floats | float = 1.0) -> Ints:
        """One parameter for each element of these links. Gives each link's parameter."""
        elements, owner = np.unique(self.circuit.links.element[links], return_inverse=True)
        largest = np.zeros(len(elements))
        np.maximum.at(largest, owner, scale)
        added: Ints = self._add(kind, (self.circuit.elements[k].name for k in elements), largest)[
            owner
        ]
        return added

    def _finish(self) -> None:
        circuit, self.count = self.circuit, len(self.element)
        self.kind = np.array(self._kinds)
        self._members = {kind: np.flatnonzero(self.kind == kind) for kind in KINDS}
        numbers = {kind: k for k, kind in enumerate(KINDS)}
        self.kind_number = np.array([numbers[kind] for kind in self._kinds])
        self.is_common = np.isin(self.kind, _COMMON_KINDS)
        self.scale = np.concatenate(self._scales)
        """Each parameter's deviation is its kind's spread times this."""
        self.shunt_ends = np.array(self._shunt_ends, np.int64).reshape(-1, 2).T
        self.log_impedance = self._matrix(self._impedance, circuit.links.count)
        self.emf = self._matrix(self._emf, len(circuit.emf_link))
        self.shunt = self._matrix(self._shunt, len(self._shunt_ends))

    def _matrix(self, parts: list[tuple[ArrayLike, ...]], height: int) -> Sparse:
        """From (rows, parameters, values): the matrix from the parameters to some quantity."""
        entries = [[each.ravel() for each in np.broadcast_arrays(*part)] for part in parts]
        rows, columns, values = map(np.concatenate, zip([[]] * 3, *entries, strict=True))
        return from_entries(rows, columns, values.astype(complex), (height, self.count))

    def _add_taps(self) -> Ints:
        added = self._add("tap", (unit.name for unit in self.circuit.regulators))
        self.ratio_of_span[:] = np.append(added, -1)[self.circuit.links.tap_changer]
        return added

    def _add_unbalance(self, kind: str) -> None:
        """The real and imaginary part of one sequence of each three-phase source's EMF."""
        circuit = self.circuit
        for k, owner in enumerate(circuit.emf_owners):
            own = np.flatnonzero(circuit.emf_source == k)
            if isinstance(owner, Source) and len(own) == 3:
                emf = circuit.emf_pu[own]
                sequence = emf.conj() if kind == "negative_sequence" else np.abs(emf)
                parts = self._add(kind, [owner.name] * 2)
                self._emf.append((own[:, None], parts, sequence[:, None] * [1, 1j]))

    def _links_of(self, role: Role, is_chosen: Iterable[bool]) -> Ints:
        """The closed links with this role of the chosen elements."""
        links = self.circuit.links
        chosen = np.fromiter(is_chosen, bool)[links.element]
        return np.flatnonzero(chosen & (links.role == role) & self._topology.link_closed)

    def _first_spans(self, links: Ints) -> Ints:
        first: Ints = np.unique(self.circuit.links.span_link, return_index=True)[1][links]
        return first

    def _fixed_coils(self) -> Ints:
        elements = self.circuit.elements
        return self._links_of(
            Role.COIL, (isinstance(e, Transformer) and not e.tap_changer for e in elements)
        )

    def _add_ratios(self) -> None:
        """The tap of the first winding of each transformer that has no tap changer."""
        coils = self._fixed_coils()
        self.ratio_of_span[:, self._first_spans(coils)] = self._add_each("ratio", coils)

    def _add_laterals(self, rank: Ints) -> None:
        """A one-phase lateral on another phase has that phase's voltage, as if by a ratio."""
        links, nodes = self.circuit.links, self.circuit.numbering
        is_single = (isinstance(e, Line) and len(e.z_ohm) == 1 for e in self.circuit.elements)
        wires = self._links_of(Role.WIRE, is_single)
        spans = self._first_spans(wires)
        ends = np.array([links.head[spans], links.tail[spans]])
        phases = np.bincount(nodes.bus, nodes.number <= 3)[nodes.bus[ends]]
        upper, each = rank[nodes.bus[ends]].argmax(axis=0), np.arange(len(wires))
        is_tee = (
            (ends != EARTH).all(axis=0)
            & (phases[upper, each] == 3)
            & (phases[1 - upper, each] == 1)
        )
        if self._topology.loops == 0:  # In a loop, a ratio would drive a current round it.
            volts = np.abs(self._reference.node_voltages[:-1])
            volts[(nodes.number > 3) | ~self._topology.energized] = np.nan
            unbalance = np.fmax.reduceat(volts, nodes.bus_starts[:-1].clip(0, nodes.count - 1))
            unbalance -= np.fmin.reduceat(volts, nodes.bus_starts[:-1].clip(0, nodes.count - 1))
            scale = (
                np.nan_to_num(unbalance[nodes.bus[ends[upper, each][is_tee]]]) + _LEAST_UNBALANCE_PU
            )
            added = self._add_each("lateral_phase", wires[is_tee], scale)
            self.ratio_of_span[upper[is_tee], spans[is_tee]] = added

    def _add_impedances(self) -> None:
        """A factor on each line's impedance, and one on the resistance of all lines."""
        circuit, links = self.circuit, self.circuit.links
        is_line = (isinstance(e, Line) and not e.is_switch for e in circuit.elements)
        wires = self._links_of(Role.WIRE, is_line)
        spans = self._first_spans(wires)
        wires = wires[(self.ratio_of_span[:, spans] < 0).all(axis=0)]
        self._impedance.append((wires, self._add_each("impedance", wires), 1.0))
        own = np.append(links.impedance.diagonal().conj(), links.admittance.diagonal())[wires]
        total = np.zeros(links.count, complex)
        np.add.at(total, links.block[wires], own)
        direction = np.exp(1j * np.angle(total[links.block[wires]]))
        # Z + e R = Z (1 + e R / Z), and R / Z follows from the angle of the line's admittance.
        share = direction.real * direction * self._is_main(wires)
        self._impedance.append((wires, self._add("resistance", [""]), share))

    def _is_main(self, wires: Ints) -> Bools:
        """Whether each link's line feeds several loads.

        The current of a service is hardly known. A common factor on many such lines would be
        overestimated, because a higher impedance lets smaller errors of load explain a voltage.
        """
        state, block = self._reference, self.circuit.links.block[wires]
        currents = np.abs(state.injections.equations.link_currents @ state.solution.x)
        flow = np.bincount(block, currents[wires])[block]
        is_main: Bools = flow > min(_MAIN_LOADS * self._typical_load(), flow.max(initial=0) / 10)
        return is_main

    def _typical_load(self) -> float:
        sizes = np.abs(self.circuit.nominal.load_kva) / BASE_KVA
        return float(np.median(sizes)) if sizes.size else 0.0

    def _add_shunts(self, ends: Iterable[tuple[int, int]]) -> Ints:
        first = len(self._shunt_ends)
        self._shunt_ends += ends
        return np.arange(first, len(self._shunt_ends))

    def _add_magnetising(self) -> None:
        """The magnetising current of all transformers, as a share of their rated current."""
        circuit, links = self.circuit, self.circuit.links
        coils = self._fixed_coils()
        spans = self._first_spans(coils[links.block[coils] == coils])
        units = [circuit.elements[k] for k in links.element[links.span_link[spans]]]
        kva = [
            unit.kva / len(unit.windings[0].ports)
            for unit in units
            if isinstance(unit, Transformer)
        ]
        head, tail = links.head[spans], links.tail[spans]
        gain = np.abs(links.gain[spans]) * circuit.numbering.base_volts[np.maximum(head, tail)]
        shunts = self._add_shunts(zip(head, tail, strict=True))
        if shunts.size:
            self._shunt.append(
                (shunts, self._add("magnetising", [""]), -1j * gain**2 * kva / BASE_KVA)
            )

    def _add_phase_transfers(self, rank: Ints) -> None:
        """The share of a one-phase connection's load that each other phase really carries."""
        circuit, state = self.circuit, self._reference
        conductors, nodes = circuit.conductors, circuit.numbering
        tees = tee_conductors(circuit, rank)
        tees = tees[
            self._topology.grounded[conductors.node[tees]] & (np.abs(state.currents[tees]) > 1e-6)
        ]
        own = conductors.node[tees]
        admittance = state.currents[tees] / state.node_voltages[own]
        for turn in (1, 2):
            other = nodes.bus_starts[nodes.bus[own]] + (nodes.number[own] - 1 + turn) % 3
            is_live = self._topology.energized[other]
            added = self._add("phase_transfer", conductors.element[tees[is_live]])
            for node, sign in ((own, -1), (other, 1)):
                shunts = self._add_shunts((each, EARTH) for each in node[is_live])
                self._shunt.append((shunts, added, sign * admittance[is_live]))

    def _add_unrecorded_loads(self, probes: Probes, rank: Ints) -> None:
        """A conductance and a susceptance on each phase behind each branch with a flow meter.

        One more parameter is a load on all phases, which is likelier than one on each.
        """
        circuit, state = self.circuit, self._reference
        conductors, nodes = circuit.conductors, circuit.numbering
        least = _UNRECORDED_LOADS * self._typical_load()
        flows = np.flatnonzero(np.isin(probes.kind, (kinds.I, kinds.P, kinds.Q)))
        for name in dict.fromkeys(probes.channels[k].element for k in flows.tolist()):
            if name.startswith("bus.") or not isinstance(
                circuit.element(name), Line | Transformer | Source
            ):
                continue
            own = np.array(conductors.of(name))
            bus = nodes.bus[conductors.node[own]]
            own = own[(rank[bus] == rank[bus].min()) & (nodes.number[conductors.node[own]] <= 3)]
            own = own[self._topology.energized[conductors.node[own]]]
            head = conductors.node[own]
            tail = np.where(self._topology.grounded[head], EARTH, np.roll(head, 1))
            volts = np.abs(state.node_voltages[head] - state.node_voltages[tail]).clip(0.5)
            flow = np.abs(state.currents[own])
            scale = np.maximum(flow, min(least, flow.max(initial=0))) / volts**2
            shunts = self._add_shunts(zip(head, tail, strict=True))
            if len(own) > 1:
                balanced = self._add("unrecorded_load", [name], float(scale.mean()))
                self._shunt.append((shunts, balanced, _USUAL_ADMITTANCE))
            for part in (1, -1j):
                self._shunt.append(
                    (shunts, self._add("unrecorded_load", [name] * len(own), scale), part)
                )
