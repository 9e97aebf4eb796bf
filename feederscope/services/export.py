"""A sink that writes a replay's results as CSV tables, each with a `time` column."""

from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from feederscope.adapters.results import AdviceResult, CycleResult, Result
from feederscope.errors import InputError
from feederscope.files.output import Table, TableWriter, write_json
from feederscope.files.times import format_time
from feederscope.services.summary import columns

_HEADERS = {
    "voltages": ("bus", "phase", "v_pu", "angle_deg", "sigma_pu"),
    "branches": ("element",),
    "readings": ("element", "quantity", "phase", "value", "verdict"),
    "actions": ("element", "quantity", "phase", "before", "after"),
    "violations": ("element", "quantity", "phase", "value", "limit"),
    "advised_voltages": ("bus", "phase", "v_pu", "angle_deg"),
    "cycles": ("cause", "message"),
}
"""Of the files that get no row. Every file is written, so none is left from an earlier replay."""
_OF_A_CYCLE = ("consistent", "objective", "degrees_of_freedom", "used", "rejected")


class Tally:
    """A sink that counts one feeder's results."""

    def __init__(self, feeder: str) -> None:
        self.feeder = feeder
        self.counts = Counter(
            cycles=0, estimates=0, inconsistent=0, with_violations=0, infeasible=0, without_advice=0
        )
        self.failures: Counter[str] = Counter()
        self._span: dict[str, str] = {}

    def write(self, result: Result) -> None:
        if isinstance(result, AdviceResult):
            self.counts["without_advice"] += result.failure is not None
            self.counts["with_violations"] += bool(result.figures.get("violations"))
            self.counts["infeasible"] += not result.figures.get("feasible", True)
            return
        self._span["last"] = format_time(result.time)
        self._span.setdefault("first", self._span["last"])
        self.counts["cycles"] += 1
        if result.failure is None:
            self.counts["estimates"] += 1
            self.counts["inconsistent"] += not result.figures["consistent"]
        else:
            self.failures[result.failure.cause] += 1

    def summary(self) -> dict[str, Any]:
        span = dict(sorted(self._span.items()))
        return {"feeder": self.feeder, **span, **self.counts, "failures": dict(self.failures)}

    def __str__(self) -> str:
        counts = self.counts
        failed = "".join(f", {count} failed ({cause})" for cause, count in self.failures.items())
        return (
            f"{self.feeder}: {counts['cycles']} cycles, {counts['estimates']} estimates "
            f"({counts['inconsistent']} inconsistent){failed}; "
            f"{counts['with_violations']} with violations ({counts['infeasible']} infeasible), "
            f"{counts['without_advice']} without advice"
        )


class Export:
    def __init__(self, folder: Path, tally: Tally, spare: Path) -> None:
        """`spare` is the file being replayed, which may well be called `readings.csv` too."""
        if spare.resolve() in [(folder / f"{name}.csv").resolve() for name in _HEADERS]:
            raise InputError(f"{spare}: the results would overwrite it; choose another --out")
        self._folder, self._tally = folder, tally
        with ExitStack() as files:
            self._writers = {
                name: files.enter_context(TableWriter(folder / f"{name}.csv", ("time", *header)))
                for name, header in _HEADERS.items()
            }
            self._files = files.pop_all()

    def close(self) -> None:
        self._files.close()
        write_json(self._folder / "summary.json", self._tally.summary())

    def write(self, result: Result) -> None:
        tables = dict(result.tables)
        if isinstance(result, CycleResult):
            tables |= {"readings": columns(result.readings), "cycles": _outcome(result)}
            if result.estimate is not None:
                tables["branches"] = result.branches()
        elif result.advice is not None and result.advice.actions:
            tables["advised_voltages"] = result.advice.after.voltages()
        for name in self._writers.keys() & tables.keys():
            self._writers[name].append(tables[name], time=result.time)


def _outcome(result: CycleResult) -> Table:
    cause, message, _ = result.failure or ("", "", ())
    figures = {name: [result.figures.get(name)] for name in _OF_A_CYCLE}
    return {**figures, "cause": [cause], "message": [message]}
