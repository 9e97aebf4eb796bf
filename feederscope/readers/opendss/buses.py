"""Buses and their voltage bases: OpenDSS's where it found one, and otherwise ours."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from feederscope.errors import listed
from feederscope.network.model.bases import port_base_kv, voltage_bases
from feederscope.network.model.network import Bus, Network
from feederscope.readers.opendss.parsed import Parsed

_OTHER_LEVEL = 1.2
"""A base further than this factor from the nominal voltage belongs to another level."""


def with_buses(parsed: Parsed, network: Network) -> Network:
    used = dict.fromkeys(chain.from_iterable(_connections(network, closed_only=False)))
    bases = _bases(parsed, network, used)
    places = {name: xy for name, _, xy in parsed.buses}
    fallback = max(bases.values(), default=1.0)
    names = (name for name in places | used if name in used)
    buses = (Bus(name, bases.get(name, fallback), places.get(name)) for name in names)
    return replace(network, buses=tuple(buses))


def _bases(parsed: Parsed, network: Network, used: Collection[str]) -> dict[str, float]:
    given, nominal = parsed.base_kv, nominal_bases(network)
    doubtful = {bus for bus, kv in given.items() if not _is_near(kv, nominal.get(bus))}
    if not doubtful and given.keys() >= {*used}:
        return given
    # OpenDSS gives a bus that is dead at no load the first base of its list, whatever its level.
    live = _spread({s.terminal.bus: 1.0 for s in network.sources}, _connections(network, True))
    bases = {bus: kv for bus, kv in given.items() if bus in live or bus not in doubtful}
    lines = [[end.bus for end in line.terminals] for line in network.lines]
    bases = nominal | _spread(bases, lines)
    if missing := [bus for bus in used if bus not in given and (bus in live or not given)]:
        parsed.notes.append(f"{listed(missing)}: no voltage base is set, so it is the nominal one")
    if misfits := [b for b in used if b in nominal and not _is_near(bases[b], nominal[b])]:
        parsed.notes.append(
            f"{listed(misfits)}: the script's voltage base is not the nominal voltage; "
            "voltages.csv keeps that base, and limits apply to the nominal voltage"
        )
    return bases


def nominal_bases(network: Network) -> dict[str, float]:
    """From the sources; in a part that none reaches, from the rating of a device there."""
    rated = {
        device.bus: device.kv / port_base_kv(device.ports[0], 1.0) for device in network.devices()
    }
    branches = (network.lines, network.transformers, network.capacitors)
    return voltage_bases(network.sources, *branches, otherwise=rated)


def _is_near(kv: float, nominal_kv: float | None) -> bool:
    return nominal_kv is None or 1 / _OTHER_LEVEL < kv / nominal_kv < _OTHER_LEVEL


def _connections(network: Network, closed_only: bool) -> Iterator[list[str]]:
    """The buses of each element."""
    for source in network.sources:
        yield [end.bus for end in (source.terminal, source.return_terminal) if end]
    for line in network.lines:
        if not closed_only or len({k for _, k in line.open_at}) < len(line.z_ohm):
            yield [end.bus for end in line.terminals]
    for unit in network.transformers:
        if not (closed_only and unit.is_open):
            yield [winding.bus for winding in unit.windings]
    for bank in network.capacitors:
        yield [bank.bus, bank.return_bus or bank.bus]
    yield from ([device.bus] for device in network.devices())


def _spread(known: dict[str, float], groups: Iterable[Sequence[str]]) -> dict[str, float]:
    """Pass values on to the buses that have none, from their nearest neighbour in a group."""
    neighbours: dict[str, list[str]] = defaultdict(list)
    for group in groups:
        for bus in group:
            neighbours[bus] += group
    values, queue = dict(known), list(known)
    for bus in queue:
        for other in neighbours[bus]:
            if other not in values:
                values[other] = values[bus]
                queue.append(other)
    return values
