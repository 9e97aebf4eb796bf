"""The variables that a study allows, joined into one vector of moves with its costs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from feederscope.errors import InputError
from feederscope.files.problems import Problems
from feederscope.network.compiled.circuit import Circuit, OperatingPoint
from feederscope.network.model.channel import Channel
from feederscope.network.model.patterns import matching
from feederscope.numerics.arrays import Bools, Floats, Ints, starts_of
from feederscope.numerics.sparse import Entries
from feederscope.optimizer.common.control_variables import (
    ROUNDING,
    Action,
    Banks,
    ControlVariables,
    Sheddable,
    Shedding,
    Taps,
)
from feederscope.optimizer.common.der_variables import Batteries, Curtailment, Reactive
from feederscope.optimizer.common.study import Controls, LoadTerms
from feederscope.powerflow import State

Ranges = Mapping[Channel, tuple[float, float]]
"""The settings that can be commanded, each with its lowest and its highest value."""


class Bounds(NamedTuple):
    """The lowest and the highest move of each variable."""

    lower: Floats
    upper: Floats

    def within(self, moves: Floats, radius: Floats) -> "Bounds":
        """The part that lies within a `radius` of some moves."""
        lower = np.minimum(np.maximum(moves - radius, self.lower), self.upper)
        return Bounds(lower, np.maximum(np.minimum(moves + radius, self.upper), lower))

    def fixing(self, fixed: Bools, moves: Floats | float) -> "Bounds":
        return Bounds(np.where(fixed, moves, self.lower), np.where(fixed, moves, self.upper))


class Priced(NamedTuple):
    """Variables whose moves m cost `curvature m^2 / 2 + price |m|`."""

    variables: ControlVariables
    price: Floats | float
    curvature: Floats | float = 0.0


class ResolvedControls:
    """A study's controls, with their patterns checked against the network."""

    def __init__(self, circuit: Circuit, controls: Controls) -> None:
        self.study, self._circuit = controls, circuit
        network = circuit.network
        taps = dict.fromkeys(unit.name for unit in circuit.regulators)
        banks = {bank.name: bank for bank in network.capacitors}
        loads = dict.fromkeys(load.name for load in network.loads)
        storage = dict.fromkeys(der.name for der in network.ders if der.rated_charge_kw > 0)
        controlled = dict.fromkeys(control.transformer for control in network.regulator_controls)
        controlled |= dict.fromkeys(control.capacitor for control in network.capacitor_controls)
        with Problems() as problems:

            def chosen(
                key: str, patterns: bool | list[str], names: dict[str, object], what: str
            ) -> list[str]:
                with problems.collect():
                    return matching(
                        patterns, names, f"controls.{key}", what, network.canonical_name
                    )
                return []

            self.local = set(
                chosen("local", controls.local, {**controlled}, "device with a control")
            )
            moved = chosen("taps", controls.taps, {**taps}, "regulator")
            gangs = [chosen("ganged", gang, {**taps}, "regulator") for gang in controls.ganged]
            switched = chosen("capacitors", controls.capacitors, {**banks}, "capacitor")
            flexible = chosen("flexible_loads", controls.flexible_loads, {**loads}, "load")
            firm = set(chosen("firm_loads", controls.firm_loads, {**loads}, "load"))
            self.loads = dict.fromkeys((n for n in flexible if n not in firm), LoadTerms(match=[]))
            for terms in controls.loads:
                names = chosen("loads.match", terms.match, {**self.loads}, "flexible load")
                self.loads |= dict.fromkeys(names, terms)
            ders: dict[str, object] = {**circuit.der_index}
            self.reactive = chosen("der_reactive", controls.der_reactive, ders, "DER")
            self.batteries = chosen("batteries", controls.batteries, {**storage}, "battery")
            curtailed = chosen("der_curtailment", controls.der_curtailment, ders, "DER")
        self.curtailed = [name for name in curtailed if name not in self.batteries]
        self.banks = [banks[name] for name in switched if name not in self.local]
        self.gangs = self._gangs([name for name in moved if name not in self.local], gangs)
        self._sheddable = Sheddable(circuit, self.loads)

    def _gangs(self, moved: list[str], gangs: list[list[str]]) -> list[list[int]]:
        members = [name for gang in gangs for name in gang]
        for name in members:
            if members.count(name) > 1 or name not in moved:
                raise InputError(f"controls.ganged: {name} must be free to move, in one gang only")
        alone = [[name] for name in moved if name not in members]
        return [[self._circuit.tap_of(name) for name in gang] for gang in gangs + alone if gang]

    def vector(
        self,
        before: State,
        may_shed: bool,
        ranges: Ranges | None = None,
        standing: Mapping[Channel, float] | None = None,
    ) -> "ControlVector":
        """The variables that can move from a state, with their costs."""
        costs = self.study.costs
        parts = [Priced(Taps(before, self.gangs, self.study.whole_taps), costs.tap_step)]
        if self.banks:
            parts.append(Priced(Banks(before, self.banks), costs.capacitor_step))
        for kind, names, price in (
            (Reactive, self.reactive, costs.kvar),
            (Batteries, self.batteries, costs.battery_kw),
            (Curtailment, self.curtailed, costs.curtailed_kw),
        ):
            if names:
                parts.append(Priced(kind(before, names), price))
        if may_shed:
            parts.append(self._priced(Shedding(before, self._sheddable, standing)))
        return ControlVector(before, parts, ranges)

    def _priced(self, loads: Shedding) -> Priced:
        if self.study.objective == "priced_curtailment":
            return Priced(loads, loads.price * loads.priority * loads.unit_kw)
        # A move of 0 or 1 equals its square, and the linear form gives the tighter relaxation.
        weight, is_binary = loads.priority * loads.unit_kw**2, loads.is_integer & (loads.upper == 1)
        return Priced(loads, weight * is_binary, 2 * weight * ~is_binary)


class ControlVector:
    """Variables of several kinds, as one vector of moves from the state `before`.

    With `ranges`, a variable moves only as far as all its settings can be commanded.
    """

    def __init__(
        self, before: State, parts: Sequence[Priced], ranges: Ranges | None = None
    ) -> None:
        self.before = before
        parts = [part for part in parts if len(part.variables.lower)]
        edges = starts_of([len(part.variables.lower) for part in parts]).tolist()
        slices = list(map(slice, edges, edges[1:]))
        self._parts = [(part.variables, own) for part, own in zip(parts, slices, strict=True)]
        self.count = edges[-1]
        self.price, self.curvature, self.shed_kw = np.zeros((3, self.count))
        """`shed_kw` is the demand that a move of 1 sheds."""
        self.is_integer, self.can_be_fractional = np.empty((2, self.count), bool)
        self.action_count: Ints = np.ones(self.count, np.int64)
        """The actions that a move takes: one for each tap of a gang."""
        for (variables, price, curvature), own in zip(parts, slices, strict=True):
            self.price[own], self.curvature[own] = price, curvature
            self.is_integer[own] = variables.is_integer
            self.can_be_fractional[own] = variables.can_be_fractional
            if isinstance(variables, Shedding):
                self.shed_kw[own] = variables.unit_kw
            elif isinstance(variables, Taps):
                self.action_count[own] = [len(gang) for gang in variables.gangs]
        self.is_shedding: Bools = self.shed_kw > 0
        self._commandable = None if ranges is None else self._commandable_moves(ranges)

    def apply(self, moves: Floats) -> OperatingPoint:
        point = self.before.point
        for variables, own in self._parts:
            point = variables.apply(point, moves[own])
        return point

    def dispatched(self, point: OperatingPoint, state: State, moves: Floats) -> OperatingPoint:
        """A point in which the DERs that have `moves` in a state hold set-points."""
        for variables, own in self._parts:
            point = variables.dispatched(point, state, moves[own])
        return point

    def moves_in(self, state: State, moves: Floats) -> Floats:
        """The moves that a state amounts to, where it was solved for these."""
        found = moves.copy()
        for variables, own in self._parts:
            found[own] = variables.moves_in(state, moves[own])
        return found

    def bounds(self, state: State, moves: Floats) -> Bounds:
        """The bounds as they are in the state that these moves give."""
        lower, upper = np.empty((2, self.count))
        for variables, own in self._parts:
            lower[own], upper[own] = variables.bounds(state, moves[own])
        if self._commandable is None:
            return Bounds(lower, upper)
        drift = np.zeros(self.count)
        for variables, own in self._parts:
            drift[own] = variables.drift(state, moves[own])
        # No move at all is always allowed, even where a setting is outside its range.
        lowest, highest = (end - drift for end in self._commandable)
        allowed = lowest.clip(None, 0), highest.clip(0)
        return Bounds(lower.clip(*allowed), upper.clip(*allowed))

    def effects(self, state: State) -> Entries:
        """Each variable's effect on the mismatch, and then directly on the conductor currents."""
        circuit, none = state.circuit, np.zeros(0, np.int64)
        parts = [(none, none, np.zeros(0, complex))]
        for variables, own in self._parts:
            variable, column, values, _ = variables.effects(state)
            kept = (variable >= 0) & (column >= 0)
            parts.append((own.start + variable[kept], column[kept], values[kept]))
        variable, column, values = map(np.concatenate, zip(*parts, strict=True))
        width = circuit.unknowns + circuit.conductors.count
        return Entries(variable, column, values, (self.count, width))

    def actions(self, moves: Floats, after: State, reasons: list[str]) -> Iterator[Action]:
        """The actions that make these moves, each with its variable's reason."""
        for variables, own in self._parts:
            yield from variables.actions(moves[own], after, reasons[own])

    def _commandable_moves(self, ranges: Ranges) -> Bounds:
        """The moves that keep each setting in its range; an empty interval where one has none."""
        lower, upper = np.full(self.count, -np.inf), np.full(self.count, np.inf)
        for variables, own in self._parts:
            for k in range(own.start, own.stop):
                for channel, present, gain in variables.settings(k - own.start):
                    ends = [(end - present) / gain for end in ranges.get(channel, ())]
                    lower[k] = max(lower[k], min(ends, default=np.inf))
                    upper[k] = min(upper[k], max(ends, default=-np.inf))
        return Bounds(
            np.where(self.is_integer, np.ceil(lower - ROUNDING), lower),
            np.where(self.is_integer, np.floor(upper + ROUNDING), upper),
        )
