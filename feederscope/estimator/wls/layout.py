"""The unknowns and rows of the problem, for one list of channels and one topology."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from feederscope.estimator.measurements.demand import ACTIVE_POWER, ALL_DERS, ALL_LOADS, FIRST_CLASS
from feederscope.estimator.measurements.pseudo import PseudoMeasurements
from feederscope.estimator.measurements.rows import Rows, Terms, single_terms, subtract_expected
from feederscope.estimator.measurements.sources import SourceRows, source_rows
from feederscope.estimator.parameters.catalogue import Parameters
from feederscope.estimator.wls.ordering import bus_ranks
from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.probes import Probes
from feederscope.network.model.nodes import EARTH
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints
from feederscope.numerics.jit import jit
from feederscope.numerics.sparse import unsigned_parts
from feederscope.powerflow import State


class Layout:
    """`reference` is a load flow of the model, which gives each quantity its usual size.

    Some rows depend linearly on parameters: `h(y) + L parameters`. `linear_row` and
    `linear_parameter` list the entries of L: those of levels, then of drifts, then of priors.
    """

    def __init__(
        self,
        reference: State,
        probes: Probes,
        pseudo: PseudoMeasurements,
        spreads: Mapping[str, float],
    ) -> None:
        circuit, self.topology = reference.circuit, reference.injections.equations.topology
        self.reference, self._pseudo = reference, pseudo
        self.rank = bus_ranks(circuit, self.topology)
        self.parameters = Parameters(reference, probes, self.rank, spreads)
        self.rows = rows = Rows(circuit, probes, self.topology, pseudo.basis, self.parameters.count)
        self.modelled = probes.values_pu(reference.node_voltages, reference.currents)[rows.channel]
        """What each meter reads in the model."""
        self.size = self._sizes(probes)
        """The apparent power or the current at each flow meter in the model; zero at others."""
        self._last_source_rows: tuple[bytes, SourceRows] | None = None
        self.has_dead_meters = not self.topology.solved[rows.node].all()
        self._level_row, level = self._level_entries(bool(spreads["class_level"]))
        self._drift_row, drift = self._drift_entries()
        priors = np.arange(rows.priors.start, rows.priors.stop)
        self.linear_row = np.concatenate([rows.p.start + self._level_row, self._drift_row, priors])
        self.linear_parameter = np.concatenate([level, drift, np.arange(len(priors))])

    def source_rows(self, emf: Complexes, used: Bools) -> SourceRows:
        """The last ones are kept, as they seldom change."""
        key, last = emf.tobytes() + used.tobytes(), self._last_source_rows
        if last is None or last[0] != key:
            network = self.reference.circuit, self.topology, self.rows
            has_pseudo = self._pseudo.relative_sigma is not None
            last = self._last_source_rows = key, source_rows(*network, emf, used, has_pseudo)
        return last[1]

    def linear_values(self, drawn: Complexes, wandered: Floats) -> Floats:
        """The entries of L, from the model's power of each port and each meter's share of drift."""
        levels = unsigned_parts(self.rows.basis), drawn, self._level_row
        drifts = wandered, self.modelled, self._drift_row
        return _linear_values(*levels, *drifts, len(self.linear_row))

    @cached_property
    def every_phasor(self) -> Terms:
        """A term for each node's voltage, and then one for each conductor's current."""
        circuit = self.reference.circuit
        nodes, conductors = np.arange(circuit.numbering.count), np.arange(circuit.conductors.count)
        currents = single_terms(kinds.I, np.full(len(conductors), EARTH), conductors)
        return Terms.joined(single_terms(kinds.V, nodes), currents)

    @cached_property
    def unit_group(self) -> Ints:
        """The flow meters that would share a mistake of unit: each branch's, and all loads'."""
        return np.where(
            self.rows.device < 0, 1 + np.unique(self.rows.element, return_inverse=True)[1], 0
        )

    def _sizes(self, probes: Probes) -> Floats:
        rows, state = self.rows, self.reference
        volts = np.abs(state.node_voltages[probes.head] - state.node_voltages[probes.tail])
        size = np.abs(state.currents[probes.current]) * np.where(
            probes.kind[probes.owner] == kinds.I, 1, volts
        )
        size = np.bincount(probes.owner, size, len(probes.kind))[rows.channel]
        # A DER that the model leaves idle may still run at its rating.
        size[rows.device_meters] = (
            self._pseudo.size_pu[rows.device[rows.device_meters]] * rows.coverage
        )
        return np.where(rows.is_flow, size, 0.0)

    def _level_entries(self, by_class: bool) -> tuple[Ints, Ints]:
        """Rows are counted from the first pseudo-measurement."""
        ports, pseudo = self.reference.circuit.ports, self._pseudo
        follows = np.full(ports.count, pseudo.relative_sigma is not None)
        if pseudo.yields_to_meters:
            follows &= ~pseudo.replaced(self.rows, np.ones(len(self.rows.channel), bool))[
                : ports.count
            ]
        loads = np.flatnonzero(follows[ports.loads])
        ders = ports.ders.start + np.flatnonzero(follows[ports.ders])
        both, classes = np.append(loads, ports.count + loads), np.tile(pseudo.load_class[loads], 2)
        rows, levels = [both, loads, ders], [ALL_LOADS + 0 * both, ACTIVE_POWER + 0 * loads]
        levels.append(ALL_DERS + 0 * ders)
        if by_class:  # Each level widens every front, and these have no faults to be found.
            rows, levels = [*rows, both], [*levels, FIRST_CLASS + classes]
        return np.concatenate(rows), np.concatenate(levels)

    def _phases(self) -> Ints:
        """The phase that feeds each meter's node, from 0 to 2, as its angle in the model shows."""
        voltages = self.reference.node_voltages[self.rows.node]
        # Doubled, the angles of a split-phase service's two legs are one.
        turns = np.angle(voltages**2) / (2 * np.pi / 3)
        phases: Ints = np.floor(turns + 0.25).astype(np.int64) % 3
        return phases

    def _drift_entries(self) -> tuple[Ints, Ints]:
        """Old readings are all off together, by what has happened to the whole feeder since."""
        rows, parameters = self.rows, self.parameters
        of_meter = np.full(len(rows.channel), -1)
        is_load = rows.device < len(self.reference.circuit.network.loads)
        if (voltages := parameters.of_kind("common_voltage_drift")).size:
            is_voltage = rows.terms.kind[rows.meters] == kinds.V
            of_meter[is_voltage] = voltages[self._phases()[is_voltage]]
        of_meter[rows.is_flow & is_load] = parameters.of_kind("common_load_drift").max(initial=-1)
        return np.flatnonzero(of_meter >= 0), of_meter[of_meter >= 0]


@jit
def _linear_values(
    basis: tuple[Ints, Ints, Floats],
    drawn: Complexes,
    level_row: Ints,
    wandered: Floats,
    modelled: Floats,
    drift_row: Ints,
    count: int,
) -> Floats:
    values, by_row = np.ones(count), np.zeros(2 * len(drawn))
    subtract_expected(basis, drawn, by_row)
    for k, row in enumerate(level_row):
        values[k] = by_row[np.uint64(row)]
    for k, row in enumerate(drift_row):
        # Equal for all that are old: else small differences of age would seem to measure it.
        values[len(level_row) + k] = min(wandered[row], 1) * modelled[row]
    return values
