"""A network's nodes, links and ports as arrays, and the way from a name to its place in them."""

from collections import Counter
from functools import cached_property

import numpy as np

from feederscope.errors import InputError, unknown
from feederscope.network.compiled.conductors import Conductors
from feederscope.network.compiled.links import Role
from feederscope.network.compiled.ports import Ports
from feederscope.network.compiled.stamps import Stamper
from feederscope.network.model import prime_movers
from feederscope.network.model.branches import Line
from feederscope.network.model.network import Element, Network
from feederscope.network.model.nodes import Nodes, terminals
from feederscope.network.model.nominal import nominal_pu
from feederscope.network.model.wiring import node_number
from feederscope.numerics.arrays import Floats, Ints, owners_of, starts_of


class CircuitArrays:
    """The part of a `Circuit` that no switch state, tap or power changes."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.elements = list(network.elements())
        self._by_name = {element.name: element for element in self.elements}
        self._check_names()
        self.numbering = Nodes(network)
        self.nodes = self.numbering.names[: self.numbering.visible]
        """The (bus, phase) of each node that results report."""
        self.base_volts = self.numbering.base_volts[: self.numbering.visible]
        self.conductors = Conductors(self.numbering)
        self.ports = Ports(network, self.numbering, self.conductors)
        self.available_kw = prime_movers.Availability(network.ders)
        self.switches = [line for line in network.lines if line.is_switch and not line.part_of]
        self.der_index = {der.name: k for k, der in enumerate(network.ders)}

        stamper = Stamper(self.numbering)
        self.links = stamper.builder.build(self.numbering, self.conductors)
        self.unknowns = self.numbering.count + self.links.stiff
        self.port_incidence = self.ports.incidence(self.unknowns)
        self._closed = np.array(stamper.closed)
        self.contacts = dict(stamper.contacts)
        ends = stamper.contact_end
        self.contact_ends = np.stack([self.numbering.of_end[ends], self.conductors.of_end[ends]], 1)
        """The node and conductor at each contact of a line with charging."""
        self._index_sources(stamper)
        self._index_taps(stamper)
        fixed = [(load.fixed_kw, load.fixed_kvar) for load in network.loads for _ in load.ports]
        self.load_fixed = np.array(fixed, bool).reshape(-1, 2).T.copy()

    @cached_property
    def nominal_pu(self) -> Floats:
        """Each node's nominal voltage over its bus's base; hidden nodes are last."""
        return nominal_pu(self.network, self.numbering)

    @cached_property
    def _spans(self) -> tuple[Ints, Ints, dict[str, int]]:
        owner = self.links.element[self.links.span_link]
        starts = starts_of(np.bincount(owner, minlength=len(self.elements)))
        index = {element.name: k for k, element in enumerate(self.elements)}
        return np.argsort(owner, kind="stable"), starts, index

    def spans_of(self, name: str) -> Ints:
        order, starts, index = self._spans
        return order[starts[index[name]] : starts[index[name] + 1]]

    def element(self, name: str) -> Element:
        try:
            return self._by_name[self.network.canonical_name(name).lower()]
        except KeyError:
            raise unknown("element", name, self.names()) from None

    def names(self) -> list[str]:
        """The name of every element and bus that a user can address."""
        buses = [f"bus.{bus.name}" for bus in self.network.buses if not bus.hidden]
        return buses + [e.name for e in self.elements if not (isinstance(e, Line) and e.part_of)]

    def contacts_of(self, element: Element, phase: str = "") -> Ints:
        """A row for each conductor or step, with the contacts that it needs closed."""
        if element.name not in self.contacts:
            raise InputError(f"{element.name} has no status")
        contacts = np.array(self.contacts[element.name])
        if not isinstance(element, Line):
            return contacts[:, None]
        numbers = np.array(element.terminals[0].nodes)
        rows = contacts.reshape(-1, len(numbers), 2).transpose(1, 0, 2).reshape(len(numbers), -1)
        if phase in ("", "total"):
            return rows
        if node_number(phase) not in numbers:
            raise InputError(f"{element.name} has no phase {phase}")
        chosen: Ints = rows[numbers == node_number(phase)]
        return chosen

    def tap_of(self, name: str) -> int:
        found = self.element(name).name
        if found not in self._tap_index:
            raise InputError(f"{found} has no tap changer")
        return self._tap_index[found]

    def _check_names(self) -> None:
        names = [e.name for e in self.elements] + [f"bus.{b.name}" for b in self.network.buses]
        problems = [
            f"{name}: the name is used {n} times" for name, n in Counter(names).items() if n > 1
        ]
        if not self.network.sources and not any(der.grid_forming for der in self.network.ders):
            problems.append(f"{self.network.name}: the network has no source")
        if problems:
            raise InputError(*problems)

    def _index_sources(self, stamper: Stamper) -> None:
        self.emf_owners = stamper.emf_owners
        """The sources, then the grid-forming DERs."""
        self.emf_link: Ints = np.flatnonzero(self.links.role == Role.SOURCE)
        self.emf_source = owners_of(starts_of([len(emf) for emf in stamper.emf_pu]))
        self.emf_pu = np.concatenate(stamper.emf_pu)
        ends = [terminals(owner)[0] for owner in self.emf_owners]
        self.source_node: Ints = np.array([self.numbering.find(bus, max(n)) for bus, n in ends])

    def _index_taps(self, stamper: Stamper) -> None:
        self.regulators = stamper.regulators
        self._tap_index = {unit.name: k for k, unit in enumerate(self.regulators)}
        self._changers = [unit.tap_changer for unit in self.regulators if unit.tap_changer]
        self.tap_step = np.array([changer.step for changer in self._changers], float)
        self.tap_neutral = np.array([changer.neutral_ratio for changer in self._changers], float)
        ranges = [(changer.lowest, changer.highest) for changer in self._changers]
        self.tap_range = np.array(ranges, float).reshape(-1, 2)
