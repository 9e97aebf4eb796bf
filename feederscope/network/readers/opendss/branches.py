"""Sources, lines, reactors and faults, from the engine's primitive admittance matrices.

The matrices carry its line constants, unit conversions and frequency corrections in full precision.
"""

import math
from collections.abc import Iterator

import numpy as np

from feederscope.network.branches import Line, Source
from feederscope.network.readers.opendss.connections import ring, terminal
from feederscope.network.readers.opendss.parsed import Parsed, Record
from feederscope.network.wiring import Terminal
from feederscope.numerics.arrays import Complexes

_KM = {"mi": 1.609344, "kft": 0.3048, "km": 1.0, "m": 1e-3, "ft": 3.048e-4, "in": 2.54e-5}
_KM |= {"cm": 1e-5, "mm": 1e-6}
_ROTATION = {"positive": -1, "negative": 1, "zero": 0}


def sources(parsed: Parsed) -> Iterator[Source]:
    for record in parsed.enabled("vsource"):
        phases, back = record["phases"], terminal(record, 1)
        chord = 2 * math.sin(math.pi / phases) if phases > 1 else 1.0
        yield Source(
            record["name"],
            terminal(record),
            kv=record["basekv"] / chord,
            z_ohm=_series_ohm(_admittance(record)),
            pu=record["pu"],
            angle_deg=record["angle"],
            phase_step_deg=_ROTATION[record["sequence"]] * 360 / phases if phases > 1 else -120.0,
            return_terminal=back if any(back.nodes) else None,
        )


def lines(parsed: Parsed) -> Iterator[Line]:
    controls = ("swtcontrol", "fuse", "recloser", "relay")
    switched = {record["switchedobj"] for kind in controls for record in parsed.records[kind]}
    buses = {name for name, _, _ in parsed.buses}
    for record in parsed.records["line"]:
        if "admittance" not in record:
            continue
        is_switch = bool(record["switch"]) or record["name"] in switched
        if record["enabled"] or is_switch or {terminal(record, i).bus for i in (0, 1)} <= buses:
            yield _line(record, is_switch)
    for record in parsed.enabled("reactor", "fault"):
        yield impedance(record, record["name"] in switched)


def _line(record: Record, is_switch: bool) -> Line:
    y, n = _admittance(record), record["conductors"]
    shunt = 2 * (y[:n, :n] + y[:n, n:])
    everywhere = [(end, conductor) for end in (0, 1) for conductor in range(n)]
    return Line(
        record["name"],
        (terminal(record, 0), terminal(record, 1)),
        z_ohm=_series_ohm(y),
        y_siemens=shunt if shunt.any() else None,
        length_km=record["length"] * _KM.get(record["units"], 0.0),
        rated_amps=record["normamps"] if record["normamps"] > 0 else None,
        is_switch=is_switch,
        open_at=frozenset(record["open"] if record["enabled"] else everywhere),
    )


def impedance(record: Record, is_switch: bool = False) -> Line:
    """An element that is a series impedance alone, between two terminals or in delta."""
    y, near = _admittance(record), terminal(record)
    if record.get("conn"):
        first, second = zip(*ring(near.nodes, record["phases"]), strict=True)
        ends = Terminal(near.bus, first), Terminal(near.bus, second)
        z_ohm = np.eye(len(first), dtype=complex) / -y[0, 1]
    else:
        ends, z_ohm = (near, terminal(record, 1)), _series_ohm(y)
    return Line(record["name"], ends, z_ohm, is_switch=is_switch, open_at=frozenset(record["open"]))


def _admittance(record: Record) -> Complexes:
    values = np.frombuffer(record["admittance"], complex)
    return values.reshape(math.isqrt(len(values)), -1).T


def _series_ohm(admittance: Complexes) -> Complexes:
    n = len(admittance) // 2
    return np.asarray(np.linalg.inv(-admittance[:n, n:]), complex)
