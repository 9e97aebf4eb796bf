"""The load flow beside OpenDSS and power-grid-model: python -m benchmarks.powerflow"""

import os
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout
from dataclasses import replace
from importlib.util import find_spec
from io import StringIO

import numpy as np

from benchmarks.common import IEEE, machine, peak_mb, race, seconds, table
from benchmarks.peer import TOLERANCE, Peer, pgm
from benchmarks.synthetic import Substation
from feederscope import PowerFlow, read_network
from feederscope.cli import main
from feederscope.network.compiled.model_errors import ModelErrors
from feederscope.powerflow.profiles import ModelShapes
from feederscope.powerflow.timeseries import TimeSeries
from testbed.opendss import OpenDss

EUROPEAN = IEEE / "LVTestCase/Master.dss"
LARGEST = IEEE / "8500-Node/Master-unbal.dss"
OPENDSS_SCRIPT = """
import sys
from opendssdirect import dss
dss(f'redirect "{sys.argv[1]}"')
dss("set maxiterations=100 maxcontroliter=100")
dss.Solution.Solve()
assert dss.Solution.Converged() and dss.Circuit.AllBusMagPu()
"""


def scale(step):
    return 0.85 + 0.07 * (step % 3)


def runners(script):
    """With taps and capacitors held where they settled."""
    flow, plant = PowerFlow(read_network(script)), OpenDss(script)
    settled = flow.solve().point
    plant.run(f"set controlmode=off tolerance={TOLERANCE}")

    def opendss(step):
        plant.scale_loads(scale(step))
        return plant.solve().dss.Circuit.AllBusMagPu()

    return {
        "feederscope": lambda step: flow.solve_at(settled.with_load_scale(scale(step)), False).v_pu,
        "OpenDSS": opendss,
    }


def beside_power_grid_model(network, scales, **options):
    """Each step's `scales` has a factor for the load of each bus."""
    peer, flow = Peer(network), PowerFlow(network, **options)
    model, updates = peer.model(), [peer.demands(each) for each in scales]
    factors = [np.array([each[load.bus] for load in network.loads]) for each in scales]

    def ours(k):
        return flow.solve_at(flow.circuit.nominal.with_load_scale(factors[k])).v_pu

    def theirs(k):
        model.update(update_data=updates[k])
        return model.calculate_power_flow(
            symmetric=False,
            calculation_method="iterative_current",
            error_tolerance=TOLERANCE,
            output_component_types={"node": ["u_pu"]},
        )["node"]["u_pu"]

    assert abs(theirs(0).ravel() - ours(0)).max() < 1e-5
    return race({"feederscope": ours, "power-grid-model": theirs}, len(scales) - 1)


def by_power_grid_model(station, steps=30):
    """Loads that move together let feederscope predict its start. Random ones do not."""
    network, rng = read_network(station.script), np.random.default_rng(0)
    buses = [bus.name for bus in network.buses]
    together = [dict.fromkeys(buses, scale(k)) for k in range(steps + 1)]
    draws = rng.normal(1, 0.1, (steps + 1, len(buses)))
    at_random = [dict(zip(buses, each, strict=True)) for each in draws]
    return {
        "9,000 nodes, one scale on all loads": beside_power_grid_model(network, together),
        "9,000 nodes, each load 10 % off at random": beside_power_grid_model(network, at_random),
        "The same, at the peer's tolerance": beside_power_grid_model(
            network, at_random, tolerance_pu=TOLERANCE
        ),
    }


def european_day():
    flow, plant = PowerFlow(read_network(EUROPEAN)), OpenDss(EUROPEAN)
    shapes, series = ModelShapes(flow.circuit), TimeSeries(flow)
    plant.run(f"set mode=yearly stepsize=1m number=1 tolerance={TOLERANCE}")

    def ours(_):
        for minute in range(1440):
            assert series.step(shapes.at(flow.circuit.nominal, next(clock) / 60)).v_pu.size, minute

    def opendss(_):
        for _minute in range(1440):
            plant.solve().dss.Circuit.AllBusMagPu()

    clock = iter(range(1, 10**6))
    return race({"feederscope": ours, "OpenDSS": opendss}, 2)


def side_by_side():
    station = Substation(9000)
    cases = (by_power_grid_model(station) if pgm else {}) | {
        "9,000 nodes, a new load scale": race(runners(station.script), 30),
        "IEEE 8500-node, a new load scale": race(runners(LARGEST), 30),
        "European LV, 1,440 steps": european_day(),
    }
    table(
        ["Case", "feederscope, ms", "Peer", "Peer, ms", "Times faster"],
        [
            [
                case,
                f"{1e3 * times['feederscope']:.2f}",
                peer,
                f"{1e3 * taken:.2f}",
                f"{taken / times['feederscope']:.1f}",
            ]
            for case, times in cases.items()
            for peer, taken in times.items()
            if peer != "feederscope"
        ],
    )


def whole_command(rounds=15):
    """From the start of the process to its end. Ours also checks the model and writes tables.

    The two take turns, and each figure is a median. The first round is left out: it fills Python's
    and Numba's caches, as an installation does. No converted model is kept between runs.
    """
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "feederscope powerflow": ["-m", "feederscope", "powerflow", LARGEST, "--out", folder],
            "A Python script with OpenDSS": ["-c", OPENDSS_SCRIPT, LARGEST],
        }
        runs = [[process_seconds(words) for words in commands.values()] for _ in range(rounds + 1)]
    ours, theirs = np.median(runs[1:], axis=0)
    rows = zip([*commands, "Ratio"], (ours, theirs, ours / theirs), strict=True)
    table(
        ["IEEE 8500-node, whole process", "Elapsed, s", "CPU time, s"],
        [[name, *(f"{each:.2f}" for each in figures)] for name, figures in rows],
    )
    print("\nPYTHONDONTWRITEBYTECODE is unset for both, so both run from compiled modules.")
    if find_spec("pandas"):
        print("pandas is installed, and OpenDSSDirect.py imports it. That slows the peer's script.")
        print("For a fair ratio, use an environment that has only feederscope's dependencies.")


def process_seconds(words):
    """The elapsed time and the CPU time of a Python process and its children."""
    settings = {key: os.environ[key] for key in os.environ.keys() - {"PYTHONDONTWRITEBYTECODE"}}
    command, before = [sys.executable, *words], os.times()
    elapsed, _ = seconds(
        lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=settings)
    )
    *_, user, system, _ = np.subtract(os.times(), before)
    return elapsed, user + system


def with_model_errors(source, steps=30):
    """Seconds for a load flow and its currents: on new model errors, and on the same ones."""
    network, rng = read_network(source), np.random.default_rng(0)
    flows = {"new": PowerFlow(network), "same": PowerFlow(network)}
    circuit, points = flows["new"].circuit, {name: f.solve().point for name, f in flows.items()}
    ratio, no_shunts = np.ones((2, len(circuit.links.head))), np.zeros((2, 0), int)
    errors = [
        ModelErrors(factors + 0j, ratio, 0 * circuit.emf_pu, no_shunts, np.zeros(0, complex))
        for factors in rng.normal(1, 0.02, (steps + 1, circuit.links.count))
    ]

    def currents(name, step, model_errors):
        point = replace(points[name].with_load_scale(scale(step)), model_errors=model_errors)
        return flows[name].solve_at(point, False).currents

    new, same = (
        (lambda k: currents("new", k, errors[k])),
        (lambda k: currents("same", k, errors[0])),
    )
    return race({"new": new, "same": same}, steps).values()


def new_model_errors():
    cases = {"Demo": with_model_errors("demo"), "IEEE 8500-node": with_model_errors(LARGEST)}
    table(
        ["A new load scale", "New model errors, ms", "The same ones, ms", "Ratio"],
        [
            [name, f"{1e3 * new:.2f}", f"{1e3 * same:.2f}", f"{new / same:.1f}"]
            for name, (new, same) in cases.items()
        ],
    )


def one_size(nodes):
    station = Substation(int(nodes))
    network = read_network(station.script)
    PowerFlow(read_network("demo")).solve()
    cold_s, flow = seconds(lambda: (flow := PowerFlow(network), flow.solve())[0])
    warm_s = race({"ours": lambda step: flow.solve(scale(step)).v_pu}, 60)["ours"]
    print(cold_s, warm_s, peak_mb())


def one_series(hours):
    with redirect_stdout(StringIO()):
        main(["powerflow", str(EUROPEAN), "--shapes", "--hours", hours])
    print(peak_mb())


def apart(module, *arguments):
    """Figures from a process of their own, so that its peak of memory is theirs."""
    done = subprocess.run(
        [sys.executable, "-m", module, *arguments], capture_output=True, check=True
    )
    return [float(word) for word in done.stdout.split()]


def scaling(module="benchmarks.powerflow", rounds=3):
    """The sizes take turns, and each figure is the median of its rounds."""
    runs = [[apart(module, "one_size", n) for n in ("9000", "90000")] for _ in range(rounds)]
    small, large = np.median(runs, axis=0)
    shown = [
        [name, f"{cold:.2f}", f"{1e3 * warm:.2f}", f"{mb:.0f}"]
        for name, (cold, warm, mb) in (("9,000", small), ("90,000", large))
    ]
    ratios = [f"{b / a:.1f}" for a, b in zip(small, large, strict=True)]
    each = [", ".join(f"{b[k] / a[k]:.1f}" for a, b in runs) for k in range(3)]
    table(
        ["Nodes", "Compile and first solve, s", "Each later one, ms", "Peak MB"],
        [*shown, ["Ratio", *ratios], ["In each round", *each]],
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        machine()
        side_by_side()
        whole_command()
        new_model_errors()
        scaling()
        peaks = [
            (f"{int(h) * 60:,}", f"{apart('benchmarks.powerflow', 'one_series', h)[0]:.0f}")
            for h in ("12", "120")
        ]
        table(["Steps of the European LV feeder", "Peak MB"], peaks)
