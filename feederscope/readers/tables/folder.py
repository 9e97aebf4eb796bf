"""A folder of tables as it is being read: its files, the names given out, and what is wrong."""

from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import TypeVar

from feederscope.errors import InputError, listed
from feederscope.files.formats import is_workbook
from feederscope.files.header import column_name
from feederscope.files.problems import Problems
from feederscope.files.table import Row, read_table

T = TypeVar("T")

_SUFFIXES = (
    ("", ".csv", ".csv.gz", ".tsv", ".parquet"),
    (".xlsx",),
    (".txt", ".csv.txt", ".csv.csv", ".tsv.gz", ".txt.gz", ".xlsm"),
)
"""By preference. A workbook or a text file is often kept beside the CSV file saved from it."""
_UNREADABLE = (".xls", ".xlsb", ".ods", ".numbers")
_ABOUT_THE_FOLDER = ("readme", "licen", "notes", "notice", "copying")


def _files_in(path: Path) -> list[Path]:
    if is_workbook(path):
        from feederscope.files.workbook import sheet_names

        return [path / name for name in sheet_names(path)]
    # Excel and macOS leave files of their own beside those that they open.
    files = (file for file in path.glob("*") if not file.name.startswith(("~$", ".")))
    return sorted(file for file in files if not file.is_dir())


def _may_be_table(file: Path) -> bool:
    name, suffixes = file.name.lower(), tuple(filter(None, chain(*_SUFFIXES, _UNREADABLE)))
    return name.endswith(suffixes) and not name.startswith(_ABOUT_THE_FOLDER)


class Folder:
    """A folder with a file for each table, or a workbook with a sheet for each."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.problems = Problems()
        self.notes: list[str] = []
        self._places: dict[str, str] = {}
        self._unread = _files_in(path)

    def find(self, table: str, needed: bool = False) -> Path | None:
        """A table's file, in any letter case."""
        named = [file for file in self._unread if column_name(file.name).split(".")[0] == table]
        self._unread = [file for file in self._unread if file not in named]
        choices = (
            [file for file in named if column_name(file.name).removeprefix(table) in suffixes]
            for suffixes in _SUFFIXES
        )
        found = next(filter(None, choices), [])
        why = f", as {found[0].name} is" if found else f"; save it as {table}.csv or {table}.xlsx"
        unread = [f"{file.name} is not read{why}" for file in named if file not in found]
        self.notes += unread
        if len(found) > 1:
            both = " and ".join(file.name for file in found)
            self.problems.add(InputError(f"{self.path}: has both {both}; keep one"))
        if needed and not found:
            wanted = f"{table}.csv" if self.path.is_dir() else f"sheet {table}"
            self.problems.add(InputError(f"{self.path}: has no {'; '.join([wanted, *unread])}"))
        return found[0] if found else None

    def parse(
        self,
        table: str,
        parse: Callable[[Row], T],
        required: Sequence[str],
        optional: Sequence[str] = (),
        needed: bool = False,
    ) -> list[T]:
        """What `parse` makes of each good row. The others add to `problems`."""
        parsed = []
        if path := self.find(table, needed):
            for row in read_table(path, required, optional, problems=self.problems):
                with self.problems.collect():
                    parsed.append(parse(row))
        return parsed

    def name(self, row: Row, kind: str, stem: str, suffix: str = "") -> str:
        """The name in the row's `name` column, or else one made from the stem."""
        if not row.has("name"):
            return self.new_name(row, f"{kind}.{stem}{suffix}")
        name = f"{kind}.{row.name('name').removeprefix(f'{kind}.')}{suffix}"
        if name in self._places:
            raise row.error(f"{name} is already the name of {self._places[name]}", "name")
        return self.new_name(row, name)

    def new_name(self, row: Row, wanted: str) -> str:
        """The wanted name, ending in _2, _3 and so on if it is taken."""
        name, count = wanted, 1
        while name in self._places:
            count += 1
            name = f"{wanted}_{count}"
        self._places[name] = row.place
        return name

    def note_unread_files(self) -> None:
        is_folder = self.path.is_dir()
        if names := [file.name for file in self._unread if not is_folder or _may_be_table(file)]:
            self.notes.append(f"not read, as no table has that name: {listed(names)}")
