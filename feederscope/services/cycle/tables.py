"""The tables and figures that a cycle's result carries."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from feederscope.adapters.results import Figures
from feederscope.estimator.measurements.readings import QUALITIES
from feederscope.estimator.result import Estimate
from feederscope.files.output import Table
from feederscope.network.model.channel import DISCRETE, Channel
from feederscope.numerics.arrays import Bools
from feederscope.powerflow import State, summary
from feederscope.services.acquisition.latest_values import Intake

_TOTALS = ("source_kw", "source_kvar", "load_kw", "loss_kw", "v_min_pu", "v_max_pu")


def flows(estimate: Estimate, is_all_known: bool) -> Table:
    """Into each branch at its first terminal. Only error bars can tell what is unobservable."""
    table = State.branches(estimate) if is_all_known else estimate.branches()
    is_first = table["terminal"] == 1
    columns = ("element", "phase", "amps", "p_kw", "q_kvar", "loading_pct")
    return {name: table[name][is_first] for name in columns}


class ReadingColumns:
    """What the table `readings` takes from a scan's channels, which seldom change."""

    def __init__(self, channels: tuple[Channel, ...]) -> None:
        self.channels = channels
        self.is_discrete = np.array([each.quantity in DISCRETE for each in channels], bool)
        self._labels = {
            name: [channel[index] for channel in channels]
            for index, name in enumerate(Channel._fields)
        }

    def table(self, intake: Intake, estimate: Estimate | None) -> tuple[Table, Bools]:
        """The table, and which of its readings were used."""
        scan, estimated = intake.scan, estimate.readings() if estimate else None
        table: dict[str, Any] = {**self._labels, "value": scan.value, "sigma": scan.sigma}
        for name in ("estimate", "normalized_residual", "detectable_error", "checkable"):
            table[name] = np.asarray(estimated[name]) if estimated else np.full(len(scan), np.nan)
        verdict = verdicts(intake, estimated)
        return {**table, "verdict": verdict.tolist(), **intake.origin}, verdict == "used"


def verdicts(intake: Intake, estimated: Table | None) -> NDArray[np.object_]:
    if estimated is None:
        verdict = np.where(intake.scan.quality == QUALITIES.index("bad"), "bad_quality", "unused")
    else:
        verdict = np.asarray(estimated["verdict"])
    return np.where(intake.left_out == "", verdict, intake.left_out)


def ders(estimate: Estimate, flow: State | None) -> dict[str, Any]:
    """Each DER as estimated, beside what its curves give in the load flow."""
    table: dict[str, Any] = dict(estimate.ders())
    on_curve = flow.ders() if flow else None
    for name in ("p_kw", "q_kvar"):
        table[f"curve_{name}"] = on_curve[name] if on_curve else np.full(len(table[name]), np.nan)
    return table


def figures(estimate: Estimate, used: Bools) -> Figures:
    found: dict[str, bool | int | float] = {
        "consistent": bool(estimate.consistent),
        "objective": float(estimate.objective),
        "degrees_of_freedom": int(estimate.degrees_of_freedom),
        "readings": len(used),
        "used": int(used.sum()),
        "rejected": len(estimate.rejected),
        "dead_buses": len(estimate.dead_buses),
    }
    totals = summary.figures(estimate)
    found |= {name: float(totals[name]) for name in _TOTALS if name in totals}
    if (live := np.isfinite(estimate.phase_v_pu)).any():
        found["sigma_max_pu"] = float(estimate.sigma_pu[live].max())
    return found
