"""Load shapes. An element keeps one of its daily, yearly and duty shapes."""

from dataclasses import replace

import numpy as np

from feederscope.network.model.loads import Shape
from feederscope.network.model.network import Network
from feederscope.readers.opendss.parsed import Parsed, Record


def shape_name(parsed: Parsed, record: Record) -> str | None:
    """The shape of the mode in which the script solves; failing that, the first that it has."""
    kinds = (parsed.shape_kind, "daily") if parsed.shape_kind else ("daily", "yearly", "duty")
    for kind in kinds:
        if record[kind] and parsed.named(name := f"loadshape.{record[kind]}")["mult"]:
            return name
    return None


def with_shapes(parsed: Parsed, network: Network) -> Network:
    used = dict.fromkeys(device.shape for device in network.devices())
    if parsed.solved_hours and any(used):
        parsed.notes.append(_time_note(*parsed.solved_hours))
    return replace(network, shapes=tuple(_shape(parsed.named(name)) for name in used if name))


def _time_note(first: float, last: float) -> str:
    read = "but loads and DERs are read at their nominal power"
    if first >= last:
        return f"the script solves hour {last:g} of its shapes, {read}; give --hour {last:g}"
    return f"the script solves hours {first:g} to {last:g}, {read}; --hour chooses one hour"


def _shape(record: Record) -> Shape:
    """OpenDSS puts the first of evenly spaced points at the end of the first interval."""
    p, q = np.array(record["mult"]), np.array(record["qmult"])
    is_even = record["interval"] > 0 or len(record["hour"]) != len(p)
    even = (record["interval"] or 1.0) * np.arange(1, len(p) + 1)
    hours = np.array(even if is_even else record["hour"], float)
    return Shape(record["name"], hours, p, q if len(q) else None, bool(record["useactual"]))
