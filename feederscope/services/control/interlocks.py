"""The reasons not to command a feeder on the strength of its latest estimate."""

from collections.abc import Container, Set

import numpy as np

from feederscope.adapters.results import CycleResult
from feederscope.errors import listed
from feederscope.estimator.findings import Finding
from feederscope.network.compiled.circuit import Circuit
from feederscope.network.model.channel import DISCRETE
from feederscope.services.cycle.feeder_status import Status

_DOUBTS = ("suspected_outage", "no_load_flow", "unobservable")
_DOUBTS_OF_POSITION = ("wrong_status", "inferred_status", "wrong_tap")


def objection(
    circuit: Circuit, status: Status, max_age_s: float, now_s: float, moved: Set[str] = frozenset()
) -> str | None:
    """Why the estimate cannot be acted on; None if it is recent, consistent and sure.

    `moved` are the taps and capacitors that the proposal under way has itself just moved. Their
    reported positions may have changed, or may lag behind the other readings.
    """
    cycle = status.last
    if cycle is None:
        return "there is no estimate yet"
    if cycle.failure:
        return f"there is no estimate: {cycle.failure.message}"
    if status.stale or abs(now_s - cycle.time.timestamp()) > max_age_s:
        return "the estimate is stale"
    if cycle.unheard:
        return f"nothing has come yet from {listed(cycle.unheard)}"
    if not cycle.figures["consistent"]:
        return "the estimate is not fit to act on"
    if any(channel.element not in moved for channel, _ in cycle.switched):
        return "a switch or tap has just moved"
    if doubt := next((each for each in cycle.findings if _casts_doubt(each, circuit, moved)), None):
        return f"the estimate is in doubt: {doubt.message}"
    return _of_readings(cycle, max_age_s, moved)


def change_since(approved: Status, status: Status, moved: Set[str]) -> str | None:
    """What has overtaken a proposal, in cycles that came and went while a step was being sent."""
    assert approved.last is not None and status.last is not None
    before, now = _positions(approved.last), _positions(status.last)
    others = {key[0] for key, at in now.items() if before.get(key, at) != at} - set(moved)
    if others:
        return f"{listed(sorted(others), 3)} moved meanwhile"
    if not moved and status.trusted_since != approved.trusted_since:
        return "the estimate was in doubt meanwhile"
    return None


def awaited(cycle: CycleResult, elements: Container[str], since_s: float) -> list[str]:
    """The `elements` that the estimate still sees as they were before `since_s`."""
    readings = cycle.readings
    is_old = np.asarray(readings["age_s"]) > cycle.time.timestamp() - since_s
    counts = np.isin(np.asarray(readings["verdict"]), ("used", "rejected", "ambiguous"))
    names = list(readings["element"])
    return sorted({names[row] for row in np.flatnonzero(is_old & counts) if names[row] in elements})


def _positions(cycle: CycleResult) -> dict[tuple[str, str, str], int]:
    """Each status and tap, as it is reported."""
    columns = (cycle.readings[key] for key in ("element", "quantity", "phase", "value", "verdict"))
    return {
        (element, quantity, phase): round(value)
        for element, quantity, phase, value, verdict in zip(*columns, strict=True)
        if quantity in DISCRETE and verdict == "used"
    }


def _casts_doubt(finding: Finding, circuit: Circuit, moved: Set[str]) -> bool:
    """Rejected readings that a switch or a tap might explain put that device in doubt too."""
    if finding.kind not in (*_DOUBTS_OF_POSITION, "ambiguous_readings"):
        return finding.kind in _DOUBTS
    if finding.kind in _DOUBTS_OF_POSITION and moved.isdisjoint(finding.elements):
        return True
    movable = {each.name for each in circuit.switches} | {each.name for each in circuit.regulators}
    return not movable.difference(moved).isdisjoint(finding.elements)


def _of_readings(cycle: CycleResult, max_age_s: float, moved: Set[str]) -> str | None:
    readings = cycle.readings
    quantity, is_used = np.asarray(readings["quantity"]), np.asarray(readings["verdict"]) == "used"
    age_s = np.asarray(readings["age_s"])
    if (is_status := quantity == "status").any():
        element = np.asarray(readings["element"])
        if unknown := sorted(set(element[is_status]) - {*element[is_status & is_used], *moved}):
            return f"the topology is in doubt: no usable status of {listed(unknown, 3)}"
    is_undated = is_used & np.isin(quantity, DISCRETE) & np.isnan(age_s)
    if undated := sorted(set(np.asarray(readings["element"])[is_undated])):
        return f"the position of {listed(undated, 3)} is of unknown age"
    if not (age_s[is_used & ~np.isin(quantity, DISCRETE)] <= max_age_s).any():
        return f"every reading is more than {max_age_s:g} s old"
    return None
