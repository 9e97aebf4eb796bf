"""A cycle's tables on their way from a worker to the daemon, which seldom looks at them."""

import pickle
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from feederscope.files.output import Table
from feederscope.services.storage.columns import is_numeric, is_same

_Column: TypeAlias = tuple[np.dtype[Any] | None, bytes]
"""The type and the bytes of numbers, or None and a pickle."""


class PackedTables(Mapping[str, Table]):
    """Tables as bytes, which cost little to send. Each is unpacked when it is first read."""

    def __init__(self, packed: dict[str, dict[str, _Column]]) -> None:
        self._packed = packed
        self._unpacked: dict[str, Table] = {}

    def __getitem__(self, name: str) -> Table:
        if name not in self._unpacked:
            self._unpacked[name] = {
                column: pickle.loads(data) if dtype is None else np.frombuffer(data, dtype)
                for column, (dtype, data) in self._packed[name].items()
            }
        return self._unpacked[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._packed)

    def __len__(self) -> int:
        return len(self._packed)


class TablePacker:
    """Packs one feeder's tables. Names and verdicts are pickled again only when they change."""

    def __init__(self) -> None:
        self._texts: dict[tuple[str, str], tuple[object, _Column]] = {}

    def pack(self, tables: Mapping[str, Table]) -> PackedTables:
        return PackedTables(
            {
                name: {column: self._packed((name, column), table[column]) for column in table}
                for name, table in tables.items()
            }
        )

    def _packed(self, key: tuple[str, str], values: Any) -> _Column:
        if is_numeric(values):
            return values.dtype, values.tobytes()
        if key not in self._texts or not is_same(self._texts[key][0], values):
            self._texts[key] = values, (None, pickle.dumps(values, pickle.HIGHEST_PROTOCOL))
        return self._texts[key][1]
