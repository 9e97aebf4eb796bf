"""One element, one table, or figures over time: of the last estimate or from the history."""

from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Response

from feederscope.errors import unknown
from feederscope.files.output import Table
from feederscope.network.compiled.circuit import Circuit
from feederscope.network.model.nodes import terminals
from feederscope.services.api import documents
from feederscope.services.api.documents import Columns, TableName
from feederscope.services.api.feeder_cache import FeederCache, TheFeeder
from feederscope.services.api.replies import MAY_BE_CSV, Format, Time, as_table, blaming, refusal
from feederscope.services.cycle.summary import columns

router = APIRouter(prefix="/feeders/{name}", tags=["history"])

Element = Annotated[str, Query(max_length=500, description="Such as `bus.632` or `line.sw1`.")]
Form = Annotated[Format, Query(alias="format")]


@router.get("/history", response_model=Columns, responses=MAY_BE_CSV)
def history(
    cache: TheFeeder,
    start: Time | None = None,
    end: Time | None = None,
    most: Annotated[int, Query(ge=2, le=10_000)] = 600,
    form: Form = "json",
) -> Response:
    """The figures of each cycle, or of `most` cycles evenly spread."""
    _check_order(start, end)
    return as_table(cache.context.archive.figures(cache.runtime.name, start, end, most), form)


@router.get("/trend", response_model=Columns, responses=MAY_BE_CSV)
def trend(
    cache: TheFeeder,
    element: Element,
    start: Time | None = None,
    end: Time | None = None,
    most: Annotated[int, Query(ge=2, le=2000)] = 200,
    form: Form = "json",
) -> Response:
    """An element's `value` and `sigma` by `time`, `quantity` and `phase`."""
    _check_order(start, end)
    name, _ = _named(cache.runtime.feeder.circuit, element)
    cache.context.priority.give_way()
    return as_table(cache.context.archive.trend(cache.runtime.name, name, start, end, most), form)


@router.get("/tables/{table}", response_class=Response, responses=MAY_BE_CSV)
def table_as_csv(cache: TheFeeder, table: TableName, time: Time | None = None) -> Response:
    """A table of the last estimate, or of the last cycle at or before `time`."""
    last = cache.runtime.latest_results.read().last
    if table == "readings" and last and not time:
        instant, tables = last.time, last.tables
    else:
        instant, tables = _tables_at(cache, time, with_branches=table == "branches")
    if table not in tables:
        raise HTTPException(409, f"the cycle of {instant.isoformat()} has no table {table}")
    rows = len(next(iter(tables[table].values())))
    return as_table({"time": [instant] * rows, **tables[table]}, "csv")


@router.get("/element")
def element_values(
    cache: TheFeeder, element: Element, time: Time | None = None
) -> documents.Tables:
    """Each table's rows that concern an element, and the voltages at its last terminal."""
    circuit = cache.runtime.feeder.circuit
    name, bus = _named(circuit, element)
    instant, tables = _tables_at(cache, time, with_branches=bool(circuit.conductors.of(name)))
    own = {
        key: _where(table, "element", name) if "element" in table else _where(table, "bus", bus)
        for key, table in tables.items()
        if key != "flows"
    }
    if flows := own.get("branches"):
        ends = zip(flows["terminal"], flows["phase"], strict=True)
        rated = [cache.diagram.rated_amps(name, terminal, phase) for terminal, phase in ends]
        flows |= columns({"loading_pct": 100 * np.array(flows["amps"], float) / rated})
    return documents.Tables(time=instant, tables=own)


def _tables_at(
    cache: FeederCache, time: datetime | None, with_branches: bool
) -> tuple[datetime, Mapping[str, Table]]:
    """The history has each branch's first terminal only, and no error bars for it."""
    if time:
        entry = cache.stored(time)
        return entry.time, _with_flows_as_branches(entry.tables)
    read = cache.status_with_branches if with_branches else cache.runtime.latest_results.read
    if (good := read().good) is None:
        raise HTTPException(409, "there is no estimate yet")
    return good.time, _with_flows_as_branches(good.tables) if with_branches else good.tables


def _with_flows_as_branches(tables: Mapping[str, Table]) -> Mapping[str, Table]:
    if "branches" in tables or not (flows := tables.get("flows")):
        return tables
    branches = {"element": flows["element"], "terminal": [1] * len(flows["element"]), **flows}
    return {**tables, "branches": branches}


def _named(circuit: Circuit, element: str) -> tuple[str, str]:
    """The element's name as it is written, and its last bus that is reported."""
    name, nodes = circuit.network.canonical_name(element).lower(), circuit.numbering
    with blaming("query", "element"):
        if not name.startswith("bus."):
            ends = [end.bus for end in terminals(circuit.element(name))]
            return name, next(
                (b for b in ends[::-1] if not nodes.buses[nodes.bus_index[b]].hidden), ""
            )
        if name.removeprefix("bus.") not in nodes.bus_index:
            raise unknown("bus", element, (f"bus.{bus}" for bus in nodes.bus_index))
    return name, name.removeprefix("bus.")


def _where(table: Table, column: str, value: str) -> dict[str, list[Any]]:
    rows = [row for row, cell in enumerate(table[column]) if cell == value]
    return columns({name: np.asarray(values)[rows] for name, values in table.items()})


def _check_order(start: datetime | None, end: datetime | None) -> None:
    if start and end and start > end:
        raise refusal("start lies after end", "query", "start")
