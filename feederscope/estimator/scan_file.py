"""A table of readings, as one scan for each distinct time."""

import math
from array import array
from collections.abc import Iterator
from datetime import datetime, tzinfo
from itertools import pairwise
from pathlib import Path

import numpy as np

from feederscope.errors import InputError
from feederscope.estimator.readings import QUALITIES, Scan
from feederscope.files.problems import Problems
from feederscope.files.table import Row, read_table
from feederscope.network.channel import DISCRETE, ENERGY, QUANTITIES, Channel
from feederscope.network.circuit import Circuit, compiled
from feederscope.network.model import Network

_REQUIRED = ("time", "element", "quantity", "phase", "value")
_OPTIONAL = ("sigma", "terminal", "quality", "unit", "class", "age_s", "interval_s")
_ADDRESS = ("element", "quantity", "phase", "terminal", "unit")
_NO_VALUE = ("", "nan", "null", "n/a", "#n/a")
_STATUS_WORDS = {"closed": 1.0, "true": 1.0, "open": 0.0, "false": 0.0}
_ANGLE_UNITS = {"deg": 1.0, "degrees": 1.0, "°": 1.0, "rad": math.degrees(1)}
_UNITS = {
    "v": {"V": 1.0, "kV": 1e3},
    "i": {"A": 1.0, "kA": 1e3},
    "p": {"kW": 1.0, "W": 1e-3, "MW": 1e3},
    "q": {"kvar": 1.0, "var": 1e-3, "Mvar": 1e3},
    "energy": {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3},
    "v_angle": _ANGLE_UNITS,
    "i_angle": _ANGLE_UNITS,
}


def read_scans(
    path: str | Path, network: Network | Circuit, zone: tzinfo | None = None
) -> Iterator[Scan]:
    """The scans of a table of readings, in time order, whatever the order of its rows.

    The whole file is checked before the first scan is given. `zone` is that of the times that
    state no offset.
    """
    readings = _Readings(compiled(network), zone)
    with Problems() as problems:
        for row in read_table(path, _REQUIRED, _OPTIONAL, other_columns=True, problems=problems):
            try:
                readings.add(row)
            except InputError as error:
                problems.add(error)
    if not readings.times:
        raise InputError(f"{path}: has no readings")
    return readings.scans()


class _Readings:
    """Rows as seven numbers each. Times and addresses repeat, so each is parsed once."""

    def __init__(self, circuit: Circuit, zone: tzinfo | None) -> None:
        self._circuit, self._zone = circuit, zone
        self.times: dict[str, float] = {}
        self._channels: list[Channel] = []
        self._addresses: dict[tuple[str, ...], tuple[int, float] | None] = {}
        self._instants: dict[float, datetime] = {}
        self._numbers = array("d")

    def add(self, row: Row) -> None:
        address = tuple(row.text(column, "") for column in _ADDRESS)
        if address not in self._addresses:
            self._addresses[address] = None  # so that a wrong one is reported once
            self._channels.append(channel := self._channel(row))
            self._addresses[address] = len(self._channels) - 1, _scale(row, channel.quantity)
        if found := self._addresses[address]:
            index, scale = found
            quantity = self._channels[index].quantity
            value, sigma, quality = _measurement(row, quantity)
            interval_s = row.number("interval_s", above=0) if quantity == ENERGY else math.nan
            timing = (row.number("age_s", 0, least=0), interval_s)
            self._numbers.extend(
                (self._time(row), index, value * scale, sigma * scale, quality, *timing)
            )

    def scans(self) -> Iterator[Scan]:
        columns = np.frombuffer(self._numbers).reshape(-1, 7).T
        time, index, value, sigma, quality, age_s, interval_s = columns
        order = np.argsort(time, kind="stable")
        starts = np.flatnonzero(np.diff(time[order], prepend=-np.inf, append=np.inf))
        channels: tuple[Channel, ...] = ()
        for start, stop in pairwise(starts):
            rows = order[start:stop]
            these = tuple(self._channels[int(k)] for k in index[rows].tolist())
            channels = channels if these == channels else these
            yield Scan(
                self._instants[time[rows[0]]],
                channels,
                value[rows],
                sigma[rows],
                quality[rows].astype(np.int64),
                age_s[rows],
                interval_s[rows],
            )

    def _time(self, row: Row) -> float:
        if (text := row.text("time")) not in self.times:
            self.times[text] = math.nan  # likewise
            instant = row.time("time", self._zone)
            self.times[text] = instant.timestamp()
            self._instants[instant.timestamp()] = instant
        return self.times[text]

    def _channel(self, row: Row) -> Channel:
        channel = Channel(
            row.name("element"),
            row.choice("quantity", QUANTITIES),
            row.name("phase", ""),
            row.integer("terminal", 1, least=1),
        )
        try:
            self._circuit.check(channel)
        except InputError as error:
            raise row.error(error) from None
        return channel


def _scale(row: Row, quantity: str) -> float:
    if quantity in DISCRETE or not row.has("unit"):
        return 1.0
    return _UNITS[quantity][row.choice("unit", _UNITS[quantity])]


def _measurement(row: Row, quantity: str) -> tuple[float, float, int]:
    """The value, its deviation and its quality. A row with no value is of bad quality."""
    word = row.name("value", "")
    if word in _NO_VALUE:
        return math.nan, math.nan, QUALITIES.index("bad")
    quality = row.choice("quality", QUALITIES, "good")
    is_word = quantity == "status" and word in _STATUS_WORDS
    value = _STATUS_WORDS[word] if is_word else row.number("value")
    if quantity in DISCRETE or (quality == "bad" and not row.has("sigma")):
        return value, math.nan, QUALITIES.index(quality)
    return value, _sigma(row, quantity, value), QUALITIES.index(quality)


def _sigma(row: Row, quantity: str, value: float) -> float:
    """A class is the largest error in per cent of the reading, taken as three deviations."""
    if not row.has("class"):
        if not row.has("sigma"):
            raise row.error("needs a value, or a meter's `class`", "sigma")
        return row.number("sigma", above=0)
    if quantity.endswith("angle"):
        raise row.error("an angle has no class; give its sigma", "class")
    sigma = math.hypot(row.number("sigma", 0, least=0), row.number("class", above=0) * value / 300)
    if sigma == 0:
        raise row.error("a class gives no deviation at zero; give a sigma as its floor", "sigma")
    return sigma
