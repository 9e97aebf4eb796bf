"""The rated current of each conductor of lines and transformers."""

import math

import numpy as np

from feederscope.network.compiled.circuit_arrays import CircuitArrays
from feederscope.network.model.branches import Transformer
from feederscope.network.model.nodes import BASE_KVA
from feederscope.network.model.wiring import NEUTRAL
from feederscope.numerics.arrays import Floats, Ints


class Ratings:
    def __init__(self, circuit: CircuitArrays) -> None:
        network, conductors, nodes = circuit.network, circuit.conductors, circuit.numbering
        self.base_amps: Floats = 1e3 * BASE_KVA / nodes.base_volts[conductors.node]
        owner, sources = conductors.owner_of_element, len(network.sources)
        by_owner = np.full(len(owner), np.nan)
        line_amps = [line.rated_amps or np.nan for line in network.lines]
        by_owner[owner[sources : sources + len(line_amps)]] = line_amps
        self.amps: Floats = by_owner[conductors.owner]
        """NaN where the model gives none."""
        wound, amps = _transformer_amps(circuit)
        self.amps[wound] = amps
        self.amps[np.isinf(self.amps)] = np.nan
        branches = owner[: len(owner) - len(circuit.ports.devices)]
        self.branch_conductors: Ints = np.flatnonzero(np.isin(conductors.owner, branches))
        self.is_source = np.isin(conductors.owner[self.branch_conductors], owner[:sources])


def _transformer_amps(circuit: CircuitArrays) -> tuple[Ints, Floats]:
    """The conductors of all transformers, and their ratings. A delta's corner feeds two coils."""
    ends, conductor = circuit.numbering.ends, circuit.conductors.of_end[:-1]
    coil_amps = [amps for unit in circuit.network.transformers for amps in _coil_amps(unit)]
    own = np.flatnonzero(ends.is_of(Transformer))
    terminal = ends.among_terminals[own]
    amps = np.array(coil_amps)[terminal - terminal[:1]]
    has_three_coils = np.diff(ends.starts)[terminal] == 6
    coil_ends = np.bincount(conductor[own] + 1)[conductor[own] + 1]
    amps[has_three_coils & (coil_ends == 2) & (ends.number[own] < NEUTRAL)] *= math.sqrt(3)
    is_measured = conductor[own] >= 0
    return conductor[own][is_measured], amps[is_measured]


def _coil_amps(unit: Transformer) -> list[float]:
    """For each winding. Those on one bus, as the halves of a centre-tapped one, share the kVA."""
    kva, buses = unit.rated_kva or unit.kva, [winding.bus for winding in unit.windings]
    return [kva / len(each.ports) / buses.count(each.bus) / each.kv for each in unit.windings]
