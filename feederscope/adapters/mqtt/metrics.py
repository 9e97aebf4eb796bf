"""The Sparkplug B payload: the few Protocol Buffers fields that numbers and booleans need.

Other fields are skipped by their length, so no nesting in a message is ever followed.
"""

import math
import struct
from collections.abc import Iterator
from typing import NamedTuple

from feederscope.errors import InputError

FLOAT, DOUBLE, BOOLEAN = 9, 10, 11
_INTEGER_BITS = {1: 8, 2: 16, 3: 32, 4: 64, 5: 8, 6: 16, 7: 32, 8: 64}
_LAST_SIGNED = 4
_VARINT, _EIGHT_BYTES, _DELIMITED, _FOUR_BYTES = 0, 1, 2, 5

# Field numbers of Payload, of Metric, and of PropertySet and PropertyValue.
_SENT, _METRICS, _SEQUENCE = 1, 2, 3
_NAME, _ALIAS, _TIME, _TYPE, _HISTORICAL, _NULL, _PROPERTIES = 1, 2, 3, 4, 5, 7, 9
_INT, _LONG, _FLOAT, _DOUBLE, _BOOLEAN = 10, 11, 12, 13, 14
_KEYS, _VALUES, _PROPERTY_INT = 1, 2, 3


class Metric(NamedTuple):
    name: str | None
    alias: int | None
    time_ms: int | None
    datatype: int | None
    """Only a birth is bound to give it."""
    sent: int | float | None
    """An integer is still unsigned. NaN for a null, and None for what is no number."""
    is_historical: bool
    quality: int | None

    def value(self, datatype: int | None) -> float | None:
        if self.sent is None or isinstance(self.sent, float):
            return self.sent
        if datatype not in _INTEGER_BITS:
            return float(self.sent) if datatype == BOOLEAN else None
        span = 1 << _INTEGER_BITS[datatype]
        unsigned = self.sent % span
        return float(unsigned - span * (datatype <= _LAST_SIGNED and unsigned >= span // 2))


class Payload(NamedTuple):
    time_ms: int | None
    sequence: int | None
    metrics: list[Metric]


def decode(message: bytes) -> Payload:
    numbers, parts = _fields(message)
    metrics = [_metric(part) for part in parts.get(_METRICS, ())]
    return Payload(numbers.get(_SENT), numbers.get(_SEQUENCE), metrics)


def encode_command(name: str, alias: int | None, datatype: int, raw: float, time_s: float) -> bytes:
    """A payload of one metric. One that has an alias goes by it alone."""
    who = _delimited(_NAME, name.encode()) if alias is None else _number(_ALIAS, alias)
    time_ms = round(1000 * time_s)
    metric = who + _number(_TIME, time_ms) + _number(_TYPE, datatype) + _value(datatype, raw)
    return _number(_SENT, time_ms) + _delimited(_METRICS, metric)


def _metric(message: bytes) -> Metric:
    numbers, parts = _fields(message)
    sent: float | None = next((numbers[k] for k in (_INT, _LONG, _BOOLEAN) if k in numbers), None)
    for field, form in ((_FLOAT, "<f"), (_DOUBLE, "<d")):
        if field in parts and len(parts[field][-1]) == struct.calcsize(form):
            (sent,) = struct.unpack(form, parts[field][-1])
    return Metric(
        parts[_NAME][-1].decode(errors="replace") or None if _NAME in parts else None,
        numbers.get(_ALIAS),
        numbers.get(_TIME),
        numbers.get(_TYPE),
        math.nan if numbers.get(_NULL) else sent,
        bool(numbers.get(_HISTORICAL)),
        _quality(parts[_PROPERTIES][-1]) if _PROPERTIES in parts else None,
    )


def _quality(properties: bytes) -> int | None:
    _, parts = _fields(properties)
    values = dict(zip(parts.get(_KEYS, ()), parts.get(_VALUES, ()), strict=False))
    return _fields(values[b"Quality"])[0].get(_PROPERTY_INT, 0) if b"Quality" in values else None


def _fields(message: bytes) -> tuple[dict[int, int], dict[int, list[bytes]]]:
    """A message's varints, and all its other fields as bytes, by field number."""
    numbers: dict[int, int] = {}
    parts: dict[int, list[bytes]] = {}
    position = 0
    while position < len(message):
        tag, position = _read_varint(message, position)
        field, kind = divmod(tag, 8)
        if kind == _VARINT:
            numbers[field], position = _read_varint(message, position)
            continue
        if kind == _DELIMITED:
            size, position = _read_varint(message, position)
        else:
            size = {_EIGHT_BYTES: 8, _FOUR_BYTES: 4}.get(kind, len(message))
        if position + size > len(message):
            raise InputError("the message is not Sparkplug B")
        parts.setdefault(field, []).append(message[position : position + size])
        position += size
    return numbers, parts


def _read_varint(message: bytes, position: int) -> tuple[int, int]:
    number = 0
    for count, byte in enumerate(message[position : position + 10]):
        number |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return number, position + count + 1
    raise InputError("the message is not Sparkplug B")


def _value(datatype: int, raw: float) -> bytes:
    if datatype == FLOAT:
        return bytes([_FLOAT * 8 + _FOUR_BYTES]) + struct.pack("<f", raw)
    if datatype == DOUBLE:
        return bytes([_DOUBLE * 8 + _EIGHT_BYTES]) + struct.pack("<d", raw)
    if datatype == BOOLEAN and raw in (0, 1):
        return _number(_BOOLEAN, int(raw))
    if bits := _INTEGER_BITS.get(datatype):
        lowest = -(1 << bits - 1) * (datatype <= _LAST_SIGNED)
        if lowest <= round(raw) < lowest + (1 << bits):
            field, span = (_LONG, 1 << 64) if bits == 64 else (_INT, 1 << 32)
            return _number(field, round(raw) % span)
    raise ValueError(f"a metric of the data type {datatype} cannot hold {raw:g}")


def _number(field: int, number: int) -> bytes:
    return bytes([field * 8 + _VARINT, *_varint(number)])


def _delimited(field: int, content: bytes) -> bytes:
    return bytes([field * 8 + _DELIMITED, *_varint(len(content))]) + content


def _varint(number: int) -> Iterator[int]:
    while number >= 0x80:
        yield number & 0x7F | 0x80
        number >>= 7
    yield number
