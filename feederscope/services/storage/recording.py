"""The recording: every sample received, grouped by the cycle that first saw it."""

import json
import logging
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feederscope.errors import InputError
from feederscope.files.times import from_us, to_us
from feederscope.services.acquisition.samples import SAMPLE, Samples
from feederscope.services.config.storage import RecordingSettings
from feederscope.services.cycle.pipeline import Learned, OpfStart
from feederscope.services.storage.columns import pack, unpack
from feederscope.services.storage.database import Format, is_full

FORMAT = Format(
    "recording",
    application_id=int.from_bytes(b"FSrc"),
    steps=(
        """
        CREATE TABLE runs (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            feeder TEXT NOT NULL,
            started_us INTEGER NOT NULL,
            signals TEXT NOT NULL
        );
        CREATE TABLE frames (
            id INTEGER PRIMARY KEY,
            run INTEGER NOT NULL REFERENCES runs,
            time_us INTEGER NOT NULL,
            is_cycle INTEGER NOT NULL,
            held BLOB,
            samples BLOB NOT NULL,
            ordered_kvar TEXT NOT NULL
        );
        CREATE INDEX frames_by_time ON frames (run, time_us);
        CREATE INDEX key_frames ON frames (run, id, time_us) WHERE held IS NOT NULL;
        """,
        """
        ALTER TABLE frames ADD COLUMN learned TEXT;
        ALTER TABLE frames ADD COLUMN opf_start TEXT;
        CREATE INDEX learned_frames ON frames (run, id) WHERE learned IS NOT NULL;
        """,
    ),
)

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True, eq=False)
class Run:
    """One feeder, from a start of the daemon to its stop."""

    feeder: str
    started: datetime
    signals: tuple[tuple[str, str], ...]
    """The source's name and the key of each."""


@dataclass(frozen=True, slots=True, eq=False)
class Frame:
    """The samples that one cycle was the first to see."""

    run: Run
    time: datetime
    samples: Samples
    """Those that came since the run's previous frame, in their order of arrival."""
    held: Samples | None = None
    """In a key frame, the latest values before `samples`: a replay can start here."""
    is_cycle: bool = True
    """False for samples that no cycle followed."""
    ordered_kvar: Mapping[str, float] = field(default_factory=dict)
    """The set-point of each DER that the daemon had ordered off its curve."""
    is_last: bool = False
    """It ends its run. This is not stored."""
    id: int = 0
    """The place in the file of a frame that was read."""
    learned: Learned | None = None
    """In a key frame and in a run's last, what the estimator had learned before `samples`."""
    opf_start: OpfStart | None = None
    """In a frame that was read, what an `Advised` said of it."""


class Advised(NamedTuple):
    """A note that the OPF of a cycle took up a plan, or left one for the next."""

    run: Run
    time: datetime
    opf_start: OpfStart


class Recorder:
    """Appends frames."""

    def __init__(self, settings: RecordingSettings) -> None:
        self._settings = settings
        self._database = FORMAT.open(settings.path, write=True)
        self._run_ids: dict[Run, int] = {}

    def close(self) -> None:
        self._database.close()

    def write(self, *entries: Frame | Advised) -> None:
        """In one transaction."""
        frames = [each for each in entries if isinstance(each, Frame)]
        kept = [each for each in frames if len(each.samples) or each.learned or not each.is_last]
        try:
            with FORMAT.errors(self._settings.path, "written"):
                self._begin_runs(kept)
                rows = [_row(self._run_ids[frame.run], frame) for frame in kept]
                with self._database:
                    self._database.executemany(
                        "INSERT INTO frames VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, NULL)", rows
                    )
                    for advised in (each for each in entries if isinstance(each, Advised)):
                        self._note(advised)
                    if key_frames := [frame for frame in kept if frame.held is not None]:
                        self._prune(key_frames[-1].time)
        finally:
            for frame in (frame for frame in frames if frame.is_last):
                self._run_ids.pop(frame.run, None)

    def _note(self, advised: Advised) -> None:
        """The run is found by its start, as its last frame may already be written."""
        run, time, opf_start = advised
        self._database.execute(
            "UPDATE frames SET opf_start = ? WHERE time_us = ?"
            " AND run IN (SELECT id FROM runs WHERE feeder = ? AND started_us = ?)",
            (opf_start, to_us(time), run.feeder, to_us(run.started)),
        )

    def _begin_runs(self, frames: Sequence[Frame]) -> None:
        for run in (frame.run for frame in frames if frame.run not in self._run_ids):
            with self._database:
                run_id = self._database.execute(
                    "INSERT INTO runs VALUES (NULL, ?, ?, ?)",
                    (run.feeder, to_us(run.started), json.dumps(run.signals)),
                ).lastrowid
            assert run_id is not None
            self._run_ids[run] = run_id

    def _prune(self, now: datetime) -> None:
        """Delete whole stretches between key frames, oldest first, so what is left can replay."""
        while (stretch := self._oldest_stretch()) is not None:
            run_id, last_id, last_us = stretch
            in_time = last_us >= self._settings.oldest_us(now)
            if in_time and not is_full(self._database, self._settings.max_gb):
                break
            self._database.execute(
                "DELETE FROM frames WHERE +run = ? AND id <= ?", (run_id, last_id)
            )
        empty = self._database.execute(
            "SELECT id FROM runs WHERE NOT EXISTS (SELECT 1 FROM frames WHERE run = runs.id)"
        )
        ended = [(run_id,) for (run_id,) in empty if run_id not in self._run_ids.values()]
        self._database.executemany("DELETE FROM runs WHERE id = ?", ended)

    def _oldest_stretch(self) -> tuple[int, int, int] | None:
        """Its run, and the id and time at which it ends; None while it is still being written."""
        run_id, first_id = self._database.execute(
            "SELECT run, id FROM frames ORDER BY id LIMIT 1"
        ).fetchone()
        end = self._database.execute(
            "SELECT id - 1, time_us FROM frames"
            " WHERE run = ? AND id > ? AND held IS NOT NULL ORDER BY id LIMIT 1",
            (run_id, first_id),
        ).fetchone()
        if end is None and run_id not in self._run_ids.values():
            end = self._database.execute(
                "SELECT max(id), max(time_us) FROM frames WHERE run = ?", (run_id,)
            ).fetchone()
        return None if end is None else (run_id, *end)


def is_recording(path: Path) -> bool:
    """Whether the file is SQLite, and so no table of readings."""
    try:
        with path.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def recorded_feeders(path: Path) -> list[str]:
    with closing(FORMAT.open(path, write=False)) as database, FORMAT.errors(path, "read"):
        return [name for (name,) in database.execute("SELECT DISTINCT feeder FROM runs")]


def last_learned(path: Path, feeder: str) -> Learned | None:
    """What the feeder's estimator knew when it last ran. A `Recorder` must have opened the file."""
    with closing(FORMAT.open(path, write=False)) as database, FORMAT.errors(path, "read"):
        found = database.execute(
            "SELECT learned FROM frames WHERE learned IS NOT NULL"
            " AND run IN (SELECT id FROM runs WHERE feeder = ?) ORDER BY run DESC, id DESC LIMIT 1",
            (feeder,),
        ).fetchone()
    try:
        return json.loads(found[0], parse_constant=_refuse) if found else None
    except ValueError as error:
        _log.warning("%s: what %s had learned is damaged, and is left: %s", path, feeder, error)
        return None


def _refuse(constant: str) -> Any:
    raise ValueError(f"it holds {constant}")


def read_frames(path: Path, feeder: str, first: int = 0, last: int = 2**63 - 1) -> Iterator[Frame]:
    """A feeder's frames between two ids, in the order of their writing, one in memory at a time."""
    with closing(FORMAT.open(path, write=False)) as database, FORMAT.errors(path, "read"):
        database.execute("PRAGMA cache_size = 32")  # pages: each is read once
        database.execute("BEGIN")  # one view of the file, though a daemon may be writing to it
        runs = database.execute(
            "SELECT id, started_us, signals FROM runs WHERE feeder = ? ORDER BY id", (feeder,)
        )
        try:
            for run_id, started_us, signals in runs.fetchall():
                pairs = tuple((source, key) for source, key in json.loads(signals))
                run = Run(feeder, from_us(started_us), pairs)
                yield from _frames_of(database, run, {"run": run_id, "first": first, "last": last})
        except ValueError as error:
            raise InputError(f"{path}: the recording is damaged: {error}") from error


def _frames_of(database: sqlite3.Connection, run: Run, ids: dict[str, int]) -> Iterator[Frame]:
    # By id and not by time, which repeats itself when the clock is set back.
    rows = database.execute(
        "SELECT * FROM frames WHERE +run = :run AND id BETWEEN"
        " (SELECT max(min(id), :first) FROM frames WHERE run = :run) AND"
        " (SELECT min(max(id), :last) FROM frames WHERE run = :run) ORDER BY id",
        ids,
    )
    columns = [name for name, *_ in rows.description]
    for values in rows:
        # A reader does not upgrade the file, and format 1 lacks the last two columns.
        row = dict(zip(columns, values, strict=True))
        yield Frame(
            run,
            from_us(row["time_us"]),
            _unpack(row["samples"]),
            None if row["held"] is None else _unpack(row["held"]),
            bool(row["is_cycle"]),
            json.loads(row["ordered_kvar"]),
            id=row["id"],
            learned=json.loads(row.get("learned") or "null"),
            opf_start=row.get("opf_start"),
        )


def _row(run_id: int, frame: Frame) -> tuple[object, ...]:
    held = None if frame.held is None else _pack(frame.held)
    learned = None if frame.learned is None else json.dumps(frame.learned)
    blobs = (held, _pack(frame.samples), json.dumps(dict(frame.ordered_kvar)), learned)
    return run_id, to_us(frame.time), frame.is_cycle, *blobs


def _pack(samples: Samples) -> bytes:
    return pack({name: samples[name] for name in SAMPLE.names or ()})


def _unpack(blob: bytes) -> Samples:
    columns = unpack(blob)
    samples = np.empty(len(columns["signal"]), SAMPLE)
    for name in SAMPLE.names or ():
        samples[name] = columns[name]
    return samples
