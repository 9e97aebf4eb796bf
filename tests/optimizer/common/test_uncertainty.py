"""The error bars of the limits, against the estimator's own covariance."""

import numpy as np
import pytest

from feederscope import Channel, Estimator, PowerFlow, Reading, Study, read_network
from feederscope.optimizer.common.limits import ResolvedLimits
from feederscope.optimizer.common.uncertainty import excess_sigma
from testbed.metering import scan


@pytest.mark.parametrize("feeder", ["13Bus/IEEE13Nodeckt.dss", "4Bus-YD-Bal/4Bus-YD-Bal.DSS"])
def test_the_kept_error_bars_of_voltages_are_those_of_their_gradients(public_data, feeder):
    """The second has an ungrounded bus, whose limits are on voltages with no error bar yet."""
    flow = PowerFlow(read_network(public_data / "feeders/IEEETestCases" / feeder))
    state, head = flow.solve(), flow.circuit.network.lines[0].name
    channels = [Channel(head, quantity, "total") for quantity in "pq"]
    readings = map(Reading, channels, state.read(channels), (20, 20))
    estimate = Estimator(flow.circuit).estimate(scan(list(readings)))
    study = Study.model_validate({"limits": {"amps": {head: 900}, "unbalance_pct": 3}})
    rows = ResolvedLimits(flow.circuit, study.limits).of(estimate)
    gradient = rows.gradient(rows.phasors(estimate), np.arange(rows.count))
    turned = gradient._replace(values=gradient.values / np.exp(1j * estimate.frame_rad))
    whole = estimate.uncertainty.sigma_of_phasors(turned)
    assert excess_sigma(rows, estimate) == pytest.approx(whole, rel=1e-6, abs=1e-10)
