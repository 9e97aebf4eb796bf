"""Sources, lines, reactors and faults, from the engine's primitive admittance matrices.

The matrices carry its line constants, unit conversions and frequency corrections in full precision.
"""

import math
from collections.abc import Iterator

import numpy as np

from feederscope.network.branches import Line, Source
from feederscope.network.readers.opendss.connections import ring, terminal
from feederscope.network.readers.opendss.parsed import Parsed, Record, open_terminals
from feederscope.network.readers.opendss.shapes import shape_name
from feederscope.network.wiring import Terminal
from feederscope.numerics.arrays import Complexes

_KM = {"mi": 1.609344, "kft": 0.3048, "km": 1.0, "m": 1e-3, "ft": 3.048e-4, "in": 2.54e-5}
_KM |= {"cm": 1e-5, "mm": 1e-6}
_ROTATION = {"positive": -1, "negative": 1, "zero": 0}


def sources(parsed: Parsed) -> Iterator[Source]:
    for record in parsed.connected("vsource"):
        if record["frequency"] != parsed.frequency_hz:
            hz = f"{record['frequency']:g} Hz, in a circuit of {parsed.frequency_hz:g} Hz"
            parsed.refuse(record, f"it runs at {hz}; start with Set DefaultBaseFrequency")
        if shape_name(parsed, record):
            parsed.remark(record, "a time series keeps its voltage fixed, and ignores its shape")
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
    """A disabled line is an open one, unless it is no switch and leads nowhere."""
    buses = {name for name, _, _ in parsed.buses}
    for record in parsed.records["line"]:
        if (
            record["enabled"]
            or record["switch"]
            or {terminal(record, k).bus for k in (0, 1)} <= buses
        ):
            yield _line(parsed, record)
        else:
            parsed.remark(record, "disabled, so left out")
    for record in parsed.enabled("fault"):
        parsed.remark(record, "the fault is on, as in OpenDSS's snapshot")
    for record in parsed.enabled("reactor", "fault"):
        if len(record["buses"]) == 1 and record["open"] and not open_terminals(record):
            parsed.refuse(record, "only some conductors of this delta are open")
        yield impedance(record)


def _line(parsed: Parsed, record: Record) -> Line:
    y, n = _admittance(record), record["conductors"]
    shunt = 2 * (y[:n, :n] + y[:n, n:])
    everywhere = [(end, conductor) for end in (0, 1) for conductor in range(n)]
    units = record["units"]
    if units == "none" and record["linecode"]:
        units = parsed.named(f"linecode.{record['linecode']}")["units"]
    return Line(
        record["name"],
        (terminal(record, 0), terminal(record, 1)),
        z_ohm=_series_ohm(y),
        y_siemens=shunt if shunt.any() else None,
        length_km=record["length"] * _KM.get(units, 0.0),
        rated_amps=record["normamps"] if record["normamps"] > 0 else None,
        is_switch=bool(record["switch"]),
        open_at=frozenset(record["open"] if record["enabled"] else everywhere),
    )


def impedance(record: Record) -> Line:
    """An element that is a series impedance alone, between two terminals or in delta."""
    y, near, opened = _admittance(record), terminal(record), record["open"]
    if len(record["buses"]) == 1:
        first, second = zip(*ring(near.nodes, record["phases"]), strict=True)
        ends = Terminal(near.bus, first), Terminal(near.bus, second)
        z_ohm = np.eye(len(first), dtype=complex) / -y[0, 1]
        opened = [(0, k) for k in range(len(first))] if opened else []
    else:
        ends, z_ohm = (near, terminal(record, 1)), _series_ohm(y)
    return Line(
        record["name"],
        ends,
        z_ohm,
        # Unless the script gives it, a reactor's rating is that of a default 100 kvar.
        rated_amps=record.get("normamps") or None
        if "normamps" in record.get("given", ())
        else None,
        is_switch=bool(record.get("switch")),
        open_at=frozenset(opened),
    )


def _admittance(record: Record) -> Complexes:
    values = np.frombuffer(record["admittance"], complex)
    return values.reshape(math.isqrt(len(values)), -1).T


def _series_ohm(admittance: Complexes) -> Complexes:
    n = len(admittance) // 2
    return np.asarray(np.linalg.inv(-admittance[:n, n:]), complex)
