"""A configuration frame (CFG-1 or CFG-2), which says how to read the data frames after it."""

import cmath
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

from feederscope.errors import InputError

POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8
"""The bits of FORMAT."""
NAME_BYTES = 16
_ABSENT = -0x8000
_UNITS_A_COUNT = 1e-5
_RAD_A_COUNT = 1e-4


class Phasor(NamedTuple):
    name: str
    is_current: bool = False
    factor: int = 1
    """Volts or amperes for one count of an integer phasor, in units of 1e-5."""


class Measurement(NamedTuple):
    """One PMU's part of a data frame. What it marks as absent is NaN."""

    status: int
    phasors: Sequence[tuple[float, float]]
    """Magnitude in V or A, and angle in degrees."""
    frequency_hz: float
    analogs: Sequence[float]
    digitals: Sequence[int]
    """Words of 16 bits."""


@dataclass(frozen=True)
class Pmu:
    station: str
    idcode: int
    form: int
    phasors: tuple[Phasor, ...]
    analogs: tuple[str, ...] = ()
    digitals: tuple[str, ...] = ()
    """The name of each bit, 16 to a word, the least significant first."""
    nominal_hz: int = 60

    @cached_property
    def block(self) -> struct.Struct:
        phasor = "ff" if self.form & FLOAT_PHASORS else "Hh" if self.form & POLAR else "hh"
        frequency = "ff" if self.form & FLOAT_FREQUENCY else "hh"
        analogs = ("f" if self.form & FLOAT_ANALOGS else "h") * len(self.analogs)
        words = "H" * (len(self.digitals) // 16)
        return struct.Struct(f">H{phasor * len(self.phasors)}{frequency}{analogs}{words}")

    def decode(self, body: bytes, offset: int) -> Measurement:
        status, *numbers = self.block.unpack_from(body, offset)
        pairs = zip(self.phasors, numbers[::2], numbers[1::2], strict=False)
        phasors = [self._polar(*each) for each in pairs]
        frequency, _, *rest = numbers[2 * len(phasors) :]
        if not self.form & FLOAT_FREQUENCY:
            frequency = self.nominal_hz + _present(frequency) / 1000
        analogs, words = rest[: len(self.analogs)], rest[len(self.analogs) :]
        return Measurement(status, phasors, frequency, list(map(_present, analogs)), words)

    def encode(self, measurement: Measurement) -> bytes:
        status, phasors, frequency, analogs, words = measurement
        pairs = zip(self.phasors, phasors, strict=True)
        parts = [part for phasor, value in pairs for part in self._parts(phasor, *value)]
        if not self.form & FLOAT_FREQUENCY:
            frequency = _count(1000 * (frequency - self.nominal_hz))
        fit = _single if self.form & FLOAT_ANALOGS else _count
        return self.block.pack(status, *parts, frequency, 0, *map(fit, analogs), *words)

    def _polar(self, phasor: Phasor, first: float, second: float) -> tuple[float, float]:
        is_float = self.form & FLOAT_PHASORS
        size = 1.0 if is_float else phasor.factor * _UNITS_A_COUNT
        first, second = _present(first), _present(second)
        if not (math.isfinite(first) and math.isfinite(second) and size):
            return math.nan, math.nan
        if self.form & POLAR:
            return first * size, math.degrees(second * (1.0 if is_float else _RAD_A_COUNT))
        return math.hypot(first, second) * size, math.degrees(math.atan2(second, first))

    def _parts(self, phasor: Phasor, magnitude: float, angle_deg: float) -> tuple[float, float]:
        angle = math.remainder(math.radians(angle_deg), math.tau)
        if not self.form & FLOAT_PHASORS:
            magnitude /= phasor.factor * _UNITS_A_COUNT
        if not self.form & POLAR:
            value, fit = (
                cmath.rect(magnitude, angle),
                _single if self.form & FLOAT_PHASORS else _count,
            )
            return fit(value.real), fit(value.imag)
        if self.form & FLOAT_PHASORS:
            return _single(magnitude), angle
        return round(min(max(magnitude, 0), 0xFFFF)), _count(angle / _RAD_A_COUNT)


@dataclass(frozen=True)
class Layout:
    time_base: int
    pmus: tuple[Pmu, ...]
    rate: int
    """Frames a second, or if negative, seconds a frame."""

    @classmethod
    def parse(cls, body: bytes) -> Self:
        cursor = _Cursor(body)
        time_base, count = cursor.take("IH")
        pmus = tuple(_parse_pmu(cursor) for _ in range(count))
        (rate,) = cursor.take("h")
        if cursor.offset != len(body):
            raise InputError("the configuration frame is longer than what it describes")
        if not time_base & 0xFFFFFF:
            raise InputError("the configuration frame has a time base of 0")
        return cls(time_base & 0xFFFFFF, pmus, rate)

    def pack(self) -> bytes:
        head = struct.pack(">IH", self.time_base, len(self.pmus))
        return head + b"".join(map(_pack_pmu, self.pmus)) + struct.pack(">h", self.rate)

    @cached_property
    def data_bytes(self) -> int:
        return sum(pmu.block.size for pmu in self.pmus)

    def decode(self, body: bytes) -> list[Measurement]:
        if len(body) != self.data_bytes:
            raise InputError(f"a data frame has {len(body)} bytes of data, not {self.data_bytes}")
        measurements, offset = [], 0
        for pmu in self.pmus:
            measurements.append(pmu.decode(body, offset))
            offset += pmu.block.size
        return measurements


class _Cursor:
    def __init__(self, body: bytes) -> None:
        self._body, self.offset = body, 0

    def take(self, form: str) -> tuple[Any, ...]:
        start, self.offset = self.offset, self.offset + struct.calcsize(f">{form}")
        if self.offset > len(self._body):
            raise InputError("the configuration frame is shorter than what it describes")
        return struct.unpack_from(f">{form}", self._body, start)

    def names(self, count: int) -> tuple[str, ...]:
        fields = [self.take(f"{NAME_BYTES}s")[0] for _ in range(count)]
        return tuple(each.partition(b"\0")[0].decode("latin-1").strip() for each in fields)


def _parse_pmu(cursor: _Cursor) -> Pmu:
    (station,) = cursor.names(1)
    idcode, form, phasor_count, analog_count, word_count = cursor.take("5H")
    names, analogs = cursor.names(phasor_count), cursor.names(analog_count)
    digitals = cursor.names(16 * word_count)
    units = zip(names, cursor.take(f"{phasor_count}I"), strict=True)
    phasors = tuple(Phasor(name, bool(unit >> 24), unit & 0xFFFFFF) for name, unit in units)
    # The standard leaves the scaling of analogs to the user, so the point list does it.
    nominal, _ = cursor.take(f"{4 * (analog_count + word_count)}xHH")
    return Pmu(station, idcode, form, phasors, analogs, digitals, 50 if nominal & 1 else 60)


def _pack_pmu(pmu: Pmu) -> bytes:
    counts = len(pmu.phasors), len(pmu.analogs), len(pmu.digitals) // 16
    names = (pmu.station, *(each.name for each in pmu.phasors), *pmu.analogs, *pmu.digitals)
    station, *channels = (name.encode("latin-1").ljust(NAME_BYTES) for name in names)
    units = [each.is_current << 24 | each.factor for each in pmu.phasors]
    units += [1] * counts[1] + [0xFFFF] * counts[2]
    head = station + struct.pack(">5H", pmu.idcode, pmu.form, *counts)
    return b"".join(
        [head, *channels, struct.pack(f">{len(units)}IHH", *units, pmu.nominal_hz == 50, 0)]
    )


def _present(number: float) -> float:
    return math.nan if isinstance(number, int) and number == _ABSENT else number


def _count(value: float) -> int:
    """Saturates, as a transducer does."""
    return round(min(max(value, -0x7FFF), 0x7FFF))


def _single(value: float) -> float:
    return min(max(value, -3.4e38), 3.4e38)
