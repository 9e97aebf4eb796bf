"""The distortion limits of IEEE 519-2022, in percent."""

import math

import numpy as np

from feederscope.numerics.arrays import Floats

HIGHEST_ORDER = 50
CURRENT_LIMITS_UP_TO_KV = 69.0

_VOLTAGE_CLASSES_KV = (1.0, 69.0, 161.0)
_VOLTAGE_LIMITS = np.array([(5.0, 8.0), (3.0, 5.0), (1.5, 2.5), (1.0, 1.5)])

_SHORT_CIRCUIT_RATIOS = (20, 50, 100, 1000)
_BAND_STARTS = (11, 17, 23, 35)
_CURRENT_LIMITS = np.array(
    [
        (4.0, 2.0, 1.5, 0.6, 0.3, 5.0),
        (7.0, 3.5, 2.5, 1.0, 0.5, 8.0),
        (10.0, 4.5, 4.0, 1.5, 0.7, 12.0),
        (12.0, 5.5, 5.0, 2.0, 1.0, 15.0),
        (15.0, 7.0, 6.0, 2.5, 1.4, 20.0),
    ]
)
"""A row a range of Isc/IL: each band of orders, and last the TDD."""


def class_kv(base_volts: Floats) -> Floats:
    """The line-to-line voltage of a base, rounded so that 69 kV is not taken for more."""
    return np.round(base_volts * math.sqrt(3) / 1e3, 2)


def voltage_limits(kv: Floats) -> tuple[Floats, Floats]:
    """For any one order, and for the THD."""
    single, total = _VOLTAGE_LIMITS[np.searchsorted(_VOLTAGE_CLASSES_KV, kv)].T
    return single, total


def current_limits(short_circuit_ratio: float, orders: Floats) -> tuple[Floats, float]:
    """For each order, and for the TDD. They are of the maximum demand current."""
    row = _CURRENT_LIMITS[np.searchsorted(_SHORT_CIRCUIT_RATIOS, short_circuit_ratio, "right")]
    limits = row[np.searchsorted(_BAND_STARTS, orders, "right")]
    return np.where((orders % 2 == 0) & (orders <= 6), limits / 2, limits), float(row[-1])
