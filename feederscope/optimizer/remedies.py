"""The levers that a study allows, joined into one vector of moves with its costs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import vstack

from feederscope.errors import InputError
from feederscope.files.problems import Problems
from feederscope.network.circuit import Circuit
from feederscope.network.patterns import matching
from feederscope.network.point import OperatingPoint
from feederscope.numerics.arrays import Floats, starts_of
from feederscope.numerics.sparse import Sparse
from feederscope.optimizer.der_levers import Batteries, Curtailment, Reactive
from feederscope.optimizer.levers import Action, Banks, Levers, Shedding, Taps
from feederscope.optimizer.study import Controls, LoadTerms
from feederscope.powerflow import State

_TIE_BREAK = 1e-4
"""Of a load's price, at a full cut: spreads the cut between loads that help equally."""


class Priced(NamedTuple):
    """Moves m cost `curvature m^2 / 2 + price |m|`."""

    levers: Levers
    price: Floats | float
    curvature: Floats | float = 0.0


class ResolvedControls:
    """The study's patterns, checked against the network."""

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
                    return matching(patterns, names, f"controls.{key}", what)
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

    def _gangs(self, moved: list[str], gangs: list[list[str]]) -> list[list[int]]:
        members = [name for gang in gangs for name in gang]
        for name in members:
            if members.count(name) > 1 or name not in moved:
                raise InputError(f"controls.ganged: {name} must be free to move, in one gang only")
        alone = [[name] for name in moved if name not in members]
        return [[self._circuit.tap_of(name) for name in gang] for gang in gangs + alone if gang]

    def without_shedding(self, before: State) -> list[Priced]:
        costs = self.study.costs
        return [
            Priced(Taps(before, self.gangs, self.study.whole_taps), costs.tap_step),
            Priced(Banks(before, self.banks), costs.capacitor_step),
            Priced(Reactive(before, self.reactive), costs.kvar),
            Priced(Batteries(before, self.batteries), costs.battery_kw),
            Priced(Curtailment(before, self.curtailed), costs.curtailed_kw),
        ]

    def shedding(self, before: State) -> Priced:
        levers = Shedding(before, self.loads)
        if self.study.objective != "priced_curtailment":
            return Priced(levers, 0.0, 2 * levers.priority)
        price = levers.price * levers.priority
        return Priced(levers, price, _TIE_BREAK * price / levers.upper.clip(1e-9))


class Remedies:
    def __init__(self, before: State, parts: Sequence[Priced]) -> None:
        self.before = before
        self._parts = [part.levers for part in parts if len(part.levers.lower)]
        sizes = [len(part.levers.lower) for part in parts]
        edges = starts_of([len(levers.lower) for levers in self._parts]).tolist()
        self._slices = list(map(slice, edges, edges[1:]))
        self.count = edges[-1]

        def joined(values: Sequence[Floats | float]) -> Floats:
            spread = [
                np.broadcast_to(value, size) for value, size in zip(values, sizes, strict=True)
            ]
            return np.concatenate(spread).astype(float)

        self.price = joined([part.price for part in parts])
        self.curvature = joined([part.curvature for part in parts])
        self.least_move = joined([part.levers.least_move for part in parts])
        self.is_whole = joined([part.levers.is_whole for part in parts]) > 0
        self.can_be_fractional = joined([part.levers.can_be_fractional for part in parts]) > 0
        self.is_shedding = joined([isinstance(part.levers, Shedding) for part in parts]) > 0

    def apply(self, moves: Floats) -> OperatingPoint:
        point = self.before.point
        for levers, own in zip(self._parts, self._slices, strict=True):
            point = levers.apply(point, moves[own])
        return point

    def bounds(self, state: State, moves: Floats) -> tuple[Floats, Floats]:
        pairs = [
            p.bounds(state, moves[own]) for p, own in zip(self._parts, self._slices, strict=True)
        ]
        lower, upper = map(np.concatenate, zip(*pairs, strict=True))
        return lower, upper

    def effects(self, state: State) -> tuple[Sparse, Sparse]:
        """On the mismatch, and directly on the conductor currents."""
        return (
            vstack([levers.effects(state) for levers in self._parts], format="csr"),
            vstack([levers.direct_effects(state) for levers in self._parts], format="csr"),
        )

    def actions(self, moves: Floats, after: State) -> Iterator[tuple[int, Action]]:
        """Each with the lever that it comes from."""
        for levers, own in zip(self._parts, self._slices, strict=True):
            for k in np.flatnonzero(moves[own]).tolist():
                for action in levers.actions(k, float(moves[own][k]), after):
                    yield own.start + k, action
