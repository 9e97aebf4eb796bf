"""The numerical model: a network compiled once, and the operating points at which it is solved."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from feederscope.errors import InputError
from feederscope.network.compiled.admittance import Equations
from feederscope.network.compiled.assembly import Assembly, Patterns
from feederscope.network.compiled.circuit_arrays import CircuitArrays
from feederscope.network.compiled.model_errors import ModelErrors
from feederscope.network.compiled.probes import Probes, terms_of
from feederscope.network.compiled.ratings import Ratings
from feederscope.network.compiled.topology import Topology, find_topology
from feederscope.network.model import prime_movers
from feederscope.network.model.branches import Capacitor, Source
from feederscope.network.model.channel import DISCRETE, Channel
from feederscope.network.model.generation import Der, VoltVar
from feederscope.network.model.network import Network
from feederscope.numerics.arrays import Bools, Complexes, Floats
from feederscope.numerics.jit import jit


class Lag(NamedTuple):
    """One step of a first-order response: `share * what the curve asks + carried`."""

    q_share: Floats
    carried_kvar: Floats
    ceiling_share: Floats
    carried_ceiling_kw: Floats


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Switch states, taps and powers. Start from `Circuit.nominal`; `with_` gives a new point."""

    circuit: "Circuit" = field(repr=False)
    closed: Bools
    """Whether each contact is closed."""
    taps: Floats
    source_pu: Complexes
    load_kva: Complexes
    """The demand of each load port at rated voltage, before its scale."""
    p_scale: Floats
    q_scale: Floats
    der_kw: Floats
    """The power that is available to each DER."""
    der_limit_kw: Floats
    der_kvar: Floats
    """A set-point that replaces the DER's reactive mode; NaN where there is none."""
    der_extra_kvar: Floats
    """Reactive power that is added to what the reactive mode asks for."""
    der_v_ref_pu: Floats
    der_on: Bools
    generator_kw: Floats
    shaft_kw: Floats
    der_lag: Lag | None = None
    """In a time series, how far each DER has yet to follow its curves."""
    hour: float = 0.0
    """The time of day that clock-driven controls see."""
    model_errors: ModelErrors | None = None
    """Estimated corrections to the network's parameters."""

    @property
    def demand_kva(self) -> Complexes:
        """The scaled demand of each load port at rated voltage."""
        return scaled_demand(self.load_kva, self.p_scale, self.q_scale, 1.0)

    def changed(self, **fields: Any) -> Self:
        """As `dataclasses.replace`, in a tenth of its time."""
        point = object.__new__(type(self))
        vars(point).update(vars(self), **fields)
        return point

    def status(self, element: str, phase: str = "") -> bool:
        """Whether any conductor, or the given one, is closed at both ends; or any step is in."""
        found = self.circuit.element(element)
        if isinstance(found, Der):
            return bool(self.der_on[self.circuit.der_index[found.name]])
        return bool(self.closed[self.circuit.contacts_of(found, phase)].all(axis=1).any())

    def tap(self, element: str) -> float:
        return float(self.taps[self.circuit.tap_of(element)])

    def position(self, channel: Channel) -> float:
        """A tap or a status."""
        if channel.quantity == "tap":
            return self.tap(channel.element)
        return float(self.status(channel.element, channel.phase))

    def with_status(self, element: str, closed: bool, phase: str = "") -> Self:
        """Open or close a line, switch, transformer, capacitor, source or DER."""
        found = self.circuit.element(element)
        if isinstance(found, Der):
            der_on = self.der_on.copy()
            der_on[self.circuit.der_index[found.name]] = closed
            states = self.closed.copy()
            states[self.circuit.contacts.get(found.name, [])] = closed  # It may form a grid too.
            return replace(self, der_on=der_on, closed=states)
        contacts = self.circuit.contacts_of(found, phase)
        differs = self.closed[contacts].all(axis=1) != bool(closed)
        # "Closed" says nothing of how many steps are in, so a bank that has some keeps them.
        if not differs.any() or (closed and isinstance(found, Capacitor) and not differs.all()):
            return self
        states = self.closed.copy()
        states[contacts[differs]] = closed
        return replace(self, closed=states)

    def with_tap(self, element: str, position: float) -> Self:
        k = self.circuit.tap_of(element)
        lowest, highest = self.circuit.tap_range[k]
        if not lowest <= position <= highest:
            raise InputError(f"{element}: tap {position:g} is outside {lowest:g} to {highest:g}")
        taps = self.taps.copy()
        taps[k] = position
        return replace(self, taps=taps)

    def with_load_scale(self, factor: ArrayLike) -> Self:
        """Set the scale of all loads, or of each, in place of any other. Fixed loads keep 1."""
        circuit, p_scale = self.circuit, np.empty(len(self.load_kva))
        if isinstance(factor, float) and math.isfinite(factor):
            p_scale.fill(factor)
        else:
            scale = _finite(factor, "the load scale")
            p_scale[:] = scale[circuit.ports.device[circuit.ports.loads]] if scale.ndim else scale
        q_scale = p_scale
        if circuit.has_fixed_loads:
            p_scale, q_scale = np.where(circuit.load_fixed, 1.0, p_scale)
        return self.changed(p_scale=p_scale, q_scale=q_scale)

    def with_der_scale(self, factor: ArrayLike) -> Self:
        """Set each DER's available power to this multiple of the model's, or of its irradiance."""
        return replace(self, der_kw=self.circuit.available_kw(_finite(factor, "the DER scale")))

    def with_source_pu(self, pu: ArrayLike) -> Self:
        """Set the magnitude of the EMF of all sources, or of each."""
        source_pu = self.source_pu.copy()
        grid = source_pu[: len(self.circuit.network.sources)]
        grid[:] = _finite(pu, "the source voltage") * np.exp(1j * np.angle(grid))
        return replace(self, source_pu=source_pu)


@jit
def scaled_demand(kva: Complexes, p_scale: Floats, q_scale: Floats, unit: float) -> Complexes:
    """P and Q, each times its own scale, and both times `unit`."""
    demand = np.empty_like(kva)
    for k in range(len(kva)):
        demand[k] = complex(kva[k].real * p_scale[k] * unit, kva[k].imag * q_scale[k] * unit)
    return demand


def _finite(values: ArrayLike, what: str) -> Floats:
    array = np.asarray(values, float)
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be a finite number")
    return array


class Circuit(CircuitArrays):
    """A compiled network, with its equations at any operating point.

    It holds nothing that a solve changes, so solvers in several threads may share one.
    """

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.nominal = self._nominal()
        """The operating point that the model describes."""

        self.has_fixed_loads = bool(self.load_fixed.any())
        self._topology = lru_cache(8)(self._find_topology)
        self._patterns = lru_cache(8)(self._find_patterns)
        self._exact_assembly = lru_cache(8)(self._assemble)
        self._exact_equations = lru_cache(8)(self._set_taps)
        # Each estimate has new errors, so those of all but the last two are of no more use.
        self._corrected_assembly = lru_cache(2)(self._assemble)
        self._corrected_equations = lru_cache(3)(self._set_taps)
        self._positions = lru_cache(2)(self._read_positions)
        self.probes = lru_cache(8)(lambda channels: Probes(self, channels))

    @cached_property
    def ratings(self) -> Ratings:
        return Ratings(self)

    def check(self, channel: Channel) -> None:
        """Raise an InputError that says why, unless the channel can be read."""
        if channel.quantity not in DISCRETE:
            terms_of(self, channel)
        elif channel.quantity == "tap":
            self.tap_of(channel.element)
        else:
            self.nominal.status(channel.element, channel.phase)

    def equations(self, point: OperatingPoint) -> Equations:
        """The equations for a point's switch states, taps and parameters. Recent ones are kept."""
        kept = self._corrected_equations if point.model_errors else self._exact_equations
        return kept(point.closed.tobytes(), point.taps.tobytes(), point.model_errors)

    def positions(self, probes: Probes, point: OperatingPoint) -> tuple[float, ...]:
        """The tap or the status of each `discrete` channel. Recent ones are kept."""
        states = point.closed.tobytes(), point.taps.tobytes(), point.der_on.tobytes()
        return self._positions(probes, *states)

    def _read_positions(
        self, probes: Probes, closed: bytes, taps: bytes, der_on: bytes
    ) -> tuple[float, ...]:
        point = replace(
            self.nominal,
            closed=np.frombuffer(closed, bool),
            taps=np.frombuffer(taps, float),
            der_on=np.frombuffer(der_on, bool),
        )
        return tuple(point.position(probes.channels[k]) for k in probes.discrete)

    def _set_taps(self, closed: bytes, taps: bytes, errors: ModelErrors | None) -> Equations:
        kept = self._corrected_assembly if errors else self._exact_assembly
        return Equations(kept(closed, errors), np.frombuffer(taps, float))

    def _assemble(self, closed: bytes, errors: ModelErrors | None) -> Assembly:
        shunt_ends = errors.shunt_ends.astype(np.int64).tobytes() if errors else b""
        return Assembly(self._patterns(closed, shunt_ends), errors)

    def _find_patterns(self, closed: bytes, shunt_ends: bytes) -> Patterns:
        ends = np.frombuffer(shunt_ends, np.int64).reshape(2, -1)
        return Patterns(self, self._topology(closed), np.frombuffer(closed, bool), ends)

    def _find_topology(self, closed: bytes) -> Topology:
        return find_topology(self, np.frombuffer(closed, bool))

    def _nominal(self) -> OperatingPoint:
        network = self.network
        for load in network.loads:
            if not len(load.kw) == len(load.kvar) == len(load.ports):
                raise InputError(f"{load.name}: it needs one kW and one kvar for each port")
        demand = [
            complex(kw, kvar)
            for load in network.loads
            for kw, kvar in zip(load.kw, load.kvar, strict=True)
        ]
        emf = [
            owner.pu * np.exp(1j * np.radians(owner.angle_deg)) if isinstance(owner, Source) else 1
            for owner in self.emf_owners
        ]
        modes = [der.reactive for der in network.ders]
        return OperatingPoint(
            circuit=self,
            closed=self._closed,
            taps=np.array([changer.position for changer in self._changers], float),
            source_pu=np.array(emf, complex),
            load_kva=np.array(demand, complex),
            p_scale=np.ones(len(demand)),
            q_scale=np.ones(len(demand)),
            der_kw=self.available_kw(np.ones(len(modes))),
            der_limit_kw=np.full(len(modes), np.inf),
            der_kvar=np.full(len(modes), np.nan),
            der_extra_kvar=np.zeros(len(modes)),
            der_v_ref_pu=np.array([m.v_ref_pu if isinstance(m, VoltVar) else 1.0 for m in modes]),
            der_on=np.ones(len(modes), bool),
            generator_kw=np.array([unit.kw for unit in network.generators], float),
            shaft_kw=np.array([prime_movers.shaft_kw(unit) for unit in network.machines], float),
            hour=network.hour,
        )


def compiled(network: Network | Circuit) -> Circuit:
    return network if isinstance(network, Circuit) else Circuit(network)
