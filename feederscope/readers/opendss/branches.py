"""Sources, lines, reactors and faults, from the engine's primitive admittance matrices.

The matrices carry its line constants, unit conversions and frequency corrections in full precision.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from feederscope.network.model.branches import ImpedanceTable, Line, Source
from feederscope.network.model.spectra import HIGHEST_ORDER
from feederscope.network.model.wiring import Terminal
from feederscope.numerics.arrays import Complexes, Floats
from feederscope.readers.opendss.connections import ring, terminal
from feederscope.readers.opendss.curves import curve
from feederscope.readers.opendss.parsed import Parsed, Record, open_terminals
from feederscope.readers.opendss.shapes import shape_name

_KM = {"mi": 1.609344, "kft": 0.3048, "km": 1.0, "m": 1e-3, "ft": 3.048e-4, "in": 2.54e-5}
_KM |= {"cm": 1e-5, "mm": 1e-6}
MAX_IMPEDANCE_SPREAD = 1e8
"""Between the modes of one element. Beyond it, rounding would spoil the smaller impedances."""
_DEFAULT_AMPS = 400.0
ROTATION = {"positive": -1, "negative": 1, "zero": 0}
_REACTOR_ORDERS = np.arange(0.5, HIGHEST_ORDER + 0.5, 0.5)
_REACTOR_FORMS = dict.fromkeys(("kvar", "x", "z", "lmh"), "scalar")
_REACTOR_FORMS |= {"rmatrix": "matrix", "xmatrix": "matrix", "z1": "sequence"}

_PiSection = tuple[Complexes, Complexes | None, complex]
"""A line's `z_ohm`, `y_siemens` and `earth_return_ohm`."""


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
            z_ohm=_series_ohm(primitive(record["admittance"])),
            pu=record["pu"],
            angle_deg=record["angle"],
            phase_step_deg=ROTATION[record["sequence"]] * 360 / phases if phases > 1 else -120.0,
            return_terminal=back if any(back.nodes) else None,
            z_by_order=_source_table(record),
        )


def lines(parsed: Parsed) -> Iterator[Line]:
    """A disabled line is an open one, unless it is no switch and leads nowhere."""
    buses = {name for name, _, _ in parsed.buses}
    kept = []
    for record in parsed.records["line"]:
        if (
            record["enabled"]
            or record["switch"]
            or {terminal(record, k).bus for k in (0, 1)} <= buses
        ):
            kept.append(record)
        else:
            parsed.remark(record, "disabled, so left out")
    constants = _pi_sections(kept)
    yield from (_line(parsed, record, *constants[record["name"]]) for record in kept)
    faults = [record for record in parsed.enabled("fault") if _is_on(parsed, record)]
    for record in (*parsed.enabled("reactor"), *faults):
        if len(record["buses"]) == 1 and record["open"] and not open_terminals(record):
            parsed.refuse(record, "only some conductors of this delta are open")
        yield _with_reactor_table(parsed, record, impedance(record))


def _is_on(parsed: Parsed, fault: Record) -> bool:
    is_on = bool(primitive(fault["admittance"]).any())
    state = "the fault is on" if is_on else "the fault is left out until its OnTime"
    parsed.remark(fault, f"{state}, as in OpenDSS's snapshot")
    return is_on


def _pi_sections(records: list[Record]) -> dict[str, _PiSection]:
    """The constants of each line. Those with as many conductors are worked out together."""
    by_size = defaultdict(list)
    for record in records:
        by_size[record["conductors"]].append(record)
    found: dict[str, _PiSection] = {}
    for n, alike in by_size.items():
        y = primitives([record["admittance"] for record in alike])
        z_ohm, shunts = _series_ohm(y), 2 * (y[:, :n, :n] + y[:, :n, n:])
        has_shunt = np.count_nonzero(shunts, axis=(1, 2))
        y_siemens = [shunt if has else None for shunt, has in zip(shunts, has_shunt, strict=True)]
        sections = zip(z_ohm, y_siemens, _earth_return_ohm(alike, z_ohm).tolist(), strict=True)
        found.update(zip([record["name"] for record in alike], sections, strict=True))
    return found


def _line(
    parsed: Parsed,
    record: Record,
    z_ohm: Complexes,
    y_siemens: Complexes | None,
    earth_ohm: complex,
) -> Line:
    units, has_geometry = record["units"], len(record["by_order"]) > 1
    if units == "none" and record["linecode"]:
        units = parsed.named(f"linecode.{record['linecode']}")["units"]
    opened = record["open"] if record["enabled"] else product((0, 1), range(len(z_ohm)))
    return Line(
        record["name"],
        (terminal(record, 0), terminal(record, 1)),
        z_ohm=z_ohm,
        y_siemens=y_siemens,
        length_km=record["length"] * _KM.get(units, 0.0),
        rated_amps=_rated_amps(parsed, record),
        is_switch=bool(record["switch"]),
        open_at=frozenset(opened),
        earth_return_ohm=0j if has_geometry else earth_ohm,
        z_by_order=_geometry_table(record, z_ohm) if has_geometry else None,
    )


def _rated_amps(parsed: Parsed, record: Record) -> float | None:
    """NormAmps, unless it is the default that OpenDSS gives every line and line code."""
    amps: float = record["normamps"]
    given = record["given"]
    if record["linecode"] and "emergamps" in given:
        # A line code sets NormAmps and then EmergAmps, as if the script had.
        code = parsed.named(f"linecode.{record['linecode']}")
        given = [*code["given"], *given[given.index("emergamps") :]]
    is_given = record["geometry"] or record["spacing"] or "normamps" in given
    return amps if amps > 0 and (is_given or amps != _DEFAULT_AMPS) else None


def impedance(record: Record) -> Line:
    """An element that is a series impedance alone, between two terminals or in delta."""
    y, near, opened = primitive(record["admittance"]), terminal(record), record["open"]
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


def _earth_return_ohm(records: list[Record], z_ohm: Complexes) -> Complexes:
    """From what a harmonic adds to `R + j h X`, since Rg and Xg are in no definite unit."""
    orders, admittances = zip(*(record["by_order"][0] for record in records), strict=True)
    order, first = np.array(orders), z_ohm[:, 0, 0]
    gained = _series_ohm(primitives(admittances))[:, 0, 0] - (first.real + 1j * order * first.imag)
    earth_ohm: Complexes = gained.real / (order - 1) - 1j * (gained.imag / (order * np.log(order)))
    return earth_ohm


def _geometry_table(record: Record, z_ohm: Complexes) -> ImpedanceTable:
    orders, admittances = zip(*record["by_order"], strict=True)
    harmonic_ohm = _series_ohm(primitives(admittances))
    return ImpedanceTable((1.0, *orders), np.concatenate([[z_ohm], harmonic_ohm]))


def _source_table(record: Record) -> ImpedanceTable:
    """With Model=Ideal, a source shows its impedance to harmonics alone."""
    ((order, admittance),) = record["by_order"]
    z_ohm = _series_ohm(primitive(admittance))
    return ImpedanceTable((1.0, order), np.array([z_ohm.real + 1j * z_ohm.imag / order, z_ohm]))


def _with_reactor_table(parsed: Parsed, record: Record, line: Line) -> Line:
    """For a reactor that is more than R and L in series."""
    orders = _REACTOR_ORDERS
    hz = orders * parsed.frequency_hz
    sizes = [key for key in record.get("given", ()) if key in _REACTOR_FORMS]
    form = _REACTOR_FORMS[sizes[-1]] if sizes else "scalar"
    if form == "matrix" and record["parallel"]:
        y = np.linalg.inv(line.z_ohm)
        z_ohm = np.linalg.inv(y.real + 1j * y.imag / orders[:, None, None])
    elif form == "scalar" and any(map(record.get, ("rp", "rcurve", "lcurve"))):
        r_factor, l_factor = (_factor(parsed, record[key], hz) for key in ("rcurve", "lcurve"))
        series_ohm = record["r"] * r_factor + 1j * record["x"] * l_factor * hz / record["basefreq"]
        each_ohm = 1 / (1 / series_ohm + (1 / record["rp"] if record["rp"] else 0))
        z_ohm = each_ohm[:, None, None] * np.eye(len(line.z_ohm))
    else:
        return line
    return replace(line, z_by_order=ImpedanceTable(tuple(orders.tolist()), z_ohm))


def _factor(parsed: Parsed, curve_name: str, hz: Floats) -> Floats:
    points = curve(parsed, curve_name, hz[0], hz[-1]) if curve_name else ((0.0, 1.0),)
    x, y = np.array(points, float).T
    factor: Floats = np.interp(hz, x, y)
    return factor


def primitives(by_columns: Sequence[bytes]) -> Complexes:
    """Admittance matrices of one size, as the engine gives them."""
    values = np.frombuffer(b"".join(by_columns), complex).reshape(len(by_columns), -1)
    return values.reshape(len(values), math.isqrt(values.shape[1]), -1).transpose(0, 2, 1)


def primitive(by_columns: bytes) -> Complexes:
    matrix: Complexes = primitives([by_columns])[0]
    return matrix


def _series_ohm(admittance: Complexes) -> Complexes:
    n = admittance.shape[-1] // 2
    return impedance_of(-admittance[..., :n, n:])


def impedance_of(y: Complexes) -> Complexes:
    """The inverse of a matrix, or of each in a stack.

    A mode that carries nothing, as in an ungrounded source, becomes large.
    """
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        z_ohm = np.asarray(1 / y if y.shape[-1] == 1 else np.linalg.inv(y), complex)
        spread = abs(z_ohm).max(axis=(-2, -1)) * abs(y).max(axis=(-2, -1))
        if (spread < MAX_IMPEDANCE_SPREAD).all():
            return z_ohm
    if y.ndim > 2:
        return np.array([impedance_of(each) for each in y])
    left, siemens, right = np.linalg.svd(np.nan_to_num(y))
    siemens = siemens.clip(siemens[0] / MAX_IMPEDANCE_SPREAD or 1e-12)
    return np.asarray(right.conj().T / siemens @ left.conj().T, complex)
