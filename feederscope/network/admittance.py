"""The network's equations for one set of switch states and taps.

With `x` the node voltages followed by the currents of stiff links, and `i` the port currents:

    K x + C' i = e        K = [ A_soft^H Y A_soft   A_stiff^H ]
                              [ A_stiff             -Z        ]

The upper rows are Kirchhoff's current law. `e` holds the EMFs of the sources.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from feederscope.network.branches import Capacitor
from feederscope.network.links import Role
from feederscope.network.topology import Topology
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints
from feederscope.numerics.sparse import Sparse, adjoint, as_real, diagonal, from_entries, placed

if TYPE_CHECKING:
    from feederscope.network.circuit import Circuit

LEAK_PU = 1e-7
"""Centres a floating part on ground, where nothing in the model says where it lies."""


class Equations:
    def __init__(self, circuit: "Circuit", topology: Topology, closed: Bools, taps: Floats) -> None:
        self.circuit = circuit
        self.topology = topology
        links, nodes = circuit.links, circuit.numbering
        self._ratio = np.append(circuit.tap_neutral + circuit.tap_step * taps, 1.0)
        self._gain = links.gain / self._ratio[links.tap_changer]
        self._head, self._head_conductor, carries = self._with_charging_moved(closed)
        self._gain *= carries
        self.incidence = self._spread(self._head, links.tail, nodes.count)
        stiff, soft = self.incidence[: links.stiff], self.incidence[links.stiff :]
        self._soft_currents = self._soft_admittance() @ soft

        on = topology.link_closed[: links.stiff].astype(float)
        impedance = diagonal(on) @ links.impedance @ diagonal(on) + diagonal(1 - on)
        ties = diagonal(~topology.solved + LEAK_PU * topology.floating)
        n, shape = nodes.count, (circuit.unknowns, circuit.unknowns)
        self.matrix: Sparse = (
            placed(adjoint(soft) @ self._soft_currents + ties, 0, 0, shape)
            + placed(adjoint(stiff), 0, n, shape)
            + placed(stiff, n, 0, shape)
            - placed(impedance, n, n, shape)
        )

    def emf(self, source_pu: Complexes) -> Complexes:
        """The right-hand side `e`."""
        circuit = self.circuit
        e = np.zeros(circuit.unknowns, complex)
        driven = (source_pu * self.topology.source_on)[circuit.emf_source]
        e[circuit.numbering.count + circuit.emf_link] = circuit.emf_pu * driven
        return e

    @cached_property
    def real_matrix(self) -> Sparse:
        return as_real(self.matrix)

    @cached_property
    def link_currents(self) -> Sparse:
        """The current of every link, from `x`."""
        links, n = self.circuit.links, self.circuit.numbering.count
        shape = (links.count, self.circuit.unknowns)
        own = placed(diagonal(np.ones(links.stiff, complex)), 0, n, shape)
        return own + placed(self._soft_currents, links.stiff, 0, shape)

    @cached_property
    def conductor_shares(self) -> Sparse:
        """From the links' currents to the conductors'."""
        tails, count = self.circuit.links.tail_conductor, self.circuit.conductors.count
        return adjoint(self._spread(self._head_conductor, tails, count))

    @cached_property
    def currents(self) -> Sparse:
        """The current into every conductor and then every port, from `x` followed by `i`."""
        circuit = self.circuit
        ports, count = circuit.ports, circuit.conductors.count
        shape = (count + ports.count, circuit.unknowns + ports.count)
        each = np.arange(ports.count)
        through_ports = from_entries(
            [ports.head_conductor, ports.tail_conductor, count + each],
            circuit.unknowns + each,
            [[1.0], [-1.0], [1.0]],
            shape,
        )
        through_links = self.conductor_shares @ self.link_currents
        return placed(through_links, 0, 0, shape) + through_ports

    def tap_derivatives(self, x: Complexes) -> tuple[Sparse, Sparse]:
        """For each tap, by row: the change of `K x` and of the conductor currents, per step."""
        circuit, links = self.circuit, self.circuit.links
        n, base = circuit.numbering.count, circuit.numbering.base_volts
        spans = np.flatnonzero((links.tap_changer >= 0) & (links.span_link < links.stiff))
        tap, row = links.tap_changer[spans], n + links.span_link[spans]
        ends = np.array([links.head[spans], links.tail[spans]])
        slope = -self._gain[spans] * circuit.tap_step[tap] / self._ratio[tap]
        slope = slope * base[ends] * [[1], [-1]] * (ends >= 0)
        drawn = slope.conj() * x[row]
        count = len(circuit.tap_step)
        balance = from_entries(
            tap, [*ends, row, row], [*drawn, *(slope * x[ends])], (count, circuit.unknowns)
        )
        conductors = [links.head_conductor[spans], links.tail_conductor[spans]]
        return balance, from_entries(tap, conductors, drawn, (count, circuit.conductors.count))

    def bank_currents(self, banks: Sequence[Capacitor], x: Complexes) -> Sparse:
        """For each bank, by row: what it would add to `K x` with all its steps in."""
        circuit, links = self.circuit, self.circuit.links
        each = [circuit.spans_of(bank.name) for bank in banks]
        spans = np.concatenate([*each, np.zeros(0, np.int64)])
        ends = np.array([links.head[spans], links.tail[spans]])
        gains = links.gain[spans] * circuit.numbering.base_volts[ends] * [[1], [-1]] * (ends >= 0)
        admittance = links.admittance.diagonal()[links.span_link[spans] - links.stiff]
        current = admittance * (gains * x[ends]).sum(axis=0)
        bank = np.repeat(np.arange(len(each)), [len(own) for own in each])
        return from_entries(bank, ends, gains * current, (len(each), circuit.unknowns))

    def _with_charging_moved(self, closed: Bools) -> tuple[Ints, Ints, Bools]:
        """Each span's head, that head's conductor, and whether the span carries current.

        A conductor that is open at one end draws all of its charging at the other.
        """
        links, topology = self.circuit.links, self.topology
        head, conductor = links.head.copy(), links.head_conductor.copy()
        carries = topology.link_closed[links.span_link]
        idle = np.flatnonzero(~carries)
        idle = idle[links.role[links.span_link[idle]] == Role.STRAY]
        own, far = links.contacts[links.span_link[idle]].T
        is_moved = ~closed[own] & closed[far]
        moved = idle[is_moved]
        head[moved], conductor[moved] = self.circuit.contact_ends[far[is_moved]].T
        carries[moved] = topology.solved[head[moved]]
        return head, conductor, carries

    def _spread(self, at_head: Ints, at_tail: Ints, columns: int) -> Sparse:
        """A row a link, with the per-unit gain of each end of its spans in the given columns."""
        links, base = self.circuit.links, self.circuit.numbering.base_volts
        values = [self._gain * base[self._head], -self._gain * base[links.tail]]
        return from_entries(links.span_link, [at_head, at_tail], values, (links.count, columns))

    def _soft_admittance(self) -> Sparse:
        links = self.circuit.links
        soft = slice(links.stiff, None)
        admittance = links.admittance
        on, block = self.topology.link_closed[soft], links.block[soft]
        broken = ~on & np.isin(block, block[on]) & (links.role[soft] == Role.WIRE)
        # The coupled conductors that stay closed see an open one carry nothing: Kron reduction.
        while broken.any():
            open_links = np.flatnonzero(broken)
            k = open_links[np.unique(block[open_links], return_index=True)[1]]
            pivots = diagonal(1 / admittance.diagonal()[k])
            admittance = admittance - admittance[:, k] @ pivots @ admittance[k]
            broken[k] = False
        return admittance
