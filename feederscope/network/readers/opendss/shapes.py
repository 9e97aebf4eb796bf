"""Load shapes. An element keeps one of its daily, yearly and duty shapes."""

from collections.abc import Iterator

import numpy as np

from feederscope.network.loads import Shape
from feederscope.network.readers.opendss.parsed import Parsed, Record


def shape_name(parsed: Parsed, record: Record) -> str | None:
    """The shape of the mode in which the script solves; failing that, the first that it has."""
    kinds = (parsed.shape_kind, "daily") if parsed.shape_kind else ("daily", "yearly", "duty")
    return next((f"loadshape.{record[kind]}" for kind in kinds if record[kind]), None)


def shapes(parsed: Parsed, used: set[str | None]) -> Iterator[Shape]:
    for record in parsed.records["loadshape"]:
        if record["name"] in used:
            p, q = np.array(record["mult"]), np.array(record["qmult"])
            even = record["interval"] * np.arange(1, len(p) + 1)
            hours = even if record["interval"] > 0 else np.array(record["hour"])
            yield Shape(record["name"], hours, p, q if len(q) else None, bool(record["useactual"]))
