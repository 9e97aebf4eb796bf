"""A small feeder with a configuration and a point list, and the readings that it would give."""

import math
from datetime import UTC, datetime, timedelta

import numpy as np

from feederscope.powerflow import PowerFlow
from feederscope.services.acquisition.latest_values import LatestValues
from feederscope.services.acquisition.samples import SAMPLE
from feederscope.services.config.loader import load_site
from feederscope.services.cycle.pipeline import Adviser, Cycle

START = datetime(2026, 1, 1, tzinfo=UTC)

SCRIPT = """
new circuit.test basekv=12.47 bus1=grid
new transformer.reg phases=3 windings=2 buses=[grid sub] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=120 band=2 ptratio=60
new line.head bus1=sub bus2=mid r1=1 x1=2 r0=2 x0=5 c1=0 c0=0
new line.sw bus1=mid bus2=gate switch=yes
new line.tail bus1=gate bus2=end r1=1 x1=1 r0=2 x0=3 c1=0 c0=0
new load.mid bus1=mid kv=12.47 kw=900 kvar=300
new load.end bus1=end kv=12.47 kw=600 kvar=200
set voltagebases=[12.47]
calcvoltagebases
"""
DERS = "name,bus,kva,kw,mode,power_factor\npv,mid,500,300,constant_pf,1\n"
CONFIG = """
cycle_s = 0.1

[[feeders]]
name = "north"
network = "feeder.dss"
ders = "ders.csv"
points = "points.csv"
limits.amps."line.tail" = 35
controls = { taps = false, flexible_loads = ["load.end"] }

[http]
port = 0

[sources.meters]
protocol = "mqtt"
host = "127.0.0.1"
port = {port}
"""
METERS = [
    *((f"bus.{bus}", "v", phase) for bus in ("sub", "mid", "end") for phase in "abc"),
    *(("line.head", quantity, phase) for quantity in "pq" for phase in "abc"),
    *((each, power, "total") for each in ("load.mid", "load.end", "der.pv") for power in "pq"),
    ("line.sw", "status", ""),
    ("transformer.reg", "tap", ""),
]
POINTS = "source,address,element,quantity,phase,sigma,field\n" + "".join(
    f"meters,{{topic}},{element},{quantity},{phase},{'10' if quantity == 'v' else '3'},n{number}\n"
    for number, (element, quantity, phase) in enumerate(METERS)
)


def write_site(folder, port=1883, more_config="", more_points=""):
    """All meters share one topic, the folder's name, with a field each."""
    (folder / "feeder.dss").write_text(SCRIPT)
    (folder / "ders.csv").write_text(DERS)
    (folder / "points.csv").write_text(POINTS.format(topic=folder.name) + more_points)
    (folder / "daemon.toml").write_text(CONFIG.replace("{port}", str(port)) + more_config)
    return folder / "daemon.toml"


def with_workers(path, count, keys=""):
    path.write_text(f"workers = {count}\n{keys}\n{path.read_text()}")
    return load_site(path)


def true_values(feeder, point=None, **operation):
    flow = PowerFlow(feeder.circuit)
    state = flow.solve_at(point) if point else flow.solve(**operation)
    return state, state.read([point.channel for point in feeder.points[: len(METERS)]])


def samples(values, second):
    """Good samples of the signals in `values`, a dictionary or an array, arriving at a second."""
    time_s = START.timestamp() + second
    pairs = values.items() if isinstance(values, dict) else enumerate(values)
    return np.array([(k, value, 0, math.nan, time_s, time_s) for k, value in pairs], SAMPLE)


def at(second):
    return START + timedelta(seconds=second)


class Bench:
    """A feeder's cycle, turned by hand."""

    def __init__(self, feeder):
        self.latest, self.cycle, self.adviser = LatestValues(feeder), Cycle(feeder), Adviser(feeder)

    def step(self, second, values=()):
        self.latest.update(samples(values, second))
        return self.cycle.run(self.latest.intake(at(second)))
