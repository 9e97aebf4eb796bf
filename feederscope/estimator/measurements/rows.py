"""The rows of the measurement equation `z = h(y) + e`.

The state `y` is complex: the network's unknowns `x`, the port currents, and each source's EMF.
The rows are the meters, a twin for each ammeter, a pseudo-measurement of P and of Q for each
port, the magnitude and angle of each EMF, and the prior of each parameter.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.admittance import Equations
from feederscope.network.compiled.circuit import Circuit
from feederscope.network.compiled.circuit_arrays import CircuitArrays
from feederscope.network.compiled.probes import NO_CURRENT, Probes
from feederscope.network.compiled.topology import Topology
from feederscope.network.model.channel import Channel
from feederscope.network.model.nodes import EARTH
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints, starts_of
from feederscope.numerics.jit import jit
from feederscope.numerics.sparse import Sparse, from_entries, placed


class Terms(NamedTuple):
    """Rows as weighted sums of terms, as in `network.probes`. Heads and tails index `y`."""

    kind: Ints
    starts: Ints
    weight: Floats
    head: Ints
    tail: Ints
    current: Ints

    @classmethod
    def of(cls, probes: Probes, channels: Ints) -> Self:
        """`channels` must be in rising order."""
        k = np.isin(probes.owner, channels)
        starts = starts_of(np.diff(probes.starts)[channels])
        ends = probes.head[k], probes.tail[k]
        return cls(probes.kind[channels], starts, probes.sign[k], *ends, probes.current[k])

    @classmethod
    def empty(cls, count: int) -> Self:
        """Rows that do not depend on the state."""
        none = np.zeros(0, np.int64)
        return cls(
            np.full(count, kinds.P), np.zeros(count + 1, np.int64), np.zeros(0), none, none, none
        )

    @classmethod
    def joined(cls, *parts: "Terms") -> Self:
        starts = starts_of(np.concatenate([np.diff(part.starts) for part in parts]))
        kind, _, weight, head, tail, current = map(np.concatenate, zip(*parts, strict=True))
        return cls(kind, starts, weight, head, tail, current)

    @property
    def key(self) -> bytes:
        """Equal for rows that are made of the same phasors."""
        return self.head.tobytes() + self.tail.tobytes() + self.current.tobytes()

    def phasor_matrix(self, equations: Equations) -> Sparse:
        """From `y` to the voltage of every term, and then the current of every term."""
        count, each = len(self.weight), np.arange(len(self.weight))
        shape = (2 * count, state_size(equations.circuit))
        voltages = from_entries(each, [self.head, self.tail], [[1.0], [-1.0]], shape)
        chosen = from_entries(each, self.current, 1.0, (count, equations.currents.shape[0]))
        return voltages + placed(chosen @ equations.currents, count, 0, shape)


def state_size(circuit: CircuitArrays) -> int:
    return circuit.unknowns + circuit.ports.count + len(circuit.emf_owners)


def device_terms(circuit: Circuit, basis: Sparse, kind: int) -> Terms:
    """Rows that combine the powers which ports draw."""
    ports, k = circuit.ports, basis.indices.astype(np.int64)
    starts, current = basis.indptr.astype(np.int64), circuit.conductors.count + k
    kind_of_row = np.full(basis.shape[0], kind)
    return Terms(kind_of_row, starts, basis.data, ports.head[k], ports.tail[k], current)


def device_totals(circuit: Circuit) -> Terms:
    """The P of every device, and then the Q."""
    ports, conductors = circuit.ports, circuit.conductors.count
    each = np.arange(ports.count)
    p = Terms(
        np.full(len(ports.names), kinds.P),
        ports.starts,
        np.ones(ports.count),
        ports.head,
        ports.tail,
        conductors + each,
    )
    return Terms.joined(p, p._replace(kind=np.full(len(p.kind), kinds.Q)))


def single_terms(kind: int, nodes: Ints, conductors: Ints | None = None) -> Terms:
    """Rows of one term each: a node's voltage to ground, and a conductor's current."""
    count = len(nodes)
    current = np.full(count, NO_CURRENT) if conductors is None else conductors
    ground = np.full(count, EARTH)
    return Terms(np.full(count, kind), np.arange(count + 1), np.ones(count), nodes, ground, current)


def pseudo_basis(circuit: Circuit) -> Sparse:
    """For each device, one row that totals its ports and others that say how they differ.

    The differences are orthogonal to the model's shares, so a load that grows moves none of them.
    """
    ports = circuit.ports
    size = np.ones(ports.count)
    size[ports.loads] = np.abs(circuit.nominal.load_kva)
    counts = np.diff(ports.starts)
    basis = from_entries(
        ports.starts[ports.device], np.arange(ports.count), 1.0, (ports.count,) * 2
    )
    for count in np.unique(counts[counts > 1]):
        members = ports.starts[:-1][counts == count][:, None] + np.arange(count)
        shares = size[members] + (size[members].sum(axis=1, keepdims=True) == 0)
        contrasts = np.linalg.svd(shares[:, None, :])[2][:, 1:]
        basis += from_entries(members[:, 1:, None], members[:, None, :], contrasts, basis.shape)
    return basis


@jit
def subtract_expected(basis: tuple[Ints, Ints, Floats], drawn: Complexes, values: Floats) -> None:
    """From each pseudo-measurement's value, those of P and then of Q, take what the ports draw."""
    starts, ports, weights = basis
    for row in range(len(drawn)):
        for k in range(starts[row], starts[row + 1]):
            values[row] -= weights[k] * drawn[ports[k]].real
            values[len(drawn) + row] -= weights[k] * drawn[ports[k]].imag


class Rows:
    """The layout for one list of channels and one topology."""

    def __init__(
        self, circuit: Circuit, probes: Probes, topology: Topology, basis: Sparse, parameters: int
    ) -> None:
        self.basis = basis
        self.channel: Ints = np.flatnonzero(probes.kind >= 0)
        """The scan's channel of each meter row."""
        self.node = probes.node[self.channel]
        kind = probes.kind[self.channel]
        self.is_flow: Bools = (kind == kinds.I) | (kind >= kinds.P)
        self.is_angle: Bools = (kind == kinds.V_ANGLE) | (kind == kinds.I_ANGLE)
        self.voltage_angles: Ints = np.flatnonzero(kind == kinds.V_ANGLE)
        self.current_angles: Ints = np.flatnonzero(kind == kinds.I_ANGLE)
        self.ammeters: Ints = np.flatnonzero(probes.kind[self.channel] == kinds.I)
        twins = Terms.of(probes, self.channel[self.ammeters])
        self.meter_terms = Terms.of(probes, self.channel)
        parts = [
            self.meter_terms,
            twins._replace(kind=np.full(len(self.ammeters), kinds.I_IMAG)),
            device_terms(circuit, basis, kinds.P),
            device_terms(circuit, basis, kinds.Q),
            self._source_terms(circuit, topology),
            Terms.empty(parameters),
        ]
        self.terms = Terms.joined(*parts)
        edges = starts_of([len(part.kind) for part in parts]).tolist()
        self.meters, self.twins, self.p, self.q, self.sources, self.priors = map(
            slice, edges, edges[1:]
        )
        self.pseudo = slice(self.p.start, self.q.stop)
        self.count = edges[-1]
        self.meter_of: Ints = np.append(np.arange(len(self.channel)), self.ammeters)
        """The meter of each meter row and of each twin."""
        self.first_current = parts[0].current[parts[0].starts[:-1]]
        angles = self.current_angles
        currents = self.first_current[self.ammeters], self.first_current[angles]
        _, of_size, of_angle = np.intersect1d(*currents, return_indices=True)
        self.phasors: Ints = np.array([self.ammeters[of_size], angles[of_angle]])
        """The rows of the size and of the angle of each current that has both."""
        self._find_metered_devices(circuit, probes.channels, parts[0])

    @cached_property
    def ammeters_by_element(self) -> tuple[NDArray[np.object_], Ints, Ints]:
        """The elements that have ammeters, where each one's ammeters start, and their rows."""
        names, element = np.unique(self.element[self.ammeters], return_inverse=True)
        rows = self.ammeters[np.argsort(element, kind="stable")]
        return names, starts_of(np.bincount(element)), rows

    def _source_terms(self, circuit: Circuit, topology: Topology) -> Terms:
        """The first source of an island is its reference; the others' angles are taken from it."""
        count = len(circuit.emf_owners)
        island = np.where(topology.source_on, topology.island[circuit.source_node], -1)
        self.reference: Ints = np.array(
            [k if part < 0 else np.argmax(island == part) for k, part in enumerate(island)]
        )
        first = circuit.unknowns + circuit.ports.count
        rows = [[(k, 1.0)] for k in range(count)]
        rows += [[(k, 1.0)] + [(r, -1.0)] * (r != k) for k, r in enumerate(self.reference.tolist())]
        source, weight = np.array([term for row in rows for term in row]).T
        return Terms(
            np.repeat([kinds.V, kinds.V_ANGLE], count),
            starts_of([len(row) for row in rows]),
            weight.copy(),
            first + source.astype(np.int64),
            np.full(len(source), EARTH),
            np.full(len(source), NO_CURRENT),
        )

    def _find_metered_devices(
        self, circuit: Circuit, channels: Sequence[Channel], meters: Terms
    ) -> None:
        ports = circuit.ports
        names = [channels[k].element for k in self.channel]
        self.element = np.array(names, object)
        self.device: Ints = np.array([ports.device_index.get(n, -1) for n in names], np.int64)
        """The device that each meter is on, or -1."""
        self.device_meters = np.flatnonzero((self.device >= 0) & (meters.kind >= kinds.P))
        """The meters of a device's P or Q."""
        device = self.device[self.device_meters]
        self.by_port = self.first_current[self.device_meters] >= circuit.conductors.count
        wires = [len(circuit.conductors.of(name)) for name in ports.names[device]]
        parts = np.where(self.by_port, np.diff(ports.starts)[device], wires)
        self.coverage: Floats = np.diff(meters.starts)[self.device_meters] / parts
        """The fraction of its device's phases that each of them sees."""
