"""Finding a table's header among the titles, sheets and delimiters of its file."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from feederscope.errors import InputError, listed, unknown
from feederscope.files.conventions import Conventions, setting
from feederscope.files.grid import HEAD_ROWS, Grid, open_grids
from feederscope.files.influx import InfluxGrid, is_influx_header

REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
"""Columns that any table may have, and no reader looks at."""
MOST_COLUMNS = 100_000

_NAMES_OF_TIME = ("_time", "timestamp", "time_stamp", "datetime", "date_time", "date/time", "date")


class Header(NamedTuple):
    grid: Grid
    line: int
    names: list[str]

    def faults(
        self, required: Sequence[str], optional: Sequence[str], other_columns: bool
    ) -> Iterator[str]:
        known, counts = [*required, *optional], Counter(filter(None, self.names))
        absent = [name for name in known if name not in counts]
        for name, count in counts.items():
            if name in REMARKS and name not in known:
                continue
            if count > 1:
                yield f"the column {name!r} occurs twice"
            if name not in known:
                misspelt = difflib.get_close_matches(name, absent, n=1, cutoff=0.8)
                if misspelt or not other_columns:
                    yield str(unknown("column", name, misspelt or known))
        if missing := [name for name in required if name not in counts]:
            yield f"the header lacks {', '.join(missing)}"


def find_header(path: Path, required: Sequence[str], optional: Collection[str]) -> Header:
    """The first row that looks most like the header."""
    needed, welcome = set(required), set(optional)
    has_time = "time" in needed | welcome

    def likeness(header: Header) -> tuple[int, int]:
        return len(needed.intersection(header.names)), len(welcome.intersection(header.names))

    headers = [max(rows, key=likeness) for g in open_grids(path) if (rows := _rows(g, has_time))]
    best = max(headers, key=likeness, default=None)
    if best is None or not any(likeness(best)):
        columns = listed(list(required or optional), most=20)
        raise InputError(
            f"{path}: has no header in its first {HEAD_ROWS} rows; it needs the columns {columns}"
        )
    if not best.grid.delimiter:
        rivals = [
            header
            for header in headers
            if likeness(header)[0] == likeness(best)[0] and any(likeness(header))
        ]
        best = _chosen_sheet(path, rivals)
    if len(best.names) > MOST_COLUMNS:
        raise InputError(f"{best.grid.place(best.line)}: has over {MOST_COLUMNS:,} columns")
    return best


def column_name(cell: str) -> str:
    return re.sub(r"\s+", "_", normalize("NFC", cell.strip().lower()))


def _rows(grid: Grid, has_time: bool) -> list[Header]:
    head = grid.head()
    if has_time and (exports := [line for line, cells in head if is_influx_header(cells)]):
        grid = InfluxGrid(grid, exports[0]) if exports[0] else grid
        head = grid.head()
    headers = [Header(grid, line, list(map(column_name, cells))) for line, cells in head]
    for _, _, names in headers if has_time else ():
        others = [name for name in _NAMES_OF_TIME if name in names]
        if others and "time" not in names:
            names[names.index(others[0])] = "time"
    return headers


def _chosen_sheet(path: Path, rivals: list[Header]) -> Header:
    names = [getattr(header.grid, "name", "") for header in rivals]
    if len(rivals) == 1:
        return rivals[0]
    wanted = Conventions.current().sheet or ""
    for name, header in zip(names, rivals, strict=True):
        if name.lower() == wanted.lower():
            return header
    raise InputError(
        f"{path}: the sheets {listed(names)} could each be this table; "
        f"choose one with {setting('sheet', 'NAME')}"
    )
