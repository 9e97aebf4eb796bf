"""The one reader of tables. It streams, and each row knows its file and line."""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextlib import closing, suppress
from datetime import tzinfo
from functools import cached_property
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import TypeVar

from feederscope.errors import InputError
from feederscope.files.clock import Clock, Stamp
from feederscope.files.conventions import Conventions
from feederscope.files.grid import Records
from feederscope.files.header import REMARKS, column_name, find_header
from feederscope.files.numbers import decimal_mark
from feederscope.files.problems import Problems
from feederscope.files.row import Row

__all__ = ["Row", "TableFile", "parse_table", "read_table"]

T = TypeVar("T")

MOST_ROWS = 2_000_000
LARGEST_BYTES = 256_000_000
"""Of a table that is held in memory. Recordings and profiles are not."""
MOST_BLANK_ROWS = 1_100_000
"""One after another. A spreadsheet may save all of its 1,048,576."""

_CELLS_THAT_SHOW_THE_MARK = 100_000
_USUAL_DECIMAL_MARK = {",": ".", ";": ",", "\t": ".", "|": "."}
_MARKS = {"point": ".", "comma": ","}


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
        with suppress(OSError):
            if Path(path).stat().st_size > LARGEST_BYTES:
                raise InputError(f"{path}: is beyond the limit of {LARGEST_BYTES // 10**6} MB")
        table = TableFile(Path(path), required, optional)
        table.check_header(required, optional, other_columns)
        rows = table.rows(problems)
        yield from islice(rows, MOST_ROWS)
        if next(rows, None):
            raise InputError(f"{path}: is beyond the limit of {MOST_ROWS:,} rows")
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


class TableFile:
    """A table of any length. The columns given serve to find its header."""

    def __init__(self, path: Path, required: Sequence[str], optional: Collection[str]) -> None:
        self.path = path
        self._header = find_header(path, required, optional)
        self._grid, self._header_line, self._names = self._header
        self.place = self._grid.place
        unread = {"", *REMARKS} - {*required, *optional}
        self.index = {name: k for k, name in enumerate(self._names) if name not in unread}
        self.unsettled: dict[str, tuple[str, ...]] = {}
        """The first problem that asked for each setting."""
        self._width = max(k for k, name in enumerate(self._names) if name) + 1
        self._decimal = Conventions.current().decimal
        self._clocks: dict[Hashable, Clock] = {}
        self._pickers: dict[tuple[str, ...], Callable[[list[str]], Hashable]] = {}

    def check_header(
        self, required: Sequence[str], optional: Sequence[str] = (), other_columns: bool = True
    ) -> None:
        if faults := list(self._header.faults(required, optional, other_columns)):
            raise InputError(*faults).at(self.place(self._header_line))

    def rows(self, problems: Problems | None = None) -> Iterator[Row]:
        for line, cells in self._records():
            if (len(cells) > self._width or "\n" in "".join(cells)) and (why := self._fault(cells)):
                error = InputError(f"{self.place(line)}: {why}")
                if problems is None:
                    raise error
                problems.add(error)
            else:
                yield Row(self, line, cells)

    def picker(self, columns: tuple[str, ...]) -> Callable[[list[str]], Hashable]:
        if (picker := self._pickers.get(columns)) is None:
            present = [self.index[column] for column in columns if column in self.index]
            picker = self._pickers[columns] = itemgetter(*present) if present else lambda _: ()
        return picker

    def clock(self, column: str, zone: tzinfo | None, series: tuple[str, ...]) -> Clock:
        if (clock := self._clocks.get((column, zone, series))) is None:
            clock = Clock(lambda: self._stamps(column, series), zone)
            self._clocks[column, zone, series] = clock
        return clock

    def is_decimal_mark(self, mark: str) -> bool | None:
        """For a mark before three digits: by the file's other numbers, the setting, or custom."""
        shown, delimiter = self._marks_shown, self._grid.delimiter
        if shown == {mark} or (delimiter == "," and mark == "." and shown != {","}):
            return True
        if self._decimal is not None:
            return mark == _MARKS[self._decimal]
        return True if not shown and mark == _USUAL_DECIMAL_MARK.get(delimiter) else None

    @cached_property
    def _marks_shown(self) -> set[str]:
        with closing(self._records()) as records:
            cells = (cells[k] for _, cells in records for k in self.index.values())
            return set(filter(None, map(decimal_mark, {*islice(cells, _CELLS_THAT_SHOW_THE_MARK)})))

    def _stamps(self, column: str, series: tuple[str, ...]) -> Iterator[Stamp]:
        with suppress(InputError):  # the main pass meets it too, and reports it
            for line, cells in self._records():
                row = Row(self, line, cells)
                yield Stamp(line, row.time_text(column), row.cells(series))

    def _records(self) -> Records:
        """The rows that hold data, padded to the header's width."""
        heading = dict(self._grid.head())[self._header_line]
        first, skipped = heading[0].lower(), 0
        for line, cells in self._grid.rows(self._header_line):
            start = cells[0].lower() if cells else ""
            if (start and start != first and start[0] != "#") or _holds_data(cells, heading):
                skipped = 0
                cells += [""] * (self._width - len(cells))
                yield line, cells
            elif (skipped := skipped + 1) > MOST_BLANK_ROWS:
                raise InputError(f"{self.place(line)}: follows {MOST_BLANK_ROWS:,} blank rows")

    def _fault(self, cells: list[str]) -> str | None:
        delimiter = self._grid.delimiter
        if any(cells[self._width :]):
            hint = "; put quotes around a cell that holds a comma" if delimiter == "," else ""
            return f"has more cells than the header's {self._width}{hint}"
        _, _, later_lines = "".join(cells).partition("\n")
        if delimiter and later_lines and later_lines.count(delimiter) >= self._width - 1:
            return "opens a quote that swallows the rows after it"
        return None


def _holds_data(cells: list[str], heading: list[str]) -> bool:
    """False for a blank row, a `# comment`, and the header again where files were joined."""
    if not any(cells) or (cells[0].startswith("#") and not any(cells[1:])):
        return False
    pairs = zip(cells, heading, strict=False)
    return len(cells) < len(heading) or any(column_name(a) != column_name(b) for a, b in pairs)
