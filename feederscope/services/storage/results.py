"""The history: every cycle and every advice, in one SQLite file."""

import json
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from feederscope.adapters.results import Result
from feederscope.files.output import Table
from feederscope.files.times import from_us, to_us
from feederscope.services.config.storage import Retention
from feederscope.services.storage.columns import unpack
from feederscope.services.storage.database import Format
from feederscope.services.storage.encoding import EncodedResult, Encoder
from feederscope.services.storage.thinning import Pruner

FORMAT = Format(
    "history",
    application_id=int.from_bytes(b"FShi"),
    steps=(
        """
        CREATE TABLE results (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            feeder TEXT NOT NULL,
            kind TEXT NOT NULL,
            time_us INTEGER NOT NULL,
            summary TEXT NOT NULL,
            UNIQUE (feeder, kind, time_us)
        );
        CREATE INDEX results_by_time ON results (time_us);
        CREATE TABLE labels (digest BLOB PRIMARY KEY, columns BLOB NOT NULL);
        CREATE TABLE tables (
            result INTEGER NOT NULL REFERENCES results ON DELETE CASCADE,
            name TEXT NOT NULL,
            labels BLOB REFERENCES labels,
            columns BLOB NOT NULL,
            PRIMARY KEY (result, name)
        );
        CREATE TABLE unsent (result INTEGER PRIMARY KEY REFERENCES results ON DELETE CASCADE);
        """,
        # From this format on, a blob may also have planes that are not compressed.
        """
        CREATE TABLE thinned (
            feeder TEXT NOT NULL,
            interval_us INTEGER NOT NULL,
            until_us INTEGER NOT NULL,
            PRIMARY KEY (feeder, interval_us)
        );
        """,
    ),
    page_bytes=1024,  # a small feeder's tables would leave a third of larger pages empty
)


@dataclass(frozen=True, slots=True)
class Entry:
    time: datetime
    summary: Mapping[str, Any]
    tables: Mapping[str, Table]


class History:
    """A sink. Each result replaces any of the same feeder and time."""

    def __init__(self, path: Path, retention: Retention | None = None) -> None:
        self._path = path
        self.spools = False
        """Whether each result is marked, in its own transaction, as due to InfluxDB."""
        self.on_spool_loss: Callable[[], None] = lambda: None
        self._encoder = Encoder()
        self._digests: set[bytes] = set()
        """Of the labels that the file is known to have."""
        self._database = FORMAT.open(path, write=True)
        self._database.execute("PRAGMA foreign_keys = ON")
        self._database.execute("PRAGMA cache_size = -256")  # kB: rows are appended, not read
        self._database.row_factory = sqlite3.Row
        self._pruner = Pruner(self._database, retention) if retention else None

    def close(self) -> None:
        self._database.close()

    def write(self, result: Result) -> None:
        self.store([self._encoder.encode(result)])

    def store(self, results: Sequence[EncodedResult]) -> None:
        """In one transaction."""
        try:
            with FORMAT.errors(self._path, "written"), self._database:
                self._insert(results)
                lost = self._pruner.prune(results, self.spools) if self._pruner else 0
        except BaseException:
            self._digests.clear()  # new ones were rolled back
            if self._pruner:
                self._pruner.forget()
            raise
        for _ in range(lost):
            self.on_spool_loss()

    def _insert(self, results: Sequence[EncodedResult]) -> None:
        database = self._database
        for feeder, kind, time_us, summary, tables, labels in results:
            for digest in labels.keys() - self._digests:
                database.execute(
                    "INSERT OR IGNORE INTO labels VALUES (?, ?)", (digest, labels[digest])
                )
                self._digests.add(digest)
            key = feeder, kind, time_us
            database.execute("DELETE FROM results WHERE (feeder, kind, time_us) = (?, ?, ?)", key)
            row = database.execute(
                "INSERT INTO results VALUES (NULL, ?, ?, ?, ?)", (*key, summary)
            ).lastrowid
            rows = [(row, *table) for table in tables]
            database.executemany("INSERT INTO tables VALUES (?, ?, ?, ?)", rows)
            if self.spools:
                database.execute("INSERT INTO unsent VALUES (?)", (row,))


def read_history(
    path: str | Path,
    feeder: str,
    kind: Literal["cycle", "advice"] = "cycle",
    start: datetime | None = None,
    end: datetime | None = None,
) -> Iterator[Entry]:
    """A feeder's results from `start` to `end` inclusive, oldest first. Safe beside a daemon."""
    path = Path(path)
    span = (to_us(start) if start else -(2**63), to_us(end) if end else 2**63 - 1)
    with closing(FORMAT.open(path, write=False)) as database, FORMAT.errors(path, "read"):
        results = database.execute(
            "SELECT id, time_us, summary FROM results"
            " WHERE feeder = ? AND kind = ? AND time_us BETWEEN ? AND ? ORDER BY time_us",
            (feeder, kind, *span),
        )
        for row, time_us, summary in results:
            yield Entry(from_us(time_us), json.loads(summary), read_tables(database, row))


def read_tables(database: sqlite3.Connection, row: int) -> dict[str, Table]:
    stored = database.execute(
        "SELECT name, labels.columns, tables.columns FROM tables"
        " LEFT JOIN labels ON digest = tables.labels WHERE result = ?",
        (row,),
    )
    return {
        name: (unpack(labels) if labels else {}) | unpack(values) for name, labels, values in stored
    }
