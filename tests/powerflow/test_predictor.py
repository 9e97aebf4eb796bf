"""The start of an iteration, which may save steps and must not change the answer."""

import numpy as np
import pytest

from feederscope import PowerFlow, read_network


@pytest.fixture(scope="module")
def circuit():
    return PowerFlow(read_network("ieee123")).circuit


def held(flow, scale):
    return flow.solve_at(flow.circuit.nominal.with_load_scale(scale), controls=False)


def test_loads_that_follow_one_shape_need_fewer_iterations(circuit):
    flow, plain = PowerFlow(circuit), PowerFlow(circuit)
    *_, predicted = (held(flow, scale) for scale in (0.5, 0.52, 0.54))
    *_, from_last = (held(plain, scale) for scale in (0.52, 0.54))
    assert predicted.iterations < from_last.iterations


def test_no_earlier_solve_changes_the_answer(circuit):
    flow, rng = PowerFlow(circuit), np.random.default_rng(0)
    loads = len(circuit.network.loads)
    for scale in (1, 1, 1.001, 1.004, 0.2, 1.4, 0, *rng.uniform(0, 1.5, (4, loads))):
        alone = held(PowerFlow(circuit), scale)
        assert held(flow, scale).phasors_pu == pytest.approx(alone.phasors_pu, abs=1e-7)
