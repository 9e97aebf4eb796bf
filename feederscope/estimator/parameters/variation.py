"""How the network's equations and its conductors' currents depend on the parameters.

With A the links' incidence and L their currents, Kirchhoff's current law is `A^H L x`. An error
of impedance scales a soft link's row of L, or a stiff link's Z. An error of ratio scales a part
A1 of A, which enters both A^H and L.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import hstack, vstack

from feederscope.estimator.parameters.catalogue import Parameters
from feederscope.network.compiled.admittance import Equations
from feederscope.numerics.arrays import Ints
from feederscope.numerics.parametric import Factors, TermEntries
from feederscope.numerics.sparse import Sparse, SparseRows, adjoint, diagonal, from_entries, placed


class Variation(NamedTuple):
    """The terms of K and of `Equations.currents`. Their columns index the state y."""

    constraints: TermEntries
    currents: TermEntries
    factors: Factors


def variation(equations: Equations, parameters: Parameters) -> Variation:
    terms = _Terms(equations, parameters)
    if parameters.log_impedance.nnz:
        terms.add_impedances()
    if (parameters.ratio_of_span >= 0).any():
        terms.add_ratios()
    terms.add_emfs()
    terms.add_shunts()
    entries, unknowns = TermEntries.joined(*terms.entries), equations.circuit.unknowns
    entries = entries.where((entries.value != 0) & (entries.row >= 0) & (entries.column >= 0))
    currents = entries.where(entries.row >= unknowns)
    arguments = SparseRows.of(vstack(terms.arguments, "csr"))
    return Variation(
        entries.where(entries.row < unknowns),
        currents._replace(row=currents.row - unknowns),
        Factors(arguments, np.array(terms.is_exponential, bool)),
    )


class _Terms:
    """Collects terms. Their rows are those of K, followed by the conductors."""

    def __init__(self, equations: Equations, parameters: Parameters) -> None:
        self._equations, self._parameters = equations, parameters
        self._circuit, self._links = equations.circuit, equations.circuit.links
        self.entries: list[TermEntries] = []
        self.arguments: list[Sparse] = []
        self.is_exponential: list[bool] = []

    def add_impedances(self) -> None:
        links, n = self._links, self._circuit.numbering.count
        log_impedance = self._parameters.log_impedance
        varied = np.flatnonzero(np.diff(log_impedance.indptr))
        sign = np.where(varied < links.stiff, 1.0, -1.0)
        term = np.full(links.count, -1)
        term[varied] = self._new(diagonal(sign) @ log_impedance[varied], is_exponential=True)
        z = links.impedance.tocoo()
        is_varied = (term[z.row] >= 0) & (term[z.col] >= 0)
        self.entries.append(
            TermEntries(n + z.row, n + z.col, -z.data, term[z.row]).where(is_varied)
        )
        term[: links.stiff] = -1
        self._add_products(self._outputs(), self._equations.link_currents, term)

    def add_ratios(self) -> None:
        """With `f = 1 / ratio - 1`, the part that goes with `f^2` is `(1 / ratio^2 - 1) - 2 f`."""
        links, parameters, circuit = self._links, self._parameters, self._circuit
        of_link = np.full(links.count, -1)
        np.maximum.at(of_link, links.span_link, parameters.ratio_of_span.max(axis=0))
        varied = np.flatnonzero(of_link >= 0)
        chosen = from_entries(
            np.arange(len(varied)), of_link[varied], 1.0, (len(varied), parameters.count)
        )
        first, second = np.full((2, links.count), -1)
        first[varied] = self._new(-chosen, is_exponential=True)
        second[varied] = self._new(-2 * chosen, is_exponential=True)

        incidence, outputs = self._varied_parts()
        soft_currents = links.admittance @ incidence[links.stiff :]
        currents = placed(soft_currents, links.stiff, 0, (links.count, circuit.unknowns))
        stiff = np.arange(links.stiff)
        own_rows = from_entries(stiff, circuit.numbering.count + stiff, 1.0, outputs.shape)
        self._add_products(own_rows, incidence, first)
        self._add_products(outputs, self._equations.link_currents - 2 * currents, first)
        self._add_products(self._outputs(), currents, first)
        self._add_products(outputs, currents, second)

    def add_emfs(self) -> None:
        circuit = self._circuit
        term = self._new(self._parameters.emf, is_exponential=False)
        row = circuit.numbering.count + circuit.emf_link
        column = circuit.unknowns + circuit.ports.count + circuit.emf_source
        is_on = self._equations.topology.source_on[circuit.emf_source]
        is_varied = np.diff(self._parameters.emf.indptr) > 0
        self.entries.append(TermEntries(row, column, -1.0 * (is_on & is_varied) + 0j, term))

    def add_shunts(self) -> None:
        term = self._new(self._parameters.shunt, is_exponential=False)
        ends = self._parameters.shunt_ends
        for a, b in np.ndindex(2, 2):
            value = np.full(len(term), 1 if a == b else -1, complex)
            self.entries.append(TermEntries(ends[a], ends[b], value, term))

    def _new(self, arguments: Sparse, is_exponential: bool) -> Ints:
        first = len(self.is_exponential)
        self.arguments.append(arguments.astype(complex))
        self.is_exponential += [is_exponential] * arguments.shape[0]
        return np.arange(first, len(self.is_exponential))

    def _add_products(self, outputs: Sparse, inputs: Sparse, term: Ints) -> None:
        self.entries.append(TermEntries.of_products(outputs.tocsr(), inputs.tocsr(), term))

    def _outputs(self) -> Sparse:
        """A row a link: the nodes and the conductors into which its current goes."""
        equations, shape = self._equations, (self._links.count, self._circuit.unknowns)
        incidence = placed(equations.incidence, 0, 0, shape)
        return hstack([incidence, adjoint(equations.conductor_shares)], "csr")

    def _varied_parts(self) -> tuple[Sparse, Sparse]:
        """The parts of the incidence, and of `_outputs`, that errors of ratio scale."""
        links, circuit, equations = self._links, self._circuit, self._equations
        gain = links.gain / np.append(equations.tap_ratio, 1)[links.tap_changer]
        node = np.array([links.head, links.tail])
        gain = gain * circuit.numbering.base_volts[node] * [[1], [-1]]
        is_varied = (self._parameters.ratio_of_span >= 0) & equations.topology.link_closed[
            links.span_link
        ]
        link = np.where(is_varied, links.span_link, -1)
        incidence = from_entries(link, node, gain, (links.count, circuit.unknowns))
        conductor = np.array([links.head_conductor, links.tail_conductor])
        shares = from_entries(link, conductor, gain, (links.count, circuit.conductors.count))
        return incidence, hstack([incidence, shares], "csr")
