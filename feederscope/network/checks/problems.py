"""Everything that looks wrong in a network, found without solving it."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

from feederscope.errors import listed, unknown
from feederscope.network.checks.der_ranges import range_problems
from feederscope.network.model.bases import misfit, port_base_kv, split_phase_buses, supply_kv
from feederscope.network.model.branches import Capacitor, Line, Transformer
from feederscope.network.model.generation import Der
from feederscope.network.model.graph import fed_ends, is_open, spanning_forest
from feederscope.network.model.network import Device, Network
from feederscope.network.model.nodes import ends_of, reported_name, terminals
from feederscope.network.model.wiring import PHASES, Port, phase_name
from feederscope.numerics.arrays import Bools, owners_of, starts_of

_DOUBTFUL_RATING = 1.12
"""Rated over nominal voltage, or the inverse. Taking one kind of kV for the other gives 1.73."""
MAX_LINE_KM = 500.0
MAX_OHM_PER_KM = 100.0
MAX_REACTANCE_PCT = 30.0
MAX_OVERLOAD = 2.0
MAX_DER_OVERSIZE = 2.5
"""Power over inverter rating. PV arrays are built up to about twice their inverter's size."""


class Problem(NamedTuple):
    severity: Literal["error", "warning"]
    kind: str
    message: str
    buses: tuple[str, ...] = ()
    """Where it is, for drawing."""


def check_network(network: Network) -> list[Problem]:
    """Errors, which make results wrong or impossible, and then warnings."""
    reached = fed_ends(network, all_closed=True)
    problems = [
        *_names(network),
        *_isolated_parts(network),
        *_phases(network, reached),
        *_switched_off(network, reached),
        *_voltage_levels(network),
        *rated_voltages(network),
        *_line_data(network),
        *_transformer_data(network),
        *_device_data(network),
    ]
    return sorted(dict.fromkeys(problems), key=lambda problem: problem.severity)


def _names(network: Network) -> Iterator[Problem]:
    ends = ends_of(network)
    names = [e.name for e in ends.elements] + [f"bus.{bus.name}" for bus in network.buses]
    for name, count in Counter(names).items():
        if count > 1:
            yield Problem("error", "duplicate_name", f"{name}: the name is used {count} times")
    for k in np.flatnonzero(ends.terminal_bus >= ends.known_buses):
        error = unknown(
            "bus", ends.bus_names[ends.terminal_bus[k]], (b.name for b in network.buses)
        )
        element = ends.elements[ends.terminal_element[k]]
        yield Problem("error", "unknown_bus", str(error.at(element.name)))


def _isolated_parts(network: Network) -> Iterator[Problem]:
    feeding = {source.terminal.bus for source in network.sources}
    feeding |= {der.bus for der in network.ders if der.grid_forming}
    if not feeding:
        yield Problem("error", "no_source", f"{network.name}: the network has no source")
        return
    roots: dict[str, str] = {}
    parts = defaultdict(list)
    for bus, parent in spanning_forest(network).items():
        roots[bus] = bus if parent is None else roots[parent]
        parts[roots[bus]].append(bus)
    hidden = {bus.name for bus in network.buses if bus.hidden}
    for part in parts.values():
        if feeding.isdisjoint(part):
            names = listed([bus for bus in part if bus not in hidden])
            message = f"no source reaches these buses, even with every switch closed: {names}"
            yield Problem("warning", "isolated", message, tuple(part))


def _phases(network: Network, reached: Bools) -> Iterator[Problem]:
    ends = ends_of(network)
    lacks = ~reached & np.isin(ends.number, PHASES) & np.isin(ends.bus, ends.bus[reached])
    near = reached & np.isin(ends.bus, ends.bus[np.isin(ends.element, ends.element[lacks])])
    fed = defaultdict(set)
    for k, node in zip(ends.bus[near].tolist(), ends.number[near].tolist(), strict=True):
        fed[ends.bus_names[k]].add(node)
    for element in (ends.elements[k] for k in np.unique(ends.element[lacks])):
        if isinstance(element, Line | Transformer) and is_open(element):
            continue
        # Of a branch's ends, the one with most phases is nearer the source.
        bus, nodes = max(terminals(element), key=lambda end: len(fed[end.bus]))
        if fed[bus] and (absent := {*PHASES}.intersection(nodes) - fed[bus]):
            is_spare_pole = isinstance(element, Line) and element.is_switch
            yield Problem(
                "warning" if is_spare_pole else "error",
                "phase_mismatch",
                f"{reported_name(element)}: uses phase {_letters(absent)}, "
                f"but only {_letters(fed[bus])} reaches bus {bus}",
                (bus,),
            )


def _switched_off(network: Network, reached: Bools) -> Iterator[Problem]:
    ends = ends_of(network)
    # A device lists the first node of each port, and then the second.
    is_head = 2 * np.arange(len(reached)) < (ends.first[:-1] + ends.first[1:])[ends.element]
    is_dead = is_head & reached & ~fed_ends(network)
    cut_off = (ends.elements[k] for k in np.unique(ends.element[is_dead]))
    if unsupplied := [element.name for element in cut_off if isinstance(element, Device)]:
        yield Problem("warning", "switched_off", f"open switches cut off {listed(unsupplied)}")


def _voltage_levels(network: Network) -> Iterator[Problem]:
    base_kv = {bus.name: bus.base_kv for bus in network.buses}
    for line in network.lines:
        ends = line.terminals[0].bus, line.terminals[1].bus
        near, far = base_kv.get(ends[0], 0.0), base_kv.get(ends[1], 0.0)
        if near == far or is_open(line):
            continue
        if near > 0 and far > 0 and misfit(near, far) > _DOUBTFUL_RATING:
            message = (
                f"{reported_name(line)}: joins buses of {near:.4g} and {far:.4g} kV to neutral"
            )
            yield Problem("error", "voltage_level", message, ends)


def rated_voltages(network: Network) -> Iterator[Problem]:
    """Devices and windings whose rating does not fit their bus. Such a model still solves."""
    base_kv = {bus.name: bus.base_kv for bus in network.buses}
    split_phase, supplied = split_phase_buses(network), supply_kv(network)
    for name, bus, ports, kv in _ratings(network):
        if not ports or not base_kv.get(bus, 0) > 0 or (supplied and bus not in supplied):
            continue
        # A model may give a bus the base of another level, which is no fault of its devices.
        levels_kv = (base_kv[bus], supplied.get(bus, base_kv[bus]))
        if nominal_kv := _unfitting_nominal_kv(kv, ports[0], levels_kv, bus in split_phase):
            yield Problem(
                "warning",
                "rated_voltage",
                f"{name}: is rated {kv:.4g} kV where bus {bus} gives it {nominal_kv:.4g} kV",
                (bus,),
            )


@lru_cache(1024)
def _unfitting_nominal_kv(
    kv: float, port: Port, levels_kv: tuple[float, ...], is_split_phase: bool
) -> float | None:
    """The nominal voltage of a port that is nearest its rating, unless the two agree."""
    per_base = port_base_kv(port, 1.0, is_split_phase)
    nominal_kv = min((per_base * level for level in levels_kv), key=partial(misfit, kv))
    return nominal_kv if misfit(kv, nominal_kv) > _DOUBTFUL_RATING else None


def _ratings(network: Network) -> Iterator[tuple[str, str, tuple[Port, ...], float]]:
    banks = [bank for bank in network.capacitors if not bank.return_bus]
    shunts: list[Device | Capacitor] = [*network.devices(), *banks]
    yield from ((shunt.name, shunt.bus, shunt.ports, shunt.kv) for shunt in shunts)
    for unit in network.transformers:
        yield from ((unit.name, coil.bus, coil.ports, coil.kv) for coil in unit.windings)


def _line_data(network: Network) -> Iterator[Problem]:
    lines = network.lines
    diagonals = [line.z_ohm.diagonal() for line in lines]
    self_ohm, owner = np.concatenate([[], *diagonals]), owners_of(starts_of([*map(len, diagonals)]))
    is_negative, largest_ohm = np.zeros(len(lines), bool), np.zeros(len(lines))
    is_negative[owner[self_ohm.real < 0]] = True
    np.fmax.at(largest_ohm, owner, abs(self_ohm))
    for line, negative, ohm in zip(lines, is_negative.tolist(), largest_ohm.tolist(), strict=True):
        name = reported_name(line)
        if negative:
            yield _implausible(f"{name}: its resistance is negative")
        if line.length_km > MAX_LINE_KM:
            yield _implausible(f"{name}: is {line.length_km:.0f} km long; is the unit right?")
        ohm_per_km = ohm / (line.length_km or math.inf)
        if ohm_per_km > MAX_OHM_PER_KM and not line.is_switch:
            yield _implausible(f"{name}: has {ohm_per_km:.0f} ohms a km; is the unit right?")


def _transformer_data(network: Network) -> Iterator[Problem]:
    hidden = {bus.name for bus in network.buses if bus.hidden}
    for unit in network.transformers:
        # A winding on a hidden bus stands for a magnetising branch, whose reactance is large.
        pairs = zip(combinations(unit.windings, 2), unit.x_pct, strict=False)
        leakage = [x for (first, second), x in pairs if hidden.isdisjoint((first.bus, second.bus))]
        # On its own rating: a MATPOWER branch has its percentages on the system's base.
        rating = (unit.rated_kva or unit.kva) / unit.kva if unit.kva > 0 else math.inf
        if MAX_REACTANCE_PCT < (x_pct := max(leakage, default=0) * rating) < math.inf:
            yield _implausible(f"{unit.name}: its reactance is {x_pct:.0f} %")
        if (tap := unit.tap_changer) and not tap.lowest <= tap.position <= tap.highest:
            span = f"{tap.lowest} to {tap.highest}"
            yield _implausible(f"{unit.name}: its tap, {tap.position:g}, is outside {span}")
    units = {unit.name: unit for unit in network.transformers}
    for control in network.regulator_controls:
        regulator, setting = units.get(control.transformer), control.setting
        tap = regulator.tap_changer if regulator else None
        if tap and setting.band_volts < (step_volts := tap.step * setting.volts):
            yield _implausible(
                f"{control.name}: its band of {setting.band_volts:g} V is narrower than one step "
                f"of {step_volts:.2f} V, so it may hunt"
            )


def _device_data(network: Network) -> Iterator[Problem]:
    for der in network.ders:
        for problem in range_problems(der):
            yield Problem("warning", "der_range", f"{der.name}: {problem}")
        yield from _der_power(der)
    demand_kva = abs(sum(complex(sum(load.kw), sum(load.kvar)) for load in network.loads))
    supply_kva = sum(source.kva or math.inf for source in network.sources)
    if demand_kva > MAX_OVERLOAD * supply_kva > 0:
        yield _implausible(
            f"the loads total {demand_kva:.0f} kVA, and the sources are rated {supply_kva:.0f} kVA"
        )


def _der_power(der: Der) -> Iterator[Problem]:
    """The load flow holds a DER to its rating, which would hide a value in the wrong unit."""
    key, kw = ("pmpp", der.array.pmpp_kw) if der.array else ("kw", abs(der.kw))
    if kw > MAX_DER_OVERSIZE * der.kva > 0:
        yield _implausible(
            f"{der.name}: its {key} is {kw / der.kva:.3g} times its kva; are the units right?"
        )


def _implausible(message: str) -> Problem:
    return Problem("warning", "implausible", message)


def _letters(nodes: set[int]) -> str:
    return "".join(phase_name(node) for node in sorted(nodes))
