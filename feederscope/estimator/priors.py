"""What is believed before any reading: the spread of each kind of error, and the odds of faults.

All hypotheses are compared by one number, their cost: minus twice the logarithm of likelihood
times prior. That is the unit of the least-squares objective, so a cost adds to it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from scipy.special import ndtri


class ErrorKind(NamedTuple):
    """A class of errors that are normal, with one spread, but for a few large faults."""

    spread: float
    """The standard deviation before anything is learned."""
    exact: float = 0.5
    """The probability that the whole class has no error."""
    widest: float = 8.0
    """The multiple of `spread` beyond which it is not learned."""
    narrowest: float = 0.0
    """The multiple below which it is not learned."""
    fault: float = 0.0
    """The probability that one member is far off."""
    fault_range: tuple[float, float] = (0.0, 0.0)
    """How far such a member can be below and above its expected value."""


KINDS = {
    # The network. Spreads are relative, or per unit.
    "negative_sequence": ErrorKind(0.007, fault=0.01, fault_range=(0.04, 0.04)),
    "zero_sequence": ErrorKind(0.003, fault=0.002, fault_range=(0.03, 0.03)),
    "ratio": ErrorKind(0.008, fault=0.05, fault_range=(0.052, 0.052)),
    "lateral_phase": ErrorKind(0.15, exact=0.3, widest=3, fault=0.02, fault_range=(1.0, 1.0)),
    "phase_transfer": ErrorKind(0.15, exact=0.3, widest=3, fault=0.01, fault_range=(0.0, 1.0)),
    "impedance": ErrorKind(0.17, exact=0.2, widest=3, fault=0.001, fault_range=(1.0, 4.0)),
    "resistance": ErrorKind(0.10, exact=0.2, widest=3),
    "magnetising": ErrorKind(0.005),
    "unrecorded_load": ErrorKind(0.02, fault=0.005, fault_range=(0.25, 0.25)),
    # What loads have in common, as a share of the model's demand, and likewise DERs.
    "load_level": ErrorKind(0.2, widest=3, fault=0.05, fault_range=(0.98, 9.0)),
    "active_level": ErrorKind(0.1, fault=0.01, fault_range=(1.5, 0.5)),
    "class_level": ErrorKind(0.15, widest=4),
    "der_level": ErrorKind(0.3, widest=3, fault=0.05, fault_range=(1.0, 3.0)),
    # Each device by itself. Spreads multiply `pseudo_sigma`; the ranges are in `expectation.py`.
    "load_p": ErrorKind(1.0, exact=0.0, narrowest=0.9, fault=0.02),
    "load_q": ErrorKind(1.0, exact=0.0, narrowest=0.9, fault=0.02),
    "load_unbalance": ErrorKind(1.0, exact=0.0, fault=0.02),
    # Meters' gains and dead bands, as a multiple of the stated deviation.
    "voltmeter_gain": ErrorKind(1.0, widest=2.5),
    "flow_meter_gain": ErrorKind(1.0, widest=2.5),
    # How far a quantity wanders in time: per unit of voltage, or as a share of a flow.
    "voltage_drift": ErrorKind(0.01, exact=0.0, widest=3),
    "device_drift": ErrorKind(0.3, exact=0.0, widest=4),
    "branch_drift": ErrorKind(0.1, exact=0.0, widest=4),
    "common_voltage_drift": ErrorKind(0.01, widest=1),
    "common_load_drift": ErrorKind(0.1, widest=1),
    # A regulator's tap, as a factor on its ratio. Its deviation comes from `taps.py`.
    "tap": ErrorKind(0.0),
}
NETWORK_KINDS = tuple(KINDS)[: tuple(KINDS).index("load_level")]
LEVEL_KINDS = ("load_level", "active_level", "class_level", "der_level")
GAIN_KINDS = ("voltmeter_gain", "flow_meter_gain")

FALSE_ALARMS_A_SCAN = 1e-3
"""Sets the cost of a bad meter: see `threshold`."""
WRONG_STATUS = 1e-3
"""The probability that a switch or capacitor is not as it reports."""
UNREPORTED_SWITCHING = 1e-2
"""The probability that one with no report has moved."""
SECOND_OF_A_TRANSFER = 0.3
"""The probability that a loop which was closed was also opened at a given switch."""
WRONG_TAP_IN_METERS = 2.2
"""The cost of a wrong tap report, in bad meters. Some tap fits any one meter, and often two."""
SKEWED_SCAN = 0.02
"""The probability that a scan holds readings from both sides of a sudden change that was seen."""

TWENTY_TO_ONE = 6.0
"""The difference in cost that tells two hypotheses apart."""


def cost(probability: float) -> float:
    """The cost of a hypothesis with this prior probability."""
    return -2 * math.log(probability) if probability else math.inf


@lru_cache
def threshold(readings: int) -> float:
    """The normalised residual that noise alone seldom exceeds. Its square is a bad meter's cost."""
    return float(-ndtri(FALSE_ALARMS_A_SCAN / 2 / max(readings, 10)))
