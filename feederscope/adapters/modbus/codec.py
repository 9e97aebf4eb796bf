"""Numbers in Modbus registers. The protocol fixes no layout wider than one register."""

import struct
from collections.abc import Sequence

_FORMATS = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}
KINDS = tuple(_FORMATS)
"""Two's-complement integers and IEEE 754 floats."""

ORDERS = ("abcd", "cdab", "badc", "dcba")
"""The bytes of a 32-bit number as they are sent, `a` being the most significant."""


def width(kind: str) -> int:
    """How many registers a number takes."""
    return struct.calcsize(_FORMATS[kind]) // 2


def decode(registers: Sequence[int], kind: str, order: str = "abcd") -> float:
    big_endian = struct.pack(f">{len(registers)}H", *_reorder(registers, order))
    return float(struct.unpack(_FORMATS[kind], big_endian)[0])


def encode(value: float, kind: str, order: str = "abcd") -> list[int]:
    """The registers of a value, rounded for an integer kind. ValueError if it does not fit."""
    try:
        big_endian = struct.pack(_FORMATS[kind], value if "float" in kind else round(value))
    except (struct.error, OverflowError, ValueError):
        raise ValueError(f"{value} does not fit in {kind}") from None
    return _reorder(struct.unpack(f">{width(kind)}H", big_endian), order)


def _reorder(registers: Sequence[int], order: str) -> list[int]:
    """To or from big-endian: each of the four orders is its own inverse."""
    if order not in ORDERS:
        raise ValueError(f"unknown byte order {order!r}")
    words = list(registers)
    if order in ("cdab", "dcba"):
        words.reverse()
    if order in ("badc", "dcba"):
        words = [(word & 0xFF) << 8 | word >> 8 for word in words]
    return words
