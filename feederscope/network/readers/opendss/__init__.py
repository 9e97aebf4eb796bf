"""Reads OpenDSS scripts. The DSS-Extensions engine parses them; it never solves for us."""

from pathlib import Path

from feederscope.errors import InputError
from feederscope.network.model import Bus, Network
from feederscope.network.readers.opendss import branches, controls, process
from feederscope.network.readers.opendss.capacitors import capacitors
from feederscope.network.readers.opendss.loads import loads
from feederscope.network.readers.opendss.shapes import shapes
from feederscope.network.readers.opendss.transformers import transformers

__all__ = ["read_opendss"]


def read_opendss(path: str | Path, time_limit_s: float = 300.0) -> Network:
    """The circuit that a script defines, with taps and switches as the script set them."""
    parsed = process.parse(Path(path), time_limit_s)
    for record in parsed.enabled("pvsystem", "storage", "generator", "autotrans", "isource"):
        parsed.refuse(record, "this class is not supported")
    demand = tuple(loads(parsed))
    network = Network(
        parsed.name,
        tuple(Bus(*bus) for bus in parsed.buses),
        tuple(branches.sources(parsed)),
        lines=tuple(branches.lines(parsed)),
        transformers=tuple(transformers(parsed)),
        capacitors=tuple(capacitors(parsed)),
        loads=demand,
        regulator_controls=tuple(controls.regulator_controls(parsed)) if parsed.controls_on else (),
        capacitor_controls=tuple(controls.capacitor_controls(parsed)) if parsed.controls_on else (),
        shapes=tuple(shapes(parsed, {load.shape for load in demand})),
        frequency_hz=parsed.frequency_hz,
        notes=parsed.all_notes(),
    )
    if parsed.problems:
        raise InputError(*parsed.problems)
    return network
