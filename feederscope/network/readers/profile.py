"""A profile: a table with a row for each step in time, and a column for each thing that varies."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np

from feederscope.errors import InputError
from feederscope.files.problems import Problems
from feederscope.files.table import Row, read_table
from feederscope.network.circuit import Circuit
from feederscope.network.patterns import matching
from feederscope.numerics.arrays import Floats

_CLOCKS = ("time", "hour")
_MOST_MULTIPLE = 20.0
"""Beyond this, a column is surely in per cent, kW or W/m2."""


class Step(NamedTuple):
    hour: float
    """As given, or counted from the midnight before the first `time`, in the given zone or UTC."""
    time: datetime | None
    multiplier: Floats
    """Of each of `network.devices()`; 1 where no column names it."""
    source_pu: float | None
    extra: dict[str, float]


class Profile:
    """Checked whole when it is opened, then read again row by row, so its length costs no memory.

    Columns: `time` or `hour`; `load` for all loads; `sun` for all DERs but storage; patterns of
    device names, each replacing those to its left; `source_pu`; and the caller's `extra` ones.
    """

    def __init__(
        self, path: Path, circuit: Circuit, zone: tzinfo | None = None, extra: Sequence[str] = ()
    ) -> None:
        self.path, self._circuit, self._zone, self._extra = path, circuit, zone, extra
        self._columns: list[str] = []
        self._column_of_device = np.full(len(circuit.ports.devices), -1)
        self._midnight: datetime | None = None
        self.count = 0
        self.shortest_h, self.longest_h = math.inf, 0.0
        """Of the intervals between its steps."""
        self.longest_at = ""
        """The place of the row that ends the longest."""
        self._check()

    def __iter__(self) -> Iterator[Step]:
        return map(self._step, self._rows())

    def _rows(self, problems: Problems | None = None) -> Iterator[Row]:
        known = (*_CLOCKS, "source_pu", *self._extra)
        return read_table(self.path, (), known, other_columns=True, problems=problems)

    def _check(self) -> None:
        last_h = -math.inf
        with Problems() as problems:
            for row in self._rows(problems):
                if not self.count:
                    self._read_header(row)
                self.count += 1
                with problems.collect():
                    hour = self._step(row).hour
                    interval_h, last_h = hour - last_h, hour
                    if interval_h <= 0:
                        raise row.error("its time does not come after that of the row before")
                    self.shortest_h = min(self.shortest_h, interval_h)
                    if self.longest_h < interval_h < math.inf:
                        self.longest_h, self.longest_at = interval_h, row.place
        if not self.count:
            raise InputError(f"{self.path}: has no rows")

    def _read_header(self, row: Row) -> None:
        if sum(clock in row.columns for clock in _CLOCKS) != 1:
            raise InputError(f"{self.path}: needs one column of `time` or of `hour`")
        network, index = self._circuit.network, self._circuit.ports.device_index
        groups = {
            "load": [load.name for load in network.loads],
            "sun": [der.name for der in network.ders if not der.rated_charge_kw],
        }
        known = (*_CLOCKS, "source_pu", *self._extra)
        self._columns = [column for column in row.columns if column not in known]
        self._columns.sort(key=lambda column: column not in groups)
        for k, column in enumerate(self._columns):
            names = groups.get(column)
            if names is None:
                names = matching([column], {**index, **groups}, f"{self.path}, header", "device")
            self._column_of_device[[index[name] for name in names if name in index]] = k

    def _step(self, row: Row) -> Step:
        time = row.time("time", self._zone) if "time" in row.columns else None
        if time is None:
            hour = row.number("hour", least=0)
        else:
            if self._midnight is None:
                local = time.astimezone(self._zone or time.tzinfo)
                self._midnight = local.replace(hour=0, minute=0, second=0, microsecond=0)
            hour = (time.timestamp() - self._midnight.timestamp()) / 3600
        values = [row.number(c, least=-_MOST_MULTIPLE, most=_MOST_MULTIPLE) for c in self._columns]
        source_pu = row.number("source_pu", above=0, most=2) if "source_pu" in row.columns else None
        extra = {column: row.number(column) for column in self._extra if column in row.columns}
        return Step(hour, time, np.array([*values, 1.0])[self._column_of_device], source_pu, extra)
