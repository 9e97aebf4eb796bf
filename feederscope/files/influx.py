"""InfluxDB's CSV exports as one plain table: a row for each point, a column for each field.

An export is several tables, each under its own header. Those of Flux have a row for each field
of a point, far apart, and are gathered in a temporary database on disk.
"""

import re
import sqlite3
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from feederscope.errors import InputError
from feederscope.files.grid import Grid, Record, Records

_OF_THE_QUERY = ("", "result", "table", "_start", "_stop")
_PLAIN_NAMES = {"_time": "time", "_measurement": "measurement", "_value": "value"}
_ANNOTATIONS = ("#group", "#datatype")
_TAG = re.compile(r"((?:\\.|[^\\,=])+)=((?:\\.|[^\\,])*)")


def is_influx_header(cells: Sequence[str]) -> bool:
    names = [cell.lower() for cell in cells[:3]]
    if names[:2] == ["name", "time"] or names == ["name", "tags", "time"]:
        return True
    return "_time" in cells or "_TIME" in cells


class InfluxGrid:
    """Its column names are row 0."""

    def __init__(self, export: Grid, header_line: int) -> None:
        self._export, self._header_line = export, header_line
        self.delimiter = export.delimiter
        self._columns: dict[str, None] = {"time": None}
        self._series: dict[tuple[tuple[str, str], ...], int] = {}
        self._has_whole_points = False
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        with self._on_disk():
            self._database.execute("CREATE TABLE fields (time, series, line, field, value)")
            self._database.executemany("INSERT INTO fields VALUES (?, ?, ?, ?, ?)", self._fields())

    def place(self, line: int) -> str:
        return self._export.place(line or self._header_line)

    def head(self) -> list[Record]:
        return [(0, list(self._columns))]

    def rows(self, after: int) -> Records:
        for line, point in self._points():
            yield line, [point.get(column, "") for column in self._columns]

    def _points(self) -> Iterator[tuple[int, dict[str, str]]]:
        if self._has_whole_points:
            yield from (found for found in self._named_rows() if "_field" not in found[1])
        tags, last, first_line, point = list(self._series), None, 0, dict[str, str]()
        with self._on_disk():
            fields = self._database.execute("SELECT * FROM fields ORDER BY time, series, line")
            for time, series, line, field, value in fields:
                if (time, series) != last or point.get(field, value) != value:
                    if point:
                        yield first_line, point
                    last, first_line, point = (time, series), line, dict(tags[series], time=time)
                point[field] = value
        if point:
            yield first_line, point

    def _fields(self) -> Iterator[tuple[str, int, int, str, str]]:
        """The rows that hold one field each. It notes the columns of all rows on the way."""
        for line, row in self._named_rows():
            if "_field" not in row:
                self._has_whole_points = True
                self._columns |= dict.fromkeys(row)
                continue
            time, field, value = row.pop("time", ""), row.pop("_field"), row.pop("value", "")
            if (tags := tuple(sorted(row.items()))) not in self._series:
                self._series[tags] = len(self._series)
                self._columns |= dict.fromkeys(row)
            self._columns[field.lower()] = None
            yield time, self._series[tags], line, field.lower(), value

    def _named_rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        header: list[str] = []
        above = [cells for line, cells in self._export.head() if line < self._header_line]
        defaults = next((cells for cells in above if cells[:1] == ["#default"]), [])
        for line, cells in self._export.rows(self._header_line - 1):
            if not any(cells) or cells[0] in _ANNOTATIONS:
                continue
            if cells[0] == "#default":
                defaults = cells
            elif is_influx_header(cells):
                header = [_PLAIN_NAMES.get(cell.lower(), cell.lower()) for cell in cells]
            elif list(filter(None, cells)) == ["error", "reference"]:
                raise InputError(f"{self.place(line)}: the export ends in an error; make it again")
            elif len(cells) < len(header) or any(cells[len(header) :]):
                raise InputError(f"{self.place(line)}: does not have the cells of its header")
            else:
                yield line, _named(header, cells, defaults)

    @contextmanager
    def _on_disk(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise InputError(f"{self.place(0)}: cannot be sorted in TMPDIR: {error}") from error


def _named(header: list[str], cells: list[str], defaults: list[str]) -> dict[str, str]:
    if len(defaults) == len(cells):
        cells = [cell or default for cell, default in zip(cells, defaults, strict=True)]
    row = dict(zip(header, cells, strict=False))
    for name in _OF_THE_QUERY:
        row.pop(name, None)
    if header[:2] == ["name", "tags"]:
        for key, value in _TAG.findall(row.pop("tags")):
            row[key.lower()] = re.sub(r"\\(.)", r"\1", value)
    return row
