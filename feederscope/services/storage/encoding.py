"""Results in the form in which the history stores them."""

import hashlib
import json
from typing import Any, Literal, NamedTuple

import numpy as np

from feederscope.adapters.results import CycleResult, Result
from feederscope.files.output import Table
from feederscope.files.times import to_us
from feederscope.services.cycle.summary import summarise
from feederscope.services.storage.columns import is_same, pack

_LABELS = {"bus", "element", "quantity", "phase", "terminal", "source", "distance"}
"""Columns that are the same in cycle after cycle, and so are stored once."""
_NOT_KEPT = "volts"
"""It is only `v_pu` again."""
_COARSE = {
    *("sigma_pu", "sigma_kw", "sigma_kvar"),
    *("normalized_residual", "detectable_error", "loading_pct"),
}
"""Columns that nobody reads beyond the third digit."""


class EncodedResult(NamedTuple):
    """A result's rows of the history."""

    feeder: str
    kind: Literal["cycle", "advice"]
    time_us: int
    summary: str
    tables: list[tuple[str, bytes | None, bytes]]
    """Each table's name, the digest of its labels, and its other columns."""
    labels: dict[bytes, bytes]
    """By their digests."""


class Encoder:
    """Encodes results. It remembers each table's labels, and so packs them only once."""

    def __init__(self) -> None:
        self._labels: dict[tuple[str, str], tuple[Table, bytes, bytes]] = {}

    def encode(self, result: Result) -> EncodedResult:
        is_cycle, tables, blobs = isinstance(result, CycleResult), [], {}
        with np.errstate(over="ignore"):
            for name, table in result.tables.items():
                labels = {c: values for c, values in table.items() if is_cycle and c in _LABELS}
                rest = {c: _short(c, table[c]) for c in table if c not in labels and c != _NOT_KEPT}
                digest = None
                if labels:
                    digest, blob = self._packed((result.feeder, name), labels)
                    blobs[digest] = blob
                tables.append((name, digest, pack(rest, skip_noise=True)))
        summary = json.dumps(summarise(result), separators=(",", ":"))
        kind: Literal["cycle", "advice"] = "cycle" if is_cycle else "advice"
        return EncodedResult(result.feeder, kind, to_us(result.time), summary, tables, blobs)

    def _packed(self, key: tuple[str, str], labels: Table) -> tuple[bytes, bytes]:
        old = self._labels[key][0] if key in self._labels else {}
        if list(old) != list(labels) or not all(is_same(old[c], labels[c]) for c in labels):
            blob = pack(labels)
            self._labels[key] = labels, hashlib.blake2b(blob, digest_size=16).digest(), blob
        return self._labels[key][1:]


def _short(column: str, values: Any) -> Any:
    """Seven digits are far finer than any estimate, and take half the room. Some need only five."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float64:
        return values
    single = values.astype(np.float32)
    if column in _COARSE:
        bits = single.view(np.uint32)
        bits += 0x80  # round to the nearest number whose last byte is zero
        bits &= 0xFFFFFF00
    return single
