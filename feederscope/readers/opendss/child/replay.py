"""Settings that are part of the model, but that only the engine's own load flow decides.

They are allocation factors, positions at which a script freezes its controls after a `Solve`,
and the powers that a dispatcher orders. Whatever else those load flows move is not kept.
"""

from contextlib import suppress
from typing import Any

from feederscope.errors import InputError

from . import engine, extract
from .engine import lib
from .extract import Table

SOLVE_MARK = "! solve"
"""Stands in the engine's history where the script has a `Solve`."""

_FACTORS = ("allocationfactor", "cfactor")
_LOCAL_CONTROLS = ("regcontrol", "capcontrol", "invcontrol", "expcontrol")
_DISPATCHERS = ("storagecontroller", "gendispatcher")
_SETTLED = {
    "transformer": "taps:floats",
    "autotrans": "taps:floats",
    "capacitor": "states:ints",
    "generator": "kw kvar",
    "storage": "kw kvar state:word",
}


def allocate_loads() -> None:
    """AllocateLoads: keep the factors that it finds, and undo the rest."""
    before, history = _factors(), list(engine.history)
    engine.run("allocateloads")
    after = _factors()
    engine.rebuild(history)
    engine.run("set loadmult=1")  # as the command itself leaves it
    for (name, factor), value in after.items():
        if value != before[name, factor]:
            engine.run(f'edit "load.{name}" {factor}={value!r}')


def _factors() -> dict[tuple[str, str], float]:
    names = engine.properties("load")
    return {
        (engine.name(load), factor): lib.Obj_GetFloat64(load, names.index(factor) + 1)
        for load in engine.objects("load")
        for factor in _FACTORS
    }


def is_needed(tables: dict[str, Table], controls_on: bool, was_solved: bool) -> bool:
    """Whether a control that we do not run decides anything. `was_solved`: with controls on."""
    records = {kind: extract.rows(tables[kind]) for kind in (*_DISPATCHERS, *_LOCAL_CONTROLS)}
    if {"loadlevel", "price"}.intersection(tables["storage"].get("dispmode", ())):
        return True
    theirs = [record for kind in _DISPATCHERS for record in records[kind]]
    theirs += [record for record in records["capcontrol"] if record["type"] == "follow"]
    ordinary = {name.partition(".")[2] for name in tables["transformer"]["name"]}
    theirs += [record for record in records["regcontrol"] if record["transformer"] not in ordinary]
    if controls_on and any(record["enabled"] for record in theirs):
        return True
    controls = [*theirs, *(record for kind in _LOCAL_CONTROLS for record in records[kind])]
    return was_solved and not all(
        controls_on and record["enabled"] and record.get("maxtapchange", 1) for record in controls
    )


def settled(history: list[str]) -> dict[str, dict[str, Any]] | None:
    """What controls may move, by element, after the script's solutions and one more.

    Each solution is a snapshot. None if the last one fails.
    """
    engine.rebuild([])
    for command in history:
        if command == SOLVE_MARK:
            _solve()
        else:
            engine.run(command)
    if not _solve():
        return None
    tables = {kind: extract.read(kind, wanted) for kind, wanted in _SETTLED.items()}
    tables["pvsystem"] = extract.pv_outputs()
    return {
        name: record
        for kind, table in tables.items()
        for name, record in zip(extract.names(kind), extract.rows(table), strict=True)
    }


def _solve() -> bool:
    with suppress(InputError):  # a script goes on after a solution that fails
        engine.run("solve")
        return bool(lib.Solution_Get_Converged())
    return False
