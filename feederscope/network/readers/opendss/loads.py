"""Loads and their eight voltage models."""

from collections.abc import Iterator

from feederscope.network.loads import (
    CONSTANT_CURRENT,
    CONSTANT_IMPEDANCE,
    CONSTANT_POWER,
    Law,
    Load,
    VoltageDependence,
)
from feederscope.network.readers.opendss.connections import device_ports, port_kv, terminal
from feederscope.network.readers.opendss.parsed import Parsed, Record
from feederscope.network.readers.opendss.shapes import shape_name

_LAWS = {
    1: (CONSTANT_POWER, CONSTANT_POWER),
    2: (CONSTANT_IMPEDANCE, CONSTANT_IMPEDANCE),
    3: (CONSTANT_POWER, CONSTANT_IMPEDANCE),
    5: (CONSTANT_CURRENT, CONSTANT_CURRENT),
    6: (CONSTANT_POWER, CONSTANT_POWER),
    7: (CONSTANT_POWER, CONSTANT_IMPEDANCE),
}
_EXPONENTIAL, _ZIP = 4, 8
_FIXED_KVAR = (6, 7)


def loads(parsed: Parsed) -> Iterator[Load]:
    for record in parsed.enabled("load"):
        yield _load(parsed, record)


def _load(parsed: Parsed, record: Record) -> Load:
    ports = device_ports(record)
    fixed = record["status"] != "variable"
    fixed_kvar = fixed or record["model"] in _FIXED_KVAR
    kw = record["kw"] * (1.0 if fixed else parsed.load_multiplier)
    kvar = record["kvar"] * (1.0 if fixed_kvar else parsed.load_multiplier)
    return Load(
        record["name"],
        terminal(record).bus,
        ports,
        kv=port_kv(record["kv"], record["phases"], record["conn"]),
        kw=(kw / len(ports),) * len(ports),
        kvar=(kvar / len(ports),) * len(ports),
        dependence=_dependence(record),
        fixed_kw=fixed,
        fixed_kvar=fixed_kvar,
        shape=shape_name(parsed, record),
    )


def _dependence(record: Record) -> VoltageDependence:
    model, limits = record["model"], (record["vminpu"], record["vmaxpu"], record["vlowpu"])
    if model == _ZIP:
        zipv = record["zipv"]
        return VoltageDependence(Law(*zipv[:3]), Law(*zipv[3:6]), *limits, cutoff_pu=zipv[6])
    if model == _EXPONENTIAL:
        p, q = (Law(power=1.0, exponent=record[key]) for key in ("cvrwatts", "cvrvars"))
        return VoltageDependence(p, q, *limits, "constant_power")
    p, q = _LAWS[model]
    if model in _FIXED_KVAR:
        return VoltageDependence(p, q, *limits, "fixed_reactance")
    return VoltageDependence(p, q, *limits, "constant_power" if model == 3 else "continuous")
