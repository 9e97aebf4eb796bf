"""A feeder's one-line diagram: what a map needs that does not change from cycle to cycle."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from feederscope.files.output import Table
from feederscope.network.compiled.topology import Topology
from feederscope.network.diagram.layout import layout
from feederscope.network.model.branches import Capacitor, Line
from feederscope.network.model.generation import (
    ConstantPowerFactor,
    ConstantQ,
    Der,
    VoltVar,
    WattVar,
)
from feederscope.network.model.graph import Branch, branches_of
from feederscope.network.model.ieee1547 import reactive_capability_kvar
from feederscope.network.model.nodes import reported_name, terminals
from feederscope.network.model.wiring import phase_name
from feederscope.numerics.arrays import Bools, Floats, Ints
from feederscope.optimizer.common.limits import ResolvedLimits
from feederscope.powerflow.phase_voltages import phase_voltages
from feederscope.services.config.loader import Feeder

_MAP_SIZE = 10_000


class Diagram:
    """A feeder's diagram. Its document's `nodes` and `branches` give each picture its rows."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._circuit = feeder, feeder.circuit
        circuit = feeder.circuit
        self._spans = list(branches_of(circuit.network))
        self._names = [reported_name(branch) for branch, _, _ in self._spans]
        self.limits = ResolvedLimits(circuit, feeder.settings.limits)
        conductors, limit = circuit.conductors, self.limits.amps
        phase = circuit.numbering.phase_name[conductors.node]
        keys = zip(conductors.element, (conductors.terminal + 1).tolist(), phase, strict=True)
        amps = np.where(np.isfinite(limit), limit, circuit.ratings.amps).tolist()
        self._rated_amps = dict(zip(keys, amps, strict=True))
        self._rows: dict[str, list[int]] = {}
        for row, name in enumerate(self._names):
            self._rows.setdefault(name, []).append(row)
        self._matched: tuple[Table, Ints, Ints, Floats] | None = None
        poles: list[Ints | list[int]] = [
            circuit.contacts_of(circuit.element(name)) if name in circuit.contacts else []
            for name in self._names
        ]
        self._contact, self._contact_pole = _pairs(pole for own in poles for pole in own)
        self._pole_row = np.repeat(np.arange(len(poles)), [len(own) for own in poles])

    @cached_property
    def document(self) -> dict[str, Any]:
        circuit, limits = self._circuit, self._feeder.settings.limits
        nodes, network = circuit.numbering, circuit.network
        is_live = self._topology.energized
        x, y = _fitted(layout(network), [bus.name for bus in nodes.buses])
        return {
            "name": self._feeder.name,
            "frequency_hz": network.frequency_hz,
            "v_min_pu": limits.v_min_pu,
            "v_max_pu": limits.v_max_pu,
            "notes": list(network.notes),
            "buses": {
                "name": [bus.name for bus in nodes.buses],
                "x": x,
                "y": y,
                "base_kv": [round(float(bus.base_kv), 5) for bus in nodes.buses],
                "exempt": [int(f"bus.{bus.name}" in self.limits.exempt) for bus in nodes.buses],
            },
            "nodes": {
                "bus": nodes.bus[: nodes.visible].tolist(),
                "phase": nodes.phase_name[: nodes.visible].tolist(),
                "normally_live": is_live[: nodes.visible].astype(int).tolist(),
            },
            "branches": self._branches(),
            "devices": self._devices(),
            "taps": {
                unit.name: span
                for unit, span in zip(circuit.regulators, circuit.tap_range.tolist(), strict=True)
            },
            "ders": [_settings_of(der) for der in network.ders],
        }

    def rated_amps(self, element: str, terminal: int, phase: str) -> float:
        """The feeder's limit, or else the model's rating, or else NaN."""
        return float(self._rated_amps.get((element, terminal, phase), np.nan))

    def loading_pct(self, flows: Table) -> Floats:
        """The loading of each branch's worst conductor, from the flows at first terminals."""
        flow, row, rated_amps = self._match(flows)
        worst = np.full(len(self._names), np.nan)
        np.fmax.at(worst, row, 100 * np.asarray(flows["amps"], float)[flow] / rated_amps)
        return worst

    def _match(self, flows: Table) -> tuple[Ints, Ints, Floats]:
        """Pairs of a flow and a branch, with the rating. They seldom change, so they are kept."""
        kept, labels = self._matched, {key: list(flows[key]) for key in ("element", "phase")}
        if kept is None or kept[0] != labels:
            row, flow = _pairs(self._rows.get(name, ()) for name in labels["element"])
            amps = [self.rated_amps(labels["element"][k], 1, labels["phase"][k]) for k in flow]
            self._matched = kept = labels, flow, row, np.array(amps)
        return kept[1:]

    def closed(self, contacts: Bools) -> Floats:
        """The share of each branch's poles that are closed, given which contacts are."""
        is_open = np.bincount(self._contact_pole, ~contacts[self._contact]) > 0
        count = len(self._names)
        opened = np.bincount(self._pole_row, is_open, count)
        share: Floats = 1 - opened / np.bincount(self._pole_row, minlength=count).clip(1)
        return share

    def phase_v_pu(self, voltages: Table) -> Floats:
        """`State.phase_v_pu` of a stored cycle, with the grounding of the model's own topology."""
        circuit, v_pu = self._circuit, self.at_nodes(voltages, "v_pu")
        nodes, _, matrix = phase_voltages(circuit, self._topology)
        phasors = v_pu * np.exp(1j * np.radians(self.at_nodes(voltages, "angle_deg")))
        judged = np.full(len(v_pu), np.nan)
        judged[nodes] = np.abs(matrix @ np.pad(phasors, (0, circuit.numbering.count - len(v_pu))))
        return np.where(v_pu > 0, judged, np.nan)

    @cached_property
    def _topology(self) -> Topology:
        return self._circuit.equations(self._circuit.nominal).topology

    def at_nodes(self, voltages: Table, column: str) -> Floats:
        """A column in the order of the nodes, though the table be of an earlier model."""
        nodes, values = self._circuit.numbering, np.asarray(voltages[column], float)
        own = {"bus": nodes.bus_name, "phase": nodes.phase_name}
        if all(list(voltages[key]) == own[key][: nodes.visible].tolist() for key in own):
            return values
        known = dict(zip(zip(voltages["bus"], voltages["phase"], strict=True), values, strict=True))
        return np.array([known.get(node, np.nan) for node in self._circuit.nodes])

    def _branches(self) -> dict[str, list[Any]]:
        index = self._circuit.numbering.bus_index
        branches = [branch for branch, _, _ in self._spans]
        return {
            "name": self._names,
            "kind": list(map(_kind, branches)),
            "near": [index[near] for _, near, _ in self._spans],
            "far": [index[far] for _, _, far in self._spans],
            "phases": list(map(_phases, branches)),
            "length_km": [round(float(getattr(each, "length_km", 0)), 5) for each in branches],
            "normally_closed": self.closed(self._circuit.nominal.closed).round(2).tolist(),
        }

    def _devices(self) -> dict[str, list[Any]]:
        network, index = self._circuit.network, self._circuit.numbering.bus_index
        groups: dict[str, Any] = {
            "source": network.sources,
            "load": network.loads,
            "der": (*network.ders, *network.generators, *network.machines),
            "capacitor": [bank for bank in network.capacitors if bank.name not in self._rows],
            "reactor": [line for line in network.lines if reported_name(line) not in self._rows],
        }
        devices = [(kind, device) for kind, group in groups.items() for device in group]
        return {
            "name": [device.name for _, device in devices],
            "kind": [kind for kind, _ in devices],
            "bus": [index[terminals(device)[0].bus] for _, device in devices],
        }


def _pairs(groups: Iterator[Any]) -> tuple[Ints, Ints]:
    """Every member of every group, and the number of its group."""
    pairs = [(member, number) for number, group in enumerate(groups) for member in group]
    members, numbers = np.array(pairs, np.int64).reshape(-1, 2).T
    return members, numbers


def _fitted(at: Mapping[str, tuple[float, float]], buses: list[str]) -> list[list[float]]:
    """Coordinates from 0 to the map's size, with one scale for both axes."""
    xy = np.array([at[bus] for bus in buses], float)
    xy -= xy.min(axis=0)
    return list((xy * _MAP_SIZE / (xy.max() or 1.0)).round(2).T.tolist())


def _kind(branch: Branch) -> str:
    if isinstance(branch, Line):
        return "switch" if branch.is_switch or branch.open_at else "line"
    if isinstance(branch, Capacitor):
        return "capacitor"
    return "regulator" if branch.tap_changer else "transformer"


def _phases(branch: Branch) -> str:
    return "".join(map(phase_name, sorted({1, 2, 3} & set(terminals(branch)[0].nodes))))


def _settings_of(der: Der) -> dict[str, Any]:
    inject_kvar, absorb_kvar = reactive_capability_kvar(der)
    settings: dict[str, Any] = {
        "element": der.name,
        "kva": der.kva,
        "rated_kw": der.rated_kw,
        "rated_charge_kw": der.rated_charge_kw,
        "category": der.category,
        "inject_kvar": inject_kvar,
        "absorb_kvar": absorb_kvar,
    }
    match der.reactive:
        case VoltVar(curve=curve, v_ref_pu=v_ref_pu, base=base):
            settings["volt_var"] = {
                "curve": [(v + v_ref_pu - 1, q) for v, q in curve],
                "base": base,
            }
        case WattVar(curve=curve):
            settings["watt_var"] = {"curve": curve, "base": "kva"}
        case ConstantPowerFactor(power_factor=power_factor):
            settings["power_factor"] = power_factor
        case ConstantQ(kvar=kvar):
            settings["kvar"] = kvar
    if der.volt_watt:
        settings["volt_watt"] = {"curve": der.volt_watt.curve, "base": der.volt_watt.base}
    return settings
