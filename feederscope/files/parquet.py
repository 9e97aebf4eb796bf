"""A Parquet file, with each cell as the text that a CSV file would hold."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow
import pyarrow.parquet

from feederscope.errors import InputError
from feederscope.files.grid import Record, Records
from feederscope.files.numbers import Exact

_CELLS_AT_ONCE = 50_000
_BUFFER_BYTES = 65_536


class ParquetGrid:
    """Its column names are row 0."""

    delimiter = ""

    def __init__(self, path: Path) -> None:
        self._path = path

    def place(self, line: int) -> str:
        return f"{self._path}, row {line}" if line else str(self._path)

    def head(self) -> list[Record]:
        with self._open() as file:
            return [(0, list(map(_name, file.schema_arrow)))]

    def rows(self, after: int) -> Records:
        with self._open() as file:
            size, line = max(_CELLS_AT_ONCE // len(file.schema_arrow), 16), 0
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(size, [group], use_threads=False):
                    for cells in zip(*map(_texts, batch.columns), strict=True):
                        if (line := line + 1) > after:
                            yield line, list(cells)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            with pyarrow.parquet.ParquetFile(
                self._path, buffer_size=_BUFFER_BYTES, pre_buffer=False
            ) as file:
                yield file
        except (pyarrow.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"{self._path}: is damaged or cut short ({error})") from error


def _name(field: Any) -> str:
    """pandas saves an index that has no name under one of its own."""
    if field.name.startswith("__index_level_"):
        return "time" if pyarrow.types.is_timestamp(field.type) else ""
    return str(field.name)


def _texts(column: Any) -> list[str]:
    if pyarrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pyarrow.types.is_nested(kind):
        return [f"<{kind}>"] * len(column)
    if pyarrow.types.is_timestamp(kind) and kind.tz:
        # Stored in UTC whatever its zone, and far quicker to print with none.
        times = column.cast(pyarrow.timestamp(kind.unit)).cast(pyarrow.string()).to_pylist()
        return [f"{time}Z" if time else "" for time in times]
    texts = column.cast(pyarrow.string()).to_pylist()
    if pyarrow.types.is_floating(kind) or pyarrow.types.is_decimal(kind):
        return ["" if text in (None, "nan") else Exact(text) for text in texts]
    return [text.strip() if text else "" for text in texts]
