"""The nominal voltage of each phase conductor, which is not always its bus's base.

A 120/240 V four-wire delta has two legs at 120 V and one at 208 V. A model may also have no base
for some voltage level. The windings that feed a conductor say what its voltage should be.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from feederscope.network.model.bases import line_to_neutral_kv, misfit, supply_kv
from feederscope.network.model.branches import Line, Winding
from feederscope.network.model.graph import spanning_forest
from feederscope.network.model.network import Network
from feederscope.network.model.nodes import Nodes
from feederscope.network.model.wiring import PHASES
from feederscope.numerics.arrays import Floats, Ints
from feederscope.numerics.graphs import components

SAME_LEVEL = 1.15
"""Voltages within this ratio are of one level. 120 V on the base of 240 V is just outside it."""


class _Coil(NamedTuple):
    wires: list[int]
    """Its ends that are on phase conductors. With one, the other end is the neutral."""
    kv: float
    is_half: bool
    """Whether it is one half of a centre-tapped winding."""


def nominal_pu(network: Network, nodes: Nodes) -> Floats:
    """Each node's nominal voltage to ground, per unit of its bus's base.

    It is exactly 1 where the base is of the right level, and for a neutral. Where no winding is
    grounded, it is the nominal line-to-line voltage over the square root of 3.
    """
    wire = _wires(nodes)
    kv = np.full(nodes.count, np.nan)
    for source in network.sources:
        bus, numbers = source.terminal
        if misfit(source.pu, 1.0) < SAME_LEVEL and not source.return_terminal:
            kv[[wire[nodes.find(bus, n)] for n in numbers if n in PHASES]] = source.kv
    _add_coils(kv, list(_feeding_coils(network, nodes, wire.tolist())))
    ratio = np.nan_to_num(1e3 * kv[wire] / nodes.base_volts, nan=1.0)
    is_base = (np.maximum(ratio, 1 / ratio) < SAME_LEVEL) | ~np.isin(nodes.number, PHASES)
    return np.where(is_base, 1.0, ratio)


def _wires(nodes: Nodes) -> Ints:
    """A label for each node, shared by the nodes that lines join, open or closed."""
    ends = nodes.ends
    near, far = (np.flatnonzero(ends.is_of(Line) & (ends.terminal == k)) for k in (0, 1))
    joins = ends.bus[near] != ends.bus[far]
    return components(nodes.of_end[near[joins]], nodes.of_end[far[joins]], nodes.count)


def _add_coils(kv: Floats, coils: list[_Coil]) -> None:
    """Set the voltage of each wire that has none yet, from the coils that end on it."""
    is_centre_tapped = np.zeros(len(kv), bool)
    for wires, coil_kv, is_half in coils:
        if len(wires) == 1 and math.isnan(kv[wires[0]]):
            kv[wires[0]], is_centre_tapped[wires[0]] = coil_kv, is_half
    is_grounded = np.isfinite(kv)
    for wires, coil_kv, _ in coils:
        for own, other in (wires, wires[::-1]) if len(wires) == 2 else ():
            if is_grounded[own]:
                continue
            if is_centre_tapped[other]:
                kv[own] = coil_kv * math.sqrt(3) / 2  # the high leg
            elif math.isnan(kv[own]):
                kv[own] = coil_kv if is_grounded[other] else coil_kv / math.sqrt(3)


def _feeding_coils(network: Network, nodes: Nodes, wire: list[int]) -> Iterator[_Coil]:
    for winding, is_half in _feeding_windings(network):
        for port in winding.ports:
            ends = [wire[nodes.index[winding.bus, n]] for n in port if n in PHASES]
            yield _Coil(ends, winding.kv, is_half)


def _feeding_windings(network: Network) -> Iterator[tuple[Winding, bool]]:
    """The windings that face away from the source, and whether each shares its bus with another.

    Left out are zigzag windings, and units whose primary is not rated for its supply.
    """
    rank = {bus: k for k, bus in enumerate(spanning_forest(network))}
    supplied = supply_kv(network)
    for unit in network.transformers:
        primary = min(unit.windings, key=lambda winding: rank[winding.bus])
        if misfit(supplied.get(primary.bus, 0.0), line_to_neutral_kv(primary)) > SAME_LEVEL:
            continue
        buses = [winding.bus for winding in unit.windings]
        for winding in unit.windings:
            is_half = buses.count(winding.bus) > 1
            if winding.bus != primary.bus and not (is_half and len(winding.ports) > 1):
                yield winding, is_half
