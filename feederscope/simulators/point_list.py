"""Gives each placed meter an address on a server, as rows of the daemon's point list."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import quote

from feederscope.files.output import write_table
from feederscope.network.circuit import Circuit
from feederscope.simulators.config import LabConfig
from feederscope.simulators.placement import Meter, Role, Station, place_meters
from feederscope.simulators.servers.opcua import NAMESPACE

_COLUMNS = (
    *("source", "address", "unit", "type", "field"),
    *("element", "quantity", "phase", "terminal", "sigma", "sigma_pct"),
)
_PROTOCOLS: dict[Role, str] = {"substation": "opcua", "rtu": "modbus", "smart_meter": "mqtt"}
_LAST_UNIT = 247

Cells = dict[str, object]


def write_point_list(path: Path, circuit: Circuit, config: LabConfig) -> None:
    rows = list(_rows(place_meters(circuit, config.placement), config))
    write_table(path, {column: [row.get(column) for row in rows] for column in _COLUMNS})


def _rows(stations: Sequence[Station], config: LabConfig) -> Iterator[Cells]:
    """A station goes to the first server of its usual protocol, or failing that the first."""
    registers_used: Counter[int] = Counter()
    units = 0
    for station in stations:
        usual = (
            n for n, each in config.servers.items() if each.protocol == _PROTOCOLS[station.role]
        )
        source = next(usual, next(iter(config.servers)))
        protocol = config.servers[source].protocol
        units += protocol == "modbus"
        for meter in station.meters:
            if protocol == "modbus":
                address = _register(meter, 1 + (units - 1) % _LAST_UNIT, registers_used)
            else:
                address = _topic(station, meter) if protocol == "mqtt" else _node(station, meter)
            yield {"source": source} | address | _measured(meter)


def _register(meter: Meter, unit: int, used: Counter[int]) -> Cells:
    """Input registers without gaps, so that one request reads a unit at one instant."""
    kind = {"status": "uint16", "tap": "int16"}.get(meter.channel.quantity, "float32")
    start = used[unit]
    used[unit] += 2 if kind == "float32" else 1
    return {"address": f"input:{start}", "unit": unit, "type": kind}


def _topic(station: Station, meter: Meter) -> Cells:
    """Quoting keeps a name's `/`, `+` and `#` from meaning anything to the broker."""
    element, quantity, *_ = meter.channel
    field = quantity if station.role == "smart_meter" else _label(meter)
    device = element if station.role == "smart_meter" else f"{station.role}.{station.name}"
    return {"address": f"feederscope/lab/{quote(device, safe='')}", "field": field}


def _node(station: Station, meter: Meter) -> Cells:
    return {"address": f"nsu={NAMESPACE};s={quote(station.name)}/{_label(meter)}"}


def _label(meter: Meter) -> str:
    element, quantity, phase, _ = meter.channel
    return "/".join(filter(None, (quote(element), quantity, phase)))


def _measured(meter: Meter) -> Cells:
    element, quantity, phase, terminal = meter.channel
    return {
        "element": element,
        "quantity": quantity,
        "phase": phase,
        "terminal": terminal if terminal != 1 else None,
        "sigma": float(f"{meter.sigma:.3g}") or None,
        "sigma_pct": meter.sigma_pct or None,
    }
