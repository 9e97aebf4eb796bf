"""What a study command leaves behind: lines on the terminal, tables, and summary.json."""

import argparse
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from feederscope.cli.terminal import say
from feederscope.errors import InputError, SolveError, listed
from feederscope.files.output import Table, TableWriter, remove_file, write_json
from feederscope.network.checks.problems import Problem, check_network
from feederscope.network.model.network import Network
from feederscope.powerflow import State
from feederscope.powerflow.plausibility import implausible_voltages
from feederscope.readers import holds_network
from feederscope.reports.wording import count

STATE_TABLES = ("voltages.csv", "branches.csv", "loads.csv", "ders.csv", "controls.csv")

_INPUT_ARGUMENTS = ("network", "ders", "corrections", "readings", "study", "profile")


class Report:
    """Writes summary.json when its block ends, with the cause if a SolveError ended it.

    `files` are all that the command can write. They are removed first, so that none from an
    earlier run is taken for a result of this one.
    """

    def __init__(self, arguments: argparse.Namespace, command: str, files: Sequence[str]) -> None:
        self.folder: Path | None = arguments.out
        self.summary: dict[str, Any] = {"command": command, "status": "ok"}
        self._writers: dict[str, TableWriter] = {}
        self._open_files = ExitStack()
        if self.folder:
            outputs = [self.folder / name for name in (*files, "summary.json")]
            _refuse_to_overwrite(arguments, outputs)
            for path in outputs:
                remove_file(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._open_files.close()
        if isinstance(error, SolveError):
            self.summary |= failure(error)
        elif error is not None:
            return
        if self.folder:
            write_json(self.folder / "summary.json", self.summary)
            say(f"Written to {self.folder}")

    def introduce(self, network: Network) -> None:
        """Name the network, with its reader's notes and whatever `check` would find in it."""
        self.name_network(network)
        self._warn(check_network(network))

    def check_voltages(self, state: State) -> None:
        """Warn of voltages that point to a mistake in the model, as `check` does."""
        self._warn(implausible_voltages(state))

    def _warn(self, problems: Sequence[Problem]) -> None:
        self.summary.setdefault("model_warnings", []).extend(each.message for each in problems)
        describe_problems([each._replace(severity="warning") for each in problems], shown=3)

    def name_network(self, network: Network) -> None:
        buses = sum(not bus.hidden for bus in network.buses)
        generation = len(network.devices()) - len(network.loads)
        self.summary |= {"network": network.name, "buses": buses, "notes": network.notes}
        parts = [count(buses, "bus", "buses"), count(len(network.loads), "load")]
        parts += [count(generation, "DER or machine", "DERs and machines")] if generation else []
        say(f"{network.name}: {', '.join(parts)}")
        for note in network.notes:
            say(f"  note: {note}")

    def table(self, name: str, table: Table, **leading: object) -> None:
        """Write a table, or add to it."""
        if self.folder:
            if name not in self._writers:
                writer = TableWriter(self.folder / name)
                self._writers[name] = self._open_files.enter_context(writer)
            self._writers[name].append(table, **leading)

    def state_tables(self, state: State) -> None:
        for name in STATE_TABLES:
            self.table(name, getattr(state, name.removesuffix(".csv"))())


def failure(error: SolveError) -> dict[str, Any]:
    return {"status": error.cause, "message": str(error), "elements": error.elements}


def describe(found: Mapping[str, Any]) -> None:
    """Print a state's `figures`."""
    for name in ("source", "generation", "load", "unrecorded", "loss"):
        kw, kvar = (round(found.get(f"{name}_{unit}", 0), 2) + 0.0 for unit in ("kw", "kvar"))
        if name not in ("generation", "unrecorded") or kw or kvar:
            say(f"  {name:<11}{kw:>12,.2f} kW {kvar:>12,.2f} kvar")
    if "v_min_pu" in found:
        low, high = (f"{found[f'{v}_pu']:.4f} pu at {found[f'{v}_at']}" for v in ("v_min", "v_max"))
        say(f"  voltage    {low} to {high}")
    if found["dead_buses"]:
        say(f"  dead buses {listed(found['dead_buses'])}")
    if found["loops"]:
        say(f"  loops      {found['loops']}")


def describe_problems(problems: Sequence[Problem], shown: int) -> None:
    """Print every error, and the first few warnings of each kind."""
    warned: Counter[str] = Counter()
    for problem in problems:
        warned[problem.kind] += problem.severity == "warning"
        if problem.severity == "error" or warned[problem.kind] <= shown:
            say(f"  {problem.severity}: {problem.message}")
    for kind, number in warned.items():
        if (rest := number - shown) > 0:
            say(f"  and {count(rest, 'more warning')} of the kind {kind} in summary.json")


def _refuse_to_overwrite(arguments: argparse.Namespace, outputs: Sequence[Path]) -> None:
    given = (getattr(arguments, name, None) for name in _INPUT_ARGUMENTS)
    inputs = {Path(path).resolve() for path in given if path and Path(path).exists()}
    for path in outputs:
        if path.resolve() in inputs:
            raise InputError(f"{path}: is an input, and --out would write over it; name another")
        if path.suffix == ".csv" and holds_network(path.parent):
            raise InputError(f"{path.parent}: holds a network's tables; name another for --out")
