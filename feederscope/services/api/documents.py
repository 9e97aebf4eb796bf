"""The JSON documents of `/api/v1`. Keys may be added; none may go or change its meaning."""

from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any, Literal, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

from feederscope.adapters.results import AdviceResult
from feederscope.services.acquisition.connection import SourceConnection
from feederscope.services.api.guard import Role
from feederscope.services.config.alarms import Severity
from feederscope.services.config.settings import Mode
from feederscope.services.control.dispatcher import Dispatcher
from feederscope.services.cycle.feeder_status import Status
from feederscope.services.cycle.summary import columns, summarise

TableName: TypeAlias = Literal["voltages", "branches", "ders", "controls", "loads", "readings"]
Columns: TypeAlias = dict[str, list[Any]]
Figures: TypeAlias = dict[str, bool | int | float | None]


class Failure(BaseModel):
    """Why a cycle, or its advice, has no answer."""

    cause: str
    message: str
    elements: list[str]


class Finding(BaseModel):
    """Something in an estimate that looks wrong."""

    kind: str
    elements: list[str]
    message: str


class Advice(BaseModel):
    """The corrective OPF's answer for one cycle."""

    time: datetime = Field(description="The cycle that the advice was worked out from.")
    failure: Failure | None = Field(description="Why there is no advice.")
    figures: Figures
    tables: dict[str, Columns] = Field(description="`actions` and `violations`.")

    @classmethod
    def of(cls, result: AdviceResult) -> Self:
        tables = {name: columns(table) for name, table in result.tables.items()}
        return cls(time=result.time, tables=tables, **summarise(result))


class Feeder(BaseModel):
    """A feeder's last estimate, in brief."""

    name: str
    cycles: int = Field(description="Since the daemon started.")
    time: datetime | None = Field(description="The time of the last estimate.")
    stale: bool = Field(description="True when the last cycle failed or is overdue.")
    failure: Failure | None = Field(description="Why the last cycle failed.")
    figures: Figures = Field(description="The last estimate's.")

    @classmethod
    def of(cls, status: Status) -> "Feeder":
        last, good = status.last, status.good
        return Feeder(
            name=status.name,
            cycles=status.cycles,
            time=good.time if good else None,
            stale=status.stale,
            failure=summarise(last)["failure"] if last else None,
            figures=summarise(good)["figures"] if good else {},
        )


class State(Feeder):
    """A feeder's last estimate, at full precision."""

    findings: list[Finding]
    advice: Advice | None = Field(description="Null while none is known to apply.")
    tables: dict[TableName, Columns] = Field(
        description="By column. `readings` is of the last cycle, the rest of the last estimate."
    )

    @classmethod
    def with_tables(cls, status: Status, names: Collection[TableName]) -> Self:
        last, good = status.last, status.good
        tables = {**(good.tables if good else {}), **(last.tables if last else {})}
        return cls(
            **dict(Feeder.of(status)),
            findings=summarise(good)["findings"] if good else [],
            advice=Advice.of(status.advice) if status.advice else None,
            tables={name: columns(tables[name]) for name in names if name in tables},
        )


class Source(BaseModel):
    """The health of one connection."""

    name: str
    protocol: str
    connected: bool
    error: str | None = Field(description="Why it is not connected.")
    silent: bool = Field(description="Connected or not, no reading has come for too long.")
    readings: int
    last_reading: datetime | None
    dropped: int
    last_drop: str | None = Field(description="What was wrong with the last message dropped.")

    @classmethod
    def of(cls, link: SourceConnection) -> Self:
        heard_s = link.last_reading_s
        return cls(
            name=link.name,
            protocol=link.protocol,
            connected=link.connected,
            error=link.error,
            silent=link.silent,
            readings=link.readings,
            last_reading=None if heard_s is None else datetime.fromtimestamp(heard_s, UTC),
            dropped=link.dropped,
            last_drop=link.last_drop,
        )


class Record(BaseModel):
    """A document that is made from an object with attributes of the same names."""

    model_config = ConfigDict(from_attributes=True)


class Session(BaseModel):
    """What the caller may do."""

    role: Role
    operator: str | None = Field(description="The name that the journal gives the caller.")
    token: str | None = Field(description="The operator's, with `local_operator` only.")
    extras: list[str] = Field(description="Groups of routes beyond the usual ones, such as `lab`.")
    timezone: str = Field(description="The control room's: an IANA name, or an offset as `-05:00`.")


class Network(BaseModel):
    """A feeder's one-line diagram."""

    name: str
    frequency_hz: float
    v_min_pu: float
    v_max_pu: float
    notes: list[str]
    buses: Columns = Field(description="`name`, `x`, `y` (upwards), `base_kv` and `exempt`.")
    nodes: Columns = Field(description="`bus`, as a row of `buses`, `phase` and `normally_live`.")
    branches: Columns = Field(
        description="`name`, `kind`, `near`, `far`, `phases`, `length_km` and `normally_closed`."
    )
    devices: Columns = Field(description="`name`, `kind` and `bus`.")
    taps: dict[str, tuple[float, float]] = Field(description="Each regulator's range.")
    ders: list[dict[str, Any]] = Field(description="Ratings and IEEE 1547 curves.")


class ComparedAdvice(Advice):
    """Advice, with the feeder's totals before and after it."""

    before: Figures | None = Field(default=None, description="The history keeps neither.")
    after: Figures | None = None


class Outage(Record):
    """A section that has lost its supply."""

    behind: str
    fault: str
    suspected: bool


class Picture(BaseModel):
    """One cycle, rounded for display."""

    time: datetime | None
    failure: Failure | None
    figures: Figures
    findings: list[Finding]
    doubt: str = Field(description="Why the estimate is not fit to act on. The history keeps none.")
    nodes: Columns | None = Field(
        description="`v_pu` and `sigma_pu` of the network's `nodes`; and `phase_v_pu`, which the "
        "limits judge, if that differs anywhere."
    )
    branches: Columns | None = Field(description="`loading_pct` and `closed` of its `branches`.")
    tables: dict[str, Columns] = Field(description="`readings`, `ders` and `controls`.")
    advice: ComparedAdvice | None
    outages: list[Outage] = Field(description="Empty but for the latest estimate.")


class Alarm(Record):
    """An alarm that is active or unacknowledged."""

    id: int
    feeder: str = Field(description="Blank for a source or a sink.")
    kind: str
    element: str
    phase: str
    severity: Severity
    message: str
    raised: datetime
    cleared: datetime | None
    acknowledged: datetime | None
    acknowledged_by: str


class Event(Record):
    """One line of the event log."""

    id: int
    time: datetime
    feeder: str
    kind: str
    element: str
    severity: Severity
    message: str


class SetPointChange(Record):
    """One step of a proposal."""

    element: str
    quantity: str
    phase: str
    before: float
    after: float
    reason: str
    is_release: bool = Field(description="The device goes back to its own control.")


class Proposal(Record):
    """Set-point changes that are approved and sent together."""

    id: str
    time: datetime
    purpose: Literal["correct", "release"]
    steps: list[SetPointChange]
    held_back: list[str] = Field(description="Advised actions that cannot be sent, and why.")


class Inhibit(Record):
    """A stop of commands, or a "do not operate" tag."""

    feeder: str = Field(description="Blank for a stop of every feeder.")
    element: str = Field(description="Blank for a stop.")
    time: datetime
    by: str
    note: str
    releases: bool = Field(description="The stop also has every active set-point released.")


class ActiveSetPoint(BaseModel):
    """What commands have left in force in a device."""

    element: str
    quantity: str
    phase: str
    value: float
    original: float = Field(description="What the device did before its first command.")
    is_confirmed: bool = Field(description="False if its last command was not confirmed.")


class Control(BaseModel):
    """The state of a feeder's dispatch."""

    mode: Mode
    blocked: str | None = Field(description="Why no proposal may be sent now.")
    proposal: Proposal | None
    stop: Inhibit | None = Field(description="The later of the feeder's stop and the daemon's.")
    tags: list[Inhibit]
    set_points: list[ActiveSetPoint]

    @classmethod
    def of(cls, dispatcher: Dispatcher) -> Self:
        set_points = [
            channel._asdict() | active._asdict() for channel, active in dispatcher.orders.items()
        ]
        fields = {"mode": dispatcher.mode, "blocked": dispatcher.blocked, "stop": dispatcher.stop}
        return cls.model_validate(
            fields
            | {"proposal": dispatcher.pending(), "set_points": set_points}
            | {"tags": [*dispatcher.tags.values()]}
        )


class FeederSummary(Feeder):
    """One row of the overview of all feeders."""

    severity: Severity | None = Field(description="The worst among its active alarms.")
    active_alarms: int
    unacknowledged_alarms: int
    control: Control


class Overview(BaseModel):
    """Every feeder and every alarm, each the worst first."""

    feeders: list[FeederSummary]
    alarms: list[Alarm]
    stop: Inhibit | None = Field(description="The stop of every feeder.")


class Command(Record):
    """One write to a device, and what became of it."""

    id: int
    time: datetime
    element: str
    quantity: str
    phase: str
    value: float
    is_release: bool
    state: str
    by: str
    reason: str
    detail: str


class Planned(BaseModel):
    """The state of the rolling schedule."""

    time: datetime | None = Field(description="The time of the latest schedule.")


class Live(Picture):
    """The last estimate, with the `failure` and `readings` of the last cycle."""

    stale: bool = Field(description="True when the last cycle failed or is overdue.")
    last_cycle: datetime | None
    cycle_s: float
    alarms: list[Alarm]
    sources: list[Source]
    control: Control
    last_event: int
    schedule: Planned | None = Field(description="Null if the feeder has no rolling schedule.")


class Tables(BaseModel):
    """Some tables of one cycle."""

    time: datetime = Field(description="The time of the cycle.")
    tables: dict[str, Columns]


class Study(Tables):
    """A study's tables and summary."""

    summary: dict[str, Any]


class WhatIf(BaseModel):
    """The load flow of a cycle with supposed changes."""

    time: datetime = Field(description="The cycle that it starts from.")
    before: Figures
    after: Figures
    violations: Columns
    nodes: Columns
    branches: Columns
    tables: dict[str, Columns] = Field(description="`controls` and `ders`.")


class ModelFit(BaseModel):
    """How well the model fits an estimate, and where the estimate's uncertainty comes from."""

    time: datetime
    doubt: str = Field(description="Why the estimate is not fit to act on; blank if it is.")
    error_sources: Columns = Field(
        description="Each `kind` of error, whether it is `of_model`, its learned `spread`, and its "
        "`share_pct` of the voltages' variance."
    )
    miss_rms_pu: float | None = Field(
        default=None,
        description="How far the model's estimated errors move the voltages of the load flow.",
    )
    miss_max_pu: float | None = None
    miss_max_bus: str | None = None


class ModelFinding(BaseModel):
    """An error of the model, with its correction if it has one."""

    element: str
    kind: str
    title: str = Field(description="The kind, in words.")
    before: str | float | None
    after: str | float | None
    evidence: str


class Undecided(BaseModel):
    """Errors that the meters cannot tell from each other, or from none."""

    alternatives: list[ModelFinding]
    meter: str = Field(description="The meter that would decide it.")


class CalibrationResult(BaseModel):
    """What a calibration found."""

    verdict: str
    is_confirmed: bool = Field(description="False if the scans kept back fit no better.")
    scans: int
    kept_back: int
    misfit_before: float | None = Field(description="Of the scans kept back. Noise gives about 1.")
    misfit_after: float | None
    findings: list[ModelFinding]
    undecided: list[Undecided]


class Calibration(Record):
    """A calibration on the recording between two times."""

    start: datetime
    stop: datetime
    is_running: bool
    progress: float = Field(description="From 0 to 1. It can end before it reaches 1.")
    failure: str | None
    result: CalibrationResult | None


class Resonance(BaseModel):
    """A harmful resonance that switching capacitors would make."""

    banks: list[str]
    bus: str
    order: float
    resonant_order: float
    message: str
