"""Keeping the history within its limits: old cycles are thinned before any span of time is lost.

Each feeder's past is thinned in ever longer intervals. The interval that is shortest for its age
goes first, so that detail fades with age. `thinned` records how far each length has come.
"""

import json
import sqlite3
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from feederscope.files.times import from_us
from feederscope.services.config.storage import Retention
from feederscope.services.storage.columns import unpack
from feederscope.services.storage.database import is_full
from feederscope.services.storage.encoding import EncodedResult

INTERVALS_S = (15, 60, 300, 900, 3600, 21600, 86400)
AROUND_EVENT = 2
"""Cycles that are kept before an event's own, and after it."""
MAX_EVENTS = 5
"""In one interval, the gravest first. Without a bound, a flickering alarm would fill the file."""
_MAX_ROWS_A_WRITE = 200
"""For each result, so that a lowered limit never holds up the writer for long."""
_EXTREMES = (
    (min, "v_min_pu"),
    (max, "v_max_pu"),
    (min, "source_kw"),
    (max, "source_kw"),
    (max, "loading_pct"),
)


class _Result(NamedTuple):
    id: int
    time_us: int
    summary: dict[str, Any]


class Pruner:
    """Deletes within the writer's transaction."""

    def __init__(self, database: sqlite3.Connection, retention: Retention) -> None:
        self._database, self._retention = database, retention
        self._feeders: set[str] = set()
        self._lost = 0

    def prune(self, written: Sequence[EncodedResult], spools: bool) -> int:
        """Call it after each write. Returns how many that were due to InfluxDB it deleted."""
        self._lost, work, now_us = 0, 0, max(each.time_us for each in written)
        if not self._feeders.issuperset(each.feeder for each in written):
            self._enrol(now_us)
        oldest_us = self._retention.oldest_us(from_us(now_us))
        while work < _MAX_ROWS_A_WRITE * len(written):
            done = self._delete_oldest(oldest_us)
            if not done and is_full(self._database, self._retention.max_gb):
                done = self._make_room(now_us, spools)
            if not done:
                break
            work += done
        return self._lost

    def _enrol(self, now_us: int) -> None:
        """Give each feeder its marks, and take back any that a wrong clock left in the future."""
        run, feeder = self._database.execute, ""
        run("DELETE FROM thinned WHERE until_us > ?", (now_us,))
        query = "SELECT min(feeder) FROM results WHERE feeder > ?"
        while (feeder := run(query, (feeder,)).fetchone()[0]) is not None:
            for seconds in () if feeder in self._feeders else INTERVALS_S:
                run("INSERT OR IGNORE INTO thinned VALUES (?, ?, 0)", (feeder, seconds * 10**6))
            self._feeders.add(feeder)

    def forget(self) -> None:
        """After a rollback, which may have taken new marks with it."""
        self._feeders.clear()

    def _make_room(self, now_us: int, spools: bool) -> int:
        """One step, counted in the rows that it looked at. Results due to InfluxDB go last."""
        query = "SELECT time_us FROM results WHERE id = (SELECT min(result) FROM unsent)"
        if spools and (due := self._database.execute(query).fetchone()):
            sent_until_us = min(due["time_us"], now_us)
            if done := self._thin(now_us, sent_until_us) or self._delete_oldest(sent_until_us):
                return done
        return self._thin(now_us, now_us) or self._delete_oldest(now_us)

    def _delete_oldest(self, before_us: int) -> int:
        query = "SELECT id FROM results WHERE time_us < ? ORDER BY time_us LIMIT 1"
        return self._delete([row["id"] for row in self._database.execute(query, (before_us,))])

    def _delete(self, ids: Sequence[int]) -> int:
        if rows := [(each,) for each in ids]:
            run = self._database.executemany
            self._lost += run("DELETE FROM unsent WHERE result = ?", rows).rowcount
            run("DELETE FROM results WHERE id = ?", rows)
        return len(rows)

    def _thin(self, now_us: int, before_us: int) -> int:
        """Thin the next interval that ends by `before_us` and is older than it is long."""
        run = self._database.execute
        mark = run(
            "SELECT feeder, interval_us, until_us FROM thinned"
            " WHERE until_us + interval_us <= min(:before, :now - interval_us)"
            " ORDER BY 1.0 * (:now - until_us) / interval_us DESC LIMIT 1",
            {"now": now_us, "before": before_us},
        ).fetchone()
        if mark is None:
            return 0
        feeder, length_us, start_us = mark["feeder"], mark["interval_us"], mark["until_us"]
        next_us = run(
            "SELECT min(time_us) FROM results WHERE feeder = ? AND kind = 'cycle' AND time_us >= ?",
            (feeder, start_us),
        ).fetchone()[0]
        until_us, seen = start_us + length_us, 1
        if next_us is not None and next_us < until_us:
            seen = self._thin_interval(feeder, start_us, until_us)
        else:  # leap over the gap
            until_us = min(next_us or now_us, now_us) // length_us * length_us
        run(
            "UPDATE thinned SET until_us = ? WHERE (feeder, interval_us) = (?, ?)",
            (until_us, feeder, length_us),
        )
        return seen

    def _thin_interval(self, feeder: str, start_us: int, stop_us: int) -> int:
        # An event just beyond an edge has some of its cycles inside.
        cycles = self._results(feeder, "cycle", start_us, stop_us, AROUND_EVENT + 1)
        advice = self._results(feeder, "advice", start_us, stop_us, AROUND_EVENT + 1)
        inside = [cycle for cycle in cycles if start_us <= cycle.time_us < stop_us]
        for cycle in inside:
            cycle.summary["figures"]["loading_pct"] = self._highest_loading_pct(cycle.id)
        kept = [*_typical_and_extreme(inside), *_around_events(cycles, advice, start_us, stop_us)]
        # A cycle is shown with the last advice up to its time.
        times = [each.time_us for each in advice]
        kept += [advice[k - 1] for cycle in kept if (k := bisect_right(times, cycle.time_us))]
        ids = {each.id for each in (*cycles, *advice) if start_us <= each.time_us < stop_us}
        self._delete(sorted(ids - {each.id for each in kept}))
        return len(ids)

    def _results(
        self, feeder: str, kind: str, start_us: int, stop_us: int, margin: int
    ) -> list[_Result]:
        """Those of an interval, and a few on each side of it, in order of time."""
        select = "SELECT id, time_us, summary FROM results WHERE (feeder, kind) = (:feeder, :kind)"
        rows = self._database.execute(
            f"SELECT * FROM ({select} AND time_us < :start ORDER BY time_us DESC LIMIT :margin)"
            f" UNION ALL {select} AND time_us >= :start AND time_us < :stop UNION ALL"
            f" SELECT * FROM ({select} AND time_us >= :stop ORDER BY time_us LIMIT :margin)"
            " ORDER BY time_us",
            {"feeder": feeder, "kind": kind, "start": start_us, "stop": stop_us, "margin": margin},
        )
        return [_Result(row["id"], row["time_us"], _summary(row["summary"])) for row in rows]

    def _highest_loading_pct(self, result: int) -> float | None:
        query = "SELECT columns FROM tables WHERE (result, name) = (?, 'flows')"
        for row in self._database.execute(query, (result,)):
            with suppress(ValueError, KeyError):  # damaged, or with no ratings
                loading_pct = np.asarray(unpack(row["columns"])["loading_pct"], float)
                return float(loading_pct[np.isfinite(loading_pct)].max())
        return None


def _summary(text: str) -> dict[str, Any]:
    """A damaged result must not stop the writer, which would then lose every new one."""
    try:
        return dict(json.loads(text))
    except ValueError:
        return {"figures": {}}


def _typical_and_extreme(cycles: list[_Result]) -> Iterator[_Result]:
    """The first cycle, and the extremes. Those of estimates that fail their test hide no others."""
    consistent = [cycle for cycle in cycles if cycle.summary["figures"].get("consistent")]
    yield from (consistent or cycles)[:1]
    for group in (cycles, consistent):
        for pick, name in _EXTREMES:
            figures = [(cycle.summary["figures"].get(name), cycle) for cycle in group]
            if known := [(value, cycle) for value, cycle in figures if value is not None]:
                yield pick(known, key=lambda pair: pair[0])[1]


def _around_events(
    cycles: list[_Result], advice: list[_Result], start_us: int, stop_us: int
) -> Iterator[_Result]:
    times = [cycle.time_us for cycle in cycles]
    ranks = {k: _rank(cycles[k - 1] if k else cycle, cycle) for k, cycle in enumerate(cycles)}
    judged = [each for each in advice if "violations" in each.summary["figures"]]
    for before, after in pairwise(judged):
        was, now = (bool(each.summary["figures"]["violations"]) for each in (before, after))
        if was != now and (k := bisect_right(times, after.time_us) - 1) >= 0:
            ranks[k] = min(ranks[k] or 2, 2)
    events = sorted((rank, k) for k, rank in ranks.items() if rank)
    inside = [k for _, k in events if start_us <= times[k] < stop_us]
    beyond = [k for _, k in events if not start_us <= times[k] < stop_us]
    for k in (*inside[:MAX_EVENTS], *beyond):
        yield from cycles[max(k - AROUND_EVENT, 0) : k + AROUND_EVENT + 1]


def _rank(before: _Result, cycle: _Result) -> int | None:
    """How grave the event in a cycle is, 1 being the gravest; None if it has none."""
    moved = {each["quantity"] for each in cycle.summary.get("switched", ())}
    was, now = _condition(before.summary), _condition(cycle.summary)
    if "status" in moved or (was.dead_buses != now.dead_buses and was.failure == now.failure):
        return 1
    if was.failure != now.failure:
        return 2
    return 3 if moved or was != now else None


class _Condition(NamedTuple):
    dead_buses: int | None
    failure: str | None
    consistent: bool | None
    has_bad_data: bool
    findings: set[str]


def _condition(summary: dict[str, Any]) -> _Condition:
    figures = summary["figures"]
    return _Condition(
        figures.get("dead_buses"),
        (summary.get("failure") or {}).get("cause"),
        figures.get("consistent"),
        bool(figures.get("rejected")),
        {finding["kind"] for finding in summary.get("findings", ())},
    )
