"""The point list: which signal measures which quantity, and how well."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from feederscope.adapters.source import Signal
from feederscope.errors import InputError, unknown
from feederscope.files.problems import Problems
from feederscope.files.table import Row, read_table
from feederscope.network.channel import DISCRETE, ENERGY, QUANTITIES, Channel
from feederscope.network.circuit import Circuit
from feederscope.services.config import SourceSettings

_REQUIRED = ("source", "address", "element", "quantity")
_COMMON = ("phase", "terminal", "scale", "offset", "sigma", "sigma_pct", "max_age_s", "interval_s")
_OF_ONE_PROTOCOL = ("unit", "type", "order", "field")


@dataclass(frozen=True, slots=True)
class Point:
    """`value = raw * scale + offset`, with a deviation of `hypot(sigma, sigma_pct % of it)`."""

    source: str
    signal: Signal
    channel: Channel
    scale: float = 1.0
    offset: float = 0.0
    sigma: float = 0.0
    sigma_pct: float = 0.0
    max_age_s: float = 60.0
    interval_s: float = 0.0
    """The time over which an `energy` reading is counted."""


def read_points(
    path: Path,
    circuit: Circuit | None,
    sources: Mapping[str, SourceSettings],
    max_age_s: float = 60.0,
) -> list[Point]:
    """The points, or one InputError with every problem. With no circuit, names go unchecked."""
    points = []
    lines: dict[tuple[str, str, Channel], int] = {}
    with Problems() as problems:
        for row in read_table(path, _REQUIRED, _COMMON + _OF_ONE_PROTOCOL, problems=problems):
            with problems.collect():
                point = _point(row, circuit, sources, max_age_s)
                first = lines.setdefault((point.source, point.signal.key, point.channel), row.line)
                if first != row.line:
                    raise row.error(f"repeats line {first}, so its meter would count twice")
                points.append(point)
    if not points:
        raise InputError(f"{path}: has no points")
    return points


def _point(
    row: Row, circuit: Circuit | None, sources: Mapping[str, SourceSettings], max_age_s: float
) -> Point:
    with Problems() as problems:
        with problems.collect():
            source, signal = _origin(row, sources)
        with problems.collect():
            scale, offset = _scaling(row)
        with problems.collect():
            channel = _channel(row)
            if circuit is not None:
                with problems.collect(row.place):
                    circuit.check(channel)
            sigma, sigma_pct = _accuracy(row, channel.quantity)
            interval_s = _interval(row, channel.quantity)
            max_age_s = _max_age(row, channel.quantity, max_age_s + interval_s)
    return Point(source, signal, channel, scale, offset, sigma, sigma_pct, max_age_s, interval_s)


def _origin(row: Row, sources: Mapping[str, SourceSettings]) -> tuple[str, Signal]:
    name = next((name for name in sources if name.lower() == row.name("source")), None)
    if name is None:
        raise row.error(unknown("source", row.text("source"), sources), "source")
    source = sources[name]
    for column in _OF_ONE_PROTOCOL:
        if row.has(column) and column not in source.columns:
            raise row.error(f"must be blank, as {name!r} speaks {source.protocol}", column)
    return name, source.signal(row)


def _channel(row: Row) -> Channel:
    quantity, terminal = row.choice("quantity", QUANTITIES), row.integer("terminal", 1, least=1)
    return Channel(row.name("element"), quantity, row.name("phase", ""), terminal)


def _scaling(row: Row) -> tuple[float, float]:
    if (scale := row.number("scale", 1.0)) == 0:
        raise row.error("cannot be 0", "scale")
    return scale, row.number("offset", 0.0)


def _accuracy(row: Row, quantity: str) -> tuple[float, float]:
    sigma = row.number("sigma", 0.0, least=0)
    sigma_pct = row.number("sigma_pct", 0.0, least=0, most=100)
    if sigma_pct and quantity.endswith("_angle"):
        raise row.error("means nothing for an angle; give sigma in degrees", "sigma_pct")
    if not (sigma or sigma_pct or quantity in DISCRETE):
        raise row.error("needs an accuracy: sigma, sigma_pct or both, above 0")
    return sigma, sigma_pct


def _interval(row: Row, quantity: str) -> float:
    if quantity == ENERGY:
        return row.number("interval_s", above=0)
    if row.has("interval_s"):
        raise row.error(f"must be blank unless the quantity is {ENERGY}", "interval_s")
    return 0.0


def _max_age(row: Row, quantity: str, default_s: float) -> float:
    if row.name("max_age_s", "") != "inf":
        return row.number("max_age_s", default_s, above=0)
    if quantity not in DISCRETE:
        raise row.error("only a status or a tap may be kept for ever", "max_age_s")
    return math.inf
