"""A substation of any size that feederscope, OpenDSS and power-grid-model all model exactly."""

import tempfile
from pathlib import Path

import numpy as np

FEEDER_BUSES = 200


class Substation:
    """13.2 kV feeders off one busbar. Every second bus has a load on each phase."""

    def __init__(self, nodes):
        self._folder = tempfile.TemporaryDirectory()
        self.script = Path(self._folder.name) / "substation.dss"
        self.script.write_text("\n".join(_commands(nodes // 3, np.random.default_rng(1))))


def _commands(buses, rng):
    x_ohm = 150 / buses  # The supply grows with the load, so that size alone differs.
    yield f"new circuit.s basekv=13.2 pu=1.03 bus1=b0 r1=0 x1={x_ohm} r0=0 x0={x_ohm}"
    yield "new linecode.c nphases=3 r1=0.19 x1=0.38 r0=0.55 x0=1.2 c1=9 c0=4.5 units=km"
    for bus in range(1, buses):
        upstream = (bus - 1) % FEEDER_BUSES
        parent = bus - min(rng.geometric(0.35), upstream) if upstream else 0
        km = rng.uniform(0.05, 0.25)
        yield f"new line.l{bus} bus1=b{parent} bus2=b{bus} linecode=c length={km} units=km"
        for node, kw in enumerate(rng.uniform(5, 30, 3 * (bus % 2)), 1):
            where = f"phases=1 bus1=b{bus}.{node} kv=7.62 vminpu=0.6 vmaxpu=1.4"
            yield f"new load.d{bus}_{node} {where} kw={kw} kvar={0.3 * kw}"
    yield "set voltagebases=[13.2]\ncalcvoltagebases"
