"""Results as plain data, and as readable lines."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from feederscope.adapters.results import AdviceResult, CycleResult, Result
from feederscope.errors import listed
from feederscope.files.output import Table
from feederscope.network.model.channel import Channel
from feederscope.optimizer.common.control_variables import Action
from feederscope.optimizer.common.limits import Violation
from feederscope.services.runtime.logs import one_line


def summarise(result: Result) -> dict[str, Any]:
    """All but the tables, in JSON's types."""
    summary: dict[str, Any] = {
        "failure": result.failure._asdict() if result.failure else None,
        "figures": {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in result.figures.items()
        },
    }
    if isinstance(result, CycleResult):
        summary["findings"] = [
            {"kind": each.kind, "elements": list(each.elements), "message": each.message}
            for each in result.findings
        ]
        summary["switched"] = [each._asdict() | {"value": at} for each, at in result.switched]
    return summary


def columns(table: Table) -> dict[str, list[Any]]:
    """A table in JSON's types: times in ISO 8601, and null for what is not known."""
    plain = {}
    for name, values in table.items():
        array = np.asarray(values)
        if array.dtype.kind in "fM":
            cells = (
                np.datetime_as_string(array, timezone="UTC") if array.dtype.kind == "M" else array
            )
            array = np.where(np.isfinite(array), cells, np.array(None))
        plain[name] = array.tolist()
    return plain


def describe(result: Result) -> str:
    parts = _of_cycle(result) if isinstance(result, CycleResult) else _of_advice(result)
    return one_line(f"{result.time:%H:%M:%S} {result.feeder}: {'; '.join(parts)}")


def _of_cycle(result: CycleResult) -> list[str]:
    if result.failure:
        return [f"no estimate: {result.failure.message}"]
    figures = result.figures
    parts = [f"{figures['source_kw']:.0f} kW, {figures['used']} of {figures['readings']} readings"]
    if "v_min_pu" in figures:
        parts[0] = f"{figures['v_min_pu']:.3f} to {figures['v_max_pu']:.3f} pu, {parts[0]}"
    if not figures["consistent"]:
        parts.append(f"INCONSISTENT (J = {figures['objective']:.0f})")
    if result.switched:
        parts.append(listed([movement(*each) for each in result.switched], 4))
    if figures["dead_buses"]:
        parts.append(f"{figures['dead_buses']} buses dead")
    if result.rejected:
        parts.append(f"rejected {listed([str(each) for each in result.rejected], 3)}")
    if result.findings:
        parts.append(listed([each.message for each in result.findings], 1))
    return parts


def movement(channel: Channel, position: float) -> str:
    name = f"{channel.element} {channel.phase}".rstrip()
    if channel.quantity == "tap":
        return f"{name} on tap {position:g}"
    return f"{name} {'closed' if position else 'opened'}"


def violations(result: AdviceResult) -> list[Violation]:
    """The limits that were broken, the worst first."""
    return list(map(Violation._make, _rows(result, "violations")))


def _of_advice(result: AdviceResult) -> list[str]:
    if result.failure:
        return [f"no advice: {result.failure.message}"]
    figures = result.figures
    parts = [listed([str(each) for each in violations(result)], 1) or "within limits"]
    if actions := list(map(Action._make, _rows(result, "actions"))):
        steps = [f"{a.element} {a.quantity} {a.before:.3g} to {a.after:.3g}" for a in actions]
        parts.append(f"advice: {listed(steps, 3)}")
    if figures["curtailed_kw"]:
        parts.append(f"sheds {figures['curtailed_kw']:.0f} kW")
    if not figures["feasible"]:
        parts.append(f"{figures['remaining']} violations remain")
    if figures["cut_short"]:
        parts.append("the search was cut short")
    return parts


def _rows(result: AdviceResult, table: str) -> Iterator[tuple[Any, ...]]:
    return zip(*result.tables.get(table, {}).values(), strict=True)
