"""A cycle's tables on their way from a worker to the daemon, which seldom looks at them."""

import pickle
from collections.abc import Iterator, Mapping
from functools import cached_property

from feederscope.files.output import Table


class PackedTables(Mapping[str, Table]):
    """Tables that arrive in another process as bytes, and are unpickled only when they are read."""

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self._tables = tables

    def __getstate__(self) -> bytes:
        return pickle.dumps(self._tables, pickle.HIGHEST_PROTOCOL)

    def __setstate__(self, packed: bytes) -> None:
        self._packed = packed

    @cached_property
    def _tables(self) -> Mapping[str, Table]:
        tables: Mapping[str, Table] = pickle.loads(self._packed)
        return tables

    def __getitem__(self, name: str) -> Table:
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)
