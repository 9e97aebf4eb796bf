"""Spectra, and what generators, inverters and sources are at harmonic frequencies."""

from dataclasses import replace
from typing import TypeVar

from feederscope.network.model.branches import Source
from feederscope.network.model.generation import Der, Generator
from feederscope.network.model.network import Network
from feederscope.network.model.spectra import (
    Emission,
    HarmonicCurrent,
    PhaseOrder,
    Spectrum,
    measured_spectrum,
)
from feederscope.readers.opendss.connections import terminal
from feederscope.readers.opendss.parsed import Parsed, Record

Unit = TypeVar("Unit", Der, Generator)

_DEFAULTS = ("default", "defaultload", "defaultgen", "defaultvsource")
_PHASE_ORDERS: dict[str, PhaseOrder] = {"p": "positive", "z": "zero", "n": "natural"}


def defined_spectra(parsed: Parsed) -> dict[str, Spectrum]:
    defined = (_spectrum(parsed, record) for record in parsed.records["spectrum"])
    return {spectrum.name: spectrum for spectrum in defined}


def with_spectra(parsed: Parsed, network: Network, spectra: dict[str, Spectrum]) -> Network:
    currents = (_current(parsed, record) for record in parsed.connected("isource"))
    return replace(
        network,
        sources=tuple(_source(parsed, source, spectra) for source in network.sources),
        ders=tuple(_unit(parsed, der, spectra) for der in network.ders),
        generators=tuple(_unit(parsed, unit, spectra) for unit in network.generators),
        spectra=tuple(spectra.values()),
        harmonic_currents=tuple(current for current in currents if current.amps),
    )


def _spectrum(parsed: Parsed, record: Record) -> Spectrum:
    if not record["harmonic"]:
        parsed.remark(record, "it is empty, as in OpenDSS; NumHarm must come before its values")
    name = record["name"].removeprefix("spectrum.")
    spectrum = measured_spectrum(name, _rows(parsed, record))
    return replace(spectrum, is_assumed=name in _DEFAULTS and record["name"] not in parsed.places)


def _rows(parsed: Parsed, record: Record) -> dict[float, tuple[float, float]]:
    rows: dict[float, tuple[float, float]] = {}
    if record["harmonic"] and not record["%mag"]:
        parsed.refuse(record, "it has no %Mag")
    angles = record["angle"] or [0.0] * len(record["harmonic"])
    points = zip(record["harmonic"], record["%mag"], angles, strict=False)
    for row, (order, magnitude_pct, angle_deg) in enumerate(points, start=1):
        if order < 0 or order in rows:
            fault = "is negative" if order < 0 else "stands twice"
            parsed.refuse(record, f"row {row}: order {order:g} {fault}")
        rows[order] = (magnitude_pct, angle_deg)
    return rows


def _source(parsed: Parsed, source: Source, spectra: dict[str, Spectrum]) -> Source:
    record = parsed.named(source.name)
    phase_order = _PHASE_ORDERS[record["scantype"][0]]
    return replace(source, spectrum=spectra.get(record["spectrum"]), phase_order=phase_order)


def _unit(parsed: Parsed, unit: Unit, spectra: dict[str, Spectrum]) -> Unit:
    record = parsed.named(unit.name)
    if "amps" in record:  # an Isource, whose harmonics are `harmonic_currents`
        return unit
    z_pu = 1j * record["xdpp"] if "xdpp" in record else complex(record["%r"], record["%x"]) / 100
    if not (z_pu and record["kva"] > 0):
        return unit
    z_ohm = z_pu * 1e3 * record["kv"] ** 2 / record["kva"] * (3 if record["conn"] else 1)
    spectrum = spectra.get(record["spectrum"])
    emission = Emission(spectrum, of="emf") if spectrum else None
    return replace(unit, emission=emission, internal_ohm=z_ohm)


def _current(parsed: Parsed, record: Record) -> HarmonicCurrent:
    """An Isource's spectrum counts its orders from the source's own frequency."""
    base_order, name = record["frequency"] / parsed.frequency_hz, f"spectrum.{record['spectrum']}"
    rows = _rows(parsed, parsed.named(name)) if parsed.has(name) else {}
    shift_deg = record["angle"] - rows.get(1.0, (0.0, 0.0))[1]
    shifted = {
        order * base_order: (pct, angle_deg + order * shift_deg)
        for order, (pct, angle_deg) in rows.items()
        if order * base_order > 0 and order * base_order != 1
    }
    return HarmonicCurrent(
        record["name"],
        terminal(record, 0),
        terminal(record, 1),
        record["amps"],
        measured_spectrum(record["spectrum"], shifted),
        _PHASE_ORDERS[record["scantype"][0]],
        base_order or 1.0,
    )
