"""The one reader of CSV tables. It streams, and each row knows its file and line."""

import csv
import difflib
import math
import re
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import closing
from datetime import datetime, tzinfo
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TypeVar

from feederscope.errors import InputError, listed, unknown
from feederscope.files.numbers import decimal_mark, parse_number
from feederscope.files.problems import Problems
from feederscope.files.text import read_lines
from feederscope.files.times import parse_time

T = TypeVar("T")
Word = TypeVar("Word", bound=str)

REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
"""Columns that any table may have, and no reader looks at."""

_USUAL_DECIMAL_MARK = {",": ".", ";": ",", "\t": "."}
_LINES_ABOVE_HEADER = 50
_ROWS_THAT_SHOW_THE_MARK = 10_000
_YES, _NO = ("true", "yes", "1"), ("false", "no", "0")
_GUARDED = ("'=", "'+", "'-", "'@")


class Row:
    """A row's cells by column. Without a `default`, a getter refuses a blank cell."""

    __slots__ = ("_cells", "_table", "line")

    def __init__(self, table: "_Table", line: int, cells: list[str]) -> None:
        self._table, self.line, self._cells = table, line, cells

    @property
    def place(self) -> str:
        return f"{self._table.path}, line {self.line}"

    @property
    def columns(self) -> tuple[str, ...]:
        """The header's names in lower case, less the remarks."""
        return tuple(self._table.index)

    def error(self, problem: str | InputError, column: str = "") -> InputError:
        """An error that names this row, and the column if one is at fault."""
        error = InputError(problem) if isinstance(problem, str) else problem
        return error.at(f"{self.place}, column {column}" if column else self.place)

    def has(self, column: str) -> bool:
        return bool(self.text(column, ""))

    def text(self, column: str, default: str | None = None) -> str:
        """The cell as written, without the spaces around it."""
        index = self._table.index.get(column)
        if index is not None and (cell := self._cells[index]):
            return cell[1:] if cell.startswith(_GUARDED) else cell
        if default is None:
            raise self.error("needs a value", column)
        return default

    def name(self, column: str, default: str | None = None) -> str:
        """The cell in lower case."""
        return self.text(column, default).lower()

    def parsed(self, column: str, parse: Callable[[str], T]) -> T:
        """What `parse` makes of the cell; its InputError gains the place."""
        text = self.text(column)
        try:
            return parse(text)
        except InputError as error:
            raise self.error(error, column) from None

    def number(
        self,
        column: str,
        default: float | None = None,
        *,
        above: float = -math.inf,
        least: float = -math.inf,
        most: float = math.inf,
    ) -> float:
        if default is not None and not self.has(column):
            return default
        value = self.parsed(column, self._table.number)
        if value <= above:
            raise self.error(f"must be above {above:g}, not {value:g}", column)
        if not least <= value <= most:
            bound = f"at least {least:g}" if value < least else f"at most {most:g}"
            raise self.error(f"must be {bound}, not {value:g}", column)
        return value

    def optional_number(
        self, column: str, *, above: float = -math.inf, least: float = -math.inf
    ) -> float | None:
        return self.number(column, above=above, least=least) if self.has(column) else None

    def integer(
        self,
        column: str,
        default: int | None = None,
        *,
        least: float = -math.inf,
        most: float = math.inf,
    ) -> int:
        value = self.number(column, default, least=least, most=most)
        if value != int(value):
            raise self.error(f"must be a whole number, not {value:g}", column)
        return int(value)

    def choice(self, column: str, options: Collection[Word], default: Word | None = None) -> Word:
        """The option that the cell names, in any letter case."""
        name = self.name(column, default)
        for option in options:
            if option.lower() == name:
                return option
        if len(options) <= 8:
            raise self.error(f"{self.text(column)!r} is not one of {listed(list(options))}", column)
        raise self.error(unknown(column, self.text(column), options), column)

    def flag(self, column: str, default: bool = False) -> bool:
        return self.choice(column, _YES + _NO) in _YES if self.has(column) else default

    def time(self, column: str, zone: tzinfo | None = None) -> datetime:
        return self.parsed(column, lambda text: parse_time(text, zone))


def read_table(
    path: str | Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    other_columns: bool = False,
    problems: Problems | None = None,
) -> Iterator[Row]:
    """The rows under the first line that has the `required` columns.

    Any other column is refused, so that a misspelt one is not ignored. `other_columns` admits
    those that look like no missing optional column. Faults of the file or of a row's shape go to
    `problems` where that is given, and are raised otherwise.
    """
    try:
        table = _Table(Path(path), required, optional, other_columns)
        for line, cells in table.records():
            if fault := table.fault(cells):
                error = InputError(f"{path}, line {line}: {fault}")
                if problems is None:
                    raise error
                problems.add(error)
            else:
                yield Row(table, line, cells)
    except InputError as error:
        if problems is None:
            raise
        problems.add(error)


def parse_table(
    path: str | Path,
    parse: Callable[[Row], T],
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    other_columns: bool = False,
) -> list[T]:
    """What `parse` makes of each row, or one InputError with the problems of all rows."""
    parsed = []
    with Problems() as problems:
        rows = read_table(path, required, optional, other_columns=other_columns, problems=problems)
        for row in rows:
            with problems.collect():
                parsed.append(parse(row))
    return parsed


class _Table:
    """A file's delimiter, header and decimal mark."""

    def __init__(
        self, path: Path, required: Sequence[str], optional: Sequence[str], other_columns: bool
    ) -> None:
        self.path = path
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path}: is a pipe or a device; save the table to a file")
        self.header_line, self.delimiter, self.header = _find_header(path, required, optional)
        if faults := list(_header_faults(self.header, required, optional, other_columns)):
            raise InputError(*faults).at(f"{path}, line {self.header_line}")
        unread = {"", *REMARKS} - {*required, *optional}
        self.index = {name: k for k, name in enumerate(self.header) if name not in unread}
        self._width = max(k for k, name in enumerate(self.header) if name) + 1

    def records(self) -> Generator[tuple[int, list[str]], None, None]:
        """The line number and cells of each row that holds data, padded to the header's width."""
        with closing(read_lines(self.path)) as lines:
            body = islice(lines, self.header_line, None)
            reader = csv.reader(body, delimiter=self.delimiter, skipinitialspace=True)
            line = self.header_line + 1
            try:
                for record in reader:
                    cells = [cell.strip() for cell in record]
                    if self._holds_data(cells):
                        yield line, cells + [""] * (self._width - len(cells))
                    line = self.header_line + reader.line_num + 1
            except csv.Error as error:
                raise InputError(f"{self.path}, line {line}: {error}; is a quote open?") from None

    def fault(self, cells: list[str]) -> str | None:
        if any(cells[self._width :]):
            hint = "; put quotes around a cell that holds a comma" if self.delimiter == "," else ""
            return f"has more cells than the header's {self._width}{hint}"
        _, _, later_lines = "".join(cells).partition("\n")
        if later_lines and later_lines.count(self.delimiter) >= self._width - 1:
            return "opens a quote that swallows the rows after it"
        return None

    def number(self, text: str) -> float:
        return parse_number(text, self._is_decimal_mark)

    def _holds_data(self, cells: list[str]) -> bool:
        """False for a blank row, a `# comment`, and the header again where files were joined."""
        if not any(cells) or (cells[0].startswith("#") and not any(cells[1:])):
            return False
        return cells[0].lower() != self.header[0] or list(map(_column_name, cells)) != self.header

    def _is_decimal_mark(self, mark: str) -> bool:
        if self.delimiter == "," and mark == ".":
            return True
        return (self._marks_shown or {_USUAL_DECIMAL_MARK[self.delimiter]}) == {mark}

    @cached_property
    def _marks_shown(self) -> set[str]:
        with closing(self.records()) as records:
            rows = islice(records, _ROWS_THAT_SHOW_THE_MARK)
            return {mark for _, cells in rows for cell in cells if (mark := decimal_mark(cell))}


def _find_header(
    path: Path, required: Sequence[str], optional: Sequence[str]
) -> tuple[int, str, list[str]]:
    """The line number, delimiter and names of the first line that looks most like the header."""
    with closing(read_lines(path)) as lines:
        candidates = [
            (number, delimiter, _header_names(line, delimiter))
            for number, line in enumerate(islice(lines, _LINES_ABOVE_HEADER), 1)
            for delimiter in _USUAL_DECIMAL_MARK
        ]

    def likeness(names: list[str]) -> tuple[int, int]:
        return len(set(required) & set(names)), len(set(optional) & set(names))

    best = max(candidates, key=lambda candidate: likeness(candidate[2]), default=None)
    if best is None or not any(likeness(best[2])):
        raise InputError(f"{path}: has no header; it needs the columns {', '.join(required or optional)}")
    return best


def _header_names(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [_column_name(cell) for cell in cells]


def _column_name(cell: str) -> str:
    return re.sub(r"\s+", "_", cell.strip().lower())


def _header_faults(
    header: list[str], required: Sequence[str], optional: Sequence[str], other_columns: bool
) -> Iterator[str]:
    known = [*required, *optional]
    absent = [name for name in known if name not in header]
    for name in dict.fromkeys(filter(None, header)):
        if name in REMARKS and name not in known:
            continue
        if header.count(name) > 1:
            yield f"the column {name!r} occurs twice"
        if name not in known:
            misspelt = difflib.get_close_matches(name, absent, n=1, cutoff=0.8)
            if misspelt or not other_columns:
                yield str(unknown("column", name, misspelt or known))
    if missing := [name for name in required if name not in header]:
        yield f"the header lacks {', '.join(missing)}"
