"""A cycle as the console draws it. Numbers are rounded, so that most stay the same each cycle."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from feederscope.adapters.results import AdviceResult, CycleResult
from feederscope.files.output import Table
from feederscope.files.times import format_time
from feederscope.network.compiled.circuit import Circuit
from feederscope.numerics.arrays import Bools, Floats
from feederscope.powerflow import State
from feederscope.services.api.diagram import Diagram
from feederscope.services.cycle.summary import columns, summarise
from feederscope.services.storage.results import Entry
from feederscope.services.storage.saved_case import stored_statuses

_DIGITS = {
    **dict.fromkeys(("v_pu", "phase_v_pu", "sigma_pu", "closed"), 4),
    **dict.fromkeys(("value", "estimate", "normalized_residual", "age_s"), 1),
    **dict.fromkeys(("p_kw", "q_kvar", "sigma_kw", "sigma_kvar", "available_kw"), 1),
    **dict.fromkeys(("curve_p_kw", "curve_q_kvar", "curtailed_kw"), 1),
    "loading_pct": 1,
}
_SAME_PU = 1e-6
_READINGS = (
    *("element", "quantity", "phase", "terminal", "source", "value", "estimate"),
    *("normalized_residual", "verdict", "quality", "age_s"),
)
BLANK: dict[str, Any] = {
    "time": None,
    "failure": None,
    "figures": {},
    "findings": [],
    "doubt": "",
    "nodes": None,
    "branches": None,
    "tables": {},
    "advice": None,
    "outages": [],
}


def of_cycle(diagram: Diagram, last: CycleResult, good: CycleResult | None) -> dict[str, Any]:
    """The last estimate, with the readings and the failure of the last cycle."""
    picture = BLANK | {"failure": summarise(last)["failure"]}
    if good is None or good.supply is None:
        return picture | {"tables": _tables({"readings": last.readings})}
    summary = summarise(good)
    return picture | {
        "time": format_time(good.time),
        "figures": summary["figures"],
        "findings": summary["findings"],
        "doubt": good.doubt,
        **_drawn(diagram, good.tables, good.supply.closed, good.supply.phase_v_pu),
        "tables": _tables({**good.tables, "readings": last.readings}),
        "outages": good.supply.outages,
    }


def of_entry(
    diagram: Diagram, circuit: Circuit, cycle: Entry, advice: Entry | None
) -> dict[str, Any]:
    """A cycle of the history."""
    picture = BLANK | {key: cycle.summary[key] for key in ("failure", "figures", "findings")}
    picture |= {"time": format_time(cycle.time), "tables": _tables(cycle.tables)}
    if "voltages" in cycle.tables:
        point = stored_statuses(circuit, cycle.tables)
        picture |= _drawn(
            diagram, cycle.tables, point.closed, diagram.phase_v_pu(cycle.tables["voltages"])
        )
    if advice is not None:
        picture["advice"] = _advice(advice.time, advice.summary, advice.tables)
    return picture


def of_state(diagram: Diagram, state: State) -> dict[str, Any]:
    """A load flow, which has no error bars."""
    branches = state.branches()
    flows = {name: column[branches["terminal"] == 1] for name, column in branches.items()}
    drawn = _drawn(
        diagram,
        {"voltages": state.voltages(), "flows": flows},
        state.point.closed,
        state.phase_v_pu,
    )
    return drawn | {"tables": _tables({"controls": state.controls(), "ders": state.ders()})}


def of_advice(result: AdviceResult) -> dict[str, Any]:
    """A `documents.ComparedAdvice`."""
    document, comparison = _advice(result.time, summarise(result), result.tables), result.comparison
    if not result.failure:
        document["tables"]["violations"]["after"] = comparison.values_after if comparison else []
    if comparison:
        document |= {"before": comparison.before, "after": comparison.after}
    return document


def _advice(
    time: datetime, summary: Mapping[str, Any], tables: Mapping[str, Table]
) -> dict[str, Any]:
    plain = {name: columns(table) for name, table in tables.items()}
    return {"time": format_time(time), **summary, "tables": plain}


def _drawn(
    diagram: Diagram, tables: Mapping[str, Table], closed: Bools, phase_v_pu: Floats
) -> dict[str, Any]:
    voltages = tables["voltages"]
    flows = tables.get("flows", dict.fromkeys(("element", "phase", "amps"), ()))
    nodes = {
        key: diagram.at_nodes(voltages, key) for key in ("v_pu", "sigma_pu") if key in voltages
    }
    if (np.abs(phase_v_pu - nodes["v_pu"]) > _SAME_PU).any():
        nodes["phase_v_pu"] = np.where(np.isnan(phase_v_pu), nodes["v_pu"], phase_v_pu)
    branches = {"loading_pct": diagram.loading_pct(flows), "closed": diagram.closed(closed)}
    return {"nodes": _rounded(nodes), "branches": _rounded(branches)}


def _tables(tables: Mapping[str, Table]) -> dict[str, Any]:
    shown = {name: tables[name] for name in ("ders", "controls") if name in tables}
    if readings := tables.get("readings"):
        shown["readings"] = {name: readings[name] for name in _READINGS if name in readings}
    return {name: _rounded(table) for name, table in shown.items()}


def _rounded(table: Table) -> dict[str, list[Any]]:
    return columns(
        {
            name: np.asarray(values, float).round(_DIGITS[name]) + 0.0
            if name in _DIGITS
            else values
            for name, values in table.items()
        }
    )
