"""A substation of any size that feederscope, OpenDSS and power-grid-model all model exactly."""

import tempfile
from pathlib import Path

import numpy as np

try:
    import power_grid_model as pgm
except ImportError:
    pgm = None

FEEDER_BUSES = 200
OHMS_A_KM = {"r1": 0.19, "x1": 0.38, "r0": 0.55, "x0": 1.2}


class Substation:
    """13.2 kV feeders off one busbar. Every second bus has a load on each phase."""

    def __init__(self, nodes):
        rng = np.random.default_rng(1)
        self.buses = np.arange(nodes // 3)
        place = (self.buses - 1) % FEEDER_BUSES
        back = np.minimum(rng.geometric(0.35, len(place)), place)
        self.parent = np.where(place == 0, 0, self.buses - back)[1:]
        self.km = rng.uniform(0.05, 0.25, len(self.parent))
        self.loaded = self.buses[1::2]
        self.kva = rng.uniform(5, 30, (len(self.loaded), 3)) * (1 + 0.3j)
        self._folder = tempfile.TemporaryDirectory()
        self.script = Path(self._folder.name) / "substation.dss"
        self.script.write_text("\n".join(self._commands()))

    def _commands(self):
        yield "new circuit.s basekv=13.2 pu=1.03 bus1=b0 r1=0 x1=0.001 r0=0 x0=0.001"
        ohms = " ".join(f"{key}={value}" for key, value in OHMS_A_KM.items())
        yield f"new linecode.c nphases=3 {ohms} c1=0 c0=0 units=km"
        for bus, (parent, km) in enumerate(zip(self.parent, self.km, strict=True), 1):
            yield f"new line.l{bus} bus1=b{parent} bus2=b{bus} linecode=c length={km} units=km"
        for bus, phases in zip(self.loaded, self.kva, strict=True):
            for node, kva in enumerate(phases, 1):
                where = f"phases=1 bus1=b{bus}.{node} kv=7.62 vminpu=0.6 vmaxpu=1.4"
                yield f"new load.d{bus}_{node} {where} kw={kva.real} kvar={kva.imag}"
        yield "set voltagebases=[13.2]\ncalcvoltagebases"

    def for_power_grid_model(self):
        count, far = len(self.buses), self.buses[1:]
        ohms = {key: value * self.km for key, value in OHMS_A_KM.items()}
        plain = dict.fromkeys(("c1", "c0", "tan1", "tan0"), 0) | {"from_status": 1, "to_status": 1}
        source = {"node": 0, "status": 1, "u_ref": 1.03, "sk": 13.2e3**2 / 0.001, "rx_ratio": 0}
        loads = {"node": self.loaded, "status": 1, "type": 0, **self.demand(1.0)}
        return {
            "node": rows("input", "node", id=self.buses, u_rated=13.2e3),
            "line": rows(
                "input", "line", id=count + far, from_node=self.parent, to_node=far, **ohms, **plain
            ),
            "asym_load": rows("input", "asym_load", **loads),
            "source": rows("input", "source", id=[3 * count], **source),
        }

    def demand(self, scale):
        watts = 1e3 * scale * self.kva
        return {
            "id": 2 * len(self.buses) + self.loaded,
            "p_specified": watts.real,
            "q_specified": watts.imag,
        }


def rows(dataset, component, **columns):
    array = pgm.initialize_array(dataset, component, len(columns["id"]))
    for name, column in columns.items():
        array[name] = column
    return array
