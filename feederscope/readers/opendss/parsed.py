"""A circuit as the engine parsed it, and what the conversion has to say about it."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from itertools import repeat
from typing import Any, Self, TypeAlias

from feederscope.errors import InputError, listed
from feederscope.files.problems import Problems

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
    year: int
    growth_pct: float
    price: float
    loads_are_impedances: bool
    neglects_load_admittance: bool
    is_positive_sequence: bool
    controls_on: bool
    solves_with_controls: bool
    shape_kind: str | None
    solved_hours: tuple[float, float] | None
    """The first and the last hour of the script's last Solve, unless that is a snapshot."""
    places: dict[str, str]
    notes: list[str]
    settled: dict[str, Record] | None = None
    """Positions and powers after the engine's own load flow, where the model needs them."""
    _problems: Problems = field(default_factory=Problems)
    _remarks: dict[str, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))

    @classmethod
    def of(cls, tables: dict[str, dict[str, list[Any]]], **fields: Any) -> Self:
        """From what the child process gives, in which each class is a table of columns."""
        records = {
            kind: [*map(dict, map(zip, repeat(table), zip(*table.values(), strict=True)))]
            for kind, table in tables.items()
        }
        return cls(records=records, **fields)

    @property
    def growth(self) -> float:
        """The factor on loads with no growth shape. Years 0 and 1 are both the present."""
        return (1 + self.growth_pct / 100) ** (self.year - 1) if self.year else 1.0

    @cached_property
    def _by_name(self) -> dict[str, Record]:
        return {record["name"]: record for kind in self.records.values() for record in kind}

    @cached_property
    def base_kv(self) -> dict[str, float]:
        """The base of each bus to which the script gives one."""
        return {name: kv for name, kv, _ in self.buses if kv > 0}

    def acts(self, control: Record) -> bool:
        return self.controls_on and bool(control["enabled"])

    def has(self, name: str) -> bool:
        return name in self._by_name

    def named(self, name: str) -> Record:
        return self._by_name[name]

    def enabled(self, *kinds: str) -> list[Record]:
        return [record for kind in kinds for record in self.records[kind] if record["enabled"]]

    def connected(self, *kinds: str) -> list[Record]:
        """The enabled elements whose terminals are closed, of classes that cannot be switched."""
        for record in (records := self.enabled(*kinds)):
            if open_terminals(record):
                self.remark(record, "its terminal is open, so it is left out")
            elif record["open"]:
                self.refuse(record, "only some of its conductors are open")
        return [record for record in records if not record["open"]]

    def refuse(self, record: Record, cause: str) -> None:
        """Record something that would change the answer and that we cannot honour."""
        place = self.places.get(record["name"])
        self._problems.add(InputError(": ".join(filter(None, (place, record["name"], cause)))))

    def remark(self, record: Record, remark: str) -> None:
        """Record a note. Elements with the same remark share one."""
        self._remarks[remark][record["name"]] = None

    def raise_problems(self) -> None:
        self._problems.raise_any()

    def all_notes(self) -> tuple[str, ...]:
        remarks = (f"{listed([*names])}: {remark}" for remark, names in self._remarks.items())
        return (*self.notes, *remarks)


def open_terminals(record: Record) -> set[int]:
    """The terminals, counted from 0, whose phases are all open."""
    opened = set(record["open"])
    return {t for t, _ in opened if all((t, k) in opened for k in range(record["phases"]))}
