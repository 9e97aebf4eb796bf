"""A study's limits as rows `excess(v) <= 0`, for one topology."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feederscope.files.problems import Problems
from feederscope.network.compiled.circuit import Circuit
from feederscope.network.compiled.topology import Topology
from feederscope.network.model.nodes import BASE_KVA
from feederscope.network.model.patterns import matching
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints, starts_of
from feederscope.numerics.sparse import Entries, Sparse, diagonal, from_entries
from feederscope.optimizer.common.quantities import Quantities, joined, magnitudes, powers, ratios
from feederscope.optimizer.common.study import Limits
from feederscope.powerflow import State
from feederscope.powerflow.phase_voltages import phase_voltages

TOLERANCE = 1e-7
"""The excess up to which a limit counts as met."""
FLOW_SCALE = 10.0
"""An overload of 10 % counts as much as 0.01 pu of voltage."""
_A = np.exp(2j * np.pi / 3)
_UNITS = {"v": "pu", "i": "A", "s": "kVA", "p": "kW", "unbalance": "%"}
_MAX_DECIMALS, _MAX_CACHED_TOPOLOGIES = 8, 4


class Violation(NamedTuple):
    """A broken limit. Where there is an estimate, `limit` is tightened by its uncertainty."""

    element: str
    quantity: str
    phase: str
    value: float
    limit: float

    def __str__(self) -> str:
        decimals = _decimals(self.quantity)
        while decimals < _MAX_DECIMALS and round(self.value, decimals) == round(
            self.limit, decimals
        ):
            decimals += 1
        value, limit = (_amount(self.quantity, x, decimals) for x in (self.value, self.limit))
        side = "over" if self.value > self.limit else "under"
        what = "unbalance " if self.quantity == "unbalance" else ""
        return f"{_place(self)}: {what}{value} is {side} {limit}"


def _place(violation: Violation) -> str:
    return f"{violation.element} {violation.phase}".rstrip()


def _decimals(quantity: str) -> int:
    return 4 if quantity == "v" else 1


def _amount(quantity: str, figure: float, decimals: int) -> str:
    return f"{figure:.{decimals}f} {_UNITS[quantity]}"


class Family(NamedTuple):
    """Rows of one kind, with `sign * (value - limit) / scale` as their excess."""

    function: Quantities
    quantity: str
    elements: list[str]
    phases: list[str]
    sign: float
    limit: Floats
    scale: Floats


class ResolvedLimits:
    """A study's limits, with their names checked against the network."""

    def __init__(self, circuit: Circuit, limits: Limits) -> None:
        network, conductors = circuit.network, circuit.conductors
        self.study, self._circuit = limits, circuit
        self._constraints: dict[bytes, Constraints] = {}
        self.amps = np.full(conductors.count, np.nan)
        self.kva: dict[str, float] = {}
        lines = dict.fromkeys(line.name for line in network.lines if not line.part_of)
        branches = lines | dict.fromkeys(unit.name for unit in network.transformers)
        if limits.use_ratings:
            on_lines = np.array([name in lines for name in conductors.element], bool)
            self.amps[on_lines] = circuit.ratings.amps[on_lines]
            self.kva = {unit.name: unit.rated_kva or unit.kva for unit in network.transformers}
        alias = network.canonical_name
        with Problems() as problems:
            with problems.collect():
                buses = dict.fromkeys(f"bus.{bus.name}" for bus in network.buses)
                self.exempt = set(matching(limits.exempt, buses, "limits.exempt", "bus", alias))
            for pattern, amps in limits.amps.items():
                with problems.collect():
                    for name in matching([pattern], branches, "limits.amps", "branch", alias):
                        self.amps[conductors.of(name)] = amps
            for pattern, kva in limits.kva.items():
                with problems.collect():
                    names = matching([pattern], branches, "limits.kva", "branch", alias)
                    self.kva |= dict.fromkeys(names, kva)
        self.kva = {name: kva for name, kva in self.kva.items() if np.isfinite(kva)}
        nodes = circuit.numbering
        is_exempt = np.array([f"bus.{bus.name}" in self.exempt for bus in nodes.buses], bool)
        self.is_limited: Bools = ~is_exempt[nodes.bus[: nodes.visible]]
        """Whether each node's bus has voltage limits."""

    def of(self, state: State) -> "Constraints":
        """The rows for a state's topology. Recent ones are kept."""
        topology = state.injections.equations.topology
        key = topology.energized.tobytes() + topology.grounded.tobytes()
        if (found := self._constraints.get(key)) is None:
            found = Constraints(self._circuit, self, topology)
            recent = list(self._constraints.items())[1 - _MAX_CACHED_TOPOLOGIES :]
            self._constraints = dict([*recent, (key, found)])
        return found

    def violations(self, state: State) -> tuple[Violation, ...]:
        """The limits that a state breaks, the worst first."""
        constraints = self.of(state)
        return tuple(constraints.violations(constraints.excess_of(state)).values())


class Constraints:
    """The limits of one topology. Each row has an excess, which is positive where it is broken."""

    def __init__(self, circuit: Circuit, limits: ResolvedLimits, topology: Topology) -> None:
        self._circuit, self.limits, self._topology = circuit, limits, topology
        self._size = circuit.numbering.count + circuit.conductors.count
        self._families = [*self._voltages(), *self._unbalance(), self._amps(), self._kva()]
        self._families += self._demand()
        self._starts = starts_of([len(family.limit) for family in self._families])
        self.count = int(self._starts[-1])
        self.voltage_rows = int(self._starts[2])
        """How many rows limit a voltage. They come first."""
        self._limit = np.concatenate([family.limit for family in self._families])
        self._weight = np.concatenate([family.sign / family.scale for family in self._families])
        self._quantities = joined([family.function for family in self._families])
        used = np.union1d(self._quantities.first, self._quantities.second) - circuit.numbering.count
        self.conductors: Ints = used[used >= 0]
        """Those whose currents are limited, or are part of a limited power."""
        self._names = [
            (element, family.quantity, phase)
            for family in self._families
            for element, phase in zip(family.elements, family.phases, strict=True)
        ]

    def phasors(self, state: State) -> Complexes:
        """The `v` of a state."""
        voltages = state.solution.x[: self._circuit.numbering.count]
        return np.concatenate([voltages, state.currents[: self._circuit.conductors.count]])

    def limited_phasors(self, state: State) -> Complexes:
        """As much of `v` as the rows depend on: only the voltages, if no flow is limited."""
        voltages = state.solution.x[: self._circuit.numbering.count]
        return self.phasors(state) if self.conductors.size else voltages

    def excess(self, v: Complexes) -> Floats:
        excess: Floats = self._weight * (self._quantities.values(v) - self._limit)
        return excess

    def predicted_excess(self, v: Complexes, about: Complexes) -> Floats:
        """The excess at phasors that a linearisation `about` others predicts.

        Voltages are taken to first order. A real one turns where the predicted one goes straight.
        """
        quantities = self._quantities
        voltages = quantities.first_order(self.voltage_rows // 2, v, about)  # Each has two limits.
        values = np.concatenate([voltages, voltages, quantities.values_from(self.voltage_rows, v)])
        excess: Floats = self._weight * (values - self._limit)
        return excess

    def excess_of(self, state: State) -> Floats:
        return self.excess(self.limited_phasors(state))

    def gradient(self, v: Complexes, rows: Ints) -> Entries:
        return self._quantities.gradient(v, rows, self._weight[rows])

    @cached_property
    def node_rows(self) -> tuple[Ints, Ints, Floats]:
        """The rows that limit one node's `v_pu`: each row, its node, and its excess for 1 pu."""
        rows, phasors, weights = self._quantities.single_magnitudes()
        is_node = phasors < self._circuit.numbering.visible
        return rows[is_node], phasors[is_node], np.abs(weights * self._weight[rows])[is_node]

    def spans(self) -> Iterator[tuple[Family, slice]]:
        """Each family, and where its rows are."""
        for family, start in zip(self._families, self._starts.tolist(), strict=False):
            yield family, slice(start, start + len(family.limit))

    def describe(self, row: int, excess: float, margin: float) -> Violation:
        """A row in the user's names and units. `excess` includes the `margin`."""
        weight = self._weight.item(row)
        limit = self._limit.item(row) - float(margin) / weight
        return Violation(*self._names[row], limit + float(excess) / weight, limit)

    def name_of(self, row: int) -> tuple[str, str, str]:
        """A row's element, quantity and phase."""
        return self._names[row]

    def requirement(self, row: int, margin: float) -> str:
        """A row in words, such as `line.l a under 50.0 A`."""
        limit = self.describe(row, 0.0, margin)
        what = "the unbalance of " if limit.quantity == "unbalance" else ""
        side = "under" if self._weight[row] > 0 else "over"
        amount = _amount(limit.quantity, limit.limit, _decimals(limit.quantity))
        return f"{what}{_place(limit)} {side} {amount}"

    def violations(self, excess: Floats, margin: Floats | float = 0.0) -> dict[int, Violation]:
        """The broken limits by row, the worst first. Only the worse end of a branch is given."""
        total = excess + margin
        rows = np.flatnonzero(total > TOLERANCE)
        if not rows.size:
            return {}
        rows = rows[np.argsort(-total[rows], kind="stable")]
        margins = np.broadcast_to(margin, total.shape)
        worst = {self._names[row]: row for row in reversed(rows.tolist())}
        kept = rows[np.isin(rows, list(worst.values()))].tolist()
        return {row: self.describe(row, total.item(row), margins.item(row)) for row in kept}

    def value_of(self, violation: Violation, state: State) -> float | None:
        """The quantity of a violation in another state; None if it is de-energised there."""
        rows = self._rows_by_name.get(violation[:3])
        return float(self._quantities.values(self.phasors(state))[rows].max()) if rows else None

    @cached_property
    def _rows_by_name(self) -> dict[tuple[str, str, str], list[int]]:
        rows: dict[tuple[str, str, str], list[int]] = {}
        for row, name in enumerate(self._names):
            rows.setdefault(name, []).append(row)
        return rows

    def _limited_nodes(self) -> Ints:
        nodes = phase_voltages(self._circuit, self._topology).nodes
        return nodes[self.limits.is_limited[nodes]]

    def _voltages(self) -> Iterator[Family]:
        """The lower and the upper limit of `State.phase_v_pu`."""
        nodes, phases, matrix = phase_voltages(self._circuit, self._topology)
        k = np.flatnonzero(self.limits.is_limited[nodes])
        buses, phasor = self._circuit.numbering.bus_name[nodes[k]], matrix[k]
        names = [f"bus.{bus}" for bus in buses], phases[k].tolist()
        for sign, limit in ((-1, self.limits.study.v_min_pu), (1, self.limits.study.v_max_pu)):
            yield Family(
                magnitudes(phasor), "v", *names, sign, np.full(len(k), limit), np.ones(len(k))
            )

    def _unbalance(self) -> Iterator[Family]:
        """The negative sequence over the positive, at buses with all three phases."""
        limit, nodes, k = (
            self.limits.study.unbalance_pct,
            self._circuit.numbering,
            self._limited_nodes(),
        )
        if limit is None:
            return
        trios = k[np.bincount(nodes.bus[k])[nodes.bus[k]] == 3].reshape(-1, 3)
        rows, shape = np.arange(len(trios))[:, None], (len(trios), self._size)
        negative = from_entries(rows, trios, [100, 100 * _A**2, 100 * _A], shape)
        positive = from_entries(rows, trios, [1, _A, _A**2], shape)
        names = [f"bus.{bus}" for bus in nodes.bus_name[trios[:, 0]]], [""] * len(trios)
        each = np.ones(len(trios))
        yield Family(ratios(negative, positive), "unbalance", *names, 1, limit * each, 100 * each)

    def _amps(self) -> Family:
        circuit, k = self._circuit, np.flatnonzero(np.isfinite(self.limits.amps))
        amps = diagonal(circuit.ratings.base_amps[k]) @ self._selection(circuit.numbering.count + k)
        phases = circuit.numbering.phase_name[circuit.conductors.node[k]].tolist()
        names, limit = circuit.conductors.element[k].tolist(), self.limits.amps[k]
        return Family(magnitudes(amps), "i", names, phases, 1, limit, FLOW_SCALE * limit)

    def _kva(self) -> Family:
        """The apparent power of all phases, at the first two terminals."""
        ends = [(name, terminal) for name in self.limits.kva for terminal in (0, 1)]
        power = self._power([self._circuit.conductors.of(*end) for end in ends], BASE_KVA, True)
        limit = np.array([self.limits.kva[name] for name, _ in ends], float)
        return Family(
            power, "s", [name for name, _ in ends], [""] * len(ends), 1, limit, FLOW_SCALE * limit
        )

    def _demand(self) -> Iterator[Family]:
        """What all the sources supply together."""
        circuit, study = self._circuit, self.limits.study
        sources = [source.name for source in circuit.network.sources]
        power = self._power(
            [[k for s in sources for k in circuit.conductors.of(s)]], -BASE_KVA, False
        )
        scale = np.array([FLOW_SCALE * max(np.abs(circuit.nominal.load_kva).sum(), BASE_KVA)])
        if sources and study.demand_kw is not None:
            yield Family(power, "p", sources[:1], [""], 1, np.array([study.demand_kw]), scale)
        if sources and study.reverse_kw is not None:
            yield Family(
                power, "p", sources[:1], [""], -1, np.array([0.0 - study.reverse_kw]), scale
            )

    def _power(self, groups: list[list[int]], unit: float, apparent: bool) -> Quantities:
        k = np.array([conductor for group in groups for conductor in group], np.int64)
        row = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        sums = from_entries(row, np.arange(len(k)), unit, (len(groups), len(k)))
        circuit = self._circuit
        return powers(sums, circuit.conductors.node[k], circuit.numbering.count + k, apparent)

    def _selection(self, k: Ints) -> Sparse:
        return from_entries(np.arange(len(k)), k, 1.0, (len(k), self._size))
