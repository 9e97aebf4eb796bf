"""Capacitor banks, shunt or series."""

import math
from collections.abc import Iterator

from feederscope.network.branches import Capacitor, CapacitorStep
from feederscope.network.readers.opendss.connections import port_kv, ring, terminal
from feederscope.network.readers.opendss.parsed import Parsed, Record


def capacitors(parsed: Parsed) -> Iterator[Capacitor]:
    for record in parsed.enabled("capacitor"):
        yield _bank(record, parsed.frequency_hz)


def _bank(record: Record, frequency_hz: float) -> Capacitor:
    bus, nodes = terminal(record)
    if record["conn"]:
        ports, return_bus = ring(nodes, record["phases"]), None
    else:
        far = terminal(record, 1)
        ports = tuple(zip(nodes, far.nodes, strict=True))
        return_bus = far.bus if far.bus != bus and any(far.nodes) else None
    kv = port_kv(record["kv"], record["phases"], record["conn"])
    kvar_per_uf = 2 * math.pi * frequency_hz * kv**2 * len(ports) / 1e3
    steps = tuple(
        CapacitorStep(uf * kvar_per_uf, bool(state) and not record["open"], r_ohm, xl_ohm)
        for uf, state, r_ohm, xl_ohm in zip(
            record["cuf"], record["states"], record["r"], record["xl"], strict=True
        )
    )
    return Capacitor(record["name"], bus, ports, kv, steps, return_bus=return_bus)
