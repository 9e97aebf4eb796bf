"""All DERs at once: what each senses at its ports, and the power that it then injects."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from feederscope.network import ieee1547 as standard
from feederscope.network.circuit import Circuit
from feederscope.network.generation import (
    ConstantPowerFactor,
    ConstantQ,
    Curve,
    Der,
    VoltVar,
    WattVar,
)
from feederscope.network.point import OperatingPoint
from feederscope.numerics.arrays import Complexes, Floats, Ints
from feederscope.numerics.jit import jit
from feederscope.powerflow import ieee1547 as rules
from feederscope.powerflow.ieee1547 import (
    CAPABILITY,
    KVA,
    active_power,
    onto_circle,
    reactive_power,
    within_capability,
)

_ROTATION = np.exp(2j * np.pi / 3)


class Response(NamedTuple):
    """One value a port."""

    kva: Complexes
    """Injected."""
    limit: Ints
    """What binds, as an index into `ieee1547.LIMITS`."""


class Inverters:
    def __init__(self, circuit: Circuit) -> None:
        ders, ports = circuit.network.ders, circuit.ports
        self.starts = ports.starts_within(ports.ders)
        self.settings = np.array([_settings(der) for der in ders], rules.SETTINGS)
        self.owner = ports.device[ports.ders] - len(circuit.network.loads)
        self._count = np.diff(self.starts)
        self._per_rated = 1 / ports.rated_pu[ports.ders]
        self._per_phase = np.array([der.sensing == "per_phase" for der in ders], bool)[self.owner]
        by_sequence = np.array([der.sensing == "positive_sequence" for der in ders], bool)
        self._by_sequence = np.flatnonzero(by_sequence & (self._count == 3))
        self._q_curves = _packed([getattr(der.reactive, "curve", ()) for der in ders])
        self._p_curves = _packed([der.volt_watt.curve if der.volt_watt else () for der in ders])
        edges = np.array([der.impedance_outside_pu for der in ders], float).reshape(-1, 2)
        self._v_min, self._v_max = edges[self.owner].T

    def port_pu(self, u: Complexes) -> Floats:
        magnitude: Floats = np.abs(u) * self._per_rated
        return magnitude

    def sensed_pu(self, u: Complexes) -> Floats:
        """The voltage that the curves see at each port."""
        own = self.port_pu(u)
        whole = np.bincount(self.owner, own, len(self._count)) / self._count
        if self._by_sequence.size:
            first = self.starts[self._by_sequence]
            a, b, c = (u[first + k] * self._per_rated[first] for k in range(3))
            # Whichever order the ports are listed in, the positive sequence is the larger.
            sequences = [abs(a + r * b + r * r * c) / 3 for r in (_ROTATION, 1 / _ROTATION)]
            whole[self._by_sequence] = np.maximum(*sequences)
        return np.where(self._per_phase, own, whole[self.owner])

    def respond(self, point: OperatingPoint, u: Complexes) -> Response:
        inputs = np.array([point.der_kw, point.der_limit_kw, point.der_kvar, point.der_v_ref_pu])
        whole, limit = _respond(
            self.settings, self._p_curves, self._q_curves, self.owner, inputs, self.sensed_pu(u)
        )
        v = self.port_pu(u)
        as_impedance = (v / v.clip(np.maximum(self._v_min, 1e-9), self._v_max)) ** 2
        return Response(whole * as_impedance * (point.der_on / self._count)[self.owner], limit)


@jit
def _respond(
    settings: NDArray[Any],
    p_curves: Floats,
    q_curves: Floats,
    owner: Ints,
    inputs: Floats,
    sensed: Floats,
) -> tuple[Complexes, Ints]:
    """For each port, what its whole DER would inject at the voltage sensed there."""
    kva, limit = np.empty(len(owner), np.complex128), np.empty(len(owner), np.int64)
    for port, k in enumerate(owner):
        der, v = settings[k], sensed[port]
        kw, limit_kw, set_kvar, v_ref = inputs[0, k], inputs[1, k], inputs[2, k], inputs[3, k]
        p, binding = active_power(der, p_curves[k], v, kw, limit_kw)
        free = math.isnan(set_kvar)
        wanted = reactive_power(der, q_curves[k], v + 1 - v_ref, p) if free else set_kvar
        q = within_capability(der, p, wanted)
        if math.hypot(p, q) > der.kva * (1 + 1e-12):
            p, q = onto_circle(der, q_curves[k], p, wanted, free)
            binding = KVA
        elif abs(q - wanted) > 1e-9 * der.kva and not binding:
            binding = CAPABILITY
        kva[port], limit[port] = complex(p, q), binding
    return kva, limit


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
    )


def _packed(curves: Sequence[Curve]) -> Floats:
    """Curves of one length, each padded with its last point."""
    filled = [curve or ((0.0, 0.0),) for curve in curves]
    length = max(map(len, filled), default=1)
    padded = [curve + curve[-1:] * (length - len(curve)) for curve in filled]
    return np.array(padded, float).reshape(-1, length, 2)
