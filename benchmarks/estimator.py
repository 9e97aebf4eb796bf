"""The estimator beside power-grid-model, and its worst cycles: python -m benchmarks.estimator"""

import sys
from dataclasses import replace
from datetime import timedelta

import numpy as np

from benchmarks.common import IEEE, machine, peak_mb, race, seconds, table
from benchmarks.peer import TOLERANCE, Peer, pgm
from benchmarks.powerflow import scaling
from benchmarks.synthetic import Substation
from feederscope import Channel, Estimator, PowerFlow, Scan, read_network
from feederscope.network.model.channel import DISCRETE
from testbed.metering import START

STEPS = 20
PEER_SEED = 2
"""With the meters of seeds 0, 1, 3 and 4, the peer's Newton method finds a singular matrix."""


class Meters:
    """Voltage at 5 % of buses; P and Q on 2 % of lines and 10 % of loads. Loads are 30 % off."""

    def __init__(self, network, phasors=False, seed=0):
        self.rng, self.flow = np.random.default_rng(seed), PowerFlow(network)
        self.circuit, self.settled = self.flow.circuit, self.flow.solve()
        live = self.settled.voltages()
        buses = {network.buses[0].name, *self._some([bus.name for bus in network.buses], 0.05)}
        lines = {network.lines[0].name, *self._some([line.name for line in network.lines], 0.02)}
        flows, controls = self.settled.branches(), self.settled.controls()
        channels = [
            Channel(f"bus.{bus}", quantity, phase)
            for bus, phase, v in zip(live["bus"], live["phase"], live["v_pu"], strict=True)
            if bus in buses and v > 0.5
            for quantity in ("v", "v_angle")[: 1 + phasors]
        ]
        wires = zip(flows["element"], flows["terminal"], flows["phase"], strict=True)
        channels += [
            Channel(e, q, phase) for e, end, phase in wires if e in lines and end == 1 for q in "pq"
        ]
        loads = self._some([load.name for load in network.loads], 0.1)
        channels += [Channel(name, q, "total") for name in loads for q in "pq"]
        channels += map(Channel, controls["element"], controls["quantity"])
        self.channels = (
            *channels,
            *(Channel(switch.name, "status") for switch in self.circuit.switches),
        )
        self.quantity = np.array([channel.quantity for channel in self.channels])

    def _some(self, names, share):
        return self.rng.choice(names, round(share * len(names)), replace=False).tolist()

    def scan(self, minute, point=None, bad=0):
        scales = self.rng.normal(1, 0.3, len(self.circuit.network.loads)).clip(0.05)
        point = (point or self.settled.point).with_load_scale(scales)
        truth = self.flow.solve_at(point, controls=False).read(self.channels)
        volts = self.circuit.probes(self.channels).unit
        kinds = [self.quantity == "v", self.quantity == "v_angle", np.isin(self.quantity, DISCRETE)]
        sigma = np.select(kinds, [volts / 300, 0.19, 0.0], 0.015 * abs(truth) + 0.02)
        values, zeros = self.rng.normal(truth, sigma), np.zeros(len(truth))
        values[self.rng.choice(np.flatnonzero(kinds[0]), bad, replace=False)] *= 1.1
        return Scan(
            START + timedelta(minutes=minute),
            self.channels,
            values,
            sigma,
            zeros.astype(int),
            zeros,
        )


def beside_power_grid_model(network, phasors):
    meters = Meters(network, phasors, PEER_SEED)
    scans = [meters.scan(k) for k in range(STEPS + 1)]
    copy = Peer(network)
    model, updates = copy.model(scans[0]), [copy.sensors(scan) for scan in scans]

    def theirs(step):
        model.update(update_data=updates[step])
        model.calculate_state_estimation(
            symmetric=False,
            calculation_method="iterative_linear" if phasors else "newton_raphson",
            error_tolerance=TOLERANCE,
            max_iterations=200,
            output_component_types={"node": ["u_pu"]},
        )

    row = ["with phasors" if phasors else "magnitudes alone"]
    for exact_model in (True, False):
        estimator = Estimator(meters.circuit, exact_model=exact_model)
        runners = {"ours": lambda k, e=estimator: e.estimate(scans[k]).v_pu, "peer": theirs}
        ours, peer = race(runners, STEPS).values()
        row += [f"{1e3 * peer:.1f}", f"{1e3 * ours:.1f}", f"{peer / ours:.2f}"]
    return row


def hard_cycles():
    """On the IEEE 8500-node feeder, each with the error bars of all voltages, flows and loads."""
    meters = Meters(read_network(IEEE / "8500-Node/Master-unbal.dss"))

    def cycle(estimator, scan):
        estimate = estimator.estimate(scan)
        estimate.voltages(), estimate.branches(), estimate.loads(), estimate.readings()
        return len(estimate.rejected)

    cycle(Estimator(meters.circuit), meters.scan(0, bad=2))
    estimator, clock = Estimator(meters.circuit), iter(range(1000))
    closed = [s.name for s in meters.circuit.switches if meters.settled.point.status(s.name)]
    opened = [meters.settled.point.with_status(name, False) for name in closed[-12:]]
    cases = {
        "Cold start": [(Estimator(meters.circuit), {}) for _ in range(3)],
        "Steady": [(estimator, {})] * 7,
        "After switching": [(estimator, {"point": point}) for point in opened[::2]],
        "Ten bad readings": [(estimator, {"bad": 10})] * 9,
    }
    for name, runs in cases.items():
        scans = [(each, meters.scan(next(clock), **options)) for each, options in runs]
        timed = [seconds(lambda job=job: cycle(*job)) for job in scans]
        times, rejected = (
            [taken for taken, _ in timed],
            np.mean([count for _, count in timed]),
        )
        yield [name, f"{1e3 * np.median(times):.0f}", f"{1e3 * max(times):.0f}", f"{rejected:.1f}"]


def one_size(nodes):
    station = Substation(int(nodes))
    network = read_network(station.script)
    small = Meters(replace(read_network("demo"), ders=()))
    Estimator(small.circuit).estimate(small.scan(0))
    meters = Meters(network)
    scans = [meters.scan(k) for k in range(STEPS + 2)]
    cold_s, estimator = seconds(
        lambda: (new := Estimator(meters.circuit), new.estimate(scans[0]))[0]
    )
    warm_s = race({"ours": lambda k: estimator.estimate(scans[k + 1]).v_pu}, STEPS)["ours"]
    assert estimator.estimate(scans[-1]).sigma_pu.size
    print(cold_s, warm_s, peak_mb())


def side_by_side():
    station = Substation(9000)
    network = read_network(station.script)
    results = [beside_power_grid_model(network, phasors) for phasors in (False, True)]
    columns = [
        ("power-grid-model, ms", f"{name}, ms", "Times faster")
        for name in ("exact_model", "Default")
    ]
    table(["9,000 nodes", *columns[0], *columns[1]], results)


def cycles():
    table(
        ["IEEE 8500-node, with all error bars", "Median, ms", "Worst, ms", "Rejected"],
        hard_cycles(),
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        machine()
        if pgm:
            side_by_side()
        cycles()
        scaling("benchmarks.estimator")
