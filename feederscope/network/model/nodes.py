"""Numbering of nodes, and of the ends by which elements reach them."""

from functools import lru_cache
from itertools import chain
from types import UnionType

import numpy as np

from feederscope.errors import InputError, unknown
from feederscope.network.model.branches import Capacitor, Line, Source, Transformer
from feederscope.network.model.network import Element, Network, once_per_network
from feederscope.network.model.wiring import GROUND, Port, Terminal, phase_name
from feederscope.numerics.arrays import Bools, Floats, Ints, owners_of, starts_of

BASE_KVA = 100.0
"""The power base of one phase. Each node's voltage base is its bus's, line to neutral."""

EARTH = -1
"""The index of ground. Arrays that are read with it end in one extra entry."""


def terminals(element: Element) -> tuple[Terminal, ...]:
    """Each terminal of an element. One with ports has their first nodes, and then their second."""
    if isinstance(element, Line):
        return element.terminals
    if isinstance(element, Transformer):
        return tuple([Terminal(winding.bus, _nodes(winding.ports)) for winding in element.windings])
    if isinstance(element, Source):
        back = element.return_terminal
        return (element.terminal, back) if back else (element.terminal,)
    if isinstance(element, Capacitor) and element.return_bus is not None:
        near, far = zip(*element.ports, strict=True)
        return Terminal(element.bus, near), Terminal(element.return_bus, far)
    return (Terminal(element.bus, _nodes(element.ports)),)


@lru_cache(4096)
def _nodes(ports: tuple[Port, ...]) -> tuple[int, ...]:
    return (*(port[0] for port in ports), *(port[1] for port in ports))


class Ends:
    """The `terminals` of all elements as arrays, with an entry for each node that they list.

    It takes any model, even one that cannot be compiled. Get it from `ends_of`.
    """

    def __init__(self, network: Network) -> None:
        self.elements = list(network.elements())
        by_element = [*map(terminals, self.elements)]
        buses = [terminal.bus for each in by_element for terminal in each]
        numbers = [terminal.nodes for each in by_element for terminal in each]
        known = dict.fromkeys([bus.name for bus in network.buses])
        self.known_buses = len(known)
        self.bus_names = [*(known | dict.fromkeys(buses))]
        """The network's buses, and then any unknown ones that its elements name."""
        self.bus_index = {name: k for k, name in enumerate(self.bus_names)}

        self.terminal_starts = starts_of([*map(len, by_element)])
        """Each element's first terminal, among all terminals."""
        self.terminal_element = owners_of(self.terminal_starts)
        self.terminal_bus: Ints = np.array([self.bus_index[bus] for bus in buses], np.int64)
        self.starts = starts_of([*map(len, numbers)])
        """Each terminal's first end."""
        self.first: Ints = self.starts[self.terminal_starts]
        """Each element's first end."""

        self.among_terminals = owners_of(self.starts)
        self.element: Ints = self.terminal_element[self.among_terminals]
        self.terminal: Ints = self.among_terminals - self.terminal_starts[self.element]
        """Counted from 0 within its element."""
        self.bus: Ints = self.terminal_bus[self.among_terminals]
        self.number: Ints = np.fromiter(chain.from_iterable(numbers), np.int64)
        self._types = [*map(type, self.elements)]

    def is_of(self, kind: type | UnionType) -> Bools:
        """Whether each end belongs to an element of this class."""
        fits = {each: issubclass(each, kind) for each in set(self._types)}
        return np.array([fits[each] for each in self._types], bool)[self.element]

    def label_nodes(self, bus: Ints) -> Ints:
        """A label for each end's node, counted from 0 in the order of `bus` and then of number."""
        numbers, rank = np.unique(self.number, return_inverse=True)
        return np.unique(bus * len(numbers) + rank, return_inverse=True)[1]


@once_per_network
def ends_of(network: Network) -> Ends:
    return Ends(network)


class Nodes:
    """Every conductor of every bus, bus by bus, with those of hidden buses last."""

    def __init__(self, network: Network) -> None:
        self.buses = sorted(network.buses, key=lambda bus: bus.hidden)
        self.bus_index = {bus.name: k for k, bus in enumerate(self.buses)}
        self.ends = ends = ends_of(network)
        self.terminal_bus = self._buses_of_terminals()
        """The bus at each terminal of `ends`."""
        bus, is_node = self.terminal_bus[ends.among_terminals], ends.number != GROUND
        labels = ends.label_nodes(bus)[is_node]
        _, first, node = np.unique(labels, return_index=True, return_inverse=True)
        self.of_end: Ints = np.full(len(bus) + 1, EARTH)
        """The node at each of `ends`, and last ground for no end."""
        self.of_end[:-1][is_node] = node

        self.count = len(first)
        self.bus: Ints = bus[is_node][first]
        self.number: Ints = ends.number[is_node][first]
        self.bus_starts: Ints = np.searchsorted(self.bus, np.arange(len(self.buses) + 1))
        self.bus_base_volts: Floats = 1e3 * np.array([bus.base_kv for bus in self.buses], float)
        self.base_volts: Floats = self.bus_base_volts[self.bus]
        self.visible = int(self.bus_starts[sum(not bus.hidden for bus in self.buses)])

        numbers = self.number.tolist()
        letters = {number: phase_name(number) for number in set(numbers)}
        self.bus_name = np.array([bus.name for bus in self.buses], object)[self.bus]
        self.phase_name = np.array([letters[number] for number in numbers], object)
        self.names: list[tuple[str, str]] = [*zip(self.bus_name, self.phase_name, strict=True)]
        self.index = {pair: k for k, pair in enumerate(zip(self.bus_name, numbers, strict=True))}
        if unbased := dict.fromkeys(self.bus_name[~(self.base_volts > 0)]):
            raise InputError(*(f"bus.{name}: it has no base voltage" for name in unbased))

    def find(self, bus: str, number: int) -> int:
        return EARTH if number == GROUND else self.index[bus, number]

    def of_bus(self, bus: str) -> range:
        k = self.bus_index[bus]
        return range(self.bus_starts[k], self.bus_starts[k + 1])

    def _buses_of_terminals(self) -> Ints:
        ends = self.ends
        if len(ends.bus_names) > ends.known_buses:
            terminal = np.argmax(ends.terminal_bus == ends.known_buses)
            error = unknown("bus", ends.bus_names[ends.known_buses], self.bus_index)
            raise error.at(ends.elements[ends.terminal_element[terminal]].name)
        index = np.array([self.bus_index[name] for name in ends.bus_names], np.int64)
        return index[ends.terminal_bus]


def reported_name(element: Element) -> str:
    return element.part_of if isinstance(element, Line) and element.part_of else element.name
