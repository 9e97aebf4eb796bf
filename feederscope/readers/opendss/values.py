"""Values that the engine accepts, but that no circuit can have."""

import math
from array import array
from collections.abc import Iterator, Sequence
from operator import itemgetter

from feederscope.readers.opendss.parsed import Parsed, Record

_POSITIVE = {"basekv", "kv", "kvs", "kvas", "taps", "ptratio", "ctratio", "ctprim"}
_RATED_BY_KVA = ("pvsystem", "storage", "indmach012")
_DERIVED = {"normamps", "normhkva"}
"""These go wrong only with some other value, which is the one to name."""


def check_values(parsed: Parsed) -> None:
    for kind, records in parsed.records.items():
        positive = _POSITIVE | {"kva"} if kind in _RATED_BY_KVA else _POSITIVE
        suspects = [key for key, all_ in _numbers(records) if _fault(all_, key in positive)]
        for record in records if suspects or kind == "pvsystem" else ():
            if not record.get("enabled", True):
                continue
            for key, values in _numbers([record]):
                if key in suspects and (fault := _fault(values, key in positive)):
                    parsed.refuse(record, f"{key} {fault}")
            if kind == "pvsystem" and not abs(record["pf"]) <= 1:
                parsed.refuse(record, "pf must be between -1 and 1")
    parsed.raise_problems()


def _numbers(records: list[Record]) -> Iterator[tuple[str, Sequence[float]]]:
    """Each property that is a number or an array of them, with its values in all the records."""
    for key, sample in records[0].items() if records else ():
        if isinstance(sample, float | array) and key not in _DERIVED:
            column = [*map(itemgetter(key), records)]
            yield key, column if isinstance(sample, float) else array("d", b"".join(column))


def _fault(values: Sequence[float], is_positive: bool) -> str | None:
    if not math.isfinite(sum(values)):
        return "is not a finite number"
    return "must be above zero" if is_positive and min(values, default=1) <= 0 else None
