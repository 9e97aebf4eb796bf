"""The harmonics of a state: distortion everywhere, and the spectrum and impedance at one bus."""

from collections.abc import Callable
from typing import Any

from feederscope.powerflow import State
from feederscope.powerflow.harmonics import scan_impedance, solve_harmonics

_SCAN_STEP = 0.25


def study_harmonics(
    state: State, bus: str | None, max_order: int, give_way: Callable[[], None]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The summary and the tables. The bus is by default the most distorted."""
    result = solve_harmonics(state, max_order)
    give_way()
    summary = result.summary()
    tables = {"distortion": result.distortion(), "screening": result.screening()}
    if bus := bus or summary["thd_max_bus"]:
        tables["spectrum"] = result.voltages([bus])
        bus = tables["spectrum"]["bus"][0]
    if bus and bus not in state.dead_buses:
        give_way()
        scan = scan_impedance(state, [bus], max_order, _SCAN_STEP)
        tables |= {"impedance": scan.table(), "resonances": scan.resonances()}
    return summary | {"bus": bus}, tables
