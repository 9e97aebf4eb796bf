"""All DERs at once: what each senses at its ports, and the power that it then injects."""

import cmath
import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from feederscope.network.compiled.circuit import Circuit, Lag, OperatingPoint
from feederscope.network.model import ieee1547 as standard
from feederscope.network.model.generation import (
    ConstantPowerFactor,
    ConstantQ,
    Curve,
    Der,
    VoltVar,
    WattVar,
)
from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints
from feederscope.numerics.dense import magnitude
from feederscope.numerics.jit import inlined, jit
from feederscope.powerflow import ieee1547 as rules
from feederscope.powerflow.ieee1547 import (
    CAPABILITY,
    KVA,
    active_power,
    capability_share,
    onto_circle,
    reactive_power,
    volt_watt_ceiling,
    within_capability,
)

_TURN = cmath.exp(2j * math.pi / 3)


class Response(NamedTuple):
    """One value a port."""

    kva: Complexes
    """Injected."""
    limit: Ints
    """What binds, as an index into `ieee1547.LIMITS`."""
    wanted_kvar: Floats
    ceiling_kw: Floats
    """What the whole DER's curves ask for, before any limit."""


class Inverters:
    def __init__(self, circuit: Circuit) -> None:
        ders, ports = circuit.network.ders, circuit.ports
        self.starts = ports.starts_within(ports.ders)
        self.settings = np.array([_settings(der) for der in ders], rules.SETTINGS)
        self.owner = ports.device[ports.ders] - len(circuit.network.loads)
        self._per_rated = 1 / ports.rated_pu[ports.ders]
        self._no_lag = Lag(*np.array([[1.0], [0.0], [1.0], [0.0]]).repeat(len(ders), axis=1))
        self._q_curves = _packed([getattr(der.reactive, "curve", ()) for der in ders])
        self._p_curves = _packed([der.volt_watt.curve if der.volt_watt else () for der in ders])
        self._senses_own = np.array([der.sensing == "per_phase" for der in ders], bool)
        self._senses_sequence = self._of_three([der.sensing == "positive_sequence" for der in ders])
        self._sensing_offset_pu = np.zeros(len(ders))
        self._delivery = (
            self._of_three([der.balanced for der in ders]),
            np.array([der.limits_current for der in ders], bool),
            np.array([der.impedance_outside_pu for der in ders], float).reshape(-1, 2),
        )

    def port_pu(self, u: Complexes) -> Floats:
        v_pu: Floats = np.abs(u) * self._per_rated
        return v_pu

    def sensed_pu(self, u: Complexes) -> Floats:
        """The voltage that the curves see at each port."""
        sensing = self._senses_own, self._senses_sequence, self._sensing_offset_pu
        return _sensed(u, self.starts, self._per_rated, *sensing)

    def with_sensing_offsets(self, offset_pu: Floats) -> Self:
        """A copy in which each DER senses this much more than the voltage at its ports."""
        shifted = copy.copy(self)
        shifted._sensing_offset_pu = offset_pu.copy()
        return shifted

    def capability_shares(self, kw: Floats) -> Floats:
        """The share of its full reactive capability that each DER has at these outputs."""
        return _capability_shares(self.settings, kw)

    def with_capability(self, shares: Floats) -> Self:
        """A copy whose capability stays at these shares whatever the output, unless NaN."""
        held = copy.copy(self)
        held.settings = self.settings.copy()
        held.settings["shrinks_at_low_output"] &= np.isnan(shares)
        for key in ("inject_kvar", "absorb_kvar"):
            held.settings[key] *= np.nan_to_num(shares, nan=1.0)
        return held

    def reactive_range(self, kw: Floats) -> tuple[Floats, Floats]:
        """The least and the most kvar that each DER can give without losing any of this P."""
        room = np.sqrt((self.settings["kva"] ** 2 - kw**2).clip(0))
        shares = self.capability_shares(kw)
        absorb, inject = (shares * self.settings[key] for key in ("absorb_kvar", "inject_kvar"))
        return -np.minimum(absorb, room), np.minimum(inject, room)

    def respond(self, point: OperatingPoint, u: Complexes) -> Response:
        orders = (point.der_limit_kw, point.der_kvar, point.der_extra_kvar, point.der_v_ref_pu)
        inputs = np.array([point.der_kw, *orders, *(point.der_lag or self._no_lag)])
        kva, limit, wanted_kvar, ceiling_kw = _respond(
            self.settings, self._p_curves, self._q_curves, self.owner, inputs, self.sensed_pu(u)
        )
        _deliver(kva, u, self.starts, self._per_rated, point.der_on, *self._delivery)
        return Response(kva, limit, wanted_kvar, ceiling_kw)

    def _of_three(self, chosen: list[bool]) -> Bools:
        """Those chosen DERs that have three ports."""
        of_three: Bools = np.array(chosen, bool) & (np.diff(self.starts) == 3)
        return of_three


@inlined
def _positive_sequence(u: Complexes, first: int, port: int) -> complex:
    """At one of three ports. Whichever order they are listed in, that sequence is the larger."""
    a, b, c = u[first], u[first + 1], u[first + 2]
    forward, backward = a + _TURN * b + _TURN**2 * c, a + _TURN**2 * b + _TURN * c
    if abs(forward) >= abs(backward):
        return complex(forward / 3 / _TURN ** (port - first))
    return complex(backward / 3 * _TURN ** (port - first))


@jit
def _sensed(
    u: Complexes,
    starts: Ints,
    per_rated: Floats,
    senses_own: Bools,
    senses_sequence: Bools,
    offset_pu: Floats,
) -> Floats:
    sensed = np.empty(len(u))
    for der in range(len(offset_pu)):
        first, stop, total = starts[der], starts[der + 1], 0.0
        for port in range(first, stop):
            phasor = _positive_sequence(u, first, port) if senses_sequence[der] else u[port]
            sensed[port] = magnitude(phasor) * per_rated[port]
            total += sensed[port]
        for port in range(first, stop):
            is_own = senses_own[der] or senses_sequence[der]
            sensed[port] = (sensed[port] if is_own else total / (stop - first)) + offset_pu[der]
    return sensed


@jit
def _deliver(
    kva: Complexes,
    u: Complexes,
    starts: Ints,
    per_rated: Floats,
    is_on: Bools,
    is_balanced: Bools,
    limits_current: Bools,
    range_pu: Floats,
) -> None:
    """Share each DER's power among its ports: equally, unless it is balanced or out of range."""
    for der in range(len(is_on)):
        first, stop = starts[der], starts[der + 1]
        for port in range(first, stop):
            followed = _positive_sequence(u, first, port) if is_balanced[der] else u[port]
            v = magnitude(followed) * per_rated[port]
            outside = v / min(max(v, range_pu[der, 0], 1e-9), range_pu[der, 1])
            share = min(outside, 1.0) if limits_current[der] else outside**2
            kva[port] *= share * is_on[der] / (stop - first)
            if is_balanced[der] and v > 0:
                kva[port] *= u[port] / followed


@jit
def _capability_shares(settings: NDArray[Any], kw: Floats) -> Floats:
    shares = np.empty(len(kw))
    for k in range(len(kw)):
        shares[k] = capability_share(settings[k], kw[k])
    return shares


@jit
def _respond(
    settings: NDArray[Any],
    p_curves: Floats,
    q_curves: Floats,
    owner: Ints,
    inputs: Floats,
    sensed: Floats,
) -> tuple[Complexes, Ints, Floats, Floats]:
    """For each port, what its whole DER would inject at the voltage sensed there."""
    kva, limit = np.empty(len(owner), np.complex128), np.empty(len(owner), np.int64)
    wanted, ceiling = np.empty(len(owner)), np.empty(len(owner))
    for port, k in enumerate(owner):
        der, v = settings[k], sensed[port]
        kw, limit_kw, set_kvar, extra_kvar, v_ref = inputs[:5, k]
        q_share, carried_kvar, ceiling_share, carried_kw = inputs[5:, k]
        ceiling[port] = ceiling_share * volt_watt_ceiling(der, p_curves[k], v, kw) + carried_kw
        p, binding = active_power(der, kw, ceiling[port], limit_kw)
        of_curve = reactive_power(der, q_curves[k], v + 1 - v_ref, p, kw)
        wanted[port] = q_share * of_curve + carried_kvar
        asked = (wanted[port] if math.isnan(set_kvar) else set_kvar) + extra_kvar
        q = within_capability(der, p, asked)
        is_free, is_limited = asked == wanted[port], abs(q - asked) > 1e-9 * der.kva
        if is_limited and is_free and der.keeps_pf_at_q_limit:
            p, asked = p * q / asked, q
        if math.hypot(p, q) > der.kva * (1 + 1e-12):
            p, q = onto_circle(der, q_curves[k], p, asked, is_free)
            binding = KVA
        elif is_limited and not binding:
            binding = CAPABILITY
        kva[port], limit[port] = complex(p, q), binding
    return kva, limit, wanted, ceiling


def _settings(der: Der) -> tuple[Any, ...]:
    """One record of `ieee1547.SETTINGS`."""
    priority, setting = der.priority, 0.0
    match der.reactive:
        case ConstantPowerFactor(power_factor):
            mode = rules.CONSTANT_PF
            setting = math.copysign(math.tan(math.acos(abs(power_factor))), power_factor)
            priority = "power_factor" if der.category else priority
        case ConstantQ(kvar):
            mode, setting = rules.CONSTANT_Q, kvar
        case VoltVar():
            mode = rules.VOLT_VAR
        case WattVar():
            mode = rules.WATT_VAR
    owed = (standard.INJECTION_PU, standard.ABSORPTION_PU[der.category]) if der.category else (0, 0)
    return (
        der.kva,
        der.rated_kw,
        der.rated_charge_kw,
        *standard.reactive_capability_kvar(der),
        *(share * der.kva for share in owed),
        setting,
        mode,
        rules.PRIORITIES.index(priority),
        der.category is not None and not der.full_q_at_low_output,
        isinstance(der.reactive, VoltVar) and der.reactive.base == "headroom",
        der.volt_watt is not None,
        der.volt_watt is not None and der.volt_watt.base == "available",
        der.volt_watt is not None and der.volt_watt.limits_charging,
        isinstance(der.reactive, WattVar) and der.reactive.follows == "available",
        der.category is None and priority == "power_factor" and mode != rules.VOLT_VAR,
    )


def _packed(curves: Sequence[Curve]) -> Floats:
    """Curves of one length, each padded with its last point."""
    filled = [curve or ((0.0, 0.0),) for curve in curves]
    length = max(map(len, filled), default=1)
    padded = [curve + curve[-1:] * (length - len(curve)) for curve in filled]
    return np.array(padded, float).reshape(-1, length, 2)
