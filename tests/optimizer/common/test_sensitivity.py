"""Every variable's slope of every kind of limit, against differences of the load flow."""

from dataclasses import replace

import numpy as np
import pytest

from feederscope import PowerFlow, Study
from feederscope.network.model import ieee1547
from feederscope.network.model.wiring import wye
from feederscope.optimizer.common.control_vector import ResolvedControls
from feederscope.optimizer.common.limits import Constraints, ResolvedLimits
from feederscope.optimizer.common.sensitivity import Sensitivity
from testbed.networks import der, line, load, network, regulator, source

STUDY = Study.model_validate(
    {
        "limits": {
            "amps": {"line.l": 90, "transformer.r": 90},
            "kva": {"transformer.r": 900},
            "unbalance_pct": 1,
            "demand_kw": 500,
        },
        "controls": {
            "whole_taps": False,
            "flexible_loads": ["load.*"],
            "der_reactive": ["der.m"],
            "der_curtailment": ["der.m"],
        },
    }
)


@pytest.mark.parametrize("winding", [0, 1])
def test_slopes_and_predictions(winding):
    unit = regulator("r", "s", "r")
    changer = replace(unit.tap_changer, winding=winding, position=-7)
    model = network(
        source(),
        replace(unit, tap_changer=changer, no_load_loss_pct=1, magnetizing_pct=3),
        line("l", "r", "m", 3 + 5j),
        load("m", 1200 + 400j),
        load("m", 200 + 50j, wye((2,)), name="n"),
        der("m", 900, 400, reactive=ieee1547.VOLT_VAR["B"]),
    )
    flow = PowerFlow(model, tolerance_pu=1e-12)
    state, circuit = flow.solve(controls=False), flow.circuit
    vector = ResolvedControls(circuit, STUDY.controls).vector(state, may_shed=True)
    topology = state.injections.equations.topology
    constraints = Constraints(circuit, ResolvedLimits(circuit, STUDY.limits), topology)
    sensitivity, start = Sensitivity(state, vector, constraints), constraints.excess_of(state)
    slopes = sensitivity.of_limits(np.arange(constraints.count))
    assert vector.count == 5
    for step in 1e-3 * np.eye(vector.count):
        change = constraints.excess_of(flow.solve_at(vector.apply(step), controls=False)) - start
        near = pytest.approx(change, abs=1e-3 * np.abs(change).max())
        assert slopes @ step == near
        assert constraints.excess(sensitivity.phasors(step)) - start == near
        predicted = sensitivity.phasors(step)
        assert sensitivity.excess_at(predicted) - start == near
        assert sensitivity.tangents_at(predicted, np.arange(constraints.count)) @ step == near
