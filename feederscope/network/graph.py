"""The engineering model as a graph, for work that must cope with a model that cannot compile."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

from feederscope.network.branches import Capacitor, Line, Source, Transformer
from feederscope.network.model import Element, Network
from feederscope.network.wiring import GROUND, Terminal

Branch = Line | Transformer | Capacitor
Node = tuple[str, int]


def terminals_of(element: Element) -> tuple[Terminal, ...]:
    """The bus and the nodes of each end of an element."""
    match element:
        case Line():
            return element.terminals
        case Source(return_terminal=back):
            return (element.terminal, back) if back else (element.terminal,)
        case Transformer():
            return tuple(Terminal(w.bus, tuple(chain(*w.ports))) for w in element.windings)
        case Capacitor(return_bus=str(return_bus)):
            near, far = zip(*element.ports, strict=True)
            return Terminal(element.bus, near), Terminal(return_bus, far)
    return (Terminal(element.bus, tuple(chain(*element.ports))),)


def branches_of(network: Network) -> Iterator[tuple[Branch, str, str]]:
    """Each element that joins two different buses, with those buses."""
    branches: tuple[Branch, ...] = (*network.lines, *network.transformers, *network.capacitors)
    for branch in branches:
        first, *others = dict.fromkeys(terminal.bus for terminal in terminals_of(branch))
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
        for terminal in terminals_of(element):
            nodes[terminal.bus].update(node for node in terminal.nodes if node != GROUND)
    return dict(nodes)


def fed_nodes(network: Network, all_closed: bool = False) -> set[Node]:
    """The phase conductors that a source or a grid-forming DER reaches."""
    neighbours: dict[Node, list[Node]] = defaultdict(list)
    for branch in dict.fromkeys(branch for branch, _, _ in branches_of(network)):
        for coupled in _coupled_nodes(branch, all_closed):
            live = [node for node in coupled if node[1] != GROUND]
            for node in live:
                neighbours[node] += live
    feeds: list[Element] = [*network.sources, *(der for der in network.ders if der.grid_forming)]
    ends = (end for feed in feeds for end in terminals_of(feed))
    stack = [(end.bus, node) for end in ends for node in end.nodes if node != GROUND]
    fed = set(stack)
    while stack:
        reached = set(neighbours[stack.pop()]) - fed
        fed |= reached
        stack += reached
    return fed


def is_open(branch: Branch) -> bool:
    """Whether the model has any conductor of a branch open."""
    if isinstance(branch, Capacitor):
        return not any(step.closed for step in branch.steps)
    return bool(branch.open_at) if isinstance(branch, Line) else branch.is_open


def _coupled_nodes(branch: Branch, all_closed: bool) -> Iterator[list[Node]]:
    """The nodes that each conductor, or each unit of a transformer bank, joins."""
    if isinstance(branch, Line):
        opened = set() if all_closed else {conductor for _, conductor in branch.open_at}
    elif is_open(branch) and not all_closed:
        return
    else:
        opened = set()
    if isinstance(branch, Transformer):
        for ports in zip(*(winding.ports for winding in branch.windings), strict=False):
            coils = zip(branch.windings, ports, strict=True)
            yield [(winding.bus, node) for winding, port in coils for node in port if node <= 3]
        return
    near, far = terminals_of(branch)
    for conductor, nodes in enumerate(zip(near.nodes, far.nodes, strict=False)):
        if conductor not in opened:
            yield [(near.bus, nodes[0]), (far.bus, nodes[1])]
