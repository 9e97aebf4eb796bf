"""How load and sun vary: a daily curve for all, and each load's own wander about it."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from feederscope.errors import InputError
from feederscope.files.table import Row, parse_table
from feederscope.numerics.arrays import Floats

_WANDER_TIME_S = 900.0


@dataclass(frozen=True, slots=True, eq=False)
class Profile:
    """Multipliers of the model's loads and PV, joined by straight lines over whole days."""

    hours: Floats
    load: Floats
    sun: Floats

    def at(self, hour: float) -> tuple[float, float]:
        period_h = 24 * max(1, math.ceil(self.hours[-1] / 24))
        hours = np.r_[self.hours[-1] - period_h, self.hours, self.hours[0] + period_h]
        load, sun = (
            float(np.interp(hour % period_h, hours, np.r_[values[-1], values, values[0]]))
            for values in (self.load, self.sun)
        )
        return load, sun


CLEAR_WEEKDAY = Profile(
    np.arange(0.0, 24.0, 2.0),
    load=np.array([0.62, 0.56, 0.55, 0.64, 0.80, 0.86, 0.88, 0.89, 0.93, 1.00, 0.94, 0.76]),
    sun=np.array([0.0, 0.0, 0.0, 0.0, 0.42, 0.84, 1.00, 0.84, 0.42, 0.0, 0.0, 0.0]),
)


def read_profile(path: Path) -> Profile:
    """A table of `hour,load,sun` in rising hours. Without a `sun` column, the sun is full."""
    latest_h = -math.inf

    def parse(row: Row) -> tuple[float, float, float]:
        nonlocal latest_h
        previous_h, latest_h = latest_h, row.number("hour", least=0)
        if latest_h <= previous_h:
            raise row.error(f"{latest_h:g} does not come after {previous_h:g}", "hour")
        # The upper bounds catch a column in per cent or in W/m².
        sun = row.number("sun", least=0, most=2) if "sun" in row.columns else 1.0
        return latest_h, row.number("load", least=0, most=10), sun

    rows = parse_table(path, parse, required=("hour", "load"), optional=("sun",))
    if not rows:
        raise InputError(f"{path}: has no rows")
    return Profile(*np.array(rows).T)


class Wander:
    """A factor about 1 for each load: an Ornstein-Uhlenbeck process with this deviation."""

    def __init__(self, count: int, spread: float, random: np.random.Generator) -> None:
        self._spread, self._random = spread, random
        self._deviation = random.standard_normal(count)

    def advance(self, seconds: float) -> Floats:
        kept = math.exp(-seconds / _WANDER_TIME_S)
        fresh = self._random.standard_normal(len(self._deviation))
        self._deviation = kept * self._deviation + math.sqrt(1 - kept**2) * fresh
        return np.maximum(1 + self._spread * self._deviation, 0.0)
