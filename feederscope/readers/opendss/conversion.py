"""Converts a circuit that the engine has parsed into our model."""

from dataclasses import replace
from typing import Any

from feederscope.network.model.network import Network
from feederscope.network.model.spectra import Spectrum
from feederscope.readers.opendss import branches, controls, generators
from feederscope.readers.opendss.buses import nominal_bases, with_buses
from feederscope.readers.opendss.capacitors import capacitors, matrix_capacitors
from feederscope.readers.opendss.inverters import inverters
from feederscope.readers.opendss.leftovers import account_for_the_rest
from feederscope.readers.opendss.loads import loads, solid_groundings
from feederscope.readers.opendss.machines import machines
from feederscope.readers.opendss.parsed import Parsed
from feederscope.readers.opendss.settled import hold_settled
from feederscope.readers.opendss.shapes import with_shapes
from feederscope.readers.opendss.spectra import defined_spectra, with_spectra
from feederscope.readers.opendss.switching import mark_switches
from feederscope.readers.opendss.transformers import transformers
from feederscope.readers.opendss.values import check_values


def convert(fields: dict[str, Any]) -> Network:
    """The network, from the fields of `Parsed` as the child process gives them."""
    parsed = Parsed.of(**fields)
    check_values(parsed)
    mark_switches(parsed)
    hold_settled(parsed)
    spectra = defined_spectra(parsed)
    network = with_shapes(parsed, _elements(parsed, spectra))
    network = with_spectra(parsed, network, spectra)
    network = controls.with_controls(parsed, network)
    account_for_the_rest(parsed)
    if not (network.sources or any(der.grid_forming for der in network.ders)):
        parsed.refuse(parsed.named("vsource.source"), "it is out of service, and no other is in")
    parsed.raise_problems()
    return replace(with_buses(parsed, network), notes=parsed.all_notes())


def _elements(parsed: Parsed, spectra: dict[str, Spectrum]) -> Network:
    network = Network(
        parsed.name,
        buses=(),
        sources=tuple(branches.sources(parsed)),
        lines=(*branches.lines(parsed), *matrix_capacitors(parsed), *solid_groundings(parsed)),
        transformers=tuple(transformers(parsed)),
        capacitors=tuple(capacitors(parsed)),
        loads=tuple(loads(parsed, spectra)),
        ders=(*inverters(parsed), *generators.fixed_generators(parsed)),
        generators=tuple(generators.regulating_generators(parsed)),
        machines=tuple(machines(parsed)),
        frequency_hz=parsed.frequency_hz,
    )
    if not parsed.records["isource"]:
        return network
    currents = generators.current_sources(parsed, nominal_bases(network))
    return replace(network, generators=(*network.generators, *currents))
