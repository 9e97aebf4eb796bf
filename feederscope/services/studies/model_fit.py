"""How well a feeder's model fits its readings, and where an estimate's uncertainty comes from."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from feederscope.errors import SolveError
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.powerflow import State
from feederscope.services.cycle.summary import columns
from feederscope.services.studies.questions import Fit


def model_fit(found: Fit, solve: Callable[[OperatingPoint], State]) -> dict[str, Any]:
    """The sources of error, and how far the model's errors move the load flow's voltages."""
    fit = {"time": found.time, "doubt": found.doubt, "error_sources": columns(found.error_sources)}
    try:
        corrected, recorded = solve(found.point), solve(replace(found.point, model_errors=None))
    except SolveError:
        return fit
    miss_pu = np.abs(corrected.phase_v_pu - recorded.phase_v_pu)
    if np.isnan(miss_pu).all():
        return fit
    worst = int(np.nanargmax(miss_pu))
    return fit | {
        "miss_rms_pu": float(np.sqrt(np.nanmean(miss_pu**2))),
        "miss_max_pu": float(miss_pu[worst]),
        "miss_max_bus": corrected.circuit.nodes[worst][0],
    }
