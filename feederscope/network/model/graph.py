"""The engineering model as a graph, for work that must cope with a model that cannot compile."""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping

import numpy as np

from feederscope.network.model.branches import Capacitor, Line, Source, Transformer
from feederscope.network.model.generation import Der
from feederscope.network.model.network import Element, Network, once_per_network
from feederscope.network.model.nodes import Ends, ends_of, terminals
from feederscope.network.model.wiring import GROUND, NEUTRAL
from feederscope.numerics.arrays import Bools, Ints, starts_of
from feederscope.numerics.graphs import components

Branch = Line | Transformer | Capacitor
Node = tuple[str, int]


def branches_of(network: Network) -> Iterator[tuple[Branch, str, str]]:
    """Each element that joins two different buses, with those buses."""
    branches: tuple[Branch, ...] = (*network.lines, *network.transformers, *network.capacitors)
    for branch in branches:
        first, *others = dict.fromkeys(terminal.bus for terminal in terminals(branch))
        yield from ((branch, first, other) for other in others)


def wired_nodes(network: Network) -> dict[str, set[int]]:
    """The nodes of each bus on which a source, line or transformer ends."""
    nodes: dict[str, set[int]] = defaultdict(set)
    series = (bank for bank in network.capacitors if bank.return_bus)
    elements: tuple[Element, ...] = (
        *network.sources,
        *network.lines,
        *network.transformers,
        *series,
    )
    for element in elements:
        for terminal in terminals(element):
            nodes[terminal.bus].update(node for node in terminal.nodes if node != GROUND)
    return dict(nodes)


def fed_nodes(network: Network, all_closed: bool = False) -> set[Node]:
    """The phase conductors that a source or a grid-forming DER reaches."""
    ends, is_fed = ends_of(network), fed_ends(network, all_closed)
    buses = [ends.bus_names[k] for k in ends.bus[is_fed].tolist()]
    return set(zip(buses, ends.number[is_fed].tolist(), strict=True))


def fed_ends(network: Network, all_closed: bool = False) -> Bools:
    """Whether each of `ends_of(network)` is on one of the `fed_nodes`."""
    ends = ends_of(network)
    coupling, node, is_feed = _couplings(network)
    if not all_closed:
        coupling = np.where(np.isin(coupling, _open_couplings(ends)), -1, coupling)
    count = len(node)
    part = components(np.where(coupling < 0, -1, count + coupling), node, 2 * count)[node]
    return np.isin(part, part[is_feed])


@once_per_network
def _couplings(network: Network) -> tuple[Ints, Ints, Bools]:
    """For each end: what joins it to other nodes or -1, its node, and whether a source is there.

    Each conductor of a line, and each unit of a transformer bank, is one coupling. It is numbered
    by its first end.
    """
    ends = ends_of(network)
    terminal, is_wound = ends.among_terminals, ends.is_of(Transformer)
    width = np.diff(ends.starts)[terminal] // np.where(is_wound, 2, 1)
    position = (np.arange(len(terminal)) - ends.starts[terminal]) % width
    least_width = np.full(len(ends.elements), len(terminal))
    np.minimum.at(least_width, ends.element, width)
    is_branch = np.zeros(len(ends.elements), bool)
    is_branch[_bus_pairs(ends)[0]] = True
    is_live = ends.number != GROUND
    couples = is_branch[ends.element] & (position < least_width[ends.element])
    couples &= is_live & ~(is_wound & (ends.number >= NEUTRAL))
    is_feed = np.array([_is_feed(element) for element in ends.elements], bool)[ends.element]
    coupling = np.where(couples, ends.first[ends.element] + position, -1)
    return coupling, ends.label_nodes(ends.bus), is_feed & is_live


def _is_feed(element: Element) -> bool:
    return isinstance(element, Source) or (isinstance(element, Der) and element.grid_forming)


def _open_couplings(ends: Ends) -> list[int]:
    opened: list[int] = []
    for k, element in enumerate(ends.elements):
        if is_open(element):
            own = range(ends.first[k], ends.first[k + 1])
            poles = {pole for _, pole in element.open_at} if isinstance(element, Line) else None
            opened += [end for end in own if poles is None or end - own.start in poles]
    return opened


def _bus_pairs(ends: Ends) -> tuple[Ints, Ints, Ints]:
    """As `branches_of`, by index: each branch, its first bus, and another of its buses."""
    element = ends.terminal_element
    first = ends.terminal_bus[ends.terminal_starts[element]]
    is_source = np.zeros(len(ends.elements), bool)
    is_source[ends.element[ends.is_of(Source)]] = True
    joins = (ends.terminal_bus != first) & ~is_source[element]
    return element[joins], first[joins], ends.terminal_bus[joins]


def is_open(element: Element) -> bool:
    """Whether the model has any conductor of a branch open."""
    if isinstance(element, Line):
        return bool(element.open_at)
    if isinstance(element, Capacitor):
        return not any(step.closed for step in element.steps)
    return isinstance(element, Transformer) and element.is_open


def neighbours_of(network: Network) -> dict[str, list[tuple[str, Branch]]]:
    """Each bus's neighbours, with the branch to each, whatever its state."""
    neighbours: dict[str, list[tuple[str, Branch]]] = {bus.name: [] for bus in network.buses}
    for branch, near, far in branches_of(network):
        if near in neighbours and far in neighbours:
            neighbours[near].append((far, branch))
            neighbours[far].append((near, branch))
    return neighbours


@once_per_network
def spanning_forest(network: Network) -> Mapping[str, str | None]:
    """Each bus's parent, parents first. Trees grow from the sources, by closed branches first."""
    ends = ends_of(network)
    names, (starts, edges) = ends.bus_names, _adjacency(ends)
    known = range(ends.known_buses)
    sources = [ends.bus_index[source.terminal.bus] for source in network.sources]
    parents: dict[int, str | None] = {}

    def grow(roots: list[int]) -> None:
        closed: deque[tuple[int, str | None]] = deque((root, None) for root in roots)
        opened: deque[tuple[int, str | None]] = deque()
        while closed or opened:
            bus, parent = (closed or opened).popleft()
            if bus not in parents:
                parents[bus] = parent
                for neighbour, has_gap in edges[starts[bus] : starts[bus + 1]]:
                    if neighbour not in parents:
                        (opened if has_gap else closed).append((neighbour, names[bus]))

    grow([bus for bus in sources if bus in known])
    for bus in known:
        if bus not in parents:
            grow([bus])
    return {names[bus]: parent for bus, parent in parents.items()}


def _adjacency(ends: Ends) -> tuple[list[int], list[tuple[int, bool]]]:
    """Where each known bus's edges start, and each edge's other bus and whether it is open."""
    branch, near, far = _bus_pairs(ends)
    has_gap = np.array([is_open(ends.elements[k]) for k in branch.tolist()], bool)
    is_known = np.maximum(near, far) < ends.known_buses
    pairs = np.stack([near, far], axis=1)[is_known]
    order = np.argsort(pairs.ravel(), kind="stable")
    other, is_broken = pairs[:, ::-1].ravel()[order], has_gap[is_known][order // 2]
    starts = starts_of(np.bincount(pairs.ravel(), minlength=ends.known_buses))
    return starts.tolist(), [*zip(other.tolist(), is_broken.tolist(), strict=True)]


def bus_distances(network: Network) -> tuple[dict[str, float], str]:
    """From each bus's source, and the unit: km, or branches where the model has no lengths."""
    neighbours, has_lengths = neighbours_of(network), any(x.length_km for x in network.lines)
    far: dict[str, float] = {}
    for bus, parent in spanning_forest(network).items():
        lines = [b for other, b in neighbours[bus] if other == parent and isinstance(b, Line)]
        km = min((line.length_km for line in lines), default=0.0)
        far[bus] = 0.0 if parent is None else far[parent] + (km if has_lengths else 1)
    return far, "km" if has_lengths else "branches"
