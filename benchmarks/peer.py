"""power-grid-model's copy of a network of transposed lines and wye loads, and of its scans."""

import math
from collections import defaultdict
from itertools import count

import numpy as np

try:
    import power_grid_model as pgm
except ImportError:  # It is no dependency of ours.
    pgm = None

TOLERANCE = 1e-6
"""For the peers. feederscope keeps its default, which is tighter."""
PSEUDO_SIGMA = 0.3
HZ = 60


def dataset(kind, **components):
    """From a list of dictionaries for each component."""
    arrays = {}
    for component, records in components.items():
        arrays[component] = pgm.initialize_array(kind, component, len(records))
        for field in records[0]:
            arrays[component][field] = [record[field] for record in records]
    return arrays


class Peer:
    def __init__(self, network):
        self.network, self.ids = network, defaultdict(count().__next__)
        self.place = {load.name: (load.bus, load.ports[0][0] - 1) for load in network.loads}
        self.va = defaultdict(lambda: np.zeros(3, complex))
        """The loads of a bus are one appliance there, which is the quicker form."""
        for load in network.loads:
            bus, phase = self.place[load.name]
            self.va[bus][phase] += 1e3 * complex(*load.kw, *load.kvar)

    def model(self, scan=None):
        (source,) = self.network.sources
        volts, ids = 1e3 * source.kv * math.sqrt(3), self.ids
        infeed = {"id": ids["source"], "node": ids["bus", source.terminal.bus], "status": 1}
        infeed |= {"u_ref": source.pu, "sk": volts**2 / abs(source.z_ohm[0, 0]), "rx_ratio": 0}
        grid = dataset(
            "input",
            node=[{"id": ids["bus", bus.name], "u_rated": volts} for bus in self.network.buses],
            line=[self._line(line) for line in self.network.lines],
            source=[infeed],
            asym_load=[
                self._demand(bus, 1) | {"node": ids["bus", bus], "status": 1, "type": 0}
                for bus in self.va
            ],
        )
        return pgm.PowerGridModel(grid | (self.sensors(scan, "input") if scan else {}), HZ)

    def demands(self, scales):
        """With a factor on the load of each bus."""
        return dataset("update", asym_load=[self._demand(bus, scales[bus]) for bus in self.va])

    def sensors(self, scan, kind="update"):
        """A load's unmetered phases get the pseudo-measurement that our estimator starts from."""
        seen = defaultdict(lambda: defaultdict(lambda: np.full((2, 3), np.nan)))
        for bus, va in self.va.items():
            for quantity, kw in (("p", va.real / 1e3), ("q", va.imag / 1e3)):
                seen["load", bus][quantity][:] = kw, PSEUDO_SIGMA * kw
        for channel, *reading in zip(scan.channels, scan.value, scan.sigma, strict=True):
            family, name = channel.element.split(".")
            name, phase = self.place.get(channel.element) or (name, "abc".index(channel.phase))
            seen[family, name][channel.quantity][:, phase] = reading
        voltmeters, wattmeters = [], []
        for (family, name), of in seen.items():
            sensor = {"id": self.ids["sensor", family, name]}
            if kind == "input":
                sensor["measured_object"] = self.ids[family, name]
                if family != "bus":
                    terminal = "load" if family == "load" else "branch_from"
                    sensor["measured_terminal_type"] = pgm.MeasuredTerminalType[terminal]
            if family == "bus":
                sensor["u_measured"], (sensor["u_sigma"], *_) = of["v"]
                voltmeters.append(sensor | {"u_angle_measured": np.radians(of["v_angle"][0])})
            else:
                sensor["p_measured"], sensor["p_sigma"] = 1e3 * of["p"]
                sensor["q_measured"], sensor["q_sigma"] = 1e3 * of["q"]
                wattmeters.append(sensor)
        return dataset(kind, asym_voltage_sensor=voltmeters, asym_power_sensor=wattmeters)

    def _demand(self, bus, scale):
        va = scale * self.va[bus]
        return {"id": self.ids["load", bus], "p_specified": va.real, "q_specified": va.imag}

    def _line(self, line):
        record = {"id": self.ids[tuple(line.name.split("."))]}
        for end, terminal in zip(("from", "to"), line.terminals, strict=True):
            record |= {f"{end}_node": self.ids["bus", terminal.bus], f"{end}_status": 1}
        for sequence, weights in enumerate(([1, 2], [1, -1])):
            z, y = line.z_ohm[0, :2] @ weights, line.y_siemens[0, :2] @ weights
            record |= {f"r{sequence}": z.real, f"x{sequence}": z.imag}
            record |= {f"c{sequence}": y.imag / (2 * math.pi * HZ), f"tan{sequence}": 0}
        return record
