"""Voltage bases, carried from the sources through the transformers' nominal ratios."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise

from feederscope.network.model.branches import Capacitor, Line, Source, Transformer, Winding
from feederscope.network.model.network import Network, once_per_network
from feederscope.network.model.wiring import Port

_Link = tuple[str, str, float]
"""Two buses, and the second one's base over the first one's."""


def voltage_bases(
    sources: Iterable[Source],
    lines: Iterable[Line],
    transformers: Iterable[Transformer],
    capacitors: Iterable[Capacitor] = (),
    otherwise: Mapping[str, float] | None = None,
) -> dict[str, float]:
    """Line-to-neutral kV of each bus that a source reaches, whatever the switches' states.

    The bases of `otherwise` are carried through the parts that no source reaches.
    """
    links = [*_line_links(lines)]
    links += [(bank.bus, bank.return_bus, 1.0) for bank in capacitors if bank.return_bus]
    links += [
        (first.bus, second.bus, line_to_neutral_kv(second) / line_to_neutral_kv(first))
        for transformer in transformers
        for first, second in pairwise(transformer.windings)
    ]
    fed = _spread({source.terminal.bus: source.kv for source in sources}, links)
    stray = {bus: kv for bus, kv in (otherwise or {}).items() if bus not in fed}
    return fed | _spread(stray, links) if stray else fed


@once_per_network
def supply_kv(network: Network) -> Mapping[str, float]:
    """The `voltage_bases` of a whole network."""
    return voltage_bases(network.sources, network.lines, network.transformers, network.capacitors)


def split_phase_buses(network: Network) -> set[str]:
    """The buses behind a centre-tapped winding, whose two legs are in antiphase."""
    centre_tapped = {
        first.bus: 1.0
        for transformer in network.transformers
        for first, second in pairwise(transformer.windings)
        if first.bus == second.bus and len(first.ports) == 1
    }
    return set(_spread(centre_tapped, _line_links(network.lines)))


def port_base_kv(port: Port, bus_base_kv: float, split_phase: bool = False) -> float:
    """The nominal voltage across two nodes of a bus."""
    if not (1 <= port[0] <= 3 and 1 <= port[1] <= 3):
        return bus_base_kv
    return bus_base_kv * (2.0 if split_phase else math.sqrt(3))


def misfit(kv: float, nominal_kv: float) -> float:
    """The larger of two voltages over the smaller."""
    return max(kv / nominal_kv, nominal_kv / kv) if kv > 0 else math.inf


def line_to_neutral_kv(winding: Winding) -> float:
    return winding.kv / port_base_kv(winding.ports[0], 1.0)


def _line_links(lines: Iterable[Line]) -> Iterator[_Link]:
    return ((line.terminals[0].bus, line.terminals[1].bus, 1.0) for line in lines)


def _spread(known: Mapping[str, float], links: Iterable[_Link]) -> dict[str, float]:
    if not known:
        return {}
    neighbours = defaultdict(list)
    for first, second, ratio in links:
        neighbours[first].append((second, ratio))
        neighbours[second].append((first, 1 / ratio))
    bases, queue = dict(known), deque(known)
    while queue:
        bus = queue.popleft()
        for neighbour, ratio in neighbours[bus]:
            if neighbour not in bases:
                bases[neighbour] = bases[bus] * ratio
                queue.append(neighbour)
    return bases
