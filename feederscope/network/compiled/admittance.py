"""The network's equations for one set of switch states and taps.

With `x` the node voltages followed by the currents of stiff links, and `i` the port currents:

    K x + C' i = e        K = [ A_soft^H Y A_soft   A_stiff^H ]
                              [ A_stiff             -Z        ]

The upper rows are Kirchhoff's current law. `e` holds the EMFs of the sources.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from feederscope.network.compiled.assembly import Assembly
from feederscope.network.compiled.tapped import Tapped
from feederscope.network.model.branches import Capacitor
from feederscope.numerics.arrays import Complexes, Floats, Ints
from feederscope.numerics.sparse import Entries, Sparse


class Equations:
    def __init__(self, assembly: Assembly, taps: Floats) -> None:
        self.assembly = assembly
        self.circuit, self.topology = assembly.circuit, assembly.topology
        self.tap_ratio = self.circuit.tap_neutral + self.circuit.tap_step * taps
        self._last_emf: tuple[bytes, tuple[Ints, Complexes]] | None = None

    @cached_property
    def tapped_values(self) -> Complexes:
        """The entries of K that the taps set."""
        return self.assembly.matrix.tapped.at(self.tap_ratio)

    def emf(self, source_pu: Complexes) -> Complexes:
        """The right-hand side `e`."""
        e = np.zeros(self.circuit.unknowns, complex)
        rows, values = self.emf_entries(source_pu)
        e[rows] = values
        return e

    def emf_entries(self, source_pu: Complexes) -> tuple[Ints, Complexes]:
        """The rows of `e` that hold an EMF, and their values. The last ones are kept."""
        key, last = source_pu.tobytes(), self._last_emf
        if last is None or last[0] != key:
            circuit = self.circuit
            unbalance = self.assembly.errors.emf_pu if self.assembly.errors else 0
            driven = (source_pu * self.topology.source_on)[circuit.emf_source]
            rows = circuit.numbering.count + circuit.emf_link
            last = self._last_emf = key, (rows, (circuit.emf_pu + unbalance) * driven)
        return last[1]

    @cached_property
    def matrix(self) -> Sparse:
        """K."""
        return self.assembly.matrix.at(self.tap_ratio)

    @cached_property
    def incidence(self) -> Sparse:
        """A: the voltage of every link, from those of the nodes."""
        return self.assembly.incidence.at(self.tap_ratio)

    @cached_property
    def link_currents(self) -> Sparse:
        """The current of every link, from `x`."""
        return self.assembly.link_currents.at(self.tap_ratio)

    @cached_property
    def conductor_shares(self) -> Sparse:
        """From the links' currents to the conductors'."""
        return self.assembly.conductor_shares.at(self.tap_ratio)

    @cached_property
    def currents(self) -> Sparse:
        """The current into every conductor and then every port, from `x` followed by `i`."""
        return self.assembly.currents.at(self.tap_ratio)

    def balance_by_taps(self, x: Complexes) -> Entries:
        """For each tap, by row: the change of `K x` per step."""
        return self._by_taps(self.assembly.matrix.tapped, x, self.circuit.unknowns)

    def currents_by_taps(self, x: Complexes) -> Entries:
        """For each tap, by row: the change of the conductor currents per step, with `x` held."""
        return self._by_taps(self.assembly.currents.tapped, x, self.circuit.conductors.count)

    def _by_taps(self, tapped: Tapped, x: Complexes, size: int) -> Entries:
        relative = -tapped.power * (self.circuit.tap_step / self.tap_ratio)[tapped.tap]
        slopes = relative * tapped.at(self.tap_ratio) * x[tapped.column]
        return Entries(tapped.tap, tapped.row, slopes, (len(self.tap_ratio), size))

    def bank_currents(self, banks: Sequence[Capacitor], x: Complexes) -> Entries:
        """For each bank, by row: what it would add to `K x` with all its steps in."""
        circuit, links = self.circuit, self.circuit.links
        each = [circuit.spans_of(bank.name) for bank in banks]
        spans = np.concatenate([*each, np.zeros(0, np.int64)])
        ends = np.array([links.head[spans], links.tail[spans]])
        gains = links.gain[spans] * circuit.numbering.base_volts[ends] * [[1], [-1]] * (ends >= 0)
        admittance = links.admittance.diagonal()[links.span_link[spans] - links.stiff]
        current = admittance * (gains * x[ends]).sum(axis=0)
        bank = np.repeat(np.arange(len(each)), [len(own) for own in each])
        drawn, shape = (gains * current).ravel(), (len(each), circuit.unknowns)
        return Entries(np.tile(bank, 2), ends.ravel(), drawn, shape)
