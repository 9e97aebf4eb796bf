"""A table as one compressed blob that names its own columns, so that later ones can be added.

The blob is zlib of a line of JSON and then the arrays. The JSON gives for each column either its
list of values or `{"dtype": ..., "rows": ...}`. An array is little-endian and stored by byte
planes, all first bytes first, which brings like bytes together for the compressor.

The low planes of measured numbers are noise, on which the compressor spends most of its time and
gains nothing. From the history's format 2, the planes that an array lists under `"plain"` follow
the zlib stream as they are, and their CRC-32 ends the blob.
"""

import io
import json
import zlib
from collections.abc import Collection
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from feederscope.files.output import Table

_SAMPLED_BYTES, _DISTINCT_IN_NOISE = 32, 24
"""The test for noise. Among 32 random bytes, 30 are distinct on average."""
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def is_numeric(values: object) -> TypeGuard[NDArray[Any]]:
    """Whether a column is an array of numbers or times."""
    return isinstance(values, np.ndarray) and values.dtype.kind in "biufM"


def is_same(old: Any, new: Any) -> bool:
    """Whether two columns hold the same values. Neither may have been changed in place."""
    if old is new or type(old) is not type(new):
        return old is new
    if not isinstance(new, np.ndarray):
        return bool(old == new)
    # The bytes of an array of names are their addresses, which seldom differ.
    has_same_bytes = old.dtype == new.dtype and old.tobytes() == new.tobytes()
    return has_same_bytes or (new.dtype == object and old.tolist() == new.tolist())


def pack(table: Table, *, skip_noise: bool = False) -> bytes:
    header: dict[str, object] = {}
    planes, noise = list[bytes](), list[bytes]()
    for name, values in table.items():
        if is_numeric(values):
            array = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
            rows = len(array)
            data = np.ndarray((rows, array.itemsize), np.uint8, array).tobytes("F")
            header[name] = entry = {"dtype": array.dtype.str, "rows": rows}
            if skip_noise and (plain := _noisy_planes(data, rows)):
                entry["plain"], start, stop = plain, plain[0] * rows, (plain[-1] + 1) * rows
                noise.append(data[start:stop])
                data = data[:start] + data[stop:]
            planes.append(data)
        else:
            header[name] = values.tolist() if isinstance(values, np.ndarray) else list(values)
    blob = zlib.compress(b"".join([_to_json(header).encode(), b"\n", *planes]), level=1)
    tail = b"".join(noise)
    return b"".join([blob, tail, _checksum(tail)]) if tail else blob


def unpack(blob: bytes) -> dict[str, Any]:
    """ValueError if the blob is damaged."""
    stream = zlib.decompressobj()
    try:
        line, _, data = stream.decompress(blob).partition(b"\n")
    except zlib.error as error:
        raise ValueError(str(error)) from None
    tail = stream.unused_data
    if not stream.eof or (tail and _checksum(tail[:-4]) != tail[-4:]):
        raise ValueError("a table is cut short, or fails its checksum")
    table: dict[str, Collection[Any]] = {}
    compressed, plain = io.BytesIO(data), io.BytesIO(tail)
    for name, entry in json.loads(line).items():
        if isinstance(entry, list):
            table[name] = entry
            continue
        dtype, rows, noisy = np.dtype(entry["dtype"]), entry["rows"], entry.get("plain", ())
        read = [(plain if k in noisy else compressed).read(rows) for k in range(dtype.itemsize)]
        planes = np.frombuffer(b"".join(read), np.uint8).reshape(dtype.itemsize, rows)
        table[name] = planes.T.copy().view(dtype).ravel()
    return table


def _noisy_planes(data: bytes, rows: int) -> list[int]:
    """Those of the lowest two that look random."""
    if rows < 2 * _SAMPLED_BYTES:
        return []
    starts = enumerate((rows // 2, rows + rows // 2))
    return [k for k, at in starts if len(set(data[at : at + _SAMPLED_BYTES])) >= _DISTINCT_IN_NOISE]


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")
