"""A circuit as the engine parsed it, and what the conversion has to say about it."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from feederscope.errors import listed

Record: TypeAlias = dict[str, Any]
"""An object's properties, under OpenDSS's names in lower case; see `child/extract.py`."""


@dataclass
class Parsed:
    name: str
    buses: list[tuple[str, float, tuple[float, float] | None]]
    """Name, base in kV (0 if it has none) and coordinates."""
    records: dict[str, list[Record]]
    frequency_hz: float
    load_multiplier: float
    generator_multiplier: float
    controls_on: bool
    shape_kind: str | None
    places: dict[str, str]
    notes: list[str]
    problems: list[str] = field(default_factory=list)
    _remarks: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def enabled(self, *kinds: str) -> list[Record]:
        return [record for kind in kinds for record in self.records[kind] if record["enabled"]]

    def refuse(self, record: Record, cause: str) -> None:
        """Record something that would change the answer and that we cannot honour."""
        place = self.places.get(record["name"])
        self.problems.append(": ".join(filter(None, (place, record["name"], cause))))

    def remark(self, record: Record, remark: str) -> None:
        """Record a note. Elements with the same remark share one."""
        self._remarks[remark].append(record["name"])

    def all_notes(self) -> tuple[str, ...]:
        remarks = (f"{listed(names)}: {remark}" for remark, names in self._remarks.items())
        return (*self.notes, *remarks)
