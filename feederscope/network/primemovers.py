"""The power that sun and wind make available."""

import math
from collections.abc import Sequence

import numpy as np

from feederscope.network.generation import Curve, Der, InductionMachine
from feederscope.numerics.arrays import Floats


def value_at(curve: Curve, x: float) -> float:
    return float(np.interp(x, *zip(*curve, strict=True)))


def available_kw(ders: Sequence[Der], scale: Floats) -> Floats:
    """Each DER's power, with its `kw` or its array's irradiance multiplied by `scale`."""
    scales = np.broadcast_to(scale, len(ders))
    return np.array([_available_kw(der, k) for der, k in zip(ders, scales, strict=True)], float)


def _available_kw(der: Der, scale: float) -> float:
    array = der.array
    if array is None:
        return der.kw * scale
    derating = value_at(array.temperature_factor, array.temperature_c)
    dc_kw = array.pmpp_kw * array.irradiance_kw_m2 * scale * derating
    return dc_kw * value_at(array.efficiency, dc_kw / der.kva) if dc_kw >= array.cut_in_kw else 0.0


def shaft_kw(machine: InductionMachine, scale: float = 1.0) -> float:
    """The power into the shaft, with it or the wind's speed multiplied by `scale`."""
    rotor = machine.turbine
    if rotor is None:
        return machine.shaft_kw * scale
    wind_m_s = rotor.wind_m_s * scale
    if wind_m_s <= 0:
        return 0.0
    cp = value_at(rotor.power_coefficient, rotor.speed_rad_s * rotor.radius_m / wind_m_s)
    return 0.5 * rotor.air_kg_m3 * math.pi * rotor.radius_m**2 * wind_m_s**3 * cp / 1e3
