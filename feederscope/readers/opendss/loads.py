"""Loads and their eight voltage models."""

import math
from bisect import bisect
from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np

from feederscope.network.model.branches import Line
from feederscope.network.model.loads import (
    CONSTANT_CURRENT,
    CONSTANT_IMPEDANCE,
    CONSTANT_POWER,
    Law,
    Load,
    VoltageDependence,
)
from feederscope.network.model.spectra import Emission, LoadDamping, Spectrum
from feederscope.network.model.wiring import GROUND, Terminal
from feederscope.readers.opendss.connections import device_wiring, terminal
from feederscope.readers.opendss.parsed import Parsed, Record
from feederscope.readers.opendss.shapes import shape_name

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
_SOLID_OHM = 1e-6
_IMPEDANCE = VoltageDependence(CONSTANT_IMPEDANCE, CONSTANT_IMPEDANCE)


def loads(parsed: Parsed, spectra: Mapping[str, Spectrum]) -> Iterator[Load]:
    for record in parsed.connected("load"):
        _note_what_is_ignored(parsed, record)
        load = _load(parsed, record, spectra.get(record["spectrum"]))
        if len(load.ports) < record["phases"]:
            parsed.remark(record, "a phase that begins and ends on one node draws nothing")
        if load.ports:
            yield load


def _load(parsed: Parsed, record: Record, spectrum: Spectrum | None) -> Load:
    bus, ports, kv = device_wiring(record)
    shape = None if record["status"] == "fixed" else shape_name(parsed, record)
    is_variable = record["status"] == "variable"
    factor = _growth(parsed, record) * (parsed.load_multiplier if is_variable else 1.0)
    fixed = not (is_variable or shape)
    fixed_kvar = record["model"] in _FIXED_KVAR and not parsed.loads_are_impedances
    kw, kvar = record["kw"] * factor, record["kvar"] * (1.0 if fixed_kvar else factor)
    phases = len(ports)
    ports = tuple((first, second) for first, second in ports if first != second)
    return Load(
        record["name"],
        bus,
        ports,
        kv,
        kw=(kw / phases,) * len(ports),
        kvar=(kvar / phases,) * len(ports),
        dependence=_IMPEDANCE if parsed.loads_are_impedances else _dependence(record),
        fixed_kw=fixed,
        fixed_kvar=fixed or fixed_kvar,
        shape=shape,
        emission=Emission(spectrum, of="port_current") if spectrum else None,
        damping=_damping(parsed, record, kv, abs(complex(kw / phases, kvar / phases))),
    )


def _damping(parsed: Parsed, record: Record, port_kv: float, port_kva: float) -> LoadDamping:
    x_pu, motor_pu = record["puxharm"], None
    if x_pu > 0 and (kva := abs(complex(record["kw"], record["kvar"]))):
        # OpenDSS's base is the whole load's kV and kVA, before any multiplier, for each port.
        rebased = (record["kv"] / port_kv) ** 2 * port_kva / kva
        motor_pu = complex(x_pu / record["xrharm"] if record["xrharm"] else 0, x_pu) * rebased
    share = float(not parsed.neglects_load_admittance)
    return LoadDamping(share, record["%seriesrl"] / 100, motor_pu)


def solid_groundings(parsed: Parsed) -> Iterator[Line]:
    """A wire to ground for each load whose Rneut and Xneut are both zero."""
    for record in parsed.enabled("load"):
        if _has_neutral_impedance(record) and not (record["rneut"] or record["xneut"]):
            bus, nodes = terminal(record)
            ends = Terminal(bus, nodes[-1:]), Terminal(bus, (GROUND,))
            name = f"reactor.{record['name'].replace('.', '_')}_neutral"
            yield Line(name, ends, np.array([[_SOLID_OHM]], complex))


def _has_neutral_impedance(record: Record) -> bool:
    return bool(record["rneut"] >= 0 and not record["conn"] and terminal(record).nodes[-1])


def _note_what_is_ignored(parsed: Parsed, record: Record) -> None:
    if _has_neutral_impedance(record) and (record["rneut"] or record["xneut"]):
        parsed.remark(record, "Rneut and Xneut carry no current, as in OpenDSS's load flow")
    if record["cvrcurve"]:
        parsed.remark(record, "a time series keeps its CVR factors fixed, and ignores CVRCurve")
    if record["status"] == "exempt" and shape_name(parsed, record):
        parsed.remark(record, "it has a shape, so it follows the load scale though it is exempt")


def _growth(parsed: Parsed, record: Record) -> float:
    """A growth shape gives the yearly factor that holds from each of its years on."""
    if not (record["growth"] and parsed.year):
        return parsed.growth
    shape = parsed.named(f"growthshape.{record['growth']}")
    years = [round(year) for year in shape["year"]]
    span = range(years[0], parsed.year) if years else ()
    return math.prod((shape["mult"][bisect(years, year) - 1] for year in span), start=1.0)


def _dependence(record: Record) -> VoltageDependence:
    limits = record["vminpu"], record["vmaxpu"], record["vlowpu"]
    exponents = record["cvrwatts"], record["cvrvars"]
    return _voltage_model(record["model"], limits, tuple(record["zipv"]), exponents)


@lru_cache(256)
def _voltage_model(
    model: int,
    limits: tuple[float, float, float],
    zipv: tuple[float, ...],
    cvr: tuple[float, float],
) -> VoltageDependence:
    if model == _ZIP:
        return VoltageDependence(Law(*zipv[:3]), Law(*zipv[3:6]), *limits, cutoff_pu=zipv[6])
    if model == _EXPONENTIAL:
        p, q = (Law(power=1.0, exponent=exponent) for exponent in cvr)
        return VoltageDependence(p, q, *limits, "constant_power")
    p, q = _LAWS[model]
    if model in _FIXED_KVAR:
        return VoltageDependence(p, q, *limits, "fixed_reactance")
    return VoltageDependence(p, q, *limits, "constant_power" if model == 3 else "continuous")
