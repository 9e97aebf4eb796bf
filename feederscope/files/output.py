"""Writing results: CSV tables, JSON and plain text."""

import csv
import io
import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, Self, TypeAlias

from feederscope.errors import InputError
from feederscope.files.times import format_time

Table: TypeAlias = Mapping[str, Collection[Any]]
"""Lists or arrays of one length, by column name."""

_FORMULA_STARTS = frozenset("=+-@\t\r")


class TableWriter:
    """A CSV file that grows by one table after another, all with the same columns.

    `columns` is the header of a file that ends up with no table.
    """

    def __init__(self, path: Path, columns: Sequence[str] = ()) -> None:
        self._path = path
        self._columns = list(columns)
        self._started = False
        with writing(path):
            self._file = path.open("w", encoding="utf-8", newline="")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def append(self, table: Table, **leading: object) -> None:
        """Add rows. Each keyword, such as `time`, is a first column with one value for all."""
        length = len(next(iter(table.values()), ()))
        cells = {name: [_cell(value)] * length for name, value in leading.items()}
        cells |= {name: _cells(values) for name, values in table.items()}
        with writing(self._path):
            if not self._started:
                self._columns, self._started = list(cells), True
                self._file.write(_header(self._columns))
            if cells.keys() != set(self._columns):
                raise ValueError(f"{self._path} has the columns {self._columns}, not {[*cells]}")
            self._file.write(_rows([cells[name] for name in self._columns]))
            self._file.flush()

    def close(self) -> None:
        if not self._started and self._columns:
            self.append(dict.fromkeys(self._columns, ()))
        with writing(self._path):
            self._file.close()


def write_table(path: Path, table: Table) -> None:
    with TableWriter(path) as writer:
        writer.append(table)


def csv_text(table: Table) -> str:
    """What `write_table` would write."""
    return _header(table) + _rows([*map(_cells, table.values())])


def write_json(path: Path, document: object) -> None:
    """Strict JSON: NaN is null, times are ISO 8601 in UTC, and arrays are lists."""
    text = json.dumps(jsonable(document), indent=2, ensure_ascii=False, allow_nan=False)
    write_text(path, text + "\n")


def write_text(path: Path, text: str) -> None:
    with writing(path):
        path.write_text(text, encoding="utf-8")


def remove_file(path: Path) -> None:
    with writing(path):
        path.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make the folder of a file, and say in the user's terms why writing to it failed."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        cause = "its folder is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{path}: cannot be written: {cause}") from error


def _plain(value: Any) -> Any:
    """NumPy's arrays and scalars as Python's own."""
    return value.tolist() if hasattr(value, "tolist") else value


def _header(names: Iterable[str]) -> str:
    return _quoted_rows([[*map(_cell, names)]])


def _rows(columns: Sequence[list[str]]) -> str:
    """CSV text. Cells seldom need quotes, and joining them is then much quicker."""
    text = "\n".join([*map(",".join, zip(*columns, strict=True)), ""])
    separators = text.count(",") + text.count("\n")
    is_plain = separators == sum(map(len, columns)) and '"' not in text and "\r" not in text
    return text if is_plain and len(columns) > 1 else _quoted_rows(zip(*columns, strict=True))


def _quoted_rows(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _cells(values: Any) -> list[str]:
    """`_cell` of each, with no call for the usual ones, of which a replay writes millions."""
    dtype = getattr(values, "dtype", None)
    if dtype == "float64":
        text = "%.10g," * len(values) % (*(values + 0.0).tolist(),)
        return text.replace("nan", "").split(",")[:-1]
    if dtype == "int64":
        return [*map(str, values.tolist())]
    return [
        each if type(each) is str and each[:1] not in _FORMULA_STARTS else _cell(each)
        for each in _plain(values)
    ]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value + 0.0:.10g}"  # adding 0 makes -0 plain 0
    if isinstance(value, str):
        # An apostrophe stops a spreadsheet from running the text as a formula.
        return f"'{value}" if value[:1] in _FORMULA_STARTS else value
    if isinstance(value, datetime):
        return format_time(value)
    value = _plain(value)
    if isinstance(value, int):
        return str(value).lower()
    return "" if value is None else _cell(value if isinstance(value, float) else str(value))


def jsonable(value: object) -> object:
    value = _plain(value)
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, datetime):
        return format_time(value)
    return str(value) if isinstance(value, Path) else value
