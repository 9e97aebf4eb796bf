"""Recognising readings in the wrong unit, by comparing them with a load flow of the model.

No residual can do this. A feeder that draws kilowatts where it should draw megawatts obeys every
law, and a voltage in kilovolts looks like an outage.
"""

import numpy as np

from feederscope.network.compiled import probes as kinds
from feederscope.numerics.arrays import Bools, Floats, Ints

SMALL_VOLTAGE = 0.2
"""A share of the model's value. No voltage in another unit is larger than this."""
_VOLTAGE_TOLERANCE = 0.12
_POWER_TOLERANCE = 4.0
"""The factor by which true powers may differ from the model's."""
SMALL_FLOW = _POWER_TOLERANCE / 1e3
"""A share of the model's value. No flow in another unit is larger than this."""
_SECONDARY_VOLTS = (120.0, 100.0, 63.5)
"""The usual bases of voltage transformers. The second is also a percentage."""


def voltages_in_other_units(
    z: Floats, sigma: Floats, volts: Floats, modelled: Floats
) -> dict[int, str]:
    """The repair for each voltage that is far too small, and right in another unit.

    All are per unit of `volts`, and `modelled` is zero where the model has no voltage.
    """
    repairs = {}
    for k in np.flatnonzero((z < SMALL_VOLTAGE * modelled) & (z > 5 * sigma)).tolist():
        value, nominal = z[k] * volts[k], modelled[k] * volts[k]
        units = {"in kV: multiply it by 1000": nominal / 1e3, "in per unit: give it in volts": 1.0}
        units |= {
            f"on a {base:g} V base: give it in primary volts": base for base in _SECONDARY_VOLTS
        }
        words, base = min(units.items(), key=lambda unit: abs(value / unit[1] - 1))
        if abs(value / base - 1) < _VOLTAGE_TOLERANCE:
            repairs[k] = f"it looks like a voltage {words}"
    return repairs


def flows_in_other_units(
    z: Floats, sigma: Floats, kind: Ints, modelled: Floats, group: Ints
) -> dict[int, str]:
    """The repair for the flows of each group that are all about 1/1000 of the model's.

    `modelled` is the size of the model's flow, and zero for a reading that is not to be judged. A
    true flow that passes through zero is not mistaken for these, as its deviation stays large.
    """
    judged: Bools = modelled > 0
    is_small = np.hypot(z, 10 * sigma) < modelled * SMALL_FLOW
    if not (judged & is_small).any():
        return {}
    is_telling = is_small & (np.abs(z) > np.maximum(5 * sigma, modelled / _POWER_TOLERANCE / 1e3))
    group = 2 * group + (kind == kinds.I)
    is_wrong = np.isin(group, group[judged & is_telling]) & ~np.isin(
        group, group[judged & ~is_small]
    )
    units = {kinds.I: "kA", kinds.P: "MW", kinds.Q: "Mvar"}
    return {
        k: f"it is 1/1000 of the model's, so it looks like {units[kind[k]]}: multiply it by 1000"
        for k in np.flatnonzero(judged & is_wrong).tolist()
    }
