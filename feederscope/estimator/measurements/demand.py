"""What loads and DERs are expected to do: the model, corrected by the scans so far."""

import math
from dataclasses import dataclass, field
from datetime import datetime
from typing import Self

import numpy as np

from feederscope.numerics.arrays import Bools, Complexes, Floats

LOAD_CLASSES = 3
ALL_LOADS, ACTIVE_POWER, ALL_DERS, FIRST_CLASS = range(4)
LEVELS = FIRST_CLASS + LOAD_CLASSES
"""A level is a share of the model's power that a group of devices adds to it together."""

_LEARNING_S = 1800.0
_MAX_RATE = 0.05
"""One scan shows the loads of one instant, however long after the last it comes."""
_FORGETTING_S = 6 * 3600.0


@dataclass(frozen=True, eq=False)
class Demand:
    """The levels of groups of devices, and each metered device's offset from its group."""

    usual_levels: Floats = field(default_factory=lambda: np.zeros(LEVELS))
    """The mean of their prior."""
    levels: Floats = field(default_factory=lambda: np.zeros(LEVELS))
    """As last estimated: where the next estimate starts."""
    offset_kva: Complexes | float = 0.0
    """Drawn by each port beyond its model and its levels. It stands in when a meter is lost."""
    time: datetime | None = None
    rate: float = 0.0
    """The share of this scan's surprise that is learned."""

    def at(self, time: datetime) -> Self:
        """Fade towards the model. A clock that runs backwards starts afresh."""
        elapsed_s = (time - self.time).total_seconds() if self.time else 0.0
        if elapsed_s < 0:
            return type(self)(time=time)
        kept = math.exp(-elapsed_s / _FORGETTING_S)
        rate = min(elapsed_s / _LEARNING_S, _MAX_RATE)
        return type(self)(
            kept * self.usual_levels, kept * self.levels, kept * self.offset_kva, time, rate
        )

    def learned(self, levels: Floats, surprise_kva: Complexes, is_metered: Bools) -> Self:
        """From one estimate: its levels, and what each port drew beyond them."""
        offset_kva: Complexes = self.rate * is_metered * (surprise_kva - self.offset_kva)
        offset_kva += self.offset_kva
        usual_levels = self.usual_levels + self.rate * (levels - self.usual_levels)
        return type(self)(usual_levels, levels, offset_kva, self.time, self.rate)
